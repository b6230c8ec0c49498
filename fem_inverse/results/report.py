"""A result as HTML: the self-contained report, and the card that a notebook shows."""

import math
from base64 import b64encode
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from fem_inverse.io.accounts import Account
from fem_inverse.results.contents import Contents, Picture

type Images = Sequence[tuple[Picture, bytes]]

_ELSEWHERE = ("format", "task", "converged", "warnings", "ranks", "timings", "versions", "files")
_SHORT = 16  # rows of a table that may stand above the warnings
_WIDE = 1100  # pixels of a figure
_LINE = 60  # characters, beyond which a list or a mapping is folded


def report(
    title: str,
    summary: Mapping[str, Any],
    images: Images,
    contents: Contents,
    case: str | None,
    inputs: Sequence[Account] = (),
) -> str:
    """A whole page, which refers to no other file."""
    tables = {heading: contents.tables[name] for name, heading in contents.shown.items()}
    heading = contents.shown.get(contents.leading, "")
    leading = {heading: tables.pop(heading)} if 0 < len(tables.get(heading, ())) <= _SHORT else {}
    parts = {
        "answer": contents.answer,
        "leading": leading,
        "tables": tables | {**contents.excerpts},
    }
    return _fill("report.html", title, summary, images=images, case=case, inputs=inputs, **parts)


def card(title: str, summary: Mapping[str, Any], images: Images, answer: str = "") -> str:
    """A fragment with the answer, and the summary beside the images."""
    return _fill("card.html", title, summary, images=images, answer=answer)


def _fill(template: str, title: str, summary: Mapping[str, Any], **parts: Any) -> str:
    environment = Environment(
        loader=PackageLoader("fem_inverse.results"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["readable"] = _readable
    environment.filters["embedded"] = lambda png: f"data:image/png;base64,{b64encode(png).decode()}"
    environment.filters["legible_width"] = _legible_width
    environment.tests["long"] = _is_long
    environment.tests["numeric"] = pd.api.types.is_numeric_dtype
    rows = {key.replace("_", " "): value for key, value in summary.items() if key not in _ELSEWHERE}
    page = environment.get_template(template)
    return page.render(title=title, summary=summary, rows=rows, **parts)


def _legible_width(png: bytes) -> int:
    """On a phone the main picture fits, and later rows of panels scroll, to keep their labels."""
    pixels = int.from_bytes(png[16:20])
    return min(pixels // 2, 900) if pixels > _WIDE else 0


def _is_long(value: Any) -> bool:
    return isinstance(value, list | dict) and len(_readable(value)) > _LINE


def _readable(value: Any) -> str:
    match value:
        case None | []:
            return "\N{EN DASH}"
        case float() if math.isnan(value):
            return "\N{EN DASH}"
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:.6g}"
        case list():
            return ", ".join(map(_enclosed, value))
        case dict():
            return ", ".join(f"{key}: {_enclosed(item)}" for key, item in value.items())
    return str(value)


def _enclosed(item: Any) -> str:
    """An item among others, in brackets if it has items itself."""
    return f"({_readable(item)})" if isinstance(item, list | dict) and item else _readable(item)
