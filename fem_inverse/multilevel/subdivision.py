"""How cells are cut into children, in terms of the reference cell.

Every vertex of a child is the centre of a vertex, edge, face or interior of its parent. These
centres are the parent's *sites*, numbered by dimension and then as in Basix.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from fem_inverse.arrays import Array
from fem_inverse.fem.spaces import accumulated, owned_cells
from fem_inverse.parallel import global_any


@dataclass(frozen=True)
class Subdivision:
    """The children of this rank's owned cells."""

    parents: Array  # the local index of each child's parent, in ascending order
    kinds: Array  # each child's row of `shapes`
    shapes: Array  # for each kind of child, the sites at its vertices
    split: list[Array]  # for each dimension from 0: the local entities whose centres are used

    @cached_property
    def members(self) -> list[Array]:
        """The children of each kind."""
        order = np.argsort(self.kinds.astype(np.int16), kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.kinds, minlength=len(self.shapes))))[:-1]


@cache
def sites(cell: basix.CellType) -> tuple[Array, Array]:
    """Each site's reference point, and the vertices of its entity as a bit mask."""
    entities = [vertices for level in basix.topology(cell) for vertices in level]
    points = np.array([basix.geometry(cell)[vertices].mean(axis=0) for vertices in entities])
    return points, np.array([sum(1 << v for v in vertices) for vertices in entities])


def entity_count(mesh: Mesh, dim: int) -> int:
    """The number of local entities, ghosts included."""
    mesh.topology.create_entities(dim)
    index_map = mesh.topology.index_map(dim)
    return int(index_map.size_local + index_map.num_ghosts)


def cell_entities(mesh: Mesh, dim: int) -> Array:
    """The entities of each local cell, ghosts included, shape (cells, entities of a cell)."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    width = len(basix.topology(mesh.basix_cell())[dim])
    return topology.connectivity(topology.dim, dim).array.reshape(-1, width)


def summed(mesh: Mesh, dim: int, values: Array) -> Array:
    """For each local entity, the sum of the integers that all ranks give it. Collective."""
    if mesh.comm.size == 1:
        return values.astype(np.int64)
    return accumulated(la.vector(mesh.topology.index_map(dim), dtype=np.int64), values)


def vertex_points(mesh: Mesh) -> Array:
    """The coordinates of the local vertices of a mesh of straight cells."""
    nodes = np.empty(entity_count(mesh, 0), dtype=np.int32)
    nodes[cell_entities(mesh, 0)] = mesh.geometry.dofmaps[0]
    return mesh.geometry.x[nodes, : mesh.geometry.dim]


def centres(mesh: Mesh, dim: int, points: Array) -> Array:
    """The centres of the local entities, given the `vertex_points`."""
    if dim == 0:
        return points
    corners = points[_vertices(mesh, dim).T]
    # Sorted, so that not even the rounding errors depend on the vertices' numbers.
    return np.asarray((np.sort(corners, axis=0) if len(corners) > 2 else corners).mean(axis=0))


def _vertices(mesh: Mesh, dim: int) -> Array:
    mesh.topology.create_entities(dim)
    width = len(basix.topology(mesh.basix_cell())[dim][0])
    return mesh.topology.connectivity(dim, 0).array.reshape(-1, width)


def halve(mesh: Mesh) -> Subdivision:
    """Cut every quadrilateral or hexahedron in two along each axis. Collective."""
    cell, dim, cells = mesh.basix_cell(), mesh.topology.dim, owned_cells(mesh)
    corners = basix.geometry(cell)
    site_at = {tuple(point): site for site, point in enumerate(sites(cell)[0])}
    shapes = np.array([site_at[tuple((a + b) / 2)] for a, b in product(corners, repeat=2)])
    count = len(corners)
    split = [np.ones(entity_count(mesh, d), dtype=bool) for d in range(dim + 1)]
    kinds = np.tile(np.arange(count), len(cells))
    return Subdivision(np.repeat(cells, count), kinds, shapes.reshape(count, count), split)


def bisect(mesh: Mesh, marked: Array) -> Subdivision:
    """Split the edges of the marked simplices, and as many more as keep the cells' shapes good.

    This is the method of Plaza and Carey (Appl. Numer. Math. 32, 2000): a triangle with a split
    edge also splits its longest, and each cell is bisected along its split edges, longest first.
    Edges of equal length are ordered by position and not, as in DOLFINx, by their numbers, so the
    result does not depend on the partition. Collective.
    """
    ends = np.array(basix.topology(mesh.basix_cell())[1])
    edges, priority = cell_entities(mesh, 1), _priorities(mesh)
    split = np.zeros(len(priority), dtype=bool)
    split[edges[marked]] = True
    split = _closure(mesh, split, priority)

    parents, corners = owned_cells(mesh), mesh.topology.dim + 1
    edges = edges[: len(parents)]
    children = np.tile(np.arange(corners, dtype=np.int8), (len(parents), 1))
    for turn in np.argsort(-priority[edges], axis=1).T:
        edge = turn[parents]
        at_start, at_end = children == ends[edge, :1], children == ends[edge, 1:]
        cut = np.flatnonzero(split[edges[parents, edge]] & at_start.any(1) & at_end.any(1))
        middle = (corners + edge[cut, None]).astype(np.int8)
        others = np.where(at_start[cut], middle, children[cut])
        children[cut] = np.where(at_end[cut], middle, children[cut])
        children, parents = np.vstack([children, others]), np.append(parents, parents[cut])

    order = np.argsort(parents, kind="stable")
    digits = (corners + len(ends),) * corners
    codes = np.ravel_multi_index(tuple(children[order].T), digits)
    present = np.bincount(codes, minlength=1) > 0
    shapes = np.column_stack(np.unravel_index(np.flatnonzero(present), digits))
    vertices = np.ones(entity_count(mesh, 0), dtype=bool)
    return Subdivision(parents[order], (np.cumsum(present) - 1)[codes], shapes, [vertices, split])


def _priorities(mesh: Mesh) -> Array:
    """The place of each local edge in the order by length, and then by position."""
    start, end = vertex_points(mesh)[_vertices(mesh, 1).T]
    order = np.lexsort((*(start + end).T, ((end - start) ** 2).sum(axis=1)))
    priority = np.empty_like(order)
    priority[order] = np.arange(len(order))
    return priority


def _closure(mesh: Mesh, split: Array, priority: Array) -> Array:
    """Add the longest edge of each triangle with a split edge, until there is none to add."""
    if mesh.topology.dim == 1:
        return summed(mesh, 1, split) > 0
    sides = [face[1] for face in basix.cell.sub_entity_connectivity(mesh.basix_cell())[2]]
    triangles = cell_entities(mesh, 1)[:, sides].reshape(-1, 3)
    longest = triangles[np.arange(len(triangles)), priority[triangles].argmax(axis=1)]
    a, b, c = np.ascontiguousarray(triangles.T)
    while True:
        split, grown = summed(mesh, 1, split) > 0, False
        while len(missing := longest[(split[a] | split[b] | split[c]) & ~split[longest]]):
            split[missing] = grown = True
        if not global_any(mesh.comm, grown):
            return split
