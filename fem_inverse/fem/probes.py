"""The value or a slope of a function at a point, as a row of a matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from scipy.sparse import csr_array

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.fem.points import basis_at
from fem_inverse.fem.spaces import (
    cell_geometry,
    components,
    global_indices,
    inverse,
    jacobians_at,
    outside_mesh,
    owned_cells,
    sizes,
)
from fem_inverse.parallel import concatenate, global_max, local_slice, shared_comm
from fem_inverse.petsc.algebra import sparse_matrix

_BEYOND = 1e-3  # of a cell, by which a point may miss the mesh


class Probe(NamedTuple):
    """One component at a point; or with an `axis`, its slope along that."""

    point: tuple[float, ...]
    component: int
    axis: int | None = None


def probe_matrix(space: fem.FunctionSpace, probes: Sequence[Probe]) -> PETSc.Mat:
    """A row for each. Where cells meet, it takes their mean. Collective, with all the probes."""
    mesh, comm, parts = space.mesh, shared_comm(space.mesh.comm), components(space)
    places = {point: _cells_at(mesh, np.array(point)) for point in sorted({p[0] for p in probes})}
    indices, shape = global_indices(space), (len(probes), sizes(space)[1])
    rows, columns, values = [], [], []
    for row, (point, component, axis) in enumerate(probes):
        part, (cells, reference, count) = parts[component], places[point]
        if axis is None:
            table = basis_at(space, cells, reference, component)
        elif part.element.family != basix.ElementFamily.P:
            raise InputError("A slope at a point needs a function of Lagrange elements.")
        else:
            table = _slopes(mesh, part.element, cells, reference)[:, axis]
        rows.append(np.full(table.size, row))
        columns.append(indices[part.leaf.dofmap.list[cells]].ravel())
        values.append(table.ravel() / count)
    entries, *where = (concatenate(comm, np.concatenate(x)) for x in (values, rows, columns))
    own = csr_array((entries, (*where,)), shape)[local_slice(comm, len(probes))]
    return sparse_matrix(own, ((own.shape[0], shape[0]), sizes(space)), comm)


def _slopes(
    mesh: Mesh, element: basix.finite_element.FiniteElement, cells: Array, at: Array
) -> Array:
    """Of the basis functions, with the shape (cells, axes, functions)."""
    if not len(cells):
        return np.zeros((0, mesh.geometry.dim, element.dim))
    slopes = np.asarray(element.tabulate(1, at))[1:, ..., 0]
    return np.einsum("ntd,tnk->ndk", inverse(jacobians_at(mesh, cells, at)), slopes)


def _cells_at(mesh: Mesh, point: Array) -> tuple[Array, Array, int]:
    """This rank's cells that touch a point, its place in each, and their number on all ranks."""
    cells, kind = owned_cells(mesh), mesh.basix_cell()
    nodes = cell_geometry(mesh, cells)
    reach = 0.2 * np.ptp(nodes, axis=1).max(axis=1, keepdims=True)
    near = ((nodes.min(axis=1) - reach <= point) & (point <= nodes.max(axis=1) + reach)).all(axis=1)
    cells, pull_back = cells[near], mesh.geometry.cmaps[0].pull_back
    reference = np.full((len(cells), mesh.topology.dim), np.inf)
    for place, own in zip(reference, nodes[near], strict=True):
        try:
            place[:] = pull_back(point[None], np.ascontiguousarray(own))[0]
        except RuntimeError:  # far outside a cell that is not affine
            place[:] = -1.0
    corners = np.asarray(basix.geometry(kind))[[own[0] for own in basix.topology(kind)[-2]]]
    normals = np.asarray(basix.cell.facet_outward_normals(kind))
    beyond = (reference @ normals.T - (corners * normals).sum(axis=1)).max(axis=1).clip(0)
    if (least := -global_max(mesh.comm, np.append(-beyond, -1.0))) > _BEYOND:
        raise outside_mesh(
            mesh,
            point,
            "A point on a curved wall may lie beyond the straight edges: give the mesh a vertex "
            "there.",
        )
    touching = beyond <= least + 1e-9
    return cells[touching], reference[touching], mesh.comm.allreduce(int(touching.sum()))
