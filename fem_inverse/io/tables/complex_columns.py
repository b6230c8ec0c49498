"""Complex values in a table: one column of them becomes two, which their names tell."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fem_inverse.arrays import AXES, Array
from fem_inverse.io.tables import cells
from fem_inverse.io.tables.columns import Columns
from fem_inverse.io.tables.layout import name_and_unit

PARTS = "_re", "_im"
_WORD = r"(?P<part>re|real|im|imag|imaginary)"
_NAMES = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"{_WORD}(?P<stem>)",
        rf"{_WORD} ?\((?P<stem>.+)\)",
        rf"(?P<stem>.+?) ?[(\[]{_WORD}[)\]]",
        rf"(?P<stem>.+?)[ _.:-]+{_WORD}",
        rf"{_WORD}[ _.:-]+(?P<stem>.+)",
        rf"(?P<stem>u[xyz]?){_WORD}",
    )
]


def pairs_among(names: Iterable[str]) -> dict[str, list[str]]:
    """By stem, the names of the real and the imaginary part. One that is absent is empty."""
    pairs: dict[str, list[str]] = {}
    for name in names:
        if found := next(filter(None, (pattern.fullmatch(name) for pattern in _NAMES)), None):
            stem = found["stem"] or "u"
            stem = next((known for known in pairs if known.casefold() == stem.casefold()), stem)
            if found["stem"] or "u" not in pairs or "" in pairs["u"]:
                pairs.setdefault(stem, ["", ""])[found["part"][0] in "iI"] = name
    # Re alone is a Reynolds number.
    return {k: pair for k, pair in pairs.items() if "".join(pair).lower() not in ("re", "real")}


def split_complex(columns: Columns, *, text: bool) -> Columns:
    """With name_re and name_im for each complex column; with `text` also for cells such as 1+2i."""
    found = {k: values for k, values in columns.numbers.items() if values.dtype.kind == "c"}
    for k, own in columns.cells.items() if text else ():
        if (parsed := _parsed(own)) is not None:
            found[k] = parsed
    if not found:
        return columns
    headers, units = [*columns.headers], [*columns.units]
    numbers = dict(columns.numbers)
    for k, values in found.items():
        name, unit = name_and_unit(headers[k])
        numbers[k] = values.real
        if name.casefold() not in AXES or np.nan_to_num(values.imag).any():
            stem, at, frame = name.partition(" @ ")
            headers[k], other = (f"{stem}{part} [{unit}]{at}{frame}" for part in PARTS)
            numbers[len(headers)] = values.imag
            headers.append(other)
            units.append(units[k])
    kept = {k: own for k, own in columns.cells.items() if k not in found}
    whole = Columns(**{name: getattr(columns, name) for name in Columns.__dataclass_fields__})
    return replace(whole, headers=(*headers,), units=(*units,), numbers=numbers, cells=kept)


def _parsed(texts: list[str]) -> Array | None:
    values, imaginary = np.full(len(texts), complex(np.nan, np.nan)), False
    for row, cell in enumerate(texts):
        if (value := cells.complex_number(cell)) is not None:
            values[row], imaginary = value, True
        elif (real := cells.number(cell)) is not None:
            values[row] = real
        elif not cells.is_missing(cell):
            return None
    return values if imaginary else None
