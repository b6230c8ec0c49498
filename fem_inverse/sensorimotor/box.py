"""The objective on the box of the free parameters, with its local solver."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, optional_number, real_array, require_choice
from fem_inverse.sensorimotor.forward import TOLERANCE, Alternation
from fem_inverse.sensorimotor.objective import Objective
from fem_inverse.sensorimotor.parameters import Cost
from fem_inverse.sensorimotor.system import System

EXACT = 1e-6  # a J + 1 below which the global optimum is taken as found

type Values = ArrayLike | Mapping[str, float]
"""One number for all parameters, one for each, or some by name."""


@dataclass(frozen=True, eq=False)
class Box:
    """The bounds of all parameters, and their floors. Equal bounds hold one fixed."""

    lower: Array
    upper: Array
    floor: Array

    @property
    def free(self) -> Array:
        return np.flatnonzero(self.lower < self.upper)


def box(
    system: System, lower: Values | None, upper: Values | None, fixed: Mapping[str, float]
) -> Box:
    """The parameters' own bounds, with the user's changes."""
    low, high = _bound(system, "lower", lower), _bound(system, "upper", upper)
    if not isinstance(fixed, Mapping):
        raise InputError(f"fixed must be a dict with a value for each name, not {fixed!r}.")
    for name, value in fixed.items():
        require_choice("parameter to fix", name, system.names)
        k = system.names.index(name)
        low[k] = high[k] = _number(f"The fixed value of '{name}'", value)
    for p, a, b, squared in zip(system.parameters, low, high, system.terms.squared, strict=True):
        if not -1e100 < a <= b < 1e100:
            raise InputError(
                f"The box is empty or unbounded: '{p.name}' would lie between {a:g} and {b:g}. "
                "Give finite bounds, with lower at most upper."
            )
        if a < 0 and (squared or isinstance(p, Cost)):
            raise InputError(f"'{p.name}' cannot be negative, but its lower bound is {a:g}.")
    if (low == high).all():
        raise InputError(
            "The box is empty: every parameter is fixed. To simulate, use System.solve."
        )
    sizes = np.maximum(abs(low), abs(high))
    floors = [
        optional_number(f"The floor of '{p.name}'", p.floor or None)
        or size * (1e-6 if isinstance(p, Cost) else 1e-4)
        for p, size in zip(system.parameters, sizes, strict=True)
    ]
    return Box(low, high, np.array(floors))


def _bound(system: System, side: str, given: Any) -> Array:
    """One number changes the bound of each parameter that is not a known constant."""
    own = np.array([getattr(p, side) for p in system.parameters], dtype=float)
    if isinstance(given, Mapping):
        for name, value in given.items():
            require_choice(f"parameter in {side}", name, system.names)
            own[system.names.index(name)] = _number(f"The {side} bound of '{name}'", value)
    elif np.shape(given) == own.shape:
        own[:] = real_array(side, given)
    elif np.ndim(given):
        raise InputError(f"{side} must be one number, {len(own)} numbers, or a table by name.")
    elif given is not None:
        own[[p.lower != p.upper for p in system.parameters]] = _number(side, given)
    return own


def _number(what: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, not {value!r}.") from None


class BoxedObjective:
    """What the global search sees. Its values are J, and its points the free parameters."""

    def __init__(self, objective: Objective, bounds: Box) -> None:
        self.objective, self._box, self.free = objective, bounds, bounds.free
        self.lower, self.upper = bounds.lower[self.free], bounds.upper[self.free]
        self._floor = bounds.floor[self.free]
        self._squared = objective.system.terms.squared[self.free]

    def theta(self, x: Array) -> Array:
        theta = self._box.lower.copy()
        theta[self.free] = x
        return theta

    def value(self, x: Array) -> float:
        """Good enough to rank samples."""
        return self.objective.misfit(self.theta(x), 1e-3) - 1

    def compile(self) -> None:
        """Compile the kernels, or load them."""
        with np.errstate(all="ignore"):
            found = Alternation(self.objective.system.terms, self.theta(self.upper), 1.0)
            self.objective.jacobian(found, self.free, 1)

    def descend(self, x: Array) -> tuple[Array, float]:
        """A nearby minimum and its value."""
        return _Descent(self, 1e-4, 1, EXACT).run(x, ftol=1e-4, max_nfev=100)

    def refine(self, x: Array) -> tuple[Array, float]:
        """The same more accurately, from near a minimum."""
        return _Descent(self, 1e-7, 3, 1e-12).run(x, ftol=1e-4, max_nfev=40)

    def polish(self, x: Array) -> tuple[Array, float]:
        """The same to full accuracy, from near a minimum."""
        return _Descent(self, TOLERANCE, 3, 1e-18).run(x, ftol=1e-7, max_nfev=200)

    def to_logs(self, x: Array) -> Array:
        """Logarithms down to the floors. Where only a square matters, its slope at 0 is not 0."""
        with np.errstate(invalid="ignore", divide="ignore"):
            shifted = np.where(self._squared, x**2 + self._floor**2, x + self._floor)
            return np.where(self.lower < 0, np.arcsinh(x / self._floor), np.log(shifted))

    def from_logs(self, z: Array) -> tuple[Array, Array]:
        """The point, and the derivative in z of each entry or of its square."""
        size, floor, signed = np.exp(z), self._floor, self.lower < 0
        x = np.where(self._squared, np.sqrt(np.maximum(size - floor**2, 0)), size - floor)
        x = np.where(signed, floor * np.sinh(z), x).clip(self.lower, self.upper)
        return x, np.where(signed, floor * np.cosh(z), size)


class _Done(Exception):
    pass


class _Descent:
    """One run of a trust-region Gauss-Newton method, which remembers its best point."""

    def __init__(self, boxed: BoxedObjective, tolerance: float, rounds: int, enough: float) -> None:
        self._boxed, self._objective = boxed, boxed.objective
        self._tolerance, self._rounds, self._enough = tolerance, rounds, enough
        self._best: Alternation | None = None
        self._least = inf

    def run(self, x: Array, **limits: Any) -> tuple[Array, float]:
        place = self._boxed
        bounds = place.to_logs(place.lower), place.to_logs(place.upper)
        with np.errstate(all="ignore"), suppress(_Done, np.linalg.LinAlgError):
            start = place.to_logs(x).clip(*bounds)
            least_squares(
                self._residuals, start, self._jacobian, bounds, xtol=1e-12, gtol=None, **limits
            )
        return (x if self._best is None else self._best.theta[place.free]), self._least - 1

    def _residuals(self, z: Array) -> Array:
        theta = self._boxed.theta(self._boxed.from_logs(z)[0])
        start = self._best.K if self._best else None
        self._latest = Alternation(self._objective.system.terms, theta, self._tolerance, start)
        r = self._objective.residuals(self._latest)
        if r @ r < min(self._least, 1e150):
            self._best, self._least = self._latest, float(r @ r)
        if self._best is None or self._least < self._enough:
            raise _Done
        return r

    def _jacobian(self, z: Array) -> Array:
        """At the point whose residuals were asked for last."""
        slopes = self._objective.jacobian(self._latest, self._boxed.free, self._rounds)
        if not np.isfinite(slopes).all():
            raise _Done
        return slopes * self._boxed.from_logs(z)[1]
