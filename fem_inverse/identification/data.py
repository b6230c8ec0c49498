"""Measurements: values at scattered points, or a whole field."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from copy import copy
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array, describe_box
from fem_inverse.distributed.memory import shared_concatenate
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError, real_array
from fem_inverse.fem.complex_fields import as_pair, is_complex
from fem_inverse.fem.spaces import components as parts_of
from fem_inverse.identification.smoothing import LocalFit
from fem_inverse.io.accounts import Account, tell
from fem_inverse.io.failures import naming
from fem_inverse.io.points.in_time import read_frames
from fem_inverse.io.points.opening import File
from fem_inverse.io.points.reading import Request
from fem_inverse.io.points.roles import component_index, component_names, in_parts, stem_and_part
from fem_inverse.io.points.series import Objections
from fem_inverse.parallel import collective_errors, from_root, on_root, shared_comm

type Slices = bool | str | Sequence[float]

_ARRAYS = "points", "values", "weights", "noise", "times"
_WEIGHTS = "weights must not be negative, nor all be zero."


class PointData:
    """Values of some components of the state at points. Every rank sees all of them.

    Rows that are not finite are dropped, and counted in `dropped`. Calling the data with points
    of shape (3, n) gives a smooth local fit there, so they can serve as Dirichlet values.

    Parameters
    ----------
    points : array_like, shape (n, dim)
    values : array_like, shape (n,) or (n, k)
        Complex ones are kept as real columns, such as ux_re and ux_im, and each part is one datum.
    times : array_like, shape (n,), optional
        For a model in time: that of each row, or one for all. Rows come in any order.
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
    rigid_motion : bool
        Whether the displacements hold an unknown translation and a small rotation, to fit too.
    slice_offsets : bool, "x", "y", "z" or a normal vector
        Whether each slice of a scan has an unknown offset in each component, to fit too. With
        True the slices are stacked along the last axis.
    """

    account: Account | None = None
    """How their file was understood, if they come from one. Print it."""
    _unit: str | None = None
    _as_steady: Objections = Objections()
    _latest: tuple[Array, Array] | None = None

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        *,
        times: ArrayLike | None = None,
        components: Sequence[str | int] | str | None = None,
        noise: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        of: str | None = None,
        comm: MPI.Intracomm | None = None,
        rigid_motion: bool = False,
        slice_offsets: Slices = False,
        _adopt: bool = False,
    ) -> None:
        with nullcontext() if comm is None else collective_errors(comm):
            where, (what, split) = _columns(points, "points"), _real_columns(values)
            if where.shape[1] > 3 or len(where) != len(what):
                raise InputError(
                    f"points must have shape (n, dim) and values (n, k), not {where.shape} and "
                    f"{what.shape}." + " Give a row for each point and time." * (times is not None)
                )
            names = component_names(components, what.shape[1] // (1 + split))
            self.components = names = in_parts(names) if split else names
            self.complex = bool(stem_and_part(names[0])[1])
            self.by_position = components is None
            if len(self.components) != what.shape[1]:
                raise InputError(f"values has {what.shape[1]} columns for {self.components}.")
            spread = _per_value(1.0 if noise is None else noise, what, "noise", self.complex)
            emphasis = _per_value(
                1.0 if weights is None else weights, what, "weights", self.complex
            )
            if self.complex and names != in_parts(names):
                self.components, order = in_parts(names), [*map(names.index, in_parts(names))]
                what, spread, emphasis = what[:, order], spread[:, order], emphasis[:, order]
            when = None if times is None else _per_value(times, what[:, :1], "times", False)[:, 0]
            good = np.ones(len(what), dtype=bool) if when is None else np.isfinite(when)
            for column in (*where.T, *what.T, *spread.T, *emphasis.T):
                good &= np.isfinite(column)

            def usable_rows(rows: Array) -> Array:
                copied = None if _adopt and rows.flags.writeable else True
                return np.array(rows, order="C", copy=copied) if good.all() else rows[good]

            self.points, self.values, self.weights = map(usable_rows, (where, what, emphasis))
            self.noise = None if noise is None else usable_rows(spread)
            self.times = None if when is None else usable_rows(when)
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
        self._allow(rigid_motion, slice_offsets)
        if comm is not None:
            self._join(comm)

    def _allow(self, rigid_motion: bool, slice_offsets: Slices | None) -> None:
        self.rigid_motion = rigid_motion
        self.slice_offsets = False if slice_offsets is None else slice_offsets

    def _join(self, comm: MPI.Intracomm) -> None:
        """Give every rank the rows of all."""
        own = self.points.shape[1], self.components, self.noise is None, self.times is None
        if len(set(shared_comm(comm).allgather(own))) > 1:
            raise InputError(
                "The ranks' data differ in their coordinates, their components, or in whether they "
                "have noise and times. A rank without rows passes arrays of the shapes (0, dim) "
                "and (0, k)."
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
        self.require_one_state(MPI.COMM_SELF, "A boundary value from data")
        indices = [component_index(name) for name in self.components[:: 1 + self.complex]]
        indices = [0] if self.complex and len(indices) == 1 else indices  # as uz alone is
        if sorted(indices) != list(range(len(indices))):
            raise InputError(
                f"Values can be taken from {self.source} only if it holds every component, "
                f"but it has just {', '.join(self.components)}."
            )
        places, order = np.unique(x[: self.points.shape[1]].T, axis=0, return_inverse=True)
        fit = self._local_fit()
        try:  # A condition asks for each component in turn.
            if not (self._latest and np.array_equal(self._latest[0], places)):
                self._latest = places, fit(places)
        except InputError as error:
            box = describe_box([self.points.min(axis=0), self.points.max(axis=0)])
            raise InputError(
                f"The points of {self.source}, whose bounding box is {box}, lie outside the mesh "
                f"or cover too little of it. {error}"
            ) from error
        fitted = np.ascontiguousarray(self._latest[1][order.ravel()])
        return (fitted.view(complex) if self.complex else fitted)[:, np.argsort(indices)].T

    def require_one_state(self, comm: MPI.Intracomm, subject: str) -> None:
        """Object to several times, which `subject` cannot tell apart."""
        if self.account is None and self.times is not None and np.ptp(self.times):
            raise InputError(
                f"{subject} is steady, but the data have several times. Leave those out."
            )
        if self._as_steady.refusal:
            raise InputError(f"{self.source}: {self._as_steady.refusal}")
        for sentence in self._as_steady.doubts:
            doubt(comm, "%s: %s", self.source, sentence)

    def _local_fit(self) -> LocalFit:
        if not (used := self.weights.all(axis=1)).any():
            raise InputError(
                f"Values can be taken from {self.source} only where every component has a "
                "positive weight, and no point has."
            )
        return LocalFit(self.points, self.values, used)

    def __repr__(self) -> str:
        span = (
            "" if self.times is None else f", from t = {self.times.min():g} to {self.times.max():g}"
        )
        return f"<PointData: {', '.join(self.components)} at {len(self.points)} points{span}>"


class FieldData:
    """A measured field, as a DOLFINx function on any mesh that covers the model's.

    Parameters
    ----------
    function : Function
        The leading components of the state, in the state's order. One that is too short for that
        holds just those named in `components`. It is complex for a complex model.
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
        size, self.by_position = len(parts_of(function.function_space)), components is None
        self.function, self.noise, self.weights = function, noise, weights
        self.where, self.of = where, of
        self.components = component_names(components, size)
        self.entries = [component_index(name) for name in self.components]
        if size == len(self.entries) and max(self.entries) >= size:
            self.entries = list(range(size))
        if max(self.entries) >= size:
            raise InputError(f"The function has {size} components, so not {self.components}.")
        self.complex = is_complex(function)
        if self.complex:
            self.function, self.components = as_pair(function), in_parts(self.components)
            self.entries = [k + half for k in dict.fromkeys(self.entries) for half in (0, size)]
        elif stem_and_part(self.components[0])[1]:
            raise InputError("The function is real. Give a complex one for complex components.")

    def __repr__(self) -> str:
        return f"<FieldData: {', '.join(self.components)}>"


def _columns(given: ArrayLike, what: str) -> Array:
    array = real_array(what, given)
    if array.ndim not in (1, 2):
        raise InputError(f"{what} must have one row for each point, not shape {array.shape}.")
    return array[:, None] if array.ndim == 1 else array


def _real_columns(values: Any) -> tuple[Array, bool]:
    """With two for each complex column, and whether they were complex."""
    with suppress(TypeError, ValueError):
        if np.iscomplexobj(values):
            parts = [_columns(part(values), "values") for part in (np.real, np.imag)]
            return np.stack(parts, axis=2).reshape(len(parts[0]), 2 * parts[0].shape[1]), True
    return _columns(values, "values"), False


def _per_value(given: ArrayLike, values: Array, what: str, paired: bool) -> Array:
    array = _columns(np.atleast_1d(real_array(what, given)), what)
    if paired and 2 * array.shape[1] == values.shape[1]:
        array = array.repeat(2, axis=1)
    if array.shape[0] not in (1, len(values)) or array.shape[1] not in (1, values.shape[1]):
        raise InputError(f"{what} has shape {array.shape}, but the values have {values.shape}.")
    return np.broadcast_to(array, values.shape)


def read_points(
    path: File | Sequence[File],
    *,
    columns: Mapping[str, str] | None = None,
    components: Sequence[str] | None = None,
    quality: tuple[str, float] | tuple[str, float | None, float | None] | None = None,
    noise: float | str | Sequence[str] | None = None,
    weights: str | Sequence[str] | None = None,
    dim: int | None = None,
    frame: str | float | None = None,
    times: ArrayLike | None = None,
    dialect: File | None = None,
    mask: File | None = None,
    axes: str | None = None,
    scale: ArrayLike | None = None,
    shift: ArrayLike | None = None,
    flip: str | Sequence[str] = (),
    imaginary: File | None = None,
    conjugate: bool = False,
    rigid_motion: bool = False,
    slice_offsets: Slices = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> PointData:
    """Read measurements from a table, an export, an image or a field. Collective.

    Rank 0 reads the file, and every rank sees all rows. Large data are then in memory once on each
    machine. The data's `account` says how the file was understood.

    The coordinates are the columns x, y and z. The values are those of ux, uy and uz that exist;
    or else u, v and w; or else value. Rows that lack a number or are marked as invalid are dropped
    and counted. Complex values are in columns such as ux_re and ux_im, or in complex arrays.
    A column t or time gives each row its time.

    Parameters
    ----------
    path
        A file. Or one for each of `times`, as a list or as a pattern such as ``frame_*.csv``.
    columns : mapping
        The file's names for these, such as ``{"ux": "disp_x"}``. An empty name ignores one, and a
        minus before it changes the sign. Columns without a header are "1", "2" and so on.
        ``{"u": name}`` selects an array of a field.
    components : sequence
        Use only these, such as ``["uy"]``.
    quality : (column, minimum) or (column, minimum, maximum)
        Drop the rows whose quality is outside these limits, of which one may be None.
    noise : float or column name
        The standard deviation. It and `weights` also take a column name for each component.
    weights : column name
    dim : int
        The mesh's dimension. Further coordinates are left out, with their components.
    frame : str or number
        One of several frames or times, such as "t=2", 2 or "last". With "all", each keeps its time.
    times : array_like
        That of each file, or of each frame in one.
    dialect : str or path
        The program that wrote the file, if it is not recognised; or a TOML file that describes it.
    mask : path
        An image. Points where it is 0 are dropped.
    axes : str
        How the arrays of a grid run, such as "zyx".
    scale, shift, flip
        Multiply coordinates and displacements by `scale`, reverse the axes named in `flip`, and
        then add `shift` to the coordinates.
    imaginary : path
        A second file like the first, which holds the imaginary parts.
    conjugate : bool
        Change the sign of the imaginary parts, for data that follow exp(-i omega t).
    rigid_motion, slice_offsets
        As in `PointData`.
    """
    request = Request(
        columns=columns or {},
        components=components,
        quality=quality,
        noise=noise,
        weights=weights,
        dim=dim,
        frame=frame,
        times=times,
        dialect=dialect,
        mask=mask,
        axes=axes,
        scale=scale,
        shift=shift,
        flip=flip,
        imaginary=imaginary,
        conjugate=conjugate,
    )
    data = read_requested(path, request, comm)
    data._allow(rigid_motion, slice_offsets)
    return data


def read_requested(path: File | Sequence[File], request: Request, comm: MPI.Intracomm) -> PointData:
    """As `read_points`."""

    def read() -> PointData:
        rows = read_frames(request, path)
        with naming(rows.account.path):
            data = PointData(
                rows.points,
                rows.values,
                times=rows.times,
                components=rows.components,
                noise=request.noise if rows.noise is None else rows.noise,
                weights=rows.weights,
                _adopt=True,
            )
        data.source = rows.account.path if isinstance(path, list | tuple) else str(path)
        data.account, data._unit, data._as_steady = rows.account, rows.unit, rows.as_steady
        data.dropped += sum(rows.account.dropped.values())
        return data

    whole = on_root(comm, read)
    empty = from_root(comm, lambda: whole and whole._without_rows())
    data = whole or empty
    assert data is not None and data.account is not None
    data._join(comm)
    tell(comm, data.account)
    return data
