"""The sampling error of the parameters, from each trial's influence on the fitted series."""

from dataclasses import dataclass
from math import inf

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.standard_errors import band, covariance_of

_FLAT = 1e-9  # a singular value of the scaled Jacobian that is taken for zero


@dataclass(frozen=True, eq=False)
class SamplingError:
    """Of some parameters, or of their squares where only those matter.

    Attributes
    ----------
    values, errors : ndarray
        The estimates and their standard errors, which may be infinite.
    moves : ndarray
        A column for each trial, whose product with itself is the covariance.
    squared : ndarray of bool
    """

    values: Array
    errors: Array
    squared: Array
    moves: Array

    @classmethod
    def of(cls, x: Array, squared: Array, slopes: Array, influences: Array) -> "SamplingError":
        """By the sandwich formula. `influences` has a row for each trial, on the residuals.

        Bounds are left out, so that an estimate on one keeps the error that it has.
        """
        sizes = np.linalg.norm(slopes, axis=0).clip(min=1e-300)
        left, singular, right = np.linalg.svd(slopes / sizes, full_matrices=False)
        seen = singular > _FLAT * singular.max(initial=0)
        moves = (influences @ left[:, seen] / singular[seen]) @ right[seen]
        hidden = 1 - np.square(right[seen]).sum(axis=0) > 1e-6
        errors = np.where(hidden, inf, np.linalg.norm(moves, axis=0) / sizes)
        return cls(np.where(squared, x**2, x), errors, squared, (moves / sizes).T)

    @property
    def freedom(self) -> int:
        return int(self.moves.shape[1]) - 1

    def covariance(self) -> Array:
        """Of the parameters themselves. A noise of zero has no slope, and so no such error."""
        slopes = np.where(self.squared, 2 * np.sqrt(abs(self.values)), 1.0)
        unknown = np.isinf(self.errors) | (slopes == 0)
        return covariance_of(self.moves / np.where(unknown, 1.0, slopes)[:, None], unknown)

    def intervals(self, signed: Array) -> Array:
        """Of 95 %, as a row of lower ends and one of upper ends, in the parameters themselves.

        A cost or a variance acts less and less as it grows, so a wide interval reaches further up.
        """
        half = band(0.0, self.errors, False, 0.95, self.freedom)[1]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            skew = np.where(signed, 1, 1 + np.fmin(half / abs(self.values), 4) / 2)
            ends = np.array([self.values - half, self.values + skew * half])
        return np.where(self.squared, np.sqrt(ends.clip(min=0)), ends)
