"""A mesh as files list it, of which each rank holds some rows. All calls are collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import basix
import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from mpi4py import MPI

from fem_inverse.arrays import Array, Indices
from fem_inverse.distributed.order import Sorting, scrambled
from fem_inverse.distributed.routes import Lookup, evenly, rounds
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError
from fem_inverse.fem.spaces import determinant
from fem_inverse.mesh.partition import partitioner
from fem_inverse.parallel import concatenate, global_sum

MOST_TAGS = 2000  # an array with more values numbers the cells, and does not group them
# How the names of arrays begin that hold no tags.
NO_TAGS = "gmsh:geometrical", "gmsh:dim", "vtk", "processid", "partition"
_CHUNK = 100_000  # cells at a time
_LOOSE = (
    "The mesh falls apart: %d cells have no neighbour. If each has its own copies of the nodes, "
    "merge those, as ParaView's Clean to Grid does."
)


class Group(NamedTuple):
    """Cells or facets with one tag. `rows` are those of this rank's elements that belong to it."""

    tag: int
    name: str
    rows: Indices


class Tagged(NamedTuple):
    """Elements by the numbers of their vertices, in any order and on any rank, and their groups."""

    vertices: Array
    groups: Sequence[Group]


@dataclass(frozen=True, eq=False)
class Listing:
    """The ranks' rows, one after another, are in the same order on any number of ranks.

    Attributes
    ----------
    x, cells : ndarray
        Coordinates; and for each cell the rows of its nodes among all ranks', in DOLFINx's order.
    regions, boundaries : ndarray
        For each cell, and for each of its sides, the groups that hold it as packed bits.
    """

    comm: MPI.Intracomm
    shape: basix.CellType
    degree: int
    x: Array
    cells: Array
    regions: Array
    boundaries: Array

    @classmethod
    def of(
        cls, comm: MPI.Intracomm, shape: basix.CellType, degree: int, x: Array, cells: Array
    ) -> Self:
        """One without groups."""
        none = np.zeros((len(cells), len(basix.topology(shape)[-2]), 0), dtype=np.uint8)
        return cls(comm, shape, degree, x, cells.astype(np.int64), none[:, 0], none)

    @property
    def element(self) -> basix.finite_element.FiniteElement:
        return equispaced_element(self.shape, self.degree)

    @property
    def dim(self) -> int:
        return len(basix.topology(self.shape)) - 1

    @property
    def vertices(self) -> Array:
        return self.cells[:, : len(basix.geometry(self.shape))]

    def spread(self) -> Self:
        """With equal shares for all ranks."""
        nodes, cells = evenly(self.comm, len(self.x)), evenly(self.comm, len(self.cells))
        rows: dict[str, Any] = {
            name: cells.send(getattr(self, name)) for name in ("cells", "regions", "boundaries")
        }
        return replace(self, x=nodes.send(self.x), **rows)

    def straight(self) -> Self:
        return replace(self, degree=1, cells=self.vertices)

    def coordinates(self, nodes: Array) -> Array:
        """Those of any ranks' nodes."""
        distinct, places = np.unique(nodes, return_inverse=True)
        return Lookup(self.comm, len(self.x), distinct)(self.x)[places.reshape(nodes.shape)]

    def with_regions(self, tagged: Tagged) -> tuple[Self, Array]:
        """Also returns for each group how many of its elements are no cells, and how many are."""
        whole = np.ones((1, self.vertices.shape[1]), dtype=np.int64)
        bits, copies, counts = _match(self.comm, weighted_keys(self.vertices, whole), tagged)
        if where := self._centres(self.vertices[copies > 1][:1]):  # which would crash DOLFINx
            raise InputError(
                f"its cells overlap: the one at ({where[0]}) is listed twice. Remove the copies."
            )
        return replace(self, regions=bits), counts

    def with_boundaries(self, tagged: Tagged) -> tuple[Self, Array]:
        """As `with_regions`. Refuses a facet of three cells, which would hang DOLFINx."""
        sides = np.array(basix.topology(self.shape)[-2])
        weights = np.eye(self.vertices.shape[1], dtype=np.int64)[sides].sum(axis=1)
        bits, sharers, counts = _match(self.comm, weighted_keys(self.vertices, weights), tagged)
        cell, side = np.divmod(np.flatnonzero(sharers > 2)[:1], len(sides))
        if len(where := self._centres(self.cells[cell[:, None], sides[side]])):
            raise InputError(
                f"its cells overlap near ({where[0]}). Cut each inclusion out of the body around "
                "it, for example with BooleanFragments."
            )
        shape = len(self.cells), len(sides), bits.shape[1]
        alone = global_sum(self.comm, (sharers.reshape(shape[:2]) == 1).all(axis=1))
        if alone > max(1, global_sum(self.comm, shape[0]) / 2):
            doubt(self.comm, _LOOSE, alone)
        return replace(self, boundaries=bits.reshape(shape)), counts

    def require_sound_cells(self) -> None:
        """Refuse cells whose Jacobian vanishes or changes sign."""
        affine = self.element.dim == self.dim + 1
        points = basix.make_quadrature(self.shape, 1 if affine else 4)[0]
        slopes = self.element.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2)
        bad = np.zeros(len(self.cells), dtype=bool)
        for chunk in rounds(self.comm, len(self.cells), _CHUNK):
            nodes = self.coordinates(self.cells[chunk])
            nodes = nodes - nodes[:, :1]
            least = 1e-13 * np.sort(np.ptp(nodes, axis=1))[:, -self.dim :].prod(axis=1)
            sizes = np.array([determinant((slope @ nodes).mT) for slope in slopes])
            bad[chunk] = ~((sizes > least).all(axis=0) | (sizes < -least).all(axis=0))
        if count := int(global_sum(self.comm, bad)):
            raise InputError(
                f"it has degenerate cells: {count} flat or tangled, the first near "
                f"({self._centres(self.cells[bad][:1])[0]}). Mesh it again, finer there, or with "
                "Mesh.HighOrderOptimize = 1 if cells are curved."
            )

    def require_conforming(self) -> None:
        """Cells that share an edge or a face must share its inner nodes, or DOLFINx crashes."""

        def distinct(keys: Array) -> float:
            return global_sum(self.comm, Sorting(self.comm, keys).firsts())

        if self.degree == 1:
            return
        corners, expected = np.eye(self.vertices.shape[1], dtype=np.int64), 0.0
        for dofs, entities in zip(
            self.element.entity_dofs, basix.topology(self.shape), strict=True
        ):
            if dofs[0]:
                weights = corners[np.array(entities)].sum(axis=1)
                expected += len(dofs[0]) * distinct(weighted_keys(self.vertices, weights))
        if expected != distinct(self.cells.reshape(-1, 1)):
            raise InputError(
                "some cells share their corners but not the nodes between them. Merge the nodes "
                "that coincide, as ParaView's Clean to Grid does."
            )

    def _centres(self, nodes: Array) -> list[str]:
        centres = concatenate(self.comm, self.coordinates(nodes).mean(axis=1))
        return [", ".join(f"{c:g}" for c in centre) for centre in centres]

    def build(self) -> tuple[dolfinx.mesh.Mesh, Array, Array]:
        """The partitioned mesh, and `regions` and `boundaries` for its cells and for its facets."""
        element = basix.ufl.element(
            "Lagrange",
            self.shape,
            self.degree,
            basix.LagrangeVariant.equispaced,
            shape=self.x.shape[1:],
        )
        deal = partitioner(self.comm, int(global_sum(self.comm, len(self.cells))))
        cells, x = np.ascontiguousarray(self.cells), np.ascontiguousarray(self.x)
        mesh = dolfinx.mesh.create_mesh(self.comm, cells, ufl.Mesh(element), x, deal)
        topology = mesh.topology
        lookup = Lookup(self.comm, len(cells), np.array(topology.original_cell_index))
        topology.create_connectivity(self.dim, self.dim - 1)
        facets, sides = topology.index_map(self.dim - 1), lookup(self.boundaries)
        bits = np.zeros((facets.size_local + facets.num_ghosts, sides.shape[2]), dtype=np.uint8)
        bits[topology.connectivity(self.dim, self.dim - 1).array.reshape(sides.shape[:2])] = sides
        return mesh, lookup(self.regions), bits


def equispaced_element(shape: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    """The element on the evenly spaced nodes of mesh files."""
    return basix.create_element(
        basix.ElementFamily.P, shape, degree, basix.LagrangeVariant.equispaced
    )


def require_finite_nodes(x: Array) -> None:
    """Does not communicate."""
    if not np.isfinite(x).all():
        raise InputError("a node has a coordinate that is not a finite number. Export it again.")


def spanned_axes(low: Array, high: Array, dim: int) -> int:
    """How many coordinates of a mesh in this box count. A plane one is saved with a third too."""
    spanned = np.flatnonzero(high - low > 1e-9 * (high - low).max() + 1e-14 * abs(low))
    if (axes := max(dim, int(spanned.max(initial=0)) + 1)) > len(low):
        raise InputError(f"its cells are {dim}D, but its nodes have {len(low)} coordinates.")
    return axes


def tag_name(array: str, tag: int, tags: Sequence[int]) -> str:
    """The name of one of an array's `tags`, in a file that has several arrays."""
    return f"{array}:{tag}" if len(tags) > 1 else array


def members(bits: Array, group: int) -> Indices:
    """The rows that have a group's bit."""
    return np.flatnonzero(bits[:, group // 8] & (1 << group % 8)).astype(np.int32)


def weighted_keys(vertices: Array, weights: Array) -> Array:
    """128 bits for each element and each row of integer `weights` on its vertices.

    They are the same for all elements that give these weights to these vertices.
    """
    halves = [scrambled(2 * vertices + half) @ weights.T for half in (0, 1)]
    return np.stack(halves, axis=-1).reshape(-1, 2)


def _match(comm: MPI.Intracomm, keys: Array, tagged: Tagged) -> tuple[Array, Array, Array]:
    """Each key's bits and how often it occurs; and how many of each group miss and meet a key."""
    given = weighted_keys(tagged.vertices, np.ones((1, tagged.vertices.shape[1]), dtype=np.int64))
    bits = np.zeros((len(keys) + len(given), -(-len(tagged.groups) // 8)), dtype=np.uint8)
    for number, group in enumerate(tagged.groups):
        bits[len(keys) + group.rows, number // 8] |= 1 << number % 8
    sorting = Sorting(comm, np.vstack([keys, given]))
    new = sorting.firsts()
    run, own = new.cumsum() - 1, sorting.sort(np.arange(len(bits)) < len(keys))
    joined = np.bitwise_or.reduceat(sorting.sort(bits), np.flatnonzero(new))
    sharers = sorting.unsort(np.bincount(run[own], minlength=len(joined)).astype(np.int32)[run])
    found = sharers[len(keys) :] > 0
    counts = np.array([np.bincount(found[group.rows], minlength=2) for group in tagged.groups])
    return sorting.unsort(joined[run])[: len(keys)], sharers[: len(keys)], comm.allreduce(counts)
