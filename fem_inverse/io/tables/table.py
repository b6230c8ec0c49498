"""Tables of named columns: read as people save them, written as plain CSV. Serial."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, unknown
from fem_inverse.io import units
from fem_inverse.io.tables import cells
from fem_inverse.io.tables.arrays import from_matlab, from_numpy
from fem_inverse.io.tables.columns import Columns
from fem_inverse.io.tables.delimited import from_lines
from fem_inverse.io.tables.layout import COMMENT, find_layout
from fem_inverse.io.tables.workbooks import from_workbook
from fem_inverse.io.text import file_and_part, read_text, require_file

_FORMATS = {
    ".xlsx": from_workbook,
    ".xlsm": from_workbook,
    ".npy": from_numpy,
    ".npz": from_numpy,
    ".mat": from_matlab,
}
_OTHER_WORKBOOKS = (".xls", ".xlsb", ".ods", ".numbers")
_NEEDS_QUOTES = re.compile(r'[\t;,|"\n\r]')
_BLOCK = 50_000  # cells that are formatted at a time


class Table:
    """The columns of a file, looked up by name in any case. `read_table` makes one.

    Attributes
    ----------
    path : Path
    names : tuple of str
        The column names as written, without their units.
    lines : ndarray of int
        The line of text, or row of a sheet or array, on which each row starts, counted from 1.
    decimal_mark : str
    """

    def __init__(self, path: Path, columns: Columns) -> None:
        self.path = path
        self.names = tuple(name for name in columns.names if name)
        self.lines = columns.lines
        self.decimal_mark = columns.decimal_mark
        self._columns = columns
        self._index = {name: column for column, name in enumerate(columns.names) if name}
        for name, count in Counter(self.names).items():
            if count > 1:
                raise InputError(f"{count} columns are named '{name}'. Give each its own name.")

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    def __repr__(self) -> str:
        return f"<Table {self.path}: {len(self)} rows of {', '.join(self.names)}>"

    def place(self, row: int | np.integer) -> str:
        """Where a row is, for a message: the file, and the line or whatever its format has."""
        return f"{self.path}, {self._columns.row_word} {self.lines[row]}"

    def unit(self, name: str) -> str | None:
        """The unit of a column as written, or None if it has none."""
        return self._columns.units[self._column(name)]

    def text(self, name: str) -> list[str]:
        """The cells of a column, without the blanks around them."""
        return self._columns.text(self._column(name))

    def numbers(self, name: str) -> Array:
        """The values of a column, with NaN for missing ones. Other text is an error."""
        if (column := self._column(name)) in self._columns.numbers:
            return self._columns.numbers[column].copy()
        text = self.text(name)
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(text):
            if cells.is_missing(cell):
                continue
            if (value := cells.number(cell)) is None:
                problem = "is not a number. Correct it, or leave the cell empty."
                raise self._cell_error(name, row, cell, problem)
            if (mark := cells.doubtful_mark(cell)) and mark != self.decimal_mark:
                problem = (
                    f"is ambiguous: '{mark}' may mark decimals or thousands. "
                    "Save the file with one decimal mark and no thousands separators."
                )
                raise self._cell_error(name, row, cell, problem)
            values[row] = value
        return values

    def lengths(self, names: Sequence[str], to: str | None = None) -> tuple[Array, str | None]:
        """Columns in one unit, as an array of shape (rows, len(names)), and that unit.

        The unit is `to`, or else the first that the columns name. Columns without a unit share
        that of the others. If none has one, the values are left alone and the unit is None.
        """
        values = np.empty((len(self), len(names)))
        for i, name in enumerate(names):
            values[:, i] = self.numbers(name)
        stated = {name: unit for name in names if (unit := self.unit(name))}
        if not stated:
            return values, None
        first = next(iter(stated.values()))
        target = to or first
        mixed = any(units.factor(unit, first) != 1 for unit in stated.values())
        for i, name in enumerate(names):
            if mixed and name not in stated:
                raise InputError(
                    f"{self.path}: column '{name}' has no unit, and those beside it differ in "
                    f"theirs. Add it to the header, as in '{name} [{target}]'."
                )
            unit = stated.get(name, first)
            if (factor := units.factor(unit, target)) is None:
                raise InputError(
                    f"{self.path}: column '{name}' is in {unit}, which cannot be converted to "
                    f"{target}. Give {', '.join(names)} in one unit."
                )
            values[:, i] = values[:, i] * factor.numerator / factor.denominator
        return values, target

    def find(self, stems: Sequence[str], to: str) -> str | None:
        """The first column named by a stem, alone or with a unit that converts: x, or x_mm."""
        for stem in map(str.casefold, stems):
            for name in self.names:
                start, _, suffix = name.replace(" ", "_").rpartition("_")
                if stem == name.casefold() or (
                    stem == start.casefold() and units.factor(suffix, to)
                ):
                    return name
        return None

    def stated_unit(self, stems: Sequence[str], to: str) -> str | None:
        """The unit of the column that `find` gives, from its brackets or the end of its name."""
        name = self.find(stems, to)
        if name is None:
            raise InputError(f"{self.path}: {unknown('column', stems[0], self.names)}")
        bare = name.casefold() in map(str.casefold, stems)
        return self.unit(name) or (None if bare else re.split("[_ ]", name)[-1])

    def quantity(self, stems: Sequence[str], to: str, default: str | None = None) -> Array:
        """The column that `find` gives, in the unit `to`. One with no unit is in `default`."""
        unit, name = self.stated_unit(stems, to) or default or to, str(self.find(stems, to))
        if (factor := units.factor(unit, to)) is None:
            raise InputError(
                f"{self.path}: column '{name}' is in {unit}, which cannot be converted to {to}. "
                "Correct its unit in the header."
            )
        return self.numbers(name) * factor.numerator / factor.denominator

    def _matches(self, name: str) -> list[str]:
        if name in self._index:
            return [name]
        return [known for known in self.names if known.casefold() == name.strip().casefold()]

    def _column(self, name: str) -> int:
        matches = self._matches(name)
        if not matches:
            raise InputError(f"{self.path}: {unknown('column', name, self.names)}")
        if len(matches) > 1:
            raise InputError(
                f"{self.path}: column '{name}' is ambiguous. Write {' or '.join(matches)}."
            )
        return self._index[matches[0]]

    def _cell_error(self, name: str, row: int, cell: str, problem: str) -> InputError:
        return InputError(f"{self.place(row)}, column '{name}': {cell[:60]!r} {problem}")


def read_table(
    path: str | os.PathLike[str], *, unnamed: Callable[[int], Sequence[str]] | None = None
) -> Table:
    """Read a table from text, or from a .xlsx, .npy, .npz or .mat file.

    Parameters
    ----------
    path : path
        A sheet or variable may follow a #, as in "book.xlsx#Sheet2".
    unnamed : callable, optional
        Names the columns of a file that has no header, given their number. Without it, or if
        it gives no names, such a file is refused.
    """
    columns = _read_columns(path)
    with naming(path):
        if not columns.names and unnamed:
            columns.names = tuple(unnamed(len(columns.units)))
        if not columns.names:
            raise InputError(
                f"It has no header, so the meaning of its {len(columns.units)} columns is "
                "unknown. Put a line of column names above the rows, or save one named vector "
                "for each column."
            )
        return Table(Path(path), columns)


def _read_columns(path: str | os.PathLike[str]) -> Columns:
    file, part = file_and_part(path)
    require_file(file)
    if read := _FORMATS.get(file.suffix.lower()):
        with naming(path):
            return read(file, part)
    try:
        lines = read_text(file).split("\n")
    except InputError:
        if file.suffix.lower() in _OTHER_WORKBOOKS:  # some instruments give text such a name
            raise InputError(
                f"{file}: this kind of workbook is not read. Save it as .xlsx or CSV."
            ) from None
        raise
    with naming(path):
        return from_lines(lines, find_layout(lines))


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before the message of an `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_table(path: str | os.PathLike[str], columns: Mapping[str, ArrayLike]) -> None:
    """Write columns of equal length as UTF-8 CSV, atomically and with full precision.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    path = Path(path)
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
