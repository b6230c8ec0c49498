"""The optimality system on one mesh: its residuals, and solves with its Hessian."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.adaptivity.forms import RichSystem, System
from fem_inverse.adaptivity.refined_mesh import Stage
from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError
from fem_inverse.fem.dirichlet import Constraints
from fem_inverse.fem.forms import MatrixForm, ScalarForm, VectorForm
from fem_inverse.fem.spaces import load, new_vector, subspaces
from fem_inverse.linalg.iterative import strategy_for
from fem_inverse.optimize.box_step import solve_free
from fem_inverse.pde.steady import SteadyEquation
from fem_inverse.petsc.algebra import gather, times


@dataclass(frozen=True, eq=False)
class Triple:
    """State, control and adjoint; or a step, a dual solution or a residual with these parts."""

    u: PETSc.Vec
    q: Array
    lam: PETSc.Vec

    def plus(self, other: Self, times: float = 1.0) -> "Triple":
        t = float(times)
        return Triple(self.u + t * other.u, self.q + t * other.q, self.lam + t * other.lam)

    def dot(self, other: Self) -> float:
        return float(self.u.dot(other.u) + self.q @ other.q + self.lam.dot(other.lam))


class Level:
    """Assembles a system's forms on a stage, at whatever it is given. All calls are collective."""

    def __init__(self, system: System | RichSystem, stage: Stage) -> None:
        self.system, self.stage, model = system, stage, system.statement.model
        self.space = stage.blank(system.space).function_space
        self.constraints = Constraints(self.space, stage.bcs)
        self.linear_in_state = model.operators.linear_in_state
        strategy = strategy_for(self.space, model.solver, model.petsc_options)
        self.equation = SteadyEquation(self, self.constraints, strategy, model.petsc_options)
        self.zero = new_vector(self.space)
        self.scratch = stage.blank(system.space)
        self._q = stage.function(system.q)
        self._assemblers: dict[int, Any] = {}
        self._kept: dict[int, PETSc.Mat] = {}

    @cached_property
    def nodes(self) -> int:
        """The unknowns of one component of the state."""
        field = subspaces(self.space)[0]
        whole = field if field is self.space else field.collapse()[0]
        return int(whole.dofmap.index_map.size_global)

    def function(self, vector: PETSc.Vec, name: str = "") -> fem.Function:
        function = load(self.stage.blank(self.system.space).copy(), vector)
        function.name = name
        return function

    def put(self, w: Triple, z: Triple | None = None) -> None:
        """Give the forms these values."""
        system, here = self.system, self.stage.function
        load(here(system.u), w.u)
        _set(self._q, w.q)
        load(here(system.lam), w.lam)
        if z is not None:
            load(here(system.z_u), z.u)
            _set(here(system.z_q), z.q)
            load(here(system.z_lam), z.lam)

    def _assembler(self, form: ufl.Form, kind: Any) -> Any:
        if id(form) not in self._assemblers:
            self._assemblers[id(form)] = kind(form, compiler=self.stage.bind)
        return self._assemblers[id(form)]

    def number(self, form: ufl.Form) -> float:
        return float(self._assembler(form, ScalarForm).assemble())

    def load(self, form: ufl.Form) -> PETSc.Vec:
        """A linear form on the states, with zero at the fixed unknowns."""
        return self.constraints.clear(self._vector(form, self.system.space))

    def slope(self, form: ufl.Form) -> Array:
        """A linear form on the controls."""
        return gather(self._vector(form, self.system.q.function_space))

    def _vector(self, form: ufl.Form, space: fem.FunctionSpace) -> PETSc.Vec:
        if form.empty():
            return new_vector(self.stage.blank(space).function_space)
        return self._assembler(form, partial(VectorForm, like=self.stage.blank(space))).assemble()

    def matrix(self, form: ufl.Form) -> PETSc.Mat:
        """A bilinear form, without boundary conditions. Do not change the matrix."""
        if self.varies(form):
            return self._assembler(form, MatrixForm).assemble()
        if id(form) not in self._kept:
            self._kept[id(form)] = self._assembler(form, MatrixForm).assemble()
        return self._kept[id(form)]

    def varies(self, form: ufl.Form) -> bool:
        system = self.system
        unknowns = {system.u, system.lam, *([system.q] if system.statement.count else [])}
        return bool(unknowns & set(form.coefficients()))

    def residual(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec:
        """For the state equation, which solves at the control that the forms were last given."""
        load(self.stage.function(self.system.u), u)
        return self._vector(self.system.a, self.system.space)

    def jacobian(self, u: PETSc.Vec, m: PETSc.Vec, into: PETSc.Mat | None = None) -> PETSc.Mat:
        load(self.stage.function(self.system.u), u)
        return self._assembler(self.system.a_u, MatrixForm).assemble(into)

    def solve_state(self, q: Array, guess: PETSc.Vec) -> Triple:
        """The control with its state, and no adjoint yet."""
        _set(self._q, q)
        u = self.equation.solve(self.zero, guess)
        return Triple(u, q, self.zero)

    def objective(self, w: Triple) -> float:
        self.put(w)
        return self.number(self.system.J)

    def with_adjoint(self, w: Triple) -> "Point":
        """The point with this state and control, and with the adjoint that belongs to them."""
        here = Point(self, w)
        return Point(self, Triple(w.u, w.q, w.lam - here.inverse(here.residual.u, transpose=True)))

    def admit(self, w: Triple) -> Triple:
        """An iterate from another mesh or degree, with the boundary values of this one."""
        u = self.constraints.impose(w.u.copy(), self.constraints.values())
        return Triple(u, w.q, self.constraints.clear(w.lam.copy()))


def _set(function: fem.Function, numbers: Array) -> None:
    if len(numbers):
        function.x.array[:] = numbers[: len(function.x.array)]


class Point:
    """The system at one iterate. Its Hessian is solved by eliminating state and adjoint.

    So only A = da/du is factorised, and only once a mesh if it is constant. All calls are
    collective.
    """

    def __init__(self, level: Level, w: Triple) -> None:
        self.level, self.w, self._system = level, w, level.system
        level.put(w)
        self.objective, self.goal = level.number(self._system.J), level.number(self._system.I)
        slope = level.slope(self._system.L_q) if len(w.q) else w.q
        self.residual = Triple(level.load(self._system.L_u), slope, level.load(self._system.a))
        if not np.isfinite([self.objective, self.goal, self.residual.dot(self.residual)]).all():
            raise SolveError(f"The forms give NaN or infinity at the control {w.q.tolist()}.")

    def inverse(self, load: PETSc.Vec, *, transpose: bool = False) -> PETSc.Vec:
        """Solve with A or its transpose."""
        level, equation = self.level, self.level.equation
        solver = equation.solver
        if solver is None or level.varies(self._system.a_u):
            level.put(self.w)
            solver = equation.solver_at(self.w.u, level.zero)
        clear = level.constraints.clear
        return clear(solver.solve(clear(load.copy()), transpose=transpose))

    @cached_property
    def _curvature(self) -> PETSc.Mat | None:
        self.level.put(self.w)
        return None if self._system.L_uu.empty() else self.level.matrix(self._system.L_uu)

    def _bend(self, du: PETSc.Vec) -> PETSc.Vec:
        return self.level.zero if self._curvature is None else times(self._curvature, du)

    @cached_property
    def _responses(self) -> list[tuple[PETSc.Vec, PETSc.Vec, Array]]:
        """For each control: the change of the state, and at a fixed state those of L_u and L_q."""
        level, responses = self.level, []
        for unit in np.eye(len(self.w.q)):
            level.put(self.w, Triple(level.zero, unit, level.zero))
            a, L_u, L_q = self._system.along_q
            load, mixed, own = level.load(a), level.load(L_u), level.slope(L_q)
            responses.append((self.inverse(-load), mixed, own))
        return responses

    @cached_property
    def hessian(self) -> Array:
        """The Hessian of the objective in the control alone."""
        rows = []
        for du, mixed, own in self._responses:
            rows.append(own + self._reduce(self._bend(du) + mixed, du))
        matrix = np.reshape(rows, (len(rows), len(rows)))
        if not np.isfinite(matrix).all():
            raise SolveError(f"The Hessian is not finite at the control {self.w.q.tolist()}.")
        return (matrix + matrix.T) / 2

    def _reduce(self, load: PETSc.Vec, du: PETSc.Vec) -> Array:
        return np.array([load.dot(U) + mixed.dot(du) for U, mixed, _ in self._responses])

    def eliminate(self, b: Triple) -> tuple[PETSc.Vec, Array]:
        """For L'' x = -b: the state part of x if the control stays, and the control's load."""
        du = self.inverse(-b.lam) if b.lam is not self.level.zero else b.lam
        return du, b.q + self._reduce(b.u + self._bend(du), du)

    def complete(self, b: Triple, du: PETSc.Vec, dq: Array) -> Triple:
        """The whole x, from what `eliminate` gave and from its control part."""
        du, load = du.copy(), b.u.copy()
        for (U, mixed, _), change in zip(self._responses, dq, strict=True):
            du.axpy(change, U)
            load.axpy(change, mixed)
        return Triple(du, dq, self.inverse(-(load + self._bend(du)), transpose=True))

    @cached_property
    def reduced(self) -> tuple[PETSc.Vec, Array]:
        """`eliminate` for the Newton step."""
        return self.eliminate(self.residual)

    def step(self, free: Array) -> Triple:
        """The Newton step in which only the free controls move."""
        du, slope = self.reduced
        return self.complete(self.residual, du, solve_free(self.hessian, -slope, free))

    @cached_property
    def blind(self) -> bool:
        """Whether the goal is zero whatever the state, as when no quadrature point sees it."""
        if self.goal != 0:
            return False
        random, other = np.random.default_rng(0), self.w.u.copy()
        other.array[:] += random.uniform(-1, 1, other.local_size)
        self.level.put(Triple(other, self.w.q + random.random(len(self.w.q)), self.w.lam))
        return self.level.number(self._system.I) == 0

    @cached_property
    def _goal_derivative(self) -> tuple[Triple, PETSc.Vec, Array]:
        """I', and what `eliminate` makes of it."""
        level = self.level
        level.put(self.w)
        slope = level.slope(self._system.I_q) if len(self.w.q) else self.w.q
        b = Triple(level.load(self._system.I_u), slope, level.zero)
        return b, *self.eliminate(b)

    @property
    def goal_slope(self) -> Array:
        """The derivative of the goal in the control, with the state following."""
        return self._goal_derivative[2]

    def dual(self, free: Array) -> Triple:
        """The z with L'' z = -I'."""
        b, du, load = self._goal_derivative
        return self.complete(b, du, solve_free(self.hessian, -load, free))

    def release(self, index: int, free: Array) -> Triple:
        """How the optimum follows when a held control rises by 1: the dual of its multiplier."""
        zero, dq = self.level.zero, solve_free(self.hessian, -self.hessian[index], free)
        dq[index] = 1.0
        return self.complete(Triple(zero, 0 * dq, zero), zero, dq)
