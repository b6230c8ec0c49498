"""Tables written as plain CSV. Serial."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.io.tables import cells
from fem_inverse.io.tables.layout import COMMENT
from fem_inverse.io.text import File, expanded

_NEEDS_QUOTES = re.compile(r'[\t;,|"\n\r]')
_BLOCK = 50_000  # cells that are formatted at a time


def write_table(path: File, columns: Mapping[str, ArrayLike]) -> None:
    """Write columns of equal length as UTF-8 CSV, atomically and with full precision.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    path = Path(expanded(path))
    arrays = {name: _as_column(values) for name, values in columns.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    if len(set(shapes.values())) != 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise InputError(f"{path}: give columns of one dimension and equal length, not {shapes}.")
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("w", encoding="utf-8", errors="replace", newline="") as file:
            file.write(csv_header(arrays))
            file.writelines(csv_blocks(list(arrays.values())))
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _as_column(values: ArrayLike) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
    return values if type(values) is np.ndarray else np.asarray(values, dtype=object)


def csv_header(names: Iterable[str]) -> str:
    return ",".join(map(_format, names)) + "\n"


def csv_blocks(arrays: list[Array]) -> Iterator[str]:
    """The lines of some columns, many at a time."""
    step = _BLOCK // len(arrays) + 1
    for start in range(0, len(arrays[0]), step):
        texts = [
            map(
                str if array.dtype.kind in "biuf" else _format, array[start : start + step].tolist()
            )
            for array in arrays
        ]
        yield "\n".join(map(",".join, zip(*texts, strict=True))) + "\n"


def _format(value: object) -> str:
    if isinstance(value, float | np.floating):
        return repr(float(value))
    text = "" if value is None else str(value)
    if text.lstrip().startswith(("=", "+", "-", "@")) and cells.number(text) is None:
        text = "'" + text
    if COMMENT.match(text) or _NEEDS_QUOTES.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text
