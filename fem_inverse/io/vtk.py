"""Data sets from the files that VTK reads: its own formats, and Exodus."""

import gc
import logging
import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.errors import InputError
from fem_inverse.io import frames
from fem_inverse.io.failures import AGAIN
from fem_inverse.io.text import require_file, require_unpacked_size

EXODUS = ".e", ".exo", ".ex2", ".exii", ".g", ".gen"
IN_PIECES = ".pvd", ".pvtu", ".pvti", ".pvtp", ".pvts", ".pvtr"
SUFFIXES = (".vtu", ".vtk", ".vti", ".vtp", ".vts", ".vtr", ".vtkhdf", *IN_PIECES, *EXODUS)
_DAMAGED = f"It is damaged or empty, or its name ends wrongly. {AGAIN}"
_PIECE = re.compile(rb'<(?:Piece|DataSet)\b[^>]*?\b(?:Source|file)="([^"]+)"')
_COUNT = re.compile(
    rb'NumberOf(?:Points|Cells)="\s*(\d+)|WholeExtent="([^"]*)|^DIMENSIONS (.*)', re.M
)
_HEAD = 1 << 16


def format_of(file: Path) -> str:
    return "Exodus" if file.suffix.lower() in EXODUS else "VTK"


def pieces(file: Path) -> Iterator[Path]:
    """The files that a collection or a parallel file names."""
    if file.suffix.lower() in IN_PIECES:
        for name in _PIECE.findall(file.read_bytes()):
            yield file.parent / name.decode(errors="replace")


def reader_of(file: Path) -> Any:
    """PyVista's reader, once the sizes that the file states are known to be bearable."""
    import pyvista

    if file.suffix.lower() not in EXODUS:
        require_unpacked_size(_stated_size(file))
        with _watched():
            return pyvista.get_reader(file)
    _require_whole_netcdf(file)
    with _watched():
        reader = pyvista.ExodusIIReader(file)
    reader.disable_displacements()
    nodes, cells = reader.reader.GetTotalNumberOfNodes(), reader.reader.GetTotalNumberOfElements()
    require_unpacked_size(8 * (nodes * (3 + reader.number_point_arrays) + 4 * cells))
    return reader


def at_frame(reader: Any, frame: frames.Frame) -> str:
    """Make the reader read that frame. Returns its label, if there are several."""
    times = getattr(reader, "time_values", None) or []
    labels = frames.numbered("t", times) or [{}]
    chosen = frames.choose(labels, frame)
    if len(labels) == 1:
        return ""
    reader.set_active_time_point(chosen)
    return frames.spelled(labels[chosen])


def run(reader: Any) -> Any:
    with _watched():
        return reader.read()


@contextmanager
def _watched() -> Iterator[None]:
    """Turn VTK's complaints into one error. PyVista would also pass each to the root logger."""
    import pyvista

    def others(record: logging.LogRecord) -> bool:
        return "pyvista" not in record.pathname

    caught = pyvista.VtkErrorCatcher(send_to_logging=False)
    with ExitStack() as stack:
        logging.root.addFilter(others)
        stack.callback(logging.root.removeFilter, others)
        if not logging.root.handlers:  # or its first message would set up the user's logging
            logging.root.addHandler(silent := logging.NullHandler())
            stack.callback(logging.root.removeHandler, silent)
        try:
            with pyvista.vtk_verbosity("off"), caught:
                yield
        except RuntimeError:
            if not caught.error_events:
                raise InputError(_DAMAGED) from None
    if any("allocate" in event.alert for event in caught.error_events):
        raise MemoryError
    if caught.error_events:
        raise InputError(_DAMAGED)


def as_one(found: Any, file: Path) -> Any:
    """The blocks or pieces of a file as one data set, in which each node and cell stands once."""
    import pyvista

    if format_of(file) == "Exodus":
        found = found["Element Blocks"]
    if isinstance(found, pyvista.MultiBlock):
        found = found.combine()
    if not found.n_points:
        raise InputError(_DAMAGED)
    require_unpacked_size(24 * found.n_points)
    if file.suffix.lower() in (*IN_PIECES, *EXODUS):
        found = found.cast_to_unstructured_grid()
        if "vtkGhostType" in found.cell_data:
            found = found.extract_cells(np.flatnonzero(found.cell_data["vtkGhostType"] & 1 == 0))
        rounding = 1e-13 * abs(np.array(found.bounds)).max() / (found.length or 1)
        found = found.clean(tolerance=rounding, average_point_data=False, produce_merge_map=False)
    return found


def _stated_size(file: Path, depth: int = 0) -> int:
    """The least bytes that the points and cells need. Of a collection, of its largest file."""
    sizes = [0]
    for piece in pieces(file) if depth < 2 else ():
        if not piece.exists():
            raise InputError(f"Its part '{piece}' does not exist. Keep the files together.")
        require_file(piece)
        sizes.append(_stated_size(piece, depth + 1))
    if file.suffix.lower() in IN_PIECES:
        return max(sizes) if file.suffix.lower() == ".pvd" else sum(sizes)
    with file.open("rb") as stream:
        for count, extent, shape in _COUNT.findall(stream.read(_HEAD)):
            lengths = (
                np.diff([*map(int, extent.split())])[::2] + 1
                if extent
                else (count or shape).split()
            )
            sizes.append(24 * math.prod(map(int, lengths)))
    return sum(sizes)


def _require_whole_netcdf(file: Path) -> None:
    """In its classic formats, netCDF reads zeros beyond the end of a file that is cut short."""
    from scipy.io import netcdf_file

    with file.open("rb") as stream:
        if stream.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
    with suppress(Exception):
        return netcdf_file(file, mmap=True).close()
    gc.collect()  # SciPy warns when it drops a file that it could not open, and now that is muted
    raise InputError(_DAMAGED)
