"""Measurements: values at scattered points, or a whole field."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from copy import copy
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.distributed.memory import shared_concatenate
from fem_inverse.errors import InputError, real_array, unknown
from fem_inverse.fem.spaces import components as parts_of, describe_box
from fem_inverse.identification.smoothing import LocalFit
from fem_inverse.io.tables import Table, read_table
from fem_inverse.io.tables.fields import is_field_file, read_field
from fem_inverse.parallel import collective_errors, from_root, inform, on_root, shared_comm

AXES = ("x", "y", "z")
VECTOR = ("ux", "uy", "uz")
_ARRAYS = "points", "values", "weights", "noise"
_WEIGHTS = "weights must not be negative, nor all be zero."


def component_index(name: str) -> int:
    """The place of a named component in the flattened state."""
    if name in ("u", *VECTOR):
        return VECTOR.index(name) if name in VECTOR else 0
    if re.fullmatch(r"u\d+", name):
        return int(name[1:])
    raise unknown("component", name, ("u", *VECTOR, "u0", "u1"))


def component_names(given: Sequence[str | int] | str | None, count: int) -> tuple[str, ...]:
    """Checked names of components; by default those of the first `count`."""
    if given is None:
        given = ("u",) if count == 1 else VECTOR[:count] if count <= 3 else range(count)
    given = [given] if isinstance(given, str) else given
    names = tuple(name.lower() if isinstance(name, str) else f"u{name}" for name in given)
    if not names or len({component_index(name) for name in names}) < len(names):
        raise InputError(f"components must name each component once, not {list(names)}.")
    return names


class PointData:
    """Values of some components of the state at points. Every rank sees all of them.

    Rows that are not finite are dropped, and counted in `dropped`. Calling the data with points
    of shape (3, n) gives a smooth local fit there, so they can serve as Dirichlet values.

    Parameters
    ----------
    points : array_like, shape (n, dim)
    values : array_like, shape (n,) or (n, k)
    components : sequence, optional
        What the k columns are: "u", "ux", "uy", "uz", or indices into the flattened state.
        By default the first k.
    noise, weights : float or array_like, optional
        The standard deviation and the weight: one number, one for each point, or one for each
        value. A value counts in proportion to its weight over its variance.
    of : str, optional
        The field of a state with names. By default its first.
    comm : MPI communicator, optional
        With it, each rank passes only its own rows, and the call is collective. Large data are
        then in memory once on each machine. Without it, each rank passes all rows and keeps them.
    """

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        *,
        components: Sequence[str | int] | str | None = None,
        noise: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        of: str | None = None,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        with nullcontext() if comm is None else collective_errors(comm):
            where, what = _columns(points, "points"), _columns(values, "values")
            if where.shape[1] > 3 or len(where) != len(what):
                raise InputError(
                    f"points must have shape (n, dim) and values (n, k), not {where.shape} and "
                    f"{what.shape}."
                )
            self.components = component_names(components, what.shape[1])
            self.by_position = components is None
            if len(self.components) != what.shape[1]:
                raise InputError(f"values has {what.shape[1]} columns for {self.components}.")
            spread = _per_value(1.0 if noise is None else noise, what, "noise")
            emphasis = _per_value(1.0 if weights is None else weights, what, "weights")
            good = np.all([np.isfinite(a).all(axis=1) for a in (where, what, spread, emphasis)], 0)
            self.points, self.values, self.weights = where[good], what[good], emphasis[good]
            self.noise = None if noise is None else spread[good]
            if self.noise is not None and (self.noise <= 0).any():
                raise InputError(f"noise must be positive, but goes down to {self.noise.min():g}.")
            if (self.weights < 0).any():
                raise InputError(_WEIGHTS)
        counts = np.array([len(good), good.sum(), np.count_nonzero(self.weights)])
        given, usable, weighted = counts if comm is None else shared_comm(comm).allreduce(counts)
        if not usable:
            raise InputError(f"None of the {given} rows of the data is usable.")
        if not weighted:
            raise InputError(_WEIGHTS)
        self.dropped, self.source, self.of = int(given - usable), "the data", of
        if comm is not None:
            self._join(comm)

    def _join(self, comm: MPI.Intracomm) -> None:
        """Give every rank the rows of all."""
        own = self.points.shape[1], self.components, self.noise is None
        if len(set(shared_comm(comm).allgather(own))) > 1:
            raise InputError(
                "The ranks' data differ in their coordinates, their components, or in whether they "
                "have noise. A rank without rows passes arrays of the shapes (0, dim) and (0, k)."
            )
        for name in _ARRAYS:
            if (rows := getattr(self, name)) is not None:
                setattr(self, name, shared_concatenate(comm, rows))

    def _without_rows(self) -> "PointData":
        other = copy(self)
        vars(other).update({k: v[:0] for k in _ARRAYS if (v := getattr(self, k)) is not None})
        return other

    def __call__(self, x: Array) -> Array:
        """The fitted components in the state's order, shape (k, n)."""
        indices = [component_index(name) for name in self.components]
        if sorted(indices) != list(range(len(indices))):
            raise InputError(
                f"Values can be taken from {self.source} only if it holds every component, "
                f"but it has just {', '.join(self.components)}."
            )
        used = self.weights.all(axis=1)
        if not used.any():
            raise InputError(
                f"Values can be taken from {self.source} only where every component has a "
                "positive weight, and no point has."
            )
        try:
            fitted = LocalFit(self.points, self.values, used)(x[: self.points.shape[1]].T)
            return fitted[:, np.argsort(indices)].T
        except InputError as error:
            box = describe_box([self.points.min(axis=0), self.points.max(axis=0)])
            raise InputError(
                f"The points of {self.source}, whose bounding box is {box}, lie outside the mesh "
                f"or cover too little of it. {error}"
            ) from error

    def __repr__(self) -> str:
        return f"<PointData: {', '.join(self.components)} at {len(self.points)} points>"


class FieldData:
    """A measured field, as a DOLFINx function on any mesh that covers the model's.

    Parameters
    ----------
    function : Function
        The leading components of the state, in the state's order. One that is too short for that
        holds just those named in `components`.
    components : sequence, optional
        Which to use, named as in `PointData`.
    noise, weights : number, formula, callable of points or Function, optional
        The RMS error of the field, and the weight of the misfit's integrand.
    where : str or sequence of str, optional
        The boundaries on which it is measured. By default it is measured everywhere.
    of : str, optional
        As in `PointData`.
    """

    def __init__(
        self,
        function: fem.Function,
        *,
        components: Sequence[str | int] | str | None = None,
        noise: float | str | Callable[[Array], ArrayLike] | fem.Function | None = None,
        weights: float | str | Callable[[Array], ArrayLike] | fem.Function | None = None,
        where: str | Sequence[str] | None = None,
        of: str | None = None,
    ) -> None:
        if not isinstance(function, fem.Function):
            raise InputError(f"FieldData needs a DOLFINx function, not {function!r}.")
        real_array("The measured field", function.x.array[:0])
        size, self.by_position = len(parts_of(function.function_space)), components is None
        self.function, self.noise, self.weights = function, noise, weights
        self.where, self.of = where, of
        self.components = component_names(components, size)
        self.entries = [component_index(name) for name in self.components]
        if size == len(self.entries) and max(self.entries) >= size:
            self.entries = list(range(size))
        if max(self.entries) >= size:
            raise InputError(f"The function has {size} components, so not {self.components}.")

    def __repr__(self) -> str:
        return f"<FieldData: {', '.join(self.components)}>"


def _columns(given: ArrayLike, what: str) -> Array:
    array = real_array(what, given)
    if array.ndim not in (1, 2):
        raise InputError(f"{what} must have one row for each point, not shape {array.shape}.")
    return array[:, None] if array.ndim == 1 else array


def _per_value(given: ArrayLike, values: Array, what: str) -> Array:
    array = _columns(np.atleast_1d(real_array(what, given)), what)
    if array.shape[0] not in (1, len(values)) or array.shape[1] not in (1, values.shape[1]):
        raise InputError(f"{what} has shape {array.shape}, but the values have {values.shape}.")
    return np.broadcast_to(array, values.shape)


def read_points(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, str] | None = None,
    components: Sequence[str] | None = None,
    quality: tuple[str, float] | None = None,
    noise: float | str | Sequence[str] | None = None,
    weights: str | Sequence[str] | None = None,
    dim: int | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> PointData:
    """Read measurements from a table or VTK file. Collective: every rank sees all rows.

    Rank 0 reads the file. Large data are then in memory once on each machine.

    The coordinates are the columns x, y and z. The values are those of ux, uy and uz that exist;
    or else u, v and w; or else value. Rows with a missing number are dropped and counted.

    Parameters
    ----------
    columns : mapping
        The file's names for these, such as ``{"ux": "disp_x"}``. An empty name ignores one.
        Columns without a header are "1", "2" and so on. ``{"u": name}`` selects a VTK array.
    components : sequence
        Use only these, such as ``["uy"]``.
    quality : (column, minimum)
        Drop the rows whose quality is below the minimum.
    noise : float or column name
        The standard deviation. It and `weights` also take a column name for each component.
    weights : column name
    dim : int
        The mesh's dimension, which tells the coordinates of a file without a header.
    """

    def read() -> PointData:
        spread, emphasis = _names(noise), _names(weights)
        reserved = [*emphasis, *spread, *(quality[:1] if quality else ())]
        table, renamed = _open(path, columns or {}, reserved, dim)
        axes, measured = _choose_columns(table, renamed, components, reserved)
        if list(measured) == ["u"]:
            points = table.lengths(axes)[0]
            values = np.column_stack([table.numbers(name) for name in (measured["u"], *spread)])
        else:  # displacements, which must share the unit of the coordinates
            lengths = table.lengths([*axes, *measured.values(), *spread])[0]
            points, values = np.hsplit(lengths, [len(axes)])
        values, deviations = np.hsplit(values, [len(measured)])
        if quality is not None:
            scores = table.numbers(quality[0])
            if np.isnan(scores).all():
                raise InputError(f"{path}: the column {quality[0]} is empty. Leave quality out.")
            if not (scores >= quality[1]).any():
                raise InputError(f"{path}: no row has {quality[0]} >= {quality[1]}. Ask for less.")
            values[~(scores >= quality[1])] = np.nan
        kept = np.isfinite(values).all(axis=1)
        for name in (*spread, *emphasis):
            _require_positive(table, name, kept, zero=name in emphasis)
        try:
            data = PointData(
                points,
                values,
                components=list(measured),
                noise=deviations if spread else noise,
                weights=np.column_stack([table.numbers(n) for n in emphasis]) if emphasis else None,
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        data.source = str(path)
        return data

    whole = on_root(comm, read)
    empty = from_root(comm, lambda: whole and whole._without_rows())
    data = whole or empty
    assert data is not None
    data._join(comm)
    if data.dropped:
        inform(comm, "%s: rows dropped for missing values or poor quality: %d", path, data.dropped)
    return data


def _open(
    path: str | os.PathLike[str], columns: Mapping[str, str], reserved: list[str], dim: int | None
) -> tuple[Table, Mapping[str, str]]:
    """The table, and `columns` without a vector array that has become ux, uy and uz in it."""
    if not is_field_file(path):
        return read_table(path, unnamed=lambda count: _plain_names(count, columns, dim)), columns
    wanted = [name for key, name in columns.items() if name and key.lower() not in AXES]
    table = read_field(path, wanted, reserved)
    field = [name for name in wanted[:1] if name not in table]
    return table, {key: name for key, name in columns.items() if name not in field}


def _plain_names(count: int, columns: Mapping[str, str], dim: int | None) -> Sequence[str]:
    """Names for columns without a header: the coordinates, then a scalar or a vector."""
    if columns:
        return [str(i + 1) for i in range(count)]
    forms = {(*AXES[:d], *u) for d in ([dim] if dim else [1, 2, 3]) for u in ("u", VECTOR[:d])}
    fitting = sorted(form for form in forms if len(form) == count and form != ("x", "ux"))
    if len(fitting) != 1:
        meanings = " or ".join(", ".join(form) for form in fitting) or "anything"
        raise InputError(
            f"It has no header, so its {count} columns are ambiguous: they could be {meanings}. "
            'Name them in the file, or number them with columns, such as x = "1", ux = "3".'
        )
    return fitting[0]


def _require_positive(table: Table, name: str, kept: Array, *, zero: bool) -> None:
    numbers = table.numbers(name)
    for row in np.flatnonzero(kept & (numbers < 0 if zero else numbers <= 0))[:1]:
        raise InputError(
            f"{table.place(row)}: {name} is {numbers[row]:g}, but must be "
            f"{'zero or more' if zero else 'positive'}. Correct it, or leave it empty to drop "
            "the row."
        )


def _names(given: Any) -> list[str]:
    return [given] if isinstance(given, str) else list(given) if np.ndim(given) else []


def _choose_columns(
    table: Table, columns: Mapping[str, str], components: Sequence[str] | None, reserved: list[str]
) -> tuple[list[str], dict[str, str]]:
    """The file's columns of the coordinates, and of each measured component.

    The `reserved` columns have another role, as w has when it holds weights.
    """
    columns = {key.lower(): name for key, name in columns.items()}
    for key, name in columns.items():
        if key not in (*AXES, "u", *VECTOR) and not re.fullmatch(r"u\d+", key):
            raise unknown("key of columns", key, (*AXES, "u", *VECTOR))
        if name:
            table.unit(name)  # refuses a column that does not exist
    taken = {name.lower() for name in (*columns.values(), *reserved)}

    def present(candidates: Mapping[str, str]) -> dict[str, str]:
        return {k: n for k, n in candidates.items() if n in table and n not in taken}

    axes = {**present({axis: axis for axis in AXES}), **columns}
    count = max((i + 1 for i, axis in enumerate(AXES) if axes.get(axis)), default=1)
    measured = present({name: name for name in VECTOR})
    mapped = {key: name for key, name in columns.items() if key not in AXES}
    if not measured and not any(mapped.values()):
        measured = present(dict(zip(VECTOR, "uvw", strict=True))) if "v" in table else {}
        measured = measured or present({"u": "u"}) or present({"u": "value"})
    measured = {key: name for key, name in {**measured, **mapped}.items() if name}
    if not measured:
        raise InputError(
            f"{table.path} has no column of measured values (ux, uy, uz, u or value), only "
            f'{", ".join(table.names)}. Name them with columns, such as ux = "{table.names[-1]}".'
        )
    wanted = component_names(components or list(measured), 0)
    for name in wanted:
        if name not in measured:
            raise unknown(f"component of {table.path}", name, measured)
    ordered = sorted(wanted, key=component_index)
    return [axes.get(axis) or axis for axis in AXES[:count]], {k: measured[k] for k in ordered}
