"""Signs of a flawed recording, in its signals or in what a fit leaves of them."""

import numpy as np
from scipy.spatial import KDTree

from fem_inverse.arrays import Array

INTERFERENCES = {
    "constant offsets": (),
    "drifting baselines": (0,),
    "mains hum of 50 Hz": (50,),
    "mains hum of 60 Hz": (60,),
}
"""What channels may carry besides the unit. Beside a constant, each has these frequencies."""

_SINGULAR = {"constant offsets": "an offset", "drifting baselines": "a drift"}
_NEIGHBOURS = 4
_ABOVE_ALL, _ABOVE_NEIGHBOURS = 8.0, 4.0  # how far a bad channel's misfit exceeds the usual one
_UNEXPLAINED = 2.5  # times as far, if nothing says what is wrong with it
_OF_ITS_SIGNAL = 0.15  # the least misfit of a bad channel, as a share of its own signal's energy
_MOSTLY = 0.6  # of a residual, to be put down to one cause


def energy(values: Array) -> float:
    return float(np.vdot(values, values))


def interference_basis(name: str | None, times: Array) -> Array:
    """Orthonormal columns that span an interference over time. Frequency 0 stands for a drift."""
    if name is None:
        return np.zeros((len(times), 0))
    t, columns = times - times.mean(), [np.ones(len(times))]
    for frequency in INTERFERENCES[name]:
        phase = 2 * np.pi * frequency * t
        columns += [np.cos(phase), np.sin(phase)] if frequency else [t]
    return np.linalg.qr(np.transpose(columns))[0]


def without(basis: Array, values: Array) -> Array:
    return values - basis @ (basis.T @ values) if basis.size else values


def likely_interference(times: Array, residuals: Array) -> str | None:
    """The simplest interference that makes up most of the residuals."""
    bases = {name: interference_basis(name, times) for name in INTERFERENCES}
    # What is left for each sample that is not spent, so that more columns are no merit.
    left = {
        name: energy(without(basis, residuals)) / (len(times) - basis.shape[1])
        for name, basis in bases.items()
    }
    best = min(left, key=lambda name: left[name] * (2.0 if INTERFERENCES[name] else 1.0))
    return best if left[best] < (1 - _MOSTLY) * energy(residuals) / len(times) else None


def smooth_energy(values: Array) -> float:
    """The energy without that of white noise, by the products of successive samples."""
    return max(float(np.vdot(values[1:], values[:-1])), 0.0)


def unexplained_share(values: Array, predicted: Array | float) -> float:
    """The share of the signals that a prediction misses, apart from white noise."""
    return smooth_energy(values - predicted) / (smooth_energy(values) or energy(values))


def bad_channels(times: Array, places: Array, measured: Array, predicted: Array) -> dict[int, str]:
    """The columns that disagree with the model while their neighbours do not, and how.

    An error of the model or of the reference is smooth across the skin, so each residual counts
    only as far as it differs from those around it.
    """
    if len(places) < 2 * _NEIGHBOURS:
        return {}
    around = KDTree(places).query(places, k=_NEIGHBOURS + 1)[1][:, 1:]
    residuals = measured - predicted
    shared = np.median(residuals[:, around], axis=2)
    misfits = np.square(residuals - shared).sum(axis=0)
    own = np.square(predicted - predicted.mean(axis=1, keepdims=True)).sum(axis=0)
    least = np.maximum(
        np.maximum(_ABOVE_ALL * np.median(misfits), _OF_ITS_SIGNAL * own.clip(min=own.mean() / 10)),
        _ABOVE_NEIGHBOURS * np.median(misfits[around], axis=1),
    )
    worst = np.argsort(-misfits / least.clip(min=1e-300))[: len(places) // 4]
    found = {}
    for k in np.sort(worst[misfits[worst] > least[worst]]).tolist():
        why = _complaint(times, measured[:, k], predicted[:, k] + shared[:, k])
        if why or misfits[k] > _UNEXPLAINED * least[k]:
            found[k] = why or "is unlike its neighbours"
    return found


def _complaint(times: Array, trace: Array, expected: Array) -> str | None:
    swing, wanted = trace - trace.mean(), expected - expected.mean()
    if energy(swing) < 0.05 * energy(wanted):
        return "is dead"
    if interference := likely_interference(times, trace - expected):
        return f"has {_SINGULAR.get(interference, interference)}"
    factor = float(swing @ wanted) / (energy(wanted) or 1.0)
    if not 0.6 < factor < 1.6 and energy(swing - factor * wanted) < (1 - _MOSTLY) * energy(
        swing - wanted
    ):
        return "has the opposite sign" if factor < 0 else f"has {factor:.2g} times its gain"
    noisy = smooth_energy(swing - wanted) < (1 - _MOSTLY) * energy(swing - wanted)
    return "is noisy" if noisy else None


def clipped_channels(values: Array) -> list[int]:
    """The columns that reach a highest or lowest value at which samples pile up."""
    levels, counts = np.unique(values, return_counts=True)
    found = np.zeros(values.shape[1], dtype=bool)
    for end, beside in ((0, 1), (-1, -2)) if len(levels) > 20 else ():
        reach = (values == levels[end]) & (np.ptp(values, axis=0) > 0)
        far = abs(levels[end] - np.median(values)) > np.ptp(levels) / 5
        if far and reach.sum() > 3 * counts[beside] and reach.any(axis=0).sum() > 1:
            found |= reach.any(axis=0)
    return np.flatnonzero(found).tolist()
