"""Finite element functions as plain arrays, for files and pictures."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, plot
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.fem.complex_fields import is_complex
from fem_inverse.fem.spaces import cell_centres, owned_cells
from fem_inverse.parallel import gather_rows, global_max, shared_comm
from fem_inverse.results.contents import Files
from fem_inverse.results.folders import FIELDS
from fem_inverse.results.grids import Grid
from fem_inverse.results.large_files import in_spatial_order, write_grid
from fem_inverse.results.thinning import facings, thinned_grid

MOST_GATHERED = 600_000
"""Nodes, counted in each cell. A larger grid is thinned for rank 0, and written by all ranks."""


class Fields:
    """Functions on one mesh, by name. All calls are collective.

    Cells have the highest degree among the fields and the geometry, so that nothing is lost, and
    share no points if a field is discontinuous. Piecewise constants become cell data. Of a mixed
    function, sub-space 0 keeps the name and sub-space i is called ``{name}_sub{i}``. A complex one
    becomes ``{name}_re`` and ``{name}_im``.
    """

    def __init__(self, fields: Mapping[str, fem.Function]) -> None:
        self.mesh, *others = [function.function_space.mesh for function in fields.values()]
        if any(other is not self.mesh for other in others):
            raise InputError(f"The fields {', '.join(fields)} must be on one mesh to share a file.")
        self.comm = shared_comm(self.mesh.comm)
        PETSc.garbage_cleanup(self.comm)  # what a run has left makes room for its output
        self._parts = dict(part for name, f in fields.items() for part in parts_of(name, f))
        self._nodal = {name: part for name, part in self._parts.items() if not _is_cellwise(part)}
        self._space = _common_space(self.mesh, self._nodal.values())
        self._count = self.mesh.topology.index_map(self.mesh.topology.dim).size_global
        self.large = self._count * self._space.dofmap.list.shape[1] > MOST_GATHERED

    def add(self, name: str, values_at: Callable[[Array], Array]) -> None:
        """A further field, from its values at the points (n, 3) that this rank owns."""
        function, owned = fem.Function(self._space), self._space.dofmap.index_map.size_local
        function.x.array[:owned] = values_at(self._space.tabulate_dof_coordinates()[:owned])
        function.x.scatter_forward()
        self._parts[name] = self._nodal[name] = function

    def gather(self) -> Grid | None:
        """On rank 0, and None elsewhere. It is thinned if the fields are `large`."""
        if not self.large:
            return self.whole()
        local = replace(self._local(), thinned_from=self._count)
        facing, of_cells = np.zeros(len(local.points), dtype=np.int8), facings(self.mesh)
        facing[self._space.dofmap.list[: len(of_cells), : of_cells.shape[1]]] = of_cells
        return thinned_grid(local, self.mesh.topology.cell_name(), facing, self.comm)

    def whole(self) -> Grid | None:
        own, join = self._owned(), partial(gather_rows, self.comm)
        whole = Grid(
            own.dimension,
            join(own.points),
            join(own.cells),
            join(own.cell_types),
            {name: join(values) for name, values in own.point_data.items()},
            {name: join(values) for name, values in own.cell_data.items()},
        )
        return whole if self.comm.rank == 0 else None

    def files(self) -> Files:
        """``fields.vtu``, unless rank 0 can write it alone."""
        return {FIELDS: self._write} if self.large else {}

    def _write(self, path: Path) -> None:
        write_grid(path, self._owned(), self.comm)

    def _local(self) -> Grid:
        """This rank's cells, with all points that it knows."""
        space, owned = self._space, owned_cells(self.mesh)
        topology, cell_types, points = plot.vtk_mesh(space, owned)
        at_points = {k: _rows(_interpolated(part, space)) for k, part in self._nodal.items()}
        on_cells = {
            k: _by_cell(v).mean(axis=1) for k, v in self._parts.items() if k not in at_points
        }
        return Grid(
            self.mesh.geometry.dim,
            points,
            topology.reshape(len(owned), space.dofmap.list.shape[1] + 1)[:, 1:],
            cell_types.astype(np.uint8),
            {name: _squeezed(values) for name, values in at_points.items()},
            {name: _squeezed(values) for name, values in on_cells.items()},
        )

    def _owned(self) -> Grid:
        """This rank's cells and points, in the numbering of all ranks."""
        local, index_map = self._local(), self._space.dofmap.index_map
        numbers = index_map.local_to_global(np.arange(len(local.points), dtype=np.int32))
        own = slice(index_map.size_local)
        return replace(
            local,
            points=local.points[own],
            cells=numbers.astype(np.int32 if index_map.size_global < 2**31 else np.int64)[
                local.cells
            ],
            point_data={name: values[own] for name, values in local.point_data.items()},
        )


def gather_grid(fields: Mapping[str, fem.Function]) -> Grid | None:
    """The whole grid on rank 0, however large, and None elsewhere. Collective."""
    return Fields(fields).whole()


def sorted_nodes(function: fem.Function) -> tuple[Array, Array]:
    """This rank's share of the nodes' coordinates (n, dim) and values (n, k). Collective.

    Rows are sorted by x, then y, then z, alike on any number of ranks. An element whose degrees
    of freedom are not point values is first interpolated into a Lagrange element.
    """
    space, parts = function.function_space, [part for _, part in parts_of("", function)]
    mesh, comm = space.mesh, shared_comm(space.mesh.comm)
    if len(parts) > 1 or not space.element.interpolation_ident:
        space = _common_space(mesh, parts)
        parts = [_interpolated(part, space) for part in parts]
    owned = space.dofmap.index_map.size_local
    places = points = space.tabulate_dof_coordinates()[:owned, : mesh.geometry.dim]
    if space.ufl_element() not in ufl.H1:  # the cell's centre tells coinciding nodes apart
        centres = np.zeros((len(_rows(parts[0])), points.shape[1]))
        centres[space.dofmap.list[owned_cells(mesh)]] = cell_centres(mesh)[:, None]
        places = np.hstack([points, centres[:owned]])
    digits = 13 - int(np.floor(np.log10(global_max(comm, abs(points)))))
    values = np.hstack([_rows(part)[:owned] for part in parts])
    points, values = in_spatial_order(comm, places, points.round(digits) + 0.0, values)
    return points, values


def parts_of(
    name: str, function: fem.Function, path: str | None = None
) -> Iterator[tuple[str, fem.Function]]:
    """Of a mixed function, the first has its name, and the others their `path` of sub-spaces."""
    element = function.function_space.ufl_element()
    if is_complex(function):
        for part, values in ("re", function.x.array.real), ("im", function.x.array.imag):
            own = fem.Function(function.function_space, dtype=np.float64)
            own.x.array[:] = values
            yield from parts_of(f"{name}_{part}", own)
        return
    if not element.is_mixed:
        function.x.scatter_forward()
        yield name, function
        return
    for i in range(element.num_sub_elements):
        own = f"{path or name}_sub{i}"
        yield from parts_of(own if i else name, function.sub(i).collapse(), own)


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
    if function.function_space is space:
        return function
    if function.ufl_shape:
        symmetry = function.function_space.ufl_element().is_symmetric or None
        element = basix.ufl.blocked_element(space.ufl_element(), function.ufl_shape, symmetry)
        space = fem.functionspace(space.mesh, element)
    result = fem.Function(space)
    result.interpolate(function)
    result.x.scatter_forward()
    return result


def _rows(function: fem.Function) -> Array:
    """The degrees of freedom, with shape (nodes, components)."""
    return np.asarray(function.x.array.reshape(-1, function.function_space.dofmap.bs))


def _by_cell(function: fem.Function) -> Array:
    """The degrees of freedom, with shape (owned cells, nodes of a cell, components)."""
    space = function.function_space
    return _rows(function)[space.dofmap.list[owned_cells(space.mesh)]]


def _squeezed(values: Array) -> Array:
    return values[:, 0] if values.shape[1] == 1 else values
