"""Values between scattered measurements, by robust local regression."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError

_POINTS_PER_TERM = 5
_CHUNK = 5000
_WHOLE = 50_000  # points; of more, only those around the queries go into a tree


def nearby(
    points: Array, queries: Array, count: int, used: Array | None = None
) -> tuple[Array, KDTree]:
    """Rows of the `used` points, and their tree, which has the `count` nearest to each query."""
    used = np.ones(len(points), dtype=bool) if used is None else used
    if (total := int(used.sum())) > _WHOLE:
        if not len(queries):
            return np.zeros(0, dtype=int), KDTree(queries)
        low, high = queries.min(axis=0), queries.max(axis=0)
        margin = np.ptp(points, axis=0).max() * (4 * count / total) ** (1 / points.shape[1])
        while margin > 0:
            inside = used.copy()
            for x, start, end in zip(points.T, low - margin, high + margin, strict=True):
                inside &= (start <= x) & (x <= end)
            tree = KDTree(points[rows := np.flatnonzero(inside)])
            if len(rows) == total or tree.query(queries, k=[count + 1])[0].max() <= margin:
                return rows, tree
            margin *= 2
    return np.flatnonzero(used), KDTree(points[used])


class LocalFit:
    """A quadratic fitted around each query point, with outliers weighted down (LOESS).

    It reproduces quadratics, also slightly beyond the data. The weights fall to zero at the last
    neighbour, so that neither the order of the rows nor ties between distances matter.
    """

    def __init__(self, points: Array, values: Array, used: Array | None = None) -> None:
        self._all, self._used = (points, values), used
        where = True if used is None else used[:, None]
        extent = points.max(0, where=where, initial=-np.inf) - points.min(
            0, where=where, initial=np.inf
        )
        self._size = float(np.linalg.norm(extent))
        axes = np.flatnonzero(extent > 1e-9 * self._size)
        self._terms = [t for n in range(3) for t in combinations_with_replacement(axes, n)]

    def __call__(self, points: Array) -> Array:
        values = self._all[1]
        chunks = [np.einsum("knc,nck->nk", w, values[rows]) for rows, w in self.kernels(points)]
        return np.vstack([values[:0], *chunks])

    def kernels(self, points: Array, columns: Any = slice(None)) -> Iterator[tuple[Array, Array]]:
        """For n points at a time, the rows (n, c) that their fits sum, with weights (k, n, c)."""
        known, values = self._all
        if len(points) == 0:
            return
        rows, self._tree = nearby(known, points, _POINTS_PER_TERM * len(self._terms), self._used)
        self._values = values[rows][:, columns]
        for chunk in np.array_split(points, len(points) // _CHUNK + 1):
            near, weights = self._fit(chunk)
            yield rows[near], weights

    def _fit(self, points: Array) -> tuple[Array, Array]:
        count = min(_POINTS_PER_TERM * len(self._terms), self._tree.n)
        distance, near = self._tree.query(points, k=np.arange(1, count + 1))
        self._check_reach(points, distance[:, 0])
        radius = distance[:, -1:] * (1.0 if count < self._tree.n else 1.5) + 1e-300
        offsets = (self._tree.data[near] - points[:, None]) / radius[..., None]
        basis = np.stack([offsets[..., list(term)].prod(axis=-1) for term in self._terms], axis=-1)
        closeness = (1 - (distance / radius) ** 3) ** 3 + 1e-12
        # Where the data lie to one side and far off, a quadratic would run wild.
        remote = np.maximum(distance[:, :1] / radius - 0.5, 0) ** 2
        orders = np.array([len(term) for term in self._terms])
        ridge = (1e-11 * (orders > 0) + 100 * remote * (orders == 2)) * closeness.sum(1)[:, None]
        values = self._values[near].transpose(2, 0, 1)
        return near, np.array([_regress(basis, closeness, ridge, column) for column in values])

    def _check_reach(self, points: Array, gaps: Array) -> None:
        worst = int(gaps.argmax())
        if gaps[worst] <= 0.1 * self._size:
            return
        spacing = np.median(self._tree.query(self._tree.data[:1000], k=[2])[0])
        if gaps[worst] > 2 * spacing:
            where = ", ".join(f"{x:g}" for x in points[worst])
            raise InputError(
                f"A value is needed at ({where}), but the nearest data point is {gaps[worst]:g} "
                "away. The data must cover that part of the mesh: check units and origin, or "
                "make the mesh smaller."
            )


def _regress(basis: Array, closeness: Array, ridge: Array, values: Array) -> Array:
    """For each row, the weights of the values in the constant term of a robust fit."""
    weights, ridge = closeness, ridge[:, None] * np.eye(basis.shape[-1])
    for _ in range(3):
        weighted = basis.mT * weights[:, None]
        coefficients = np.linalg.solve(weighted @ basis + ridge, weighted @ values[..., None])
        misfit = abs(values - (basis @ coefficients)[..., 0])
        typical = (closeness * np.sqrt(misfit)).sum(1) ** 2 / closeness.sum(1) ** 2
        weights = closeness / (1 + (misfit / (4 * typical[:, None] + 1e-300)) ** 2)
    weighted = basis.mT * weights[:, None]
    first = np.linalg.solve(weighted @ basis + ridge, np.eye(basis.shape[-1], 1))
    return np.asarray((first.mT @ weighted)[:, 0])
