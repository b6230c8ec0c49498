"""Reasons not to believe an estimate, and the better one that they call for. All collective."""

from dataclasses import replace
from math import inf

import numpy as np

from fem_inverse.adaptivity.estimator import ErrorEstimate, Estimator
from fem_inverse.adaptivity.kkt import KKTPoint
from fem_inverse.adaptivity.problem import Controls
from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError

_UNSURE = 2.0  # times its estimated error, by which a multiplier must clear zero
_PROBES = 7  # of the objective, each ten times as far out


def with_bounds(
    estimator: Estimator,
    point: KKTPoint,
    free: Array,
    limits: Controls,
    estimate: ErrorEstimate,
    slope: Array | None = None,
) -> ErrorEstimate:
    """With what the goal would change if a bound held its control only on this mesh.

    A multiplier's error is estimated as a goal's is. Where it changes the multiplier's sign, the
    control's move enters the estimate. Where it only might, that move enters the margin. With a
    `slope`, the goal is that times the controls.
    """
    q = point.w.q
    for i in np.flatnonzero(~free & (limits.lower < limits.upper)):
        inward = 1.0 if q[i] - limits.lower[i] < limits.upper[i] - q[i] else -1.0
        way = point.release(int(i), free)
        effect = inward * float((point.goal_slope if slope is None else slope) @ way.q)
        if effect == 0:
            continue
        error = estimator.of_multiplier(point, int(i), free)
        pressure = inward * (error.iteration + error.mesh)
        curvature = float(way.q @ point.hessian @ way.q)
        room = limits.upper[i] - limits.lower[i]
        room = room if room < inf else max(abs(q[i]), 1.0)
        likely, possible = (
            0.0 if pull <= 0 else room if pull >= room * curvature else pull / curvature
            for pull in (-pressure, _UNSURE * abs(error.mesh) + error.margin - pressure)
        )
        if possible:
            size = abs(effect) * possible / max(abs(error.mesh) + error.margin, 1e-300)
            estimate = replace(
                estimate,
                mesh=estimate.mesh + effect * likely,
                margin=estimate.margin + abs(effect) * (possible - likely),
                indicators=estimate.indicators + size * error.indicators,
            )
    return estimate


def falls_without_end(point: KKTPoint, step: Array, limits: Controls) -> bool:
    """Whether the objective only falls along Newton's step, or along its largest entry."""
    step = np.where(np.where(step > 0, limits.upper, -limits.lower) == inf, step, 0.0)
    if not step.any():
        return False
    gains = abs(step * point.reduced[1])
    ways = [step, step * (gains == gains.max())] if np.count_nonzero(step) > 1 else [step]
    return any(_falls_along(point, way) for way in ways)


def _falls_along(point: KKTPoint, step: Array) -> bool:
    kkt, q = point.kkt, point.w.q
    rise = abs(float(step @ point.hessian @ step)) / 2  # at a minimum, and far above rounding
    length = max(10.0, np.sqrt(1e-6 * abs(point.objective) / rise)) if rise else 10.0
    try:
        w = kkt.solve_state(q, point.w.u)
        first = last = kkt.objective(w)
        for _ in range(_PROBES):
            w = kkt.solve_state(q + length * step, w.u)
            value, length = kkt.objective(w), 10 * length
            if not value <= last + 1e-12 * abs(last):
                return False
            if (last := value) == -inf:
                break
    except SolveError:
        return False
    return last < first - 1e-13 * abs(first)
