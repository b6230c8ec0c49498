"""`Model`: a PDE with an unknown parameter, from its weak form."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.errors import InputError
from fem_inverse.fem.blocks import Block, Kind
from fem_inverse.fem.dirichlet import Constraints, Dirichlet
from fem_inverse.fem.expressions import FieldLike
from fem_inverse.fem.layout import Blocks, ByName
from fem_inverse.linalg.factors import Direct
from fem_inverse.linalg.iterative import Iterative, strategy_for
from fem_inverse.linalg.nullspace import NullSpace
from fem_inverse.parallel import shared_comm
from fem_inverse.pde.checks import first_field, weak_form, written
from fem_inverse.pde.dirichlet_values import DirichletValues, with_parameters
from fem_inverse.pde.linearization import Linearization
from fem_inverse.pde.load_table import load_table
from fem_inverse.pde.material import Material
from fem_inverse.pde.operators import Loads, Operators
from fem_inverse.pde.steady import SteadyEquation
from fem_inverse.pde.weak_form import WeakForm
from fem_inverse.petsc.options import Options
from fem_inverse.threads import limit_threads

type Conditions = Sequence[Dirichlet | fem.DirichletBC]


class Model:
    """A PDE with an unknown parameter. All calls are collective on the mesh's communicator.

    Parameters
    ----------
    residual : callable
        ``residual(u, m, v)`` returns the UFL form that vanishes for all test functions v when u
        is the state at the parameter m. It may be nonlinear in u and in m. On a mixed space,
        split u and v with ``ufl.split``.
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
        overlap, the later one holds. Their formulas may use the names of the parameter.
    name : str
        What figures and formulas call a lone parameter.
    positive : bool, or sequence of names
        Whether only a positive parameter makes sense, as for a stiffness.
    nullspace : None, "constant" or "rigid"
        What the conditions leave free, as for a pure Neumann problem, a pressure or a free body.
        The state is then the one without a mean, or without a mean rigid motion.
    initial_state : optional
        Where the Newton iteration of a nonlinear model starts; zero by default.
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

    def __init__(
        self,
        residual: Callable[..., ufl.Form],
        *,
        state: fem.FunctionSpace | Mapping[str, fem.FunctionSpace | int],
        parameter: Kind | Mapping[str, Kind] | None = None,
        bcs: Conditions | Callable[[Any], Conditions] = (),
        name: str = "parameter",
        positive: bool | Sequence[str] = False,
        nullspace: str | None = None,
        initial_state: ByName[FieldLike] = 0.0,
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
        forms = weak_form(residual, self.states, m, plain=self.plain)
        conditions = written(bcs, [m.symbols()], [m]) if callable(bcs) else bcs
        self.constraints = Constraints(
            {each.name: each.space for each in self.states}
            if self.states.named
            else self.state_space,
            conditions if self.plain else [with_parameters(bc, m) for bc in conditions],
        )
        self._set_forms(forms)
        used = set(m.functions) & set(forms.lagrangian.form.coefficients())
        if not (self.plain or used or self.dirichlet_values):
            raise InputError("residual(u, m, v) does not depend on the parameter m.")
        self.initial_state = self.states.vector(initial_state, "initial_state", missing=0.0)
        self.configure(solver=solver, petsc_options=petsc_options)

    def _set_forms(self, forms: WeakForm, loads: Loads = ()) -> None:
        self.parameters, self.operators = forms.parameters, Operators(forms, loads)
        self.parameter_space = self.parameters.blocks[0].space
        self.dirichlet_values = DirichletValues(self.constraints, self.states, self.parameters)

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
        nullspace = None if self.nullspace is None else NullSpace(self.nullspace, self.states)
        self.equation = SteadyEquation(
            self.operators, self.constraints, strategy, options, nullspace
        )

    def load_cases(self, loads: Mapping[fem.Constant | fem.Function, Any]) -> list[Self]:
        """A model for each row of an array. They compile nothing, and share one factorisation.

        `loads` maps constants or functions, of the weak form or its Dirichlet values, to their
        values in each case. For a constant that is an array of shape (cases, *shape). For a
        function it is a sequence of values, in any form that `vector` takes.
        """
        cases = []
        for own in load_table(loads, self.operators.forms, self.constraints):
            cases.append(case := copy(self))
            case.operators = Operators(self.operators.forms, [*self.operators.loads, *own])
            case.equation = self.equation.with_operators(case.operators)
        return cases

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
        """A state vector, or a change of one, as a new function; or its blocks by name."""
        return self.states.present(state)

    def solve(self, parameter: ByName[FieldLike] | None = None) -> Any:
        """The state, as `function` gives it. Raises `SolveError` if there is none to be found."""
        return self.function(self.at(0.0 if self.plain else parameter).state)

    def at(self, parameter: ByName[FieldLike], *, guess: PETSc.Vec | None = None) -> Linearization:
        """Solve at a parameter, and return that point with its derivatives.

        `guess` is a state to start a nonlinear solve from. The point stays valid whatever else is
        solved, as long as the constants and functions in the weak form are left alone.
        """
        limit_threads()  # again, since this may be a forked worker
        PETSc.garbage_cleanup(self.comm)
        m = self.vector(parameter)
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
        kind = "linear" if self.operators.linear_in_state else "nonlinear"
        values = ", ".join(f"{each.sizes[1]} values of {each.name}" for each in self.parameters)
        return f"<Model: {kind}, {self.states.sizes[1]} unknowns, {values}>"
