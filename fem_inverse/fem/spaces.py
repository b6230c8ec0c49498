"""Function spaces seen as scalar components, and their coefficients as PETSc vectors."""

from dataclasses import dataclass

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from fem_inverse.arrays import Array, Indices, describe_box
from fem_inverse.distributed.order import global_median
from fem_inverse.errors import InputError
from fem_inverse.parallel import global_box, shared_comm
from fem_inverse.petsc.algebra import filled

_CHUNK = 20_000


@dataclass(frozen=True)
class Component:
    """One scalar entry of a function's value: entry `entry` of the indivisible subspace `leaf`."""

    leaf: fem.FunctionSpace
    entry: int

    @property
    def element(self) -> basix.finite_element.FiniteElement:
        if self.leaf.ufl_element().is_quadrature:
            raise InputError(
                "A function on quadrature points has no values between them. Use a discontinuous "
                "Lagrange element here."
            )
        return self.leaf.element.basix_element

    @property
    def points(self) -> Array:
        """The nodes in the reference cell."""
        return np.asarray(self.leaf.element.interpolation_points)

    @property
    def continuous(self) -> bool:
        return self.leaf.ufl_element() in ufl.H1

    @property
    def nodal(self) -> bool:
        """Whether the unknowns are values at points."""
        return bool(self.leaf.element.interpolation_ident) and self.leaf.value_size == 1

    def nodes(self, dofs: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """This rank's unknowns, ghosts included, or those among `dofs`.

        Returns their indices and points, a cell that holds each, and its place in that cell.
        """
        real = self.leaf.ufl_element().is_real  # whose one node holds all entries
        if not (self.nodal or real):
            raise InputError(
                f"The element {self.leaf.ufl_element()} has no nodal values. "
                "Use Lagrange elements, or give this value as a DOLFINx object."
            )
        cell_dofs = self.leaf.dofmap.list + self.entry if real else self.leaf.dofmap.list
        indices, first = np.unique(cell_dofs, return_index=True)
        if dofs is not None:
            keep = np.isin(indices, dofs)
            indices, first = indices[keep], first[keep]
        cells, places = np.divmod(first, cell_dofs.shape[1])
        mesh = self.leaf.mesh
        shapes = geometry_element(mesh).tabulate(0, self.points)[0, :, :, 0]
        # Without rounding errors, a node has the same coordinates from each cell and on each rank.
        shapes = np.where(
            abs(4 * shapes - np.rint(4 * shapes)) < 1e-13, np.rint(4 * shapes) / 4, shapes
        )
        points = np.einsum("nk,nkd->nd", shapes[places], cell_geometry(mesh, cells))
        return indices, points, cells.astype(np.int32), places


def components(space: fem.FunctionSpace) -> list[Component]:
    """The scalar components of a space, in the order of its flattened value."""
    if space.num_sub_spaces == 0 or space.ufl_element().is_real:
        return [Component(space, entry) for entry in range(space.value_size)]
    if "_components" not in (kept := vars(space)):  # a sub-space on hexahedra takes 2 ms to make
        subs = map(space.sub, range(space.num_sub_spaces))
        kept["_components"] = [part for sub in subs for part in components(sub)]
    return [*kept["_components"]]


def component_labels(space: fem.FunctionSpace) -> Array:
    """For each owned unknown, the number of its component."""
    labels = np.zeros(len(global_indices(space)), dtype=int)
    for number, part in enumerate(components(space)):
        labels[part.leaf.dofmap.list] = number
    return labels[: sizes(space)[0]]


def value_components(space: fem.FunctionSpace) -> list[int]:
    """For each entry of the flattened value, its component. A symmetric tensor shares some."""
    element = space.ufl_element()
    if element.is_mixed:
        found: list[int] = []
        for field in subspaces(space):
            first = max(found, default=-1) + 1
            found += [first + number for number in value_components(field)]
        return found
    if element.is_symmetric:
        low, high = np.sort(np.indices(space.value_shape).reshape(2, -1), axis=0)
        return list(high * (high + 1) // 2 + low)  # the lower triangle, row by row
    return list(range(space.value_size))


def subspaces(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The fields of a mixed space, such as displacement and pressure; else the space itself."""
    if not space.ufl_element().is_mixed:
        return [space]
    return [space.sub(i) for i in range(space.num_sub_spaces)]


def geometry_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """The scalar Basix element that maps the reference cell to the cells of the mesh."""
    cmap = mesh.geometry.cmaps[0]
    variant = basix.LagrangeVariant(int(cmap.variant))
    return basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)


def cell_geometry(mesh: Mesh, cells: Array) -> Array:
    """The coordinates of the cells' geometry nodes, shape (cells, nodes, dim)."""
    points: Array = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]
    return points


def cell_centres(mesh: Mesh) -> Array:
    """The mean of each owned cell's geometry nodes."""
    nodes, x = mesh.geometry.dofmaps[0][: len(owned_cells(mesh))], mesh.geometry.x
    return np.asarray(sum(x[column, : mesh.geometry.dim] for column in nodes.T) / nodes.shape[1])


def cell_chunks(mesh: Mesh) -> list[Array]:
    """The owned cells, in pieces that are small enough for any array on them."""
    cells = owned_cells(mesh)
    return np.array_split(cells, 1 + len(cells) // _CHUNK)


def jacobians_at(mesh: Mesh, cells: Array, reference: Array) -> Array:
    """Those at one reference point in each of the cells, shape (cells, gdim, tdim)."""
    slopes = geometry_element(mesh).tabulate(1, reference)[1:, :, :, 0]
    return np.asarray(np.einsum("tnk,nkd->ndt", slopes, cell_geometry(mesh, cells), order="C"))


def determinant(jacobians: Array) -> Array:
    """On a curve or a surface, the factor by which lengths or areas grow."""
    if jacobians.shape[-2:] == (2, 2):  # LAPACK takes ten times as long for each small matrix
        (a, b), (c, d) = np.moveaxis(jacobians, (-2, -1), (0, 1))
        return np.asarray(a * d - b * c)
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return np.asarray(np.linalg.det(jacobians))
    return np.asarray(np.sqrt(abs(np.linalg.det(jacobians.mT @ jacobians))))


def inverse(jacobians: Array) -> Array:
    """On a curve or a surface, the pseudo-inverse."""
    if jacobians.shape[-2:] == (2, 2):
        adjugate = jacobians[..., ::-1, ::-1].mT * [[1, -1], [-1, 1]]
        return np.ascontiguousarray(adjugate / determinant(jacobians)[..., None, None])
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return np.linalg.inv(jacobians)
    return np.linalg.solve(jacobians.mT @ jacobians, jacobians.mT)


def bounding_box(mesh: Mesh) -> Array:
    """The lowest and the highest corner around the nodes, shape (2, gdim). Collective."""
    return global_box(mesh.comm, mesh.geometry.x[:, : mesh.geometry.dim])


def outside_mesh(mesh: Mesh, point: Array, hint: str = "") -> InputError:
    """The error for a point that no cell holds. Collective."""
    return InputError(
        f"The point {point.tolist()} lies outside the mesh, whose bounding box is "
        f"{describe_box(bounding_box(mesh))}. Move it into the mesh. {hint}".strip()
    )


def cell_size(mesh: Mesh) -> float:
    """The median of the cells' extents, along the axis where that is largest. Collective."""
    extents = np.vstack([np.ptp(cell_geometry(mesh, own), axis=1) for own in cell_chunks(mesh)])
    return max(global_median(shared_comm(mesh.comm), own) for own in extents.T)


def owned_cells(mesh: Mesh) -> Array:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def cell_labels(mesh: Mesh) -> Array:
    """A number for each local cell, which does not depend on the ranks unless it is a submesh."""
    try:
        return np.asarray(mesh.topology.original_cell_index)
    except RuntimeError:
        cells = mesh.topology.index_map(mesh.topology.dim)
        return np.r_[np.arange(*cells.local_range), cells.ghosts]


def sizes(space: fem.FunctionSpace) -> tuple[int, int]:
    """The numbers of unknowns that this rank owns, and of all unknowns."""
    index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
    return index_map.size_local * block, index_map.size_global * block


def global_indices(space: fem.FunctionSpace) -> Array:
    """The PETSc index of each local unknown, ghosts included."""
    index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
    nodes = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return (nodes[:, None] * block + np.arange(block)).ravel().astype(PETSc.IntType)


def cell_unknowns(space: fem.FunctionSpace, cells: Array) -> Indices:
    """The local indices of all components' unknowns, with a row for each of the cells."""
    nodes, size = space.dofmap.list[cells], space.dofmap.bs
    unrolled = size * nodes[:, :, None] + np.arange(size, dtype=nodes.dtype)
    return np.asarray(unrolled.reshape(len(nodes), size * nodes.shape[1]))


def new_vector(space: fem.FunctionSpace, values: Array | None = None) -> PETSc.Vec:
    """A vector of the space's unknowns: zero, or a copy of the owned part of local `values`."""
    own = 0.0 if values is None else values[: sizes(space)[0]]
    return filled(sizes(space), shared_comm(space.mesh.comm), own)


def load(function: fem.Function, vector: PETSc.Vec) -> fem.Function:
    """Copy a vector into a function, ghosts included. Collective."""
    function.x.array[: vector.local_size] = vector.array_r
    function.x.scatter_forward()
    return function


def accumulated(work: la.Vector, values: Array) -> Array:
    """For each local entry, the sum of the `values` of all ranks that hold it. Collective."""
    work.array[:] = values
    work.scatter_reverse(la.InsertMode.add)
    work.scatter_forward()
    return np.array(work.array)
