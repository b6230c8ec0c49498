"""Measured points as the pixels of a regular grid. Serial."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from fem_inverse.arrays import Array
from fem_inverse.identification.data import PointData

_SPARSEST = 20  # pixels of the grid for each point
_OFF = 0.05  # of a pixel, by which rounded coordinates may miss it


@dataclass(frozen=True)
class Raster:
    """An axis along which the points do not spread has one pixel."""

    origin: Array
    spacing: Array
    shape: tuple[int, ...]

    @classmethod
    def around(cls, sets: Sequence[Array]) -> Self:
        """The grid on which the first set of points lies, or else one that is as dense."""
        first, points = sets[0], np.vstack(sets)
        extent = np.ptp(points, axis=0)
        flat = extent <= 1e-9 * extent.max()
        spacing = np.array([_step(x) for x in first.T])
        spacing[flat] = np.inf
        grid = cls._covering(points, first[0], spacing)
        if grid._holds(first) and np.prod(grid.shape, dtype=float) <= _SPARSEST * len(first):
            return grid
        sample, dim = first[:: 1 + len(first) // 1000], int(np.count_nonzero(~flat))
        count = min(len(first) - 1, 4**dim)
        radius = np.median(KDTree(first).query(sample, k=[count + 1])[0])
        step = radius * ([2, np.pi, 4.19][dim - 1] / max(count, 1)) ** (1 / dim)
        step = max(step, (extent[~flat].prod() / _SPARSEST / len(points)) ** (1 / dim))
        return cls._covering(points, points.min(axis=0), np.where(flat, np.inf, step))

    @classmethod
    def _covering(cls, points: Array, anchor: Array, spacing: Array) -> Self:
        ends = (np.array([points.min(axis=0), points.max(axis=0)]) - anchor) / spacing
        low, high = np.ceil(ends[0] - _OFF), np.floor(ends[1] + _OFF)
        origin = anchor + low * np.where(np.isfinite(spacing), spacing, 0.0)
        return cls(origin, spacing, tuple(int(n) for n in high - low + 1))

    def _holds(self, points: Array) -> bool:
        places = (points - self.origin) / self.spacing
        return bool(abs(places - np.rint(places)).max() <= _OFF)

    @property
    def points(self) -> Array:
        steps = np.where(np.isfinite(self.spacing), self.spacing, 0.0)
        return np.asarray(self.origin + steps * np.indices(self.shape).reshape(len(steps), -1).T)

    def images(self, data: PointData) -> Array:
        """The complex components, shape (k, *shape), with NaN where nothing was measured."""
        used = data.weights.all(axis=1)
        points, values = data.points[used], data.values[used].view(complex)
        images = np.full((values.shape[1], np.prod(self.shape)), complex(np.nan, np.nan))
        if self._holds(points):
            pixels = np.rint((points - self.origin) / self.spacing).astype(int)
            images[:, np.ravel_multi_index(pixels.T, self.shape)] = values.T
        else:
            tree, centres = KDTree(points), self.points
            gap = np.median(tree.query(points[:: 1 + len(points) // 1000], k=[2])[0])
            near = tree.query(centres)[0] <= max(1.5 * gap, self.spacing.min())
            images[:, near] = np.ascontiguousarray(data._local_fit()(centres[near])).view(complex).T
        return images.reshape(-1, *self.shape)


def _step(x: Array) -> float:
    """That of an even spacing with gaps, if the coordinates have one."""
    gaps = np.diff(np.unique(x))
    if not len(gaps := gaps[gaps > 1e-5 * np.ptp(x)]):
        return np.inf
    return float(np.ptp(x) / np.rint(gaps / np.median(gaps)).clip(1).sum())
