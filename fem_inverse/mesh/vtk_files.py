"""Meshes from the files that VTK reads: its own, and Exodus. Serial."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.arrays import Array, Indices
from fem_inverse.errors import InputError
from fem_inverse.io import vtk
from fem_inverse.io.accounts import Account
from fem_inverse.io.failures import AGAIN, parsing
from fem_inverse.mesh.listing import MOST_TAGS, NO_TAGS, tag_name
from fem_inverse.mesh.parts import SUPPORTED, ElementBlock, Parts, Set

# By VTK's number of the cell type.
_SHAPES = {
    1: "point",
    **dict.fromkeys((3, 21, 68), "interval"),
    **dict.fromkeys((5, 22, 69), "triangle"),
    **dict.fromkeys((8, 9, 23, 28, 70), "quadrilateral"),
    **dict.fromkeys((10, 24, 71), "tetrahedron"),
    **dict.fromkeys((11, 12, 25, 29, 72), "hexahedron"),
}
_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # of pixels and voxels


def read_vtk(file: Path, account: Account) -> Parts:
    """Arrays of a few whole numbers on the cells are tags. Those of 0 and 1 on nodes are sets."""
    account.facts["format"] = kind = vtk.format_of(file)
    with parsing(f"a file of {kind}", AGAIN):
        reader = vtk.reader_of(file)
        if kind == "Exodus":
            return _from_exodus(reader)
        grid = vtk.as_one(vtk.run(reader), file).cast_to_unstructured_grid()
        parts = Parts(np.array(grid.points, dtype=float))
        elements = _add_cells(parts, grid)
        dims = np.concatenate([np.full(len(block.nodes), block.dim) for block in parts.blocks])
        for dim in dims.max(), dims.max() - 1:
            own = dims[elements] == dim
            parts.sets += _tags(dict(_integers(grid.cell_data, own)), elements[own])
        for name, values in _integers(grid.point_data, slice(None)):
            if grid.point_data[name].dtype.kind != "f" and {*np.unique(values)} == {0, 1}:
                parts.sets.append(Set(name, np.flatnonzero(values), of_nodes=True))
        return parts


def _add_cells(parts: Parts, grid: Any) -> Indices:
    """Returns the number of each of the grid's cells among the elements."""
    import pyvista

    kinds, starts, nodes = grid.celltypes, np.asarray(grid.offset), grid.cell_connectivity
    keys, numbers = (
        kinds.astype(np.int64) << 32 | np.diff(starts),
        np.zeros(len(kinds), dtype=np.int64),
    )
    for kind, count in (divmod(int(key), 1 << 32) for key in np.unique(keys)):
        if kind not in _SHAPES:
            name = pyvista.CellType(kind).name.lower().replace("_", " ")
            raise InputError(f"its cells of the type {name} are not read. {SUPPORTED}")
        rows = np.flatnonzero(keys == kind << 32 | count)
        order = np.array(_ORDERS.get(kind, range(count)))
        numbers[rows] = parts.add(ElementBlock(_SHAPES[kind], nodes[starts[rows, None] + order]))
    return numbers


def _integers(data: Any, rows: Array | slice) -> Iterator[tuple[str, Array]]:
    for name in data:
        values = np.asarray(data[name])
        if (
            values.ndim == 1
            and values.dtype.kind in "biuf"
            and not name.lower().startswith(NO_TAGS)
        ):
            own = values[rows].astype(float)
            if len(own) and (own % 1 == 0).all() and len(np.unique(own)) <= MOST_TAGS:
                yield name, own.astype(np.int64)


def _tags(arrays: dict[str, Array], elements: Indices) -> Iterator[Set]:
    """A tag goes by its number. Where there are several arrays, it goes by its array's name too."""
    for name, values in arrays.items():
        for tag in (tags := np.unique(values).tolist()):
            own = tag_name(name, tag, tags) if len(arrays) > 1 else ""
            yield Set(own, elements[values == tag], tag)


def _from_exodus(reader: Any) -> Parts:
    """Blocks are regions, and sets of sides or nodes are boundaries, by name or number."""
    own = reader.reader
    own.SetSqueezePoints(False)  # so that all blocks and sets count the nodes alike
    reader.disable_all_point_arrays()
    reader.disable_all_cell_arrays()
    reader.side_sets.enable_all()
    reader.node_sets.enable_all()
    found, parts = vtk.run(reader), Parts(np.zeros((0, 3)))
    for title, kind in (
        ("Element Blocks", own.ELEM_BLOCK),
        ("Side Sets", own.SIDE_SET),
        ("Node Sets", own.NODE_SET),
    ):
        for k, grid in enumerate(found[title]):
            if grid is None or not grid.n_cells:
                continue
            name, tag = own.GetObjectName(kind, k).strip(), own.GetObjectId(kind, k)
            name = "" if name.startswith("Unnamed ") else name
            if not len(parts.x):
                parts.x = np.array(grid.points, dtype=float)
            if kind != own.NODE_SET:
                count, elements = len(parts.blocks), _add_cells(parts, grid)
                dim = max(block.dim for block in parts.blocks[: count or None])
                if kind == own.SIDE_SET and any(block.dim >= dim for block in parts.blocks[count:]):
                    del parts.blocks[count:]  # the faces of a shell are its cells once more
                    elements = elements[:0]
                parts.sets.append(Set(name, elements, tag))
                continue
            # Sides say more than their nodes do, and a number may stand for a set of each kind.
            sides = parts.sets[
                sum(b is not None and b.n_cells > 0 for b in found["Element Blocks"]) :
            ]
            if not name and any(not s.of_nodes and s.tag == tag for s in sides):
                name = f"nodes:{tag}"
            if not name or all(name != other.name for other in sides):
                shared = any(not s.of_nodes and s.tag == tag for s in sides)
                nodes = np.array(grid.cell_connectivity)
                parts.sets.append(Set(name, nodes, -tag - 1 if shared else tag, of_nodes=True))
    return parts
