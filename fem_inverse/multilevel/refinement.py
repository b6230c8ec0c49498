"""A refined mesh, and the exact transfer of functions, tags and conditions to it."""

from dataclasses import replace
from typing import Any

import basix
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.distributed.routes import first_rows
from fem_inverse.errors import InputError
from fem_inverse.fem.dirichlet import Dirichlet
from fem_inverse.fem.expressions import is_sequence
from fem_inverse.fem.internals import share_value, unwrapped
from fem_inverse.fem.spaces import geometry_element, owned_cells
from fem_inverse.mesh.domain import Domain
from fem_inverse.mesh.listing import equispaced_element
from fem_inverse.multilevel.mesh_transfer import MeshTransfer
from fem_inverse.multilevel.redistribution import Redistribution
from fem_inverse.multilevel.subdivision import (
    Subdivision,
    bisect,
    cell_entities,
    centres,
    entity_count,
    halve,
    sites,
    summed,
    vertex_points,
)
from fem_inverse.multilevel.topological_bcs import topological_bcs
from fem_inverse.parallel import concatenate, global_any
from fem_inverse.pde.model import Model

_UNTAGGED = np.iinfo(np.int64).min


def require_refinable(mesh: Mesh) -> None:
    """Refuse a mesh that `Refinement` cannot cut. Does not communicate."""
    if mesh.geometry.cmaps[0].degree > 1:
        raise InputError(
            "A mesh of curved (second-order) cells cannot be refined adaptively. Read it with "
            "straight cells: read_mesh(..., straight=True), or straight = true under [mesh]. "
            "adapt then follows the curves of a .geo script, or those of its keyword geometry."
        )
    if mesh.topology.cell_name() in ("prism", "pyramid"):
        raise InputError("Prisms and pyramids cannot be refined. Mesh the body with tetrahedra.")


class Refinement(MeshTransfer):
    """A finer `mesh`, nested in the given one. All calls are collective.

    Everything passes from a cell to its children, so jumps across slits and interfaces are kept.
    The new cells do not depend on the number of ranks. After a local refinement they are
    partitioned anew if the ranks' shares have become uneven.

    Parameters
    ----------
    marked : array_like, optional
        Local indices of the simplices all of whose edges are split; their neighbours are cut to
        match. By default every cell is refined, which quadrilaterals and hexahedra also allow.
    """

    def __init__(self, mesh: Mesh, marked: ArrayLike | None = None) -> None:
        require_refinable(mesh)
        self._old, self._cut = mesh, _subdivide(mesh, marked)
        cells, points = _children(mesh, self._cut)
        self._route = Redistribution(mesh, cells, points, balance=marked is not None)
        super().__init__(self._route.mesh)

    def function(self, function: fem.Function) -> fem.Function:
        """The same function on the new mesh. Its ghost values must be up to date."""
        old = function.function_space
        self._require_old(old.mesh.topology, f"The function '{function.name}'")
        result = fem.Function(self.space(old), name=function.name)
        if old.ufl_element().is_real:
            owned = function.x.array[: old.dofmap.index_map.size_local * old.dofmap.index_map_bs]
            values = concatenate(self.mesh.comm, owned)
            result.x.array[:] = values[: len(result.x.array)]
            return result
        for source, target in zip(_fields(old), _fields(result.function_space), strict=True):
            element = _lagrange_element(source, function.name)
            values = function.x.array[_unknowns(source)[: len(owned_cells(self._old))]]
            self._fill(result, target, element, values)
        return result

    def patch_interpolant(self, function: fem.Function, into: fem.Function) -> None:
        """Interpolate a Q1 function of the new mesh by one Q2 polynomial on each old cell.

        `into` is a Q2 function of the new mesh, with as many components.
        """
        cut, cell = self._cut, self.mesh.basix_cell()
        linear, quadratic = function.function_space, into.function_space
        if (
            self.mesh.ufl_domain().ufl_cell().is_simplex
            or any(space.mesh is not self.mesh for space in (linear, quadratic))
            or (linear.ufl_element().degree, quadratic.ufl_element().degree) != (1, 2)
            or linear.value_shape != quadratic.value_shape
        ):
            raise InputError(
                "A patch interpolant takes a Q1 function to a Q2 function of the same shape, "
                "both on the refined mesh of quadrilaterals or hexahedra."
            )
        count = len(cut.parents)  # the children have stayed on this rank
        first = first_rows(self.mesh.comm, count)[self.mesh.comm.rank]
        children = self.mesh.topology.original_cell_index[:count] - first
        corners = function.x.array[_unknowns(linear)[:count]]
        patches = np.empty((len(owned_cells(self._old)), len(sites(cell)[0]), corners.shape[2]))
        patches[cut.parents[children, None], cut.shapes[cut.kinds[children]]] = corners
        # The nodes of Q2 are the sites, in their order.
        self._fill(into, quadratic, equispaced_element(cell, 2), patches)

    def tags(self, tags: MeshTags) -> MeshTags:
        """The tags of the children of tagged entities of any dimension, ghosts included."""
        self._require_old(tags.topology, "A set of tags")
        entities, values = self._inherit(tags.dim, tags.indices, tags.values)
        return dolfinx.mesh.meshtags(self.mesh, tags.dim, entities, values)

    def domain(self, domain: Domain) -> Domain:
        """The new mesh, with the same names."""
        for dim in (domain.dim - 1, domain.dim):
            self.mesh.topology.create_connectivity(dim, domain.dim)
        facets, cells = map(self.counterpart, (domain.facet_tags, domain.cell_tags))
        return Domain(self.mesh, facets, cells, domain.boundaries, domain.regions)

    def condition(self, bc: Dirichlet) -> Dirichlet:
        """The condition on the children of its facets. Formulas and callables are sampled anew."""
        dim = self.mesh.topology.dim - 1 if bc.dim is None else bc.dim
        facets, _ = self._inherit(dim, bc.facets, np.ones(len(bc.facets), dtype=np.int32))
        return replace(bc, facets=facets, value=self._value(bc.value))

    def conditions(self, model: Model) -> list[Dirichlet]:
        return [
            self.condition(bc) for bc in topological_bcs(model.state_space, model.constraints.bcs)
        ]

    def _value(self, value: Any) -> Any:
        if is_sequence(value):
            return [self._value(entry) for entry in value]
        return self.expression(value) if isinstance(value, ufl.core.expr.Expr) else value

    def constant(self, constant: fem.Constant) -> fem.Constant:
        """A constant of the new mesh that shares its value with the old one."""
        twin = super().constant(constant)
        share_value(twin, constant)
        return twin

    def _require_old(self, topology: Any, what: str) -> None:
        if unwrapped(topology) is not unwrapped(self._old.topology):
            raise InputError(
                f"{what} belongs to another mesh than the one that is refined. "
                "Make it on the model's mesh."
            )

    def _fill(
        self, function: fem.Function, field: fem.FunctionSpace, element: Any, values: Array
    ) -> None:
        """Set a field from `element`'s coefficients, shape (owned old cells, nodes, block)."""
        cut, target = self._cut, field.element.basix_element
        weights = geometry_element(self.mesh).tabulate(0, target.points)[0, :, :, 0]
        points = weights @ sites(self.mesh.basix_cell())[0][cut.shapes]
        basis = element.tabulate(0, points.reshape(-1, points.shape[2]))[0, :, :, 0]
        matrices = target.interpolation_matrix @ basis.reshape(*points.shape[:2], element.dim)
        rows = np.empty((len(cut.parents), target.dim, values.shape[2]))
        for matrix, children in zip(matrices, cut.members, strict=True):
            rows[children] = np.tensordot(values[cut.parents[children]], matrix, (1, 1)).mT
        function.x.array[_unknowns(field)] = self._route.deliver(rows)
        function.x.scatter_forward()

    def _inherit(self, dim: int, entities: Array, values: Array) -> tuple[Array, Array]:
        """The new entities that lie in old ones of the same dimension, and their values."""
        cut, cell = self._cut, self.mesh.basix_cell()
        count, total = np.zeros((2, entity_count(self._old, dim)), dtype=np.int64)
        count[entities], total[entities] = 1, values
        count, total = summed(self._old, dim, count), summed(self._old, dim, total)
        labels = np.where(count > 0, total // np.maximum(count, 1), _UNTAGGED)

        masks, vertices = sites(cell)[1], np.array(basix.topology(cell)[dim])
        spans = np.bitwise_or.reduce(masks[cut.shapes[:, vertices]], axis=2)
        inside = spans[:, :, None] == (1 << vertices).sum(axis=1)
        hosts = cell_entities(self._old, dim)[cut.parents[:, None], inside.argmax(2)[cut.kinds]]
        rows = np.where(inside.any(axis=2)[cut.kinds], labels[hosts], _UNTAGGED)

        labels = np.full(entity_count(self.mesh, dim), _UNTAGGED)
        labels[cell_entities(self.mesh, dim)] = self._route.deliver(rows)
        found = np.flatnonzero(labels != _UNTAGGED).astype(np.int32)
        return found, labels[found].astype(values.dtype)


def _subdivide(mesh: Mesh, marked: ArrayLike | None) -> Subdivision:
    if not mesh.ufl_domain().ufl_cell().is_simplex:
        if marked is not None:
            raise InputError(
                f"A mesh of {mesh.topology.cell_name()} cells can only be refined uniformly. "
                "Use triangles or tetrahedra for local refinement."
            )
        return halve(mesh)
    cells = owned_cells(mesh) if marked is None else np.ravel(marked)
    count = entity_count(mesh, mesh.topology.dim)
    wrong = cells.size and (cells.dtype.kind not in "iu" or cells.min() < 0 or cells.max() >= count)
    if global_any(mesh.comm, wrong):
        raise InputError("marked must hold local indices of cells, as np.flatnonzero gives them.")
    return bisect(mesh, cells.astype(np.int32))


def _children(mesh: Mesh, cut: Subdivision) -> tuple[Array, Array]:
    """The children's global vertex numbers, and the points that this rank numbers."""
    vertices = vertex_points(mesh)
    owned = [
        np.flatnonzero(split[: mesh.topology.index_map(dim).size_local])
        for dim, split in enumerate(cut.split)
    ]
    first = first_rows(mesh.comm, sum(map(len, owned)))[mesh.comm.rank]
    numbers, points = [], []
    for dim, entities in enumerate(owned):
        number = np.zeros(len(cut.split[dim]), dtype=np.int64)
        number[entities] = first + np.arange(len(entities))
        first += len(entities)
        numbers.append(summed(mesh, dim, number)[cell_entities(mesh, dim)])
        points.append(centres(mesh, dim, vertices)[entities])
    return np.hstack(numbers)[cut.parents[:, None], cut.shapes[cut.kinds]], np.vstack(points)


def _fields(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The parts of a space that have one scalar element each, for all their components."""
    if not space.ufl_element().is_mixed:
        return [space]
    return [field for i in range(space.num_sub_spaces) for field in _fields(space.sub(i))]


def _unknowns(field: fem.FunctionSpace) -> Array:
    """The local unknowns of each cell, shape (cells, nodes, block)."""
    dofs, block = field.dofmap.list, field.dofmap.bs
    nodes = field.element.basix_element.dim
    unknowns: Array = dofs[:, :, None] * block + np.arange(block, dtype=np.int32)
    return unknowns.reshape(len(dofs), nodes, dofs.shape[1] * block // nodes)


def _lagrange_element(field: fem.FunctionSpace, name: str) -> Any:
    element = field.ufl_element()
    if element.element_family != basix.ElementFamily.P:
        raise InputError(
            f"The function '{name}' has the element {element}, which cannot be carried to a "
            "refined mesh. Use continuous or discontinuous Lagrange elements."
        )
    return field.element.basix_element
