"""The weighted variance accounted for, J = |r|^2 - 1, and its residuals r."""

from collections.abc import Iterator, Mapping
from math import inf

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, require_choice, require_number, unknown
from fem_inverse.sensorimotor.forward import TOLERANCE, Alternation
from fem_inverse.sensorimotor.moments import Moments, series_entries
from fem_inverse.sensorimotor.system import System

_USUAL = {"mean": 0.9, "var": 0.1, "cov": 0.0}


class Objective:
    """Compares a system with measured moments. Nothing here communicates.

    Attributes
    ----------
    weights, measured : dict
        Of each series that counts, by name.
    """

    def __init__(
        self, system: System, data: Moments, weights: Mapping[str, float] | None = None
    ) -> None:
        self.system, self._data = system, data
        for name in data.names:
            require_choice("measured quantity", name, system.measured)
        if len(data.times) != system.steps + 1:
            raise InputError(
                f"The data have {len(data.times)} times, but {system.steps} steps need "
                f"{system.steps + 1}."
            )
        known = data.series()
        self.weights = _weights(known, data, system.weights, weights or {})
        self.measured = {name: known[name] for name in self.weights}
        self.entries = np.array([system.measured[name] for name in data.names])
        k, places = len(data.names), series_entries(data.names)
        self._columns = [
            i if j is None else k + k * i + j for i, j in map(places.__getitem__, self.weights)
        ]
        self._values = np.column_stack(list(self.measured.values()))
        for name, values in self.measured.items():
            if not np.isfinite(values).all():
                raise InputError(f"The series {name} has gaps. Fill them, or give it the weight 0.")
            if np.ptp(values) <= 1e-12 * abs(values).max():
                raise InputError(
                    f"The series {name} is constant, so it has no variance to account for. "
                    "Give it the weight 0."
                )
        self._shares = np.array([*self.weights.values()]) / sum(self.weights.values())
        self._scales = np.sqrt(self._shares / len(self._values)) / self._values.std(axis=0)

    def _select(self, mean: Array, covariance: Array) -> Array:
        flat = covariance.reshape(len(mean), -1, *mean.shape[2:])
        return np.concatenate([mean, flat], axis=1)[:, self._columns]

    def residuals(self, found: Alternation) -> Array:
        return ((self._select(*found.moments(self.entries)) - self._values) * self._scales).ravel()

    def jacobian(self, found: Alternation, free: Array, rounds: int) -> Array:
        """Of the residuals, in the free parameters or their squares, as in `Terms.slopes`."""
        slopes = self._select(*found.slopes(self.entries, free, rounds)) * self._scales[:, None]
        return slopes.reshape(-1, slopes.shape[2])

    def influences(self) -> Array | None:
        """What each trial adds to the error of the residuals, a row for each, if there are any."""
        if (trials := self._data.trials) is None:
            return None
        offsets = np.moveaxis(trials - trials.mean(axis=0), 0, -1)
        products = offsets[:, :, None] * offsets[:, None]
        parts = self._select(offsets, products - products.mean(axis=-1, keepdims=True))
        return (parts * self._scales[:, None]).reshape(-1, len(trials)).T / (len(trials) - 1)

    def misfit(self, theta: Array, tolerance: float = TOLERANCE) -> float:
        """J + 1, or infinity where the recursion overflows."""
        with np.errstate(all="ignore"):
            r = self.residuals(Alternation(self.system.terms, theta, tolerance))
            value = float(r @ r)
        return value if value < inf else inf

    def accounted(self, theta: Array) -> dict[str, float]:
        """The variance accounted for in each series."""
        r = self.residuals(Alternation(self.system.terms, theta)).reshape(self._values.shape)
        return dict(
            zip(self.weights, (1 - (r**2).sum(axis=0) / self._shares).tolist(), strict=True)
        )


def ignored_weights(system: System) -> Iterator[str]:
    """A warning for each of the system's weights that names nothing that it measures."""
    names = [*system.measured]
    known = [*_USUAL, *series_entries(names)]
    for key in system.weights:
        if key not in known and key not in series_entries(names[::-1]):
            yield f"One of the system's weights is ignored. {unknown('series', key, known)}"


def _weights(
    known: Mapping[str, Array],
    data: Moments,
    usual: Mapping[str, float],
    given: Mapping[str, float],
) -> dict[str, float]:
    """A series' own weight comes before the system's for it, and that before one for its kind."""
    mirrored = {f"cov_{b}_{a}": f"cov_{a}_{b}" for a in data.names for b in data.names}
    chosen = {}
    for key, value in given.items():
        name = key if key in known else mirrored.get(key, key)
        weight = require_number(f"The weight of {key}", value, zero=True)
        if name not in (*known, *_USUAL) and (weight or name not in series_entries(data.names)):
            raise unknown("series to weigh", key, [*_USUAL, *known])
        chosen[name] = weight
    systems = {key if key in known else mirrored.get(key, key): usual[key] for key in usual}
    table = {**_USUAL, **systems, **chosen}
    weights = {name: table.get(name, table[name.partition("_")[0]]) for name in known}
    if not any(weights.values()):
        raise InputError("No measured series has a weight. Give one to a mean or a variance.")
    return {name: weight for name, weight in weights.items() if weight}
