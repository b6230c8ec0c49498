"""Terms that are UFL forms, or functions of integrals."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from fem_inverse.arrays import Array
from fem_inverse.control.in_time import InTime, When
from fem_inverse.control.point_values import PointTerm, Reading, number_for
from fem_inverse.control.terms import Combination, Expansion, OwnTerm, Term, pair_dot, pair_sum
from fem_inverse.errors import InputError
from fem_inverse.fem.block_forms import BlockMatrix, Derivatives
from fem_inverse.fem.blocks import Numbers
from fem_inverse.fem.forms import ScalarForm
from fem_inverse.fem.internals import mesh_of
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.quadrature import fix_quadrature
from fem_inverse.fem.time import Time, depends_on_time, rates
from fem_inverse.pde.checks import require_ingredients
from fem_inverse.pde.complex_model import ComplexModel
from fem_inverse.pde.model import Model
from fem_inverse.pde.operators import finite
from fem_inverse.pde.user_forms import accepts, as_integral, is_uniform, wants_time, written
from fem_inverse.petsc.algebra import Pair, matrix_sum, times, total, transpose_times

type Functional = Callable[..., Any]
"""Of (u, m), or of u. It returns a scalar form, an expression in numbers, or a tuple of those."""


def integral(
    form: ufl.Form,
    *,
    at: float | str | None = None,
    during: tuple[float, float] | str | None = None,
) -> Expr:
    """The value of a scalar form, as a number to go on calculating with in UFL.

    Parameters
    ----------
    at : float or "end"
        For a model in time, the time at which the form is taken.
    during : (start, stop) or "all"
        Or the times over which it is integrated.

    Examples
    --------
    >>> def objective(u, q):
    ...     return (integral(u**2 * dx) - 1) ** 2 + 1e-4 * integral(q**2 * dx)
    """
    if not isinstance(form, ufl.Form) or form.empty() or form.arguments():
        raise InputError("integral needs a scalar form, such as u**2 * dx.")
    return number_for(form, mesh_of(form), When.of(at, during))


def integrals_in(form: ufl.Form) -> list[fem.Function]:
    return [f for f in form.coefficients() if hasattr(f, "integral_of")]


def functional(name: str, given: Functional, model: Model) -> ufl.Form:
    """A user's function as one form in the model's own state and parameter."""
    return scalar_form(name, evaluated(name, given, model), model.parameters, model.states)


def evaluated(name: str, given: Functional, model: Model) -> Any:
    """What a user's function returns for the model's own symbols."""
    if not callable(given) or isinstance(given, ufl.Form | Expr) or is_data(given):
        raise InputError(
            f"The {name} must be a function of (u, m) that returns a scalar form, "
            f"not {type(given).__name__}.{' To fit data, call identify.' * is_data(given)}"
        )
    blocks = [model.states, model.parameters]
    for taken in blocks, blocks[:1]:
        symbols = [each.symbols() for each in taken]
        symbols += [model.run.t] if model.run and taken is blocks and wants_time(given, 2) else []
        if not accepts(given, len(symbols)):
            continue
        if isinstance(model, ComplexModel):
            return model.real_part(partial(_with_state, given, symbols, taken))
        return written(given, symbols, taken)
    raise InputError(
        f"The {name} must be a function of {'(u, m, t), of ' * bool(model.run)}(u, m), or of u "
        "alone."
    )


def _with_state(given: Functional, symbols: Sequence[Any], of: Sequence[Blocks], u: Any) -> Any:
    return written(given, [u, *symbols[1:]], of)


def is_data(given: Any) -> bool:
    return hasattr(given, "noise")


def scalar_form(
    name: str, value: Any, parameters: Blocks, states: Blocks | None = None, *, inner: bool = False
) -> ufl.Form:
    """One checked form, from a form, an expression in numbers, or a sequence of those.

    An `inner` one, which another form holds as a number, may be of known quantities alone.
    """
    mesh, terms = parameters.blocks[0].mesh, value if isinstance(value, list | tuple) else [value]
    for term in terms:
        _require_scalar(name, term, mesh)
    form = sum((as_integral(term, mesh) for term in terms), ufl.Form([]))
    state = states.functions if states else ()
    held, read = _functions_in(form)
    if (held | read) & {rate for u in state for rate in rates(u)}:
        raise InputError(f"The {name} holds dt of the state, which only the residual may.")
    if not (inner or read or held & {*parameters.functions, *state}):
        raise InputError(f"The {name} depends on neither the state nor the parameter.")
    require_ingredients(name, form, parameters)
    return fix_quadrature(form)


def _functions_in(form: ufl.Form) -> tuple[set[fem.Function], set[fem.Function]]:
    """Those that a form and the integrals in it hold, and those that they read at points."""
    held, read = {*form.coefficients()}, set[fem.Function]()
    for source in (number.integral_of for number in integrals_in(form)):
        own = (set(), {source.function}) if isinstance(source, Reading) else _functions_in(source)
        held, read = held | own[0], read | own[1]
    return held, read


def _require_timeless(name: str, form: ufl.Form, states: Blocks) -> None:
    if depends_on_time(form) or {*states.functions} & {*form.coefficients()}:
        raise InputError(
            f"The model has times, so the {name} must say when it reads the state or t. Write "
            'fem_inverse.integral(form, at="end"), or integral(form, during="all") to integrate '
            "over time."
        )


def _require_scalar(name: str, term: Any, mesh: Any) -> None:
    if isinstance(term, ufl.Form | Expr) and extract_arguments(term):
        fault = "holds a test or trial function"
    elif isinstance(term, ufl.Form):
        if term.empty() or term.ufl_domain() == mesh.ufl_domain():
            return
        fault = "lives on another mesh than the model"
    elif not isinstance(term, Expr):
        fault = f"is a {type(term).__name__}"
    elif isinstance(term, ufl.classes.Condition):
        fault = "is a comparison: give Constraint its limit as lower= or upper="
    elif term.ufl_shape or term.ufl_free_indices:
        fault = f"has the shape {term.ufl_shape}"
    elif not is_uniform(term):
        fault = "varies in space, so multiply it by a measure such as dx"
        fault += ". A limit at each point needs bounds or a penalty" * (name == "constraint")
    else:
        return
    raise InputError(
        f"The {name} must be a scalar form, or a scalar expression in the few numbers alone. "
        f"This one {fault}."
    )


def as_term(name: str, given: Any, model: Model) -> Term:
    """From a function that writes UFL, an object with `at`, or a list of those to add up."""
    if isinstance(given, list | tuple) and given:
        return Combination([as_term(name, each, model) for each in given])
    if hasattr(given, "at"):
        model.require_steady("A Term of your own", "Write it in UFL, with fem_inverse.integral.")
        return OwnTerm(name, given)
    return Integral.of(name, evaluated(name, given, model), model)


class Integral:
    """A scalar form as a term. The `integral`s in it are further variables, and terms too.

    `loads` gives the block in which the form sees the constants of its load case. With a time
    `t`, the state is a trajectory, which only the integrals that say when may read.
    """

    def __init__(
        self,
        name: str,
        value: Any,
        parameters: Blocks,
        states: Blocks | None = None,
        loads: Callable[[], AbstractContextManager[None]] = nullcontext,
        t: Time | None = None,
        *,
        inner: bool = False,
    ) -> None:
        form = scalar_form(name, value, parameters, states, inner=inner)
        self.name, self.loads, self.states = name, loads, states
        if t is not None and states is not None:
            _require_timeless(name, form, states)
        self.form, derivatives = ScalarForm(form), Derivatives(form)
        numbers = [Numbers("integral", f.function_space, f) for f in integrals_in(form)]
        self.inner = [self._inner(each.function, parameters, t) for each in numbers]
        self.numbers = Blocks("integral", numbers, named=False) if numbers else None
        self.variables = {
            i: blocks
            for i, blocks in enumerate((states, parameters, self.numbers))
            if blocks is not None and set(blocks.functions) & set(form.coefficients())
        }
        self.first = {i: derivatives.vector(blocks) for i, blocks in self.variables.items()}
        self._derivatives, self._constant = derivatives, dict[tuple[int, int], PETSc.Mat]()

    @classmethod
    def of(cls, name: str, value: Any, model: Model) -> "Integral":
        t = model.run.t if model.run else None
        return cls(name, value, model.parameters, model.states, model.operators.at, t)

    def _inner(self, number: Any, parameters: Blocks, t: Time | None) -> Any:
        given, when = number.integral_of, number.when
        if when is not None and t is None:
            raise InputError(
                "The keywords at and during are for a model with times, and not for use inside an "
                "integral or a point_value that has one of them."
            )
        term: PointTerm | Integral
        if isinstance(given, Reading):
            term = PointTerm(given, parameters, self.states)
            if t is not None and when is None and term.reads(0):
                raise InputError('The model has times, so point_value needs at=, as in at="end".')
        else:
            term = Integral(
                self.name,
                given,
                parameters,
                self.states,
                self.loads,
                None if when else t,
                inner=True,
            )
        return term if when is None or t is None else InTime(term, when, t)

    def reads(self, variable: int) -> bool:
        """Whether it depends on the state, which is 0, or on the parameter, which is 1."""
        return variable in self.variables or any(each.reads(variable) for each in self.inner)

    @property
    def has_kinks(self) -> bool:
        """Whether the form holds abs, min, max or a conditional."""
        kinds = ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue, ufl.classes.Conditional
        return bool(extract_type(self.form.form, kinds)) or any(t.has_kinks for t in self.inner)

    @cached_property
    def second(self) -> dict[tuple[int, int], BlockMatrix]:
        """The upper triangle, without the blocks that vanish."""
        pairs = combinations_with_replacement(self.variables, 2)
        forms = {
            (i, j): self._derivatives.matrix(self.variables[i], self.variables[j]) for i, j in pairs
        }
        return {key: form for key, form in forms.items() if not form.empty}

    def assemble_second(self, key: tuple[int, int]) -> PETSc.Mat:
        """One block, which is kept if neither a variable nor time changes it."""
        if key in self._constant:
            return self._constant[key]
        matrix = finite(self.second[key].assemble(), "second derivative", self.name)
        variables = {f for blocks in self.variables.values() for f in blocks.functions}
        forms = self.second[key].forms
        if not (depends_on_time(*forms) or any(variables & {*f.coefficients()} for f in forms)):
            self._constant[key] = matrix
        return matrix

    def at(self, u: PETSc.Vec, m: PETSc.Vec, near: object = None) -> "IntegralExpansion":
        return IntegralExpansion(self, u, m)


class IntegralExpansion:
    """F(u, m, s) at s = I(u, m), by the chain rule."""

    def __init__(self, term: Integral, u: PETSc.Vec, m: PETSc.Vec) -> None:
        self._term = term
        self._inner: list[Expansion] = [each.at(u, m) for each in term.inner]
        self._point = u, m, self._as_numbers([each.value for each in self._inner])
        self._matrices: dict[tuple[int, int], PETSc.Mat] = {}

    @cached_property
    def value(self) -> float:
        with self._loaded():
            return self._term.form.assemble()

    def _as_numbers(self, values: Sequence[float]) -> PETSc.Vec | None:
        return self._term.numbers and self._term.numbers.from_numbers(np.array(values))

    def _as_array(self, numbers: PETSc.Vec | None) -> Array:
        if numbers is None or self._term.numbers is None:
            return np.zeros(len(self._inner))
        return self._term.numbers.gather_numbers(numbers)

    @contextmanager
    def _loaded(self) -> Iterator[None]:
        for i, blocks in self._term.variables.items():
            blocks.load(self._point[i])
        with self._term.loads():
            yield

    @cached_property
    def _partial(self) -> list[PETSc.Vec | None]:
        with self._loaded():
            first = {
                i: finite(form.assemble(), "derivative", self._term.name)
                for i, form in self._term.first.items()
            }
        return [first.get(i) for i in range(3)]

    @cached_property
    def _slopes(self) -> Array:
        return self._as_array(self._partial[2])

    def _chained(self, by: Sequence[PETSc.Vec | None]) -> Pair:
        inner = zip(self._as_array(by[2]), self._inner, strict=True)
        return pair_sum([(1, (by[0], by[1])), *((c, each.derivative) for c, each in inner if c)])

    @cached_property
    def derivative(self) -> Pair:
        return self._chained(self._partial)

    def _second(self, key: tuple[int, int]) -> PETSc.Mat:
        if key not in self._matrices:
            with self._loaded():
                self._matrices[key] = self._term.assemble_second(key)
        return self._matrices[key]

    def _outer(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        bent = any(j == 2 for _, j in self._term.second)
        changes = [pair_dot(each.derivative, du, dm) if bent else 0.0 for each in self._inner]
        dx = du, dm, self._as_numbers(changes)
        rows: list[list[PETSc.Vec]] = [[], [], []]
        for i, j in self._term.second:
            rows[i].append(times(self._second((i, j)), dx[j]))
            if i != j:
                rows[j].append(transpose_times(self._second((i, j)), dx[i]))
        return self._chained([*map(total, rows)])

    def hessian(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        inner = zip(self._slopes, (each.hessian(du, dm) for each in self._inner), strict=True)
        return pair_sum([(1, self._outer(du, dm)), *inner])

    def gauss_newton(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        pairs = zip(self._slopes, self._inner, strict=True)
        inner = ((c, each.gauss_newton(du, dm)) for c, each in pairs if c > 0)
        return pair_sum([(1, self._outer(du, dm)), *inner])

    @cached_property
    def matrix(self) -> PETSc.Mat | None:
        own = self._second((1, 1)) if (1, 1) in self._term.second else None
        pairs = zip(self._slopes, self._inner, strict=True)
        return matrix_sum([(1.0, own), *((c, each.matrix) for c, each in pairs if c > 0)])
