"""Columns from text that a dialect describes: blocks of rows, each below its own header."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_inverse.errors import InputError
from fem_inverse.io.accounts import listed
from fem_inverse.io.dialects import Dialect
from fem_inverse.io.tables.columns import Columns
from fem_inverse.io.tables.delimited import from_lines
from fem_inverse.io.tables.layout import bare_layout, split

_CURE = 'If it is not one, read it with dialect = "plain".'


def from_export(text: str, dialect: Dialect) -> Columns:
    """The blocks that have the first one's header, with a column for what tells their frames."""
    for pattern, cure in dialect.refuse.items():
        if found := re.search(pattern, text, re.M):
            raise InputError(f"Its section '{found[0][:40]}' is not read. {cure}")
    headers = [*re.finditer(dialect.header, text, re.M)]
    if not headers:
        raise InputError(f"It lacks the header of an export of {dialect.title}. {_CURE}")
    written = [" ".join(_names_in(header).split()) for header in headers]
    lines: list[str] = []
    label: dict[str, str] = {}
    starts, labels, done = [], [], 0
    for k, header in enumerate(headers):
        start = text.find("\n", header.end() - 1) + 1 or len(text)
        stop = headers[k + 1].start() if k + 1 < len(headers) else len(text)
        if dialect.end and (end := re.compile(dialect.end, re.M).search(text, start, stop)):
            stop = end.start()
        for found in (m for p in dialect.frame for m in re.finditer(p, text[done:start], re.M)):
            label = label | {
                name: (value or "").strip() for name, value in found.groupdict().items()
            }
        lines += [""] * text.count("\n", done, start)
        starts.append(len(lines))
        labels.append(label)
        rows = text[start:stop].removesuffix("\n").split("\n") if stop > start else []
        if dialect.skip:
            rows = ["" if re.match(dialect.skip, row) else row for row in rows]
        lines += rows if written[k] == written[0] else [""] * len(rows)
        done = stop

    layout = bare_layout(lines)
    if layout is None:
        raise InputError("It has no rows of numbers below its header. Export it again.")
    names = _names(_names_in(headers[0]), dialect, len(layout.units), layout.separator)
    columns = from_lines(lines, replace(layout, headers=tuple(names), start=starts[0]))
    block = np.searchsorted(starts, columns.lines - 1, "right") - 1
    for name in label:
        columns.append(name, np.array([own.get(name, "") for own in labels])[block].tolist())
    if others := sorted(set(written) - {written[0]}):
        columns.doubts.append(f"Its tables with other columns are left out: {listed(others, 3)}.")
    return columns


def _names_in(header: re.Match[str]) -> str:
    return (header[1] if header.re.groups else header[0]).strip()


def _names(header: str, dialect: Dialect, width: int, separator: str) -> Sequence[str]:
    attempts = [
        *dialect.names,
        *([found[0] for found in re.finditer(pattern, header)] for pattern in dialect.name),
        *([] if dialect.names else split([header], separator)),
    ]
    for names in attempts:
        if len(names) == width:
            return [name.strip().strip('"') for name in names]
    raise InputError(
        f"It looks like an export of {dialect.title}, but its header '{header[:100]}' does not "
        f"give a name for each of its {width} columns. Correct the header. {_CURE}"
    )
