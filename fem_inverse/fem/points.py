"""Evaluation at scattered points, as a distributed sparse matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh, exterior_facet_indices
from petsc4py import PETSc
from scipy.spatial import KDTree

from fem_inverse.arrays import Array
from fem_inverse.fem.spaces import (
    Component,
    cell_geometry,
    components,
    geometry_element,
    global_indices,
    owned_cells,
    sizes,
)
from fem_inverse.parallel import concatenate, global_any, shared_comm

_TOLERANCE = 1e-6  # of the mesh's diameter: files round the coordinates of boundary points
_OVERSHOOT = 0.1  # of the nearest cell: but on a graded mesh that may be many cells
_CHUNK = 50_000  # points at a time, which bounds the memory of the search


@dataclass(frozen=True)
class Evaluation:
    """`matrix` maps a function's unknowns to its values, point by point, component by component.

    Each rank holds the rows of its own points that were `found`, in the order given. `distance`
    is that from each point to its cell.
    """

    matrix: PETSc.Mat
    found: Array
    distance: Array


def evaluation(
    space: fem.FunctionSpace, points: Array, which: Sequence[int], *, extend: bool = False
) -> Evaluation:
    """Evaluation of the components `which` at points, each in exactly one cell. Collective.

    Each rank passes its own `points`, shape (n, dim), which may lie in any rank's cells. With
    `extend`, a point outside the mesh takes the value at the rim of a near cell.
    """
    basis = _Basis(space, which)
    distance, columns, values = basis.ask(points, nearest=False)
    lost = np.isinf(distance)
    if extend and global_any(space.mesh.comm, lost):
        distance[lost], columns[lost], values[lost] = basis.ask(points[lost], nearest=True)
    found = np.isfinite(distance)
    # On a facet the other nodes count for nothing. An optimiser would fit their rounding errors.
    values[abs(values) < 1e-13 * abs(values).max(axis=1, keepdims=True, initial=0)] = 0.0
    matrix = sparse_rows(space, columns[found], values[found], basis.widths)
    return Evaluation(matrix, found, distance)


def evaluation_at(
    space: fem.FunctionSpace, cells: Array, reference: Array, which: Sequence[int]
) -> PETSc.Mat:
    """Evaluation at one reference point in each of these cells of this rank. Collective."""
    basis = _Basis(space, which)
    return sparse_rows(space, *basis.at(cells, reference), basis.widths)


def evaluation_in_cells(
    space: fem.FunctionSpace, reference: Array, which: Sequence[int]
) -> PETSc.Mat:
    """Evaluation at the same reference points in each owned cell, cell by cell. Collective."""
    cells = owned_cells(space.mesh)
    repeated, points = np.repeat(cells, len(reference)), np.tile(reference, (len(cells), 1))
    return evaluation_at(space, repeated, points, which)


def quadrature(mesh: Mesh, degree: int) -> tuple[Array, Array, Array]:
    """A rule's reference points, and its points and weights in the owned cells, cell by cell."""
    reference, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    shapes = geometry_element(mesh).tabulate(0, reference)[0, :, :, 0]
    points = (shapes @ cell_geometry(mesh, owned_cells(mesh))).reshape(-1, mesh.geometry.dim)
    return reference, points, (abs(determinant(cell_jacobians(mesh, reference))) * weights).ravel()


def boundary_quadrature(
    mesh: Mesh, facets: Array, degree: int
) -> tuple[Array, Array, Array, Array]:
    """Cells, reference points, points and weights of a rule on some owned, exterior facets."""
    dim, cell = mesh.topology.dim, mesh.basix_cell()
    facets = np.intersect1d(facets, exterior_facet_indices(mesh.topology))
    mesh.topology.create_connectivity(dim, dim - 1)
    pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, mesh.topology, facets)
    cells, sides = pairs.reshape(-1, 2).T
    rows = []
    for side, shape in enumerate(basix.cell.subentity_types(cell)[dim - 1]):
        corners = np.asarray(basix.geometry(cell))[basix.topology(cell)[dim - 1][side]]
        rule, weights = (
            basix.make_quadrature(shape, degree) if dim > 1 else (np.zeros((1, 0)), np.ones(1))
        )
        edges, own = corners[1:dim] - corners[0], cells[sides == side]
        reference = corners[0] + rule @ edges
        table, x = geometry_element(mesh).tabulate(1, reference)[..., 0], cell_geometry(mesh, own)
        tangents = np.einsum("et,tqk,ckd->cqde", edges, table[1:], x)
        sizes = abs(determinant(tangents)) * weights
        points = (table[0] @ x).reshape(-1, mesh.geometry.dim)
        rows.append(
            (np.repeat(own, len(rule)), np.tile(reference, (len(own), 1)), points, sizes.ravel())
        )
    cells, reference, points, weights = map(np.concatenate, zip(*rows, strict=True))
    return cells, reference, points, weights


def determinant(jacobians: Array) -> Array:
    """On a curve or a surface, the factor by which lengths or areas grow."""
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return np.asarray(np.linalg.det(jacobians))
    return np.asarray(np.sqrt(abs(np.linalg.det(jacobians.mT @ jacobians))))


def inverse(jacobians: Array) -> Array:
    """On a curve or a surface, the pseudo-inverse."""
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return np.linalg.inv(jacobians)
    return np.linalg.solve(jacobians.mT @ jacobians, jacobians.mT)


def cell_jacobians(mesh: Mesh, reference: Array) -> Array:
    """dx/dX at reference points in each owned cell, shape (cells, points, gdim, tdim)."""
    slopes = geometry_element(mesh).tabulate(1, reference)[1:, :, :, 0].transpose(1, 0, 2)
    return (slopes @ cell_geometry(mesh, owned_cells(mesh))[:, None]).swapaxes(2, 3)


def sparse_rows(
    space: fem.FunctionSpace, columns: Array, values: Array, widths: Sequence[int]
) -> PETSc.Mat:
    """A matrix on a space's unknowns. Each line of the arrays is split into rows of `widths`."""
    starts = np.concatenate([[0], np.cumsum(np.tile(widths, len(columns)))])
    rows = (starts.astype(PETSc.IntType), columns.astype(PETSc.IntType).ravel(), values.ravel())
    shape = ((len(starts) - 1, PETSc.DETERMINE), sizes(space))
    return PETSc.Mat().createAIJ(shape, csr=rows, comm=shared_comm(space.mesh.comm))


class _Basis:
    """The basis functions of some components, evaluated for whichever rank asks."""

    def __init__(self, space: fem.FunctionSpace, which: Sequence[int]) -> None:
        self.space, self.mesh = space, space.mesh
        self.comm = shared_comm(self.mesh.comm)
        parts = components(space)
        self.parts = [parts[i] for i in which]
        self.widths = [part.leaf.dofmap.list.shape[1] for part in self.parts]
        self.indices = global_indices(space)
        if space.element.needs_dof_transformations:
            self.mesh.topology.create_entity_permutations()

    def at(self, cells: Array, reference: Array) -> tuple[Array, Array]:
        """Columns and values for one reference point in each of the cells."""
        values = [_tabulate(part, cells, reference) for part in self.parts]
        columns = [self.indices[part.leaf.dofmap.list[cells]] for part in self.parts]
        return np.hstack(columns), np.hstack(values)

    def ask(self, points: Array, *, nearest: bool) -> tuple[Array, Array, Array]:
        """Send each point to the ranks that may hold it, and keep the best of their answers."""
        finder = _Finder(self.mesh)
        asked = [
            np.flatnonzero(nearest | ((low <= points) & (points <= high)).all(axis=1))
            for low, high in self.comm.allgather(finder.bounds)
        ]
        answers = []
        for request in self.comm.alltoall([points[indices] for indices in asked]):
            hit, distance, cells, reference = finder.find(request, nearest=nearest)
            labels = self.mesh.topology.original_cell_index[cells]
            answers.append((hit, distance, labels, *self.at(cells, reference)))
        answers = self.comm.alltoall(answers)

        whose = np.concatenate([asked[rank][answer[0]] for rank, answer in enumerate(answers)])
        gaps, labels, all_columns, all_values = (
            np.concatenate([answer[i] for answer in answers]) for i in range(1, 5)
        )
        best = _best(whose, gaps, labels)
        distance = np.full(len(points), np.inf)
        columns = np.zeros((len(points), sum(self.widths)), dtype=PETSc.IntType)
        values = np.zeros(columns.shape)
        rows = whose[best]
        distance[rows], columns[rows] = gaps[best], all_columns[best]
        values[rows] = all_values[best]
        return distance, columns, values


def _best(points: Array, distances: Array, labels: Array) -> Array:
    """For each point its nearest candidate. Labels break ties, whatever the partition."""
    order = np.lexsort((labels, distances, points))
    return order[np.flatnonzero(np.diff(points[order], prepend=-1))]


class _Finder:
    """Finds points in this rank's cells."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.cells = mesh, owned_cells(mesh)
        self.element = geometry_element(mesh)
        nodes = mesh.geometry.x[:, : mesh.geometry.dim]
        bounds = np.array([nodes.min(axis=0, initial=np.inf), nodes.max(axis=0, initial=-np.inf)])
        everyone = concatenate(mesh.comm, [bounds])
        diameter = np.linalg.norm(everyone[:, 1].max(axis=0) - everyone[:, 0].min(axis=0))
        self.tolerance = padding = _TOLERANCE * float(diameter)
        self.embedded = mesh.topology.dim < mesh.geometry.dim
        if self.element.degree > 1 or self.embedded:  # what is curved bulges beyond its nodes
            padding += 0.15 * np.ptp(cell_geometry(mesh, self.cells), axis=1).max(initial=0)
        self.bounds = bounds + np.array([[-padding], [padding]])
        self.padding = padding

    def _tree(self, points: Array) -> Any:
        """The boxes of all cells, or for a few points of only those within reach."""
        mesh, cells, dim = self.mesh, self.cells, self.mesh.topology.dim
        if 20 * len(points) < len(cells) and self.element.degree == 1:
            reach = mesh.h(dim, cells).max() + 2 * self.padding
            nodes = mesh.geometry.x[:, : points.shape[1]]
            near = np.isfinite(KDTree(points).query(nodes, distance_upper_bound=1.01 * reach)[0])
            cells = np.union1d(cells[:1], cells[near[mesh.geometry.dofmaps[0][cells, 0]]])
        return geometry.bb_tree(mesh, dim, padding=self.padding, entities=cells)

    def find(self, points: Array, *, nearest: bool) -> tuple[Array, ...]:
        """Indices of the points found, their distances, their cells and reference coordinates."""
        if len(self.cells) == 0:
            points = points[:0]
        starts = range(0, max(len(points), 1), _CHUNK)
        tree = None if nearest or len(points) == 0 else self._tree(points)
        pieces = [self._find(points[start : start + _CHUNK], start, tree) for start in starts]
        return tuple(np.concatenate(part) for part in zip(*pieces, strict=True))

    def _find(self, points: Array, offset: int, tree: Any) -> tuple[Array, ...]:
        nearest = tree is None
        if len(points) == 0:
            return np.zeros(0, dtype=int), np.zeros(0), self.cells[:0], points
        if nearest:
            count = min(8, len(self.cells))
            centres = cell_geometry(self.mesh, self.cells).mean(axis=1)
            cells = KDTree(centres).query(points, k=count)[1].ravel()
            whose = np.repeat(np.arange(len(points)), count)
        else:
            padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
            hits = geometry.compute_collisions_points(tree, padded)
            cells, whose = hits.array, np.repeat(np.arange(len(points)), np.diff(hits.offsets))
        corners = cell_geometry(self.mesh, cells) - points[whose, None]
        reference, distance, overshoot = self._pull_back(corners)
        distance[(distance < 1e-6 * self.tolerance) & (overshoot < 1e-6)] = 0.0
        reach = (
            _OVERSHOOT * np.ptp(corners, axis=1).max(axis=1) if self.embedded else self.tolerance
        )
        near = np.flatnonzero(nearest | ((distance <= reach) & (overshoot <= _OVERSHOOT)))
        labels = self.mesh.topology.original_cell_index[cells[near]]
        best = near[_best(whose[near], distance[near], labels)]
        return whose[best] + offset, distance[best], cells[best], reference[best]

    def _pull_back(self, corners: Array) -> tuple[Array, Array, Array]:
        """For each cell, a reference point whose image is at or near the origin, and how near.

        That is given in space, and in the reference cell.
        """
        reference = np.tile(self.element.points.mean(axis=0), (len(corners), 1))
        if len(corners) == 0:
            return reference, np.zeros(0), np.zeros(0)
        simplex = self.mesh.ufl_cell().is_simplex
        moving = np.arange(len(corners))
        for _ in range(1 if simplex and self.element.degree == 1 else 20):
            table = self.element.tabulate(1, reference[moving])[..., 0].transpose(1, 0, 2)
            image = table @ corners[moving]
            jacobian = image[:, 1:].transpose(0, 2, 1)
            jacobian[determinant(jacobian) == 0] = np.eye(*jacobian.shape[1:])
            step = (inverse(jacobian) @ image[:, 0, :, None])[..., 0]
            before = reference[moving]
            reference[moving] = np.clip(before - step, -0.25, 1.25)
            moving = moving[abs(reference[moving] - before).max(axis=1) > 1e-10]
            if len(moving) == 0:
                break
        inside = _clipped(reference, self.mesh.topology.cell_name())
        shapes = self.element.tabulate(0, inside)[0, :, :, 0]
        distance = np.linalg.norm(np.einsum("nk,nkd->nd", shapes, corners), axis=1)
        return inside, distance, abs(reference - inside).max(axis=1)


def _clipped(reference: Array, cell: str) -> Array:
    """Points of the reference cell that are at or near the given ones."""
    inside: Array = np.clip(reference, 0.0, 1.0)
    if cell == "pyramid":
        inside[:, :2] = np.minimum(inside[:, :2], 1 - inside[:, 2:])
    simplex = inside[:, : {"triangle": 2, "prism": 2, "tetrahedron": 3}.get(cell, 0)]
    simplex /= np.maximum(simplex.sum(axis=1, keepdims=True), 1.0)
    return inside


def _tabulate(part: Component, cells: Array, reference: Array) -> Array:
    """A component of the basis functions, at one reference point in each cell."""
    if len(cells) == 0:
        return np.zeros((0, part.element.dim))
    table: Any = part.element.tabulate(0, reference)[0]
    mesh = part.leaf.mesh
    if part.leaf.element.needs_dof_transformations:
        orientations = mesh.topology.get_cell_permutation_info()[cells]
        part.leaf.element.T_apply(table.reshape(-1), orientations, table.shape[-1])
    if part.element.map_type != basix.MapType.identity:
        slopes = geometry_element(mesh).tabulate(1, reference)[1:, :, :, 0]
        jacobian = np.einsum("tnk,nkd->ndt", slopes, cell_geometry(mesh, cells), order="C")
        table = part.element.push_forward(table, jacobian, determinant(jacobian), inverse(jacobian))
    return table[:, :, part.entry]
