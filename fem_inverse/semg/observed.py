"""Signals matched to their electrodes, in the montage in which model and data are compared."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, require_choice, unknown
from fem_inverse.semg.electrodes import Electrodes
from fem_inverse.semg.flaws import without
from fem_inverse.semg.signals import Signals

MONTAGES = ("monopolar", "average", "differential")
RECORDED = ("monopolar", "differential", "double-differential")
_NUMBER = re.compile(r"(\d{1,9})\)?$")
_SLOWEST = 0.01  # seconds between samples. An action potential lasts some 0.02 s.
_FEWEST_SAMPLES, _FEWEST_CHANNELS = 8, 3


@dataclass(frozen=True, eq=False)
class Observed:
    """What is to be fitted. A model's signals y of all electrodes predict `y @ montage`.

    Attributes
    ----------
    times : ndarray, shape (n,)
    values : ndarray, shape (n, m)
    montage : ndarray, shape (electrodes, m)
    names : tuple of str
    positions : ndarray, shape (m, 2)
        Of the traces, along the skin.
    missing : tuple of str
        The electrodes that are not used.
    nuisance : ndarray, shape (n, k), optional
        Orthonormal traces that any channel may carry. `values` are free of them.
    """

    times: Array
    values: Array
    montage: Array
    names: tuple[str, ...]
    positions: Array
    missing: tuple[str, ...]
    nuisance: Array | None = None

    def cleaned(self, traces: Array) -> Array:
        """Without their parts along `nuisance`."""
        return traces if self.nuisance is None else without(self.nuisance, traces)


def observe(
    signals: Signals,
    electrodes: Electrodes,
    montage: str,
    exclude: Sequence[str] = (),
    recorded: str = "monopolar",
) -> Observed:
    """Match channels to electrodes by name, in any letter case. An empty channel is left out."""
    require_choice("montage", montage, MONTAGES)
    _require_seconds(signals.times)
    used, columns = match_channels(
        signals, electrodes, [exclude] if isinstance(exclude, str) else exclude
    )
    record = _record(electrodes, signals, recorded)
    known = record[:, used].any(axis=0)
    used, columns = np.compress(known, used).tolist(), np.compress(known, columns).tolist()
    values = signals.values[:, columns]
    if not np.isfinite(values).all():
        sample, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"Channel '{signals.channels[columns[column]]}' has no finite value at "
            f"{signals.times[sample]:g} s. Fill the gap, or exclude the channel."
        )
    if len(used) < _FEWEST_CHANNELS or len(values) < _FEWEST_SAMPLES:
        raise InputError(
            f"{len(values)} samples of {len(used)} channels are too few. A fit needs at least "
            f"{_FEWEST_SAMPLES} of {_FEWEST_CHANNELS}."
        )
    names, record = [electrodes.names[k] for k in used], record[:, used]
    positions = (abs(record) / abs(record).sum(axis=0)).T @ electrodes.positions
    mix = np.eye(len(used))
    if montage == "average":
        mix -= 1 / len(used)
    elif montage == "differential":
        first, second = _neighbours(electrodes.positions, used, "Choose the montage 'average'.")
        mix, positions = mix[:, second] - mix[:, first], (positions[first] + positions[second]) / 2
        names = [f"{names[b]}-{names[a]}" for a, b in zip(first, second, strict=True)]
    mixed = values @ mix
    if np.ptp(mixed, axis=0).max() <= 1e-12 * abs(values).max():
        raise InputError(f"The recording is flat: no {montage} channel changes over time.")
    missing = tuple(name for k, name in enumerate(electrodes.names) if not record[k].any())
    return Observed(signals.times, mixed, record @ mix, tuple(names), positions, missing)


def _require_seconds(times: Array) -> None:
    if len(times) > 1 and (step := float(np.median(np.diff(times)))) > _SLOWEST:
        raise InputError(
            f"The samples are {step:.3g} s apart, but an action potential lasts some 0.02 s. Give "
            "the times in seconds: divide milliseconds by 1000, and sample numbers by the rate. "
            "In a file, name the column 'time [ms]'."
        )


def _record(electrodes: Electrodes, signals: Signals, recorded: str) -> Array:
    """A column for each electrode: the mix of potentials that the channel of its name holds.

    A difference is named after its first electrode along x, unless only the second ones fit.
    """
    require_choice("kind of recording", recorded, RECORDED)
    one = np.eye(len(electrodes))
    if recorded == "monopolar":
        return one
    cure = f"For recorded='{recorded}', list the true electrodes, with their rows along x."
    first, second = _neighbours(electrodes.positions, range(len(one)), cure)
    ahead, behind = np.zeros_like(one), np.zeros_like(one)
    ahead[:, first] = behind[:, second] = one[:, second] - one[:, first]
    if recorded == "double-differential":
        return (ahead - behind) * (ahead.any(axis=0) & behind.any(axis=0))
    filled = np.compress(~np.isnan(signals.values).all(axis=0), _homes(signals, electrodes))
    present = np.isin(np.char.lower(electrodes.names), np.char.lower(filled))
    return behind if present[second].sum() > present[first].sum() else ahead


def _homes(signals: Signals, electrodes: Electrodes) -> Sequence[str]:
    """For each channel, the name of its electrode.

    An amplifier's names, such as EMG12 or Grid (12), go by their number if none is an electrode's,
    and if those are numbered too. e00, e01 and so on only count rows, and so do not qualify.
    """
    if {*map(str.casefold, signals.channels)} & {*map(str.casefold, electrodes.names)}:
        return signals.channels
    numbers, known = (
        [int(found[1]) if (found := _NUMBER.search(name)) else 0 for name in names]
        for names in (signals.channels, electrodes.names)
    )
    if 0 in known or len({*known}) < len(known):
        return signals.channels
    names = dict(zip(known, electrodes.names, strict=True))
    return [names.get(k, name) for k, name in zip(numbers, signals.channels, strict=True)]


def match_channels(
    signals: Signals, electrodes: Electrodes, exclude: Sequence[str]
) -> tuple[list[int], list[int]]:
    """The electrodes in use, in their own order, and the column of each."""
    index = {name.casefold(): k for k, name in enumerate(electrodes.names)}
    channels = [name.casefold() for name in _homes(signals, electrodes)]
    for name in exclude:
        if str(name).casefold() not in (*map(str.casefold, signals.channels), *index):
            raise unknown("channel to exclude", name, signals.channels)
    dropped = {str(name).casefold() for name in exclude}
    columns: dict[int, int] = {}
    for column, (key, name) in enumerate(zip(channels, signals.channels, strict=True)):
        if {key, name.casefold()} & dropped or np.isnan(signals.values[:, column]).all():
            continue
        if key not in index:
            raise InputError(
                f"The channel '{name}' has no electrode. Those are called {electrodes.names[0]} to "
                f"{electrodes.names[-1]}. Name the electrodes after their channels, or by their "
                "numbers from 1; or exclude the channel."
            )
        if columns.setdefault(index[key], column) != column:
            raise InputError(
                f"The channels '{signals.channels[columns[index[key]]]}' and '{name}' belong to "
                "one electrode. Rename one, or choose those of one grid with channels."
            )
    used = sorted(columns)
    return used, [columns[k] for k in used]


def _neighbours(positions: Array, used: Sequence[int], cure: str) -> tuple[Any, Any]:
    """Pairs of used electrodes that follow each other along x. A gap in the grid is not bridged."""
    offsets = positions[None] - positions[:, None]
    along, across = offsets[..., 0], np.linalg.norm(offsets[..., 1:], axis=2)
    steps = np.where((along > 0) & (across < 0.3 * along), along, np.inf)
    pitch = np.median(steps.min(axis=1)[np.isfinite(steps).any(axis=1)].tolist() or [0])
    pairs = (steps == steps.min(axis=1, keepdims=True)) & (steps < 1.5 * pitch)
    first, second = np.nonzero(pairs[np.ix_(used, used)])
    if len(first) < _FEWEST_CHANNELS:
        raise InputError(f"Too few electrodes are neighbours along x. {cure}")
    return first, second
