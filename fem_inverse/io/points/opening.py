"""From a file of measurements, of any format, to a table with a row for each point."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import numpy as np

from fem_inverse.arrays import AXES, Mask
from fem_inverse.errors import InputError
from fem_inverse.io import dialects, frames, variables
from fem_inverse.io.dialects import VECTOR
from fem_inverse.io.images import volumes
from fem_inverse.io.images.grids import MASKS, Choice, as_image, bare, units_beside
from fem_inverse.io.images.image import Image
from fem_inverse.io.images.masks import Segmentation
from fem_inverse.io.points import fields
from fem_inverse.io.points.pairs import joined_parts
from fem_inverse.io.points.roles import in_parts
from fem_inverse.io.points.series import one_frame, one_unit
from fem_inverse.io.tables import Table, open_table
from fem_inverse.io.tables.complex_columns import pairs_among
from fem_inverse.io.tables.reading import columns_of
from fem_inverse.io.tables.rows import split_part
from fem_inverse.io.text import File, file_and_part, require_file, suffix_of

OUTSIDE = "outside the mask"
_LIKE_A_HEADER = re.compile(r"\W*x\b.*\by\b", re.I)


def open_points(
    path: File,
    columns: Mapping[str, str],
    reserved: Collection[str],
    *,
    dim: int | None,
    frame: frames.Frame,
    dialect: dialects.Dialect | None,
    mask: File | None,
    axes: str | None,
) -> tuple[Table, Mapping[str, str], Segmentation | None]:
    """The table; `columns` without an array that has become ux, uy and uz; and a mask to apply."""
    file, part = file_and_part(path)
    name, suffix = split_part(part)[0], suffix_of(file)
    require_file(file)
    named = {key.lower(): text.removeprefix("-") for key, text in columns.items() if text}
    wanted = [text for key, text in named.items() if key not in AXES]
    found, image = None, None
    if suffix in fields.SUFFIXES:
        found, frame = fields.read_field(file, [name] if name else wanted, reserved, frame), None
    elif suffix in volumes.SUFFIXES:
        image, frame = volumes.read_volume(file, frame, axes), None
    elif suffix in variables.SUFFIXES:
        every = joined_parts(variables.read_variables(file), [*wanted, *reserved, name or ""])
        arrays, field = variables.with_field(every, name)
        if any(array.squeeze().ndim > 1 for array in arrays.values()):
            arrays, columns = _with_named_axes(arrays, columns)
            named = {key.lower(): text.removeprefix("-") for key, text in columns.items() if text}
        choice = Choice(field, wanted, reserved, frame, axes)
        image = as_image(arrays, variables.format_of(file), choice)
        if not image:
            found = columns_of(variables.chosen(every, name), file)
            if "x" in map(bare, found.headers):  # and so the coordinates are known from the values
                beside = units_beside(arrays, reserved)
                pairs = zip(found.headers, found.units, strict=True)
                found.units = tuple(unit or beside.get(header) or None for header, unit in pairs)
        frame = None if image and image.frame else frame
    if axes and not image:
        raise InputError("It holds no grid, and so has no use for axes. Remove that.")

    order = image.order[: len(image.shape)] if image and len(image.shape) > 1 else None
    segmentation, keep = None if mask is None else _read_mask(mask, order, axes), None
    if image:
        keep = segmentation.on(image) if segmentation else _own_mask(image, dialect)
        if keep is not None and not keep.any():
            raise InputError("None of its points is inside the mask. Check that both lie alike.")
        found = image.columns(keep)
    table = open_table(
        path, unnamed=lambda n: _plain_names(n, columns, dim), dialect=dialect, columns=found
    )
    if keep is not None:
        table.account.drop(OUTSIDE, keep.size - np.count_nonzero(keep))
    if mask is not None:
        table.account.facts["mask"] = str(mask)
    if not columns:
        _doubt_title(table)
    table = one_unit(one_frame(table, frame, [*named.values(), *reserved]), named.values())
    known = (*table.names, *pairs_among(table.names), *VECTOR, *in_parts(VECTOR))
    if (image or suffix in fields.SUFFIXES) and wanted and wanted[0] not in known:
        columns = {key: text for key, text in columns.items() if text != wanted[0] or text in table}
    return table, columns, segmentation if keep is None else None


def _with_named_axes(
    arrays: variables.Variables, columns: Mapping[str, str]
) -> tuple[variables.Variables, Mapping[str, str]]:
    """The variables that `columns` names as coordinates go by x, y and z, as those of a grid do."""
    new = {columns[k]: k for k in AXES if columns.get(k) in arrays and bare(columns[k]) not in AXES}
    kept = {n: a for n, a in arrays.items() if n in new or bare(n) not in new.values()}
    return {new.get(n, n): a for n, a in kept.items()}, {
        k: new.get(n, n) for k, n in columns.items()
    }


def _read_mask(mask: File, order: str | None, axes: str | None) -> Segmentation:
    """One that says where it lies runs in its own order, and any other in that of the data.

    The user's `axes` hold for both files.
    """
    if order and not axes:
        with suppress(InputError):  # its own order may be ambiguous
            if (own := Segmentation.read(mask)).image.placed:
                return own
    return Segmentation.read(mask, order)


def _own_mask(image: Image, dialect: dialects.Dialect | None) -> Mask | None:
    """An array of the grid that is called mask. Some mark with it what is not measured."""
    name = next((header for header in image.arrays if bare(header) in MASKS), None)
    dialect = dialect or dialects.by_columns(image.arrays)
    marks = any(rule[0].column == name for rule in dialect.rules())
    if name is None or len(image.shape) == 1 or marks or dialect is dialects.PLAIN:
        return None
    inside = np.nan_to_num(image.arrays[name]) != 0
    values = [array for header, array in image.arrays.items() if bare(header) in ("u", *VECTOR)]
    filled = np.any([np.nan_to_num(array) != 0 for array in values], axis=0) if values else inside
    if not filled[inside].any() and filled.any():
        image.notes.append(f"'{name}' marks what is left out, as there are no values under it.")
        return np.asarray(~inside)
    image.notes.append(
        f"Only the points where '{name}' is not 0 are used. If those are the bad ones, give "
        f'dialect = "plain" and a quality of at most 0 in it.'
    )
    return np.asarray(inside)


def _plain_names(count: int, columns: Mapping[str, str], dim: int | None) -> Sequence[str]:
    """Names for columns without a header: the coordinates, then a scalar or a vector."""
    if columns:
        return [str(i + 1) for i in range(count)]
    forms = {(*AXES[:d], *u) for d in ([dim] if dim else [1, 2, 3]) for u in ("u", VECTOR[:d])}
    fitting = sorted(form for form in forms if len(form) == count and form != ("x", "ux"))
    if len(fitting) != 1:
        meanings = " or ".join(", ".join(form) for form in fitting) or "anything"
        other = " Or give dim." * bool(fitting) + ' For an image, give axes = "yx".' * (count > 6)
        raise InputError(
            f"It has no header, so its {count} columns are ambiguous: they could be {meanings}. "
            f'Name them in the file, or number them with columns, such as x = "1", ux = "3".{other}'
        )
    return fitting[0]


def _doubt_title(table: Table) -> None:
    """Columns are not taken by their order in silence, if a line above them seems to name them."""
    if not _LIKE_A_HEADER.match(table.title):
        return
    problem = f"The line '{table.title[:100]}' does not give one name for each column."
    if re.search(r"[\[(@=]", table.title):
        raise InputError(
            f"{problem} Separate its names by tabs or commas, or number the columns, as in "
            'columns = { x = "1", y = "2", u = "3" }.'
        )
    table.account.doubts.append(f"{problem} They are taken as {', '.join(table.names)}.")
