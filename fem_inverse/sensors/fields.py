"""A design for a field: its modes, and the variance that a layout leaves of the whole of it.

The modes are those of the prior that the candidates see best: the leading eigenvectors of C H, for
the Gauss-Newton matrix H of all candidates at once. What the others add to the variance is then the
same for every layout. Arrays hold this rank's rows of several vectors. All calls are collective.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.linalg.lanczos import Lanczos
from fem_inverse.parallel import global_sum, inform
from fem_inverse.pde.modes import Modes
from fem_inverse.petsc.algebra import dense_matrix
from fem_inverse.sensors.belief import Belief
from fem_inverse.sensors.response import Response
from fem_inverse.sensors.sites import Sites

_BLOCK, _MOST = 32, 320
_UNSEEN = 0.02  # of a sensor's noise variance, which the modes that are left out may add to it


class Left(NamedTuple):
    """The variance of the aim after an experiment, and that of each unknown."""

    variance: float
    variances: Array


class FieldAim:
    """The mean variance of the fields, or the variance of a `goal`."""

    def __init__(self, belief: Belief, response: Response, goal: Any) -> None:
        self.belief, self._response, self._comm = belief, response, belief.comm
        self._slopes, self.has_goal = belief.slopes(response.origin), goal is not None
        if goal is None:
            self._gradient = None
            self.before = global_sum(self._comm, belief.shares * belief.variances)
        else:
            self._gradient = self._slopes * belief.gradient(goal, response.points[0].solution)
            self.before = global_sum(self._comm, self._gradient * belief.times(self._gradient))

    def choose_modes(self, sites: Sites, weight: float | None) -> Modes:
        """Enough of them for sensors of this weight, or as many as is wise if that is unknown."""
        belief, response, comm = self.belief, self._response, self._comm
        shares = (sites.volumes / global_sum(comm, sites.volumes)).reshape(-1, 1, 1, 1, 1)

        def operator(duals: Array) -> Array:
            changes = response.tangents(self._slopes * belief.times(duals))
            loads = response.spread(sites.observer, shares * response.read(sites.observer, changes))
            return np.asarray(self._slopes * response.cotangents(loads))

        rows = int(global_sum(comm, len(shares)) * np.prod(response.shape))
        most, random = min(_MOST, rows, belief.blocks.sizes[1]), np.random.default_rng(0)
        start = [
            belief.unknowns.random_vector(random).array_r - 0.5 for _ in range(min(_BLOCK, most))
        ]
        space = Lanczos(operator, belief.times, np.column_stack(start), most, comm)
        while not space.full and (rest := space.extend()) > 0:
            if len(space) > _BLOCK and weight and weight * rest * len(space) / 2 < _UNSEEN:
                break
        values, duals = space.pairs
        self._directions = belief.times(duals[:, values >= 1e-13 * values[0]])
        inform(comm, "The design takes %d modes", count := self._directions.shape[1])
        return Modes(
            response.origin, dense_matrix(self._slopes * self._directions, comm), np.zeros(count)
        )

    def weighting(self) -> tuple[Array, float]:
        """The W of the modes' A-criterion, and the variance that lies beyond them."""
        if self._gradient is not None:
            W = self._comm.allreduce(self._gradient.T @ self._directions)
        else:
            weighted = self.belief.shares[:, None] * self._directions
            values, vectors = np.linalg.eigh(self._comm.allreduce(weighted.T @ self._directions))
            W = (vectors * np.sqrt(values.clip(1e-14 * values[-1]))).T
        return W, max(self.before - float(np.vdot(W, W)), 0.0)

    def left_by(self, experiments: Sequence[tuple[Array, Array]]) -> Left:
        """Exactly, by an adjoint for each reading. Each experiment is points with weights."""
        belief, comm = self.belief, self._comm
        rows = np.hstack([0 * self._slopes, *(self._rows(*own) for own in experiments)])
        images = belief.times(rows)
        values, vectors = np.linalg.eigh(comm.allreduce(rows.T @ images))
        learnt = images @ (vectors / np.sqrt(1 + values.clip(0)))
        variances = (belief.variances - np.square(learnt).sum(axis=1)).clip(0)
        if self._gradient is None:
            return Left(global_sum(comm, belief.shares * variances), variances)
        gain = np.square(comm.allreduce(self._gradient.T @ learnt)).sum()
        return Left(float(self.before - gain), variances)

    def _rows(self, points: Array, weights: Array) -> Array:
        """The derivative of each reading that has a weight, times the root of that."""
        response, used = self._response, np.flatnonzero(weights)
        observer, found = response.observer(points), [self._slopes[:, :0]]
        mine = slice(*np.array(observer.getOwnershipRange()) // len(response.which))
        for first in range(0, len(used), _BLOCK):
            own = used[first : first + _BLOCK]
            units = np.zeros((weights.size, len(own)))
            units[own, range(len(own))] = np.sqrt(weights.flat[own])
            loads = response.spread(observer, units.reshape(*weights.shape, -1)[mine])
            found.append(self._slopes * response.cotangents(loads))
        return np.hstack(found)
