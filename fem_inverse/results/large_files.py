"""Fields and tables that no rank holds whole, each in one file. All calls are collective."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.distributed.files import write_sections
from fem_inverse.distributed.order import Sorting, position_keys
from fem_inverse.distributed.routes import first_rows
from fem_inverse.io.tables.writing import csv_blocks, csv_header
from fem_inverse.results.grids import BYTE_ORDER, LAGRANGE_HEXAHEDRON, Grid, attributes

MOST_ROWS = 100_000
"""Of a table that is gathered on rank 0."""


def write_grid(path: Path, part: Grid, comm: MPI.Intracomm) -> None:
    """A ``.vtu`` file. The `part` has the points that this rank owns, and its cells count all."""
    points, cells = (first_rows(comm, len(rows)) for rows in (part.points, part.cells))
    width = part.cells.shape[1]
    index = np.int32 if max(points[-1], cells[-1] * width) < 2**31 else np.int64
    lines, arrays, offset = [], [], 0
    for group, members in part.groups(index, int(cells[comm.rank])).items():
        lines.append(f"<{group}>")
        for name, values in members.items():
            tag = f'<DataArray {attributes(name, values)} format="appended" offset="{offset}"/>'
            lines.append(tag)
            arrays.append((size := int(first_rows(comm, values.nbytes)[-1]), values))
            offset += 8 + size
        lines.append(f"</{group}>")
    version = (
        "2.2" if comm.allreduce(int((part.cell_types == LAGRANGE_HEXAHEDRON).any())) else "1.0"
    )
    head = (
        f'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="{version}" '
        f'byte_order="{BYTE_ORDER}" header_type="UInt64">\n<UnstructuredGrid>\n'
        f'<Piece NumberOfPoints="{points[-1]}" NumberOfCells="{cells[-1]}">\n'
        + "\n".join(lines)
        + '\n</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
    )

    def sections() -> Iterator[bytes | Array]:
        once = comm.rank == 0
        yield head.encode() * once
        for size, values in arrays:
            yield from (np.uint64(size).tobytes() * once, values)
        yield b"\n</AppendedData>\n</VTKFile>\n" * once

    write_sections(path, comm, sections())


def write_tables(path: Path, tables: list[pd.DataFrame], comm: MPI.Intracomm) -> None:
    """A CSV file of some tables, one below the other, from this rank's rows of each."""
    names = list(dict.fromkeys(name for table in tables for name in table))

    def sections() -> Iterator[bytes]:
        yield csv_header(names).encode() * (comm.rank == 0)
        for table in tables:
            columns = [
                table[n].to_numpy() if n in table else np.full(len(table), np.nan) for n in names
            ]
            yield b"".join(block.encode() for block in csv_blocks(columns))

    write_sections(path, comm, sections())


def in_spatial_order(comm: MPI.Intracomm, places: Array, *rows: Array) -> list[Array]:
    """Each rank's share of the rows, when all are sorted by their places: by x, then y, then z."""
    return [*map(Sorting(comm, position_keys(comm, places)).sort, rows)]
