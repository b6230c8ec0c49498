"""From a file of any format to a table. Serial."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from fem_inverse.errors import InputError
from fem_inverse.io import dialects, variables
from fem_inverse.io.failures import naming
from fem_inverse.io.tables import recordings
from fem_inverse.io.tables.arrays import from_variables
from fem_inverse.io.tables.columns import Columns
from fem_inverse.io.tables.complex_columns import split_complex
from fem_inverse.io.tables.delimited import from_lines
from fem_inverse.io.tables.exports import from_export
from fem_inverse.io.tables.layout import find_layout
from fem_inverse.io.tables.rows import selected, split_part, without_totals
from fem_inverse.io.tables.table import Table
from fem_inverse.io.tables.tecplot import from_tecplot, is_tecplot
from fem_inverse.io.tables.workbooks import from_workbook
from fem_inverse.io.text import File, file_and_part, read_text, require_file, suffix_of

type Namer = Callable[[int], Sequence[str]]

_RECORDINGS = {
    ".edf": recordings.from_edf,
    ".bdf": recordings.from_edf,
    ".c3d": recordings.from_c3d,
}
_CURES = {
    **dict.fromkeys(
        (".xls", ".xlsb", ".ods", ".numbers"),
        "this kind of workbook is not read. Save it as .xlsx or CSV.",
    ),
    **dict.fromkeys((".otb", ".otb+", ".otb4"), "export it from OTBioLab+ as .mat or CSV."),
    **dict.fromkeys((".plt", ".szplt"), "write it from Tecplot as an ASCII .dat file."),
    **dict.fromkeys((".vc7", ".im7"), "export it from DaVis as text, or for Tecplot."),
    ".odb": "write a report of COORD and U from Abaqus, with Report > Field Output.",
    ".mph": "export the data from COMSOL as text, in the format Spreadsheet.",
    ".tak": "export the take from Motive as CSV or C3D.",
}
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "blanks"}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_table(path: File, *, unnamed: Namer | None = None) -> Table:
    """Read a table from text, a workbook, a NumPy or MATLAB file, or a recording.

    Parameters
    ----------
    path : path
        A sheet or variable may follow a #, as in "book.xlsx#Sheet2". So may a choice of rows, as
        in "grids.csv#group=2".
    unnamed : callable, optional
        Names the columns of a file that has no header, given their number. Without it, or if
        it gives no names, such a file is refused.
    """
    return _read(path, unnamed, None, None, measured=False)


def open_table(
    path: File,
    *,
    unnamed: Namer | None = None,
    dialect: dialects.Dialect | None = None,
    columns: Columns | None = None,
) -> Table:
    """As `read_table`, for a file of measurements: without rows that only sum up the others, and
    with numbers such as -9999 as missing values.

    `columns` are those of the file, if they have been read already.
    """
    table = _read(path, unnamed, dialect, columns, measured=True)
    table.verbatim = False
    return table if dialect is dialects.PLAIN else without_totals(table)


def _read(
    path: File,
    unnamed: Namer | None,
    dialect: dialects.Dialect | None,
    columns: Columns | None,
    *,
    measured: bool,
) -> Table:
    file, part = file_and_part(path)
    name, choices = split_part(part)
    require_file(file)
    with naming(path):
        head = ""
        if columns is None and (columns := _binary(file, name)) is None:
            text = [_text(file)]
            head = text[0][: dialects.HEAD]
            dialect = dialect or dialects.by_signature(head)
            columns = _from_text(text, dialect)
        numbered = not columns.headers and _is_numbered(columns)
        for names in dialect.names if dialect and not columns.headers else ():
            columns.headers = tuple(names) if len(names) == len(columns.units) else columns.headers
        if not columns.headers:
            _name(columns, unnamed, index=numbered and bool(np.isnan(columns.numbers[0][0])))
        columns = split_complex(columns, text=measured)
        table = Table(Path(path), columns, dialect, dialect.units(head) if dialect else None)
        table.dialect.require_fit(table.names, head)
        counted = re.search(table.dialect.rows, head, re.M) if table.dialect.rows else None
        if counted and len(table) < (stated := math.prod(map(int, counted.groups()))):
            table.account.doubts.append(
                f"It has {len(table):,} rows, but its header states {stated:,}. Check that it was "
                "saved and copied completely."
            )
        if numbered:
            table.account.doubts.append(
                "Its first line, 0, 1, 2 and so on, is taken as a header, as pandas writes it. "
                "Name the columns by words."
            )
            table = table.rows(np.arange(len(table)) > 0)
        return selected(table, choices)


def _binary(file: Path, name: str | None) -> Columns | None:
    suffix = suffix_of(file)
    with file.open("rb") as stream:  # some instruments call their text .xls
        if suffix in (".xlsx", ".xlsm") or (suffix == ".xls" and stream.read(4) == _OLD_EXCEL):
            return from_workbook(file, name)
    if suffix in variables.SUFFIXES:
        return columns_of(variables.chosen(variables.read_variables(file), name), file)
    return _RECORDINGS[suffix](file) if suffix in _RECORDINGS else None


def columns_of(arrays: variables.Variables, file: Path) -> Columns:
    if recordings.is_otb(arrays):
        return recordings.from_otb(arrays)
    columns = from_variables(arrays, file)
    columns.format = variables.format_of(file)
    return columns


def _text(file: Path) -> str:
    try:
        text = read_text(file)
    except InputError as error:
        if suffix_of(file) in _CURES and "empty" not in str(error):
            raise InputError(f"{file}: {_CURES[suffix_of(file)]}") from None
        raise
    if text.lstrip()[:9].lower().startswith(("<?xml", "<!doctype", "<html", "<vtkfile")):
        raise InputError("It is XML or HTML, and no table. Export it as CSV, or a field as .vtu.")
    return text


def _from_text(holder: list[str], dialect: dialects.Dialect | None) -> Columns:
    """`holder` is emptied, so that the text is not kept beside its lines."""
    if dialect and dialect.header:
        columns = from_export(holder.pop(), dialect)
    elif is_tecplot(holder[0]):
        columns = from_tecplot(holder.pop())
    elif recordings.is_motive(holder[0]):
        columns = recordings.from_motive(holder.pop().split("\n"))
    else:
        layout = find_layout(lines := holder.pop().split("\n"))
        columns = from_lines(lines, layout)
        columns.format = f"text with {_SEPARATORS[layout.separator]}"
    columns.format = (columns.format or "text") + ", decimal commas" * (columns.decimal_mark == ",")
    return columns


def _is_numbered(columns: Columns) -> bool:
    """Whether the first row only counts the columns, maybe beside one that counts the rows."""
    numbers, width = [*columns.numbers.values()], len(columns.units)
    if len(numbers) < max(width, 3) or len(columns.lines) < 2 or columns.lines[0] != 1:
        return False
    if columns.format in ("NumPy", "MATLAB"):
        return False
    first = [own[0] for own in numbers]
    if np.isnan(first[0]):
        return first[1:] == [*range(width - 1)]
    # Such a row of data would be written like the others, as 0.0 or 1.000e+00.
    return (
        first == [*range(width)]
        and all(columns.text(k)[0] == str(k) for k in range(min(width, 3)))
        and any((own[1:] % 1 != 0).all() for own in numbers)
    )


def _name(columns: Columns, unnamed: Namer | None, *, index: bool) -> None:
    width = len(columns.units) - index
    names = tuple(unnamed(width)) if unnamed else ()
    if not names:
        above = f" The line '{columns.title[:60]}' does not give {width} names." * bool(
            columns.title
        )
        raise InputError(
            f"It has no header, so the meaning of its {width} columns is unknown.{above} Put a "
            "line of column names above the rows, or save one named vector for each column."
        )
    columns.headers = ("",) * index + names
    columns.notes.append("It has no header, so the columns are taken by their order.")
