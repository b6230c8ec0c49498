"""Measurements that are no values of a field: a state's numbers, functionals, and changes."""

from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.control.integrals import Functional
from fem_inverse.errors import InputError, finite_array, real_array
from fem_inverse.fem.expressions import FieldLike
from fem_inverse.fem.layout import ByName
from fem_inverse.identification.data import FieldData, PointData


class _Table:
    """Values with their noise and weights. One that is not finite gets the weight zero."""

    def __init__(
        self, values: ArrayLike, noise: ArrayLike | None, weights: ArrayLike | None
    ) -> None:
        given = np.atleast_1d(real_array("values", values))
        if given.ndim > 2 or not given.size:
            raise InputError(
                f"values must have the shape (readings,) or (cases, readings), not {given.shape}."
            )
        spread, emphasis = (
            _like(given, 1.0 if own is None else own, name)
            for name, own in (("noise", noise), ("weights", weights))
        )
        good = np.isfinite([given, spread, emphasis]).all(axis=0)
        if (spread[good] <= 0).any():
            raise InputError(f"noise must be positive, but goes down to {spread[good].min():g}.")
        if (emphasis[good] < 0).any() or not emphasis[good].any():
            raise InputError(
                "Some value must be finite, and weights must not be negative or all zero."
            )
        self.values, self.weights = np.where(good, given, np.nan), np.where(good, emphasis, 0.0)
        self.noise = None if noise is None else np.where(good, spread, spread[good].max())

    def by_case(self, count: int) -> list[Self]:
        """One for each row of the values."""
        if count == 1 and self.values.ndim == 1:
            return [self]
        if len(self.values) != count:
            raise InputError(
                f"The values have the shape {self.values.shape}, but there are {count} load cases. "
                "Give one row for each."
            )
        cases = [copy(self) for _ in range(count)]
        for k, case in enumerate(cases):
            case.values, case.weights = np.ravel(self.values[k]), np.ravel(self.weights[k])
            case.noise = None if self.noise is None else np.ravel(self.noise[k])
        return cases

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {' x '.join(map(str, self.values.shape))} values>"


def _like(values: Any, given: ArrayLike, what: str) -> Any:
    array = real_array(what, given)
    try:
        return np.broadcast_to(array, values.shape)
    except ValueError:
        raise InputError(
            f"{what} has shape {array.shape}, but the values have {values.shape}."
        ) from None


class Readings(_Table):
    """Linear combinations of a state's numbers, such as voltages between electrodes.

    Every rank passes all of them. Values that are not finite are left out.

    Parameters
    ----------
    values : array_like, shape (readings,) or (cases, readings)
    matrix : array_like, shape (readings, numbers), optional
        The readings are this matrix times the numbers. By default they are the numbers themselves.
    of : str
        The block of the state, if several hold numbers.
    noise, weights : float or array_like, optional
        The standard deviation and the weight: one number, one a reading, or one a value.
    """

    def __init__(
        self,
        values: ArrayLike,
        matrix: ArrayLike | None = None,
        *,
        of: str | None = None,
        noise: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(values, noise, weights)
        self.matrix = None if matrix is None else np.atleast_2d(finite_array("matrix", matrix))
        self.of = of


class FunctionalData(_Table):
    """Measured values of any functionals, such as a force, a flux or a mean.

    Parameters
    ----------
    functional : callable
        Of (u, m), or of u. It returns a scalar UFL form, or an expression in numbers and in
        `integral`s; or a list of those, one for each reading.
    values : float or array_like, shape (readings,) or (cases, readings)
    noise, weights
        As in `Readings`.
    """

    def __init__(
        self,
        functional: Functional,
        values: ArrayLike,
        *,
        noise: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(values, noise, weights)
        self.functional = functional


type Measured = PointData | FieldData | Readings | FunctionalData


class Change:
    """The difference of two measurements, in which the errors that repeat cancel.

    It is compared with the model's own change from the parameter of the baseline.

    Parameters
    ----------
    data, baseline
        Two measurements of one kind, at the same places. Their variances add up; without one for
        the baseline, it counts as exact.
    parameter
        What the parameter was at the baseline, in any form that `Model.vector` takes.
    """

    def __init__(self, data: Measured, baseline: Measured, *, parameter: ByName[FieldLike]) -> None:
        kinds = PointData | FieldData | Readings | FunctionalData
        if not isinstance(data, kinds) or type(baseline) is not type(data):
            raise InputError(
                "A change needs two measurements of one kind, such as two Readings, not "
                f"{type(data).__name__} and {type(baseline).__name__}."
            )
        self.data, self.baseline, self.parameter = data, baseline, parameter

    def by_case(self, count: int) -> list["Change"]:
        pairs = zip(by_case(self.data, count), by_case(self.baseline, count), strict=True)
        return [Change(*pair, parameter=self.parameter) for pair in pairs]

    def __repr__(self) -> str:
        return f"<Change of {self.data!r}>"


def by_case(data: Any, count: int) -> list[Any]:
    """The data of each load case, from data that may have a row for each."""
    if isinstance(data, _Table | Change):
        return [*data.by_case(count)]
    if count > 1:
        raise InputError(
            f"There are {count} models for 1 set of data. Give a list, with one for each."
        )
    return [data]


def is_table(data: Any) -> bool:
    """Whether these data have a row for each load case."""
    inner = data.data if isinstance(data, Change) else data
    return isinstance(inner, _Table) and inner.values.ndim == 2
