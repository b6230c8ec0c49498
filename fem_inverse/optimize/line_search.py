"""Backtracking: by halving for any kind of trial, and along a path projected onto the bounds."""

from collections.abc import Callable
from contextlib import suppress
from math import isfinite, sqrt

from petsc4py import PETSc

from fem_inverse.errors import SolveError
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.protocol import Objective, Point

ARMIJO = 1e-4  # the share of the promised decrease that a step must gain


def backtrack[T](trial: Callable[[float], T | None], *, trials: int = 60) -> T | None:
    """The first of trial(1), trial(1/2), ... that gives something, and raises no `SolveError`."""
    for halvings in range(trials):
        with suppress(SolveError):
            if (found := trial(0.5**halvings)) is not None:
                return found
    return None


def attempt(objective: Objective, m: PETSc.Vec, near: Point) -> Point | None:
    """The objective at a trial point, or None where it has no finite value."""
    try:
        point = objective.at(m, near)
    except SolveError:
        return None
    return point if isfinite(point.value) else None


def rounding(point: Point) -> float:
    """The largest change of the value near a point that rounding could cause."""
    return 2 * sqrt(abs(point.value) * point.resolution) + 1e-13 * abs(point.value)


def descends(here: Point, there: Point) -> bool:
    """Armijo's test. Where rounding hides the decrease, the slopes at both ends measure it."""
    move = there.m - here.m
    slope, change = here.derivative.dot(move), there.value - here.value
    if slope < 0 and max(-slope, abs(change)) <= rounding(here):
        change = (slope + there.derivative.dot(move)) / 2
    return bool(slope < 0 and change <= ARMIJO * slope)


def line_search(
    objective: Objective, here: Point, direction: PETSc.Vec, bounds: Bounds, *, trials: int = 30
) -> tuple[Point, float] | None:
    """The first point from step 1 down that `descends`, with its step; None if there is none."""
    step, bounds = 1.0, bounds.near(here.m)
    for _ in range(trials):
        m = bounds.after(here.m, step * direction)
        slope = here.derivative.dot(m - here.m)
        there = attempt(objective, m, here) if slope < 0 else None
        if there is None:
            step *= 0.3
        elif descends(here, there):
            return there, step
        else:
            curvature = float(
                there.value - here.value - slope
            )  # a NumPy float times a Vec is no Vec
            step *= min(max(-slope / (2 * curvature), 0.2), 0.5) if curvature > 0 else 0.5
    return None
