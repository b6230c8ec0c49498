"""The steady state equation F(u, m; v) = 0: its solution, and solves with its Jacobian."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from fem_inverse.errors import SolveError
from fem_inverse.fem.dirichlet import Constraints
from fem_inverse.linalg.iterative import Iterative
from fem_inverse.linalg.solvers import LinearSolver, Strategy
from fem_inverse.parallel import global_any
from fem_inverse.pde.polish import Fields
from fem_inverse.petsc.algebra import times
from fem_inverse.petsc.options import (
    Options,
    apply_options,
    raising_from_callbacks,
    reason_name,
    report_unused,
)

_NEWTON = {
    "snes_type": "newtonls",
    "snes_rtol": 1e-12,
    "snes_stol": 1e-9,
    "snes_atol": 1e-300,  # no scale of its own, but an exact start has converged
    "snes_max_it": 50,
    "snes_divergence_tolerance": 1e30,
    "ksp_type": "preonly",
}
_TOLERANCES = {"snes_rtol", "snes_stol", "snes_atol", "snes_convergence_test"}  # the user's hold


class Residual(Protocol):
    """F and dF/du, assembled without boundary conditions."""

    @property
    def linear_in_state(self) -> bool: ...

    def residual(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec: ...

    def jacobian(self, u: PETSc.Vec, m: PETSc.Vec, into: PETSc.Mat | None = None) -> PETSc.Mat: ...


class SteadyEquation[Forms: Residual]:
    """Holds one Jacobian and one factorisation, and remembers at which point they were made.

    Whoever asks for another point gets them made again, so memory stays flat and answers do not
    depend on the order of calls. All calls are collective.
    """

    def __init__(
        self, operators: Forms, constraints: Constraints, strategy: Strategy, options: Options
    ) -> None:
        self.operators, self.constraints = operators, constraints
        self._strategy = strategy
        self._newton_options = {k: v for k, v in options.items() if k.startswith("snes_")}
        self._unchecked = self._newton_options
        self._linear_options = {k: v for k, v in options.items() if not k.startswith("snes_")}
        self.solver: LinearSolver | None = None
        self._matrix: PETSc.Mat | None = None
        self._point: PETSc.Vec | None = None

    def solver_at(self, u: PETSc.Vec, m: PETSc.Vec) -> LinearSolver:
        """The solver of the Jacobian at a state that `solve` returned."""
        if self.solver is None or self._point is not u:
            self._assemble(u, m)
            self._factorize()
            self._point = u
        assert self.solver is not None
        return self.solver

    def _assemble(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Mat:
        self._point = None
        self._matrix = self.operators.jacobian(u, m, into=self._matrix)
        return self._matrix

    def _factorize(self) -> LinearSolver:
        assert self._matrix is not None
        diagonal = 1.0
        if isinstance(self._strategy, Iterative):  # far smaller rows spoil its eigenvalue estimates
            diagonal = self._matrix.getDiagonal().sum() / self._matrix.size[0] or 1.0
        matrix = self.constraints.eliminate(self._matrix, diagonal)
        if self.solver is None:
            self.solver = LinearSolver(matrix, self._strategy, self._linear_options)
        else:
            self.solver.update()
        return self.solver

    def solve(self, m: PETSc.Vec, start: PETSc.Vec, guess: PETSc.Vec | None = None) -> PETSc.Vec:
        """The state, as a new vector. A nonlinear solve tries `guess` first, and then `start`."""
        boundary = self.constraints.values()
        if self.operators.linear_in_state:
            state = self._newton_step(boundary, boundary, m)
            self._point = state
            return state
        failure = None
        for state in self._first_iterates(m, boundary, start, guess):
            try:
                return self._newton(state, m)
            except SolveError as error:
                failure = str(error)
        raise SolveError(
            f"The nonlinear solve failed. {failure} Try another parameter or initial_state."
        )

    def _newton_step(self, u: PETSc.Vec, boundary: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec:
        """A full step from `u`, which carries the Dirichlet values into the interior."""
        defect = self.operators.residual(u, m)
        if global_any(m.comm.tompi4py(), ~np.isfinite(defect.array_r)):
            raise SolveError(
                "The residual is not finite: a load or coefficient is NaN or infinite."
            )
        matrix = self._assemble(u, m)
        lifted = self.constraints.impose(u.copy(), boundary)
        if u is not boundary:
            defect += times(matrix, lifted - u)
        lifted -= self._factorize().solve(self.constraints.clear(defect), verify=True)
        return self.constraints.impose(lifted, boundary)

    def _first_iterates(
        self, m: PETSc.Vec, boundary: PETSc.Vec, start: PETSc.Vec, guess: PETSc.Vec | None
    ) -> Iterator[PETSc.Vec]:
        if guess is not None:
            yield self.constraints.impose(guess.copy(), boundary)
        plain = self.constraints.impose(start.copy(), boundary)
        if not plain.equal(start):
            try:
                lifted = self._newton_step(start, boundary, m)
            except SolveError:
                pass
            else:
                yield lifted
        yield plain

    def _newton(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec:
        """PETSc's SNES from `u`, which it overwrites, with our own solver for its steps."""
        self._assemble(u, m)
        step = _Step(self)

        def residual(snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
            self.constraints.clear(self.operators.residual(x, m)).copy(out)

        def jacobian(snes: PETSc.SNES, x: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
            if snes.getIterationNumber() > 0:
                self._assemble(x, m)

        snes = PETSc.SNES().create(u.comm)
        snes.setFunction(residual, defect := u.duplicate())
        snes.setJacobian(jacobian, self._matrix)
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(step)
        keys = apply_options(snes, {**_NEWTON, **self._newton_options}, owner=step)
        with raising_from_callbacks():
            snes.solve(None, u)
        report_unused(u.comm, keys, self._unchecked)
        self._unchecked = {}
        code, steps = snes.getConvergedReason(), snes.getIterationNumber()
        snes.destroy()
        if step.failure or code <= 0:
            name = reason_name(PETSc.SNES.ConvergedReason, code)
            raise SolveError(step.failure or f"SNES stopped with {name} after {steps} steps.")
        settled = code == PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE
        if self._newton_options.keys() & _TOLERANCES or (settled and self._fields.count == 1):
            return u
        return self._fields.polish(
            u,
            defect,
            lambda x: self.constraints.clear(self.operators.residual(x, m)),
            lambda x: self._assemble(x, m),
            self.newton_direction,
        )

    @cached_property
    def _fields(self) -> Fields:
        return Fields(self.constraints.space)

    def newton_direction(self, residual: PETSc.Vec) -> PETSc.Vec:
        """Solve with the Jacobian that was assembled last."""
        return self.constraints.clear(self._factorize().solve(residual))


class _Step:
    """The linear solve of SNES. A failure is kept, since an exception cannot pass through PETSc."""

    def __init__(self, equation: SteadyEquation) -> None:
        self._equation = equation
        self.failure: str | None = None

    def apply(self, pc: Any, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        try:
            self._equation.newton_direction(residual).copy(out)
        except SolveError as error:
            self.failure = str(error)
            out.zeroEntries()
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
