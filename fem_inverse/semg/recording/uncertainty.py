"""Standard errors of a motor unit's estimates, from residuals that may be correlated."""

from typing import Any

import numpy as np

from fem_inverse.arrays import Array, Indices
from fem_inverse.semg.fit import CAVEAT, PARTS, TAU
from fem_inverse.semg.recording.misfit import (
    BACK,
    DEPTH,
    FORTH,
    LENGTHS,
    NODE_TAU,
    ONSET,
    VELOCITY,
    WIDTH,
    Trial,
    X,
    Y,
    scales,
    source_of,
)
from fem_inverse.standard_errors import StandardErrors, covariance_of, inverted

_NAMED = {"velocity": VELOCITY, "onset": ONSET, "width": WIDTH, "depth": DEPTH}


def standard_errors(trial: Trial, free: Indices) -> tuple[StandardErrors, Array]:
    """Those of the estimates, and that of the position at each `TAU`.

    Each cyclic shift in time of the residuals is a draw of noise with their correlation in time
    and across channels. The errors are the RMS of the linearised fit's responses to these draws.
    """
    misfit, unknowns = trial.misfit, trial.unknowns
    reached = source_of(unknowns).front(misfit.observed.times)[-1]
    unseen = [end for end in (BACK, FORTH) if end in free and unknowns[end] >= reached]
    seen = np.setdiff1d(free, unseen)
    slopes, penalties, motions = trial.derivatives(seen)
    if misfit.gain is None:
        slopes = np.vstack([slopes, trial.signals.ravel()])  # by the gain's logarithm
    slopes *= trial.gain / misfit.norm
    bends = np.pad(penalties[:, len(NODE_TAU) :], ((0, len(slopes) - len(seen)), (0, 0)))
    information = slopes @ slopes.T + bends @ bends.T
    inverse = inverted(
        information, 1e-13, np.full(len(slopes), np.linalg.norm(information, 2) ** 0.5)
    )
    draws, undetermined = (
        inverse.root @ inverse.root.T @ _scores(trial, slopes),
        inverse.undetermined,
    )

    # The gain follows the unknowns, and what is held or unseen has no row among the draws.
    rows, sizes = np.r_[seen, len(unknowns)][: len(draws)], np.r_[scales(unknowns), trial.gain]
    root, unknown = np.zeros((len(sizes), draws.shape[1])), np.ones(len(sizes), dtype=bool)
    root[rows], unknown[rows] = sizes[rows, None] * draws, undetermined
    chosen = {name: [k] for name, k in _NAMED.items() if k in free}
    chosen["junction"] = [X, Y]
    chosen |= {"lengths": [BACK, FORTH]} if BACK in free else {}
    chosen |= {"gain": [len(unknowns)]} if misfit.gain is None else {}
    errors = _named(chosen, np.r_[unknowns, trial.gain], covariance_of(root, unknown))

    shifts = np.linalg.norm(np.tensordot(motions, draws[: len(seen)], (0, 0)), axis=(1, 2))
    spread = np.interp(TAU, NODE_TAU, shifts)
    spread[abs(TAU) * np.where(TAU < 0, *unknowns[LENGTHS]) > reached] = np.inf
    if undetermined[: len(seen)][seen > FORTH].any():
        spread[:] = np.inf
    return errors, spread


def _named(chosen: dict[str, list[int]], values: Array, covariance: Array) -> StandardErrors:
    order = [k for own in chosen.values() for k in own]
    places: dict[str, Any] = {name: (*map(order.index, own),) for name, own in chosen.items()}
    return StandardErrors(
        [part for name in chosen for part in PARTS.get(name, [name])],
        values[order],
        covariance[np.ix_(order, order)],
        places={name: own if name in PARTS else own[0] for name, own in places.items()},
        caveats=[f"{CAVEAT}."],
    )


def _scores(trial: Trial, slopes: Array) -> Array:
    """A factor of the covariance of the objective's gradient: a column for each shift."""
    shape = trial.signals.shape
    residuals = trial.residuals[: trial.signals.size].reshape(shape)
    spectra = np.fft.rfft(slopes.reshape(-1, *shape), axis=1)
    cross = (spectra * np.fft.rfft(residuals, axis=0).conj()).sum(axis=2)
    # A model's error lies where the signal is, and quiet samples must not dilute it.
    noise, signal = np.square(residuals).sum(axis=1), np.square(trial.signals).sum(axis=1)
    even = noise.mean() * signal.sum()
    excess = max(noise @ signal / even, 1) if even else 1
    return np.asarray(np.fft.irfft(cross, shape[0]) * np.sqrt(excess / shape[0]))
