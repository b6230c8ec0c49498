"""Reading signals, electrodes and firing times, and averaging a raw recording over the firings."""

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
from fem_inverse.io.tables.cells import number
from fem_inverse.io.tables.layout import name_and_unit
from fem_inverse.io.text import File
from fem_inverse.parallel import logger
from fem_inverse.semg.channels import signals_in
from fem_inverse.semg.electrodes import Electrodes
from fem_inverse.semg.firings import firings_in
from fem_inverse.semg.signals import Signals, gaps, sampling_step

_NAMES = "channel", "name", "electrode", "label", "channel name", "electrode name", "ch"
_LONGEST_LIMB = 2.0  # m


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
            return signals_in(table := open_table(path), channels), table.account

    return read_and_tell(comm, read)


def write_signals(path: File, signals: Signals) -> None:
    """Write what `read_signals` reads. Call it on one rank."""
    columns = {"time_s": signals.times}
    for name, values in zip(signals.channels, 1e6 * signals.values.T, strict=True):
        # On its own, such a name would be read as a value, or as stating another unit.
        misleading = number(name) is not None or units.in_name(name)[1] or name_and_unit(name)[1]
        header = f"{name} [uV]" if misleading else name
        if name == "time_s" or header in columns:
            raise InputError(f"Two columns would be called '{name}'. Rename the channel.")
        columns[header] = values
    write_table(path, columns)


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
    if "z" in axes and np.isnan(table.numbers(axes["z"])).all():
        del axes["z"]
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
        firings = firings_in(table)
        counts = (f"{name} ({len(times)} firings)" for name, times in firings.items())
        table.account.facts["motor units"] = listed(counts)
        return firings, table.account

    return read_and_tell(comm, read)


def spike_triggered_average(
    recording: Signals, firings: ArrayLike, *, window: tuple[float, float] = (-0.02, 0.03)
) -> Signals:
    """The mean of a raw recording around the firings [s] of one motor unit.

    `window` gives its first and last time relative to a firing. Firings too near an end of the
    recording, or a gap in it, are left out.
    """
    times, spikes = recording.times, real_array("firings", firings).ravel()
    if np.shape(window) != (2,) or not -np.inf < window[0] < window[1] < np.inf:
        raise InputError(f"The window must be two increasing times in seconds, not {window!r}.")
    if not np.isfinite(spikes).all():
        raise InputError("The firing times must be finite. Remove the empty ones.")
    whole = spikes[(spikes + window[0] >= times[0]) & (spikes + window[1] <= times[-1])]
    pauses = gaps(times)
    for start, end in zip(times[pauses], times[pauses + 1], strict=True):
        whole = whole[(whole + window[1] <= start) | (whole + window[0] >= end)]
    if not len(whole):
        raise InputError(
            f"None of the {len(spikes)} firings has its window within the recording, from "
            f"{times[0]:g} to {times[-1]:g} s. Give them in seconds, on the recording's clock."
        )
    if len(whole) < len(spikes):
        logger.info(
            "%d firings are left out, as their window is not recorded", len(spikes) - len(whole)
        )
    step = sampling_step(times)
    lags = step * np.arange(np.ceil(window[0] / step - 1e-6), np.floor(window[1] / step + 1e-6) + 1)
    mean = np.zeros((len(lags), len(recording.channels)))
    for spike in whole:
        left = (np.searchsorted(times, spike + lags) - 1).clip(0, len(times) - 2)
        part = ((spike + lags - times[left]) / (times[left + 1] - times[left]))[:, None]
        mean += (1 - part) * recording.values[left] + part * recording.values[left + 1]
    return Signals(lags, mean / len(whole), recording.channels)
