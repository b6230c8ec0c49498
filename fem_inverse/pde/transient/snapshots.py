"""A trajectory at some times, with its derivatives there as plain arrays."""

from typing import Any

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.pde.transient.series import Level, Series, combination
from fem_inverse.petsc.algebra import as_vector


class Snapshots:
    """Arrays have the axes (time, this rank's unknown), and maybe one for columns. Collective."""

    def __init__(self, solution: Any, times: Array) -> None:
        self.solution, self._times, self._timeline = solution, times, solution.state.timeline
        self._timeline.require_within(times, "times")
        self._size = solution.levels.evolution.states.sizes[0]
        self.states = self._of(solution.state)

    def _of(self, series: Series) -> Array:
        found = np.zeros((len(self._times), self._size))
        for k in np.argsort(self._times):
            if (level := series.at(self._times[k])) is not None:
                found[k] = level
        return found

    def tangents(self, directions: Array) -> Array:
        changes = (as_vector(column, self.solution.parameter) for column in directions.T)
        return np.stack([self._of(self.solution.tangent(dm)) for dm in changes], axis=-1)

    def cotangents(self, duals: Array) -> Array:
        """The transpose of `tangents`."""
        levels, shares = self._timeline.between(self._times)

        def pulled(column: Array) -> Array:
            def level(n: int) -> Level:
                k, side = np.nonzero((levels == n) & (shares > 0))
                return combination(shares[k, side], column[k])

            dual = Series(self._timeline, self.solution.state.comm, level)
            return np.array(self.solution.cotangent(dual).array_r)

        return np.column_stack([*map(pulled, np.moveaxis(duals, -1, 0))])
