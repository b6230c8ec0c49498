"""The mean and the covariance of repeated movements, over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array

FEWEST_TRIALS = 5


@dataclass(frozen=True, eq=False)
class Moments:
    """Of k measured quantities at n times. What is not known is NaN.

    Attributes
    ----------
    names : tuple of str
    times : ndarray, shape (n,)
    mean : ndarray, shape (n, k)
    covariance : ndarray, shape (n, k, k)
    trials : ndarray, shape (trials, n, k), or None
        What they were computed from.
    dropped : tuple of (str, str)
        The recorded trials that were left out, each with its reason.
    warnings : tuple of str
        What was mended or dropped. The result of `identify` repeats them.
    """

    names: tuple[str, ...]
    times: Array
    mean: Array
    covariance: Array
    trials: Array | None = None
    dropped: tuple[tuple[str, str], ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        arrays = {
            key: real_array(key, getattr(self, key)) for key in ("times", "mean", "covariance")
        }
        vars(self).update(arrays, names=tuple(self.names))
        n, k = self.times.size, len(self.names)
        if (self.times.shape, self.mean.shape, self.covariance.shape) != ((n,), (n, k), (n, k, k)):
            raise InputError(
                f"For {n} times and {k} names, the mean must have the shape ({n}, {k}) and the "
                f"covariance ({n}, {k}, {k}), not {self.mean.shape} and {self.covariance.shape}."
            )
        if not (np.diff(self.times) > 0).all():
            raise InputError("The times of the moments must increase.")

    @classmethod
    def of(cls, trials: ArrayLike, names: Sequence[str], dt: float = 1.0) -> Self:
        """From aligned trials of the shape (trials, times, quantities)."""
        values = real_array("trials", trials)
        if values.ndim != 3 or values.shape[2] != len(names) or not np.isfinite(values).all():
            raise InputError(
                f"The trials must be finite, and of the shape (trials, times, {len(names)})."
            )
        require_trials(len(values))
        mean = values.mean(axis=0)
        offsets = (values - mean).transpose(1, 0, 2)
        covariance = offsets.mT @ offsets / (len(values) - 1)
        return cls(tuple(names), dt * np.arange(len(mean)), mean, covariance, values)

    def series(self) -> dict[str, Array]:
        """Those that are known, by name: mean_x, var_x, cov_x_y and so on."""
        every = {
            name: self.mean[:, i] if j is None else self.covariance[:, i, j]
            for name, (i, j) in series_entries(self.names).items()
        }
        return {name: values for name, values in every.items() if not np.isnan(values).all()}


def require_trials(count: int) -> None:
    if count < FEWEST_TRIALS:
        raise InputError(
            f"{count} trials are too few for a variance. Give at least {FEWEST_TRIALS}, "
            "and better a hundred."
        )


def series_entries(names: Sequence[str]) -> dict[str, tuple[int, int | None]]:
    """Each series with its entry of the covariance, or of the mean and None."""
    means = {f"mean_{a}": (i, None) for i, a in enumerate(names)}
    variances = {f"var_{a}": (i, i) for i, a in enumerate(names)}
    mixed = {f"cov_{a}_{b}": (i, j) for (i, a), (j, b) in combinations(enumerate(names), 2)}
    return {**means, **variances, **mixed}
