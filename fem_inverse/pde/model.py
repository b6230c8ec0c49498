"""`Model`: a PDE with an unknown parameter, from its weak form."""

from collections.abc import Callable, Sequence
from numbers import Integral, Real

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.fem.dirichlet import Constraints, Dirichlet
from fem_inverse.fem.expressions import FieldLike, entries, nodal_values
from fem_inverse.fem.spaces import components, load, new_vector, sizes, value_components
from fem_inverse.fem.transfer import interpolate, warn_unless_covered
from fem_inverse.linalg.iterative import Iterative, strategy_for
from fem_inverse.parallel import concatenate, global_any, shared_comm
from fem_inverse.pde.checks import require_state_space, weak_form
from fem_inverse.pde.linearization import Linearization
from fem_inverse.pde.operators import Operators
from fem_inverse.pde.steady import SteadyEquation
from fem_inverse.petsc.options import Options
from fem_inverse.threads import limit_threads


class Model:
    """A PDE with an unknown parameter. All calls are collective on the mesh's communicator.

    Parameters
    ----------
    residual : callable
        ``residual(u, m, v)`` returns the UFL form that vanishes for all test functions v when u
        is the state at the parameter m. It may be nonlinear in u and in m. On a mixed space,
        split u and v with ``ufl.split``.
    state : FunctionSpace
        The space of u: scalar, vector or mixed.
    parameter : FunctionSpace or int
        The space of m, or a count n: m is then a vector of n numbers, ``m[0]`` to ``m[n - 1]``.
        Without a parameter the model is a plain PDE, written ``residual(u, v)``.
    bcs : sequence
        Dirichlet conditions from ``Domain.dirichlet`` or ``dolfinx.fem.dirichletbc``. Where two
        overlap, the later one holds.
    name : str
        What figures call the parameter.
    positive : bool
        Whether only a positive parameter makes sense, as for a stiffness.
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

    def __init__(
        self,
        residual: Callable[..., ufl.Form],
        *,
        state: fem.FunctionSpace,
        parameter: fem.FunctionSpace | int | None = None,
        bcs: Sequence[Dirichlet | fem.DirichletBC] = (),
        name: str = "parameter",
        positive: bool = False,
        initial_state: FieldLike = 0.0,
        solver: str = "auto",
        petsc_options: Options | None = None,
    ) -> None:
        require_state_space(state)
        self.mesh = state.mesh
        self.comm = shared_comm(self.mesh.comm)
        self.state_space = state
        self.plain = parameter is None
        self._set_parameter(
            1 if self.plain else parameter, name, positive
        )  # a plain PDE ignores it
        u, m = fem.Function(state, name="state"), fem.Function(self.parameter_space, name=name)
        unknowns = {"state u": u} if self.plain else {"state u": u, "parameter m": m}
        self.operators = Operators(weak_form(residual, unknowns), u, m)
        self.constraints = Constraints(state, bcs)
        self.initial_state = _vector(state, initial_state, "initial_state")
        self.configure(solver=solver, petsc_options=petsc_options)

    def _set_parameter(self, parameter: object, name: str, positive: bool) -> None:
        if isinstance(parameter, Integral) and int(parameter) >= 1:
            numbers = basix.ufl.real_element(self.mesh.basix_cell(), (int(parameter),))
            parameter = fem.functionspace(self.mesh, numbers)
        if not isinstance(parameter, fem.FunctionSpace) or parameter.mesh is not self.mesh:
            raise InputError(
                "parameter must be a function space on the mesh of the state, or a positive count."
            )
        self.parameter_space, self.name, self.positive = parameter, name, positive
        self.count: int | None = parameter.value_size if parameter.ufl_element().is_real else None

    def configure(self, *, solver: str = "auto", petsc_options: Options | None = None) -> None:
        """Choose how the state equation is solved.

        `solver` is "direct" (CHOLMOD or MUMPS), "iterative" (multigrid) or "auto", by size.
        `petsc_options` are any of PETSc's KSP, PC and SNES options, and override that choice.
        """
        options = {key.lstrip("-"): value for key, value in (petsc_options or {}).items()}
        strategy = strategy_for(self.state_space, solver, options)
        self.solver, self.iterative = solver, isinstance(strategy, Iterative)
        self.petsc_options = options
        self.equation = SteadyEquation(
            self.operators, self.constraints, strategy, self.petsc_options
        )

    def vector(self, value: FieldLike, what: str = "The parameter") -> PETSc.Vec:
        """A parameter as a new PETSc vector.

        `value` is a number, a formula in x, y and z, a callable of points, a UFL expression, a
        function on any mesh, a vector, or a sequence with one of these for each component.
        """
        if self.count is None or isinstance(value, PETSc.Vec | fem.Function):
            return _vector(self.parameter_space, value, what)
        numbers = [number for number, _ in entries(value, self.count, self.mesh)]
        if len(numbers) != self.count or not all(isinstance(n, Real) and n == n for n in numbers):
            raise InputError(f"{what} must be {self.count} numbers, not {value!r}.")
        return new_vector(self.parameter_space, np.array(numbers, dtype=float))

    def field(self, value: FieldLike) -> fem.Function:
        """A parameter, in any form that `vector` takes, as a new function."""
        return load(self.operators.m.copy(), self.vector(value))

    def present(self, parameter: PETSc.Vec) -> fem.Function | Array:
        """A parameter as users get it: a new function, or the few numbers on every rank."""
        if self.count is None:
            return self.field(parameter)
        return concatenate(self.comm, parameter.array_r)

    def function(self, state: PETSc.Vec) -> fem.Function:
        """A state vector, or a change of one, as a new function."""
        return load(self.operators.u.copy(), state)

    def solve(self, parameter: FieldLike | None = None) -> fem.Function:
        """The state, as a new function. Raises `SolveError` if there is none to be found."""
        return self.function(self.at(0.0 if self.plain else parameter).state)

    def at(self, parameter: FieldLike, *, guess: PETSc.Vec | None = None) -> Linearization:
        """Solve at a parameter, and return that point with its derivatives.

        `guess` is a state to start a nonlinear solve from. The point stays valid whatever else is
        solved, as long as the constants and functions in the weak form are left alone.
        """
        limit_threads()  # again, since this may be a forked worker
        PETSc.garbage_cleanup(self.comm)
        m = self.vector(parameter)
        return Linearization(self.equation, m, self.equation.solve(m, self.initial_state, guess))

    def require_parameter(self) -> None:
        """Refuse a plain PDE where a question about its parameter is asked."""
        if self.plain:
            raise InputError("The model has no parameter. Give Model its parameter=.")

    def __repr__(self) -> str:
        kind = "linear" if self.operators.linear_in_state else "nonlinear"
        unknowns, parameters = sizes(self.state_space)[1], sizes(self.parameter_space)[1]
        return f"<Model: {kind}, {unknowns} unknowns, {parameters} values of {self.name}>"


def _vector(space: fem.FunctionSpace, value: FieldLike, what: str) -> PETSc.Vec:
    if isinstance(value, PETSc.Vec):
        if global_any(space.mesh.comm, value.sizes != sizes(space)):
            raise InputError(f"{what} has {value.size} entries, its space {sizes(space)[1]}.")
        return new_vector(space, value.array_r)
    if isinstance(value, fem.Function):
        if value.ufl_shape != tuple(space.value_shape):
            raise InputError(f"{what} has shape {value.ufl_shape}, not {space.value_shape}.")
        if value.dtype != np.float64:
            raise InputError(f"{what} must be real and in double precision, not {value.dtype}.")
        warn_unless_covered(value, space, what)
        return interpolate(value, space)
    vector = new_vector(space)
    if isinstance(value, Real) and float(value) == 0:
        return vector
    parts = components(space)
    values = entries(value, len(parts), space.mesh)
    owners = range(len(parts)) if len(values) == len(parts) else value_components(space)
    if len(values) != len(owners):
        raise InputError(f"{what} needs {len(parts)} components, but has {len(values)}.")
    given: dict[int, Array] = {}
    for number, (item, entry) in zip(owners, values, strict=True):
        dofs, nodal = nodal_values(parts[number], item, what, entry=entry)
        owned = dofs < vector.local_size
        vector.array[dofs[owned]] = found = nodal()[owned]
        if number in given and global_any(space.mesh.comm, _differ(given[number], found, vector)):
            raise InputError(f"{what} must be a symmetric tensor, as its space is.")
        given[number] = found
    return vector


def _differ(first: Array, second: Array, whole: PETSc.Vec) -> bool:
    return not np.allclose(first, second, 0, 1e-10 * whole.norm(PETSc.NormType.INFINITY))
