"""An optimal control problem, and the checks of what a user gives for it."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_type

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array
from fem_inverse.fem.points import quadrature
from fem_inverse.fem.quadrature import fix_quadrature
from fem_inverse.identification.data import FieldData, PointData
from fem_inverse.parallel import global_sum
from fem_inverse.pde.checks import require_ingredients
from fem_inverse.pde.model import Model

type Functional = Callable[..., Any]


class ControlProblem(NamedTuple):
    """The first three arguments of `adapt`."""

    model: Model
    objective: Functional | None
    goal: Functional | None


def functional(name: str, given: Functional, model: Model) -> ufl.Form:
    """The user's objective or goal as one form in the model's own state and parameter."""
    if not callable(given) or isinstance(given, ufl.Form | ufl.core.expr.Expr) or _is_data(given):
        raise InputError(
            f"The {name} must be a function of (u, q) that returns a scalar form, "
            f"not {type(given).__name__}.{' To fit data, call identify.' * _is_data(given)}"
        )
    u, q = model.operators.u, model.operators.m
    try:
        inspect.signature(given).bind(u, q)
    except TypeError:
        value = given(u)
    else:
        value = given(u, q)
    terms = value if isinstance(value, list | tuple) else [value]
    form = sum((_integral(name, term, model) for term in terms), ufl.Form([]))
    if not {u, q} & set(form.coefficients()):
        raise InputError(f"The {name} depends on neither the state nor the control.")
    require_ingredients(name, form, model.mesh)
    return fix_quadrature(form)


def _is_data(given: Any) -> bool:
    return isinstance(given, PointData | FieldData)


def _integral(name: str, term: Any, model: Model) -> ufl.Form:
    if isinstance(term, ufl.Form | ufl.core.expr.Expr) and extract_arguments(term):
        fault = "holds a test or trial function"
    elif isinstance(term, ufl.Form):
        if term.empty() or term.ufl_domain() == model.mesh.ufl_domain():
            return term
        fault = "lives on another mesh than the model"
    elif not isinstance(term, ufl.core.expr.Expr):
        fault = f"is a {type(term).__name__}"
    elif term.ufl_shape or term.ufl_free_indices:
        fault = f"has the shape {term.ufl_shape}"
    elif extract_type(term, ufl.classes.GeometricQuantity) or any(
        not f.ufl_element().is_real for f in extract_coefficients(term)
    ):
        fault = "varies in space, so multiply it by a measure such as dx"
    else:
        volume = fem.Constant(model.mesh, global_sum(model.comm, quadrature(model.mesh, 2)[2]))
        return term / volume * ufl.dx(domain=model.mesh, degree=2)
    raise InputError(
        f"The {name} must be a scalar form, or a scalar expression in the control alone. "
        f"This one {fault}."
    )


@dataclass(frozen=True, eq=False)
class Controls:
    """Each control's start, bounds and longest step, and the groups that take turns."""

    initial: Array
    lower: Array
    upper: Array
    caps: Array
    groups: Sequence[Array]


def controls(
    count: int, initial: Any, lower: Any, upper: Any, max_step: Any, alternate: Any
) -> Controls:
    """Check the user's values for `count` controls."""
    start = _numbers("initial", initial, count)
    low = _numbers("lower", -np.inf if lower is None else lower, count)
    high = _numbers("upper", np.inf if upper is None else upper, count)
    for i, (value, least, most) in enumerate(zip(start, low, high, strict=True)):
        if least > most:
            raise InputError(f"The bounds of q[{i}] cross: lower is {least:g} and upper {most:g}.")
        if not (np.isfinite(value) and least <= value <= most):
            raise InputError(
                f"The initial value {value:g} of q[{i}] lies outside its bounds "
                f"[{least:g}, {most:g}]. Change initial, lower or upper."
            )
    caps = np.where(low < high, (high - low) / 10, np.inf)
    if max_step is not None:
        caps = _numbers("max_step", max_step, count)
        if not (caps > 0).all():
            raise InputError(f"max_step must be positive, not {max_step!r}.")
    return Controls(start, low, high, caps, _groups(alternate, low < high))


def _numbers(name: str, value: Any, count: int) -> Array:
    numbers = real_array(name, value)
    if numbers.shape not in ((), (1,), (count,)) or np.isnan(numbers).any():
        raise InputError(f"{name} must be one number or {count}, one a control, not {value!r}.")
    return np.broadcast_to(numbers, count).copy()


def _groups(alternate: Any, free: Array) -> list[Array]:
    every = np.arange(len(free))
    if alternate is None:
        return [free]
    try:
        listed = {index for group in alternate for index in group}
    except TypeError:
        listed = {None}
    if not set(every[free]) <= listed <= set(every):
        raise InputError(
            "alternate must list groups of indices that together hold all free controls, "
            f"as in [[0, 1], [2, 3]], not {alternate!r}."
        )
    groups = [np.isin(every, list(group)) & free for group in alternate]
    return [group for group in groups if group.any()] or [free]
