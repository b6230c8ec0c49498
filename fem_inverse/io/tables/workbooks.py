"""Columns from a sheet of an Excel workbook, which is read like text with tabs."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from fem_inverse.errors import InputError, unknown
from fem_inverse.io.failures import library, parsing
from fem_inverse.io.tables.cells import doubtful_mark, number
from fem_inverse.io.tables.columns import Columns
from fem_inverse.io.tables.delimited import from_lines
from fem_inverse.io.tables.layout import find_layout
from fem_inverse.io.text import require_zip_size

MAX_CELLS = 20_000_000

_BREAKS = re.compile(r"[\x00-\x1f\xa0]+")


def from_workbook(path: Path, sheet: str | None) -> Columns:
    """The table on the named sheet, or else on the only visible sheet that holds one."""
    sheets = (_old_sheets if path.suffix.lower() == ".xls" else _sheets)(path, sheet)
    filled = {name: lines for name, lines in sheets.items() if any(lines)}
    if not filled:
        raise InputError("It is empty. Check that it was saved completely.")
    tables = [name for name, lines in filled.items() if _holds_numbers(lines)] or list(filled)
    if len(tables) > 1:
        raise InputError(
            f"It is ambiguous, as the sheets {', '.join(tables)} each hold a table. "
            f"Name one, as in '{path.name}#{tables[0]}'."
        )
    lines = filled[tables[0]]
    columns = from_lines(lines, find_layout(lines, ["\t"]), "row")
    columns.format = f"Excel, sheet '{tables[0]}'"
    return columns


def _sheets(path: Path, wanted: str | None) -> dict[str, list[str]]:
    from openpyxl import load_workbook

    with parsing("an Excel workbook without a password"):
        require_zip_size(path)
        with (
            closing(load_workbook(path, read_only=True)) as written,
            closing(load_workbook(path, read_only=True, data_only=True)) as computed,
        ):
            shown = {sheet.title: sheet.sheet_state == "visible" for sheet in written.worksheets}
            return {n: _lines(_values(written[n], computed[n])) for n in _titles(shown, wanted)}


def _old_sheets(path: Path, wanted: str | None) -> dict[str, list[str]]:
    """Those of Excel 97, which have fewer cells than the limit."""
    calamine = library("python_calamine", "an .xls workbook")
    with parsing("an Excel workbook without a password", "Save it as .xlsx or CSV."):
        book, visible = calamine.CalamineWorkbook.from_path(path), calamine.SheetVisibleEnum.Visible
        shown = {sheet.name: sheet.visible == visible for sheet in book.sheets_metadata}
        sheets = {name: book.get_sheet_by_name(name) for name in _titles(shown, wanted)}
        return {name: _lines(own.to_python(skip_empty_area=False)) for name, own in sheets.items()}


def _titles(shown: Mapping[str, bool], wanted: str | None) -> list[str]:
    if wanted is None:
        return [title for title in shown if shown[title]]
    titles = {title.casefold(): title for title in shown}
    if wanted.casefold() not in titles:
        raise unknown("sheet", wanted, titles.values())
    return [titles[wanted.casefold()]]


def _holds_numbers(lines: list[str]) -> bool:
    """Whether a sheet has a table, and not just notes."""
    with suppress(InputError):
        sample = lines[:1000]
        columns = from_lines(sample, find_layout(sample, ["\t"]))
        texts = map(columns.text, range(len(columns.units)))
        return any(2 * sum(number(cell) is not None for cell in t) > len(t) for t in texts)
    return False


def _lines(rows: Iterable[list[Any]]) -> list[str]:
    """One line a row, without the empty columns on the left."""
    lines = ["\t".join(map(_spell, row)).rstrip("\t") for row in rows]
    margin = min((len(line) - len(line.lstrip("\t")) for line in lines if line), default=0)
    return [line[margin:] for line in lines]


def _values(written: Any, computed: Any) -> Iterator[list[Any]]:
    """The rows, in which a formula is replaced by the value that was saved with it."""
    written.reset_dimensions()  # some programs state them wrongly
    computed.reset_dimensions()
    results, count = enumerate(computed.iter_rows()), 0
    for n, row in enumerate(written.iter_rows()):
        if (count := count + max(len(row), 1)) > MAX_CELLS:
            raise InputError(
                f"It has more than the limit of {MAX_CELLS:,} cells. Export it as CSV."
            )
        if formulas := [i for i, cell in enumerate(row) if cell.data_type == "f"]:
            saved = next(cells for m, cells in results if m == n)
            for i in formulas:
                if saved[i].value is None and saved[i].data_type == "n":
                    raise InputError(
                        f"The formula in cell {row[i].coordinate} of sheet '{written.title}' has "
                        "no saved value. Open the file in a spreadsheet program, and save it."
                    )
            row = saved
        yield [cell.value for cell in row]


def _spell(value: object) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" if doubtful_mark(text) else text  # its point cannot mark thousands
    text = "" if value is None else _BREAKS.sub(" ", str(value)).strip()
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
