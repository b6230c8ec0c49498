"""Finding the cell of each point, on whichever rank that is."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from fem_inverse.arrays import Array
from fem_inverse.distributed.routes import Route
from fem_inverse.fem.spaces import (
    cell_centres,
    cell_chunks,
    cell_geometry,
    cell_labels,
    determinant,
    geometry_element,
    inverse,
    owned_cells,
)
from fem_inverse.parallel import concatenate, global_any, shared_comm

_TOLERANCE = 1e-6  # of the mesh's diameter: files round the coordinates of boundary points
_OVERSHOOT = 0.1  # of the nearest cell: but on a graded mesh that may be many cells
_CHUNK = 5_000  # points at a time, which bounds the memory of the search


@dataclass(frozen=True)
class Located:
    """Where this rank's points lie, and which points of any rank lie in its cells.

    Attributes
    ----------
    found, distance : ndarray
        For each of this rank's points, whether it has a cell, and how far that is.
    route : Route
        Takes a row for each found point to the rank of its cell.
    cells, reference : ndarray
        For each point that arrives, its cell and its place in the reference cell.
    """

    found: Array
    distance: Array
    route: Route
    cells: Array
    reference: Array


class Locator:
    """A rank searches only for the points near its own cells. All calls are collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.cells, self.comm = mesh, owned_cells(mesh), shared_comm(mesh.comm)
        self.element = geometry_element(mesh)
        nodes = mesh.geometry.x[:, : mesh.geometry.dim]
        bounds = np.array([nodes.min(axis=0, initial=np.inf), nodes.max(axis=0, initial=-np.inf)])
        everyone = concatenate(mesh.comm, [bounds])
        diameter = np.linalg.norm(everyone[:, 1].max(axis=0) - everyone[:, 0].min(axis=0))
        self.tolerance = padding = _TOLERANCE * float(diameter)
        self.embedded = mesh.topology.dim < mesh.geometry.dim
        if self.element.degree > 1 or self.embedded:  # what is curved bulges beyond its nodes
            widths = (np.ptp(cell_geometry(mesh, own), axis=1) for own in cell_chunks(mesh))
            padding += 0.15 * max(own.max(initial=0) for own in widths)
        self._boxes = concatenate(mesh.comm, [bounds + np.array([[-padding], [padding]])])
        self.padding, self._searched = padding, False

    def locate(self, points: Array, *, extend: bool = False) -> Located:
        """Each rank passes its own points, shape (n, dim). Each gets at most one cell.

        With `extend`, a point outside the mesh goes to the rim of a near cell.
        """
        answers = self._ask(points, [*_in_boxes(points, np.arange(len(points)), self._boxes)])
        lost = np.ones(len(points), dtype=bool)
        lost[answers[0]] = False
        if extend and global_any(self.comm, lost):
            more = self._ask(points, [np.flatnonzero(lost)] * self.comm.size, nearest=True)
            answers = [*map(np.concatenate, zip(answers, more, strict=True))]
        order, distance = np.argsort(answers[0]), np.full(len(points), np.inf)
        rows, gaps, ranks, cells, reference = (each[order] for each in answers)
        distance[rows], route = gaps, Route(self.comm, ranks)
        return Located(np.isfinite(distance), distance, route, *map(route.send, (cells, reference)))

    def _ask(self, points: Array, asked: list[Array], *, nearest: bool = False) -> list[Array]:
        """Ask each rank for some rows. Returns the best answers' rows, gaps, ranks and places."""
        rows, ranks = np.concatenate(asked), np.repeat(np.arange(len(asked)), [*map(len, asked)])
        route = Route(self.comm, ranks)
        gaps, cells, reference = self._find(route.send(points[rows]), nearest=nearest)
        labels = np.append(cell_labels(self.mesh), -1)[cells]
        gaps, labels, cells, reference = map(route.back, (gaps, labels, cells, reference))
        hits = np.flatnonzero(np.isfinite(gaps))
        best = hits[_best(rows[hits], gaps[hits], labels[hits])]
        return [each[best] for each in (rows, gaps, ranks, cells, reference)]

    def _find(self, points: Array, *, nearest: bool) -> tuple[Array, Array, Array]:
        """For each point its distance, which is infinite unless it is found here, and its place."""
        gaps, cells = np.full(len(points), np.inf), np.full(len(points), -1, dtype=np.int32)
        reference = np.zeros((len(points), self.mesh.topology.dim))
        if len(self.cells) and len(points):
            tree = None if nearest else self._tree(points)
            for start in range(0, len(points), _CHUNK):
                rows, *found = self._among(points[start : start + _CHUNK], tree)
                gaps[start + rows], cells[start + rows], reference[start + rows] = found
        return gaps, cells, reference

    def _tree(self, points: Array) -> Any:
        """The boxes of all cells; or of only those within reach, for a first few points."""
        mesh, cells, dim = self.mesh, self.cells, self.mesh.topology.dim
        again, self._searched = self._searched, True
        if again or 20 * len(points) >= len(cells) or self.element.degree > 1:
            return self._whole_tree
        reach = mesh.h(dim, cells).max() + 2 * self.padding
        nodes = mesh.geometry.x[:, : points.shape[1]]
        near = np.isfinite(KDTree(points).query(nodes, distance_upper_bound=1.01 * reach)[0])
        cells = np.union1d(cells[:1], cells[near[mesh.geometry.dofmaps[0][cells, 0]]])
        return geometry.bb_tree(mesh, dim, padding=self.padding, entities=cells)

    @cached_property
    def _whole_tree(self) -> Any:
        dim = self.mesh.topology.dim
        return geometry.bb_tree(self.mesh, dim, padding=self.padding, entities=self.cells)

    @cached_property
    def _centres(self) -> KDTree:
        return KDTree(cell_centres(self.mesh), balanced_tree=False, compact_nodes=False)

    def _among(self, points: Array, tree: Any) -> tuple[Array, ...]:
        """The rows of the points found, their distances, cells and reference coordinates."""
        if nearest := tree is None:
            count = min(8, len(self.cells))
            cells = self._centres.query(points, k=count)[1].ravel()
            whose = np.repeat(np.arange(len(points)), count)
        else:
            padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
            hits = geometry.compute_collisions_points(tree, padded)
            cells, whose = hits.array, np.repeat(np.arange(len(points)), np.diff(hits.offsets))
        corners = cell_geometry(self.mesh, cells) - points[whose, None]
        reference, distance, overshoot = self._pull_back(corners)
        distance[(distance < 1e-6 * self.tolerance) & (overshoot < 1e-6)] = 0.0
        reach = (
            _OVERSHOOT * np.ptp(corners, axis=1).max(axis=1) if self.embedded else self.tolerance
        )
        near = np.flatnonzero(nearest | ((distance <= reach) & (overshoot <= _OVERSHOOT)))
        labels = cell_labels(self.mesh)[cells[near]]
        best = near[_best(whose[near], distance[near], labels)]
        return whose[best], distance[best], cells[best], reference[best]

    def _pull_back(self, corners: Array) -> tuple[Array, Array, Array]:
        """For each cell, a reference point whose image is at or near the origin, and how near.

        That is given in space, and in the reference cell.
        """
        reference = np.tile(self.element.points.mean(axis=0), (len(corners), 1))
        if len(corners) == 0:
            return reference, np.zeros(0), np.zeros(0)
        simplex = self.mesh.ufl_cell().is_simplex
        moving = np.arange(len(corners))
        for _ in range(1 if simplex and self.element.degree == 1 else 20):
            table = self.element.tabulate(1, reference[moving])[..., 0].transpose(1, 0, 2)
            image = table @ corners[moving]
            jacobian = image[:, 1:].transpose(0, 2, 1)
            jacobian[determinant(jacobian) == 0] = np.eye(*jacobian.shape[1:])
            step = (inverse(jacobian) @ image[:, 0, :, None])[..., 0]
            before = reference[moving]
            reference[moving] = np.clip(before - step, -0.25, 1.25)
            moving = moving[abs(reference[moving] - before).max(axis=1) > 1e-10]
            if len(moving) == 0:
                break
        inside = _clipped(reference, self.mesh.topology.cell_name())
        shapes = self.element.tabulate(0, inside)[0, :, :, 0]
        distance = np.linalg.norm(np.einsum("nk,nkd->nd", shapes, corners), axis=1)
        return inside, distance, abs(reference - inside).max(axis=1)


def _clipped(reference: Array, cell: str) -> Array:
    """Points of the reference cell that are at or near the given ones."""
    inside: Array = np.clip(reference, 0.0, 1.0)
    if cell == "pyramid":
        inside[:, :2] = np.minimum(inside[:, :2], 1 - inside[:, 2:])
    simplex = inside[:, : {"triangle": 2, "prism": 2, "tetrahedron": 3}.get(cell, 0)]
    simplex /= np.maximum(simplex.sum(axis=1, keepdims=True), 1.0)
    return inside


def _in_boxes(points: Array, rows: Array, boxes: Array) -> Iterator[Array]:
    """For each box, those of the rows that lie in it. Ranks next in number are mostly near."""
    own = points[rows]
    rows = rows[((boxes[:, 0].min(axis=0) <= own) & (own <= boxes[:, 1].max(axis=0))).all(axis=1)]
    del own
    if len(boxes) == 1:
        yield rows
        return
    for half in np.array_split(boxes, 2):
        yield from _in_boxes(points, rows, half)


def _best(points: Array, distances: Array, labels: Array) -> Array:
    """For each point its nearest candidate. Labels break ties, whatever the partition."""
    order = np.lexsort((labels, distances, points))
    return order[np.flatnonzero(np.diff(points[order], prepend=-1))]
