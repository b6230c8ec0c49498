"""Newton's method with a line search, for an objective known only to a tolerance.

These are Algorithms 2, 4 and 5 of Sproll and Schiela, whose equations the comments cite.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf, isfinite, sqrt
from typing import Protocol

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError
from fem_inverse.petsc.algebra import gather, scatter
from fem_inverse.semg.curve.protocol import InexactObjective, InexactPoint, gather_matrix

FIRST_TOLERANCE = 1e-5
_ARMIJO = 1e-3  # eta
_CHANGE_ERROR = 0.9  # varsigma: the share of a decrease that may be error
_SLOPE_KEPT = 0.01  # sigma: the share of the slope that a finer rule must confirm
_STEP_ERROR = 0.3  # epsilon: the relative error of a direction, in the energy norm
_COERCIVITY = 1e-12  # gamma
_FIRST_SHIFT, _SHIFT_GROWTH, _SHIFTS = 1e-6, 4.0, 60
_PASSES, _TRIALS = 8, 30


class Addend(Protocol):
    """A term that is known exactly, at arguments that every rank holds whole."""

    def value(self, m: Array) -> float: ...

    def derivatives(self, m: Array) -> tuple[Array, Array]:
        """The first and the second."""


@dataclass(frozen=True, slots=True)
class Direction[E: InexactPoint]:
    """A Newton step from `here`. `slope` is the derivative along it, `exact_slope` the addend's."""

    here: E
    move: Array
    slope: float
    exact_slope: float


@dataclass(frozen=True, slots=True)
class Step[E: InexactPoint]:
    """An iterate, the length of the step to it, and the tolerance for the next estimate.

    `promised` is the decrease that the quadratic model predicted. A length of zero marks the end.
    """

    point: E
    length: float
    promised: float
    tolerance: float


def inexact_sqp[E: InexactPoint](
    objective: InexactObjective[E], addend: Addend, start: E, tolerance: float, decrease: float
) -> Iterator[Step[E]]:
    """Yield the iterates for the sum of two terms, until a step gains less than `decrease`."""
    here, metric, gain, rejected = start, gather_matrix(objective.metric), inf, 0
    while True:
        here = objective.at(here.m, tolerance, here)
        direction = newton_direction(objective, addend, here, metric, decrease)
        here, promised = direction.here, -direction.slope / 2
        if min(promised, gain) <= decrease or rejected == _PASSES:
            yield Step(here, 0.0, promised, tolerance)
            return
        there, damping, change = damped_step(objective, addend, direction, tolerance, decrease)
        if there is None:
            tolerance, rejected = min(tolerance, promised) / 10, rejected + 1
            continue
        here, gain, rejected = there, -change, 0
        if damping:
            tolerance = _CHANGE_ERROR * gain
            length = damping * sqrt(direction.move @ metric @ direction.move)
            yield Step(here, length, promised, tolerance)


def newton_direction[E: InexactPoint](
    objective: InexactObjective[E], addend: Addend, here: E, metric: Array, decrease: float
) -> Direction[E]:
    """Algorithm 4: refine until the rough and the fine derivative give nearly the same step."""
    first, second = addend.derivatives(gather(here.m))
    for remaining in reversed(range(_PASSES)):
        derivative, error = gather(here.derivative) + first, gather(here.derivative_error)
        hessian = gather_matrix(here.hessian) + second
        move, doubt = regularized_solve(hessian, metric, np.column_stack([-derivative, error])).T
        slope = float(derivative @ move)
        allowed = max(-(_STEP_ERROR**2) * slope, decrease)
        if doubt @ error <= allowed or not remaining:  # (3.13), squared
            break
        finer = objective.sharpen(here, scatter(doubt, here.m), allowed / 2)
        if finer is here:
            break
        here = finer
    return Direction(here, move, slope, float(first @ move))


def regularized_solve(hessian: Array, metric: Array, duals: Array) -> Array:
    """Solve with the Hessian plus the first multiple of the metric that satisfies (3.7)."""
    if np.isfinite(hessian).all() and np.isfinite(duals).all():
        for shift in (0.0, *_FIRST_SHIFT * _SHIFT_GROWTH ** np.arange(_SHIFTS)):
            try:
                factor = cho_factor(hessian + shift * metric, check_finite=False)
            except LinAlgError:
                continue
            moves: Array = cho_solve(factor, duals, check_finite=False)
            if duals[:, 0] @ moves[:, 0] >= _COERCIVITY * moves[:, 0] @ metric @ moves[:, 0]:
                return moves
    raise SolveError("The derivatives are too large or not finite. Check the problem's scaling.")


def damped_step[E: InexactPoint](
    objective: InexactObjective[E],
    addend: Addend,
    direction: Direction[E],
    tolerance: float,
    decrease: float,
) -> tuple[E | None, float, float]:
    """Algorithm 5. Return the next iterate, its damping factor, and the change of the sum.

    The factor is zero if no trial descends. The iterate is None if a finer rule has shown that
    the direction is too poor.
    """
    here, move, damping = direction.here, direction.move, 1.0
    origin = gather(here.m)
    before = addend.value(origin)
    for _ in range(_TRIALS):
        trial = origin + damping * move
        try:
            here, there = objective.compare(here, scatter(trial, here.m), tolerance)
        except SolveError:
            damping /= 2
            continue
        slope = gather(here.derivative) @ move + direction.exact_slope
        if slope > _SLOPE_KEPT * direction.slope:  # (3.9) fails
            return None, 0.0, 0.0
        change = there.value - here.value + addend.value(trial) - before
        if isfinite(change) and change <= _ARMIJO * damping * slope:  # (3.8)
            allowed = -_CHANGE_ERROR * change
            if abs(there.value_error - here.value_error) <= allowed or tolerance <= allowed:
                return there, damping, change  # (3.4) holds, or the rule is at its finest
            tolerance = allowed / 2
        elif -damping * slope <= decrease:
            break
        else:
            damping /= 2
    return here, 0.0, 0.0
