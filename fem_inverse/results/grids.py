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
    A grid that is `thinned_from` so many cells serves for pictures only.
    """

    dimension: int
    points: Array
    cells: Array
    cell_types: Array
    point_data: dict[str, Array]
    cell_data: dict[str, Array]
    thinned_from: int | None = None

    @property
    def remark(self) -> str:
        """What the caption of its picture ends with."""
        thinned = f" The picture is thinned from {self.thinned_from or 0:,} cells."
        return thinned if self.thinned_from else ""

    def in_space(self, fields: dict[str, Array]) -> dict[str, Array]:
        """With a zero third component for plane vectors."""
        plane = (name for name, v in fields.items() if self.dimension == 2 and v.shape[1:] == (2,))
        return fields | {name: np.pad(fields[name], ((0, 0), (0, 1))) for name in plane}

    def to_pyvista(self) -> Any:
        """The grid as a ``pyvista.UnstructuredGrid``."""
        import pyvista

        sizes = np.full(len(self.cells), self.cells.shape[1])
        connectivity = np.column_stack([sizes, self.cells]).ravel()
        grid = pyvista.UnstructuredGrid(connectivity, self.cell_types, self.points)
        for target, fields in (grid.point_data, self.point_data), (grid.cell_data, self.cell_data):
            for name, values in self.in_space(fields).items():
                target[name] = values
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
