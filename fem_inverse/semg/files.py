"""Reading signals and firing times, and averaging a raw recording over the firings."""

import os

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array
from fem_inverse.io.tables import Table, read_table, write_table
from fem_inverse.io.tables.table import naming
from fem_inverse.parallel import from_root, logger
from fem_inverse.semg.electrodes import Electrodes
from fem_inverse.semg.signals import Signals

type File = str | os.PathLike[str]

_TIME = ("time", "t")


def read_signals(path: File, *, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Signals:
    """Read a table with the column time_s and one for each channel. Collective.

    Values are in microvolts, unless the header says otherwise, as in "ch01 [mV]".
    """
    return from_root(comm, lambda: _signals(read_table(path)))


def _signals(table: Table) -> Signals:
    times, clock = table.quantity(_TIME, "s"), table.find(_TIME, "s")
    channels = [name for name in table.names if name != clock]
    if not channels:
        raise InputError(f"{table.path} has only times. Add a column for each channel.")
    wrong = np.flatnonzero(~(np.diff(times, prepend=-np.inf) > 0) | ~np.isfinite(times))
    if len(wrong):
        raise InputError(
            f"{table.place(wrong[0])}: the times must increase, but this one is "
            f"{times[wrong[0]]:g} s. Sort the rows, and give each its own time."
        )
    stated = {table.unit(name) for name in channels} - {None}
    usual = stated.pop() if len(stated) == 1 else "uV"
    values = [table.quantity([name], "V", usual) for name in channels]
    return Signals(times, np.column_stack(values), channels)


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
    return from_root(
        comm, lambda: _electrodes(read_table(path, unnamed=lambda n: plain.get(n, ())), radius)
    )


def _electrodes(table: Table, radius: float) -> Electrodes:
    axes = "xyz" if table.find(["z"], "m") else "xy"
    stated = [unit for axis in axes if (unit := table.stated_unit([axis], "m"))]
    usual = stated[0] if len(set(stated)) == 1 else None
    positions = np.column_stack([table.quantity([axis], "m", usual) for axis in axes])
    names = next(
        (table.text(key) for key in ("channel", "name", "electrode") if key in table), None
    )
    with naming(table.path):
        return Electrodes(positions, radius, names)


def read_firings(path: File, *, comm: MPI.Intracomm = MPI.COMM_WORLD) -> dict[str, Array]:
    """The firing times of each motor unit, from the columns time_s and maybe unit. Collective."""
    return from_root(
        comm, lambda: _firings(read_table(path, unnamed=lambda n: ["time"] if n == 1 else []))
    )


def _firings(table: Table) -> dict[str, Array]:
    times = table.quantity(_TIME, "s")
    for row in np.flatnonzero(~np.isfinite(times))[:1]:
        raise InputError(f"{table.place(row)}: the firing has no finite time. Remove the row.")
    units = np.array(table.text("unit") if "unit" in table else [table.path.stem] * len(times))
    return {name: times[units == name] for name in dict.fromkeys(units.tolist())}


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
