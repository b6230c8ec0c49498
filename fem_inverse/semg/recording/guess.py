"""First guesses of a motor unit, from scans over straight fibres and sources.

After a descent, other places of the fibre's ends and of its junction are tried. Without the first,
the misfit of 24 random simulated units is 1.4 times as large; without the second, that of 16 such
units is 1.2 times as large.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.semg.fibre import Fibre
from fem_inverse.semg.observed import Observed
from fem_inverse.semg.recording.misfit import (
    ANGLES,
    BACK,
    FORTH,
    JUNCTION,
    LENGTHS,
    ONSET,
    SOURCE,
    VELOCITY,
    WIDTH,
    Misfit,
    Trial,
    X,
    source_of,
)
from fem_inverse.semg.source import nodes, wave_matrix

_PANELS = 6  # enough to rank the candidates
_LENGTH = 0.045
_BELOW_TOP = (0.002, 0.006, 0.014)
_VELOCITIES, _WIDTHS = (3.0, 4.0, 5.3), (1.2e-3, 3e-3)
_ONSETS = np.arange(-0.022, 0.001, 5e-4)  # from the peak
_AROUND = np.array([0.016, 0.008])  # how far the scan goes beyond the electrodes
_APART = np.array([0.012, 0.008, 0.005])  # two starts differ by this much in x, y or depth


def peak_time(observed: Observed) -> float:
    """When the signals are strongest."""
    swings = observed.values - np.median(observed.values, axis=0)
    return float(observed.times[np.square(swings).sum(axis=1).argmax()])


def first_guesses(misfit: Misfit, bounds: Array, initial: Fibre | None, count: int) -> list[Array]:
    """The unknowns of the straight fibres that match best, and are not near each other."""
    muscle, limb = misfit.muscle, misfit.muscle.responses.limb
    base = np.zeros(bounds.shape[1])
    base[LENGTHS] = _LENGTH
    if initial is None:
        junctions, along = _junctions(misfit), misfit.frame[0]
    else:
        junctions = limb.from_space(initial.at([0.0]))
        along = initial.points[-1] - initial.points[0]
        along = along / np.linalg.norm(along)
        forth, side, down = misfit.frame @ along
        base[LENGTHS] = initial.lengths
        base[ANGLES] = np.arctan2(side, forth), np.arcsin(np.clip(down, -1, 1))
    base = base.clip(*bounds)
    junctions = np.unique(muscle.clip(junctions).clip(*bounds[:, JUNCTION]), axis=0)
    lengths = base[BACK], base[FORTH]
    lines = limb.to_space(junctions)[:, None] + np.outer(nodes(lengths, _PANELS), along)
    values = np.concatenate(
        [
            muscle.evaluate(part.reshape(-1, 3), 0)[1][0] @ misfit.observed.montage
            for part in np.array_split(lines, 1 + len(lines) // 40)
        ]
    ).reshape(*lines.shape[:2], -1)

    onsets = peak_time(misfit.observed) + _ONSETS
    sources = np.array(list(product(onsets, _VELOCITIES, _WIDTHS))).clip(*bounds[:, SOURCE])
    sources = np.unique(sources, axis=0)
    scores = _scores(misfit.observed, values, sources, lengths)
    best = scores.max(axis=1)
    guesses: list[Array] = []
    while len(guesses) < count and np.isfinite(best).any():
        k = best.argmax()
        guess = base.copy()
        guess[SOURCE], guess[JUNCTION] = sources[scores[k].argmax()], junctions[k]
        if initial is None:
            guess[LENGTHS] = np.minimum(lengths, _room(misfit, guess))
        guesses.append(guess.clip(*bounds))
        best[(abs(junctions - junctions[k]) < _APART).all(axis=1)] = -np.inf
    return guesses


def _junctions(misfit: Misfit) -> Array:
    """A lattice of places under the electrodes in use, and around them."""
    positions = misfit.observed.positions
    low, high = positions.min(axis=0) - _AROUND, positions.max(axis=0) + _AROUND
    counts = np.minimum(np.ceil((high - low) / (0.005, 0.006)).astype(int) + 1, (32, 20))
    places = np.array(list(product(*map(np.linspace, low, high, counts), _BELOW_TOP)))
    places[:, 2] += misfit.muscle.depths(places)[0]
    return places


def _scores(
    observed: Observed, values: Array, sources: Array, lengths: tuple[float, float]
) -> Array:
    """The data's component along the signals of each fibre (rows) with each source (columns)."""
    values = values - values.mean(axis=1, keepdims=True)  # no signal, but much rounding
    pulled, grams = [], []
    for row in sources:
        source = source_of(row)
        front = source.front(observed.times)
        active = (front > 0) & (front < max(lengths) + 20 * source.width)
        if active.any():
            waves = wave_matrix(source, observed.times[active], lengths, _PANELS)
        else:
            waves = np.zeros((0, values.shape[1]))
        pulled.append((waves.T @ observed.values[active]).ravel())
        gram = waves.T @ waves
        if observed.nuisance is not None:
            along = observed.nuisance[active].T @ waves
            gram -= along.T @ along
        grams.append(gram.ravel())
    matches = values.reshape(len(values), -1) @ np.transpose(pulled)
    energies = (values @ values.transpose(0, 2, 1)).reshape(len(values), -1) @ np.transpose(grams)
    return np.asarray(matches / np.sqrt(np.where(energies > 0, energies, np.inf)))


def _room(misfit: Misfit, unknowns: Array) -> Array:
    """From the junction to either end of the muscle."""
    return np.asarray(abs(misfit.muscle.ends - unknowns[X]) - 2 * misfit.muscle.margin)


def move_ends_or_junction(trial: Trial, bounds: Array) -> Trial:
    """The best fibre that differs by the place of an end or of the junction along it.

    Each of these three makes a brief pulse, which a descent finds only from nearby.
    """
    for moved in (BACK, FORTH, X):
        moves = _slides(trial) if moved == X else _ends(trial, moved)
        rows = [row for row in moves if (row == row.clip(*bounds)).all()]
        best = min(map(trial.misfit.at, rows), key=lambda t: t.objective, default=trial)
        trial = best if best.objective < (1 - 1e-3) * trial.objective else trial
    return trial


def _spacing(unknowns: Array) -> float:
    """Of trial places along a fibre, to catch a pulse."""
    return max(2 * float(unknowns[WIDTH]), 0.003)


def _ends(trial: Trial, end: int) -> Iterator[Array]:
    unknowns, step = trial.unknowns, _spacing(trial.unknowns)
    reached = source_of(unknowns).front(trial.misfit.observed.times)[-1]
    room = _room(trial.misfit, unknowns)[end - BACK]
    for length in np.arange(min(room, reached + step), 0, -step):
        row = unknowns.copy()
        row[end] = length
        yield row


def _slides(trial: Trial) -> Iterator[Array]:
    """Move the junction, but keep the wave that runs over the middle of the electrodes."""
    unknowns, misfit = trial.unknowns, trial.misfit
    towards = 1 if unknowns[X] < misfit.observed.positions[:, 0].mean() else -1
    near, far = (FORTH, BACK) if towards > 0 else (BACK, FORTH)
    along = np.diff(misfit.fibre(unknowns).at([-5e-4, 5e-4]), axis=0)[0] / 1e-3
    limb = misfit.muscle.responses.limb
    for shift in _spacing(unknowns) * np.r_[-8:0, 1:7]:
        row = unknowns.copy()
        row[JUNCTION] = limb.from_space(limb.to_space(row[JUNCTION]) + towards * shift * along)
        row[ONSET] += shift / row[VELOCITY]
        row[near] -= shift
        row[far] = max(row[far] + shift, 0.01)
        yield row
