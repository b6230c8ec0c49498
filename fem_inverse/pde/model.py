"""`Model`: a PDE with an unknown parameter, from its weak form."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.fem.blocks import Block, Kind
from fem_inverse.fem.dirichlet import Constraints, Dirichlet
from fem_inverse.fem.expressions import FieldLike
from fem_inverse.fem.layout import Blocks, ByName
from fem_inverse.linalg.factors import Direct
from fem_inverse.linalg.iterative import Iterative, strategy_for
from fem_inverse.linalg.nullspace import NullSpace
from fem_inverse.linalg.solvers import LinearSolver
from fem_inverse.parallel import shared_comm
from fem_inverse.pde.checks import first_field, weak_form
from fem_inverse.pde.dirichlet_values import DirichletValues, bound_condition
from fem_inverse.pde.linearization import Linearization
from fem_inverse.pde.load_table import load_table
from fem_inverse.pde.material import Material
from fem_inverse.pde.operators import Loads, Operators
from fem_inverse.pde.steady import SteadyEquation
from fem_inverse.pde.transient.evolution import Levels
from fem_inverse.pde.transient.prescribed import doubt_standstill
from fem_inverse.pde.transient.run import Run
from fem_inverse.pde.transient.solution import TransientSolution
from fem_inverse.pde.transient.trajectory import Trajectory
from fem_inverse.pde.user_forms import names_of, wants_time, written
from fem_inverse.pde.weak_form import WeakForm
from fem_inverse.petsc.options import Options
from fem_inverse.threads import limit_threads

type Conditions = Dirichlet | fem.DirichletBC | Sequence[Dirichlet | fem.DirichletBC]


class Model:
    """A PDE with an unknown parameter. All calls are collective on the mesh's communicator.

    Parameters
    ----------
    residual : callable
        ``residual(u, m, v)`` returns the UFL form that vanishes for all test functions v when u
        is the state at the parameter m. It may be nonlinear in u and in m. On a mixed space,
        split u and v with ``ufl.split``. With `times` it holds `dt`, and may take t last.
    state : FunctionSpace or mapping
        The space of u: scalar, vector or mixed. A mapping such as ``{"u": V, "U": 32}`` gives
        fields and counts of numbers, which the residual reads as ``u.u`` and ``u.U``, and tests
        with ``v.u`` and ``v.U``. It may then return a tuple: a form, and terms in numbers alone.
    parameter : FunctionSpace, int or mapping
        The space of m, also from `Domain.boundary_space` or `Domain.region_space`; or a count n: m
        is then a vector of n numbers, ``m[0]`` to ``m[n - 1]``. A mapping such as
        ``{"mu": Q, "load": 1}`` gives several, as ``m.mu`` and ``m.load``; there 1 is a scalar.
        Without a parameter the model is a plain PDE, written ``residual(u, v)``.
    bcs : sequence, or callable of m that returns one
        Dirichlet conditions from ``Domain.dirichlet`` or ``dolfinx.fem.dirichletbc``. Where two
        overlap, the later one holds. Their formulas may use the names of the parameter. With
        `times` they may use t, and a callable may take (m, t).
    name : str
        What figures and formulas call a lone parameter.
    positive : bool, or sequence of names
        Whether only a positive parameter makes sense, as for a stiffness.
    nullspace : None, "constant" or "rigid"
        What the conditions leave free, as for a pure Neumann problem, a pressure or a free body.
        The state is then the one without a mean, or without a mean rigid motion.
    initial_state : optional
        Where the Newton iteration of a nonlinear model starts; zero by default. With `times` it is
        the state at the first of them, and its formulas may use the names of the parameter.
    times : array_like, optional
        For a model in time: the start, and the end of each step. Steps may be uneven.
    scheme : "sdirk2", "bdf2", "midpoint", "euler" or "newmark"
        By default the first. An equation with ``dt(dt(u))`` needs the last.
    initial_velocity : optional
        For such an equation, as `initial_state`.
    memory : float, optional
        The GiB that a trajectory may take; a twentieth of all by default. A longer one is
        recomputed from restarts.
    solver, petsc_options
        As in `configure`.

    Examples
    --------
    >>> def residual(u, a, v):
    ...     return a * dot(grad(u), grad(v)) * dx - v * dx
    >>> model = Model(residual, state=V, parameter=Q, bcs=[domain.dirichlet("all", 0)])
    >>> u = model.solve("1 + x*y")
    """

    material = Material()
    run: Run | None = None
    """What it has for its times, if it has any."""

    def __init__(
        self,
        residual: Callable[..., ufl.Form],
        *,
        state: fem.FunctionSpace | Mapping[str, fem.FunctionSpace | int],
        parameter: Kind | Mapping[str, Kind] | None = None,
        bcs: Conditions | Callable[..., Conditions] = (),
        name: str = "parameter",
        positive: bool | Sequence[str] = False,
        nullspace: str | None = None,
        initial_state: ByName[FieldLike] = 0.0,
        times: ArrayLike | None = None,
        scheme: str | None = None,
        initial_velocity: ByName[FieldLike] | None = None,
        memory: float | None = None,
        solver: str = "auto",
        petsc_options: Options | None = None,
    ) -> None:
        self.state_space = first_field(state)
        self.mesh, self.nullspace = self.state_space.mesh, nullspace
        self.comm = shared_comm(self.mesh.comm)
        self.plain, self.name = parameter is None, name
        self.states = Blocks.of("state", state, self.mesh, "state")
        # A plain PDE ignores its one number.
        m = Blocks.of("parameter", 1 if self.plain else parameter, self.mesh, name)
        self.positive = (
            positive if isinstance(positive, bool) else [m[n].name for n in np.ravel(positive)]
        )
        if times is None:
            _refuse_without_times(scheme=scheme, initial_velocity=initial_velocity, memory=memory)
            self.initial_state = self.states.vector(initial_state, "initial_state", missing=0.0)
        else:
            self.run = Run(self.states, times, scheme, memory)
            self.run.start(m, initial_state, initial_velocity)
        t = self.run.t if self.run else None
        forms = weak_form(residual, self.states, m, t, plain=self.plain)
        given = [m.symbols(), *[t] * (t is not None and callable(bcs) and wants_time(bcs, 1))]
        if callable(bcs):
            given = [t] if t is not None and names_of(bcs) == ["t"] else given
            bcs = written(bcs, given, [m])
        held: Any = [bcs] if isinstance(bcs, Dirichlet | fem.DirichletBC) else bcs
        self.constraints = Constraints(
            self.states.spaces,
            [bc if self.plain and t is None else bound_condition(bc, m, t) for bc in held],
        )
        if t is not None and given[-1] is t:
            doubt_standstill(self.constraints, t)
        self._set_forms(forms)
        used = set(m.functions) & set(forms.lagrangian.form.coefficients())
        if not (
            self.plain or used or self.dirichlet_values or (self.run and self.run.starts_from(m))
        ):
            raise InputError("residual(u, m, v) does not depend on the parameter m.")
        self.configure(solver=solver, petsc_options=petsc_options)

    def _set_forms(self, forms: WeakForm, loads: Loads = ()) -> None:
        self.parameters, self.operators = forms.parameters, Operators(forms, loads)
        self.parameter_space = self.parameters.blocks[0].space
        self.dirichlet_values = DirichletValues(self.constraints, self.states, self.parameters)
        self.run = self.run and self.run.with_forms(forms)

    @property
    def times(self) -> Array | None:
        """The start and the end of each step, or None for a steady model."""
        return self.run.times if self.run else None

    @property
    def time_figures(self) -> dict[str, Any]:
        """Its entries in a result's summary."""
        if not self.run:
            return {}
        return {"steps": len(self.run.times) - 1, "scheme": self.run.timeline.scheme}

    def require_steady(self, subject: str, cure: str = "") -> None:
        if self.run:
            raise InputError(
                f"{subject} needs a steady model, but this one has times. {cure}".strip()
            )

    @property
    def equation(self) -> SteadyEquation[Operators]:
        """For the methods that need its matrices."""
        self.require_steady("This method")
        return self._equation

    @property
    def solvers(self) -> set[LinearSolver]:
        """Those that it has used."""
        solvers = self._evolution.solvers if self.run else [self._equation.solver]
        return {each for each in solvers if each is not None}

    def lagging(self) -> AbstractContextManager[None]:
        """A block in which a steady solve may keep the factor of an earlier Jacobian."""
        return self._equation.lagging()

    @property
    def count(self) -> int | None:
        """How many numbers the parameter has, unless it has a field."""
        return None if self.parameters.fields else self.parameters.sizes[1]

    def is_positive(self, block: Block) -> bool:
        return self.positive if isinstance(self.positive, bool) else block.name in self.positive

    def configure(self, *, solver: str = "auto", petsc_options: Options | None = None) -> None:
        """Choose how the state equation is solved.

        `solver` is "direct" (CHOLMOD or MUMPS), "iterative" (multigrid) or "auto", by size.
        `petsc_options` are any of PETSc's KSP, PC and SNES options, and override that choice.
        """
        options = {key.lstrip("-"): value for key, value in (petsc_options or {}).items()}
        strategy = strategy_for(self.state_space, solver, options, alone=len(self.states) == 1)
        if isinstance(strategy, Direct) and solver == "direct":
            strategy.require_memory()
        self.solver, self.iterative = solver, isinstance(strategy, Iterative)
        self.petsc_options = options
        build = partial(SteadyEquation, self.operators, self.constraints, strategy, options)
        new = partial(_equation, build, self.nullspace, self.states)
        self._equation: SteadyEquation[Operators] = new()
        if self.run:
            self._evolution = self.run.evolution(self.constraints, new)

    def load_cases(self, loads: Mapping[fem.Constant | fem.Function, Any]) -> list[Self]:
        """A model for each row of an array. They compile nothing, and share one factorisation.

        `loads` maps constants or functions, of the weak form or its Dirichlet values, to their
        values in each case. For a constant that is an array of shape (cases, *shape). For a
        function it is a sequence of values, in any form that `vector` takes.
        """
        cases: list[Self] = []
        for own in load_table(loads, self.operators.forms, self.constraints):
            loaded = Operators(self.operators.forms, [*self.operators.loads, *own])
            cases.append(self.with_operators(loaded))
        return cases

    def with_operators(self, operators: Operators) -> Self:
        """Another load case, which takes turns with this one's factorisation."""
        other = copy(self)
        other.operators, other._equation = operators, self._equation.with_operators(operators)
        return other

    def with_times(self, times: ArrayLike) -> Self:
        """The same model in time, with other steps. It compiles nothing."""
        if not self.run:
            raise InputError("The model is steady, so it has no times to change.")
        other = copy(self)
        other.run = self.run.with_times(times)
        other.configure(solver=self.solver, petsc_options=self.petsc_options)
        return other

    def with_parameters(self, parameters: Blocks) -> Self:
        """The same PDE, with other unknowns behind the functions of its parameter."""
        other, forms = copy(self), self.operators.forms
        other.name, other.positive = parameters.names[0], False
        other._set_forms(
            WeakForm(forms.lagrangian, self.states, forms.adjoint, parameters), self.operators.loads
        )
        other.configure(solver=self.solver, petsc_options=self.petsc_options)
        return other

    def vector(self, value: ByName[FieldLike], what: str = "The parameter") -> PETSc.Vec:
        """A parameter as a new PETSc vector.

        `value` is a number, a formula in x, y and z, a callable of points, a UFL expression, a
        function on any mesh, a vector, or a sequence with one of these for each component. Named
        parameters take one such value for all, or a mapping with one for each.
        """
        return self.parameters.vector(value, what)

    def field(self, value: ByName[FieldLike]) -> Any:
        """A parameter, in any form that `vector` takes, as a new function; or several by name."""
        vector, blocks = self.vector(value), self.parameters
        fields = {each.name: each.field(blocks.part(vector, each)) for each in blocks}
        return fields if blocks.named else fields[blocks.names[0]]

    def present(self, parameter: PETSc.Vec) -> Any:
        """A parameter as users get it: a new function, or numbers on every rank; maybe by name."""
        return self.parameters.present(parameter)

    def function(self, state: PETSc.Vec) -> Any:
        """A state vector, or a change of one, as a new function; or its blocks by name.

        That of a model in time is a `Trajectory`.
        """
        return Trajectory(state, self.states) if self.run else self.states.present(state)

    def solve(self, parameter: ByName[FieldLike] | None = None) -> Any:
        """The state, as `function` gives it. Raises `SolveError` if there is none to be found."""
        return self.function(self.at(0.0 if self.plain else parameter).state)

    def at(self, parameter: ByName[FieldLike], *, guess: PETSc.Vec | None = None) -> Any:
        """Solve at a parameter, and return that point with its derivatives.

        `guess` is a state to start a nonlinear solve from. The point stays valid whatever else is
        solved, as long as the constants and functions in the weak form are left alone.
        """
        limit_threads()  # again, since this may be a forked worker
        PETSc.garbage_cleanup(self.comm)
        m = self.vector(parameter)
        if self.run:
            return TransientSolution(Levels(self._evolution, self.operators, m), m)
        with self.operators.at(m=m):
            state = self.equation.solve(m, self.initial_state, guess)
        return Linearization(self.equation, self.dirichlet_values, m, state)

    def fixed_values(self, m: PETSc.Vec) -> PETSc.Vec:
        """The Dirichlet values at a parameter, and zero at the free unknowns."""
        with self.operators.at(m=m):
            return self.constraints.values()

    def require_parameter(self) -> None:
        """Refuse a plain PDE where a question about its parameter is asked."""
        if self.plain:
            raise InputError("The model has no parameter. Give Model its parameter=.")

    def __repr__(self) -> str:
        linear = self.run.forms.residual.linear if self.run else self.operators.linear_in_state
        kind = "linear" if linear else "nonlinear"
        kind += f", {len(self.run.times) - 1} steps" if self.run else ""
        values = "".join(f", {each.sizes[1]} values of {each.name}" for each in self.parameters)
        return f"<Model: {kind}, {self.states.sizes[1]} unknowns{'' if self.plain else values}>"


def _equation(build: Callable[..., Any], nullspace: str | None, states: Blocks) -> Any:
    return build(None if nullspace is None else NullSpace(nullspace, states))


def _refuse_without_times(**keywords: Any) -> None:
    for name in (name for name, value in keywords.items() if value is not None):
        raise InputError(f"{name} is for a model in time. Give times too, or leave it out.")
