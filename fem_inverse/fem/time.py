"""Time in a weak form: the constant t, and the derivative `dt`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array


class _Following(fem.Constant):
    """A constant whose value is a Python function of time."""


class Time(fem.Constant):
    """The t of a weak form. Its model sets it."""

    def __init__(self, mesh: Mesh, start: float) -> None:
        super().__init__(mesh, float(start))
        self._mesh = mesh
        self._followers: list[tuple[fem.Constant, Callable[[float], ArrayLike]]] = []

    def apply(self, function: Callable[[float], ArrayLike]) -> Expr:
        """A Python function of time, such as a measured load, for use in a form."""
        follower = _Following(self._mesh, real_array("t.apply", function(float(self.value))))
        self._followers.append((follower, function))
        return follower

    @property
    def constants(self) -> list[fem.Constant]:
        """Itself, and those that follow it."""
        return [self, *(follower for follower, _ in self._followers)]

    def set(self, t: float) -> None:
        self.value = t
        for follower, function in self._followers:
            follower.value = np.asarray(function(t), dtype=float)

    def __float__(self) -> float:
        raise InputError(
            "The time t is a symbol in a form, and has no value yet. Take sin, exp and conditional "
            "from UFL; or write t.apply(f) for a Python function f."
        )


@dataclass(frozen=True)
class Moving:
    """A Python function of points and time, as one of points at the present time."""

    function: Callable[[Array, float], ArrayLike]
    t: Time

    def __call__(self, x: Array) -> Array:
        values = np.asarray(self.function(x, float(self.t.value)))
        return values + np.zeros(x.shape[1]) if values.ndim == 0 else values


def depends_on_time(*owners: ufl.Form | Expr) -> bool:
    constants = (
        constant
        for owner in owners
        for constant in (
            owner.constants() if isinstance(owner, ufl.Form) else extract_type(owner, ufl.Constant)
        )
    )
    return any(isinstance(constant, Time | _Following) for constant in constants)


def rates(u: Any) -> list[fem.Function]:
    """The functions that stand for dt(u) and dt(dt(u)), if u is the state of a model in time."""
    return [u.rate, u.rate.rate] if hasattr(u, "rate") else []


def dt(expression: Any) -> Expr:
    """The derivative by time of a UFL expression in the state and t, by the chain rule.

    It needs a `Model` with `times`. ``dt(dt(u))`` makes a wave equation.

    Examples
    --------
    >>> def residual(u, m, v, t):
    ...     return (m.S * dt(u) * v + m.T * dot(grad(u), grad(v)) - sin(t) * v) * dx
    """
    if not isinstance(expression, Expr):
        raise InputError("dt takes a UFL expression, and no form. Write dt(u) * v * dx.")
    moving = [f for f in extract_coefficients(expression) if hasattr(f, "rate")]
    constants = extract_type(expression, ufl.Constant)
    if any(isinstance(each, _Following) for each in constants):
        raise InputError("dt cannot differentiate t.apply(f). Write that derivative yourself.")
    if any(f.rate is None for f in moving):
        raise InputError("dt goes up to the second derivative. Give the state a further field.")
    terms = [ufl.derivative(expression, f, f.rate) for f in moving]
    for t in (each for each in constants if isinstance(each, Time)):
        terms.append(ufl.diff(ufl.replace(expression, {t: (moved := ufl.variable(t))}), moved))
    if not terms:
        raise InputError(
            "The form has dt, but nothing in it changes with time. Take dt of the state, and give "
            "the Model its times, as in times=np.linspace(0, 1, 101)."
        )
    return expand_derivatives(sum(terms[1:], terms[0]))
