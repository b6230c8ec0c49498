"""A measured field in a VTK file, as a table with a row for each point or cell."""

import os
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, unknown
from fem_inverse.io.tables.arrays import from_vectors
from fem_inverse.io.tables.columns import parsing
from fem_inverse.io.tables.layout import name_and_unit
from fem_inverse.io.tables.table import Table, naming
from fem_inverse.io.text import file_and_part, require_file, require_unpacked_size

_SUFFIXES = (".vtu", ".vtk", ".vti", ".vtp", ".vts", ".vtr")
_USUAL = ("ux", "uy", "uz", "u", "value")
_GEOMETRY = ("vtk", "gmsh:", "normals", "tcoords", "texture")


def is_field_file(path: str | os.PathLike[str]) -> bool:
    """Whether the file is one for `read_field`."""
    return file_and_part(path)[0].suffix.lower() in _SUFFIXES


def read_field(
    path: str | os.PathLike[str], wanted: Collection[str] = (), reserved: Collection[str] = ()
) -> Table:
    """The coordinates, the field as u or ux, uy, uz, and the scalar arrays beside it.

    The field is the array that is named after a # or in `wanted`, or else the only candidate.
    The `reserved` arrays have another role. Trailing coordinates that are zero are left out.
    """
    file, part = file_and_part(path)
    require_file(file)
    with naming(path), parsing("a VTK file"), warnings.catch_warnings(action="ignore"):
        mesh = _read(file)
        places = {"cell": mesh.cell_data, "point": mesh.point_data}
        arrays = {name: np.asarray(data[name]) for data in places.values() for name in data}
        chosen = _choose(arrays, [part] if part else wanted, reserved, file)
        place = "point" if chosen in mesh.point_data else "cell"
        points = np.asarray((mesh if place == "point" else mesh.cell_centers()).points)
        axes = _without_zeros(points, 1)
        vectors = dict(zip("xyz", axes, strict=False))
        scalars = {name: np.asarray(a) for name, a in places[place].items() if a.ndim == 1}
        field = arrays[chosen].astype(float)
        field[scalars.get("vtkValidPointMask", np.ones(len(field))) == 0] = np.nan
        if field.ndim == 2:
            unit = name_and_unit(chosen)[1]
            names = [f"u{axis} [{unit}]" for axis in "xyz"]
            vectors |= dict(zip(names, _without_zeros(field, len(axes)), strict=False))
        elif _bare(chosen) in (*_USUAL, *map(_bare, wanted)):
            vectors[chosen] = field
        else:
            vectors["u"] = field
        taken = set(map(_bare, vectors))
        vectors |= {name: array for name, array in scalars.items() if _bare(name) not in taken}
        return Table(Path(path), from_vectors(vectors, place, first=0))


def _read(file: Path) -> Any:
    import pyvista

    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as caught:
        mesh = pyvista.read(file)
    if caught.error_events or not mesh.n_points:
        raise InputError("It is damaged, empty or not a VTK file. Save it again.")
    require_unpacked_size(24 * mesh.n_points)
    return mesh


def _choose(
    arrays: dict[str, Array], wanted: Collection[str], reserved: Collection[str], file: Path
) -> str:
    """The array of the field, or one of those that hold its components."""
    usable = {name: a for name, a in arrays.items() if a.shape[1:] in ((), (2,), (3,))}
    for name in wanted:
        matches = [name] if name in usable else [n for n in usable if _bare(n) == _bare(name)]
        if not matches:
            raise unknown("array", name, usable)
        return matches[0]
    others = set(map(_bare, reserved))
    free = [n for n in usable if _bare(n) not in others and not _bare(n).startswith(_GEOMETRY)]
    vectors = [name for name in free if usable[name].ndim == 2]
    usual = [name for name in free if _bare(name) in _USUAL and name not in vectors]
    candidates = [*vectors, *usual[:1]] or free
    if not candidates:
        raise InputError("It has no scalar or vector array. Save the field with the mesh.")
    if len(candidates) > 1:
        raise InputError(
            f"It is ambiguous which of the arrays {', '.join(candidates)} was measured. Name one "
            f"with columns, such as u = \"{candidates[0]}\", or as '{file.name}#{candidates[0]}'."
        )
    return candidates[0]


def _bare(name: str) -> str:
    return name_and_unit(name)[0].casefold()


def _without_zeros(rows: Array, least: int) -> list[Array]:
    """The columns, but for the last ones that are zero, as VTK pads a plane to three."""
    sizes = np.abs(np.nan_to_num(rows, posinf=0, neginf=0)).max(axis=0)
    count = np.flatnonzero(sizes > 1e-12 * sizes.max()).max(initial=least - 1) + 1
    return list(rows.T[:count])
