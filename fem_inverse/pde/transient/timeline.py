"""The schemes, and the table that one makes of some times.

Level n has a vector U_n. It solves F(z_0, z_1, z_2, m, s_n) = 0, in which z_j stands for the j-th
derivative of the state by time, and is a combination of U_n and the two levels before it.
"""

from collections.abc import Callable
from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array, Indices
from fem_inverse.errors import InputError, real_array, require_choice

type StepTable = list[tuple[float, list[list[float]]]]
"""The levels of one step: how far into it each lies, and a row of three weights for each z_j."""

_ROUNDING = 1e-13  # of a time, after a thousand additions


def _euler(h: float, last: float) -> StepTable:
    return [(1, [[1, 0, 0], [1 / h, -1 / h, 0]])]


def _midpoint(h: float, last: float) -> StepTable:
    return [(1, [[0.5, 0.5, 0], [1 / h, -1 / h, 0]])]


def _bdf2(h: float, last: float) -> StepTable:
    w = h / last if last else 0.0  # which makes the first step Euler's
    return [(1, [[1, 0, 0], [x / ((1 + w) * h) for x in (1 + 2 * w, -((1 + w) ** 2), w**2)]])]


def _sdirk2(h: float, last: float) -> StepTable:
    g = 1 - sqrt(0.5)
    end = [x / (g * h) for x in (1, -(1 - g) / g, (1 - g) / g - 1)]
    return [(g, [[1, 0, 0], [1 / (g * h), -1 / (g * h), 0]]), (1, [[1, 0, 0], end])]


def _newmark(h: float, last: float) -> StepTable:
    """With the average acceleration. The level before the initial state is the initial velocity."""
    both = h + last
    z0 = [h / (2 * both), 0.5, last / (2 * both)]
    if not last:
        return [(1, [z0, [1 / h, -1 / h, 0], [2 / h**2, -2 / h**2, -2 / h]])]
    z2 = [2 / (h * both), -2 / (h * last), 2 / (last * both)]
    return [(1, [z0, [1 / both, 0, -1 / both], z2])]


class Scheme(NamedTuple):
    """For equations of one `order` in time. Its error goes with the step to the `accuracy`."""

    order: int
    accuracy: int
    levels: Callable[[float, float], StepTable]


SCHEMES = {
    "sdirk2": Scheme(1, 2, _sdirk2),
    "bdf2": Scheme(1, 2, _bdf2),
    "midpoint": Scheme(1, 2, _midpoint),
    "euler": Scheme(1, 1, _euler),
    "newmark": Scheme(2, 2, _newmark),
}


def increasing(times: ArrayLike) -> Array:
    """A checked copy, without those that follow another by a rounding error."""
    given = np.array(real_array("times", times))
    if given.ndim != 1 or len(given) < 2 or not np.isfinite(given).all():
        raise InputError(
            "times must be two or more finite numbers, from the start to the end, as in "
            "np.linspace(0, 1, 101)."
        )
    for k in np.flatnonzero(np.diff(given) <= 0)[:1]:
        raise InputError(
            f"times must increase, but times[{k + 1}] = {given[k + 1]:.12g} follows "
            f"{given[k]:.12g}. Sort them and remove repeats, as np.unique does."
        )
    given = given[np.diff(given, prepend=-np.inf) > _ROUNDING * abs(given)]
    given = given if len(given) > 1 else increasing(given)
    given.flags.writeable = False
    return given


class Timeline:
    """The levels of a run. The first `order` of them are given, and the last of those is U(0).

    Attributes
    ----------
    times : ndarray
        The start, and the end of each step. `ends` are their levels.
    weights : ndarray, shape (levels, order + 1, 3)
        z_j at level n is the sum over k of ``weights[n, j, k]`` times the level n - k.
    places, instants : ndarray
        For each level the time of its Dirichlet values, and the s_n of its equation. Both are a
        rounding error early, so that a load which stops with a step still acts in all of it.
    """

    def __init__(self, times: Array, scheme: str | None, order: int) -> None:
        suited = [name for name, each in SCHEMES.items() if each.order == order]
        require_choice("scheme", scheme := scheme or suited[0], SCHEMES)
        if scheme not in suited:
            raise InputError(
                f"The scheme '{scheme}' does not suit an equation "
                f"{'with' if order == 2 else 'without'} dt(dt(u)). Use {' or '.join(suited)}."
            )
        self.times, self.scheme, self.order = times, scheme, order
        self.accuracy, steps = SCHEMES[scheme].accuracy, np.diff(times)
        slack = np.minimum(_ROUNDING * np.maximum(abs(times[0]), abs(times[1:])), 1e-6 * steps)
        rows = [(times[0], 0.0, np.zeros((order + 1, 3)))] * order
        ends, last = [order - 1], 0.0
        for start, h, early in zip(times, steps, slack, strict=False):
            size = last if abs(h - last) <= early else h  # equal steps share a factorisation
            levels, last = SCHEMES[scheme].levels(size, last), size
            rows += [(start + share * h, early, np.array(table)) for share, table in levels]
            ends.append(len(rows) - 1)
        places, early, self.weights = map(np.array, zip(*rows, strict=True))
        self.ends, self.count = np.array(ends), len(rows)
        before = np.column_stack([places - np.roll(places, k) for k in range(3)])
        self.places = places - early
        self.instants = self.places - (self.weights[:, 0] * before).sum(axis=1)

    def halved(self) -> Array:
        """The times with one more in the middle of each step."""
        count = len(self.times)
        return np.interp(np.arange(2 * count - 1) / 2, np.arange(count), self.times)

    def require_within(self, times: Array, what: str) -> None:
        start, end = self.times[[0, -1]]
        slack = 1e-7 * (end - start)  # for a time in single precision
        if (outside := ~((start - slack <= times) & (times <= end + slack))).any():
            found = f"{times.min():g}" + f" to {times.max():g}" * bool(np.ptp(times))
            raise InputError(
                f"{what} must lie within the run, which goes from {start:g} to {end:g}, but "
                f"{f'{outside.sum()} of {times.size} do' if times.size > 1 else 'does'} not: "
                f"t is {found}. Check the unit of time, or lengthen the run."
            )

    def between(self, times: Array) -> tuple[Indices, Array]:
        """For each time two levels, and their shares in the linear interpolation."""
        step = (np.searchsorted(self.times, times, "right") - 1).clip(0, len(self.times) - 2)
        share = ((times - self.times[step]) / np.diff(self.times)[step]).clip(0, 1)
        share = np.where(abs(share - share.round()) < 1e-9, share.round(), share)
        return self.ends[np.c_[step, step + 1]], np.c_[1 - share, share]
