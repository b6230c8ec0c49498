"""Images from the arrays of NumPy and MATLAB files, and lists of points with matrices of values."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from fem_inverse.arrays import AXES, Array
from fem_inverse.errors import InputError
from fem_inverse.io import frames, units
from fem_inverse.io.accounts import listed
from fem_inverse.io.images.image import Image, checked_affine
from fem_inverse.io.tables.layout import name_and_unit
from fem_inverse.io.variables import Variables

MASKS = "mask", "roi"
_POINTS = "points", "coordinates", "coords", "positions", "pos", "nodes", "xy", "xyz", "x"
_TIMES = "t", "time", "times"
_SPACING = "spacing", "voxel_size", "voxelsize", "pixel_size", "pixelsize"
_GEOMETRY = (*_SPACING, "origin", "direction", "affine", "dx", "dy", "dz", "x0", "y0", "z0")
_VALUES = "u", "v", "w", "ux", "uy", "uz", "value"
_OF_VECTORS = re.compile(r"u|uv|uvw|values|disp.*|vel.*")


def bare(header: str) -> str:
    """A name in small letters, without its unit."""
    return units.in_name(name_and_unit(header)[0])[0].casefold()


def unit_of(header: str) -> str:
    """The unit that `bare` leaves off, or nothing."""
    return name_and_unit(header)[1] or units.in_name(header)[1] or ""


def units_beside(variables: Variables, reserved: Collection[str]) -> dict[str, str]:
    """By name, the unit that a text variable gives to an array whose name has none, or nothing.

    `u_unit` is that of u, ux and their like. Without those, it is that of whatever may be measured.
    """
    texts = _texts(variables)
    free = [name for name in variables if bare(name) not in (*AXES, *_POINTS, *_TIMES, *MASKS)]
    free = [name for name in free if name not in reserved]
    usual = [name for name in variables if bare(name) in _VALUES]
    measured = usual if {*usual} & {*free} else [*usual, *free]
    found = {}
    for name in variables:
        keys = [f"{bare(name)}_unit", f"{bare(name)}_units"]
        keys += ["unit", "units"] if bare(name) in AXES else ["u_unit"] * (name in measured)
        found[name] = "" if unit_of(name) else next(filter(None, map(texts.get, keys)), "")
    return found


def _texts(variables: Variables) -> dict[str, str]:
    return {
        name.casefold(): str(array.ravel()[0])
        for name, array in variables.items()
        if array.dtype.kind == "U" and array.size == 1
    }


@dataclass
class _Grid:
    """`order` has a letter for each axis of the file's arrays, and `sizes` their lengths."""

    order: str
    sizes: tuple[int, ...]
    coordinates: dict[str, Array]
    affine: Array | None = None
    placed: bool = True
    note: str = ""


@dataclass(frozen=True)
class Choice:
    """What the user has asked of a file's arrays.

    `field` is the variable to take as the values, and so is a vector that is `wanted`. Those that
    are `reserved` have another role. `axes` names those of the array: x, y, z, t for the frame and
    c for the component.
    """

    field: str | None = None
    wanted: Collection[str] = ()
    reserved: Collection[str] = ()
    frame: frames.Frame = None
    axes: str | None = None


def as_image(variables: Variables, kind: str, choice: Choice, always: bool = False) -> Image | None:
    """The arrays that lie on one grid, or None if they form an ordinary table.

    With `always`, a lone matrix is an image too.
    """
    field, frame = choice.field, choice.frame
    texts, beside = _texts(variables), units_beside(variables, choice.reserved)
    axes = _checked_axes(choice.axes or texts.get("axes", ""))
    numeric = {n: a.squeeze() for n, a in variables.items() if a.dtype.kind in "biufc" and a.size}
    geometry = {bare(n): a for n, a in numeric.items() if bare(n) in _GEOMETRY and a.size <= 16}
    arrays = {n: a for n, a in numeric.items() if a.ndim and bare(n) not in geometry}
    large = {n: a for n, a in arrays.items() if a.ndim > 1 and field in (None, n)}
    grid = (
        _of_coordinates(arrays)
        or _of_axes(arrays, large, _spatial(axes))
        or _of_list(arrays, field)
        or _of_indices(
            large, geometry, axes, always or bool(axes) or len({*large} & {*choice.wanted}) > 1
        )
    )
    if grid is None:
        return None

    back = np.argsort([*grid.order])
    unit = texts.get("unit") or texts.get("units") or ""
    image = Image(kind, tuple(np.take(grid.sizes, back).tolist()), {}, grid.affine, unit)
    image.order, image.placed, image.notes = grid.order, grid.placed, [grid.note] * bool(grid.note)
    clock = next((a for n, a in arrays.items() if bare(n) in _TIMES and a.ndim == 1), None)
    names = {bare(name) for name in arrays}
    found, others = {}, []
    for name, array in arrays.items():
        if bare(name) in AXES and name not in grid.coordinates and array.ndim < len(grid.sizes):
            continue
        if name in grid.coordinates or (array is clock and array.shape != grid.sizes):
            continue
        lone = (
            not ({"u", "v"} <= names and bare(name) in (*"uvw",)) and bare(name) not in _VALUES[3:6]
        )
        lone = lone and not (name in choice.wanted and len({*choice.wanted}) > 1)
        letters = _letters(array.shape, grid, axes, clock, vector=lone and frame is None)
        if letters is None:
            others.append(f"{name} {array.shape}")
            continue
        if "t" in letters:
            count = array.shape[letters.index("t")]
            timed = clock is not None and len(clock) == count
            labels = frames.numbered(*(("t", clock) if timed else ("frame", range(count))))
            image.frame = frames.spelled(labels[chosen := frames.choose(labels, frame)])
            array, letters = array.take(chosen, letters.index("t")), letters.replace("t", "")
        if "c" in letters and "c" not in axes and not _OF_VECTORS.fullmatch(bare(name)):
            image.notes.append(f"'{name}' is taken as a vector. If it holds frames, give frame.")
        found[name] = array.transpose([letters.index(a) for a in "xyzc" if a in letters])
    if field is not None and field not in found:
        if len(grid.sizes) == 1 and field not in grid.coordinates:
            return None
        raise InputError(
            f"'{field}' holds no values on its points. Name another variable, or none."
        )
    if others:
        image.notes.append(f"Left out, as they do not fit the points: {listed(others)}.")
    vectors = [name for name, a in arrays.items() if a.ndim == 1 and len(a) in grid.sizes]
    if not grid.placed and len(vectors) > 1:
        image.doubts.append(
            f"Its coordinates count pixels. If {listed(vectors)} are its axes, name them with "
            'columns, as in x = "NAME".'
        )
    image.arrays = _coordinates(grid, beside, unit) | _named(found, beside, len(grid.sizes), choice)
    return image


def _checked_axes(axes: str) -> str:
    if not isinstance(axes, str) or len(set(axes)) < len(axes) or not set(axes) <= set("xyztc"):
        raise InputError(
            "axes has a letter for each axis of the array: x, y, z, t for the frame and c for the "
            f'component. Write it like "zyx", not {axes!r}.'
        )
    if axes and "".join(sorted(set(axes) & set("xyz"))) not in ("xy", "xyz"):
        raise InputError(f"axes must name x, y and maybe z, not just '{axes}'.")
    return axes


def _spatial(axes: str) -> str:
    return "".join(letter for letter in axes if letter in AXES)


def _find(arrays: Variables, least: int, most: int) -> list[str]:
    """The names of x, y and z among the arrays with that many axes. Capitals come first."""
    fitting = sorted(name for name, array in arrays.items() if least <= array.ndim <= most)
    names = [next((name for name in fitting if bare(name) == axis), "") for axis in "xyz"]
    return names[: [*names, ""].index("")]


def _of_coordinates(arrays: Variables) -> _Grid | None:
    """Arrays of x and y, as from meshgrid."""
    names = _find(arrays, 2, 3)
    if len(names) < 2 or arrays[names[0]].shape != arrays[names[1]].shape:
        return None
    sizes = arrays[names[0]].shape
    own = {name: arrays[name] for name in names if arrays[name].shape == sizes}
    return _Grid("zyx"[-len(sizes) :], sizes, own)


def _of_axes(arrays: Variables, large: Variables, given: str) -> _Grid | None:
    """A vector for each axis."""
    names = _find(arrays, 1, 1)
    lengths = dict(zip("xyz", (len(arrays[name]) for name in names), strict=False))
    if len(names) < 2:
        return None
    fitting = [
        order
        for order in map("".join, permutations(lengths))
        if any(_start(a.shape, [lengths[k] for k in order]) is not None for a in large.values())
    ]
    if not fitting:
        if large and len(set(lengths.values())) > 1:
            shapes = listed(f"{name} {array.shape}" for name, array in arrays.items())
            raise InputError(f"No array has the lengths of the axes: {shapes}. Save them alike.")
        return None
    if given and given not in fitting:
        raise InputError(f'Its arrays do not fit axes = "{given}". They fit {listed(fitting)}.')
    if not given and len(fitting) > 1 and len(names) > 2:
        raise _ambiguous(fitting)
    order = given or fitting[-1]
    note = _rows_and_columns(order) if len(fitting) > 1 and not given else ""
    sizes = tuple(lengths[axis] for axis in order)
    own = {
        name: np.broadcast_to(arrays[name].reshape([-1 if k == axis else 1 for k in order]), sizes)
        for name, axis in zip(names, "xyz", strict=False)
    }
    return _Grid(order, sizes, own, note=note)


def _of_list(arrays: Variables, field: str | None) -> _Grid | None:
    """A matrix with a row for each point, or vectors of coordinates beside a matrix of values."""
    own = {name: arrays[name] for name in _find(arrays, 1, 1)}
    matrices = [n for key in _POINTS for n, a in arrays.items() if bare(n) == key and a.ndim == 2]
    if matrices and not own and len(arrays) > 1 and min(arrays[matrices[0]].shape) <= 3:
        own = {matrices[0]: arrays[matrices[0]]}
        return _Grid("x", (max(own[matrices[0]].shape),), own)
    lengths = {len(array) for array in own.values()}
    fitting = [a for a in arrays.values() if a.ndim > 1 and lengths & set(a.shape)]
    if len(lengths) == 1 and (
        field or fitting or any(len(a) not in lengths for a in arrays.values())
    ):
        return _Grid("x", (*lengths,), own)
    return None


def _of_indices(large: Variables, geometry: Variables, axes: str, always: bool) -> _Grid | None:
    """No coordinates, but maybe an origin and a spacing."""
    shapes, given = [array.shape for array in large.values()], _spatial(axes)
    values = sum(bare(name) in (*_VALUES, *MASKS) for name in large)
    if not shapes or not (always or geometry or values > 1 or max(map(len, shapes)) > 2):
        return None
    steps = [geometry[key] for key in ("dx", "dy", "dz") if key in geometry]
    spacing = next((geometry[key] for key in _SPACING if key in geometry), np.array(steps or 1.0))
    starts = [geometry[key] for key in ("x0", "y0", "z0") if key in geometry]
    origin, affine = geometry.get("origin", np.array(starts or 0.0)), geometry.get("affine")
    stated = max(spacing.size, origin.size) if affine is None else len(affine) - 1
    smallest = min(shapes, key=len)
    # Without any hint, a last axis of two or three is that of the components.
    dim = len(given) or (
        stated if stated > 1 else len(smallest) - (smallest[-1] <= 3 < len(smallest) + 1)
    )
    if not given and affine is None and dim > 2:
        raise _ambiguous(["xyz", "yxz", "zyx"])
    order = given or ("yx" if affine is None else "xyz"[:dim])
    if len(smallest) < dim:
        raise InputError(f"Its array has the shape {smallest}, and so not the {dim} axes {order}.")
    sizes = smallest[-dim:] if smallest[0] <= 3 < smallest[-1] else smallest[:dim]
    if whole := next((shape for shape in shapes if len(shape) == len(axes)), None):
        sizes = tuple(size for size, letter in zip(whole, axes, strict=True) if letter in AXES)
    try:
        if affine is None:
            turn = geometry.get("direction", np.eye(dim)).reshape(dim, dim)
            affine = np.column_stack([turn * spacing, np.broadcast_to(origin, dim)])
        affine = checked_affine(affine[:dim].reshape(dim, dim + 1))
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"Its {listed(geometry)} do not fit {dim} axes. Give one number each."
        ) from None
    notes = [
        "" if given or "affine" in geometry else _rows_and_columns(order),
        "" if geometry else "It has no coordinates or spacing, so x and y count its pixels from 0.",
    ]
    return _Grid(order, sizes, {}, affine, bool(geometry), " ".join(filter(None, notes)))


def _rows_and_columns(order: str) -> str:
    return f'Its arrays are taken as [{", ".join(order)}]. If they are [x, y], give axes = "xy".'


def _ambiguous(orders: Sequence[str]) -> InputError:
    return InputError(
        f"It is ambiguous along which axes its arrays run: {listed(orders)}. Say so with axes: "
        '"xyz" for an array [x, y, z] as from ndgrid, "yxz" as from meshgrid, "zyx" for a stack '
        'of images, or "yxt" for frames.'
    )


def _start(shape: Sequence[int], sizes: Sequence[int]) -> int | None:
    """Where the sizes stand in a shape, with at most two more axes around them."""
    more = len(shape) - len(sizes)
    starts = range(more + 1) if more <= 2 else ()
    return next((k for k in starts if [*shape[k : k + len(sizes)]] == [*sizes]), None)


def _letters(
    shape: tuple[int, ...], grid: _Grid, axes: str, clock: Array | None, *, vector: bool
) -> str | None:
    """What each axis of an array is, or None if it does not lie on the grid."""
    if len(axes) == len(shape) > len(grid.sizes):
        letters = iter(grid.order)
        own = [size for size, letter in zip(shape, axes, strict=True) if letter in "xyz"]
        named = "".join(next(letters, "") if letter in "xyz" else letter for letter in axes)
        return named if own == [*grid.sizes] else None
    if (start := _start(shape, grid.sizes)) is None:
        return None
    more = [*shape[:start], *shape[start + len(grid.sizes) :]]
    timed = clock is not None and len(clock) in more
    small = [k for k, size in enumerate(more) if size <= 3]
    if len(more) == 2:
        small = [k for k in small if not (timed and more[k] == len(clock))] or small  # type: ignore[arg-type]
        extra = ("tc" if small[-1] else "ct") if small else None
    else:
        extra = ("c" if small and vector and not timed else "t") * len(more)
    return None if extra is None else extra[:start] + grid.order + extra[start:]


def _coordinates(grid: _Grid, beside: Mapping[str, str], usual: str) -> dict[str, Array]:
    found: Variables = {}
    back = np.argsort([*grid.order])
    for name, array in grid.coordinates.items():
        unit = unit_of(name) or beside[name] or usual
        if array.ndim > len(grid.sizes):
            rows = array.T if len(array) == grid.sizes[0] else array
            found |= {f"{axis} [{unit}]": row for axis, row in zip("xyz", rows, strict=False)}
        else:
            found[_header(name, beside)] = array.transpose(back)
    return found


def _header(name: str, beside: Mapping[str, str]) -> str:
    return f"{name} [{beside[name]}]" if beside[name] else name


def _named(arrays: Variables, beside: Mapping[str, str], dim: int, choice: Choice) -> Variables:
    """One array a column. The field becomes u, or ux, uy and uz."""
    vectors = [name for name, array in arrays.items() if array.ndim > dim]
    free = [name for name in arrays if bare(name) not in (*MASKS, *AXES)]
    free, wanted = [name for name in free if name not in choice.reserved], choice.wanted
    field = choice.field or next((name for name in vectors if name in wanted), None)
    if field is None and not any(bare(name) in _VALUES and name not in vectors for name in free):
        usual = [name for name in vectors if _OF_VECTORS.fullmatch(bare(name))]
        only = usual or vectors or [n for n in free if bare(n) == "values"] or free
        field = only[0] if len(only) == 1 and not {*wanted} & {*arrays} else None
    found: Variables = {}
    for name, array in arrays.items():
        unit = unit_of(name) or beside[name]
        if name in vectors:
            stem = "u" if name == field else f"{bare(name)}_"
            found |= {
                f"{stem}{k} [{unit}]": array[..., i] for i, k in enumerate("xyz"[: array.shape[-1]])
            }
        elif name == field:
            found[f"u [{unit}]"] = array
        elif field is None or bare(name) not in _VALUES:
            found[_header(name, beside)] = array
    return found
