"""How the cells of a new mesh are dealt out to the ranks."""

from collections.abc import Callable
from typing import Any

import dolfinx.graph
import dolfinx.mesh
import numpy as np
from dolfinx.mesh import GhostMode
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.fem.internals import unwrapped

FEWEST_CELLS = 50  # for each rank; a smaller mesh is not worth a graph partitioner

type Partitioner = Callable[..., object]


def partitioner(comm: MPI.Intracomm, cells: int) -> Partitioner | None:
    """A partitioner with ghost cells for a mesh of that many cells in all. Does not communicate.

    ParMETIS, which DOLFINx prefers, fails on some ranks alone if a mesh is tiny, and the others
    then hang. So Scotch is taken, and in a build without it a tiny mesh is split in order.
    """
    if comm.size == 1:
        return None
    if dolfinx.has_ptscotch:
        return _with_ghosts(dolfinx.graph.partitioner_scotch())
    if cells < FEWEST_CELLS * comm.size:
        return by_ranges(np.arange(comm.size) * cells // comm.size)
    return dolfinx.mesh.create_cell_partitioner(GhostMode.shared_facet, 2)


def by_ranges(starts: Array) -> Partitioner:
    """A partitioner that gives rank r the cells from the input's number `starts[r]` on."""

    def owner(numbers: Array) -> Array:
        return np.searchsorted(starts, numbers, side="right") - 1

    def destinations(holders: MPI.Intracomm, parts: int, graph: Any, ghosts: bool) -> Any:
        degrees = np.diff(graph.offsets)
        cells = np.arange(len(degrees))
        owners = owner((holders.exscan(len(cells)) or 0) + cells)  # maybe rank 0 alone
        origins, neighbours = np.repeat(cells, degrees), owner(graph.array)
        pairs = np.unique((origins * parts + neighbours)[neighbours != owners[origins]])
        senders, ranks = np.append(cells, pairs // parts), np.append(owners, pairs % parts)
        offsets = np.append(0, np.cumsum(np.bincount(senders)))
        ranks = ranks[np.argsort(senders, kind="stable")]  # the owner comes first
        listed = dolfinx.graph.adjacencylist(ranks.astype(np.int32), offsets.astype(np.int32))
        return unwrapped(listed)

    return _with_ghosts(destinations)


def _with_ghosts(graph_partitioner: Any) -> Partitioner:
    return dolfinx.mesh.create_cell_partitioner(graph_partitioner, GhostMode.shared_facet, 2)
