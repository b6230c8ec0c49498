"""Finite element functions as plain arrays on rank 0, for files and pictures."""

from collections.abc import Iterable, Iterator, Mapping

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, plot
from dolfinx.mesh import Mesh, compute_midpoints

from fem_inverse.arrays import Array, spatial_order
from fem_inverse.errors import InputError
from fem_inverse.fem.spaces import owned_cells
from fem_inverse.parallel import gather_rows
from fem_inverse.results.grids import Grid


def gather_grid(fields: Mapping[str, fem.Function]) -> Grid | None:
    """The functions, all on one mesh, as a grid on rank 0 and None elsewhere. Collective.

    Cells have the highest degree among the fields and the geometry, so that nothing is lost, and
    share no points if a field is discontinuous. Piecewise constants become cell data. Of a mixed
    function, sub-space 0 keeps the name and sub-space i is called ``{name}_sub{i}``.
    """
    meshes = [function.function_space.mesh for function in fields.values()]
    mesh = meshes[0]
    if any(other is not mesh for other in meshes):
        raise InputError(f"The fields {', '.join(fields)} must be on one mesh to share a file.")
    parts = dict(part for name, function in fields.items() for part in _parts(name, function))
    nodal = {name: part for name, part in parts.items() if not _is_cellwise(part)}
    space = _common_space(mesh, nodal.values())
    owned = owned_cells(mesh)

    topology, cell_types, coordinates = plot.vtk_mesh(space, owned)
    local_cells = topology.reshape(len(owned), space.dofmap.list.shape[1] + 1)[:, 1:]
    index_map = space.dofmap.index_map
    nodes, first = np.unique(space.dofmap.list[owned], return_index=True)
    numbers = index_map.local_to_global(np.arange(len(coordinates), dtype=np.int32))

    def at_nodes(function: fem.Function) -> Array:
        values = _by_cell(_interpolated(function, space))
        return values.reshape(-1, values.shape[2])[first]

    gathered = [
        gather_rows(mesh.comm, rows)
        for rows in (numbers[nodes], coordinates[nodes], numbers[local_cells], cell_types)
    ]
    point_data = {name: gather_rows(mesh.comm, at_nodes(part)) for name, part in nodal.items()}
    cell_data = {
        name: gather_rows(mesh.comm, _by_cell(part).mean(axis=1))
        for name, part in parts.items()
        if name not in nodal
    }
    if mesh.comm.rank != 0:
        return None
    node_numbers, points, cells, cell_types = gathered
    once = np.unique(node_numbers, return_index=True)[1]
    return Grid(
        dimension=mesh.geometry.dim,
        points=points[once],
        cells=cells,
        cell_types=cell_types.astype(np.uint8),
        point_data={name: _squeezed(values[once]) for name, values in point_data.items()},
        cell_data={name: _squeezed(values) for name, values in cell_data.items()},
    )


def gather_nodes(function: fem.Function) -> tuple[Array, Array] | None:
    """Coordinates (n, dim) and values (n, k) of the nodes on rank 0, None elsewhere. Collective.

    Rows are sorted by x, then y, then z, alike on any number of ranks. An element whose degrees
    of freedom are not point values is first interpolated into a Lagrange element.
    """
    space, parts = function.function_space, [part for _, part in _parts("", function)]
    mesh = space.mesh
    if len(parts) > 1 or not space.element.interpolation_ident:
        space = _common_space(mesh, parts)
        parts = [_interpolated(part, space) for part in parts]
    owned = owned_cells(mesh)
    dofs = space.dofmap.list[owned]
    nodes, first = np.unique(dofs, return_index=True)
    values = np.concatenate([_by_cell(part) for part in parts], axis=2)
    mesh.topology.create_connectivity(mesh.topology.dim, mesh.topology.dim)
    numbers, points, centres, values = (
        gather_rows(mesh.comm, rows)
        for rows in (
            space.dofmap.index_map.local_to_global(nodes),
            space.tabulate_dof_coordinates()[nodes, : mesh.geometry.dim],
            compute_midpoints(mesh, mesh.topology.dim, owned)[first // dofs.shape[1]],
            values.reshape(-1, values.shape[2])[first],
        )
    )
    if mesh.comm.rank != 0:
        return None
    once = np.unique(numbers, return_index=True)[1]
    # The cell's centre tells apart the coinciding nodes of a discontinuous element.
    rows = once[spatial_order(np.hstack([points, centres])[once])]
    digits = 13 - int(np.floor(np.log10(np.abs(points).max())))
    return points[rows].round(digits) + 0.0, values[rows]


def _parts(name: str, function: fem.Function) -> Iterator[tuple[str, fem.Function]]:
    element = function.function_space.ufl_element()
    if not element.is_mixed:
        function.x.scatter_forward()
        yield name, function
        return
    for i in range(element.num_sub_elements):
        yield from _parts(f"{name}_sub{i}" if i else name, function.sub(i).collapse())


def _is_cellwise(function: fem.Function) -> bool:
    """Whether a function is shown by its mean over each cell's degrees of freedom."""
    element = function.function_space.ufl_element()
    return bool(element.is_quadrature or element.embedded_superdegree == 0)


def _common_space(mesh: Mesh, functions: Iterable[fem.Function]) -> fem.FunctionSpace:
    """The scalar space on VTK's nodes that holds the geometry and each function's components."""
    elements = [function.function_space.ufl_element() for function in functions]
    degrees = [element.embedded_superdegree for element in elements]
    element = basix.ufl.element(
        "Lagrange",
        mesh.basix_cell(),
        max([mesh.geometry.cmaps[0].degree, *degrees]),
        lagrange_variant=basix.LagrangeVariant.equispaced,
        discontinuous=any(element not in ufl.H1 for element in elements),
    )
    return fem.functionspace(mesh, element)


def _interpolated(function: fem.Function, scalar_space: fem.FunctionSpace) -> fem.Function:
    space = scalar_space
    if function.ufl_shape:
        symmetry = function.function_space.ufl_element().is_symmetric or None
        element = basix.ufl.blocked_element(space.ufl_element(), function.ufl_shape, symmetry)
        space = fem.functionspace(space.mesh, element)
    result = fem.Function(space)
    result.interpolate(function)
    return result


def _by_cell(function: fem.Function) -> Array:
    """The degrees of freedom, with shape (owned cells, nodes of a cell, components)."""
    space = function.function_space
    blocks = function.x.array.reshape(-1, space.dofmap.bs)
    return blocks[space.dofmap.list[owned_cells(space.mesh)]]


def _squeezed(values: Array) -> Array:
    return values[:, 0] if values.shape[1] == 1 else values
