"""Fields from checkpoints of formats 1 and 2, which list the place of each node of each cell."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy.spatial import KDTree

from fem_inverse.arrays import Array
from fem_inverse.fem.spaces import (
    cell_geometry,
    components,
    global_indices,
    new_vector,
    owned_cells,
)
from fem_inverse.multilevel.snapshots import node_weights
from fem_inverse.parallel import global_any, global_sum


def from_places(space: fem.FunctionSpace, places: Array, values: Array) -> list[PETSc.Vec] | None:
    """A vector for each row of `values`, which all ranks hold, unless they do not fit. Collective.

    A place is a node, drawn a little towards its cell's centre, with the number of its component.
    """
    mesh, cells = space.mesh, owned_cells(space.mesh)
    corners, unknowns, rows = cell_geometry(mesh, cells), [], []
    for number, part in enumerate(components(space)):
        points = (node_weights(part) @ corners).reshape(-1, mesh.geometry.dim)
        unknowns.append(part.leaf.dofmap.list[cells].ravel())
        rows.append(np.c_[points, np.full(len(points), number)])
    own = np.concatenate(rows)
    if places.shape != (global_sum(mesh.comm, len(own)), own.shape[1]):
        return None
    distances, index = KDTree(places).query(own)
    if global_any(mesh.comm, distances > 1e-12 * abs(places[:, :-1]).max()):
        return None
    local = np.zeros((len(values), len(global_indices(space))))
    local[:, np.concatenate(unknowns)] = values[:, index]
    return [new_vector(space, row) for row in local]
