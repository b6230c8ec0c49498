"""What an XDMF file describes: grids, whose arrays are read a few rows at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, SetupError

SUFFIXES = ".xdmf", ".xmf", ".xdmf2", ".xdmf3"

# The shape, the nodes, and the code in a mixed topology. After the first two codes comes a count.
_KINDS = {
    "polyvertex": ("point", 1, 1),
    "polyline": ("interval", 2, 2),
    "edge_3": ("interval", 3, 34),
    "triangle": ("triangle", 3, 4),
    "triangle_6": ("triangle", 6, 36),
    "triangle_10": ("triangle", 10, None),
    "quadrilateral": ("quadrilateral", 4, 5),
    "quadrilateral_9": ("quadrilateral", 9, 35),
    "quadrilateral_16": ("quadrilateral", 16, None),
    "tetrahedron": ("tetrahedron", 4, 6),
    "tetrahedron_10": ("tetrahedron", 10, 38),
    "tetrahedron_20": ("tetrahedron", 20, None),
    "hexahedron": ("hexahedron", 8, 9),
    "hexahedron_27": ("hexahedron", 27, 50),
}
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_SUPPORTED = (
    "Use intervals, triangles, quadrilaterals, tetrahedra or hexahedra, with all their nodes."
)
_SCAN = 2**20  # the most cells of a mixed topology that are looked at in one go


@dataclass(frozen=True, eq=False)
class Data:
    """An array, as one long row: in an HDF5 file, in a binary file, or in the text itself."""

    size: int
    file: Path | None = None
    dataset: str = ""
    dtype: str = ""
    offset: int = 0
    values: Array | None = None

    def read(self, start: int, stop: int) -> Array:
        if self.values is not None:
            return self.values[start:stop]
        try:
            found = self._from_hdf5(start, stop) if self.dataset else self._from_binary(start, stop)
        except (OSError, KeyError, ValueError) as error:
            raise InputError(
                f"its data {self.file}{':' * bool(self.dataset)}{self.dataset} cannot be read "
                f"({error}). The file is damaged or still being written, or not every rank sees it."
            ) from None
        if len(found) != stop - start:
            raise InputError(f"its data in {self.file} are truncated. Export the mesh again.")
        return found

    def _from_binary(self, start: int, stop: int) -> Array:
        offset = self.offset + start * np.dtype(self.dtype).itemsize
        return np.fromfile(str(self.file), self.dtype, stop - start, offset=offset)

    def _from_hdf5(self, start: int, stop: int) -> Array:
        with _h5py().File(self.file, "r", locking=False) as file:
            dataset = file[self.dataset]
            if dataset.size != self.size:
                raise InputError(
                    f"it has {dataset.size} numbers, for the {self.size} that are listed"
                )
            width = math.prod(dataset.shape[1:]) or 1
            rows = dataset[start // width : -(-stop // width)]
        return np.asarray(rows.ravel()[start % width :][: stop - start])


def _h5py() -> Any:
    try:
        import h5py
    except (ImportError, ValueError) as error:
        raise SetupError(
            f"Reading XDMF needs h5py ({error}). Install it, and beside a wheel of DOLFINx import "
            "it first."
        ) from None
    return h5py


class Run(NamedTuple):
    """Cells of one kind in a row. Each has `head` numbers before its nodes."""

    shape: str
    nodes: int
    cells: int
    first: int = 0  # among the grid's cells
    start: int = 0  # among the topology's numbers
    head: int = 0


@dataclass(frozen=True, eq=False)
class Grid:
    """`geometry` has an array for each axis, one for all `axes`, or none if it is another's."""

    name: str
    topology: Data
    runs: list[Run]
    base: int
    geometry: list[Data]
    axes: int
    on_cells: dict[str, Data]

    @property
    def points(self) -> int:
        return sum(part.size for part in self.geometry) // self.axes

    def coordinates(self, rows: slice) -> Array:
        width = self.axes // len(self.geometry)
        parts = [part.read(width * rows.start, width * rows.stop) for part in self.geometry]
        return np.hstack([part.reshape(-1, width) for part in parts]).astype(np.float64)

    def nodes(self, run: Run, rows: slice) -> Array:
        step = run.head + run.nodes
        numbers = self.topology.read(run.start + step * rows.start, run.start + step * rows.stop)
        return numbers.reshape(-1, step)[:, run.head :].astype(np.int64) - self.base


def describe(path: Path) -> tuple[list[Grid], dict[tuple[int, int], str]]:
    """The grids that list their cells, and any names of tags by dimension and number."""
    root = _parse(path)
    try:
        grids = [_grid(each, path) for each in root.iter("Grid") if _item(each.find("Topology"))]
        step = next((g for g in root.iter("Grid") if g.find("Time") is not None), None)
        if grids and step is not None and step.find("Topology") is None:  # it is the first grid's
            grids[0].on_cells.update(_on_cells(step, grids[0].runs, path, ("Int", "UInt")))
        maps = (
            entry
            for note in root.iter("Information")
            if "<map " in (note.text or "")
            for entry in ElementTree.fromstring((note.text or "").strip()).iter("map")
        )
        return grids, {(int(m.get("dim", 0)), int(m.text or 0)): m.get("key", "") for m in maps}
    except InputError:
        raise
    except (ValueError, TypeError, ElementTree.ParseError) as error:
        raise InputError(f"{path.name} is damaged ({error}). Export the mesh again.") from None


def attributes(path: Path) -> dict[float | None, list[tuple[str, str, Data]]]:
    """For each time, or None, the arrays by their name and their place: "point" or "cell"."""
    found: dict[float | None, list[tuple[str, str, Data]]] = {}
    for outer in _parse(path).iter():
        listed = outer.findtext("Time/DataItem", "").split()  # as legacy FEniCS gives the times
        for k, grid in enumerate(outer.findall("Grid")):
            clock = grid.find("Time")
            time = listed[k] if k < len(listed) else None if clock is None else clock.get("Value")
            for each in grid.findall("Attribute"):
                place = {"node": "point", "cell": "cell"}.get(each.get("Center", "Node").lower())
                for item in _item(each) if place else ():
                    entry = each.get("Name", ""), str(place), _data(item, path)
                    found.setdefault(None if time is None else float(time), []).append(entry)
    return found


def data_files(path: Path) -> Iterator[Path]:
    """The files in which the arrays stand."""
    for item in _parse(path).iter("DataItem"):
        if item.get("Format", "XML").upper() in ("HDF", "BINARY"):
            yield _location(item, path)[0]


def _parse(path: Path) -> ElementTree.Element:
    try:
        root = ElementTree.fromstring(path.read_bytes().lstrip())
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the permissions of {path.name}.") from None
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(
            f"{path.name} is truncated, or is no XDMF file ({error}). Export the mesh again."
        ) from None
    return root


def _item(parent: ElementTree.Element | None) -> list[ElementTree.Element]:
    """The arrays that an element holds itself, and does not merely refer to."""
    items = [] if parent is None else parent.findall("DataItem")
    return [item for item in items if not item.get("Reference")]


def _location(item: ElementTree.Element, path: Path) -> tuple[Path, str]:
    name, dataset = (item.text or "").strip(), ""
    if item.get("Format", "").upper() == "HDF":
        name, _, dataset = name.rpartition(":")
    name = name.replace("\\", "/")
    # Some writers give the path from their working folder, where the file may no longer be.
    places = path.parent / name, path.parent / Path(name).name
    return next((place for place in places if place.is_file()), places[0]), dataset


def _data(item: ElementTree.Element, path: Path) -> Data:
    size = math.prod(map(int, item.get("Dimensions", "0").split()))
    if item.get("ItemType", "Uniform") != "Uniform":
        raise InputError(f"it has data of the type {item.get('ItemType')}. Save plain arrays.")
    if item.get("Format", "XML").upper() == "XML":
        values = np.array((item.text or "").split(), dtype=float)
        if len(values) != size:
            raise ValueError(f"an array has {len(values)} numbers, for the {size} that are listed")
        return Data(size, values=values)
    file, dataset = _location(item, path)
    if not file.is_file():
        raise InputError(f"its data are in '{file}', which does not exist. Keep the two together.")
    number = item.get("NumberType") or item.get("DataType") or "Float"
    kind = {"Float": "f", "Int": "i", "Char": "i"}.get(number, "u")
    order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
    precision = 1 if number.endswith("Char") else item.get("Precision", 4)
    return Data(size, file, dataset, f"{order}{kind}{precision}", int(item.get("Seek", 0)))


def _grid(grid: ElementTree.Element, path: Path) -> Grid:
    topology, geometry = grid.find("Topology"), grid.find("Geometry")
    assert topology is not None
    numbers, written = (
        _data(_item(topology)[0], path),
        topology.get("TopologyType") or topology.get("Type", ""),
    )
    stem, mark, count = written.lower().partition("_")
    if stem == "mixed":
        runs = [*_runs(numbers)]
    elif (kind := _SHORT.get(stem, stem) + mark + count) in _KINDS:
        shape, nodes, _ = _KINDS[kind]
        if int(topology.get("NodesPerElement", nodes)) != nodes or numbers.size % nodes:
            raise InputError(f"its cells ({written}) do not have {nodes} nodes each. {_SUPPORTED}")
        runs = [Run(shape, nodes, numbers.size // nodes)]
    else:
        raise InputError(f"its cells ({written}) are not supported. {_SUPPORTED}")
    layout = (
        "XYZ" if geometry is None else geometry.get("GeometryType") or geometry.get("Type", "XYZ")
    )
    if (axes := len(layout.replace("_", ""))) > 3:
        raise InputError(f"its geometry ({layout}) does not list its nodes. Save it as XYZ or XY.")
    return Grid(
        name=grid.get("Name", ""),
        topology=numbers,
        runs=runs,
        base=int(topology.get("BaseOffset", 0)),
        geometry=[_data(item, path) for item in _item(geometry)],
        axes=axes,
        on_cells=_on_cells(grid, runs, path),
    )


def _on_cells(
    grid: ElementTree.Element, runs: list[Run], path: Path, numbers: Sequence[str] = ()
) -> dict[str, Data]:
    """The arrays with one value for each cell; maybe only of these kinds of `numbers`."""
    arrays = {
        each.get("Name", ""): _data(item, path)
        for each in grid.findall("Attribute")
        if each.get("Center", "").lower() == "cell"
        for item in _item(each)
        if not numbers or (item.get("NumberType") or item.get("DataType")) in numbers
    }
    return {name: data for name, data in arrays.items() if data.size == sum(r.cells for r in runs)}


def _runs(numbers: Data) -> Iterator[Run]:
    """Those of a mixed topology, in which each cell begins with its code."""
    kinds = {code: (shape, nodes) for shape, nodes, code in _KINDS.values()}
    start = first = 0
    while start < numbers.size:
        if (code := int(numbers.read(start, start + 1)[0])) not in kinds:
            raise InputError(
                f"it has cells of XDMF's type {code}, which are not supported. {_SUPPORTED}"
            )
        (shape, nodes), head, cells = kinds[code], 2 if code <= 2 else 1, 0
        step, lead = head + nodes, [code, nodes][:head]
        while window := min(64 + cells, _SCAN, (numbers.size - start) // step - cells):
            rows = numbers.read(start + step * cells, start + step * (cells + window))
            same = (rows.reshape(-1, step)[:, :head] == lead).all(axis=1)
            cells += window if same.all() else int(same.argmin())
            if not same.all():
                break
        if not cells:
            raise ValueError("its mixed topology ends within a cell, or has a polygon")
        yield Run(shape, nodes, cells, first, start, head)
        start, first = start + step * cells, first + cells
