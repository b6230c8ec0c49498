"""Reading signals and firing times, and averaging a raw recording over the firings."""

import os
import re
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array, describe_box
from fem_inverse.errors import InputError, real_array
from fem_inverse.io import units
from fem_inverse.io.accounts import Account, listed, read_and_tell
from fem_inverse.io.failures import naming
from fem_inverse.io.points.roles import coordinates
from fem_inverse.io.tables import Table, open_table, write_table
from fem_inverse.parallel import logger
from fem_inverse.semg.electrodes import Electrodes
from fem_inverse.semg.signals import Signals

type File = str | os.PathLike[str]

_TIME = ("time", "t")
_NAMES = "channel", "name", "electrode", "label", "channel name", "electrode name", "ch"
UNITS = "unit", "motor unit", "mu", "unit id", "mu id", "motor unit id", "unit number", "cluster"
_NO_EMG = re.compile(r"%|a\.u|no unit|bool|adc|count", re.I)
_AUXILIARY = re.compile(r"aux|force|torque|load|trig|sync|ref|acc", re.I)
_LONGEST_LIMB = 2.0  # m
_FASTEST_FIRING = 0.005  # s; rows that follow each other faster are samples


def read_signals(
    path: File, *, channels: str | Sequence[str] | None = None, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> Signals:
    """Read a recording: EDF, BDF, a .mat file of OTBioLab+, or a table. Collective.

    A table has the column time_s and one for each channel. Values are in microvolts, unless the
    header says otherwise, as in "ch01 [mV]". Columns in other units, such as a force, are left out.
    `channels` chooses some by name, or all from one to another, as in "EMG1..EMG64" or "1..64".
    """

    def read() -> tuple[Signals, Account]:
        with naming(path):
            return _signals(table := open_table(path), channels), table.account

    return read_and_tell(comm, read)


def _signals(table: Table, wanted: str | Sequence[str] | None) -> Signals:
    times, clock = table.quantity(_TIME, "s"), str(table.find(_TIME, "s"))
    stated = {name: _voltage(table, name) for name in table.names if name != clock}
    if not stated:
        raise InputError(f"{table.path} has only times. Add a column for each channel.")
    wrong = np.flatnonzero(~(np.diff(times, prepend=-np.inf) > 0) | ~np.isfinite(times))
    if len(wrong):
        raise InputError(
            f"{table.place(wrong[0])}: the times must increase, but this one is "
            f"{times[wrong[0]]:g} s. Sort the rows, and give each its own time."
        )
    usable = [
        n
        for n, (_, unit) in stated.items()
        if units.factor(unit or "V", "V") and table.is_numeric(n)
    ]
    names = _chosen(table, usable, wanted) if wanted is not None else usable or [*stated]
    for name in stated.keys() - usable if wanted is None else ():
        unit = stated[name][1] or "%"
        if not units.is_unit(unit) and not _NO_EMG.search(unit):
            table.account.doubts.append(f"'{name}' is left out, as {unit} is no known voltage.")
    values, taken = np.empty((len(times), len(names))), {}
    for k, name in enumerate(names):
        taken[name] = stated[name][1] or _shared_unit(name, {n: stated[n][1] for n in usable})
        if (factor := units.factor(taken[name], "V")) is None:
            raise InputError(
                f"column '{name}' is in {taken[name]}, which cannot be converted to V. Correct its "
                "unit in the header, or choose other channels."
            )
        values[:, k] = table.measured(name) * factor.numerator / factor.denominator
    rate = (len(times) - 1) / (np.ptp(times) or 1)
    table.account.facts |= {
        "channels": f"{len(names)} in {listed(dict.fromkeys(taken.values()))}: {listed(names, 4)}",
        "samples": f"{len(times):,} at {rate:.6g} Hz, from {times[0]:g} s",
    }
    if others := [name for name in stated if name not in taken]:
        table.account.facts["not used"] = listed(others)
    return Signals(times, values, [stated[name][0] for name in names])


def _voltage(table: Table, name: str) -> tuple[str, str | None]:
    """A channel's name and unit, which may also stand at its end, as in ch1_mV."""
    stem, ending = units.in_name(name)
    if table.unit(name) is None and ending and units.factor(ending, "V"):
        return stem, ending
    return name, table.unit(name)


def _shared_unit(name: str, stated: dict[str, str | None]) -> str:
    """That of the channels which are named alike, or which alone has one and comes first."""
    stem, (first, leading) = re.sub(r"\d", "", name), next(iter(stated.items()), ("", None))
    alike = {unit for other, unit in stated.items() if unit and re.sub(r"\d", "", other) == stem}
    if not alike and leading and not _AUXILIARY.match(first) and len({*stated.values()}) == 2:
        alike = {leading}
    return alike.pop() if len(alike) == 1 else "uV"


def _chosen(table: Table, usable: list[str], wanted: str | Sequence[str]) -> list[str]:
    def place(word: str) -> int:
        if word not in table and word.isdecimal() and 0 < int(word) <= len(usable):
            word = usable[int(word) - 1]
        return table.names.index(table.find([word], "V") or table.name(word))

    names: list[str] = []
    for entry in map(str, [wanted] if isinstance(wanted, str) else wanted):
        ends = [entry] if entry in table else [word.strip() for word in entry.split("..")]
        names += table.names[place(ends[0]) : place(ends[-1]) + 1]
    if not names or table.find(_TIME, "s") in names:
        raise InputError(f'channels must name some of {listed(usable)}, or a range such as "1..8".')
    return [*dict.fromkeys(names)]


def write_signals(path: File, signals: Signals) -> None:
    """Write what `read_signals` reads. Call it on one rank."""
    columns = dict(zip(signals.channels, 1e6 * signals.values.T, strict=True))
    write_table(path, {"time_s": signals.times, **columns})


def read_electrodes(
    path: File, radius: float, *, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> Electrodes:
    """Read a table with the columns channel, and x, y along the skin or x, y, z. Collective.

    Lengths are in metres, unless the header says otherwise, as in "x_mm" or "x [mm]".
    """
    plain = {2: ("x", "y")}  # three columns could also be channel, x and y

    def read() -> tuple[Electrodes, Account]:
        table = open_table(path, unnamed=lambda count: plain.get(count, ()))
        with naming(path):
            return _electrodes(table, radius), table.account

    return read_and_tell(comm, read)


def _electrodes(table: Table, radius: float) -> Electrodes:
    axes = {"x": "x", "y": "y"} | coordinates(table)
    positions, unit = table.lengths([*axes.values()], "m")
    column = table.called(*_NAMES)
    names = table.text(column) if column else None
    table.report(axes | ({"channel": column} if column else {}))
    if names and len(set(names)) < len(names):
        for other in table.names:
            groups = table.text(other)
            if other not in axes.values() and len({*zip(groups, names, strict=True)}) == len(
                names
            ) > len({*groups}):
                raise InputError(
                    f"Its names repeat, as it lists several grids, which '{other}' tells apart: "
                    f"{listed(dict.fromkeys(groups))}. Choose one, as in "
                    f"'{table.path.name}#{other}={groups[0]}'."
                )
    electrodes = Electrodes(positions, radius, names)
    box = describe_box([positions.min(axis=0), positions.max(axis=0)])
    table.account.facts["bounding box"] = f"{box} m"
    if not names:
        table.account.notes.append(
            "No column names the electrodes, so they are e00, e01 and so on."
        )
    if not unit and np.ptp(positions, axis=0).max() > _LONGEST_LIMB:
        table.account.doubts.append(
            f"The electrodes span {box}, which cannot be metres. Name their unit in the header, as "
            "in 'x [mm]'."
        )
    return electrodes


def read_firings(path: File, *, comm: MPI.Intracomm = MPI.COMM_WORLD) -> dict[str, Array]:
    """The firing times of each motor unit, from the columns time_s and maybe unit. Collective.

    A recording gives those of its columns of 0 and 1, such as the decomposition of OTBioLab+.
    """

    def read() -> tuple[dict[str, Array], Account]:
        table = open_table(path, unnamed=lambda count: ["time"] if count == 1 else [])
        firings = _firings(table)
        counts = (f"{name} ({len(times)} firings)" for name, times in firings.items())
        table.account.facts["motor units"] = listed(counts)
        return firings, table.account

    return read_and_tell(comm, read)


def _firings(table: Table) -> dict[str, Array]:
    times, clock = table.quantity(_TIME, "s"), str(table.find(_TIME, "s"))
    for row in np.flatnonzero(~np.isfinite(times))[:1]:
        raise InputError(f"{table.place(row)}: the firing has no finite time. Remove the row.")
    column, steps = table.called(*UNITS), np.diff(times)
    others = [name for name in table.names if name not in (clock, column)]
    if (
        not column
        and others
        and len(steps) > 2
        and 0 < steps.min() <= steps.max() < _FASTEST_FIRING
    ):
        return _pulse_trains(table, times, others)
    table.report({"time": clock} | ({"unit": column} if column else {}))
    labels = np.array(table.text(column) if column else [table.path.stem] * len(times))
    for name in others:
        values = table.text(name)
        if len({*labels}) < len({*zip(labels, values, strict=True)}) <= len(times) / 2:
            table.account.doubts.append(
                f"The column '{name}' divides the firings into groups, which are joined. If they "
                "are motor units, call it unit. Or choose one, as in "
                f"'{table.path.name}#{name}={values[0]}'."
            )
    return {name: times[labels == name] for name in dict.fromkeys(labels.tolist())}


def _pulse_trains(table: Table, times: Array, names: list[str]) -> dict[str, Array]:
    decomposed = [name for name in names if "decomposition of" in name.casefold()]
    columns = {name: table.numbers(name) for name in decomposed or names if table.is_numeric(name)}
    trains = {
        n: own for n, own in columns.items() if np.isin(own, (0, 1)).all() and 0 < own.mean() < 0.5
    }
    if not trains:
        raise InputError(
            f"{table.path} is a recording, in which no column marks firings by 0 and 1. Give a "
            "table with the columns time_s and unit, or export the decomposition with it."
        )
    labels = [str(k + 1) for k in range(len(trains))] if decomposed else [*trains]
    table.account.facts["columns"] = listed(trains)
    return {label: times[own == 1] for label, own in zip(labels, trains.values(), strict=True)}


def spike_triggered_average(
    recording: Signals, firings: ArrayLike, *, window: tuple[float, float] = (-0.02, 0.03)
) -> Signals:
    """The mean of a raw recording around the firings [s] of one motor unit.

    `window` gives its first and last time relative to a firing. Firings too near an end of the
    recording are left out.
    """
    times, spikes = recording.times, real_array("firings", firings).ravel()
    if np.shape(window) != (2,) or not -np.inf < window[0] < window[1] < np.inf:
        raise InputError(f"The window must be two increasing times in seconds, not {window!r}.")
    if not np.isfinite(spikes).all():
        raise InputError("The firing times must be finite. Remove the empty ones.")
    whole = spikes[(spikes + window[0] >= times[0]) & (spikes + window[1] <= times[-1])]
    if not len(whole):
        raise InputError(
            f"None of the {len(spikes)} firings has its window within the recording, from "
            f"{times[0]:g} to {times[-1]:g} s. Give them in seconds, on the recording's clock."
        )
    if len(whole) < len(spikes):
        logger.info(
            "%d firings are left out, as their window is not recorded", len(spikes) - len(whole)
        )
    step = (times[-1] - times[0]) / (len(times) - 1)
    lags = step * np.arange(np.ceil(window[0] / step - 1e-6), np.floor(window[1] / step + 1e-6) + 1)
    mean = np.zeros((len(lags), len(recording.channels)))
    for spike in whole:
        left = (np.searchsorted(times, spike + lags) - 1).clip(0, len(times) - 2)
        part = ((spike + lags - times[left]) / (times[left + 1] - times[left]))[:, None]
        mean += (1 - part) * recording.values[left] + part * recording.values[left + 1]
    return Signals(lags, mean / len(whole), recording.channels)
