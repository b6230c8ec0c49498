"""Making a mesh of the cells that each rank has cut, and sending their data after them."""

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from fem_inverse.arrays import Array
from fem_inverse.distributed.routes import Lookup, first_rows
from fem_inverse.mesh.partition import FEWEST_CELLS, by_ranges, partitioner
from fem_inverse.parallel import shared_comm

_IMBALANCE = 1.25  # the most cells of a rank, relative to the mean


class Redistribution:
    """A mesh with ghost cells, of the same kind as `like`. Collective.

    `cells` holds global vertex numbers, which count the rows of all ranks' `points` in order.
    Each cell stays with its rank, unless `balance` is set and the ranks' shares are uneven.
    """

    def __init__(self, like: Mesh, cells: Array, points: Array, *, balance: bool) -> None:
        comm = shared_comm(like.comm)
        rows = first_rows(comm, len(cells))
        starts, counts = rows[:-1], np.diff(rows)
        uneven = counts.mean() >= FEWEST_CELLS and counts.max() > _IMBALANCE * counts.mean()
        stay = comm.size > 1 and not (balance and uneven)
        deal = by_ranges(starts) if stay else partitioner(comm, counts.sum())
        geometry = ufl.Mesh(like.ufl_domain().ufl_coordinate_element())
        self.mesh = dolfinx.mesh.create_mesh(comm, cells, geometry, points, deal)

        self._lookup = Lookup(comm, len(cells), np.array(self.mesh.topology.original_cell_index))

    def deliver(self, rows: Array) -> Array:
        """From a row for each of `cells`, the row of each local cell of the mesh, with ghosts."""
        return self._lookup(rows)
