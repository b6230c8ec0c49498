"""Making a mesh of the cells that each rank has cut, and sending their data after them."""

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.mesh.partition import FEWEST_CELLS, by_ranges, partitioner
from fem_inverse.parallel import shared_comm

_IMBALANCE = 1.25  # the most cells of a rank, relative to the mean


class Redistribution:
    """A mesh with ghost cells, of the same kind as `like`. Collective.

    `cells` holds global vertex numbers, which count the rows of all ranks' `points` in order.
    Each cell stays with its rank, unless `balance` is set and the ranks' shares are uneven.
    """

    def __init__(self, like: Mesh, cells: Array, points: Array, *, balance: bool) -> None:
        self._comm = comm = shared_comm(like.comm)
        counts = np.array(comm.allgather(len(cells)))
        starts = np.cumsum(counts) - counts
        uneven = counts.mean() >= FEWEST_CELLS and counts.max() > _IMBALANCE * counts.mean()
        stay = comm.size > 1 and not (balance and uneven)
        deal = by_ranges(starts) if stay else partitioner(comm, counts.sum())
        geometry = ufl.Mesh(like.ufl_domain().ufl_coordinate_element())
        self.mesh = dolfinx.mesh.create_mesh(comm, cells, geometry, points, deal)

        self._wanted = origins = np.array(self.mesh.topology.original_cell_index)
        if comm.size > 1:
            sources = np.searchsorted(starts, origins, side="right") - 1
            self._order = np.argsort(sources, kind="stable")
            self._incoming = np.bincount(sources, minlength=comm.size)
            self._outgoing = np.array(comm.alltoall(self._incoming.tolist()))
            requests = (origins - starts[sources])[self._order]
            self._wanted = _exchange(comm, requests, self._incoming, self._outgoing)

    def deliver(self, rows: Array) -> Array:
        """From a row for each of `cells`, the row of each local cell of the mesh, with ghosts."""
        rows = rows[self._wanted]
        if self._comm.size == 1:
            return rows
        received = _exchange(self._comm, rows, self._outgoing, self._incoming)
        result = np.empty_like(received)
        result[self._order] = received
        return result


def _exchange(comm: MPI.Intracomm, rows: Array, sent: Array, received: Array) -> Array:
    width = int(np.prod(rows.shape[1:]))
    result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
    comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
    return result
