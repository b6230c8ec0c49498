"""The standard errors of a few numbers, as every method returns them. Nothing communicates."""

from collections.abc import Mapping, Sequence
from math import inf
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError

FLAT = 1e-8
"""An eigenvalue of an information matrix with unit diagonal that counts as zero."""


class StandardErrors(dict[Any, Any]):
    """The standard error of each estimated number, under the index that the estimate has.

    It is infinite for a number that the data do not determine, and zero for one that is held.

    Attributes
    ----------
    names : tuple of str
    estimates, std : ndarray, shape (n,)
        The numbers and their standard errors, in the order of `names`. ``np.array`` gives `std`.
    covariance : ndarray, shape (n, n)
    caveats : tuple of str
        What the errors leave out, or why they may be wrong.
    """

    def __init__(
        self,
        names: Sequence[str],
        estimates: ArrayLike,
        covariance: ArrayLike,
        *,
        places: Mapping[Any, Any] | None = None,
        caveats: Sequence[str] = (),
        logarithmic: ArrayLike = False,
        freedom: float = inf,
        draws: Array | None = None,
    ) -> None:
        self.names, self.caveats = tuple(names), tuple(caveats)
        self.estimates, self.covariance = np.array(estimates, float), np.array(covariance, float)
        self.std: Array = np.sqrt(self.covariance.diagonal().clip(0))
        self._logarithmic, self._freedom, self._draws = np.asarray(logarithmic), freedom, draws
        super().__init__(self._picked(places or {name: k for k, name in enumerate(names)}))

    def _picked(self, place: Any) -> Any:
        if isinstance(place, Mapping):
            return {key: self._picked(own) for key, own in place.items()}
        if isinstance(place, tuple):
            return tuple(map(self._picked, place))
        return float(self.std[place]) if isinstance(place, int) else self.std[place]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.std, dtype)

    @property
    def correlation(self) -> Array:
        """Shape (n, n), with NaN for numbers that are held or not determined."""
        sizes = np.where((self.std > 0) & (self.std < inf), self.std, np.nan)
        return np.asarray((self.covariance / sizes / sizes[:, None]).clip(-1, 1))

    def intervals(self, level: float = 0.95) -> Array:
        """The lower and upper end for each number, shape (n, 2).

        Where a logarithm was the unknown, they lie a common factor below and above the estimate.
        """
        if self._draws is not None:
            return quantiles(self._draws, level).T
        return np.column_stack(
            band(self.estimates, self.std, self._logarithmic, level, self._freedom)
        )

    def _moved(self, deviations: Array, which: Sequence[int]) -> Array:
        """Some of the numbers, so many standard errors away from their estimates."""
        value, move = self.estimates[which], deviations * self.std[which]
        logarithmic = np.broadcast_to(self._logarithmic, len(self.names))[which]
        with np.errstate(all="ignore"):
            return np.where(logarithmic, value * np.exp(move / value), value + move)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """One row a number: name, value, std, lower and upper."""
        lower, upper = self.intervals(level).T
        columns = {"value": self.estimates, "std": self.std, "lower": lower, "upper": upper}
        return pd.DataFrame({"name": self.names, **columns})

    def _repr_html_(self) -> str:
        return str(self.table().to_html(index=False))


def require_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def band(
    value: Any, std: Any, logarithmic: Any, level: float, freedom: float = inf
) -> tuple[Array, Array]:
    """Of a normal or a Student's distribution, or of its exponential. `std` is the value's own."""
    require_level(level)
    tail = (1 + level) / 2
    half = np.asarray(std) * (ndtri(tail) if freedom == inf else stdtrit(freedom, tail))
    with np.errstate(all="ignore"):
        factor = np.exp(half / value)
        return (
            np.where(logarithmic, value / factor, value - half),
            np.where(logarithmic, value * factor, value + half),
        )


def quantiles(draws: Array, level: float) -> Array:
    """The ends of the central interval of each column."""
    require_level(level)
    return np.asarray(np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0))


class Inverse(NamedTuple):
    """That of an information matrix is ``root @ root.T``, but along its flat directions.

    Those are the orthonormal columns of `flat`, in the numbers times their `sizes`.
    """

    root: Array
    flat: Array
    sizes: Array

    @property
    def undetermined(self) -> Array:
        return np.asarray(np.linalg.norm(self.flat, axis=1) > 1e-3)

    def misses(self, combination: Array) -> bool:
        """Whether the sum of the numbers with these factors is left open."""
        scaled = combination / self.sizes
        return bool(np.linalg.norm(scaled @ self.flat) > 1e-3 * np.linalg.norm(scaled))


def inverted(information: Array, flat: float = FLAT, sizes: Array | None = None) -> Inverse:
    """Whatever the units. By default `sizes` give the matrix a unit diagonal."""
    sizes = np.sqrt(information.diagonal().clip(0)) if sizes is None else sizes
    sizes = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh((information + information.T) / 2 / np.outer(sizes, sizes))
    seen = values > flat
    root = vectors[:, seen] / np.sqrt(values[seen]) / sizes[:, None]
    return Inverse(root, vectors[:, ~seen], sizes)


def covariance_of(root: Array, undetermined: Array) -> Array:
    """``root @ root.T``, which is infinite in the rows and columns of some numbers."""
    return np.where(undetermined | undetermined[:, None], inf, root @ root.T)
