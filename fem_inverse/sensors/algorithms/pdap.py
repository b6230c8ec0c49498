"""The primal-dual active point method: insert the peaks of the gain, then optimise the weights."""

from functools import partial
from math import inf, nan

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.parallel import from_root
from fem_inverse.sensors.algorithms.interior import interior_point
from fem_inverse.sensors.algorithms.optimal_weights import improve
from fem_inverse.sensors.algorithms.progress import CertifiedDesign, Progress
from fem_inverse.sensors.algorithms.pruning import prune
from fem_inverse.sensors.candidates import Candidates
from fem_inverse.sensors.design import Design
from fem_inverse.sensors.gains import Peaks, gains, highest, local_maxima

_PATIENCE = 6  # iterations without progress


def pdap(design: Design, candidates: Candidates, progress: Progress) -> CertifiedDesign:
    """One new point in each iteration. Collective."""
    return _search(design, _Scout(candidates, 1), progress)


def multi_pdap(design: Design, candidates: Candidates, progress: Progress) -> CertifiedDesign:
    """Every local maximum of the gain that is worth its cost, up to 4 n of them. Collective."""
    return _search(design, _Scout(candidates, 4 * candidates.matrix.size[1]), progress)


def _search(design: Design, scout: "_Scout", progress: Progress) -> CertifiedDesign:
    if design.problem.singular:
        return interior_point(design, scout.candidates, progress, scout.count)
    gap, least, lowest, idle = inf, inf, inf, 0
    while True:
        allowed = progress.allowed(design)
        peaks, certain = scout.look(design, gap, allowed)
        gap = design.gap(peaks.top)
        advanced = gap < least / 2 or design.objective < lowest - 1e-12 * design.size
        least, lowest = min(least, gap), min(lowest, design.objective)
        idle = 0 if advanced else idle + 1
        reason = progress.record(design, gap if scout.complete else nan)
        stalled = idle >= _PATIENCE and scout.complete
        settled = idle > 0 or design.imbalance <= 10 * allowed
        if reason or stalled or (certain and gap <= allowed and settled):
            break
        step = partial(_step, design, peaks, gap, allowed, exact=scout.count == 1)
        design = from_root(progress.comm, step)

    gap = gap if certain else design.gap(scout.survey(design, rough=False).top)
    if reason or gap <= allowed:
        return progress.end(design, gap, reason or "")
    if (stall := progress.stall(design, gap)).converged:
        return stall
    return interior_point(design, scout.candidates, progress, scout.count)


def _step(design: Design, peaks: Peaks, gap: float, allowed: float, *, exact: bool) -> Design:
    better = design.extended(peaks.index, peaks.rows)
    count, n = better.rows.shape
    # Many points make a Newton step dearer than a sweep, so their weights only keep pace.
    steps = 50 if exact or count <= 200 else 1
    goal = max(allowed / 10, gap * (1e-6 if exact else 1e-3))
    better = improve(better, gap, goal, steps).support()
    better = prune(better) if len(better.index) > n * (n + 1) // 2 else better
    return better if better.value else design


class _Scout:
    """Finds the peaks of the gain, at no more cost than the state of the search calls for.

    For many parameters on a mesh, most sweeps cover only a pool: the surroundings of the support
    and of the high peaks. The others are in single precision, but for those that may be the last.
    """

    def __init__(self, candidates: Candidates, count: int) -> None:
        self.candidates, self.count, self.complete = candidates, count, True
        rows, n = candidates.matrix.size
        self._thrifty = count > 1 and rows * n * n > 2e8
        self._rough, self._pooled = self._thrifty, 0
        self._settled = False  # whether the last full sweep found nothing much outside the pool
        self._values: Array = np.zeros(0)

    def look(self, design: Design, gap: float, allowed: float) -> tuple[Peaks, bool]:
        """The peaks, and whether their top is the exact largest gain of all. Collective."""
        distance = gap / design.size
        due = self._pooled >= (12 if self._settled else 7)
        if self._thrifty and self.candidates.neighbours is not None and distance < 0.5 and not due:
            peaks = self._pool(design, rings=2 if distance > 0.1 else 1)
            if design.gap(peaks.top) > allowed / 3:
                self.complete, self._pooled = False, self._pooled + 1
                return peaks, False
            distance = 0.0
        rough = self._rough and distance > 1e-4
        peaks = self.survey(design, rough)
        self._settled = design.gap(peaks.top) < 1e-3 * design.size
        return peaks, not rough

    def survey(self, design: Design, rough: bool) -> Peaks:
        """A sweep of all candidates. Collective."""
        self.complete, self._pooled = True, 0
        self._values = gains(self.candidates.rows, design, rough=rough)
        if rough:
            swept = self.candidates.take(design.index, self._values)
            self._rough = np.allclose(swept, design.gains, rtol=0, atol=1e-4 * design.level)
            if not self._rough:
                return self.survey(design, rough=False)
        return self._peaks(design)

    def _pool(self, design: Design, rings: int) -> Peaks:
        candidates, local = self.candidates, design.index - self.candidates.first
        assert candidates.neighbours is not None
        own = local[(local >= 0) & (local < len(self._values))]
        pool = np.union1d(own, local_maxima(candidates, self._values, 0.9 * design.level))
        for _ in range(rings):
            pool = np.unique(candidates.neighbours[pool].indices)
        self._values[:] = 0.0
        self._values[pool] = gains(candidates.rows.T.take(pool, axis=1).T, design)
        return self._peaks(design)

    def _peaks(self, design: Design) -> Peaks:
        found = local_maxima(self.candidates, self._values, design.level)
        return highest(self.candidates, self._values, found, self.count)
