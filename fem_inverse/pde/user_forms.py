"""Calling the functions in which users write forms."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from fem_inverse.errors import InputError
from fem_inverse.fem.layout import Blocks, Symbols
from fem_inverse.fem.points import cell_volumes
from fem_inverse.fem.time import Time
from fem_inverse.parallel import global_sum


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Whether it can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):  # the second is for a built-in without a signature
        return False
    return True


def wants_time(function: Callable[..., Any], count: int) -> bool:
    """Whether it needs one more argument after so many, or has one there that is called t."""
    needed = not accepts(function, count) or names_of(function)[count:][:1] == ["t"]
    return accepts(function, count + 1) and needed


def names_of(function: Callable[..., Any]) -> list[str]:
    """Those of its arguments, if it has a signature."""
    try:
        return [*inspect.signature(function).parameters]
    except (TypeError, ValueError):
        return []


def written(function: Callable[..., Any], arguments: Sequence[Any], of: Sequence[Blocks]) -> Any:
    """Call a user's function of the symbols of some blocks, and explain its usual mistakes."""
    for unknown in (f for blocks in of for f in blocks.functions):
        unknown.evaluate = _no_value  # in place of UFL's, which never returns
    try:
        return function(*arguments)
    except (TypeError, ValueError) as error:
        if any(sign in str(error) for sign in ("__float__", "ufunc", "as bool", "array element")):
            if any(isinstance(each, Time) for each in arguments):
                raise InputError(
                    "The time t, the state and the parameter are symbols in a form. Take sin, exp "
                    "and conditional from UFL, in place of those of NumPy and of if. For a Python "
                    "function f of time, write t.apply(f)."
                ) from error
            _no_value()
        for symbols in (a for a in arguments if isinstance(a, Symbols)):
            if not isinstance(error, InputError) and (
                "Symbols" in str(error) or repr(symbols) in str(error)
            ):
                named = ", ".join(
                    repr(a)[1:-1] for a in dict.fromkeys(arguments[:2]) if isinstance(a, Symbols)
                )
                raise InputError(
                    f"A form needs a part by its name, as in m.mu. It gets {named}."
                ) from error
        if "'Form'" in str(error) and "unsupported operand" in str(error):
            if not any(f"for {sign}" in str(error) for sign in "+-"):
                raise InputError(
                    "UFL takes a factor before the measure only, as in u / 2 * dx. To calculate "
                    "with the value of a form, write fem_inverse.integral(u * dx)."
                ) from error
            raise InputError(
                "A form and a term without a measure cannot be added. If that term holds only "
                "numbers, return the two as a tuple: (form, term). To calculate with the value of "
                "a form, write fem_inverse.integral(form)."
            ) from error
        raise


def is_uniform(term: object) -> bool:
    """Whether this is a scalar UFL expression in numbers alone."""
    return (
        isinstance(term, Expr)
        and not (term.ufl_shape or term.ufl_free_indices)
        and not extract_type(term, ufl.classes.GeometricQuantity)
        and all(f.ufl_element().is_real for f in extract_coefficients(term))
    )


def as_integral(term: ufl.Form | Expr, mesh: Mesh) -> ufl.Form:
    """A form, or the form whose value is that of a uniform expression."""
    if isinstance(term, ufl.Form):
        return term
    volume = fem.Constant(mesh, global_sum(mesh.comm, cell_volumes(mesh, 2)))
    volume.is_volume = True  # to be renewed if the mesh changes its shape
    return term / volume * ufl.dx(domain=mesh, degree=2)


def _no_value(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "The state and the parameter are symbols in a form, and have no value at a point. For "
        "u(point), take fem_inverse.point_value in an objective, and in a residual integrate u "
        "against a narrow bump around the point. Take exp, max_value and conditional from UFL, in "
        "place of those of math and NumPy, and of if."
    )
