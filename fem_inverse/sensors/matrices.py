"""Matrices from elsewhere: arrays, data frames and files, checked."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, finite_array, real_array
from fem_inverse.io.accounts import Account, listed, read_and_tell
from fem_inverse.io.tables import open_table

type Names = tuple[str, ...]


def parameter_names(names: Sequence[str] | None, count: int) -> Names:
    """The given names, checked, or else q1, q2 and so on."""
    if names is None:
        return tuple(f"q{i + 1}" for i in range(count))
    given = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if (
        not all(isinstance(n, str) and n for n in given)
        or not len(given) == len(set(given)) == count
    ):
        raise InputError(f"names must be {count} different words, one a parameter, not {names!r}.")
    return tuple(map(str, given))


def as_numbers(given: ArrayLike, count: int, what: str) -> Array:
    """`count` finite numbers, as a new array."""
    numbers = np.array(real_array(what, given), ndmin=1)
    if numbers.shape != (count,) or not np.isfinite(numbers).all():
        raise InputError(f"{what} must be {count} finite numbers, not {given!r:.200}.")
    return numbers


def as_values(given: ArrayLike, rows: Array, what: str) -> Array:
    """The readings of some sensors whose sensitivities are `rows`, with a row for each sensor."""
    if rows.ndim == 2:
        return as_numbers(given, len(rows), what)
    values = finite_array(what, given)
    if values.size != np.prod(rows.shape[:2]) or values.shape[:1] not in (
        rows.shape[:1],
        (values.size,),
    ):
        raise InputError(
            f"{what} must have the shape {rows.shape[:2]}, with a row for each place and a column "
            f"for each of its readings; not {values.shape}."
        )
    return values.reshape(rows.shape[:2])


def as_points(given: Any, dim: int) -> Array:
    """Finite points with shape (k, dim). One point may be flat, and so may many on a line."""
    points = finite_array("Points", given)
    if points.ndim == 1 and (dim == 1 or len(points) in (0, dim)):
        points = points.reshape(-1, dim)
    if points.ndim != 2 or points.shape[1] < dim or points[:, dim:].any():
        raise InputError(f"Points must have the shape (k, {dim}), not {points.shape}.")
    return points[:, :dim]


def as_rows(source: Any) -> Array:
    """An array of the shape (candidates, parameters), or (candidates, rows, parameters)."""
    wanted = "a matrix of real numbers, with one row a candidate and one column a parameter"
    wanted += ", or an array of the shape (candidates, rows, parameters)"
    try:
        rows = np.asarray(source.toarray() if hasattr(source, "toarray") else source)
        if np.iscomplexobj(rows):
            raise TypeError("they are complex")
        rows = rows.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The sensitivities must be {wanted}, which this {type(source).__name__} is not "
            f"({error}). For a model call sensitivities, and for a file read_sensitivities."
        ) from None
    if rows.ndim not in (2, 3) or rows.size == 0:
        raise InputError(f"The sensitivities must be {wanted}, but have shape {rows.shape}.")
    return rows[:, 0] if rows.shape[1:-1] == (1,) else rows


def require_finite(rows: Array, names: Names, first: int = 0) -> None:
    """Refuse NaN and infinity. `first` is the index of the first of the rows."""
    if not np.isfinite(rows).all():
        row, *_, column = place = np.argwhere(~np.isfinite(rows))[0]
        raise InputError(
            f"The sensitivities must be finite, but row {first + row} (counted from 0), column "
            f"'{names[column]}' is {rows[*place]}. Correct it, or leave that row out."
        )


def read_columns(path: str | os.PathLike[str], comm: MPI.Intracomm) -> tuple[Array, Names]:
    """The finite numbers of a table with or without a header, and their names. Collective."""
    return read_and_tell(comm, lambda: _read(Path(path)))


def _read(path: Path) -> tuple[tuple[Array, Names], Account]:
    table = open_table(path, unnamed=lambda count: parameter_names(None, count))
    names = table.names
    rows = np.column_stack([table.numbers(name) for name in names])
    if len(names) == 1 and table.decimal_mark == ",":
        raise InputError(
            f"{path} is ambiguous: it may hold one column with decimal commas, or two below a "
            "title. Write decimal points, or name both columns."
        )
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise InputError(
            f"{table.place(row)} (row {row} counted from 0), column '{names[column]}': "
            "the entry is missing or not finite. Give a finite number."
        )
    if len(names) > 2 and names[0] == "q1" and np.array_equal(rows[0], range(len(names))):
        table.account.doubts.append("Its first line is read as numbers. Name columns by words.")
    table.account.facts |= {"parameters": listed(names), "rows": f"{len(rows):,}"}
    return (rows, names), table.account
