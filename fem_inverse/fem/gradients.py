"""The gradient of a field as a sparse matrix, from which any norm of it can be summed."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.fem.forms import MatrixForm
from fem_inverse.fem.points import cell_jacobians, inverse, quadrature, sparse_rows
from fem_inverse.fem.spaces import Component, components, global_indices, new_vector, owned_cells
from fem_inverse.parallel import global_any
from fem_inverse.petsc.algebra import times


@dataclass(frozen=True)
class Gradient:
    """The integral of f(|grad m|) is the sum of `weights` times f(|g|).

    Here g runs over the groups of `width` entries of `matrix` times m.
    """

    matrix: PETSc.Mat
    weights: Array
    width: int


def gradient(space: fem.FunctionSpace) -> Gradient:
    """At quadrature points for a continuous field; across facets for a cellwise constant one."""
    parts = components(space)
    if all(part.nodal and (part.continuous or _nonconforming(part)) for part in parts):
        return _within_cells(space)
    if len(parts) == 1 and space.dofmap.list.shape[1] == 1:
        return _across_facets(space)
    raise InputError(
        "The regularisations 'h1' and 'tv' need a continuous Lagrange parameter, or a scalar one "
        "that is constant on each cell. Change the parameter's element, or use 'l2'."
    )


def _nonconforming(part: Component) -> bool:
    """Whether cells share nodes without being continuous, as those of Crouzeix and Raviart do."""
    return not (part.leaf.ufl_element().is_quadrature or part.element.discontinuous)


def _within_cells(space: fem.FunctionSpace) -> Gradient:
    mesh, parts, cells = space.mesh, components(space), owned_cells(space.mesh)
    degree = max(part.element.degree for part in parts)
    reference, _, weights = quadrature(mesh, 2 * degree - 2 * mesh.ufl_cell().is_simplex)
    pull_back = inverse(cell_jacobians(mesh, reference))
    indices, dim = global_indices(space), mesh.geometry.dim
    columns, values, widths = [], [], []
    for part in parts:
        slopes = part.element.tabulate(1, reference)[1:, :, :, 0]
        block = np.einsum("cqtd,tqk->cqdk", pull_back, slopes)
        dofs = np.broadcast_to(indices[part.leaf.dofmap.list[cells]][:, None, None], block.shape)
        shape = (len(weights), dim * part.element.dim)
        columns.append(dofs.reshape(shape))
        values.append(block.reshape(shape))
        widths += [part.element.dim] * dim
    matrix = sparse_rows(space, np.hstack(columns), np.hstack(values), widths)
    return Gradient(matrix, weights, len(widths))


def _across_facets(space: fem.FunctionSpace) -> Gradient:
    """Difference quotients between the centres of neighbouring cells."""
    mesh = space.mesh
    ghosts = mesh.topology.index_map(mesh.topology.dim).num_ghosts
    if mesh.comm.size > 1 and not global_any(mesh.comm, ghosts):
        raise InputError("A cellwise parameter needs a mesh with ghost cells (shared_facet).")
    jumps = ufl.jump(ufl.TrialFunction(space)) * ufl.jump(ufl.TestFunction(space)) * ufl.dS
    areas = MatrixForm(jumps).assemble()
    local = scipy.sparse.csr_array(areas.getValuesCSR()[::-1], (areas.local_size[0], areas.size[1]))
    entries = local.tocoo()
    pairs = np.column_stack([entries.row + areas.getOwnershipRange()[0], entries.col])
    once = pairs[:, 0] < pairs[:, 1]
    matrix = sparse_rows(space, pairs[once], np.tile([-1.0, 1.0], (int(once.sum()), 1)), [2])
    centres = components(space)[0].nodes()[1]
    offsets = [times(matrix, new_vector(space, axis)).array_r.copy() for axis in centres.T]
    distance, scale = np.linalg.norm(offsets, axis=0), matrix.createVecLeft()
    scale.array[:] = 1 / distance
    matrix.diagonalScale(scale)
    return Gradient(matrix, -entries.data[once] * distance, 1)
