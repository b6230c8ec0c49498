"""A function's unknowns in an order that no partition or numbering of the mesh changes."""

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.distributed.order import Sorting, scrambled
from fem_inverse.fem.spaces import (
    Component,
    accumulated,
    bounding_box,
    cell_chunks,
    components,
    geometry_element,
    sizes,
)
from fem_inverse.parallel import concatenate, shared_comm
from fem_inverse.petsc.algebra import zeros

_BITS = 40  # of a coordinate that count


def has_snapshots(space: fem.FunctionSpace) -> bool:
    """Whether the unknowns are values at nodes."""
    return not space.ufl_element().is_quadrature and all(part.nodal for part in components(space))


class Snapshots:
    """For the vectors of one space, or of its owned unknowns `dofs`. All calls are collective.

    Each unknown has a key, which follows from where it lies in the cells around it. That tells the
    sides of a jump or a slit apart. A snapshot is the vector in the order of the keys.

    Attributes
    ----------
    identity : ndarray
        Two numbers that would differ for another mesh or element.
    """

    def __init__(self, space: fem.FunctionSpace, dofs: Array | None = None) -> None:
        self._comm, keys = shared_comm(space.mesh.comm), _keys(space)
        keys = keys if dofs is None else keys[dofs]
        self._sorting = Sorting(self._comm, keys[:, None])
        self.identity = concatenate(self._comm, [[len(keys), scrambled(keys).sum()]]).sum(axis=0)

    def take(self, vector: PETSc.Vec) -> PETSc.Vec:
        return self._vector(self._sorting.sort(vector.array_r))

    def blank(self) -> PETSc.Vec:
        """Room for a snapshot."""
        return self._vector(np.zeros(len(self._sorting.keys)))

    def restore(self, snapshot: PETSc.Vec) -> PETSc.Vec:
        return self._vector(self._sorting.unsort(snapshot.array_r))

    def _vector(self, values: Array) -> PETSc.Vec:
        vector = zeros((len(values), int(self.identity[0])), self._comm)
        vector.array[:] = values
        return vector


def node_weights(part: Component) -> Array:
    """From a cell's geometry nodes to the element's nodes, drawn a little towards the centre."""
    nodes = 0.9 * part.element.points + 0.1 * part.element.points.mean(axis=0)
    return np.asarray(geometry_element(part.leaf.mesh).tabulate(0, nodes)[0, :, :, 0])


def _keys(space: fem.FunctionSpace) -> Array:
    """Those of the owned unknowns. Stored checkpoints depend on every step here.

    Sums of integers do not depend on their order, as those of real numbers do.
    """
    mesh = space.mesh
    scale = 2.0**_BITS / abs(bounding_box(mesh)).max()
    marks = np.zeros(len(mesh.geometry.x), dtype=np.int64)
    for coordinate in mesh.geometry.x.T:
        marks = scrambled(marks ^ np.floor(scale * coordinate + 1 / np.pi).astype(np.int64))
    work = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs, dtype=np.int64)
    sums = np.zeros(len(work.array), dtype=np.int64)
    for number, part in enumerate(components(space)):
        weights = np.floor(2**20 * node_weights(part) + 1 / np.pi).astype(np.int64)
        for chunk in cell_chunks(mesh):
            places = marks[mesh.geometry.dofmaps[0][chunk]] @ weights.T
            np.add.at(sums, part.leaf.dofmap.list[chunk], scrambled(places + number))
    # In halves, which cannot overflow in DOLFINx.
    high, low = (accumulated(work, half) for half in (sums >> 32, sums & (2**32 - 1)))
    return np.asarray((high << 32) + low)[: sizes(space)[0]]
