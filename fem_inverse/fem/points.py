"""Values at points, as numbers or as a distributed sparse matrix; and points of quadrature."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.fem.search import Locator
from fem_inverse.fem.spaces import (
    Component,
    cell_chunks,
    cell_geometry,
    components,
    determinant,
    geometry_element,
    global_indices,
    inverse,
    jacobians_at,
    sizes,
)
from fem_inverse.parallel import shared_comm

_CHUNK = 20_000  # points at a time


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
    basis, located = _Basis(space, which), Locator(space.mesh).locate(points, extend=extend)
    columns, values = map(located.route.back, basis.at(located.cells, located.reference))
    matrix = sparse_rows(space, columns, values, basis.widths)
    return Evaluation(matrix, located.found, located.distance)


def evaluation_at(
    space: fem.FunctionSpace, cells: Array, reference: Array, which: Sequence[int]
) -> PETSc.Mat:
    """Evaluation at one reference point in each of these cells of this rank. Collective."""
    basis = _Basis(space, which)
    return sparse_rows(space, *basis.at(cells, reference), basis.widths)


def basis_at(space: fem.FunctionSpace, cells: Array, reference: Array, component: int) -> Array:
    """A component's basis functions, at one reference point in each of these cells. Collective."""
    return _Basis(space, [component]).at(cells, reference)[1]


class Sampler:
    """Some components of a function, at places in this rank's cells.

    It is collective to make, but not to call, and builds no matrix.
    """

    def __init__(self, function: fem.Function, which: Sequence[int]) -> None:
        self._basis = _Basis(function.function_space, which)
        function.x.scatter_forward()
        self._function = function

    def __call__(self, cells: Array, reference: Array) -> Array:
        """The values at one reference point in each cell, shape (cells, components)."""
        values = np.empty((len(cells), len(self._basis.parts)))
        for start in range(0, len(cells), _CHUNK):
            own = slice(start, start + _CHUNK)
            for column, part in zip(values.T, self._basis.parts, strict=True):
                unknowns = self._function.x.array[part.leaf.dofmap.list[cells[own]]]
                column[own] = (_tabulate(part, cells[own], reference[own]) * unknowns).sum(axis=1)
        return values


def quadrature(mesh: Mesh, degree: int, cells: Array) -> tuple[Array, Array, Array, Array]:
    """Cells, reference points, points and weights of a rule in some cells, cell by cell."""
    rule, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    table, x = geometry_element(mesh).tabulate(1, rule)[..., 0], cell_geometry(mesh, cells)
    sizes = abs(determinant((table[1:].transpose(1, 0, 2) @ x[:, None]).mT)) * weights
    points = (table[0] @ x).reshape(-1, mesh.geometry.dim)
    return np.repeat(cells, len(rule)), np.tile(rule, (len(cells), 1)), points, sizes.ravel()


def cell_volumes(mesh: Mesh, degree: int) -> Array:
    """Those of the owned cells, by a rule of that degree."""
    count = len(basix.make_quadrature(mesh.basix_cell(), degree)[1])
    weights = (quadrature(mesh, degree, cells)[3] for cells in cell_chunks(mesh))
    return np.concatenate([own.reshape(-1, count).sum(axis=1) for own in weights])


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


def sparse_rows(
    space: fem.FunctionSpace, columns: Array, values: Array, widths: Sequence[int]
) -> PETSc.Mat:
    """A matrix on a space's unknowns. Each line of the arrays is split into rows of `widths`."""
    starts = np.concatenate([[0], np.cumsum(np.tile(widths, len(columns)))])
    rows = (starts.astype(PETSc.IntType), columns.astype(PETSc.IntType).ravel(), values.ravel())
    shape = ((len(starts) - 1, PETSc.DETERMINE), sizes(space))
    return PETSc.Mat().createAIJ(shape, csr=rows, comm=shared_comm(space.mesh.comm))


class _Basis:
    """The basis functions of some components."""

    def __init__(self, space: fem.FunctionSpace, which: Sequence[int]) -> None:
        self.space = space
        parts = components(space)
        self.parts = [parts[i] for i in which]
        self.widths = [part.leaf.dofmap.list.shape[1] for part in self.parts]
        if space.element.needs_dof_transformations:
            space.mesh.topology.create_entity_permutations()

    def at(self, cells: Array, reference: Array) -> tuple[Array, Array]:
        """Columns and values for one reference point in each of the cells."""
        values = np.hstack([_tabulate(part, cells, reference) for part in self.parts])
        # On a facet other nodes count for nothing. An optimiser would fit their rounding errors.
        values[abs(values) < 1e-13 * abs(values).max(axis=1, keepdims=True, initial=0)] = 0.0
        indices = global_indices(self.space)
        return np.hstack([indices[part.leaf.dofmap.list[cells]] for part in self.parts]), values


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
        jacobian = jacobians_at(mesh, cells, reference)
        table = part.element.push_forward(table, jacobian, determinant(jacobian), inverse(jacobian))
    return table[:, :, part.entry]
