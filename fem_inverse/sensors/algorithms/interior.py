"""An interior point method, for optima whose information matrix is singular or nearly so.

There the gains depend on which generalised inverse is taken, and only some inverses certify the
optimum. A barrier keeps a little weight on every point that was once a peak of the gain. The matrix
then stays regular, and as the barrier falls, its inverse tends to one that certifies.
"""

from functools import partial
from math import inf

import numpy as np

from fem_inverse.arrays import Array, Indices
from fem_inverse.optimize.line_search import ARMIJO, backtrack
from fem_inverse.parallel import from_root
from fem_inverse.sensors.algorithms.optimal_weights import solve_with_ones
from fem_inverse.sensors.algorithms.progress import CertifiedDesign, Progress
from fem_inverse.sensors.algorithms.start import first_design
from fem_inverse.sensors.candidates import Candidates
from fem_inverse.sensors.design import Design
from fem_inverse.sensors.gains import Peaks, gains, highest, local_maxima

_PATIENCE = 12  # iterations in which the gap does not halve
_NEWTON_STEPS = 300
_TO_THE_BOUNDARY = 0.95  # the share of a weight that one step may take
_UNRESOLVED = 1e-10  # a relative decrease that the objective cannot confirm
_IDLE_POINTS = 200  # that are kept although they carry next to no weight


def interior_point(
    design: Design, candidates: Candidates, progress: Progress, count: int
) -> CertifiedDesign:
    """Add up to `count` peaks of the gain, centre the weights, and repeat. Collective."""
    spanning = first_design(design.problem, candidates)
    best, least, mark, idle = design, inf, inf, 0
    while True:
        values = gains(candidates.rows, design)
        peaks = highest(candidates, values, local_maxima(candidates, values, design.level), count)
        gap, allowed = design.gap(peaks.top), progress.allowed(design)
        if gap < least:
            best, least = design, gap
        mark, idle = (gap, 0) if gap < mark / 2 else (mark, idle + 1)
        reason = progress.record(design, gap)
        if reason or gap <= allowed / 2:
            return progress.end(best, least, reason or "")
        if idle >= _PATIENCE + len(candidates.names) * (gap > 1e-6 * design.size) * 10 // count:
            return progress.stall(best, least)
        design = from_root(progress.comm, partial(_step, design, spanning, peaks, gap, allowed))


def _step(design: Design, spanning: Design, peaks: Peaks, gap: float, allowed: float) -> Design:
    """The optimum on the old points and the new ones, from a start as far inside as the gap."""
    working = _trimmed(design, spanning.index).extended(spanning.index, spanning.rows)
    working = working.extended(peaks.index, peaks.rows)
    share, count = min(gap / design.size, 0.5), len(working.index)
    even = (design.mass or spanning.mass) / count
    working = working.weighted((1 - share) * working.weights + share * even)
    if working.value is None:
        return design
    return _centred(working, share * working.size / count, max(allowed / 8, gap / 100))


def _trimmed(design: Design, kept: Indices) -> Design:
    """Without the points of least gain, if those with next to no weight have become many."""
    idle = (design.weights < 1e-3 * design.mass / max(len(design.index), 1)) & ~np.isin(
        design.index, kept
    )
    order = np.flatnonzero(idle)[np.argsort(-design.gains[idle])]
    weights = design.weights.copy()
    weights[order[_IDLE_POINTS + len(idle) - len(order) :]] = 0.0
    return design.weighted(design.problem.within_budget(weights)).support()


def _centred(design: Design, barrier: float, goal: float) -> Design:
    """Follow the minima of F - barrier * sum of log w, until the points' own gap is `goal`."""
    slacks, last = barrier / design.weights, goal / (2 * len(design.index))
    best = design
    for _ in range(_NEWTON_STEPS):
        moved, slacks, decrease = _newton_step(design, slacks, barrier)
        centred, design = moved is design or decrease < barrier / 2, moved
        if design.gap(0.0) < best.gap(0.0):
            best = design
        if centred and barrier <= last and (best.gap(0.0) <= goal or decrease < 1e-3 * barrier):
            break
        if centred:
            barrier = max(barrier / 10, last)
    return best


def _newton_step(design: Design, slacks: Array, barrier: float) -> tuple[Design, Array, float]:
    """A primal-dual step towards level - gain = slack and weight * slack = barrier.

    Returns the new design and slacks, and the decrease that the whole step promised.
    """
    weights = design.weights
    pull = design.gains - design.level + barrier / weights
    matrix = design.hessian() + np.diag(slacks / weights)
    step, response = solve_with_ones(matrix, pull, shift=1e-15, growth=10)
    if design.problem.budget is not None:
        multiplier = step.sum() / response.sum()
        step, pull = step - multiplier * response, pull - multiplier
    decrease = float(pull @ step)
    longest = min(1.0, _TO_THE_BOUNDARY / max((-step / weights).max(), 1e-300))
    noise = _UNRESOLVED * design.size if decrease < _UNRESOLVED * design.size else 0.0

    def trial(t: float) -> Design | None:
        change = t * longest * step
        moved = design.weighted(weights + change)
        rise = moved.objective - design.objective - barrier * np.log1p(change / weights).sum()
        return moved if rise <= noise - ARMIJO * t * longest * decrease else None

    moved = backtrack(trial, trials=12) if decrease > 0 else None
    if moved is None:
        return design, barrier / weights, 0.0
    central = barrier / moved.weights
    slacks = (barrier - slacks * step) / weights
    return moved, slacks.clip(central / 100, central * 100), decrease
