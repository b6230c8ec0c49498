"""Rows that are dropped for their quality or their gaps, and what is doubtful about the rest."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from fem_inverse.arrays import Mask
from fem_inverse.errors import InputError
from fem_inverse.io import dialects
from fem_inverse.io.accounts import listed
from fem_inverse.io.tables import Table

_FLAT = 0.05  # of the extent in the plane, up to which a third coordinate may vary
_FLAGS = "mask", "valid", "invalid", "flag", "flags", "outlier", "masked", "good", "bad"


def without(table: Table, rows: Mask, reason: str) -> Table:
    table.account.drop(reason, np.count_nonzero(rows))
    return table.rows(~rows)


def quality_limits(quality: Sequence[Any] | None) -> dict[str, tuple[float | None, float | None]]:
    if quality is None:
        return {}
    name, *limits = quality if isinstance(quality, tuple | list) and quality else [None]
    numbers = [limit for limit in limits if limit is not None]
    if not (
        isinstance(name, str)
        and numbers
        and len(limits) < 3
        and all(isinstance(n, Real) for n in numbers)
    ):
        raise InputError(
            "quality must be (column, minimum) or (column, minimum, maximum), in which one limit "
            f"may be None, not {quality!r}."
        )
    return {name: (limits[0], [*limits, None][1])}


def of_quality(table: Table, name: str, least: float | None, most: float | None) -> Table:
    scores = table.scores(name)
    if len(scores) and np.isnan(scores).all():
        raise InputError(f"the column {name} is empty. Leave quality out.")
    good = (scores >= (-np.inf if least is None else least)) & (
        scores <= (np.inf if most is None else most)
    )
    terms = [
        f"{name} {sign} {limit}"
        for sign, limit in ((">=", least), ("<=", most))
        if limit is not None
    ]
    if len(scores) and not good.any():
        raise InputError(
            f"no row has {' and '.join(terms)}: it goes from {np.nanmin(scores):g} to "
            f"{np.nanmax(scores):g}. Ask for less."
        )
    return without(table, ~good, f"a quality without {' and '.join(terms)}")


def require_positive(table: Table, name: str, *, zero: bool) -> None:
    numbers = table.numbers(name)
    for row in np.flatnonzero(numbers < 0 if zero else numbers <= 0)[:1]:
        raise InputError(
            f"{table.place(row)}: {name} is {numbers[row]:g}, but must be "
            f"{'zero or more' if zero else 'positive'}. Correct it, or leave it empty to drop "
            "the row."
        )


def doubt_flags(table: Table, used: set[str]) -> None:
    """A column that seems to mark rows, although nothing says which of them are the good ones."""
    for name in table.names if table.dialect is not dialects.PLAIN else ():
        is_flag = name.casefold() in _FLAGS and name not in used and not table.has_text(name)
        if is_flag and np.array_equal(np.unique(table.numbers(name)), [0, 1]):
            table.account.doubts.append(
                f"The column '{name}' is 0 in some rows and 1 in others, and all are used. To keep "
                "one kind, give it as quality, with a minimum of 1 or a maximum of 0."
            )


def doubt_depth(table: Table, axes: list[str], beyond: list[str]) -> None:
    if not beyond:
        return
    both = table.lengths([*axes, *beyond])[0]
    if np.isnan(both[:, len(axes) :]).all():
        return
    extent = np.nanmax(both, axis=0) - np.nanmin(both, axis=0)
    width, depth = extent[: len(axes)].max(), extent[len(axes) :].max()
    left = f"{listed(beyond)} is left out, as the mesh has {len(axes)} axes"
    if depth > _FLAT * width:
        table.account.doubts.append(
            f"{left}, but it is far from flat: it varies by {depth:g}, and the others by "
            f"{width:g}. Use a mesh with that axis, or choose the plane with columns, as in "
            'y = "z", uy = "uz".'
        )
    else:
        table.account.notes.append(f"{left}. It varies by {depth:g}.")


def complete(table: Table, names: Sequence[str], weights: Sequence[str]) -> Table:
    """The rows that have a number in each of these columns. Weights may be of any size."""
    for name in (*names, *weights):
        placeholders = table.sentinels(values := table.view(name))
        if name in weights:
            placeholders &= values < 0
        for value in np.unique(values[placeholders]):
            table.account.drop(f"the placeholder {value:g}", np.count_nonzero(values == value))
        table.account.drop("a missing value", np.count_nonzero(~np.isfinite(values)))
        table = table.rows(np.isfinite(values) & ~placeholders)
    return table


def require_rows(table: Table) -> None:
    if not len(table):
        dropped = table.account.dropped
        reasons = "; ".join(f"{count}: {reason}" for reason, count in dropped.items())
        raise InputError(
            f"None of the {sum(dropped.values())} rows is usable ({reasons})."
            + ' To ignore its marks, give dialect = "plain".' * ("marked" in reasons)
        )
