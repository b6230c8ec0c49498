"""Tables of recorded trials, and of ready moments."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, require_number
from fem_inverse.io import units
from fem_inverse.io.accounts import Account, listed, read_and_tell
from fem_inverse.io.failures import naming
from fem_inverse.io.tables import Table, open_table, write_table
from fem_inverse.io.text import File
from fem_inverse.sensorimotor.moments import Moments
from fem_inverse.sensorimotor.system import System, require_steps
from fem_inverse.sensorimotor.trials.preparation import (
    NAMES,
    prepare_aligned,
    prepare_reaches,
    require_fine,
)
from fem_inverse.sensorimotor.trials.tables import (
    TIME,
    TRIAL,
    find_files,
    in_plane,
    paths,
    trials_in,
)

_SERIES = re.compile(r"(mean|var|cov)[_ ](.+)", re.I)
_UNIT_IN_NAME = re.compile(r"(.+?)_([umc]?m\^?[2²]?(?:(?:_per_|_|/)m?s\^?[2²]?)?)")
_POWER = re.compile(r"([^\W\d²]+)\^?(-?\d)?")


def read_reaches(
    path: File | Sequence[File],
    *,
    dt: float = 0.01,
    steps: int | None = None,
    align: bool = True,
    target: ArrayLike | None = None,
    marker: str | None = None,
    plane: str | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Moments:
    """Read trials or ready moments, in SI units and at steps of `dt`. Collective.

    Trials have the columns trial, t, x and y, and go through `prepare_reaches`. Moments have the
    column t and any of mean_NAME, var_NAME and cov_NAME_NAME.

    Parameters
    ----------
    path : path or sequence of paths
        A table, a C3D file or an export of Motive. Of several files, or of a pattern such as
        "trials/*.c3d", each is a trial.
    marker : str
        The marker or rigid body of the hand, if there are several.
    plane : str
        Which two of three axes become x and y, such as "xz". By default those that hold the reach.
    """
    require_number("dt", dt)

    def from_trials(tables: Sequence[Table], account: Account) -> Moments:
        trials = _joined(tables, account, lambda table: paths(table, marker))
        flat = in_plane(trials, plane, account)
        return prepare_reaches(flat, dt=dt, steps=steps, align=align, target=target)

    return read_and_tell(comm, lambda: _read(path, NAMES, dt, steps, from_trials))


def read_measured(
    path: File | Sequence[File], system: System, *, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> Moments:
    """Read ready moments, or aligned trials of any of a system's measured names. Collective."""
    known = tuple(system.measured)
    names: list[tuple[str, ...]] = []

    def trials_of(table: Table) -> dict[str, Array]:
        columns = {name: column for name in known if (column := _column(table, name))}
        if not columns:
            raise InputError(
                f"{table.path} has no column that the system measures. Name one {', '.join(known)}."
            )
        values = [
            table.measured(column) * _to_si(table, column, unit)
            for column, unit in columns.values()
        ]
        names.append(tuple(columns))
        return trials_in(table, values, {name: table.name(own[0]) for name, own in columns.items()})

    def from_trials(tables: Sequence[Table], account: Account) -> Moments:
        trials = _joined(tables, account, trials_of)
        if len(set(names)) > 1:
            raise InputError("The files differ in their measured columns. Give each the same.")
        return prepare_aligned(trials, names[0], dt=system.dt, steps=system.steps)

    return read_and_tell(comm, lambda: _read(path, known, system.dt, system.steps, from_trials))


def write_moments(path: File, moments: Moments) -> None:
    """Write the known series as a table that `read_reaches` reads. Call it on one rank."""
    write_table(path, {"t": moments.times, **moments.series()})


def _read(
    path: File | Sequence[File],
    known: Sequence[str],
    dt: float,
    steps: int | None,
    from_trials: Callable[[Sequence[Table], Account], Moments],
) -> tuple[Moments, Account]:
    table, *more = map(open_table, files := find_files(path))
    account = table.account
    if more:
        account = Account(f"{files[0]} and {len(more)} more files", dict(account.facts))
    if more or table.called(*TRIAL):
        with naming(table.path if not more else Path(files[0]).parent):
            return from_trials([table, *more], account), account
    if any(map(_SERIES.fullmatch, table.names)):
        account.facts |= {"moments": listed(table.names, 12), "rows": f"{len(table):,}"}
        return _moments(table, known, dt, steps), account
    raise InputError(
        f"{table.path} has the columns {listed(table.names, 12)}. Trials need the columns "
        f"trial, t, {', '.join(known[:2])}; moments need t and columns like mean_{known[0]}. If "
        f"each file is one trial, give all of them, as in '*{table.path.suffix}'."
    )


def _joined(
    tables: Sequence[Table], account: Account, trials_of: Callable[[Table], dict[str, Array]]
) -> dict[str, Array]:
    """The trials of all files. Of several, each gives its name to its trials."""
    trials: dict[str, Array] = {}
    stems = [table.path.stem for table in tables]
    for table, stem in zip(tables, stems, strict=True):
        name = "" if len(tables) == 1 else stem if len({*stems}) == len(stems) else str(table.path)
        with naming(table.path):
            trials |= {
                "/".join(filter(None, [name, k])): own for k, own in trials_of(table).items()
            }
        if (own := table.account) is not account:
            account.facts |= {"columns": own.facts["columns"]}
            account.notes += own.notes
            account.doubts += [text for text in own.doubts if text not in account.doubts]
            for reason, count in own.dropped.items():
                account.drop(reason, count)
    account.facts["trials"] = f"{len(trials)}: {listed(trials, 5)}"
    return trials


def _column(table: Table, name: str) -> tuple[str, str | None] | None:
    """The column of a quantity, with its unit."""
    if name in table:
        return name, table.unit(name)
    for column in table.names:
        if (match := _UNIT_IN_NAME.fullmatch(column)) and match[1].casefold() == name.casefold():
            return column, match[2]
    return None


def _to_si(table: Table, column: str, unit: str | None, *, strict: bool = False) -> float:
    """The factor of a unit such as mm, mm²/s² or (cm/s)^2. Others are the system's own."""
    text = re.sub(r"_per_|_", "/", unit or "").replace("**", "^").replace("²", "2")
    factor, power = 1.0, 1
    if squared := re.fullmatch(r"\((.+)\)\^?2", text):
        text, power = squared[1], 2
    for place, part in enumerate(text.split("/")):
        for symbol, exponent in _POWER.findall(part.replace("⁻¹", "-1").replace("⁻2", "-2")):
            scale = units.factor(symbol, "m") or units.factor(symbol, "s")
            if scale is None and strict:
                raise InputError(
                    f"{table.path}: column '{column}' is in {unit}, which cannot be converted to "
                    "metres and seconds. Correct its unit in the header."
                )
            factor *= float(scale or 1) ** (int(exponent or 1) * (-power if place else power))
    return factor


def _series(table: Table, known: Sequence[str]) -> dict[str, tuple[list[str], str | None]]:
    """For each column of moments, its one or two quantities and its unit."""
    spelling = {name.casefold(): name for name in known}
    parsed = {}
    for column in table.names:
        if match := _SERIES.fullmatch(column):
            kind, rest, unit = match[1].lower(), match[2], table.unit(column)
            split = _UNIT_IN_NAME.fullmatch(rest)
            own = any(f"_{rest}".endswith(f"_{name}") for name in known)
            if split and not unit and not own and (kind != "cov" or "_" in split[1]):
                rest, unit = split[1], split[2]
            parsed[column] = kind, rest, unit
    spelling = {r.casefold(): r for kind, r, _ in parsed.values() if kind != "cov"} | spelling
    series = {}
    for column, (kind, rest, unit) in parsed.items():
        parts = [rest] * (1 if kind == "mean" else 2)
        if kind == "cov":
            cuts = [[rest[:i], rest[i + 1 :]] for i, mark in enumerate(rest) if mark in "_ "]
            cuts = [cut for cut in cuts if all(a.casefold() in spelling for a in cut)] or cuts
            if len(cuts) != 1:
                raise InputError(f"{table.path}: name the column '{column}' as in cov_x_y.")
            parts = cuts[0]
        series[column] = [spelling.get(part.casefold(), part) for part in parts], unit
    return series


def _moments(table: Table, known: Sequence[str], dt: float, steps: int | None) -> Moments:
    series = _series(table, known)
    present = dict.fromkeys(name for parts, _ in series.values() for name in parts)
    names = [name for name in dict.fromkeys([*known, *present]) if name in present]
    times, grid = _grid(table, dt, steps)
    mean = np.full((len(grid), len(names)), np.nan)
    covariance = np.full((len(grid), len(names), len(names)), np.nan)
    factors = {
        column: _to_si(table, column, unit, strict=set(parts) <= set(NAMES))
        for column, (parts, unit) in series.items()
    }
    seen: dict[tuple[str, ...], str] = {}
    for column, (parts, unit) in series.items():
        if (twin := seen.setdefault(tuple(sorted(parts)), column)) != column and len(
            set(parts)
        ) < 2:
            raise InputError(f"{table.path}: '{twin}' and '{column}' are one series. Remove one.")
        related = set(NAMES) if parts[0] in NAMES else set(parts)
        for other, (others, stated) in series.items():
            if not unit and factors[other] != 1 and related.issuperset(others):
                raise InputError(
                    f"{table.path}: '{other}' is in {stated}, but '{column}' has no unit. "
                    "Add it to the header, as in 'var_x [mm^2]' or 'mean_vx [mm/s]'."
                )
        values = factors[column] * table.numbers(column)
        if len(parts) == 2 and parts[0] == parts[1]:
            _require_variance(table, column, values)
        values, index = np.interp(grid, times, values), [names.index(part) for part in parts]
        if len(parts) == 1:
            mean[:, index[0]] = values
        else:
            covariance[:, index, index[::-1]] = values[:, None]
    return Moments(tuple(names), grid, mean, covariance)


def _require_variance(table: Table, column: str, values: Array) -> None:
    rounding = 1e-9 * abs(values[np.isfinite(values)]).max(initial=0)
    if (negative := values < -rounding).any():
        raise InputError(
            f"{table.place(negative.argmax())}, column '{column}': "
            "a variance cannot be negative. Correct it."
        )


def _grid(table: Table, dt: float, steps: int | None) -> tuple[Array, Array]:
    """The file's times counted from its first, and those of the steps."""
    times = table.quantity(TIME, "s")
    if (wrong := ~np.isfinite(times) | ~(np.diff(times, prepend=-np.inf) > 0)).any():
        raise InputError(
            f"{table.place(wrong.argmax())}: the time is missing or does not "
            "increase. Give one row for each time, in order."
        )
    times = times - times[0]
    if abs(times - (regular := dt * np.arange(len(times)))).max() <= 0.01 * dt:
        times = regular.astype(float)
    with naming(table.path):
        require_fine(np.diff(times).max(initial=0), dt)
        covered = int(times[-1] / dt + 0.01)
        if covered < (steps or 1):
            raise InputError(
                f"The moments cover {covered} steps of dt = {dt:g}, and {steps or 'more'} are "
                "needed. Lower steps or dt, or give more rows."
            )
        return times, dt * np.arange(require_steps(covered if steps is None else steps) + 1)
