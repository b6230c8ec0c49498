"""A rough factor as the preconditioner of exact solves, where a factorisation is dear.

In 3D one costs as much as 20 to 100 solves with it. An optimiser's last matrices differ little, so
one factor serves several. And in single precision MUMPS makes it 1.7 times as fast.
"""

from collections import deque
from contextlib import suppress
from math import log10
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError
from fem_inverse.linalg.solvers import ACCEPTED_RESIDUAL, LinearSolver
from fem_inverse.parallel import global_max
from fem_inverse.petsc.algebra import as_vector, shell, times, transpose_times
from fem_inverse.petsc.options import raising_from_callbacks

LEAST_PRICE = 15  # of a factorisation in solves, from which this pays
_DIGITS, _ITERATIONS = 12, 25
_CONTRACTION = 0.15  # of the residual in one iteration, for each unit of the matrix's change
_SOLVES_A_CHANGE = 500  # what the poorer Hessian of an old factor costs, for each unit of that


class Lag:
    """Decides which factor a solver keeps, and solves by FGMRES with it. Collective.

    `price` is that of a factorisation, in solves. The factor is `rough` unless it is that of the
    present matrix, in double precision.
    """

    def __init__(self, price: float) -> None:
        self._price, self.rough, self._single, self._regular = price, False, True, False
        self._diagonal: Array | None = None  # of the matrix that was factorised
        self._solutions: deque[PETSc.Vec] = deque(maxlen=2)  # a state and an adjoint

    def update(self, solver: LinearSolver) -> None:
        """In place of the solver's own `update`."""
        diagonal, change = solver.matrix.getDiagonal().array_r, np.inf
        if self._diagonal is not None and solver.has_factor:
            sizes = np.minimum(abs(diagonal), abs(self._diagonal)).clip(min=1e-300)
            change = global_max(solver.comm, abs(diagonal - self._diagonal).clip(max=sizes) / sizes)
        near = 0 < change < min(self._price / _SOLVES_A_CHANGE, 0.6)
        # Each matrix has a state and an adjoint to solve for.
        if near and 2 * _DIGITS / -log10(_CONTRACTION * change) < self._price:
            self.rough = True
        else:
            self._renew(solver)

    def _renew(self, solver: LinearSolver) -> None:
        self.rough, self._diagonal = False, None
        solver.update()
        self.rough = solver.try_single(self._single)
        if self.rough and not self._regular:  # what is singular suits some loads, but not all
            self._regular = self._iterate(solver, solver.arbitrary_load(), False) is not None
            self.rough = self._single = solver.try_single(self._regular)
        self._diagonal = solver.matrix.getDiagonal().array_r.copy()

    def solve_columns(self, solver: LinearSolver, loads: Array, *, transpose: bool) -> Array:
        """Exactly. Several loads, or one that converges slowly, get an exact factor."""
        if loads.shape[1] == 1:
            load = as_vector(loads[:, 0], solver.matrix.createVecLeft())
            if (solution := self._iterate(solver, load, transpose)) is not None:
                self._solutions.append(solution)
                return np.array(solution.array_r[:, None])
        self._single = False
        self._renew(solver)
        return solver.solve_columns(loads, transpose=transpose)

    def _iterate(self, solver: LinearSolver, load: PETSc.Vec, transpose: bool) -> PETSc.Vec | None:
        """The rows are scaled, so that the units of the equations do not matter."""
        scale, product = as_vector(solver.row_scale, load), transpose_times if transpose else times
        load, ksp = load / scale, PETSc.KSP().create(load.comm)

        def scaled(x: PETSc.Vec) -> PETSc.Vec:
            return product(solver.matrix, x) / scale

        def defect(x: PETSc.Vec) -> float:
            return float((scaled(x) - load).norm())

        def precondition(_: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
            solver.solve(residual * scale, transpose=transpose).copy(out)

        x, converged = min([0.0 * load, *self._solutions], key=defect).copy(), False
        ksp.setOperators(shell(solver.matrix.sizes, load.comm, scaled))
        ksp.setType("fgmres")
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(SimpleNamespace(apply=precondition))
        ksp.setTolerances(rtol=10.0**-_DIGITS, atol=0.0, max_it=_ITERATIONS)
        ksp.setInitialGuessNonzero(True)
        with suppress(SolveError), raising_from_callbacks():
            ksp.solve(load, x)
            converged = ksp.getConvergedReason() > 0
        ksp.destroy()
        return x if converged and defect(x) <= ACCEPTED_RESIDUAL**2 * load.norm() else None
