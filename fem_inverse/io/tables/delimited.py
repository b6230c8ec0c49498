"""Columns from lines of text, whose cells are cut by a separator."""

import csv
import io
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from fem_inverse.arrays import Array, Indices
from fem_inverse.errors import InputError
from fem_inverse.io.tables import cells
from fem_inverse.io.tables.columns import Columns, require_width
from fem_inverse.io.tables.layout import COMMENT, Layout, split

# The rows are kept as one string, cut by two characters that `read_text` never lets through.
_CELL, _ROW = "\x1f", "\x1e"
# From 3.1 on, pandas reads floats exactly without being asked, and warns if it is.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_MISSING = ["", "nan", "NaN", "NAN", "NA", "N/A", "#N/A"]


@dataclass(kw_only=True)
class _Written(Columns):
    """Keeps the rows as written, for labels such as 007 that also pass as numbers."""

    body: str
    width: int

    def text(self, column: int) -> list[str]:
        if column in self.cells:
            return super().text(column)
        return _cells(self.body, self.width, [column])[column]


def from_lines(lines: list[str], layout: Layout, row_word: str = "line") -> Columns:
    """The columns below the header. `lines` is emptied, to make room for them."""
    width = len(layout.units)
    require_width(width)
    body, places = _rows(lines, layout)
    lines.clear()
    marks = {mark for mark in ".," if cells.has_decimal_mark(body, mark)}
    if not marks and layout.separator == ";" and "," in body and "." not in body:
        marks = {","}
    mark = "," if marks == {","} else "."
    numbers = _numbers(body.replace(".", "?").replace(",", ".") if mark == "," else body, width)
    others = [column for column in range(width) if column not in numbers]
    return _Written(
        headers=layout.headers,
        title=layout.title,
        units=layout.units,
        lines=places,
        numbers=numbers,
        cells=_cells(body, width, others) if others else {},
        row_word=row_word,
        decimal_mark=mark,
        body=body,
        width=width,
    )


def _numbers(body: str, width: int) -> dict[int, Array]:
    """The columns that pandas can convert at once. The others are read cell by cell."""
    try:
        frame = _frame(body, width, na_values=_MISSING, **_EXACT)
    except OverflowError:  # an integer of hundreds of digits
        return {}
    return {i: frame[i].to_numpy(float) for i in frame if frame[i].dtype.kind in "iuf"}


def _cells(body: str, width: int, columns: list[int]) -> dict[int, list[str]]:
    frame = _frame(body, width, usecols=columns, dtype=object, na_filter=False)
    return {i: [cell.strip() for cell in frame[i].tolist()] for i in columns}


def _frame(body: str, width: int, **options: Any) -> pd.DataFrame:
    return pd.read_csv(
        io.BytesIO(body.encode()),
        sep=_CELL,
        lineterminator=_ROW,
        quoting=csv.QUOTE_NONE,
        names=range(width),
        keep_default_na=False,
        skip_blank_lines=False,
        low_memory=False,
        **options,
    )


def _rows(lines: list[str], layout: Layout) -> tuple[str, Indices]:
    """The rows below the header, each with one cell a column, and their line numbers."""
    width, rows, numbers = len(layout.units), [], []
    end = layout.start

    def without_comments() -> Iterator[str]:
        for n in range(layout.start, len(lines)):
            starts_row = n == end  # and does not continue a quoted cell
            yield "\n" if starts_row and COMMENT.match(lines[n]) else lines[n] + "\n"

    reader: Any = split(without_comments(), layout.separator)
    try:
        for row in reader:
            line, end = end + 1, layout.start + reader.line_num
            if end > line and sum(text.count('"') for text in lines[line - 1 : end]) % 2:
                raise _open_quote(line)
            if not "".join(row).strip():
                continue
            if len(row) != width:
                if (
                    layout.separator == " "
                    and len(row) < width
                    and not any(islice(lines, end, None))
                ):
                    raise InputError(f"Line {line}, its last, is incomplete. Copy the file again.")
                row = _fit(row, line, layout)
            rows.append(_CELL.join(row))
            numbers.append(line)
    except csv.Error:
        raise _open_quote(end + 1) from None
    if not rows:
        raise InputError("It has no rows below its header. Check that it was saved completely.")
    return _ROW.join(rows) + _ROW, np.array(numbers)


def _fit(row: list[str], line: int, layout: Layout) -> list[str]:
    """The row without its trailing separators, or with the empty cells that it left off."""
    width = len(layout.units)
    if "".join(row[width:]).strip() or (len(row) < width and layout.separator == " "):
        cure = {
            ",": "Use decimal points, and quote text that holds a comma.",
            " ": "Write NaN for a missing value, and quote text that holds a blank.",
        }.get(layout.separator, "Give each column a name.")
        if not layout.headers:
            raise InputError(
                f"Line {line} has {len(row)} entries, and most rows {width}. "
                "Give every row one finite number a column."
            )
        raise InputError(
            f"Line {line} has {len(row)} cells, but the header names {width} "
            f"({', '.join(layout.headers)[:80]}). {cure}"
        )
    return row[:width] + [""] * (width - len(row))


def _open_quote(line: int) -> InputError:
    return InputError(f"Line {line} has an unclosed quote or an overlong cell. Correct it.")
