"""Whether a minimum can be trusted. Each finding is a `doubt`. All calls are collective."""

from dataclasses import replace
from itertools import combinations
from math import sqrt

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.equilibria import doubt_equilibrium
from fem_inverse.control.overshoot import check_between_nodes
from fem_inverse.control.unknowns import FLOOR
from fem_inverse.doubts import doubt
from fem_inverse.fem.blocks import Block, Field
from fem_inverse.fem.spaces import cell_size
from fem_inverse.identification.priors.covariances import Covariance, Matern
from fem_inverse.identification.problem import ProblemPoint
from fem_inverse.identification.solids import judge_solid
from fem_inverse.identification.weight_rules import rms_residual
from fem_inverse.io.accounts import listed
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.protocol import Minimum
from fem_inverse.parallel import global_any
from fem_inverse.standard_errors import inverted

POOR, _CLOSE = 3.0, 0.1  # a residual, in times the stated noise
_CELLS, _BODIES = 2.0, 5.0  # the range of a prior's length
_WIDEST = 10.0  # of a logarithm's prior
_SMOOTH_STEP = (
    " A number in the condition of a conditional has no derivative: use a smooth step, such as "
    "tanh((x[0] - m[0]) / width)."
)


def diagnose(
    minimum: Minimum[ProblemPoint], start: PETSc.Vec, bounds: Bounds
) -> Minimum[ProblemPoint]:
    """Raise the doubts about a last iterate. The reason gains what the data do not determine."""
    point = minimum.point
    problem, blocks = point.problem, point.problem.blocks
    judge_solid(point, bounds)  # first, as it names the causes of the others
    for block in filter(problem.model.is_positive, blocks):
        _positivity(point, block, start)
    check_between_nodes(point, bounds)
    for part in problem.prior.parts if problem.prior else ():
        _judge_prior(part, part.block in problem.logarithms)
    poor = _poor_fit(point)
    if point.strayed:
        where = f" of load case {listed(point.strayed)}" * (len(point.states) > 1)
        doubt_equilibrium(problem.model, where)
    remarks = [_blind_field(point, field, poor) for field in blocks.fields]
    if blocks.numbers:
        remarks.append(_blind_numbers(point, start, bounds))
    if blocks.fields and len(blocks) > 1 and not (any(remarks) or problem.prior):
        remarks.append(_common_factor(point))
    remark = ", and ".join(filter(None, remarks))
    link = "but" if minimum.converged else "and"
    return replace(minimum, reason=f"{minimum.reason}, {link} {remark}") if remark else minimum


def remarks_on(minimum: Minimum[ProblemPoint], ending: str, bounds: Bounds) -> list[str]:
    """What a reader of the answer must know. `ending` was the reason before `diagnose`."""
    point, remarks = minimum.point, []
    problem, blocks = point.problem, point.problem.blocks
    if blind := minimum.reason.removeprefix(ending).removeprefix(", ").partition(" ")[2]:
        remarks.append(f"But {blind}.")
    if blocks.numbers:
        m = point.m.array_r
        low, high = (blocks.gather_numbers(1.0 * (m == side)) for side in bounds.arrays)
        states = {(1, 0): "at its lower bound", (0, 1): "at its upper bound", (1, 1): "held"}
        rows = zip(blocks.labels, zip(low, high, strict=True), strict=True)
        if bound := [f"{name} is {states[own]}" for name, own in rows if own in states]:
            remarks.append(f"Of these, {listed(bound)}.")
    if problem.experiments.noisy and problem.experiments.states_noise:
        ratio = rms_residual(point, in_noise=True)
        remarks.append(f"The residual is {ratio:.2f} times the stated noise.")
    return remarks


def _positivity(point: ProblemPoint, block: Block, start: PETSc.Vec) -> None:
    problem, own = point.problem, point.problem.blocks.slices[block]
    m = point.parameter.array_r[own]
    if global_any(problem.comm, m <= 0):
        doubt(
            problem.comm,
            "%s is not positive everywhere. Set lower, or transform = 'log'.",
            block.name,
        )
    collapsed = (m > 0) & (m <= FLOOR * start.array_r[own])
    if block not in problem.logarithms and global_any(problem.comm, collapsed):
        doubt(
            problem.comm,
            "%s has fallen to a millionth of its start in places. The data may hardly fix its "
            "level, or the weight may be too small. Choose transform = 'log', or set lower.",
            block.name,
        )


def _judge_prior(part: Covariance, logarithmic: bool) -> None:
    comm, name = part.block.comm, part.block.name
    if logarithmic and isinstance(part.std, float) and part.std > _WIDEST:
        doubt(
            comm,
            "The prior's std for %s, %.3g, is that of its logarithm, where 1 means a factor of "
            "2.7. It seems to be in the unit of the parameter.",
            name,
            part.std,
        )
    if isinstance(part, Matern):
        shortest, longest = _CELLS * cell_size(part.block.mesh), _BODIES * part.extent
        if not shortest <= part.length <= longest:
            doubt(
                comm,
                "The prior's length for %s, %.3g, is %s, so its deviation is not the stated one. "
                "On this mesh keep it from %.3g to %.3g, and check its unit.",
                *(
                    name,
                    part.length,
                    "under two cells" if part.length < shortest else "far beyond the body",
                ),
                *(shortest, longest),
            )


def _poor_fit(point: ProblemPoint) -> bool:
    problem = point.problem
    if not problem.experiments.measured:
        return False
    if not problem.experiments.noisy:
        poor = problem.objective == "ols" and point.misfit > 0.9 * point.misfit_scale > 0
        finding = "The fit is hardly nearer to the data than a state of zero is"
    else:
        poor = (ratio := rms_residual(point, in_noise=True)) > POOR
        finding = f"The fit misses the data by {ratio:.3g} times their stated noise"
        _doubt_noise(point, ratio)
    if poor:
        doubt(
            problem.comm,
            "%s. Check the model, the signs and units of the data, the noise, the start, the "
            "bounds and the %s.%s",
            finding,
            "prior" if problem.prior else "weight of the regulariser",
            " A step may also pass over a short load." * bool(problem.model.run),
        )
    return poor


def _doubt_noise(point: ProblemPoint, ratio: float) -> None:
    """A few numbers cannot fit the noise of many points. Data without any are simulated."""
    problem = point.problem
    spare = sum(each.used for each in problem.observations) - len(problem.blocks.labels)
    inexact = point.misfit > 1e-8 * point.misfit_scale
    if ratio < _CLOSE and spare >= 10 and inexact and not problem.blocks.fields:
        doubt(
            problem.comm,
            "The residual is only %.2g times the stated noise. Give the noise in the unit that "
            "the data have after any scale.",
            ratio,
        )


def _blind_field(point: ProblemPoint, field: Field, poor: bool) -> str | None:
    """Whether the data ignore the field, or its size, as they do where no force is known."""
    problem, name = point.problem, field.name
    if problem.objective != "ols":
        return None
    if point.curvature(field) == 0:
        doubt(problem.comm, "The data do not determine %s: the fit does not change with it.", name)
        return f"the data do not determine {name}"
    # Below this the factor's standard error is over 50 %, which means nothing for a poor fit.
    drowned = 0 if poor else 4 * (problem.experiments.variance or 0)
    if not point.ignores_factor([field], drowned):
        return None
    # A prior holds the factor, and the regulariser of a logarithm leaves it where it was.
    if field not in problem.logarithms and not problem.prior:
        doubt(
            problem.comm,
            "The data determine %s only up to a factor, which the regulariser then shrinks. Its "
            "scale is not determined without a known force or flux. Give one, or choose "
            "transform = 'log'.",
            name,
        )
    return f"the data determine only the ratios of {name}"


def _common_factor(point: ProblemPoint) -> str | None:
    """Whether two blocks can grow together unseen, as a stiffness and its load can."""
    problem, blocks = point.problem, point.problem.blocks
    free = [
        block
        for block in blocks
        if not global_any(problem.comm, problem.held[blocks.slices[block]])
    ]
    for chosen in dict.fromkeys([*combinations(free, 2), (*free,)]) if len(free) > 1 else ():
        if problem.objective == "ols" and point.ignores_factor(chosen):
            names = " and ".join(block.name for block in chosen)
            doubt(
                problem.comm,
                "The data determine %s only up to a common factor. Hold one by equal bounds, or "
                "add another kind of data.",
                names,
            )
            return f"the data determine only the ratios of {names}"
    return None


def _blind_numbers(point: ProblemPoint, start: PETSc.Vec, bounds: Bounds) -> str | None:
    problem, model = point.problem, point.problem.model
    low, high = (np.broadcast_to(side, point.m.local_size) for side in bounds.arrays)
    m = point.m.array_r
    held = problem.blocks.gather_numbers(low == high)
    inside = problem.blocks.gather_numbers((low < m) & (m < high))
    hessian = point.information
    blind = (point.insensitive | (hessian.diagonal() <= 0)) & ~held
    if problem.prior:  # which is knowledge too
        hessian = hessian + point.among_numbers(map(point.penalty_curvature, point._units))
    tied, loose, combination = _unresolved(hessian, inside & ~blind, point, start)

    def names(which: Array) -> str:
        *first, last = (problem.blocks.labels[i] for i in np.flatnonzero(which))
        first = [*first[:8], f"{len(first) - 8} more"] if len(first) > 9 else first
        return f"{', '.join(first)} and {last}" if first else last

    if blind.any():
        switches = any(
            each.operators.forms.switches_on_parameter for each in problem.experiments.models
        )
        doubt(
            model.comm,
            "The data do not determine %s: the fit does not change with %s here, so %s "
            "arbitrary.%s",
            names(blind),
            *(("it", "its value is") if blind.sum() == 1 else ("them", "their values are")),
            _SMOOTH_STEP * switches,
        )
    if tied.any():
        doubt(
            model.comm,
            "The data do not determine %s separately, but only in combination. Hold one by equal "
            "bounds, or add another kind of data. The fit stays as it is if they change by %s.",
            names(tied),
            " : ".join(f"{share:.3g}" for share in combination[tied][:9]),
        )
    if loose.any():
        doubt(
            model.comm,
            "The data hardly determine %s: at the stated noise, the standard error exceeds the "
            "value.",
            names(loose),
        )
    which = blind | tied | loose
    return f"the data do not determine {names(which)}" if which.any() else None


def _unresolved(
    hessian: Array, free: Array, point: ProblemPoint, start: PETSc.Vec
) -> tuple[Array, Array, Array]:
    """The numbers in combinations that the data miss, those that noise drowns, and the first."""
    problem, tied, loose = point.problem, np.zeros_like(free), np.zeros_like(free)
    inverse, combination = inverted(hessian[np.ix_(free, free)]), np.zeros(len(free))
    tied[free] = inverse.undetermined
    blocks, stiffness = problem.blocks, point.stiffness
    slopes = blocks.gather_numbers(point._slope)
    if tied.any():
        combination[free] = inverse.flat[:, 0] / inverse.sizes * slopes[free]
        combination /= combination[tied & (abs(combination) > 1e-6 * abs(combination[tied]).max())][
            0
        ]
    # A regulariser stands for other knowledge.
    regularised = stiffness is not None and blocks.gather_numbers(stiffness.getDiagonal()).any()
    if problem.experiments.variance and not regularised:
        errors = sqrt(problem.experiments.variance) * np.linalg.norm(inverse.root, axis=1)
        # A number that starts at zero has no size to compare with.
        first, last = (abs(blocks.gather_numbers(m)) for m in (start, point.m))
        sizes = np.where(first > 0, np.maximum(first, last), np.inf)
        sizes[blocks.gather_numbers(problem.in_logarithm)] = 1.0
        loose[free] = errors > sizes[free]
    return tied, loose & ~tied, combination
