"""Finds the separator, the header and the units of a table from its first lines."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from statistics import mode, multimode

from fem_inverse.errors import InputError
from fem_inverse.io.tables.cells import complex_number, is_missing, number
from fem_inverse.io.tables.columns import MAX_COLUMNS
from fem_inverse.io.units import is_unit

SEPARATORS = ("\t", ";", ",", "|", " ")
COMMENT = re.compile(r"\s*(#(?!N/?A\b|NV\b|[A-Z/0]+!)#*|%+|//)")

_SAMPLE_LINES = 500
_SAMPLE_CHARACTERS = 100_000
_LINE_CHARACTERS = 100 * MAX_COLUMNS
_CELL_LINES = 20
_OPENING_QUOTE = re.compile(r'(^|[\t;,| ])"')
_PART = re.compile(r"(re|real|im|imag)\([a-z]\w*\)|\w+ ?\((re|real|im|imag)\)", re.I)  # and no unit
_BRACKETS = re.compile(r"(.*?)(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))", re.S)
_WIDE = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
NO_UNIT = ("", "-", "1")


@dataclass(frozen=True, slots=True)
class Layout:
    """The `headers`, `units` and `title` of `Columns`. `start` counts the lines above the rows."""

    separator: str
    headers: tuple[str, ...]
    units: tuple[str | None, ...]
    start: int
    title: str = ""


@dataclass(frozen=True)
class _Line:
    line: int
    cells: list[str]
    comment: bool
    width: int  # counts the empty cells at the end, which `cells` leaves off

    @cached_property
    def numbers(self) -> list[str]:
        return [c for c in self.cells if number(c) is not None or complex_number(c) is not None]

    @property
    def values(self) -> int:
        """How many cells are numbers, or stand for missing ones."""
        return len(self.numbers) + sum(is_missing(cell) for cell in self.cells if cell)


def split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """A CSV reader of the lines. The separator " " stands for any run of blanks and tabs."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def find_layout(lines: list[str], separators: Sequence[str] = SEPARATORS) -> Layout:
    """The layout under which the header and the rows agree best."""
    sample = _sample(lines)
    _, layout = max((_attempt(sample, mark) for mark in separators), key=lambda pair: pair[0])
    bare = bare_layout(lines, separators)
    if bare and (layout is None or _is_title(layout, bare, sample)):
        above = [text for n, text in sample if n <= bare.start]
        title = COMMENT.sub("", above[-1], 1).strip() if above else ""
        # Names that hold blanks can still be told apart if they stand in columns.
        if len(names := re.split(r"\s{2,}|\t", title)) == len(bare.units) > 1:
            return replace(bare, headers=tuple(names))
        return replace(bare, title=title)
    if layout is None:
        raise InputError(
            "It has no header. Put a line of column names, such as x,y,u, above the rows."
        )
    return layout


def bare_layout(lines: list[str], separators: Sequence[str] = SEPARATORS) -> Layout | None:
    """The layout of the rows of numbers, whatever stands above them."""
    sample = _sample(lines)
    return max((_bare(sample, mark) for mark in separators), key=lambda pair: pair[0])[1]


def _sample(lines: list[str]) -> list[tuple[int, str]]:
    sample, size = [], 0
    for n, line in islice(_records(lines), _SAMPLE_LINES):
        sample.append((n, line[:_LINE_CHARACTERS]))
        size += len(line)
        if size > _SAMPLE_CHARACTERS and len(sample) > 20:
            break
    return sample


def _records(lines: list[str]) -> Iterator[tuple[int, str]]:
    """The filled lines with their numbers. Those that a quoted cell spans count as their last."""
    n = 0
    while n < len(lines):
        text, n = lines[n], n + 1
        if text.count('"') % 2 and _OPENING_QUOTE.search(text) and not COMMENT.match(text):
            for count, line in enumerate(lines[n : n + _CELL_LINES], 1):
                if line.count('"') % 2:
                    text, n = " ".join([text, *lines[n : n + count]]), n + count
                    break
        if text.strip():
            yield n, text


def _attempt(sample: list[tuple[int, str]], separator: str) -> tuple[list[int], Layout | None]:
    """A score of how well `separator` explains the sample, and the layout that it gives."""
    lines = [line for n, text in sample if (line := _cut(n, text, separator)).cells]
    rows = [line for line in lines if not line.comment]
    data = [row for row in rows if row.numbers] or rows
    if not data:
        return [], None
    width = mode(len(row.cells) for row in reversed(data))
    digits = sum(len(cell.removesuffix(",")) for row in data for cell in row.numbers)
    header = (
        _plain_header(rows, width)
        or _comment_header(sample, data[0].line, width, separator)
        or _numbered_header(data, width, separator)
    )
    if header is None and not rows[0].values:  # too narrow, which its rows will report
        header = max(
            (row for row in rows if row.line <= data[0].line and not row.values),
            key=lambda row: (len(row.cells), row.line),
        )
    if header is None:
        return [width > 1, False, digits], None

    names, units = header.cells, [""] * len(header.cells)
    start = header.line
    below = next((line for line in lines if line.line > start), None)
    if below and _is_units(below.cells) and _fits(len(below.cells), len(names), separator):
        start = below.line
        for column, cell in enumerate(below.cells):
            units[column] = name_and_unit(cell)[1] or cell.strip("[]()")
    cut = mode(row.width for row in data) > 1 or width > 1
    score = [len(names) > 1 and cut, _fits(width, len(names), separator), digits]
    stated = tuple(None if unit in NO_UNIT else unit for unit in units)
    return score, Layout(separator, tuple(names), stated, start)


def _bare(sample: list[tuple[int, str]], separator: str) -> tuple[list[int], Layout | None]:
    """Like `_attempt`, for rows of numbers that have at most a title above them."""
    rows = [row for n, text in sample if not (row := _cut(n, text, separator)).comment]
    data = [row for row in rows if row.numbers and row.values == sum(map(bool, row.cells))]
    if not data:
        return [], None
    width = max(multimode(len(row.cells) for row in data))
    like_data = (row for row in rows if len(row.cells) == width <= 2 * row.values)
    first = min(data[0].line, next(like_data, data[0]).line)
    return [len(data), width > 1], Layout(separator, (), (None,) * width, first - 1)


def _is_title(layout: Layout, bare: Layout, sample: list[tuple[int, str]]) -> bool:
    """Whether what passed for a header is a title, as it cannot name the numbers below it."""
    names, width = len(layout.headers), len(bare.units)
    if names == width or layout.start > bare.start:
        return False
    if names == 1:  # unless its rows have decimal commas
        return any(number(text.strip()) is None for n, text in sample if n > bare.start)
    if layout.separator != " ":
        return False
    return bare.separator != " " or abs(names - width) > 1 or bare.start > layout.start


def _fits(cells: int, columns: int, separator: str) -> bool:
    """Empty cells may be left off the end of a line, unless only blanks separate the cells."""
    return cells == columns or (cells < columns and separator != " ")


def _cut(n: int, text: str, separator: str) -> _Line:
    comment = COMMENT.match(text)
    text = text[comment.end() if comment else 0 :]
    try:
        cells = [cell.strip() for cell in next(split([text], separator), [])]
    except csv.Error:  # a very long line, which another separator may cut
        cells = [text[:_SAMPLE_CHARACTERS]]
    width = len(cells)
    while cells and not cells[-1]:
        cells.pop()
    if separator == " " and cells and not _is_units(cells):
        for i in reversed(range(1, len(cells))):
            if cells[i].startswith(("[", "(")):
                cells[i - 1 : i + 1] = [f"{cells[i - 1]} {cells[i]}"]
    return _Line(n, cells, bool(comment), width)


def _plain_header(rows: list[_Line], width: int) -> _Line | None:
    """The last full line of words above the first row of numbers, or else the first such line."""
    found: list[_Line] = []
    for row in rows:
        if len(row.cells) < width:
            continue
        if 2 * row.values > len(row.cells):
            return found[-1] if found else None
        if not row.values and not (found and _is_units(row.cells)):
            found.append(row)
    return found[0] if found else None


def _comment_header(
    sample: list[tuple[int, str]], end: int, width: int, separator: str
) -> _Line | None:
    """The last comment above line `end` that has one word a column, whatever separates them."""
    comments = [(n, text) for n, text in sample if n < end and COMMENT.match(text)]
    lines = (_cut(n, text, mark) for n, text in comments[::-1] for mark in (separator, *SEPARATORS))
    fitting = [line for line in lines if len(line.cells) == width and not line.values]
    return min(fitting, key=lambda line: _is_units(line.cells), default=None)


def _numbered_header(data: list[_Line], width: int, separator: str) -> _Line | None:
    """A line such as time,1,2,3: a word above a column of numbers, and then rising numbers."""
    full = [row for row in data if len(row.cells) == width]
    if len(full) < 2 or (separator == " " and width < 3):  # "Run 1" is a title
        return None
    header, below = full[:2]
    place = next(k for k, cell in enumerate(header.cells) if cell)
    word, *names = header.cells[place:]
    if number(word) is not None or is_missing(word) or number(below.cells[place]) is None:
        return None
    counts = [float(name) for name in names if name.isdecimal()]
    return header if len(counts) == header.values and counts == sorted({*counts}) else None


def _is_units(cells: list[str]) -> bool:
    words = [cell for cell in cells if cell not in NO_UNIT]
    units = sum(cell.startswith(("[", "(")) or is_unit(cell) for cell in words)
    has_numbers = any(number(word) is not None for word in words) or cells[0] == "1"
    return not has_numbers and (2 * units > len(words) or not words)


def name_and_unit(cell: str) -> tuple[str, str]:
    """The parts of a header such as "x [mm]". The unit is empty if there is none."""
    if len(cell) > 2 and cell[0] == cell[-1] == '"':  # as after a spreadsheet has saved it again
        cell = cell[1:-1]
    name, at, frame = cell.translate(_WIDE).partition(" @ ")
    if (
        len(name) < 1000
        and not _PART.fullmatch(name.strip())
        and (match := _BRACKETS.fullmatch(name.strip()))
    ):
        return match[1].strip() + at + frame, (match[2] or match[3] or "").strip()
    return cell, ""
