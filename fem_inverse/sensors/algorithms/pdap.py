"""The primal-dual active point method: insert the peaks of the gain, then optimise the weights."""

from functools import partial
from math import inf, nan

from fem_inverse.parallel import from_root
from fem_inverse.sensors.algorithms.interior import interior_point
from fem_inverse.sensors.algorithms.optimal_weights import optimal_weights
from fem_inverse.sensors.algorithms.peaks import PeakFinder
from fem_inverse.sensors.algorithms.progress import CertifiedDesign, Progress
from fem_inverse.sensors.algorithms.pruning import prune
from fem_inverse.sensors.candidates import Candidates
from fem_inverse.sensors.design import Design
from fem_inverse.sensors.gains import Peaks

_PATIENCE = 6  # iterations without progress


def pdap(design: Design, candidates: Candidates, progress: Progress) -> CertifiedDesign:
    """One new point in each iteration. Collective."""
    return _pdap(design, PeakFinder(candidates, 1), progress)


def multi_pdap(design: Design, candidates: Candidates, progress: Progress) -> CertifiedDesign:
    """Every local maximum of the gain that is worth its cost, up to 4 n of them. Collective."""
    return _pdap(design, PeakFinder(candidates, 4 * candidates.shape[1]), progress)


def _pdap(design: Design, finder: PeakFinder, progress: Progress) -> CertifiedDesign:
    """Find the peaks of the gain, add them to the support, optimise the weights, and prune."""

    def step(design: Design, peaks: Peaks, gap: float) -> Design:
        better = design.extended(peaks.index, peaks.rows)
        better = optimal_weights(better, gap, progress.allowed(design), exact=finder.count == 1)
        n = better.rows.shape[-1]
        better = prune(better) if len(better.index) > n * (n + 1) // 2 else better
        return better if better.value else design

    if design.problem.singular:
        return interior_point(design, finder.candidates, progress, finder.count)
    gap, ending = inf, _Ending(finder, progress)
    while True:
        peaks = finder.find(design, gap, progress.allowed(design))
        gap = design.gap(peaks.top)
        if result := ending.at(design, gap):
            return result
        design = from_root(progress.comm, partial(step, design, peaks, gap))


class _Ending:
    """Records the iterates, and decides when the search has converged or has stalled."""

    def __init__(self, finder: PeakFinder, progress: Progress) -> None:
        self._finder, self._progress = finder, progress
        self._least_gap, self._lowest, self._idle = inf, inf, 0

    def at(self, design: Design, gap: float) -> CertifiedDesign | None:
        finder, progress, allowed = self._finder, self._progress, self._progress.allowed(design)
        lower = design.objective < self._lowest - 1e-12 * design.size
        self._idle = 0 if lower or gap < self._least_gap / 2 else self._idle + 1
        self._least_gap = min(self._least_gap, gap)
        self._lowest = min(self._lowest, design.objective)
        reason = progress.record(design, gap if finder.complete else nan)
        stalled = self._idle >= _PATIENCE and finder.complete
        balanced = self._idle > 0 or design.imbalance <= 10 * allowed
        if not (reason or stalled or (finder.exact and gap <= allowed and balanced)):
            return None
        gap = gap if finder.exact else design.gap(finder.everywhere(design).top)
        if reason or gap <= allowed:
            return progress.end(design, gap, reason or "")
        if (stall := progress.stall(design, gap)).converged:
            return stall
        return interior_point(design, finder.candidates, progress, finder.count)
