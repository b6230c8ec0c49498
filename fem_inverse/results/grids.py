"""A mesh with its fields as plain arrays, which is what files and pictures are made from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.arrays import Array


@dataclass(frozen=True, eq=False)
class Grid:
    """A whole mesh with named fields, in the conventions of VTK.

    `points` has shape (n, 3), of which the first `dimension` columns are in use. `cells` holds a
    row of point numbers for each cell. A field has a value or a row for each point or cell.
    """

    dimension: int
    points: Array
    cells: Array
    cell_types: Array
    point_data: dict[str, Array]
    cell_data: dict[str, Array]

    def to_pyvista(self) -> Any:
        """The grid as a ``pyvista.UnstructuredGrid``. Plane vectors get a zero third component."""
        import pyvista

        sizes = np.full(len(self.cells), self.cells.shape[1])
        connectivity = np.column_stack([sizes, self.cells]).ravel()
        grid = pyvista.UnstructuredGrid(connectivity, self.cell_types, self.points)
        for target, fields in (grid.point_data, self.point_data), (grid.cell_data, self.cell_data):
            for name, values in fields.items():
                plane = self.dimension == 2 and values.shape[1:] == (2,)
                target[name] = np.pad(values, ((0, 0), (0, 1))) if plane else values
        return grid

    def write(self, path: Path) -> None:
        """Write a ``.vtu`` file."""
        from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

        # Through a string, because VTK only logs a failed write, where Python raises.
        writer = vtkXMLUnstructuredGridWriter()
        writer.SetInputData(self.to_pyvista())
        writer.SetDataModeToBinary()
        writer.WriteToOutputStringOn()
        writer.Write()
        path.write_text(writer.GetOutputString(), encoding="utf-8")
