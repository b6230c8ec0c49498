"""Newton steps until each component of a state has converged in its own scale.

SNES judges one norm of all unknowns, in which a pressure of 1e6 hides a concentration of 1e-9.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError
from fem_inverse.fem.spaces import component_labels, components, sizes
from fem_inverse.optimize.line_search import backtrack
from fem_inverse.petsc.algebra import absolute, times

_STEP = 1e-10  # a correction that is negligible, relative to its component
_ROUNDING = 1e-15  # a residual that is, relative to the terms that cancel in it
_NOISE = 1e-7  # one that is, if Newton's method no longer halves it
_LIMIT = 50


class Fields:
    """The components of a state. All calls are collective."""

    def __init__(self, spaces: Sequence[fem.FunctionSpace]) -> None:
        labels, self.count = [], 0
        for space in spaces:
            numbers = space.ufl_element().is_real  # which count as one component
            own = np.zeros(sizes(space)[0], dtype=int) if numbers else component_labels(space)
            labels.append(self.count + own)
            self.count += 1 if numbers else len(components(space))
        self._labels = np.concatenate(labels)

    def norms(self, vector: PETSc.Vec) -> Array:
        squares = np.bincount(self._labels, vector.array_r**2, self.count).astype(float)
        return np.asarray(np.sqrt(vector.comm.tompi4py().allreduce(squares)))

    def polish(
        self,
        u: PETSc.Vec,
        defect: PETSc.Vec,
        residual: Callable[[PETSc.Vec], PETSc.Vec],
        assemble: Callable[[PETSc.Vec], PETSc.Mat],
        direction: Callable[[PETSc.Vec], PETSc.Vec],
    ) -> PETSc.Vec:
        """Go on from a state and its residual. If it has converged, that takes one solve.

        `direction` solves with the Jacobian that was assembled last.
        """
        least = 1e-12 * self.norms(u)  # for a component on its way to zero
        for _ in range(_LIMIT):
            sizes = np.maximum(self.norms(u), least)
            if (self.norms(direction(defect)) <= _STEP * sizes).all():
                return u
            terms = times(absolute(assemble(u)), abs(u))  # which cancel in each row of the residual
            scales = self.norms(terms) + self.norms(defect) + 1e-300
            if (error := self._error(defect, scales)) <= _ROUNDING:
                return u
            trial = partial(self._trial, residual, u, direction(defect), scales, error)
            found = backtrack(trial, trials=1 if error <= _NOISE else 30)
            if found is None:
                if error <= _NOISE:
                    return u
                break
            u, defect = found
        worst = int(np.argmax(self.norms(defect) / scales))
        raise SolveError(f"Newton's method did not converge in component {worst} of the state.")

    def _error(self, defect: PETSc.Vec, scales: Array) -> float:
        return float(np.linalg.norm(self.norms(defect) / scales))

    def _trial(
        self,
        residual: Callable[[PETSc.Vec], PETSc.Vec],
        u: PETSc.Vec,
        step: PETSc.Vec,
        scales: Array,
        error: float,
        length: float,
    ) -> tuple[PETSc.Vec, PETSc.Vec] | None:
        there = u - length * step
        defect, gain = residual(there), 0.5 if error <= _NOISE else 1e-4 * length
        return (there, defect) if self._error(defect, scales) <= (1 - gain) * error else None
