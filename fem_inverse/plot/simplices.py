"""A scalar field on straight lines or triangles, which is what curves and maps are drawn from."""

from dataclasses import dataclass
from math import isqrt
from typing import Any, Self

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.results.grids import Grid


@dataclass(frozen=True, eq=False)
class Simplices:
    """`cells` are rows of numbers of `points`. `values` belong to the one or the other."""

    points: Array
    cells: Array
    values: Array
    on_cells: bool = False

    @classmethod
    def of_grid(cls, grid: Grid, values: Array, on_cells: bool) -> Self:
        """Cells of one or two dimensions and any degree, cut up between their nodes."""
        pieces = _pieces(grid.shape, grid.cells.shape[1])
        cells = grid.cells[:, pieces].reshape(-1, pieces.shape[1])
        return cls(grid.points, cells, values.repeat(len(pieces)) if on_cells else values, on_cells)

    @classmethod
    def of_pyvista(cls, mesh: Any) -> Self:
        """The triangles of a PyVista mesh, with its array "value"."""
        if mesh.n_cells == 0:
            return cls(np.empty((0, 3)), np.empty((0, 3), int), np.empty(0))
        cells = mesh.cast_to_unstructured_grid().cell_connectivity.reshape(-1, 3)
        points, values = np.asarray(mesh.points, dtype=float), np.asarray(mesh["value"])
        return cls(points, cells, values, "value" in mesh.cell_data)


def _pieces(shape: str, nodes: int) -> Array:
    """The simplices between the nodes of a Lagrange cell, which are numbered as in VTK."""
    import basix  # late, since a result without a mesh needs no finite elements
    from dolfinx.io.utils import cell_perm_vtk
    from dolfinx.mesh import CellType

    across = {"interval": nodes, "triangle": isqrt(2 * nodes), "quadrilateral": isqrt(nodes)}[shape]
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], across - 1, basix.LagrangeVariant.equispaced
    )
    places = np.rint((across - 1) * element.points).astype(int)
    node = np.full((across,) * places.shape[1], -1)
    node[tuple(places.T)] = cell_perm_vtk(CellType[shape], nodes)
    if shape == "interval":
        return np.column_stack([node[:-1], node[1:]])
    lower = node[:-1, :-1], node[1:, :-1], node[:-1, 1:]
    upper = node[1:, 1:], node[:-1, 1:], node[1:, :-1]
    pieces = np.hstack([np.reshape(lower, (3, -1)), np.reshape(upper, (3, -1))]).T
    return np.asarray(pieces[(pieces >= 0).all(axis=1)])
