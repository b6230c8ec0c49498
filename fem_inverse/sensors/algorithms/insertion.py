"""Successive point insertion, the paper's Algorithm 2, with cheap steps in the weights.

Both methods converge like 1/k. They are here for comparison with the active point methods.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.optimize.line_search import backtrack
from fem_inverse.parallel import from_root
from fem_inverse.sensors.algorithms import pruning
from fem_inverse.sensors.algorithms.progress import STUCK, CertifiedDesign, Progress
from fem_inverse.sensors.candidates import Candidates
from fem_inverse.sensors.design import Design
from fem_inverse.sensors.gains import Peaks, best

type Removal = Callable[[Design], Design]

_UNRESOLVED = 1e-12  # a relative change that the objective cannot confirm
_LEAST_FIRST_STEP = 100.0  # of the thresholding, as in the paper


def gcg(
    design: Design, candidates: Candidates, progress: Progress, *, prune: bool = False
) -> CertifiedDesign:
    """Generalised conditional gradients: move weight to the point of largest gain. Collective.

    With `prune`, Algorithm 1 keeps the support within n (n + 1) / 2 points.
    """
    return _search(design, candidates, progress, [pruning.prune] if prune else [])


def spinat(
    design: Design, candidates: Candidates, progress: Progress, *, prune: bool = False
) -> CertifiedDesign:
    """As `gcg`, with a projected gradient step in the weights after each insertion. Collective."""
    removals = [_threshold, pruning.prune] if prune else [_threshold]
    return _search(design, candidates, progress, removals)


def _search(
    design: Design, candidates: Candidates, progress: Progress, removals: Sequence[Removal]
) -> CertifiedDesign:
    while True:
        peak = best(candidates, design)
        gap = design.gap(peak.top)
        reason = progress.record(design, gap)
        if reason or gap <= progress.allowed(design):
            return progress.end(design, gap, reason or "")
        better = from_root(progress.comm, partial(_step, design, peak, removals))
        if np.array_equal(better.weights, design.weights):
            return progress.end(design, gap, STUCK)
        design = better


def _step(design: Design, peak: Peaks, removals: Sequence[Removal]) -> Design:
    design = _insert(design.extended(peak.index, peak.rows), peak).support()
    for remove in removals:
        design = remove(design).support()
    return design


def _insert(design: Design, peak: Peaks) -> Design:
    """A step towards the single point that minimises the linearised objective."""
    cost, weights = design.problem.cost, design.weights
    if cost is None:
        mass, promise = design.mass, design.gap(peak.top)
    else:
        bound = design.size / cost  # M0: no optimal design of any criterion has more mass
        ratio = max(peak.top / cost, 1.0)
        mass = bound * ratio if ratio > 1 else 0.0
        promise = float(weights @ (cost - design.gains)) + cost * mass * (ratio - 1 / ratio) / 2
    target = mass * (design.index == peak.index[0])
    return _descend(design, lambda t: (1 - t) * weights + t * target, promise / 2)


def _threshold(design: Design) -> Design:
    """A projected gradient step, whose first trial removes all points of too little gain."""
    weights, budget = design.weights, design.problem.budget
    excess = design.gains - design.level
    poor = excess < 0
    first = np.max(2 * weights[poor] / -excess[poor], initial=_LEAST_FIRST_STEP)

    def path(t: float) -> Array:
        moved = weights + t * first * excess
        return moved.clip(min=0) if budget is None else _onto_simplex(moved, budget)

    return _descend(design, path, 0.0) if len(weights) else design


def _onto_simplex(values: Array, mass: float) -> Array:
    """The nearest weights that are not negative and sum to `mass`."""
    values = values - values.max()
    levels = (np.sort(values)[::-1].cumsum() - mass) / np.arange(1, len(values) + 1)
    weights = (values - levels.max()).clip(min=0)
    return weights * (mass / weights.sum())


def _descend(design: Design, path: Callable[[float], Array], decrease: float) -> Design:
    """The first of path(1), path(1/2), ... that lowers the objective by its share of `decrease`.

    Where rounding hides the change, it is the first at which the objective still falls.
    """

    def trial(t: float) -> Design | None:
        moved = design.weighted(path(t))
        change, fall = moved.weights - design.weights, design.objective - moved.objective
        if abs(fall) > _UNRESOLVED * design.size:
            return moved if fall >= t * decrease else None
        if (abs(change) <= 1e-16 * design.mass).all():
            return design
        return moved if change @ (moved.gains - moved.level) >= 0 else None

    return backtrack(trial, trials=1000) or design
