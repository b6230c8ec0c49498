"""The impulse responses in the muscle, as a table that each rank holds. Nothing communicates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from fem_inverse.arrays import Array, Indices, Mask
from fem_inverse.errors import SolveError

_SECOND = np.array(
    [[basix.index(*(a + b)) for b in np.eye(3, dtype=int)] for a in np.eye(3, dtype=int)]
)


class OutsideMuscle(SolveError):
    """A point of a fibre lies outside the muscle."""


@dataclass(frozen=True, eq=False)
class Table:
    """Lagrange functions on the muscle's tetrahedra, one for each electrode.

    Attributes
    ----------
    corners : ndarray, shape (cells, 4, 3)
    rows : ndarray, shape (cells, unknowns of a cell)
        The rows of `values` that belong to each cell.
    values : ndarray, shape (unknowns, electrodes)
    """

    degree: int
    corners: Array
    rows: Indices
    values: Array

    @cached_property
    def _element(self) -> Any:
        kind = basix.ElementFamily.P, basix.CellType.tetrahedron
        return basix.create_element(*kind, self.degree, basix.LagrangeVariant.gll_warped)

    @cached_property
    def _inverses(self) -> Array:
        """For each cell, the derivatives of the reference coordinates, one a column."""
        return np.linalg.inv(self.corners[:, 1:] - self.corners[:, :1])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.corners.mean(axis=1))

    def contains(self, points: ArrayLike) -> Mask:
        return self._locate(np.asarray(points, dtype=float))[0] >= 0

    def _locate(self, points: Array) -> tuple[Indices, Array]:
        cells, reference = np.full(len(points), -1), np.zeros((len(points), 3))
        left = np.flatnonzero(np.isfinite(points).all(axis=1))
        for count in (12, 200):
            if len(left):
                near = self._tree.query(points[left], k=range(1, min(count, len(self.rows)) + 1))[1]
                offsets = points[left, None] - self.corners[near, 0]
                local = np.einsum("pca,pcab->pcb", offsets, self._inverses[near])
                depth = np.minimum(local.min(axis=2), 1 - local.sum(axis=2))
                best = np.arange(len(left)), depth.argmax(axis=1)
                found = depth[best] > -1e-10
                cells[left[found]], reference[left[found]] = near[best][found], local[best][found]
                left = left[~found]
        return cells, reference

    def evaluate(self, points: ArrayLike, order: int = 0) -> list[Array]:
        """The values (p, k), and up to `order` the gradients (3, p, k) and Hessians (3, 3, p, k).

        Raises `OutsideMuscle` unless all p points lie in the muscle.
        """
        points = np.asarray(points, dtype=float)
        cells, reference = self._locate(points)
        if (cells < 0).any():
            x, y, z = points[cells.argmin()]
            raise OutsideMuscle(f"The point ({x:.4g}, {y:.4g}, {z:.4g}) lies outside the muscle.")
        basis, inverse = self._element.tabulate(order, reference)[..., 0], self._inverses[cells]
        tables = [basis[:1].transpose(1, 0, 2)]
        if order > 0:
            tables.append(inverse @ basis[1:4].transpose(1, 0, 2))
        if order > 1:
            second = np.einsum("pai,pbj->pabij", inverse, inverse).reshape(-1, 9, 9)
            tables.append(second @ basis[_SECOND.ravel()].transpose(1, 0, 2))
        every = (np.concatenate(tables, axis=1) @ self.values[self.rows[cells]]).transpose(1, 0, 2)
        parts = every[0], every[1:4], every[4:].reshape(-1, 3, *every.shape[1:])
        return list(parts[: order + 1])
