"""What a result holds for its folder and its report: pictures, tables and fields."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from fem_inverse.results.grids import Grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Files = Mapping[str, Callable[[Path], None]]
"""By their names, files that all ranks write together."""


@dataclass(frozen=True)
class Picture:
    """A figure that is drawn on demand, and saved as ``{name}.png``."""

    name: str
    title: str
    caption: str
    draw: Callable[[], "Figure"]


@dataclass(frozen=True, eq=False)
class Contents:
    """What a result holds, on one rank. The first picture is the main one.

    Each table is saved as ``{name}.csv`` and the grid as ``fields.vtu``. `shown` maps the names
    of the tables that also appear in the report to their titles. `excerpts` are tables for the
    report alone, by title. The report opens with `answer`, a few plain sentences, and with the
    table of `shown` that `leading` names, if that is short.
    """

    pictures: Sequence[Picture]
    tables: Mapping[str, pd.DataFrame]
    grid: Grid | None = None
    shown: Mapping[str, str] = field(default_factory=dict)
    excerpts: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    answer: str = ""
    leading: str = ""


def rounded(value: float, digits: int = 3) -> str:
    """To that many digits, but 1200 and not 1.2e+03."""
    return f"{float(f'{value:.{digits}g}'):g}"


def span(low: float, high: float) -> str:
    """Such as "0 to 2.5". An end that is rounding beside the other reads 0."""
    tiny = 1e-13 * max(abs(low), abs(high))
    return " to ".join(rounded(end if abs(end) >= tiny else 0) for end in (low, high))


def with_error(value: float, error: float) -> str:
    """Such as "11.8 ± 0.6", with the digits that the error leaves."""
    if not 0 < error < math.inf:
        return rounded(value)
    digits = 1 - math.floor(math.log10(3 * error))
    if not 1e-4 <= (size := max(abs(value), error)) < 1e7:
        power = math.floor(math.log10(size))
        return f"({with_error(value / 10.0**power, error / 10.0**power)})e{power}"
    digits = max(digits, 0)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
