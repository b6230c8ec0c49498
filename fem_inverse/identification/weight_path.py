"""Newton's method for the weight at which the residual meets the noise."""

from math import floor, log, log2
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fem_inverse.identification.problem import ProblemPoint
from fem_inverse.optimize.krylov import RecyclingCG

MET = 1e-3  # how near the residual must come to the noise
DECADE = log(10)
# Where the residual's logarithm falls more slowly than this with the weight's, a model is near the
# best that it can do. A smaller weight would fit its own error.
LEVEL = 0.02
_FLAT = 1e-8  # a slope that comes from rounding errors
_POWER = 0.5  # of the weight, in which the residual's logarithm is about linear near the noise


class Tangent(NamedTuple):
    """How a rough minimum moves with the weight. Residuals and weights count by their logarithms.

    The residual is off by `correction` because the minimum is rough.
    """

    move: PETSc.Vec
    slope: float
    correction: float


def tangent(point: ProblemPoint) -> Tangent:
    """From one rough solve with the Hessian. Collective."""
    problem = point.problem
    free = problem.bounds.free(point.m, point.derivative)
    pull = problem.weight * point.penalty.derivative
    solve = RecyclingCG(memory=0).solve
    move = solve(point.gauss_newton, -pull, point.precondition, free, 0.05, rough=(12, 0.3))
    size = 2 * point.misfit or np.inf
    if not (slope := -move.dot(pull) / size) > _FLAT:
        return Tangent(0.0 * move, 0.0, 0.0)
    return Tangent(move, slope, -move.dot(point.derivative) / size)


def weight_step(gap: float, slope: float) -> float:
    """The change of the weight's logarithm that closes the gap, up to a decade.

    It is rounded as far as `MET` allows, so that rounding errors do not change the weight.
    """
    if not slope > 0:
        return -float(np.sign(gap)) * DECADE
    step = log(max(1 - _POWER * gap / slope, 1e-9)) / _POWER
    grain = 2.0 ** floor(log2(min(max(MET / slope / 2, abs(step) / 16), 0.25)))
    return float(np.clip(grain * round(step / grain), -DECADE, DECADE))


def predicted(point: ProblemPoint, move: PETSc.Vec, step: float) -> PETSc.Vec:
    """The minimum after that step. The length is exact where misfit and regulariser bend alike."""
    box = point.problem.bounds.near(point.m)
    return box.project(point.m + 2 * float(np.tanh(step / 2)) * move)
