"""Doubts about the fitted constants of a solid, its forces and its motion. All are collective."""

from functools import partial

import numpy as np

from fem_inverse.distributed.order import global_median
from fem_inverse.doubts import doubt
from fem_inverse.identification.entries import forces
from fem_inverse.identification.observation import Rows
from fem_inverse.identification.offsets import RigidMotion
from fem_inverse.identification.problem import ProblemPoint
from fem_inverse.io.accounts import listed
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.parallel import global_any, global_box

_FAR, _OFF = 4.0, 0.1  # for a force: times its noise, or else of the largest force
_FEIGNED, _RIGID = 0.01, 1e-3  # of the deformation


def judge_solid(point: ProblemPoint, bounds: Bounds) -> None:
    for each in point.problem.observations:
        if isinstance(each, Rows) and isinstance(each.offsets, RigidMotion):
            _judge_rotation(point, each)
    _judge_forces(point)
    if not _judge_stiffening(point):
        _judge_scale(point)
    _judge_limits(point, bounds)
    _judge_shear(point)


def _ranges(point: ProblemPoint, observation: Rows) -> tuple[float, float]:
    """Those of the fitted and of the measured deformation."""
    at = point.states[observation.case], point.parameter
    fitted = observation.at(*at).values
    both = fitted, fitted - observation.residual(*at)
    return (*(np.ptp(global_box(observation.comm, own), axis=0).max() for own in both),)


def _judge_stiffening(point: ProblemPoint) -> bool:
    """No positive modulus fits a body that moves against its load, and the best is infinite."""
    problem = point.problem
    fields = [each for each in problem.experiments.main if isinstance(each, Rows)]
    if not (problem.model.material.moduli and fields and problem.objective == "ols"):
        return False
    if rigid := all(own < _RIGID * data for own, data in map(partial(_ranges, point), fields)):
        doubt(
            problem.comm,
            "The fitted body is so stiff that it hardly deforms. Check that the loads act in the "
            "direction in which the data move, and the units of both.",
        )
    return rigid


def _judge_shear(point: ProblemPoint) -> None:
    blocks, names = point.problem.blocks, ("c10", "c01")
    if {*names} <= {*point.problem.model.material.moduli}:
        parts = (point.parameter.array_r[blocks.slices[blocks[name]]] for name in names)
        c10, c01 = (global_median(blocks.comm, own) for own in parts)
        if c10 + c01 < 0.02 * abs(c10):
            doubt(
                blocks.comm,
                "The shear modulus at rest, 2 (c10 + c01), is almost zero or negative. The model "
                'may not suit the data: a thin sheet needs plane = "stress".',
            )


def _judge_scale(point: ProblemPoint) -> None:
    problem, material = point.problem, point.problem.model.material
    moduli = [block for block in problem.blocks if block.name in material.moduli]
    lone = not problem.blocks.named and problem.blocks.fields  # which has a check of its own
    held = any(global_any(problem.comm, problem.held[problem.blocks.slices[b]]) for b in moduli)
    forced = any(each.reaction for each in problem.observations)
    if not moduli or material.wave or lone or held or forced or problem.objective != "ols":
        return
    if point.ignores_factor(moduli):
        doubt(
            problem.comm,
            "The scale of %s is not determined: displacements alone fix only ratios of moduli. "
            "Give a measured force, as a reaction or a traction.",
            listed(block.name for block in moduli),
        )


def _judge_limits(point: ProblemPoint, bounds: Bounds) -> None:
    problem, m = point.problem, point.m.array_r
    low, high = bounds.arrays
    for name in problem.model.material.limits:
        own = problem.blocks.spread(block.name == name for block in problem.blocks) & ~problem.held
        for side, bound in ("lower", low), ("upper", high):
            if global_any(problem.comm, own & (m == bound)):
                doubt(
                    problem.comm,
                    "Poisson's ratio, %s, is at its %s bound%s. Unless the material is like that, "
                    "the model does not suit the data: check plane, the boundary conditions and "
                    "rigid_motion. Points at an edge are often wrong.",
                    name,
                    side,
                    " in places" * (problem.blocks[name] in problem.blocks.fields),
                )


def _judge_forces(point: ProblemPoint) -> None:
    rows = forces(point)
    largest = max((abs(row["measured"]) for row in rows), default=0.0)
    for row in rows:
        allowed = _FAR * row["noise"] if "noise" in row else _OFF * largest
        if abs(row["fitted"] - row["measured"]) > allowed:
            opposed = row["fitted"] * row["measured"] < 0
            doubt(
                point.problem.comm,
                "The fit misses the reaction on %s%s: it gives %.4g for the measured %.4g. Check "
                "%s sign, which is that of the force on the body.",
                row["reaction"],
                f" in load case {row['case']}" * (len(point.states) > 1),
                row["fitted"],
                row["measured"],
                "its" if opposed else "the law, the thickness and the",
            )
            return


def _judge_rotation(point: ProblemPoint, observation: Rows) -> None:
    """A true rotation by a has the further terms a^2 x / 2 and a u, which the fit leaves out."""
    at, comm = (point.states[observation.case], point.parameter), observation.comm
    dim = observation.points.shape[1]
    angle = float(np.linalg.norm(observation.fitted_offsets(*at)[dim:]))
    size = np.ptp(global_box(comm, observation.points), axis=0).max()
    deformation = max(_ranges(point, observation))
    if angle**2 / 2 * size + angle * deformation > _FEIGNED * deformation > 0:
        doubt(
            comm,
            "The specimen has turned by %.3g degrees, but rigid_motion takes the rotation as "
            "small. A true one of that size would feign %.0f %% of the deformation. Turn the data "
            "back first.",
            np.degrees(angle),
            100 * (angle**2 / 2 * size / deformation + angle),
        )
