"""Potentials over time at named channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array


@dataclass(frozen=True, eq=False, init=False)
class Signals:
    """Potentials, which are monopolar unless `locate` is told or finds otherwise.

    Attributes
    ----------
    times : ndarray, shape (n,)
        Increasing, in seconds.
    values : ndarray, shape (n, k)
        In volts.
    channels : tuple of str
        The names of their electrodes. By default e00, e01 and so on.
    """

    times: Array
    values: Array
    channels: tuple[str, ...]

    def __init__(
        self, times: ArrayLike, values: ArrayLike, channels: Sequence[str] | None = None
    ) -> None:
        t, y = checked_times(times), real_array("values", values).copy()
        if y.ndim != 2 or len(y) != len(t):
            raise InputError(
                f"The signals have the shape {y.shape}. Give a row for each of the {len(t)} times, "
                "and a column for each channel."
            )
        names = [f"e{k:02d}" for k in range(y.shape[1])] if channels is None else list(channels)
        if len(names) != y.shape[1]:
            raise InputError(f"There are {y.shape[1]} signals, but {len(names)} channel names.")
        vars(self).update(times=t, values=y, channels=tuple(map(str, names)))


def gaps(times: Array) -> Array:
    """The samples after which several are missing."""
    steps = np.diff(times)
    return np.flatnonzero(steps > 3.5 * np.median(steps)) if len(steps) else steps.astype(int)


def sampling_step(times: Array) -> float:
    """The mean time between samples, apart from the `gaps`. It is 0 for a single sample."""
    pauses = gaps(times)
    recorded = np.ptp(times) - np.diff(times)[pauses].sum()
    return float(recorded / max(len(times) - 1 - len(pauses), 1))


def checked_times(times: ArrayLike) -> Array:
    t = real_array("times", times).copy()
    if t.ndim != 1 or not len(t) or not np.isfinite(t).all():
        raise InputError("The times must be a list of finite numbers.")
    if (np.diff(t) <= 0).any():
        i = int((np.diff(t) <= 0).argmax())
        raise InputError(
            f"The times must increase, but sample {i + 2} at {t[i + 1]:g} s follows {t[i]:g} s."
        )
    return t
