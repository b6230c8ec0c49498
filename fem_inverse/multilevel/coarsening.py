"""The same model on a mesh of half the resolution: of a box, or of any plane triangles."""

from collections.abc import Iterator, Sequence
from typing import Any

import dolfinx.mesh
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from scipy.spatial import KDTree

from fem_inverse.arrays import Array, spatial_order
from fem_inverse.errors import InputError
from fem_inverse.fem.dirichlet import FixedUnknowns
from fem_inverse.fem.points import cell_volumes
from fem_inverse.fem.spaces import (
    bounding_box,
    cell_centres,
    cell_chunks,
    cell_geometry,
    components,
    new_vector,
    owned_cells,
    sizes,
)
from fem_inverse.fem.transfer import interpolate, values_at
from fem_inverse.mesh.domain import box
from fem_inverse.multilevel.mesh_transfer import MeshTransfer
from fem_inverse.multilevel.thinning import thinned
from fem_inverse.parallel import concatenate, global_any, global_sum, shared_comm
from fem_inverse.pde.model import Model

_FEWEST_CELLS = {1: 16, 2: 8, 3: 4}  # along any axis


def can_coarsen(model: Model) -> bool:
    """Whether `coarsen` takes the model.

    Its state must be one steady field, and it must not be one of several load cases. No Dirichlet
    value may depend on the parameter, and no block of that be a map of fewer numbers.
    """
    whole = model.parameters.embedding is None and not model.states.named
    return whole and not (model.run or model.dirichlet_values or model.operators.loads)


def coarsen(models: Sequence[Model]) -> list[Model] | None:
    """Approximations of models that share a mesh; None if that is coarse, or of another kind."""
    mesh = models[0].mesh
    if mesh.topology.dim < mesh.geometry.dim:
        return None
    if _is_box(mesh):
        coarse = _coarser_box(mesh)
    else:
        coarse = thinned(mesh) if mesh.topology.cell_name() == "triangle" else None
    return None if coarse is None else [*map(_Coarsening(mesh, coarse).model, models)]


def _is_box(mesh: Mesh) -> bool:
    """Whether it fills its bounding box, and has no slit within."""
    corners = bounding_box(mesh)
    sides, centres = corners[1] - corners[0], _exterior(mesh)[1][:, None, : mesh.geometry.dim]
    within = (abs(centres - corners) > 1e-9 * sides + 1e-14 * abs(corners)).all(axis=(1, 2))
    full = abs(global_sum(mesh.comm, cell_volumes(mesh, 2)) / sides.prod() - 1) < 1e-9
    return bool(full) and not global_any(mesh.comm, within)


def _coarser_box(mesh: Mesh) -> Mesh | None:
    comm, corners = shared_comm(mesh.comm), bounding_box(mesh)
    extents = sum(np.ptp(cell_geometry(mesh, own), axis=1).sum(axis=0) for own in cell_chunks(mesh))
    mean = comm.allreduce(extents) / global_sum(comm, len(owned_cells(mesh)))
    cells = np.ceil((corners[1] - corners[0]) / mean / 2 - 1e-6).astype(int)
    if cells.min() < _FEWEST_CELLS[len(cells)]:
        return None
    return box(corners, cells.tolist(), mesh.topology.cell_name(), comm=comm).mesh


class _Coarsening(MeshTransfer):
    """Each new cell, facet and node takes after the old one at its place."""

    def __init__(self, old: Mesh, new: Mesh) -> None:
        super().__init__(new)
        self._old = old

    def tags(self, tags: MeshTags) -> MeshTags:
        dim = self.mesh.topology.dim
        if tags.dim == dim:
            entities, values = self._cell_tags(tags)
        elif tags.dim == dim - 1:
            entities, values = self._facet_tags(tags)
        else:
            raise InputError("Tags of edges and vertices cannot be carried to a coarser mesh.")
        return dolfinx.mesh.meshtags(
            self.mesh, tags.dim, entities[values >= 0], values[values >= 0]
        )

    def _cell_tags(self, tags: MeshTags) -> tuple[Array, Array]:
        labels = fem.Function(fem.functionspace(self._old, ("DG", 0)))
        labels.x.array[:] = -1
        labels.x.array[labels.function_space.dofmap.list[tags.indices, 0]] = tags.values
        cells, centres = owned_cells(self.mesh), cell_centres(self.mesh)
        return cells, values_at(labels, centres, [0])[:, 0].round().astype(np.int32)

    def _facet_tags(self, tags: MeshTags) -> tuple[Array, Array]:
        (old, old_centres), (new, new_centres) = _exterior(self._old), _exterior(self.mesh)
        labels = np.full(max(old.max(initial=0), tags.indices.max(initial=0)) + 1, -1, np.int32)
        labels[tags.indices] = tags.values
        comm = self.mesh.comm
        nearest = KDTree(concatenate(comm, old_centres)).query(new_centres)[1]
        return new, concatenate(comm, labels[old])[nearest]

    def conditions(self, model: Model) -> list[Any]:
        """A node on the boundary follows the nearest old one. Others need old ones all round."""
        constraints, space = model.constraints, self.space(model.state_space)
        marks, known = new_vector(model.state_space), constraints.values()
        marks.array[constraints.fixed] = 1.0
        fixed, values = np.zeros((2, sizes(space)[0]))
        inner = marks.array_r > 0
        for (old, old_points), (new, points) in zip(
            _outer_nodes(model.state_space), _outer_nodes(space), strict=True
        ):
            inner[old] = False
            table = np.c_[old_points, marks.array_r[old], known.array_r[old]]
            if len(table := concatenate(self.mesh.comm, table)):
                table = table[spatial_order(table[:, :-2])]  # which decides between equally near
                fixed[new], values[new] = table[KDTree(table[:, :-2]).query(points)[1], -2:].T
        if global_any(self.mesh.comm, inner):
            within = abs(interpolate(model.states.present(marks), space).array_r - 1) < 1e-6
            fixed[within] = 1.0
            values[within] = interpolate(model.states.present(known), space).array_r[within]
        return [FixedUnknowns(np.flatnonzero(fixed), values[fixed > 0])]


def _outer_nodes(space: fem.FunctionSpace) -> Iterator[tuple[Array, Array]]:
    """For each component, this rank's unknowns on the boundary and their points."""
    facets, dim = _exterior(space.mesh)[0], space.mesh.topology.dim
    for part in components(space):
        dofs = fem.locate_dofs_topological(part.leaf, dim - 1, facets)
        yield part.nodes(dofs[dofs < sizes(space)[0]])[:2]


def _exterior(mesh: Mesh) -> tuple[Array, Array]:
    """The owned exterior facets and their midpoints."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    return facets, dolfinx.mesh.compute_midpoints(mesh, dim - 1, facets)
