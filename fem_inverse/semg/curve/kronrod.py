"""Gauss's rule of 3 points and Kronrod's of 7 for the signals, on a partition of the fibre.

On each interval a rule integrates the axial current times the response's slope, up to the wave's
front. The slope is that of the polynomial through the rule's own nodes and the interval's ends.
That conserves charge, and keeps the signals continuous when a node crosses into another cell.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from fem_inverse.arrays import Array
from fem_inverse.semg.source import Source

_BULK = 0.75  # chi: the share of the error whose intervals are halved
_GAUSS = legendre.leggauss(3)[0]
_STIELTJES = np.roots([1, 0, -10 / 9, 0, 155 / 891]).real
NODES = np.sort(np.concatenate([[-1, 1], _GAUSS, _STIELTJES]))
_STRIDE = len(NODES) - 1


def weights(places: Array) -> Array:
    """Of the rule on [-1, 1] that integrates the polynomial through some places."""
    return 2 * np.linalg.inv(legendre.legvander(places, len(places) - 1))[0]


@dataclass(frozen=True, eq=False)
class Wave:
    """A source, seen at some times on a fibre of two equal halves."""

    source: Source
    times: Array
    half_length: float

    def shares(self, starts: Array, ends: Array) -> Array:
        """By Kronrod and by Gauss, each node's factor. Shape (2, times, intervals, nodes)."""
        shares = np.zeros((2, len(self.times), len(starts), len(NODES)))
        near, size = self.half_length * np.minimum(abs(starts), abs(ends)), ends - starts
        ahead = self.source.front(self.times)[:, None] - near
        covered = (ahead / (self.half_length * size)).clip(0, 1)[..., None]
        for rule, every in enumerate((1, 2)):
            nodes = (1 + NODES[::every]) / 2
            places, powers = nodes[1:-1], np.arange(len(nodes) - 1)
            slopes = (powers + 1)[:, None] * np.linalg.inv(np.vander(nodes, increasing=True))[1:]
            behind = ahead[..., None] - self.half_length * size[:, None] * covered * places
            moments = weights(2 * places - 1)[:, None] / 2 * places[:, None] ** powers
            local = ((self.source.current(behind) @ moments) * covered ** (powers + 1)) @ slopes
            shares[rule, ..., ::every] = local - local.mean(axis=-1, keepdims=True)
        return np.where((starts < 0)[:, None], shares[..., ::-1], shares)


@dataclass(frozen=True, eq=False)
class Partition:
    """Intervals of tau, none of which has the junction inside, and their `Wave.shares`."""

    wave: Wave
    edges: Array
    shares: Array

    @classmethod
    def of(cls, wave: Wave, knots: Array) -> Self:
        edges = np.union1d(knots[abs(knots) > 1e-12], 0)
        return cls(wave, edges, wave.shares(edges[:-1], edges[1:]))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def tau(self) -> Array:
        """Kronrod's nodes and the edges. Gauss's rule uses every second."""
        inner = self.edges[:-1, None] + np.diff(self.edges)[:, None] * (1 + NODES[:-1]) / 2
        return np.append(inner, 1)

    @cached_property
    def matrices(self) -> tuple[Array, Array]:
        """Each Q, Kronrod's and Gauss's, for which Q W is the signals. W is at the rule's nodes."""
        both = np.zeros((*self.shares.shape[:2], len(self.tau)))
        both[..., :-1] = self.shares[..., :-1].reshape(*both.shape[:2], -1)
        both[..., _STRIDE::_STRIDE] += self.shares[..., -1]
        return both[0], np.ascontiguousarray(both[1, :, ::2])

    def errors(self, values: Array, dual: Array) -> Array:
        """Each interval's part of the sum of `dual` times the difference of the rules' signals."""
        nodes = _STRIDE * np.arange(len(self))[:, None] + np.arange(len(NODES))
        difference = self.shares[0] - self.shares[1]
        return np.einsum("tin,tin->i", difference, (dual @ values.T)[:, nodes])

    def refined(self, errors: Array, tolerance: float, most: int) -> Self:
        """One pass of Algorithm 3. This partition itself, if it is fine enough or full."""
        sizes = abs(errors)
        if abs(errors.sum()) <= tolerance or len(self) >= most:
            return self
        order = np.argsort(-sizes)
        bulk = order[: np.searchsorted(sizes[order].cumsum(), _BULK * sizes.sum()) + 1]
        halved = bulk[sizes[bulk] >= sizes.max().clip(max=tolerance / len(self))][
            : most - len(self)
        ]
        edges = np.sort(np.append(self.edges, (self.edges[halved] + self.edges[halved + 1]) / 2))
        parents = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        shares, new = self.shares[:, :, parents], np.isin(parents, halved)
        shares[:, :, new] = self.wave.shares(edges[:-1][new], edges[1:][new])
        return type(self)(self.wave, edges, shares)
