"""Telling a minimum from a point that is merely stationary."""

from math import sqrt

import numpy as np
from petsc4py import PETSc

from fem_inverse.control.point import ReducedPoint
from fem_inverse.control.preconditioners import diagonal_scale
from fem_inverse.errors import SolveError
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.line_search import attempt, backtrack
from fem_inverse.optimize.protocol import Objective, Point
from fem_inverse.petsc.algebra import masked


def escape_from_saddle(
    objective: Objective, here: ReducedPoint, bounds: Bounds
) -> PETSc.Vec | None:
    """A clearly better point than a converged one, along a negative curvature. Collective.

    No step leaves a point where the gradient vanishes, as it does at q = 0 for a coefficient
    1 + q^2. Only the directions that the point calls `doubtful` are examined.
    """
    try:
        curved = [(way, way.dot(here.hessian(way))) for way in _suspects(here, bounds)]
    except SolveError:  # there is no second derivative
        return None
    for way, curvature in curved:
        gain = abs(here.value) or -curvature
        if curvature < 0 and (
            found := _descend(objective, here, sqrt(gain / -curvature) * way, gain, bounds)
        ):
            return found.m
    return None


def _suspects(here: ReducedPoint, bounds: Bounds) -> list[PETSc.Vec]:
    unknowns, blocks = here.unknowns, here.unknowns.blocks
    low, high = (np.broadcast_to(side, here.m.local_size) for side in bounds.arrays)
    movable = (low < high) & (bounds.free(here.m, here.derivative) | (here.derivative.array_r == 0))
    fields, free = here.doubtful(blocks.gather_numbers(movable))
    ways = [
        masked(unknowns.only([block], way), movable)
        for block in fields
        for way in (blocks.filled(1.0), unknowns.probe)
    ]
    if free.any():
        hessian = here.numbers_hessian()[np.ix_(free, free)]
        root = diagonal_scale(hessian)
        way = np.zeros(len(free))
        way[free] = np.linalg.eigh(hessian / np.outer(root, root))[1][:, 0] / root
        ways.append(blocks.from_numbers(way * np.sign(way[abs(way).argmax()])))
    return ways


def _descend(
    objective: Objective, here: ReducedPoint, step: PETSc.Vec, gain: float, bounds: Bounds
) -> Point | None:
    def trial(length: float) -> Point | None:
        for sign in 1.0, -1.0:
            there = attempt(objective, bounds.project(here.m + sign * length * step), here)
            if there is not None and there.value < here.value - 0.05 * length**2 * gain:
                return there
        return None

    return backtrack(trial, trials=8)
