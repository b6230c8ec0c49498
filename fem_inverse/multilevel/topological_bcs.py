"""Dirichlet conditions on unknowns, rewritten as conditions on parts of the mesh."""

from collections.abc import Iterator, Sequence
from typing import Any

import basix
import dolfinx.mesh
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.fem.dirichlet import Constraints, Dirichlet
from fem_inverse.fem.spaces import (
    Component,
    accumulated,
    cell_geometry,
    components,
    load,
    owned_cells,
)
from fem_inverse.multilevel.subdivision import cell_entities, entity_count, summed
from fem_inverse.parallel import global_any, global_max

_CREASE = np.radians(30)  # between the normals of facets that belong to different faces of a body


def topological_bcs(
    space: fem.FunctionSpace, bcs: Sequence[Dirichlet | fem.DirichletBC]
) -> list[Dirichlet]:
    """Equivalent conditions, in order, that also apply to other degrees and to refined meshes.

    A `Dirichlet` is kept. Any other becomes one for each component that it fixes, with its
    present values, and further ones for fixed regions, edges and points. Collective.
    """
    result: list[Dirichlet] = []
    for number, bc in enumerate(bcs):
        result += [bc] if isinstance(bc, Dirichlet) else _rewrite(space, bc, f"bcs[{number}]")
    return result


def _rewrite(space: fem.FunctionSpace, bc: Any, label: str) -> Iterator[Dirichlet]:
    constraints, work, parts = Constraints(space, [bc]), fem.Function(space), components(space)
    work.x.array[constraints.fixed] = 1.0
    work.x.scatter_forward()
    fixed = work.x.array > 0
    values = load(work, constraints.values()).x.array.copy()
    for index, part in enumerate(parts):
        dofs = part.leaf.dofmap.list
        if not global_any(space.mesh.comm, fixed[dofs]):
            continue
        if not part.nodal:
            raise InputError(
                f"{label} fixes unknowns of {part.leaf.ufl_element()}, which cannot be carried "
                "to another mesh. Use Lagrange elements."
            )
        value: list[Any] = [None] * len(parts)
        value[index] = _value(part, values[dofs], fixed[dofs])
        for dim, entities in _Support(part, work, fixed).entities(label):
            yield Dirichlet(entities, value, label, dim)


def _value(part: Component, values: Array, fixed: Array) -> float | fem.Function:
    """The values at each cell's nodes as a function, or as a number if the fixed ones agree."""
    mesh = part.leaf.mesh
    highest = global_max(mesh.comm, values[fixed])
    if highest == -global_max(mesh.comm, -values[fixed]):
        return highest
    function = fem.Function(fem.functionspace(mesh, part.leaf.ufl_element()))
    function.x.array[function.function_space.dofmap.list] = values
    return function


class _Support:
    """Finds the parts of the mesh that the fixed unknowns of one component stand for."""

    def __init__(self, part: Component, work: fem.Function, fixed: Array) -> None:
        self._mesh, self._element, self._dofs = part.leaf.mesh, part.element, part.leaf.dofmap.list
        self._work, self._fixed = work, fixed
        self._left = fixed.copy()  # those that no entity accounts for yet
        self._exterior = _is_exterior(self._mesh)

    def entities(self, label: str) -> Iterator[tuple[int, Array]]:
        """Dimensions and entities, from cells down to vertices."""
        mesh, top = self._mesh, self._mesh.topology.dim
        for dim in range(top, -1, -1):
            if not self._element.entity_closure_dofs[dim][0]:
                continue
            chosen = self._whole(dim, self._fixed)
            if dim == top and not self._element.entity_dofs[dim][0]:
                chosen = self._solid()
            elif dim == top - 1 and not self._element.entity_dofs[dim][0]:
                chosen = self._intended(chosen)
            else:
                chosen &= ~self._whole(dim, ~self._left)
            self._account(dim, chosen)
            if global_any(mesh.comm, chosen):
                yield dim, np.flatnonzero(chosen).astype(np.int32)
        if global_any(mesh.comm, self._left[self._dofs]):
            raise InputError(
                f"{label} fixes unknowns that make up no whole facet, edge or vertex, so it cannot "
                "be carried to another mesh. Use domain.dirichlet, or fix a value at a vertex."
            )

    def _closures(self, dim: int) -> Array:
        """The unknowns on each entity of each cell, shape (cells, entities, unknowns)."""
        return self._dofs[:, self._element.entity_closure_dofs[dim]]

    def _whole(self, dim: int, flags: Array) -> Array:
        """Whether all unknowns of each entity are flagged."""
        whole = np.zeros(entity_count(self._mesh, dim), dtype=bool)
        whole[cell_entities(self._mesh, dim)] = flags[self._closures(dim)].all(axis=2)
        return whole

    def _count(self, dofs: Array) -> Array:
        """How often all ranks together list each unknown."""
        return accumulated(self._work.x, np.bincount(dofs.ravel(), minlength=len(self._fixed)))

    def _account(self, dim: int, chosen: Array) -> None:
        self._left &= self._count(self._closures(dim)[chosen[cell_entities(self._mesh, dim)]]) == 0

    def _solid(self) -> Array:
        """The cells of fixed regions: those near an inner unknown with no free neighbour."""
        whole, top = self._fixed[self._dofs].all(axis=1), self._mesh.topology.dim
        outside = self._closures(top - 1)[self._exterior[cell_entities(self._mesh, top - 1)]]
        inner = self._count(self._dofs[~whole]) + self._count(outside) == 0
        core = self._count(self._dofs[inner[self._dofs].any(axis=1)]) > 0
        return whole & core[self._dofs].any(axis=1)

    def _intended(self, whole: Array) -> Array:
        """Of fixed facets with no unknown of their own, those that do not just span a corner."""
        mesh, dim = self._mesh, self._mesh.topology.dim - 1
        outer = whole & self._exterior
        if mesh.topology.cell_name() == "tetrahedron":
            lone = _lone_triangles(mesh, self._exterior, outer)
            self._account(dim, outer & ~lone)
            outer &= ~(lone & self._whole(dim, ~self._left))
        self._account(dim, outer)
        inner = whole & ~self._exterior & ~self._whole(dim, ~self._left)
        if mesh.ufl_domain().ufl_cell().is_simplex and dim > 0:
            # Where two fixed sides of a cell meet, its largest side is the one across the corner.
            cells = np.flatnonzero(self._fixed[self._dofs].all(axis=1))
            sides = cell_geometry(mesh, cells)[:, basix.topology(mesh.basix_cell())[dim]]
            spans = sides[:, :, 1:] - sides[:, :, :1]
            across = np.zeros(len(whole), dtype=bool)
            across[cell_entities(mesh, dim)[cells, np.linalg.det(spans @ spans.mT).argmax(1)]] = (
                True
            )
            inner &= summed(mesh, dim, across) == 0
        return np.asarray(outer | inner)


def _is_exterior(mesh: Mesh) -> Array:
    """Whether each local facet lies on the outside."""
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    exterior = np.zeros(entity_count(mesh, dim), dtype=bool)
    exterior[dolfinx.mesh.exterior_facet_indices(mesh.topology)] = True
    return summed(mesh, dim, exterior) > 0


def _lone_triangles(mesh: Mesh, exterior: Array, fixed: Array) -> Array:
    """The fixed exterior triangles that have only free neighbours on their own flat face."""
    faces, count = cell_entities(mesh, 2)[owned_cells(mesh)], entity_count(mesh, 1)
    cells, sides = np.nonzero(exterior[faces])
    faces, rows = faces[cells, sides], np.arange(len(cells))[:, None]
    layout = basix.cell.sub_entity_connectivity(mesh.basix_cell())[2]
    vertices, edges = (np.array([face[dim] for face in layout])[sides] for dim in (0, 1))
    edges, x = cell_entities(mesh, 1)[cells[:, None], edges], cell_geometry(mesh, cells)
    a, b, c = x[rows, vertices].transpose(1, 0, 2)
    normals = np.cross(b - a, c - a)
    normals *= np.sign(np.vecdot(normals, a - x.mean(axis=1)))[:, None]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    def around(values: Array) -> Array:
        """For each edge of each face, the sum over the two faces that meet there."""
        sums = np.bincount(edges.ravel(), np.repeat(values, 3), minlength=count)
        return np.asarray(summed(mesh, 1, np.rint(1e6 * sums))[edges] / 1e6)

    flat = np.linalg.norm([around(n) for n in normals.T], axis=0) > 2 * np.cos(_CREASE / 2)
    lone = np.zeros(len(fixed), dtype=bool)
    lone[faces] = fixed[faces] & flat.any(axis=1) & ~(flat & (around(fixed[faces]) > 1)).any(axis=1)
    return summed(mesh, 2, lone) > 0
