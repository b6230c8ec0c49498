"""A mesh with its fields as plain arrays, which is what files and pictures are made from."""

import zlib
from base64 import b64encode
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.arrays import Array

_SHAPES = {  # by VTK's types, straight and of any degree
    **dict.fromkeys((3, 68), "interval"),
    **dict.fromkeys((5, 69), "triangle"),
    **dict.fromkeys((9, 70), "quadrilateral"),
}
LAGRANGE_HEXAHEDRON = 72  # whose nodes have today's order only from version 2.2 of the file on
BYTE_ORDER = "LittleEndian" if np.little_endian else "BigEndian"
_BLOCK = 2**20  # bytes that are compressed at a time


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
    def fields(self) -> dict[str, Array]:
        return self.point_data | self.cell_data

    @property
    def shape(self) -> str:
        """Of the cells: "interval", "triangle", "quadrilateral", or else "solid"."""
        return _SHAPES.get(int(self.cell_types[0]), "solid")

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

    def groups(self, index: type, first_cell: int = 0) -> dict[str, dict[str, Array]]:
        """The arrays of a ``.vtu`` file, with indices of that type."""
        ends: Array = self.cells.shape[1] * (
            first_cell + 1 + np.arange(len(self.cells), dtype=index)
        )
        topology = {"connectivity": self.cells.astype(index, copy=False).ravel(), "offsets": ends}
        return {
            "PointData": self.in_space(self.point_data),
            "CellData": self.in_space(self.cell_data),
            "Points": {"Points": self.points},
            "Cells": topology | {"types": self.cell_types},
        }

    def write(self, path: Path) -> None:
        """Write a compressed ``.vtu`` file as VTK does, in less time than its import takes."""
        version = "2.2" if self.cell_types[0] == LAGRANGE_HEXAHEDRON else "0.1"
        lines = [
            f'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="{version}" '
            f'byte_order="{BYTE_ORDER}" header_type="UInt32" compressor="vtkZLibDataCompressor">',
            "<UnstructuredGrid>",
            f'<Piece NumberOfPoints="{len(self.points)}" NumberOfCells="{len(self.cells)}">',
        ]
        for group, members in self.groups(np.int64).items():
            active = members and group.endswith("Data")
            lines.append(
                f'<{group} Scalars="{escape(next(iter(members)))}">' if active else f"<{group}>"
            )
            for name, values in members.items():
                tag = f'<DataArray {attributes(name, values)} format="binary">'
                lines += [tag, _packed(values), "</DataArray>"]
            lines.append(f"</{group}>")
        lines.append("</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")
        path.write_text("\n".join(lines), encoding="utf-8")


def attributes(name: str, values: Array) -> str:
    """What a ``.vtu`` file says of an array."""
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind]
    width = np.prod(values.shape[1:], dtype=int)
    components = f' NumberOfComponents="{width}"' * (values.ndim > 1)
    return f'type="{kind}{8 * values.itemsize}" Name="{escape(name)}"{components}'


def _packed(values: Array) -> str:
    data = values.tobytes()
    blocks = [zlib.compress(data[i : i + _BLOCK], 1) for i in range(0, len(data), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(data) % _BLOCK, *map(len, blocks)], dtype=np.uint32)
    return (b64encode(header.tobytes()) + b64encode(b"".join(blocks))).decode()
