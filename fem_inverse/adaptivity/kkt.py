"""The optimality system on one mesh: its residuals, and solves with its Hessian."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.adaptivity.forms import EnrichedForms, KKTForms
from fem_inverse.adaptivity.point_terms import AtPoints, Sampled
from fem_inverse.adaptivity.refined_mesh import RefinedMesh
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
class KKTVector:
    """State, control and adjoint; or a step, a dual solution or a residual with these parts."""

    u: PETSc.Vec
    q: Array
    lam: PETSc.Vec

    def plus(self, other: Self, times: float = 1.0) -> "KKTVector":
        t = float(times)
        return KKTVector(self.u + t * other.u, self.q + t * other.q, self.lam + t * other.lam)

    def dot(self, other: Self) -> float:
        return float(self.u.dot(other.u) + self.q @ other.q + self.lam.dot(other.lam))


class DiscreteKKT:
    """Assembles the forms on one mesh, at whatever it is given. All calls are collective."""

    def __init__(self, forms: KKTForms | EnrichedForms, refined_mesh: RefinedMesh) -> None:
        self.forms, self.refined_mesh, model = forms, refined_mesh, forms.control_forms.model
        self.space = refined_mesh.blank(forms.space).function_space
        self.constraints = Constraints(self.space, refined_mesh.bcs)
        self.linear_in_state = model.operators.linear_in_state
        strategy = strategy_for(self.space, model.solver, model.petsc_options)
        self.equation = SteadyEquation(self, self.constraints, strategy, model.petsc_options)
        self.zero = new_vector(self.space)
        self.scratch = refined_mesh.blank(forms.space)
        self._q = refined_mesh.function(forms.q)
        self._assemblers: dict[int, Any] = {}
        self._kept: dict[int, PETSc.Mat] = {}
        self._patterns: dict[Any, PETSc.Mat] = {}
        self._readers: dict[AtPoints, PETSc.Mat] = {}

    @cached_property
    def nodes(self) -> int:
        """The unknowns of one component of the state."""
        field = subspaces(self.space)[0]
        whole = field if field is self.space else field.collapse()[0]
        return int(whole.dofmap.index_map.size_global)

    def function(self, vector: PETSc.Vec, name: str = "") -> fem.Function:
        function = load(self.refined_mesh.blank(self.forms.space).copy(), vector)
        function.name = name
        return function

    def put(self, w: KKTVector, z: KKTVector | None = None) -> None:
        """Give the forms these values."""
        forms, here = self.forms, self.refined_mesh.function
        for constant in forms.control_forms.volumes if self.refined_mesh.outline else ():
            constant.value = self.refined_mesh.volume
        load(here(forms.u), w.u)
        _set(self._q, w.q)
        load(here(forms.lam), w.lam)
        if z is not None:
            load(here(forms.z_u), z.u)
            _set(here(forms.z_q), z.q)
            load(here(forms.z_lam), z.lam)

    def _assembler(self, form: ufl.Form, kind: Any) -> Any:
        if id(form) not in self._assemblers:
            self._assemblers[id(form)] = kind(form, compiler=self.refined_mesh.bind)
        return self._assemblers[id(form)]

    def number(self, form: ufl.Form) -> float:
        return float(self._assembler(form, ScalarForm).assemble())

    def load(self, form: ufl.Form) -> PETSc.Vec:
        """A linear form on the states, with zero at the fixed unknowns."""
        return self.constraints.clear(self._vector(form, self.forms.space))

    def slope(self, form: ufl.Form) -> Array:
        """A linear form on the controls."""
        return gather(self._vector(form, self.forms.q.function_space))

    def _vector(self, form: ufl.Form, space: fem.FunctionSpace) -> PETSc.Vec:
        if form.empty():
            return new_vector(self.refined_mesh.blank(space).function_space)
        return self._assembler(
            form, partial(VectorForm, like=self.refined_mesh.blank(space))
        ).assemble()

    def matrix(self, form: ufl.Form) -> PETSc.Mat:
        """A bilinear form, without boundary conditions. Do not change the matrix."""
        if self.varies(form):
            return self._matrix(form)
        if id(form) not in self._kept:
            self._kept[id(form)] = self._matrix(form)
        return self._kept[id(form)]

    def _matrix(self, form: ufl.Form, into: PETSc.Mat | None = None) -> PETSc.Mat:
        """Forms over the same cells and facets share a pattern, which is slow to work out."""
        reach = frozenset(
            (i.integral_type(), i.subdomain_id(), id(i.subdomain_data())) for i in form.integrals()
        )
        if into is None and reach in self._patterns:
            into = self._patterns[reach].duplicate()
        self._patterns[reach] = self._assembler(form, MatrixForm).assemble(into)
        return self._patterns[reach]

    def varies(self, form: ufl.Form) -> bool:
        forms = self.forms
        unknowns = {forms.u, forms.lam, *([forms.q] if forms.control_forms.count else [])}
        return bool(unknowns & set(form.coefficients()))

    def residual(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec:
        """For the state equation, which solves at the control that the forms were last given."""
        load(self.refined_mesh.function(self.forms.u), u)
        return self._vector(self.forms.a, self.forms.space)

    def jacobian(self, u: PETSc.Vec, m: PETSc.Vec, into: PETSc.Mat | None = None) -> PETSc.Mat:
        load(self.refined_mesh.function(self.forms.u), u)
        return self._matrix(self.forms.a_u, into)

    def solve_state(self, q: Array, guess: PETSc.Vec) -> KKTVector:
        """The control with its state, and no adjoint yet."""
        _set(self._q, q)
        u = self.equation.solve(self.zero, guess)
        return KKTVector(u, q, self.zero)

    def reader(self, term: AtPoints) -> PETSc.Mat:
        if term not in self._readers:
            self._readers[term] = term.matrix(self.space)
        return self._readers[term]

    def objective(self, w: KKTVector) -> float:
        return KKTPoint(self, w).objective

    def with_adjoint(self, w: KKTVector) -> "KKTPoint":
        """The point with this state and control, and with the adjoint that belongs to them."""
        here = KKTPoint(self, w)
        lam = w.lam - here.inverse(here.residual.u, transpose=True)
        return KKTPoint(self, KKTVector(w.u, w.q, lam)).checked()

    def admit(self, w: KKTVector) -> KKTVector:
        """An iterate from another mesh or degree, with the boundary values of this one."""
        u = self.constraints.impose(w.u.copy(), self.constraints.values())
        return KKTVector(u, w.q, self.constraints.clear(w.lam.copy()))


def _set(function: fem.Function, numbers: Array) -> None:
    if len(numbers):
        function.x.array[:] = numbers[: len(function.x.array)]


class KKTPoint:
    """The system at one iterate. Its Hessian is solved by eliminating state and adjoint.

    So only A = da/du is factorised, and only once a mesh if it is constant. All calls are
    collective.
    """

    def __init__(self, kkt: DiscreteKKT, w: KKTVector) -> None:
        self.kkt, self.w, self._forms = kkt, w, kkt.forms

    @cached_property
    def sampled(self) -> list[Sampled | None]:
        """The parts of the objective and of the goal that read the state at points."""
        terms, w = self._forms.control_forms.at_points, self.w
        found = {
            own: Sampled(own, self.kkt.reader(own), w.u, w.q) for own in dict.fromkeys(terms) if own
        }
        return [found[own] if own else None for own in terms]

    def _value(self, form: ufl.Form, sampled: Sampled | None) -> float:
        self.kkt.put(self.w)
        return self.kkt.number(form) + (sampled.value if sampled else 0.0)

    @cached_property
    def objective(self) -> float:
        return self._value(self._forms.J, self.sampled[0])

    @cached_property
    def goal(self) -> float:
        return self._value(self._forms.I, self.sampled[1])

    def _slopes(
        self, by_u: ufl.Form, by_q: ufl.Form, at: Sampled | None
    ) -> tuple[PETSc.Vec, Array]:
        kkt = self.kkt
        kkt.put(self.w)
        load, slope = kkt.load(by_u), kkt.slope(by_q) if len(self.w.q) else self.w.q
        return (load, slope) if at is None else self._plus(load, slope, *at.loads(at.slopes))

    def _plus(self, load: PETSc.Vec, slope: Array, *more: Any) -> tuple[PETSc.Vec, Array]:
        return load + self.kkt.constraints.clear(more[0]), slope + more[1]

    def _bent(self, load: PETSc.Vec, slope: Array, du: PETSc.Vec, dq: Array) -> Any:
        """With the change of the objective's derivatives at points."""
        if (at := self.sampled[0]) is None:
            return load, slope
        return self._plus(load, slope, *at.loads(at.change(du, dq)))

    @cached_property
    def residual(self) -> KKTVector:
        slopes = self._slopes(self._forms.L_u, self._forms.L_q, self.sampled[0])
        residual = KKTVector(*slopes, self.kkt.load(self._forms.a))
        self._require_finite(residual.dot(residual))
        return residual

    def carried(self, meshes: Sequence[RefinedMesh]) -> "KKTPoint":
        """On the last of some meshes, each of which refines the one before."""
        fields, finer = (
            map(self.kkt.function, (self.w.u, self.w.lam)),
            DiscreteKKT(self._forms, meshes[-1]),
        )
        for own in meshes:
            assert own.refinement is not None
            fields = map(own.refinement.function, fields)
        u, lam = (new_vector(finer.space, field.x.array) for field in fields)
        return KKTPoint(finer, finer.admit(KKTVector(u, self.w.q, lam)))

    def stepped(self, free: Array) -> "KKTPoint":
        return KKTPoint(self.kkt, self.w.plus(self.step(free)))

    def checked(self) -> Self:
        """With all that an iterate needs. A point that only serves an estimate gets by on less."""
        self._require_finite(self.objective, self.goal, self.residual.dot(self.residual))
        return self

    def _require_finite(self, *values: float) -> None:
        if not np.isfinite(values).all():
            raise SolveError(f"The forms give NaN or infinity at the control {self.w.q.tolist()}.")

    def inverse(self, load: PETSc.Vec, *, transpose: bool = False) -> PETSc.Vec:
        """Solve with A or its transpose."""
        kkt, equation = self.kkt, self.kkt.equation
        solver = equation.solver
        if solver is None or kkt.varies(self._forms.a_u):
            kkt.put(self.w)
            solver = equation.solver_at(self.w.u, kkt.zero)
        clear = kkt.constraints.clear
        return clear(solver.solve(clear(load.copy()), transpose=transpose))

    @cached_property
    def _L_uu(self) -> PETSc.Mat | None:
        self.kkt.put(self.w)
        return None if self._forms.L_uu.empty() else self.kkt.matrix(self._forms.L_uu)

    def _curvature(self, du: PETSc.Vec) -> PETSc.Vec:
        load, none = self.kkt.zero if self._L_uu is None else times(self._L_uu, du), 0 * self.w.q
        return self._bent(load, none, du, none)[0]

    @cached_property
    def _responses(self) -> list[tuple[PETSc.Vec, PETSc.Vec, Array]]:
        """For each control: the change of the state, and at a fixed state those of L_u and L_q."""
        kkt, responses = self.kkt, []
        for unit in np.eye(len(self.w.q)):
            kkt.put(self.w, KKTVector(kkt.zero, unit, kkt.zero))
            a, L_u, L_q = self._forms.along_q
            load, mixed, own = kkt.load(a), kkt.load(L_u), kkt.slope(L_q)
            responses.append((self.inverse(-load), *self._bent(mixed, own, kkt.zero, unit)))
        return responses

    @property
    def tangents(self) -> list[PETSc.Vec]:
        """The state's derivative by each control."""
        return [du for du, _, _ in self._responses]

    @cached_property
    def hessian(self) -> Array:
        """The Hessian of the objective in the control alone."""
        rows = []
        for du, mixed, own in self._responses:
            rows.append(own + self._reduce(self._curvature(du) + mixed, du))
        matrix = np.reshape(rows, (len(rows), len(rows)))
        if not np.isfinite(matrix).all():
            raise SolveError(f"The Hessian is not finite at the control {self.w.q.tolist()}.")
        return (matrix + matrix.T) / 2

    def _reduce(self, load: PETSc.Vec, du: PETSc.Vec) -> Array:
        return np.array([load.dot(U) + mixed.dot(du) for U, mixed, _ in self._responses])

    def eliminate(self, b: KKTVector) -> tuple[PETSc.Vec, Array]:
        """For L'' x = -b: the state part of x if the control stays, and the control's load."""
        du = self.inverse(-b.lam) if b.lam is not self.kkt.zero else b.lam
        return du, b.q + self._reduce(b.u + self._curvature(du), du)

    def complete(self, b: KKTVector, du: PETSc.Vec, dq: Array) -> KKTVector:
        """The whole x, from what `eliminate` gave and from its control part."""
        du, load = du.copy(), b.u.copy()
        for (U, mixed, _), change in zip(self._responses, dq, strict=True):
            du.axpy(change, U)
            load.axpy(change, mixed)
        return KKTVector(du, dq, self.inverse(-(load + self._curvature(du)), transpose=True))

    @cached_property
    def reduced(self) -> tuple[PETSc.Vec, Array]:
        """`eliminate` for the Newton step."""
        return self.eliminate(self.residual)

    def step(self, free: Array) -> KKTVector:
        """The Newton step in which only the free controls move."""
        du, slope = self.reduced
        return self.complete(self.residual, du, solve_free(self.hessian, -slope, free))

    @cached_property
    def goal_unseen(self) -> bool:
        """Whether the goal is zero whatever the state, as when no quadrature point sees it."""
        if self.goal != 0 or self.sampled[1]:
            return False
        random, other = np.random.default_rng(0), self.w.u.copy()
        other.array[:] += random.uniform(-1, 1, other.local_size)
        self.kkt.put(KKTVector(other, self.w.q + random.random(len(self.w.q)), self.w.lam))
        return self.kkt.number(self._forms.I) == 0

    @cached_property
    def _goal_derivative(self) -> tuple[KKTVector, PETSc.Vec, Array]:
        """I', and what `eliminate` makes of it."""
        slopes = self._slopes(self._forms.I_u, self._forms.I_q, self.sampled[1])
        b = KKTVector(*slopes, self.kkt.zero)
        return b, *self.eliminate(b)

    @property
    def goal_slope(self) -> Array:
        """The derivative of the goal in the control, with the state following."""
        return self._goal_derivative[2]

    def dual(self, free: Array, slope: Array | None = None) -> KKTVector:
        """The z with L'' z = -I'. With a `slope`, the goal is that times the controls."""
        zero = self.kkt.zero
        own = None if slope is None else (KKTVector(zero, slope, zero), zero, slope)
        b, du, load = own or self._goal_derivative
        return self.complete(b, du, solve_free(self.hessian, -load, free))

    def release(self, index: int, free: Array) -> KKTVector:
        """How the optimum follows when a held control rises by 1: the dual of its multiplier."""
        zero, dq = self.kkt.zero, solve_free(self.hessian, -self.hessian[index], free)
        dq[index] = 1.0
        return self.complete(KKTVector(zero, 0 * dq, zero), zero, dq)
