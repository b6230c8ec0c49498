"""Users' values (numbers, formulas, callables, UFL) as UFL expressions and as nodal values."""

import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeGuard

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fem_inverse.arrays import Array, as_xyz, describe_box
from fem_inverse.errors import InputError, real_array
from fem_inverse.fem.forms import compile_expression, update_ghosts
from fem_inverse.fem.spaces import Component, bounding_box
from fem_inverse.fem.time import Moving
from fem_inverse.io.formulas import Formula
from fem_inverse.parallel import collective_errors

type Coefficient = float | str | Expr | Sequence[Coefficient] | Array
"""A value in a weak form: a number, a formula in x, y and z, UFL, or one for each component."""
type FieldLike = Coefficient | Callable[[Array], ArrayLike] | PETSc.Vec | Sequence[FieldLike | None]
"""The value of a field: also a callable of points, a function on any mesh, or a vector."""


def _indicator(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: ufl.conditional(test(a, b), 1.0, 0.0)


_SAME_NAME = "sin cos tan asin acos atan atan2 sinh cosh tanh exp sqrt sign"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ufl, name) for name in _SAME_NAME.split()},
    **{name: _indicator(getattr(ufl, name)) for name in ("lt", "le", "gt", "ge")},
    "log": ufl.ln,
    "abs": abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "where": lambda test, a, b: ufl.conditional(ufl.ne(test, 0), a, b),
}


def is_sequence(value: object) -> TypeGuard[Sequence[Any]]:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def expression(
    mesh: Mesh,
    value: Coefficient,
    what: str,
    shape: tuple[int, ...] = (),
    symbols: Mapping[str, Expr] | None = None,
) -> Expr:
    """A number, a formula, a UFL expression or a sequence of these, as UFL of the given shape.

    All numbers become constants of the form, so changing them compiles nothing again. A formula
    may use the names of `symbols`.
    """
    if is_sequence(value):
        result = ufl.as_vector([expression(mesh, entry, what, (), symbols) for entry in value])
    elif isinstance(value, Expr):
        result = value
    elif isinstance(value, Real):
        if not np.isfinite(float(value)):
            raise InputError(f"{what} is {value}. Give a finite number.")
        result = fem.Constant(mesh, float(value))
    elif isinstance(value, str):
        result = formula_expression(mesh, Formula(value, [*(symbols or ())]), symbols)
    else:
        raise InputError(f"{what} must be a number, a formula or a UFL expression, not {value!r}.")
    if result.ufl_shape != shape:
        wanted = f"{shape[0]} components" if shape else "one value"
        raise InputError(f"{what} needs {wanted}, but has {int(np.prod(result.ufl_shape))}.")
    return result


def formula_expression(
    mesh: Mesh, formula: Formula, symbols: Mapping[str, Expr] | None = None
) -> Expr:
    constants = fem.Constant(mesh, np.array([*formula.numbers, 1.0]))
    numbers = [constants[i] for i in range(len(formula.numbers))]
    x = ufl.SpatialCoordinate(mesh)
    return ufl.as_ufl(formula.build([x[i] for i in range(len(x))], numbers, _FUNCTIONS, symbols))


def nodal_values(
    component: Component, value: FieldLike, what: str, *, entry: int = 0, dofs: Array | None = None
) -> tuple[Array, Callable[[], Array]]:
    """The local unknowns of a component (or those among `dofs`), and a way to get their values.

    `value` is a number, a formula, a UFL expression or a callable of points with shape (3, n);
    `entry` picks from one that has several components. A UFL expression or a function of time is
    evaluated anew on each call, so that it follows its constants. Both calls are collective.
    """
    indices, points, cells, places = component.nodes(dofs)
    mesh = component.leaf.mesh
    if isinstance(value, Expr) and _is_literal(value):
        value = value((), component=[*np.ndindex(value.ufl_shape)][entry])
    if isinstance(value, Expr):
        if set(extract_domains(value)) - {mesh.ufl_domain()}:
            raise InputError(f"{what} is an expression on another mesh than the model's.")
        compiled = compile_expression(value, component.points, mesh.comm)
        shape = (len(cells), len(component.points), compiled.value_size)

        def evaluate() -> Array:
            update_ghosts(value)
            table = compiled.eval(mesh, cells).reshape(shape)
            return np.asarray(table[np.arange(len(cells)), places, entry])

        return indices, evaluate

    if isinstance(value, Real) and value == value:
        return indices, lambda: np.full(len(indices), float(value))

    x = as_xyz(points)
    if isinstance(value, Moving):

        def present() -> Array:
            with collective_errors(mesh.comm):
                return _for_each_node(_rows(value, x)[entry], len(indices), what)

        return indices, present

    extent = describe_box(bounding_box(mesh))
    with collective_errors(mesh.comm):
        if isinstance(value, str):
            values = Formula(value)(points.T)
        elif callable(value):
            try:
                values = _rows(value, x)[entry]
            except InputError as error:
                raise InputError(f"{what}: {error} The mesh's bounding box is {extent}.") from error
        elif isinstance(value, Real):
            values = np.array(np.nan)
        else:
            raise InputError(f"{what} must be a number, a formula or a function, not {value!r}.")
        values = _for_each_node(values, len(indices), what)
        if np.isnan(values).any():
            raise InputError(f"{what} is not a number at some nodes.")
    return indices, lambda: values


def _rows(function: Callable[[Array], ArrayLike], x: Array) -> Array:
    """What a callable of points gives, with a row for each component."""
    try:
        return np.atleast_2d(function(x))
    except AttributeError as error:
        if error.obj is not x:
            raise
        raise InputError(
            f"A function gets the points, which have no '{error.name}'. To use a parameter, name "
            f'it in a formula, as in "2*{error.name}".'
        ) from error
    except TypeError as error:
        if isinstance(function, Moving) or not re.search(r"argument: '\w+'$", str(error)):
            raise
        raise InputError(
            "A function of x and t serves only as a Dirichlet value or as the start of a model "
            "with times, and its second argument must be called t. Give the model its times, or "
            "give a function of x alone."
        ) from error


def _for_each_node(row: Array, count: int, what: str) -> Array:
    values = real_array(what, row)
    if values.shape not in ((), (1,), (count,)):
        raise InputError(
            f"{what} must give a row for each component, with a value for each point, as in "
            "np.full(x.shape[1], 1.0)."
        )
    return np.broadcast_to(values, count)


def _is_literal(value: Any) -> bool:
    """Whether an expression mentions no mesh, as the identity matrix."""
    return not (extract_domains(value) or ufl.algorithms.analysis.extract_type(value, ufl.Constant))


def entries(value: FieldLike, count: int, mesh: Mesh) -> list[tuple[FieldLike, int]]:
    """Split a value among components: for each, the value and the entry to take from it.

    A number, formula or scalar expression serves `count` components; all else as many as it has.
    """
    if is_sequence(value):
        rows = (entries(item, 1, mesh) if is_sequence(item) else [(item, 0)] for item in value)
        return [entry for row in rows for entry in row]
    if isinstance(value, Expr):
        if value.ufl_shape:
            return [(value, entry) for entry in range(int(np.prod(value.ufl_shape)))]
    elif callable(value):
        with collective_errors(mesh.comm):
            return [(value, entry) for entry in range(len(_rows(value, np.zeros((3, 0)))))]
    return [(value, 0)] * count
