"""The steady state equation F(u, m; v) = 0: its solution, and solves with its Jacobian."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol, Self

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError
from fem_inverse.fem.dirichlet import Constraints
from fem_inverse.linalg.factors import Direct
from fem_inverse.linalg.iterative import Iterative
from fem_inverse.linalg.lagging import LEAST_PRICE, Lag
from fem_inverse.linalg.nullspace import NullSpace
from fem_inverse.linalg.solvers import LinearSolver, Strategy
from fem_inverse.parallel import global_any, logger
from fem_inverse.pde.chords import by_chords
from fem_inverse.pde.load_steps import Eased, in_load_steps
from fem_inverse.pde.polish import Fields
from fem_inverse.petsc.algebra import as_vector, times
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
_STEP, _ON_THE_WAY = {"snes_max_it": 15}, {"snes_rtol": 1e-4}  # of a load step, and before the last
ANOTHER_START = "Try another parameter or initial_state."
_TOLERANCES = {"snes_rtol", "snes_stol", "snes_atol", "snes_convergence_test"}  # the user's hold


class Residual(Protocol):
    """F and dF/du, assembled without boundary conditions."""

    @property
    def linear_in_state(self) -> bool: ...

    def residual(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec: ...

    def jacobian(self, u: PETSc.Vec, m: PETSc.Vec, into: PETSc.Mat | None = None) -> PETSc.Mat: ...


@dataclass
class _Held:
    """A Jacobian, whether it has its Dirichlet rows yet, its solver, and the state it is for."""

    matrix: PETSc.Mat | None = None
    eliminated: bool = False
    solver: LinearSolver | None = None
    point: PETSc.Vec | None = None
    lag: Lag | None = None

    @property
    def rough(self) -> bool:
        return self.lag is not None and self.lag.rough


class SteadyEquation[Forms: Residual]:
    """Holds one Jacobian and one factorisation, and remembers at which point they were made.

    Whoever asks for another point gets them made again, so memory stays flat and answers do not
    depend on the order of calls. All calls are collective.
    """

    def __init__(
        self,
        operators: Forms,
        constraints: Constraints,
        strategy: Strategy,
        options: Options,
        nullspace: NullSpace | None = None,
    ) -> None:
        self.operators, self.constraints, self._nullspace = operators, constraints, nullspace
        self._strategy, self._held = strategy, _Held()
        self._newton_options = {k: v for k, v in options.items() if k.startswith("snes_")}
        self._unchecked = self._newton_options
        self._linear_options = {k: v for k, v in options.items() if not k.startswith("snes_")}

    def with_operators(self, operators: Forms) -> Self:
        """Another load case. The two take turns with one Jacobian and one factorisation."""
        other = copy(self)
        other.operators = operators
        return other

    @property
    def solver(self) -> LinearSolver | None:
        return self._held.solver

    @property
    def floats(self) -> bool:
        return self._nullspace is not None

    @contextmanager
    def lagging(self) -> Iterator[None]:
        """A block in which the solver may keep the factor of an earlier Jacobian, if that pays.

        States and adjoints stay exact. Solves that are asked to be `rough` use the factor as it is.
        """
        held, strategy = self._held, self._strategy
        plain = self._nullspace is None and not self._linear_options and held.lag is None
        if not (plain and isinstance(strategy, Direct) and strategy.price >= LEAST_PRICE):
            yield
            return
        held.lag = Lag(strategy.price)
        try:
            yield
        finally:
            if held.rough:
                held.point, held.eliminated = None, False
            if held.solver is not None:
                held.solver.try_single(False)
            held.lag = None

    def solver_at(self, u: PETSc.Vec, m: PETSc.Vec) -> LinearSolver:
        """The solver of the Jacobian at a state that `solve` returned."""
        if self._held.point is not u:
            self._assemble(u, m)
        solver = self._factorize()
        self._held.point = u
        return solver

    def _assemble(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Mat:
        held = self._held
        held.point, held.eliminated = None, False
        held.matrix = self.operators.jacobian(u, m, into=held.matrix)
        return held.matrix

    def _factorize(self) -> LinearSolver:
        held, diagonal = self._held, 1.0
        assert held.matrix is not None
        if held.eliminated and held.solver is not None:
            return held.solver
        if isinstance(self._strategy, Iterative):  # far smaller rows spoil its eigenvalue estimates
            diagonal = held.matrix.getDiagonal().sum() / held.matrix.size[0] or 1.0
        self.constraints.eliminate(held.matrix, diagonal)
        if self._nullspace is not None:
            self._nullspace.pin(held.matrix)
        if held.solver is None:
            held.solver = LinearSolver(held.matrix, self._strategy, self._linear_options)
        elif held.lag is None:
            held.solver.update()
        if held.lag is not None:
            held.lag.update(held.solver)
        held.eliminated = True
        return held.solver

    def inverse(
        self, solver: LinearSolver, loads: Array, *, transpose: bool = False, rough: bool = False
    ) -> Array:
        """Solve for this rank's rows of some loads, which are zero at the fixed unknowns."""
        if (lag := self._held.lag) and lag.rough and not rough:
            return lag.solve_columns(solver, loads, transpose=transpose)
        if self._nullspace is None:
            return solver.solve_columns(loads, transpose=transpose)
        return self._nullspace.solve(solver, loads, transpose=transpose)

    def require_solvable(self, solver: LinearSolver | None, loads: Array) -> None:
        """Refuse a load that is not finite or, once there is a solver, that is not balanced."""
        if global_any(self.constraints.comm, ~np.isfinite(loads)):
            raise SolveError(
                "The residual is not finite: a load or coefficient is NaN or infinite."
            )
        if self._nullspace is not None and solver is not None:
            for load in loads.T.copy():
                load[self.constraints.fixed] = 0.0
                self._nullspace.require_balance(solver, load)

    def solve(
        self, m: PETSc.Vec, start: PETSc.Vec, guess: PETSc.Vec | None = None, *, near: bool = False
    ) -> PETSc.Vec:
        """The state, as a new vector.

        A nonlinear solve tries `guess` first, then `start`, and then steps of the loads from there.
        With `near`, the last factor is tried whatever it was made for.
        """
        boundary = self.constraints.values()
        if self.operators.linear_in_state:
            state = self._newton_step(boundary, boundary, m)
            self._held.point = state
            return state
        failure = ""
        for first, factored in self._first_iterates(m, boundary, start, guess):
            try:
                state = ((factored or near) and self._by_chords(first, m)) or self._newton(first, m)
                break
            except SolveError as error:
                failure = str(error)
        else:
            try:
                state = in_load_steps(partial(self._load_step, m, start, boundary), start)
            except SolveError as error:
                raise SolveError(
                    f"The nonlinear solve failed. {failure} {error} {ANOTHER_START}"
                ) from None
        if self._nullspace is not None:
            load, rest = (
                self.constraints.clear(self.operators.residual(x, m)) for x in (boundary, state)
            )
            self._nullspace.require_balance(self.solver_at(state, m), load.array_r, rest.array_r)
        return state

    def _by_chords(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec | None:
        """With the last factor, for as long as that serves. None if that fails."""
        held = self._held
        plain = not (held.lag or self._nullspace or self._newton_options)
        if not (plain and held.solver and held.solver.has_factor):
            return None
        with suppress(SolveError):
            held.point = by_chords(
                u,
                lambda x: self._defect(x, m),
                lambda x: self._assemble(x, m),
                self.newton_direction,
                self._fields.norms,
            )
            return held.point
        return None

    def _load_step(
        self, m: PETSc.Vec, start: PETSc.Vec, boundary: PETSc.Vec, u: PETSc.Vec, share: float
    ) -> PETSc.Vec:
        """Solve F(u) = (1 - share) F(start), with that share of the way to the Dirichlet values.

        From rest, this scales all loads that do not follow the state.
        """
        if m.comm.rank == 0:
            logger.debug("Load step to %.3g %% of the loads", 100 * share)
        eased: Any = copy(self)
        eased.operators = Eased(self.operators, (1 - share) * self.operators.residual(start, m))
        eased._newton_options = _STEP | self._newton_options | (_ON_THE_WAY if share < 1 else {})
        values = boundary + (1 - share) * (start - boundary)
        return eased._newton(eased._newton_step(u, values, m), m)

    def _newton_step(self, u: PETSc.Vec, boundary: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec:
        """A full step from `u`, which carries the Dirichlet values into the interior."""
        defect = self.operators.residual(u, m)
        self.require_solvable(None, defect.array_r)
        matrix = self._assemble(u, m)
        lifted = self.constraints.impose(u.copy(), boundary)
        if u is not boundary:
            defect += times(matrix, lifted - u)
        solver = self._factorize()
        if self._nullspace is None and not self._held.rough:
            lifted -= solver.solve(self.constraints.clear(defect), verify=True)
        else:
            if self.operators.linear_in_state:
                self.require_solvable(solver, defect.array_r[:, None])
            lifted -= self.newton_direction(self.constraints.clear(defect))
        return self.constraints.impose(lifted, boundary)

    def _first_iterates(
        self, m: PETSc.Vec, boundary: PETSc.Vec, start: PETSc.Vec, guess: PETSc.Vec | None
    ) -> Iterator[tuple[PETSc.Vec, bool]]:
        """Each with whether the last factor is of a state near it."""
        if guess is not None:
            yield self.constraints.impose(guess.copy(), boundary), self._held.point is guess
        plain = self.constraints.impose(start.copy(), boundary)
        if not plain.equal(start):
            try:
                lifted = self._newton_step(start, boundary, m)
            except SolveError:
                pass
            else:
                yield lifted, True
        yield plain, False

    def _newton(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec:
        """PETSc's SNES from `u`, which it overwrites, with our own solver for its steps."""
        self._assemble(u, m)
        if self._nullspace is not None:
            self._factorize()  # which finds the modes
            self._nullspace.centred(u).copy(u)
        step = _Step(self)

        def residual(snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
            self._defect(x, m).copy(out)

        def jacobian(snes: PETSc.SNES, x: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
            if snes.getIterationNumber() > 0:
                self._assemble(x, m)

        snes = PETSc.SNES().create(u.comm)
        snes.setFunction(residual, defect := u.duplicate())
        snes.setJacobian(jacobian, self._held.matrix)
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
            lambda x: self._defect(x, m),
            lambda x: self._assemble(x, m),
            self.newton_direction,
        )

    def _defect(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec:
        defect = self.constraints.clear(self.operators.residual(u, m))
        return defect if self._nullspace is None else self._nullspace.balanced(defect)

    @cached_property
    def _fields(self) -> Fields:
        return Fields(self.constraints.spaces)

    def newton_direction(self, residual: PETSc.Vec) -> PETSc.Vec:
        """Solve with the Jacobian that was assembled last."""
        step = self.inverse(self._factorize(), residual.array_r[:, None])
        return self.constraints.clear(as_vector(step[:, 0], residual))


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
