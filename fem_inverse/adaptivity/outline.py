"""A mesh's boundary and its interfaces, and their way to the true geometry. All collective."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import Self

import basix
import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from fem_inverse.arrays import Array
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError, SolveError
from fem_inverse.fem.spaces import cell_geometry, determinant, geometry_element, owned_cells
from fem_inverse.mesh.domain import Domain
from fem_inverse.mesh.true_shapes import SCRIPTED, Shape, level_sets
from fem_inverse.multilevel.subdivision import cell_entities, entity_count, summed
from fem_inverse.parallel import concatenate, from_root, global_any

_FLAT, _CORNER = 1e-3, 0.8  # radians between two facets, between which they stand for a curve
_FEWEST = 3  # such bends
_STRAIGHT = 1e-9  # of an edge's length
_UNKNOWN = (
    "The mesh looks curved near %s, but its true shape is not known there. The estimate leaves out "
    "the error of that. Read the mesh from its .geo script, or give a formula that is zero on the "
    'curve, as in geometry="x**2 + y**2 - 1". If the edges are meant to be straight, give '
    "geometry=[]."
)


class Outline:
    """The edges of any mesh of a run that lie on a curved `shape`."""

    def __init__(self, shape: Shape) -> None:
        self._shape, self._middles = shape, dict[bytes, Array]()
        self._vertices: set[bytes] | None = None

    @classmethod
    def of(cls, domain: Domain, given: str | Sequence[str] | None) -> Self | None:
        """None if nothing is known to be curved. It warns of what only looks so."""
        mesh, facets = domain.mesh, _facets(domain)
        shape = SCRIPTED.get(mesh) if given is None else level_sets(given)
        movable = mesh.topology.cell_name() in ("triangle", "quadrilateral", "tetrahedron")
        if given and not movable:
            raise InputError("geometry is for meshes of triangles, quadrilaterals or tetrahedra.")
        found, known = cls(shape) if shape and movable else None, set[bytes]()
        if found is not None:
            edges = found._on_shape(mesh, _edges(facets))[0]
            found._vertices = known = {vertex.tobytes() for ends in edges for vertex in ends}
        if given and not known:
            raise InputError(
                f"The geometry {given!r} is zero along no edge of the boundary, or between regions."
            )
        if (given is None or given) and mesh.topology.dim == mesh.geometry.dim > 1:
            open_ = [x for x in _bends(facets) if not all(v.tobytes() in known for v in x)]
            if len(open_) >= _FEWEST:
                place = ", ".join(f"{x:.3g}" for x in open_[0].mean(axis=0))
                doubt(mesh.comm, _UNKNOWN, f"({place})")
        return found if known else None

    def _on_shape(self, mesh: Mesh, edges: Array) -> tuple[Array, Array]:
        """Those that are, and their true middles."""
        if (known := self._vertices) is not None:
            edges = edges[[all(end.tobytes() in known for end in ends) for ends in edges]]
        if len(new := edges[[ends.tobytes() not in self._middles for ends in edges]]):
            found = from_root(mesh.comm, lambda: self._shape(new))
            self._middles |= {ends.tobytes(): own for ends, own in zip(new, found, strict=True)}
        middles = np.reshape([self._middles[e.tobytes()] for e in edges], (-1, edges.shape[2]))
        on = np.isfinite(middles).all(axis=1)
        return edges[on], middles[on]

    def follow(self, old: Domain, new: Mesh) -> None:
        """Move the vertices that a refinement has made onto the true geometry."""
        edges, middles = self._on_shape(new, _edges(_facets(old)))
        assert self._vertices is not None
        x, cells = new.geometry.x[:, : middles.shape[1]], owned_cells(new)
        distances, nearest = KDTree(edges.mean(axis=1)).query(x)
        made, before = distances <= 1e-6 * _lengths(edges)[nearest], _volumes(new, cells)
        x[made] = middles[nearest[made]]
        self._vertices |= {own.tobytes() for own in middles + 0.0}
        if global_any(new.comm, _volumes(new, cells) / before < 0.05):
            raise SolveError(
                "A cell folds over as its edge moves to the true boundary. Start from a finer mesh."
            )

    def slivers(self, domain: Domain) -> Array:
        """For each owned cell, about the volume between it and the true geometry."""
        mesh = domain.mesh
        edges, middles = self._on_shape(mesh, _edges(_facets(domain)))
        lengths, gaps = _lengths(edges), np.linalg.norm(middles - edges.mean(axis=1), axis=1)
        sizes = np.where(gaps > _STRAIGHT * lengths, gaps * lengths ** (mesh.topology.dim - 1), 0)
        own = cell_geometry(mesh, owned_cells(mesh))[:, basix.topology(mesh.basix_cell())[1]]
        distances, nearest = KDTree(edges.mean(axis=1)).query(own.mean(axis=2))
        return np.asarray(((distances <= 1e-6 * lengths[nearest]) * sizes[nearest]).sum(axis=1))


def _facets(domain: Domain) -> Array:
    """The corners of those on the boundary or between regions, on every rank and in one order."""
    mesh, dim, cells = domain.mesh, domain.dim - 1, owned_cells(domain.mesh)
    sides, tags = cell_entities(mesh, dim)[cells], np.zeros(entity_count(mesh, dim + 1), np.int64)
    tags[domain.cell_tags.indices] = domain.cell_tags.values
    own, total = np.repeat(tags[cells], sides.shape[1]), entity_count(mesh, dim)
    count, sums = (summed(mesh, dim, np.bincount(sides.ravel(), x, total)) for x in (None, own))
    cell, side = np.nonzero((count[sides] == 1) | (sums[sides] > 2 * tags[cells, None]))
    corners = np.array(basix.topology(mesh.basix_cell())[dim])[side]
    return _in_order(concatenate(mesh.comm, cell_geometry(mesh, cells)[cell[:, None], corners]))


def _in_order(entities: Array) -> Array:
    """Distinct ones, each with its corners sorted."""
    order = np.lexsort(np.moveaxis(entities, 2, 0)[::-1])
    return np.unique(np.take_along_axis(entities, order[..., None], axis=1), axis=0) + 0.0


def _edges(facets: Array) -> Array:
    return _in_order(
        np.vstack([facets[:, pair] for pair in combinations(range(facets.shape[1]), 2)])
    )


def _lengths(edges: Array) -> Array:
    return np.asarray(np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1))


def _bends(facets: Array) -> list[Array]:
    """The vertices, or in 3D the edges, at which two facets meet at a small angle."""
    dim, meeting = facets.shape[2], defaultdict[bytes, list[int]](list)
    normals = np.linalg.svd(facets[:, 1:dim] - facets[:, :1])[2][:, -1]
    for own in combinations(range(facets.shape[1]), dim - 1):
        for k, ridge in enumerate(facets[:, own]):
            meeting[ridge.tobytes()].append(k)
    return [
        np.frombuffer(ridge).reshape(-1, dim)
        for ridge, pair in sorted(meeting.items())
        if len(pair) == 2
        and np.cos(_CORNER) < abs(normals[pair[0]] @ normals[pair[1]]) < np.cos(_FLAT)
    ]


def _volumes(mesh: Mesh, cells: Array) -> Array:
    """Their Jacobians' determinants, at each corner."""
    slopes = geometry_element(mesh).tabulate(1, basix.geometry(mesh.basix_cell()))[1:, :, :, 0]
    return determinant(np.einsum("tpk,nkd->npdt", slopes, cell_geometry(mesh, cells)))
