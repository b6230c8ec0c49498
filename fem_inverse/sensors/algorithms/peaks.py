"""Finding the peaks of the gain, at no more cost than the state of the search calls for.

With 100 to 225 sine modes, a design takes 1.8 times as long without the pool, and 1.2 times as long
without single precision.
"""

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.sensors.candidates import Candidates, owned
from fem_inverse.sensors.design import Design
from fem_inverse.sensors.gains import Peaks, gains, highest, local_maxima

_COSTLY = 2e8  # multiplications in a sweep of all candidates, from which shortcuts pay
_POOLED_SWEEPS = 7  # between two sweeps of all candidates
# Gaps relative to the objective, from which on a pool serves, a narrow one does, and single
# precision no longer does.
_POOL_GAP, _NARROW_GAP, _DOUBLE_GAP = 0.5, 0.1, 1e-4


class PeakFinder:
    """Finds up to `count` peaks. All calls are collective.

    Where a sweep is costly, most cover only a pool: the surroundings of the support and of the high
    peaks. The others are in single precision, but for those that may be the last.

    Attributes
    ----------
    complete, exact : bool
        Whether the last sweep covered all candidates, and did so in double precision.
    """

    def __init__(self, candidates: Candidates, count: int) -> None:
        self.candidates, self.count = candidates, count
        (rows, width), n = candidates.matrix.size, len(candidates.names)
        self._single_precision = costly = count > 1 and rows * width * n > _COSTLY
        self._pools = costly and candidates.neighbours is not None
        self.complete, self.exact, self._pooled = True, True, 0
        self._values: Array = np.zeros(0)

    def find(self, design: Design, gap: float, allowed: float) -> Peaks:
        """`gap` is the last one known, and `allowed` that at which the search ends."""
        distance = gap / design.size
        if self._pools and distance < _POOL_GAP and self._pooled < _POOLED_SWEEPS:
            peaks = self._in_pool(design, rings=2 if distance > _NARROW_GAP else 1)
            if design.gap(peaks.top) > allowed / 3:
                return peaks
            distance = 0.0
        return self.everywhere(design, rough=self._single_precision and distance > _DOUBLE_GAP)

    def everywhere(self, design: Design, *, rough: bool = False) -> Peaks:
        self.complete, self.exact, self._pooled = True, not rough, 0
        self._values = gains(self.candidates.rows, design, rough=rough)
        if rough:
            swept = self.candidates.take(design.index, self._values)
            if not np.allclose(swept, design.gains, rtol=0, atol=1e-4 * design.level):
                self._single_precision = False
                return self.everywhere(design)
        return self._peaks(design)

    def _in_pool(self, design: Design, rings: int) -> Peaks:
        candidates = self.candidates
        assert candidates.neighbours is not None
        self.complete, self.exact, self._pooled = False, False, self._pooled + 1
        own = owned(candidates, design.index)[1]
        pool = np.union1d(own, local_maxima(candidates, self._values, 0.9 * design.level))
        for _ in range(rings):
            pool = np.unique(candidates.neighbours[pool].indices)
        self._values[:] = 0.0
        self._values[pool] = gains(candidates.rows.T.take(pool, axis=-1).T, design)
        return self._peaks(design)

    def _peaks(self, design: Design) -> Peaks:
        found = local_maxima(self.candidates, self._values, design.level)
        return highest(self.candidates, self._values, found, self.count)
