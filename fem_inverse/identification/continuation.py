"""A cheap first guess: the solution of the same problem on coarser meshes."""

from collections.abc import Callable

from petsc4py import PETSc

from fem_inverse.errors import FemInverseError
from fem_inverse.fem.spaces import sizes
from fem_inverse.fem.transfer import interpolate
from fem_inverse.identification.problem import InverseProblem
from fem_inverse.multilevel.coarsening import coarsen
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.protocol import Minimum
from fem_inverse.parallel import inform
from fem_inverse.pde.model import Model

_WORTHWHILE = 3000  # unknowns; with fewer, setting up another level costs what it saves


def coarse_start(
    problem: InverseProblem,
    start: PETSc.Vec,
    bounds: Bounds,
    minimize: Callable[[InverseProblem, PETSc.Vec, Bounds], Minimum],
) -> PETSc.Vec:
    """The solution on a mesh of half the resolution, found in the same way; or else `start`.

    A start that varies in space is kept, since it may hold detail that a coarse mesh would lose.
    """
    model, unknowns = problem.model, sizes(problem.model.state_space)[1]
    points = max(each.used * each.scattered for each in problem.observations)
    if unknowns < max(_WORTHWHILE, points):
        return start
    if model.count is not None or start.max()[1] > start.min()[1]:
        return start
    try:
        models = coarsen([observation.model for observation in problem.observations])
        if models is None:
            return start
        coarse = problem.on(models)
        limits = Bounds(
            *(_carry(side, model, coarse.model) for side in (bounds.lower, bounds.upper))
        )
        guess = coarse_start(coarse, coarse.model.vector(start.max()[1]), limits, minimize)
        result = minimize(coarse, guess, limits)
    except FemInverseError as error:
        inform(problem.comm, "No start from a coarser mesh: %s", error)
        return start
    inform(
        problem.comm,
        "coarse mesh, %d unknowns: J = %.6e after %d iterations",
        sizes(coarse.model.state_space)[1],
        result.point.value,
        result.iterations,
    )
    return _carry(result.point.m, coarse.model, model)


def _carry(vector: PETSc.Vec | None, source: Model, target: Model) -> PETSc.Vec | None:
    if vector is None:
        return None
    low, high = vector.min()[1], vector.max()[1]
    if low == high:
        return target.vector(low)
    finite = vector.copy()
    finite.array[:] = vector.array_r.clip(-1e100, 1e100)
    result = interpolate(source.field(finite), target.parameter_space)
    result.array[:] = result.array_r.clip(low, high)  # higher elements may overshoot
    return result
