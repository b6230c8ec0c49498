"""A cheap first guess: the solution of the same problem on coarser meshes."""

from collections.abc import Callable
from copy import copy
from typing import Any

from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.errors import FemInverseError
from fem_inverse.fem.blocks import Block, Field
from fem_inverse.fem.spaces import components, load
from fem_inverse.fem.transfer import interpolate, share_mesh
from fem_inverse.identification.data import FieldData, PointData
from fem_inverse.identification.problem import InverseProblem
from fem_inverse.multilevel.coarsening import can_coarsen, coarsen
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.protocol import Minimum
from fem_inverse.parallel import inform
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import gather, join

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
    model, cases = problem.model, problem.experiments.models
    points = max((each.used * each.scattered for each in problem.observations), default=0)
    if model.states.sizes[1] < max(_WORTHWHILE, points) or not _portable(problem):
        return start
    parts = [problem.blocks.part(start, block) for block in problem.blocks.fields]
    if not parts or any(part.max()[1] > part.min()[1] for part in parts):
        return start
    try:
        models = coarsen(cases)
        if models is None:
            return start
        pairs = zip(models, problem.experiments.data, strict=True)
        data = [[_carry_data(each, model, new) for each in kinds] for new, kinds in pairs]
        coarse = problem.on(models, data)
        low, high = (_carry(side, model, coarse.model) for side in (bounds.lower, bounds.upper))
        limits = Bounds(low, high, coarse.reach)
        guess = coarse_start(coarse, _carry(start, model, coarse.model), limits, minimize)
        result = minimize(coarse, guess, limits)
    except FemInverseError as error:
        inform(problem.comm, "No start from a coarser mesh: %s", error)
        return start
    inform(
        problem.comm,
        "coarse mesh, %d unknowns: J = %.6e after %d iterations",
        coarse.model.states.sizes[1],
        result.point.value,
        result.iterations,
    )
    return _carry(result.point.m, coarse.model, model)


def _portable(problem: InverseProblem) -> bool:
    """Whether nothing is written for this mesh alone, as a user's own terms are."""
    experiments = problem.experiments
    plain = all(
        isinstance(each, PointData | FieldData) for kinds in experiments.data for each in kinds
    )
    whole = not any(getattr(each.given, "where", None) for each in problem.observations)
    built_in = all(isinstance(kind, str) for kind in problem.penalties.kinds.values())
    return plain and whole and built_in and all(map(can_coarsen, experiments.models))


def _carry_data(data: Any, source: Model, target: Model) -> Any:
    """A function on the model's mesh moves with it, so that the same forms serve."""
    space = data.function.function_space if isinstance(data, FieldData) else None
    if not (space and share_mesh(space, source.state_space)) or space.component():
        return data
    if not all(part.nodal for part in components(space)):
        return data
    moved, coarse = copy(data), fem.functionspace(target.mesh, space.ufl_element())
    moved.function = load(fem.Function(coarse), interpolate(data.function, coarse))
    return moved


def _carry(vector: PETSc.Vec | None, source: Model, target: Model) -> PETSc.Vec | None:
    if vector is None:
        return None
    pairs = zip(source.parameters, target.parameters, strict=True)
    return join([_carry_block(source.parameters.part(vector, old), old, new) for old, new in pairs])


def _carry_block(vector: PETSc.Vec, source: Block, target: Block) -> PETSc.Vec:
    low, high = vector.min()[1], vector.max()[1]
    if low == high:
        return target.filled(low)
    if not isinstance(source, Field):
        return target.vector(gather(vector), source.name)
    result = interpolate(
        source.field(source.filled(vector.array_r.clip(-1e100, 1e100))), target.space
    )
    result.array[:] = result.array_r.clip(low, high)  # higher elements may overshoot
    return result
