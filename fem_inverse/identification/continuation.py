"""The same problem on coarser meshes, for a cheap start, a first weight and a preconditioner."""

from copy import copy
from math import exp, inf, log, log10
from typing import Any, NamedTuple

from dolfinx import fem
from petsc4py import PETSc

from fem_inverse import interrupts
from fem_inverse.errors import FemInverseError, SolveError
from fem_inverse.fem.blocks import Block, Field
from fem_inverse.fem.spaces import components, load
from fem_inverse.fem.transfer import interpolate, share_mesh
from fem_inverse.identification.coarse_hessian import (
    FEWEST,
    CoarseHessian,
    CoarseSpace,
    is_affordable,
)
from fem_inverse.identification.data import FieldData, PointData
from fem_inverse.identification.problem import InverseProblem, Minimize, ProblemPoint
from fem_inverse.identification.slices import reaches_the_boundary
from fem_inverse.identification.weight_path import (
    DECADE,
    LEVEL,
    MET,
    predicted,
    tangent,
    weight_step,
)
from fem_inverse.identification.weight_rules import first_weight, rms_residual
from fem_inverse.multilevel.coarsening import can_coarsen, coarsen
from fem_inverse.multilevel.prolongation import prolongation
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.protocol import Stopping
from fem_inverse.parallel import inform
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import gather, join, times

_WORTHWHILE = 3000  # unknowns; with fewer, setting up another level costs what it saves
_COVERED = 0.9  # of the measured points, which a coarser mesh must still hold
# The coarsest mesh does the nonlinear work: left at 1e-2, a log coefficient from 300 readings takes
# ten steps on the finest mesh, and not four. The others need only make up for their refinement.
_COARSEST, _BETWEEN, _SOUGHT = Stopping(1e-4), Stopping(1e-4, 0.03), Stopping(3e-3)
# By this share of the first misfit, a coarse solution's may grow on the next mesh. More is a sign
# of waves that the mesh does not resolve, or of data that are more exact than it.
_FAITHFUL = 0.15
_TRIALS = 10  # of a weight on one mesh


class _Level(NamedTuple):
    problem: InverseProblem
    start: PETSc.Vec
    upwards: PETSc.Mat  # to the next finer mesh
    solved: bool  # or only there for its Hessian


class Continuation:
    """Making one gives `problem` its coarse Hessian, where it can have one. Collective."""

    def __init__(self, problem: InverseProblem, start: PETSc.Vec) -> None:
        self._problem, self._start, self._levels = problem, start, list[_Level]()
        if not (problem.blocks.fields and _is_large(problem) and _portable(problem)):
            return
        try:
            self._descend()
        except FemInverseError as error:
            inform(problem.comm, "No coarser mesh: %s", error)

    def _descend(self) -> None:
        """Each level's own weight stands for a weight of 1 on the finest mesh."""
        fine, start, levels = self._problem.with_weight(1.0), self._start, self._levels
        # Coarse cells make steps, which a regulariser finds as rough as anything: CG gains nothing.
        wanted = all(
            part.continuous for own in fine.blocks.fields for part in components(own.space)
        )
        while (wanted or _is_large(fine)) and (coarse := _coarser(fine)):
            start = _carry(start, fine.model, coarse.model)
            upwards = prolongation(coarse.blocks, fine.blocks)
            levels.append(_Level(coarse, start, upwards, _is_large(fine)))
            count = coarse.blocks.sizes[1]
            if wanted and count >= FEWEST and is_affordable(coarse, self._problem):
                hessian, wanted = CoarseHessian(coarse, start), False
                for k, own in enumerate([self._problem, *(each.problem for each in levels[:-1])]):
                    own._coarse = CoarseSpace(hessian, [each.upwards for each in levels[k:]][::-1])
            # The next mesh has a quarter of the unknowns in 2D, and an eighth in 3D.
            fine, wanted = coarse, wanted and count >= FEWEST * 1.8**coarse.model.mesh.topology.dim

    def start(self, minimize: Minimize, weight: float | None) -> tuple[PETSc.Vec, float | None]:
        """The solution of the coarser meshes, and its weight. None asks to meet the noise.

        A start that varies in space is kept, since a coarse mesh might lose its detail.
        """
        problem, m, found = self._problem, None, weight
        levels, self._levels = [each for each in self._levels if each.solved], []
        parts = [problem.blocks.part(self._start, block) for block in problem.blocks.fields]
        if problem.penalties.fixed.parts or any(part.max()[1] > part.min()[1] for part in parts):
            return self._start, weight
        finer = [problem, *(level.problem for level in levels)]
        unexplained = 0.0
        while levels:
            level = levels.pop()
            try:
                if fresh := m is None:
                    m, first = level.start, level.problem.at(level.start)
                    unexplained = first.misfit
                    found = first_weight(first) / level.problem.weight if weight is None else weight
                assert found is not None
                if weight is None:
                    point, found = _meet_noise(level.problem, m, found, minimize, fresh)
                else:
                    stopping = _COARSEST if fresh else _BETWEEN
                    point = _solve(level.problem, m, weight, minimize, stopping)
                fine = finer[len(levels)]
                fine = fine.with_weight(found * (fine.weight if levels else 1.0))
                m = _raised(point, level.upwards, fine)
                if not fine._ahead(m).misfit - point.misfit <= _FAITHFUL * unexplained:
                    raise SolveError("It has fitted its own error, and not the data.")
            except FemInverseError as error:
                inform(problem.comm, "No start from a coarser mesh: %s", error)
                m, found = None, weight
        return self._start if m is None else m, found


def _is_large(problem: InverseProblem) -> bool:
    points = max((each.used * each.scattered for each in problem.observations), default=0)
    return problem.model.states.sizes[1] >= max(_WORTHWHILE, points)


def _coarser(problem: InverseProblem) -> InverseProblem | None:
    model, models = problem.model, coarsen(problem.experiments.models)
    if models is None:
        return None
    pairs = zip(models, problem.experiments.data, strict=True)
    data = [[_carry_data(each, model, new) for each in kinds] for new, kinds in pairs]
    coarse = problem.on(models, data)
    low, high = (
        _carry(side, model, coarse.model) for side in (problem.bounds.lower, problem.bounds.upper)
    )
    coarse.bounds = Bounds(low, high, coarse.reach)
    both = zip(coarse.observations, problem.observations, strict=True)
    return coarse if all(a.used >= _COVERED * b.used for a, b in both if b.scattered) else None


def _solve(
    problem: InverseProblem, m: PETSc.Vec, weight: float, minimize: Minimize, stopping: Stopping
) -> ProblemPoint:
    result = minimize(problem.with_weight(weight * problem.weight), m, stopping)
    inform(
        problem.comm,
        "coarse mesh, %d unknowns, weight %.3e: J = %.6e after %d iterations",
        problem.model.states.sizes[1],
        weight,
        result.point.value,
        result.iterations,
    )
    return result.point


def _meet_noise(
    problem: InverseProblem, m: PETSc.Vec, weight: float, minimize: Minimize, fresh: bool
) -> tuple[ProblemPoint, float]:
    """The discrepancy principle, as far as this mesh can follow it."""
    steepest = 0.0 if fresh else inf
    for remaining in reversed(range(_TRIALS)):
        point = _solve(problem, m, weight, minimize, _SOUGHT)
        move, slope, correction = tangent(point)
        gap = log(max(rms_residual(point, in_noise=True), 1e-100)) + correction
        step, steepest = weight_step(gap, slope), max(steepest, slope)
        if gap > 0 and slope < steepest:  # and falls on, by about as much as the weight
            step = max(step, DECADE / 4 * round(4 * log10(LEVEL / max(slope, LEVEL))))
        near = abs(step) < 0.3 or abs(gap) < 5 * MET or -gap > 5 * DECADE * slope
        if near or not remaining or interrupts.requested(problem.comm):
            break
        m, weight = predicted(point, move, step), weight * exp(step)
    return point, weight


def _raised(point: ProblemPoint, upwards: PETSc.Mat, fine: InverseProblem) -> PETSc.Vec:
    """Each block keeps within its range, which higher elements may overshoot."""
    m, blocks = times(upwards, point.m), point.problem.blocks
    for old, new in zip(blocks, fine.blocks, strict=True):
        part, own = blocks.part(point.m, old), m.array[fine.blocks.slices[new]]
        own.clip(part.min()[1], part.max()[1], out=own)
    return m


def _portable(problem: InverseProblem) -> bool:
    """Whether nothing is written for this mesh alone, as a user's own terms are."""
    experiments = problem.experiments
    plain = all(
        isinstance(each, PointData | FieldData) for kinds in experiments.data for each in kinds
    )
    whole = not any(
        getattr(each.given, "where", None) or reaches_the_boundary(each)
        for each in problem.observations
    )
    kinds = problem.penalties.kinds.values()
    built_in = problem.prior is not None or all(isinstance(kind, str) for kind in kinds)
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
