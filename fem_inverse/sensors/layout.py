"""Sensors at given places, with given weights."""

import os
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array, Indices
from fem_inverse.errors import InputError, finite_array
from fem_inverse.io.accounts import Account, read_and_tell
from fem_inverse.io.points.roles import coordinates
from fem_inverse.io.tables import Table, open_table


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Layout:
    """Where k sensors stand, and how precisely each measures. Alike on all ranks; may be empty.

    Attributes
    ----------
    points : ndarray, shape (k, dim), or None
        A flat list is taken as k points on a line.
    weights : ndarray, shape (k,)
        One over the variance of each measurement. One number stands for all sensors.
    rows : ndarray of int, shape (k,), or None
        The sensors as indices of candidates: for a sensitivity matrix, its rows, counted from 0.
    """

    points: Array | None
    weights: Array
    rows: Indices | None

    def __init__(
        self,
        points: ArrayLike | None = None,
        weights: ArrayLike = 1.0,
        *,
        rows: ArrayLike | None = None,
    ) -> None:
        places = None if points is None else _points(points)
        index = None if rows is None else _rows(rows)
        counts = [len(given) for given in (places, index) if given is not None]
        if not counts:
            raise InputError("A layout needs the sensors' points, or their rows in a matrix.")
        if counts[0] != counts[-1]:
            raise InputError(
                f"The layout has {counts[0]} points but {counts[1]} rows. Give one a sensor."
            )
        arrays = {"points": places, "weights": _weights(weights, counts[0]), "rows": index}
        for name, array in arrays.items():
            if array is not None:
                array.flags.writeable = False
            object.__setattr__(self, name, array)

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"<Layout of {len(self)} sensors, mass {self.mass:.6g}>"

    @property
    def mass(self) -> float:
        """The sum of the weights."""
        return float(self.weights.sum())

    def weighted(self, weights: ArrayLike) -> "Layout":
        """The same places with other weights."""
        return Layout(self.points, weights, rows=self.rows)


def as_layout(value: Layout | ArrayLike, what: str) -> Layout:
    """A layout, or points that get weight 1. `what` names the argument in errors."""
    if isinstance(value, Layout):
        return value
    if isinstance(value, str | os.PathLike):
        raise InputError(f"{what} must be a Layout or points. Read a file with read_layout.")
    try:
        return Layout(value)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None


def read_layout(path: str | os.PathLike[str], *, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Layout:
    """Read a table with the columns x, y, z (as many as apply) or row, and maybe weight.

    Collective. Weights default to 1. Lines of weight 0 and other columns are ignored.
    """
    return read_and_tell(comm, lambda: _from_table(open_table(path)))


def _from_table(table: Table) -> tuple[Layout, Account]:
    axes = coordinates(table)
    if [*axes] != list("xyz"[: len(axes)]) or not (axes or "row" in table):
        raise InputError(
            f"{table.path}: a layout needs the columns x, y, z (as many as apply) or row, but "
            f"this file has {', '.join(table.names)}. Name its columns so."
        )
    found = {"row": table.called("row"), "weight": table.called("weight", "weights")}
    names = axes | {role: name for role, name in found.items() if name}
    table.report(names)
    columns = {
        role: (table.measured if role in axes else table.numbers)(name)
        for role, name in names.items()
    }
    for role, values in columns.items():
        if not np.isfinite(values).all():
            place = table.place(np.isfinite(values).argmin())
            raise InputError(
                f"{place}, column '{names[role]}': the value is missing or not "
                "finite. Fill it in, or remove the line."
            )
    weights = columns.get("weight", np.ones(len(table)))
    used = weights != 0
    points = table.lengths([*axes.values()])[0][used] if axes else None
    rows = columns["row"][used] if "row" in columns else None
    try:
        return Layout(points, weights[used], rows=rows), table.account
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None


def _points(value: ArrayLike) -> Array:
    points = finite_array("A layout's points", value)
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise InputError(
            f"A layout's points have the shape {points.shape}. "
            "Give one row a sensor, with 1 to 3 coordinates."
        )
    return points


def _rows(value: ArrayLike) -> Indices:
    rows = finite_array("A layout's rows", value)
    if rows.ndim != 1 or ((rows < 0) | (rows > 2**53) | (rows != rows.round())).any():
        raise InputError("A layout's rows must be a list of whole numbers, counted from 0.")
    return rows.astype(np.int64)


def _weights(value: ArrayLike, count: int) -> Array:
    weights = finite_array("A layout's weights", value)
    if weights.shape not in ((), (count,)):
        raise InputError(
            f"The layout has {count} sensors, but weights of the shape {weights.shape}. "
            "Give one weight a sensor, or one for all."
        )
    if (weights <= 0).any():
        raise InputError(
            f"A layout's weights must be positive, but one is {weights.min():g}. A weight is one "
            "over the variance of a measurement: leave out a sensor that measures nothing."
        )
    return np.broadcast_to(weights, count).copy()
