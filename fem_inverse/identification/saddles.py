"""Telling a minimum from a point that is merely stationary."""

from math import sqrt

import numpy as np
from petsc4py import PETSc

from fem_inverse.errors import SolveError
from fem_inverse.identification.problem import ProblemPoint
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.line_search import attempt, backtrack
from fem_inverse.optimize.protocol import Minimum, Point
from fem_inverse.parallel import concatenate
from fem_inverse.petsc.algebra import dense, masked, scatter


def escape_from_saddle(minimum: Minimum[ProblemPoint], bounds: Bounds) -> PETSc.Vec | None:
    """A clearly better point than a converged one, along a negative curvature. Collective.

    Gauss-Newton steps cannot leave a point where the state is stationary in the parameter, as it
    is at q = 0 for a coefficient 1 + q^2. Only such points are examined.
    """
    here = minimum.point
    if not minimum.converged or here.problem.objective != "ols" or here.value <= here.resolution:
        return None
    try:
        curved = [(way, way.dot(here.hessian(way))) for way in _suspects(here, bounds)]
    except SolveError:  # there is no second derivative
        return None
    for way, curvature in curved:
        if curvature < 0 and (found := _descend(here, sqrt(here.value / -curvature) * way, bounds)):
            return found.m
    return None


def _suspects(here: ProblemPoint, bounds: Bounds) -> list[PETSc.Vec]:
    problem = here.problem
    low, high = (np.broadcast_to(side, here.m.local_size) for side in bounds.arrays)
    movable = (low < high) & (bounds.free(here.m, here.derivative) | (here.derivative.array_r == 0))
    if problem.model.count is None:
        if here.misfit_curvature > 0:
            return []
        return [masked(problem.model.vector(1.0), movable), masked(problem.probe, movable)]
    free = concatenate(problem.comm, movable) & ~here.insensitive
    information = here.information[np.ix_(free, free)]
    root = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
    if np.linalg.eigvalsh(information / np.outer(root, root)).min(initial=1.0) > 1e-10:
        return []
    hessian = dense(here.hessian, here.m)[np.ix_(free, free)]
    root = np.sqrt(np.where(hessian.diagonal() != 0, abs(hessian.diagonal()), 1.0))
    direction = np.zeros(len(free))
    direction[free] = np.linalg.eigh(hessian / np.outer(root, root))[1][:, 0] / root
    return [scatter(direction * np.sign(direction[abs(direction).argmax()]), here.m)]


def _descend(here: ProblemPoint, step: PETSc.Vec, bounds: Bounds) -> Point | None:
    def trial(length: float) -> Point | None:
        for sign in 1.0, -1.0:
            there = attempt(here.problem, bounds.project(here.m + sign * length * step), here)
            if there is not None and there.value < (1 - 0.05 * length**2) * here.value:
                return there
        return None

    return backtrack(trial, trials=8)
