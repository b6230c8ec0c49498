"""One recorded trial: its usable samples, and when its movement starts and stops."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fem_inverse.arrays import Array
from fem_inverse.sensorimotor.trials.glitches import false_samples, resolution, without_repeats

THRESHOLD = 0.05  # of the peak speed
_LONGEST_GAP = 0.05  # s
_WIDEST_FILTER = 0.025  # s


class Unusable(Exception):
    """A trial must be left out, for a reason that others may share, with the cure if they do."""

    def __init__(self, reason: str, cure: str) -> None:
        super().__init__(reason)
        self.reason, self.cure = reason, cure


@dataclass(frozen=True, eq=False)
class Recording:
    """Finite values, one row at each of some increasing times. It began at the time `first`."""

    times: Array
    values: Array
    first: float

    @classmethod
    def of(cls, rows: Array) -> Self:
        """From rows of a time and its values, without those that are incomplete or repeated."""
        known = rows[np.isfinite(rows).all(axis=1)]
        if (np.diff(known[:, 0]) <= 0).any():
            known = known[np.sort(np.unique(known, axis=0, return_index=True)[1])]
        if (np.diff(known[:, 0]) <= 0).any():
            raise Unusable(
                "its times do not increase",
                "Give each trial its own label, and its rows in order with unrounded times.",
            )
        if len(known) < 3:
            raise Unusable(
                "it has fewer than 3 complete samples",
                "Check that no column is empty, and that all rows of a trial have one label.",
            )
        return cls(known[:, 0], known[:, 1:], float(rows[np.isfinite(rows[:, 0]), 0].min()))

    def without_repeats(self) -> Self:
        times, values = without_repeats(self.times, self.values)
        if times is self.times or len(times) < 3:
            return self
        return type(self)(times, values, self.first + times[0] - self.times[0])

    def without_false_samples(self) -> Self:
        false = false_samples(self.times, self.values, self.noise)
        if not false.any() or false.mean() > 0.5:
            return self
        return type(self)(self.times[~false], self.values[~false], self.first)

    @cached_property
    def spacing(self) -> float:
        return float(np.median(np.diff(self.times)))

    @cached_property
    def distances(self) -> Array:
        """From the first position."""
        return np.asarray(np.linalg.norm(self.values - self.values[0], axis=1))

    @cached_property
    def noise(self) -> float:
        """The standard deviation of the sensor, from each sample's distance to its neighbours."""
        t, p = self.times[:, None], self.values
        share = (t[1:-1] - t[:-2]) / (t[2:] - t[:-2])
        rough = p[1:-1] - (1 - share) * p[:-2] - share * p[2:]
        if len(rough) < 10:
            return 0.0
        # One more difference removes the hand's acceleration. For white noise it has variance 5.
        white = np.median(abs(np.diff(rough, axis=0)), axis=0).max() / (0.6745 * 5**0.5)
        return max(float(white), resolution(p) / 12**0.5)

    @cached_property
    def speed(self) -> Array:
        """By central differences, after just enough smoothing to keep noise below the threshold."""
        speed = self._speed(self.values)
        peak = float(np.sort(speed)[-3:].min())
        if self.noise / self.spacing <= 0.02 * peak:
            return speed
        peak = max(float(self._smoothed_speed(_WIDEST_FILTER).max()), 1e-12)
        width = (self.spacing * (self.noise / (0.008 * peak)) ** 2 / (4 * np.pi**0.5)) ** (1 / 3)
        return self._smoothed_speed(min(width, _WIDEST_FILTER))

    def _speed(self, positions: Array) -> Array:
        index = np.arange(len(positions))
        before, after = np.maximum(index - 1, 0), np.minimum(index + 1, index[-1])
        paths = np.linalg.norm(positions[after] - positions[before], axis=1)
        return np.asarray(paths / (self.times[after] - self.times[before]))

    def _smoothed_speed(self, width: float) -> Array:
        grid, step = np.linspace(self.times[0], self.times[-1], len(self.times), retstep=True)
        smooth = gaussian_filter1d(self.at(grid), width / step, axis=0, mode="reflect")
        speed = np.linalg.norm(np.gradient(smooth, step, axis=0), axis=1)
        # Reflection brings any hand to rest at the ends, so there the speed further in is used.
        edge = min(int(np.ceil(width / step)), (len(grid) - 1) // 2)
        inner = slice(edge, len(grid) - edge)
        return np.asarray(np.interp(self.times, grid[inner], speed[inner]))

    @cached_property
    def _peak(self) -> int:
        """The fastest sample on the way out: a recording may include the way back."""
        return int(self.speed[: self.distances.argmax() + 1].argmax())

    @cached_property
    def _slow(self) -> Array:
        return np.flatnonzero(self.speed <= THRESHOLD * self.speed[self._peak])

    @property
    def ends_at_rest(self) -> bool:
        return len(self.times) - 1 in self._slow

    @cached_property
    def onset(self) -> float | None:
        """The last crossing of the threshold before the peak, if one was recorded."""
        before = self._slow[self._slow < self._peak]
        return self._crossing(before[-1], before[-1] + 1) if len(before) else None

    @cached_property
    def offset(self) -> float | None:
        """The first crossing after the peak, if one was recorded."""
        after = self._slow[self._slow > self._peak]
        return self._crossing(after[0], after[0] - 1) if len(after) else None

    def _crossing(self, slow: int, fast: int) -> float:
        pair = [slow, fast]
        level = THRESHOLD * self.speed[self._peak]
        return float(np.interp(level, self.speed[pair], self.times[pair]))

    def at(self, times: Array) -> Array:
        """Interpolated linearly, and held beyond the ends."""
        return np.column_stack([np.interp(times, self.times, column) for column in self.values.T])

    def require_unbroken(self, start: float, end: float, longest: float = _LONGEST_GAP) -> None:
        """Raise `Unusable` if too many samples in a row are missing between two times."""
        edges = np.r_[self.first, self.times]
        gaps = np.diff(edges)[(edges[1:] > start) & (edges[:-1] < end)]
        if gaps.max(initial=0) > 1.001 * max(longest, 3 * self.spacing):
            raise Unusable("it has a gap during the movement", "Fill in the missing samples.")
