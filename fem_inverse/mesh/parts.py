"""A mesh with sets of cells, sides and nodes, as other programs save it. Rank 0 holds it whole."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import basix
import dolfinx.mesh
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from mpi4py import MPI

from fem_inverse.arrays import Array, Indices
from fem_inverse.errors import InputError
from fem_inverse.io.accounts import Account, listed
from fem_inverse.mesh.listing import (
    Group,
    Listing,
    Tagged,
    equispaced_element,
    require_finite_nodes,
    spanned_axes,
    weighted_keys,
)
from fem_inverse.parallel import on_root

SUPPORTED = "Mesh it with triangles, quadrilaterals, tetrahedra or hexahedra."
_SPARE = 0.05  # of the nodes may lie in no cell, as reference points do
_QUADRILATERAL_EDGES = [0, 1], [1, 2], [2, 3], [3, 0]
_HEXAHEDRON_EDGES = (
    *_QUADRILATERAL_EDGES,
    *([a + 4, b + 4] for a, b in _QUADRILATERAL_EDGES),
    *([a, a + 4] for a in range(4)),
)
HEXAHEDRON_FACES = (
    [0, 3, 7, 4],
    [1, 2, 6, 5],
    [0, 1, 5, 4],
    [3, 2, 6, 7],
    [0, 1, 2, 3],
    [4, 5, 6, 7],
)
_HALVES = {4: [[0, 1, 2], [0, 2, 3]], 9: [[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]]}


class ElementBlock(NamedTuple):
    """Elements of one kind. Each row has their nodes in VTK's order, counted from 0."""

    shape: str
    nodes: Array

    @property
    def dim(self) -> int:
        return len(basix.topology(basix.CellType[self.shape])) - 1

    @property
    def vertices(self) -> Array:
        return self.nodes[:, : len(basix.geometry(basix.CellType[self.shape]))]


class Set(NamedTuple):
    """`members` count the nodes, or else the elements through all blocks."""

    name: str
    members: Indices
    tag: int | None = None
    of_nodes: bool = False


@dataclass(eq=False)
class Parts:
    """Blocks of the highest dimension are the cells, and those of one less may be their sides."""

    x: Array
    blocks: list[ElementBlock] = field(default_factory=list)
    sets: list[Set] = field(default_factory=list)

    def add(self, block: ElementBlock) -> Indices:
        """Returns the numbers of the block's elements."""
        start = sum(len(known.nodes) for known in self.blocks)
        self.blocks.append(block)
        return np.arange(start, start + len(block.nodes))


def listing_of(
    read: Callable[[], Parts], account: Account, comm: MPI.Intracomm
) -> tuple[Listing, Tagged, Tagged]:
    """The mesh that rank 0 reads, with its tagged cells and facets. Collective."""
    found = on_root(comm, lambda: _arrays(read(), account))
    empty = found and (
        *found[:2],
        *(array[:0] for array in found[2:5]),
        *([group._replace(rows=group.rows[:0]) for group in own] for own in found[5:]),
    )
    empty, told = comm.bcast((empty, vars(account)))
    vars(account).update(told)
    shape, degree, x, cells, sides, regions, boundaries = found or empty
    mesh = Listing.of(comm, basix.CellType[shape], degree, x, cells)
    return mesh, Tagged(mesh.vertices, regions), Tagged(sides, boundaries)


def _arrays(
    parts: Parts, account: Account
) -> tuple[str, int, Array, Array, Array, list[Group], list[Group]]:
    dim = max((block.dim for block in parts.blocks if len(block.nodes)), default=0)
    if not dim:
        raise InputError("it holds no cells. Export it again after meshing.")
    if any(((b.nodes < 0) | (b.nodes >= len(parts.x))).any() for b in parts.blocks):
        raise InputError("a cell has a node that does not exist. Export it again.")
    require_finite_nodes(parts.x)
    starts = np.cumsum([0, *(len(block.nodes) for block in parts.blocks)])
    numbered = [
        (b, start + np.arange(len(b.nodes))) for b, start in zip(parts.blocks, starts, strict=False)
    ]
    x, (shape, cells), owners = _cells(parts.x, [p for p in numbered if p[0].dim == dim], account)
    kind, count = basix.CellType[shape], cells.shape[1]
    degree = next((p for p in range(1, 7) if equispaced_element(kind, p).dim == count), None)
    if degree is None:
        raise InputError(
            f"its cells are {shape}s of {count} nodes, which are not read. {SUPPORTED}"
        )
    cells = cells[:, cell_perm_vtk(dolfinx.mesh.CellType[shape], count)]

    width = len(basix.topology(kind)[-2][0])
    sides = [
        (b.vertices, own)
        for b, own in numbered
        if b.dim == dim - 1 and b.vertices.shape[1] == width
    ]
    vertices = [np.zeros((0, width), dtype=np.int64), *(own for own, _ in sides)]
    elements = np.concatenate([np.zeros(0, dtype=np.int64), *(own for _, own in sides)])
    regions: list[Group] = []
    boundaries: list[Group] = []
    idle = []
    facets = _Facets(cells, kind, degree) if any(own.of_nodes for own in parts.sets) else None
    for number, (name, members, tag, of_nodes) in enumerate(parts.sets, 1):
        inside = np.zeros(len(x) if of_nodes else starts[-1], dtype=bool)
        inside[members] = True
        if facets and of_nodes:
            start, own = sum(map(len, vertices)), facets.within(inside, len(parts.x))
            vertices.append(own)
            in_cells, in_sides = np.zeros(0, dtype=np.int64), start + np.arange(len(own))
        else:
            in_cells, in_sides = np.flatnonzero(inside[owners]), np.flatnonzero(inside[elements])
        for groups, rows in (regions, in_cells), (boundaries, in_sides):
            if len(rows):
                groups.append(Group(number if tag is None else tag, name, rows))
        if not len(in_cells) and not len(in_sides):
            idle.append(name or tag)
    if idle:
        account.notes.append(f"Sets that hold no cell and no side are left out: {listed(idle)}.")

    used = np.zeros(len(x), dtype=bool)
    used[cells] = True
    if (spare := len(x) - np.count_nonzero(used)) > max(1, _SPARE * len(x)):
        account.doubts.append(
            f"{spare:,} of its {len(parts.x):,} nodes belong to no cell. Is the file whole?"
        )
    axes = spanned_axes(x[used].min(axis=0), x[used].max(axis=0), dim)
    return shape, degree, x[:, :axes].astype(float), cells, np.vstack(vertices), regions, boundaries


def _cells(
    x: Array, blocks: list[tuple[ElementBlock, Indices]], account: Account
) -> tuple[Array, ElementBlock, Indices]:
    """The nodes, the cells as one block, and for each cell the element that it comes from."""
    kinds: dict[tuple[str, int], list[tuple[Array, Indices]]] = {}
    for (shape, nodes), numbers in blocks:
        if len(nodes):
            kinds.setdefault((shape, nodes.shape[1]), []).append((nodes, numbers))
    found, split = [], {"triangle", "quadrilateral"} <= {shape for shape, _ in kinds}
    for (shape, count), own in kinds.items():
        nodes, numbers = (np.concatenate(rows) for rows in zip(*own, strict=True))
        if (shape, count) in (("quadrilateral", 8), ("hexahedron", 20)):
            x, nodes = _completed(x, nodes)
        if split and shape == "quadrilateral" and nodes.shape[1] in _HALVES:
            account.notes.append(
                f"Its {len(nodes):,} quadrilaterals are cut into triangles, as it has both."
            )
            halves = nodes[:, _HALVES[nodes.shape[1]]]
            shape, nodes, numbers = (
                "triangle",
                halves.reshape(-1, halves.shape[2]),
                numbers.repeat(2),
            )
        found.append((shape, nodes, numbers))
    if len({(shape, nodes.shape[1]) for shape, nodes, _ in found}) > 1:
        names = " and ".join(f"{shape} of {count} nodes" for shape, count in kinds)
        raise InputError(f"it has mixed cell types ({names}). Mesh with one type.")
    shapes, cells, owners = zip(*found, strict=True)
    return x, ElementBlock(shapes[0], np.vstack(cells).astype(np.int64)), np.concatenate(owners)


def _completed(x: Array, nodes: Array) -> tuple[Array, Array]:
    """Add the nodes in faces and middle that serendipity cells lack, and keep their shape."""
    flat = nodes.shape[1] == 8
    edges, corners = (_QUADRILATERAL_EDGES, 4) if flat else (_HEXAHEDRON_EDGES, 8)
    added = []
    for group in ([[*range(4)]],) if flat else (HEXAHEDRON_FACES, [[*range(8)]]):
        middles = [
            [corners + k for k, edge in enumerate(edges) if {*edge} <= {*own}] for own in group
        ]
        ends, halfway = (nodes[:, own].reshape(-1, len(own[0])) for own in (group, middles))
        firsts, places = _distinct(ends)[:2]
        centres = (
            x[halfway[firsts]].sum(axis=1) * 2 / ends.shape[1] - x[ends[firsts]].sum(axis=1) / 4
        )
        added.append(len(x) + places.reshape(len(nodes), -1))
        x = np.vstack([x, centres])
    return x, np.hstack([nodes, *added])


def _distinct(vertices: Array) -> tuple[Array, Array, Array]:
    """Of rows taken as sets: the first of each kind, each row's kind, and each kind's count."""
    keys = weighted_keys(vertices, np.ones((1, vertices.shape[1]), dtype=np.int64))[:, 0]
    return np.unique(keys, return_index=True, return_inverse=True, return_counts=True)[1:]


class _Facets:
    """The facets of some cells, to look up those of a set of nodes."""

    def __init__(self, cells: Array, kind: basix.CellType, degree: int) -> None:
        self._width = len(basix.topology(kind)[-2][0])
        closures = np.array(equispaced_element(kind, degree).entity_closure_dofs[-2])
        every = cells[:, closures].reshape(-1, closures.shape[1])
        firsts, _, counts = _distinct(every[:, : self._width])
        self._kinds = every[firsts[counts == 1]], every[firsts[counts > 1]]

    def within(self, inside: Array, given: int) -> Array:
        """The vertices of the exterior facets whose nodes are all `inside`, or else of others.

        Only the first `given` nodes are the file's. A set may also list just the vertices.
        """
        inside = inside | (np.arange(len(inside)) >= given)
        for facets in self._kinds:
            for nodes in facets, facets[:, : self._width]:
                if len(found := facets[inside[nodes].all(axis=1)]):
                    return found[:, : self._width]
        return self._kinds[0][:0, : self._width]
