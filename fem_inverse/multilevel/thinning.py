"""A coarser mesh of any plane body of triangles, from about a quarter of its vertices."""

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from scipy.sparse import coo_array
from scipy.spatial import Delaunay, QhullError

from fem_inverse.arrays import Array, spatial_order
from fem_inverse.fem.search import Locator
from fem_inverse.fem.spaces import determinant, owned_cells
from fem_inverse.mesh.partition import partitioner
from fem_inverse.parallel import gather_rows, global_any, global_sum, on_root, shared_comm

_CELLS = 400, 500_000  # One rank holds them all for a moment.
_CORNER = np.cos(np.radians(35))  # a turn of the boundary whose vertex stays
_AREA, _PERIMETER = 0.03, 0.05  # the most by which they may change


def thinned(mesh: Mesh) -> Mesh | None:
    """None where the result would be another body, as with a slit or a thin wall. Collective."""
    comm, geometry = shared_comm(mesh.comm), mesh.geometry
    nodes = geometry.dofmaps[0][owned_cells(mesh), :3]
    if not _CELLS[0] <= global_sum(comm, len(nodes)) <= _CELLS[1]:
        return None
    labels = gather_rows(comm, np.asarray(geometry.input_global_indices)[nodes].ravel())
    places = gather_rows(comm, geometry.x[nodes.ravel(), :2])
    _, first, old = np.unique(labels, return_index=True, return_inverse=True)
    x, old = places[first], old.reshape(-1, 3)
    drawn = on_root(comm, lambda: _triangles(x, _kept(x, old)))
    new = old if drawn is None else drawn  # the other ranks have no cells
    new = new[Locator(mesh).locate(x[new].mean(axis=1)).found]
    if global_any(comm, len(old) and not _alike(x, old, new)):
        return None
    used, cells = np.unique(new, return_inverse=True)
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    deal = partitioner(comm, int(global_sum(comm, len(new))))
    return dolfinx.mesh.create_mesh(comm, cells.reshape(-1, 3), element, x[used], deal)


def _edges(cells: Array) -> tuple[Array, Array]:
    """Each edge once, and whether it lies on the boundary."""
    ends = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1).astype(np.int64)
    _, first, counts = np.unique(ends @ [2**31, 1], return_index=True, return_counts=True)
    return ends[first], counts == 1


def _kept(x: Array, cells: Array) -> Array:
    """All corners, and then vertices of which no two are neighbours, the boundary's first."""
    edges, outer = _edges(cells)
    along = x[edges[outer, 1]] - x[edges[outer, 0]]
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    bend = np.zeros_like(x)  # the sum of the two directions from a vertex along the boundary
    np.add.at(bend, edges[outer].T, np.array([along, -along]))
    corner = (bend**2).sum(axis=1) > 2 * (1 - _CORNER)
    rank = 2 - np.isin(np.arange(len(x)), edges[outer]) - corner
    graph = coo_array((np.ones(edges.size), (edges.ravel(), edges[:, ::-1].ravel()))).tocsr()
    order, kept = spatial_order(x), np.ones(len(x), dtype=bool)
    for vertex in order[np.argsort(rank[order], kind="stable")]:
        if kept[vertex] or corner[vertex]:
            kept[graph.indices[graph.indptr[vertex] : graph.indptr[vertex + 1]]] = False
    return order[(kept | corner)[order]]


def _triangles(x: Array, vertices: Array) -> Array:
    """Delaunay's, without the flat ones along a straight boundary."""
    try:
        cells = vertices[Delaunay(x[vertices] - x[vertices].mean(axis=0)).simplices]
    except QhullError:
        return np.zeros((0, 3), dtype=np.int64)
    return np.asarray(cells[_areas(x, cells) > 1e-4 * np.ptp(x[cells], axis=1).max(axis=1) ** 2])


def _areas(x: Array, cells: Array) -> Array:
    return np.asarray(abs(determinant(x[cells[:, 1:]] - x[cells[:, :1]])) / 2)


def _alike(x: Array, old: Array, new: Array) -> bool:
    def measures(cells: Array) -> Array:
        edges, outer = _edges(cells)
        lengths = np.linalg.norm(np.diff(x[edges[outer]], axis=1), axis=2)
        return np.array([_areas(x, cells).sum(), lengths.sum()])

    if not 0 < len(new) < len(old) / 2:
        return False
    return bool((abs(measures(new) / measures(old) - 1) < [_AREA, _PERIMETER]).all())
