"""The matrices and factorisations of a run's levels, as many of them as may be kept."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any
from weakref import WeakSet

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError
from fem_inverse.fem.layout import Blocks
from fem_inverse.linalg.solvers import LinearSolver
from fem_inverse.pde.steady import SteadyEquation
from fem_inverse.pde.transient.level_forms import Product
from fem_inverse.petsc.algebra import matrix_sum

_SWEEPS = 10  # about as many as each point of an optimiser takes
# Each factor of MUMPS takes several of the 2048 communicators that a process has, as do its meshes.
_MOST_WITH_COMMUNICATORS = 80
_WITH_COMMUNICATORS: WeakSet["Stage"] = WeakSet()


def summed(parts: Iterable[tuple[float, PETSc.Mat]], into: PETSc.Mat | None) -> PETSc.Mat:
    """In a new matrix, or in one that an earlier call gave for the same patterns."""
    parts = [*parts]
    whole: PETSc.Mat = into or matrix_sum((2.0, matrix) for _, matrix in parts)
    whole.zeroEntries()
    kinds, entries = PETSc.Mat.Structure, whole.getInfo()["nz_used"]
    for factor, matrix in parts:
        same = matrix.getInfo()["nz_used"] == entries
        whole.axpy(factor, matrix, kinds.SAME if same else kinds.SUBSET)
    return whole


class _Sum:
    """The `Residual` of an equation of which only the Jacobian is used."""

    linear_in_state = True

    def __init__(self, parts: Iterable[tuple[float, PETSc.Mat]]) -> None:
        self._parts = [*parts]

    def jacobian(self, u: Any, m: Any, into: PETSc.Mat | None = None) -> PETSc.Mat:
        return summed(self._parts, into)


class Stage:
    """The slopes K_j = dF/dz_j of a level, and the solver of their weighted sum. Collective.

    `owner` tells for which solution and level they were made.
    """

    def __init__(self, equation: SteadyEquation[Any]) -> None:
        self.equation = equation
        self.owner: Hashable = None

    def take(
        self,
        owner: Hashable,
        slopes: Mapping[Blocks, Product],
        weights: Mapping[Blocks, float],
        levels: int,
    ) -> None:
        """They serve so many `levels`."""
        self.owner, self.slopes = None, slopes
        self.equation.operators = _Sum((weights[z], K.matrix) for z, K in slopes.items())
        self._solver = self.equation.solver_at(object(), None)
        self.owner, self._solver.expected_solves = owner, _SWEEPS * levels

    def solve(self, load: Array, factor: float, *, transpose: bool = False) -> Array:
        """The x with factor * sum * x + load = 0 at the free unknowns, and 0 at the fixed ones."""
        loads = (load / -factor)[:, None]
        loads[self.equation.constraints.fixed] = 0.0
        if self.equation.floats and not transpose:
            self.equation.require_solvable(self._solver, loads)
        try:
            found = self.equation.inverse(self._solver, loads, transpose=transpose)
        except SolveError:
            self.equation.require_solvable(None, loads)
            raise
        return np.asarray(found[:, 0])


class Stages:
    """Keeps up to `capacity` stages. All further keys take turns with one more. Collective."""

    def __init__(
        self, new: Callable[[], SteadyEquation[Any]], capacity: int, comm: MPI.Intracomm
    ) -> None:
        self._new, self._capacity, self._comm = new, capacity, comm
        self._kept, self._shared = dict[Hashable, Stage](), Stage(new())

    def __getitem__(self, key: Hashable) -> Stage:
        if key not in self._kept and len(self._kept) < self._capacity:
            latest = next(reversed(self._kept.values()), None)
            if latest and (solver := latest.equation.solver) and solver.takes_communicators:
                _WITH_COMMUNICATORS.add(latest)
                if (
                    self._comm.allreduce(len(_WITH_COMMUNICATORS), MPI.MAX)
                    > _MOST_WITH_COMMUNICATORS
                ):
                    return self._shared
            self._kept[key] = Stage(self._new())
        return self._kept.get(key, self._shared)

    @property
    def solvers(self) -> list[LinearSolver | None]:
        return [stage.equation.solver for stage in (*self._kept.values(), self._shared)]
