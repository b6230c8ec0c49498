"""Standard errors of a motor unit's estimates, from residuals that may be correlated."""

from typing import Any

import numpy as np

from fem_inverse.arrays import Array, Indices
from fem_inverse.semg.recording.misfit import (
    BACK,
    DEPTH,
    FORTH,
    JUNCTION,
    LENGTHS,
    ONSET,
    TAU,
    VELOCITY,
    WIDTH,
    Trial,
    scales,
    source_of,
)

_NAMED = {"velocity": VELOCITY, "onset": ONSET, "width": WIDTH, "depth": DEPTH}


def standard_errors(trial: Trial, free: Indices) -> tuple[dict[str, Any], Array]:
    """Those of the estimates, and that of the position at 101 evenly spaced tau.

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
    bends = np.pad(penalties[:, len(TAU) :], ((0, len(slopes) - len(seen)), (0, 0)))
    curvatures, modes = np.linalg.eigh(slopes @ slopes.T + bends @ bends.T)
    flat = curvatures <= 1e-13 * curvatures[-1]
    draws = modes[:, ~flat] / curvatures[~flat] @ modes[:, ~flat].T @ _scores(trial, slopes)
    undetermined = np.linalg.norm(modes[:, flat], axis=1) > 1e-3
    scaled = np.where(undetermined, np.inf, np.linalg.norm(draws, axis=1))

    each = np.full(len(unknowns), np.inf)
    each[seen] = scaled[: len(seen)] * scales(unknowns)[seen]
    errors: dict[str, Any] = {name: float(each[k]) for name, k in _NAMED.items() if k in free}
    errors["junction"] = tuple(each[JUNCTION][:2].tolist())
    if BACK in free:
        errors["lengths"] = tuple(each[LENGTHS].tolist())
    if misfit.gain is None:
        errors["gain"] = float(trial.gain * scaled[-1])

    shifts = np.linalg.norm(np.tensordot(motions, draws[: len(seen)], (0, 0)), axis=(1, 2))
    tau = np.linspace(-1, 1, 101)
    spread = np.interp(tau, TAU, shifts)
    spread[abs(tau) * np.where(tau < 0, *unknowns[LENGTHS]) > reached] = np.inf
    if undetermined[: len(seen)][seen > FORTH].any():
        spread[:] = np.inf
    return errors, spread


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
