"""A field in a VTK, Exodus or XDMF file, as columns with a row for each point or cell."""

from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, unknown
from fem_inverse.io import frames, vtk, xdmf
from fem_inverse.io.failures import AGAIN, parsing
from fem_inverse.io.tables.arrays import from_vectors
from fem_inverse.io.tables.columns import Columns
from fem_inverse.io.tables.layout import name_and_unit
from fem_inverse.io.text import require_unpacked_size

type Places = dict[str, tuple[Callable[[], Array], dict[str, Array]]]
"""For "cell" and for "point", their coordinates and the arrays on them."""

SUFFIXES = (*vtk.SUFFIXES, *xdmf.SUFFIXES)
_USUAL = ("ux", "uy", "uz", "u", "value")
_GEOMETRY = ("vtk", "gmsh:", "normals", "tcoords", "texture", "objectid")


def read_field(
    file: Path, wanted: Collection[str], reserved: Collection[str], frame: frames.Frame
) -> Columns:
    """The coordinates, the field as u or ux, uy, uz, and the scalar arrays beside it.

    The field is the array that is `wanted`, or else the only candidate. The `reserved` arrays have
    another role. Trailing coordinates that are zero are left out.
    """
    kind = "XDMF" if file.suffix.lower() in xdmf.SUFFIXES else vtk.format_of(file)
    with parsing(f"a file of {kind}", AGAIN):
        places, label = (_from_xdmf if kind == "XDMF" else _from_vtk)(file, frame)
        arrays = {name: array for _, own in places.values() for name, array in own.items()}
        chosen = _choose(arrays, wanted, reserved, file)
        place = "point" if chosen in places["point"][1] else "cell"
        axes = _without_zeros(np.asarray(places[place][0]()), 1)
    vectors = dict(zip("xyz", axes, strict=False))
    scalars = {name: array for name, array in places[place][1].items() if array.ndim == 1}
    field = arrays[chosen].astype(float)
    field[scalars.get("vtkValidPointMask", np.ones(len(field))) == 0] = np.nan
    if field.ndim == 2:
        unit = name_and_unit(chosen)[1]
        names = [f"u{axis} [{unit}]" for axis in "xyz"]
        vectors |= dict(zip(names, _without_zeros(field, len(axes)), strict=False))
    elif _unbracketed(chosen) in (*_USUAL, *map(_unbracketed, wanted)):
        vectors[chosen] = field
    else:
        vectors["u"] = field
    taken = set(map(_unbracketed, vectors))
    vectors |= {n: a for n, a in scalars.items() if _unbracketed(n) not in taken and n != chosen}
    columns = from_vectors(vectors, place, first=0)
    columns.format = f"{kind}, the array '{chosen}' at its {place}s" + f", {label}" * bool(label)
    return columns


def _from_vtk(file: Path, frame: frames.Frame) -> tuple[Places, str]:
    reader = vtk.reader_of(file)
    label = vtk.at_frame(reader, frame)
    mesh = vtk.as_one(vtk.run(reader), file)
    on_cells, on_points = (
        {name: np.asarray(data[name]) for name in data}
        for data in (mesh.cell_data, mesh.point_data)
    )
    centres = lambda: mesh.cell_centers().points  # noqa: E731
    return {"cell": (centres, on_cells), "point": (lambda: mesh.points, on_points)}, label


def _from_xdmf(file: Path, frame: frames.Frame) -> tuple[Places, str]:
    grids = [grid for grid in xdmf.describe(file)[0] if grid.geometry]
    if not grids:
        raise InputError("It holds no mesh. Save the field with its mesh.")
    series = xdmf.attributes(file)
    times = sorted(time for time in series if time is not None)
    labels = frames.numbered("t", times) or [{}]
    chosen = frames.choose(labels, frame)
    arrays = series.get(times[chosen] if times else None, [])
    # Some programs repeat the mesh for each time.
    grid = grids[chosen if len(grids) == len(times) else 0]
    require_unpacked_size(8 * (3 * grid.points + sum(data.size for _, _, data in arrays)))
    points = grid.coordinates(slice(0, grid.points))

    def centres() -> Array:
        return np.vstack([points[grid.nodes(r, slice(0, r.cells))].mean(axis=1) for r in grid.runs])

    places: Places = {"cell": (centres, {}), "point": (lambda: points, {})}
    counts = {"cell": sum(run.cells for run in grid.runs), "point": grid.points}
    for name, place, data in arrays:
        if data.size and not data.size % counts[place]:
            rows = data.read(0, data.size).reshape(counts[place], -1)
            places[place][1][name] = rows[:, 0] if rows.shape[1] == 1 else rows
    return places, frames.spelled(labels[chosen]) if len(labels) > 1 else ""


def _choose(
    arrays: dict[str, Array], wanted: Collection[str], reserved: Collection[str], file: Path
) -> str:
    """The array of the field, or one of those that hold its components."""
    usable = {name: a for name, a in arrays.items() if a.shape[1:] in ((), (2,), (3,))}
    for name in wanted:
        matches = (
            [name]
            if name in usable
            else [n for n in usable if _unbracketed(n) == _unbracketed(name)]
        )
        if matches:
            return matches[0]
        if name not in _USUAL[:3]:  # which are those of the one vector
            raise unknown("array", name, usable)
    others = set(map(_unbracketed, reserved))
    free = [name for name in usable if _unbracketed(name) not in others]
    free = [name for name in free if not _unbracketed(name).startswith(_GEOMETRY)]
    vectors = [name for name in free if usable[name].ndim == 2]
    usual = [name for name in free if _unbracketed(name) in _USUAL and name not in vectors]
    candidates = [*vectors, *usual[:1]] or free
    if not candidates:
        raise InputError("It has no scalar or vector array. Save the field with the mesh.")
    if len(candidates) > 1:
        raise InputError(
            f"It is ambiguous which of the arrays {', '.join(candidates)} was measured. Name one "
            f"with columns, such as u = \"{candidates[0]}\", or as '{file.name}#{candidates[0]}'."
        )
    return candidates[0]


def _unbracketed(name: str) -> str:
    return name_and_unit(name)[0].casefold()


def _without_zeros(rows: Array, least: int) -> list[Array]:
    """The columns, but for the last ones that are zero, as VTK pads a plane to three."""
    sizes = np.abs(np.nan_to_num(rows, posinf=0, neginf=0)).max(axis=0)
    count = np.flatnonzero(sizes > 1e-12 * sizes.max()).max(initial=least - 1) + 1
    return list(rows.T[:count])
