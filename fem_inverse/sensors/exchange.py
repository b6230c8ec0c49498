"""Exchange search for the best places of m equal sensors, after Fedorov, from many starts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from math import inf

import numpy as np
from scipy.spatial import KDTree

from fem_inverse.arrays import Array, Indices
from fem_inverse.parallel import concatenate, from_root
from fem_inverse.sensors.clusters import located
from fem_inverse.sensors.criteria import Determinant, LogDeterminant, SmoothedE
from fem_inverse.sensors.design import Design, squared_norms
from fem_inverse.sensors.precision import efficiency
from fem_inverse.sensors.sensitivities import Sensitivities

DIGITS = 6  # numbers that agree so far are tied, whatever the rounding errors
GOOD = 0.99  # an efficiency that no search could raise by much
_SLIGHT = 1e-3  # a loss of efficiency that fewer places are worth
_POOL = 2000  # candidates beside the support, among which the starts are tried
_STARTS = 120  # at most
_WORK = 2e8  # moves that are weighed in all, unless the first start alone needs more
_RIDGE = 1e-7  # the information that every direction has in the search, relative to the pool's
_SWEEPS = 10  # of all candidates, for better moves than the pool has


def exchange_search(
    sensitivities: Sensitivities, optimum: Design, guesses: list[Design], m: int
) -> Design:
    """The best layout of m sensors that is found. `guesses` have m sensors each. Collective."""
    comm, index = sensitivities.comm, _sample(sensitivities)
    pool = optimum
    for guess in guesses:
        pool = pool.extended(guess.index, guess.rows)
    pool = _with_ridge(pool.extended(index, sensitivities.take(index)))
    best = from_root(comm, lambda: _best_of_many(pool, optimum, guesses, m))
    unit = optimum.mass / m
    for _ in range(_SWEEPS if len(index) < sensitivities.matrix.size[0] else 0):
        index = _better_places(sensitivities, best.support(), unit)
        wider = best.extended(index, sensitivities.take(index))
        if len(wider.index) == len(best.index):
            break
        moved = from_root(comm, partial(_exchanged, wider, unit))[0]
        if _judged(moved, optimum) < _judged(best, optimum):
            break
        best = moved
    tidy = from_root(comm, lambda: _gathered(best.support(), optimum, unit))
    return replace(tidy, problem=optimum.problem)


def _gathered(design: Design, optimum: Design, unit: float) -> Design:
    """The sensors in fewer places, where that costs next to nothing."""
    least = (1 - _SLIGHT) * _judged(design, optimum)
    while design.value is not None and len(design.index) > 1:
        merits = _merits(design, unit, design.rows, design.rows)
        np.fill_diagonal(merits, -inf)
        for move in _leaders(merits.ravel().clip(min=-1), 5):
            target, source = divmod(int(move), len(merits))
            weights = design.weights.copy()
            weights[target], weights[source] = weights[target] + weights[source], 0.0
            if target != source and _judged(design.weighted(weights), optimum) >= least:
                design = design.weighted(weights).support()
                break
        else:
            break
    return design


def _with_ridge(pool: Design) -> Design:
    """With a slight prior, by which the search can pass through singular layouts."""
    known = pool.problem.regular()
    rows = np.sqrt((pool.weights + pool.mass / len(pool.index))[:, None]) * pool.rows
    ridge = np.sqrt(_RIDGE) * np.linalg.qr(rows, mode="r")
    return replace(pool, problem=replace(known, prior=np.vstack([known.prior, ridge])))


def _judged(design: Design, optimum: Design) -> float:
    """The true efficiency, without the ridge."""
    return round(efficiency(replace(design.support(), problem=optimum.problem), optimum), DIGITS)


def _best_of_many(pool: Design, optimum: Design, guesses: list[Design], m: int) -> Design:
    """Descend from the guesses, and then in turn from new starts and from the best one, shaken."""
    random, unit = np.random.default_rng(0), optimum.mass / m
    best, record, work = pool, -inf, 0.0

    def starts() -> Iterator[Array]:
        for guess in guesses:
            counts = np.zeros(len(pool.index))
            counts[[pool.index.tolist().index(i) for i in guess.index]] = guess.weights / unit
            yield counts.round()
        for turn in count():
            kept = (best.weights / unit).round().astype(int)
            if turn % 2 == 0 or record <= 0:
                kept[:] = 0
            else:
                kept -= random.multivariate_hypergeometric(kept, min(m, int(random.integers(2, 7))))
            drawn = random.integers(len(kept), size=random.integers(1, min(m - kept.sum(), 12) + 1))
            yield _filled(pool, kept + np.bincount(drawn, minlength=len(kept)), m, unit)

    for counts, _ in zip(starts(), range(_STARTS), strict=False):
        design, moves = _exchanged(pool.weighted(unit * counts), unit)
        if (reached := _judged(design, optimum)) > record:
            best, record = design, reached
        work += moves * (1 + pool.rows.shape[1] / 30)
        if record >= GOOD or work > _WORK:
            break
    return best


def _filled(pool: Design, given: Indices, m: int, unit: float) -> Array:
    """Add sensors up to m, each where it helps most."""
    counts = given.astype(float)
    while counts.sum() < m and (design := pool.weighted(unit * counts)).root is not None:
        z = pool.rows @ (np.sqrt(unit) * design.root)
        merits = squared_norms(z)
        if design.problem.weighting is not None:
            merits = design.gains / (1 + merits)
        counts[_leaders(merits, 1)[0]] += 1 + (m - counts.sum()) // (4 * z.shape[1] + 20)
    return counts


def _exchanged(design: Design, unit: float) -> tuple[Design, int]:
    """Move one sensor of weight `unit` at a time, while that helps. Counts the moves weighed."""
    weighed, tries = 0, 30 if isinstance(design.problem.criterion, SmoothedE) else 3
    while design.value is not None and weighed < _WORK:
        used = np.flatnonzero(design.weights)
        merits = _merits(design, unit, design.rows, design.rows[used])
        weighed += merits.size
        for move in _leaders(merits.ravel(), tries):
            target, source = divmod(int(move), len(used))
            if merits[target, source] <= 1e-9:
                return design, weighed
            counts = (design.weights / unit).round()
            counts[target] += 1
            counts[used[source]] -= 1
            trial = design.weighted(unit * counts)
            if trial.value and trial.value.psi < design.value.psi - 1e-9 * design.value.size:
                design = trial
                break
        else:
            break
    return design, weighed


def _merits(design: Design, unit: float, targets: Array, sources: Array) -> Array:
    """The relative gain of moving a sensor from each source (columns) to each target (rows).

    The move changes M by rank two. For smoothed E the gain is only an upper bound.
    """
    assert design.value is not None and design.root is not None
    z, old = (rows @ (np.sqrt(unit) * design.root) for rows in (targets, sources))
    gained, kept, cross = 1 + squared_norms(z)[:, None], 1 - squared_norms(old), z @ old.T
    ratio = gained * kept + cross**2  # of the determinants
    if isinstance(design.problem.criterion, Determinant | LogDeterminant):
        return ratio - 1
    y, lost = (rows @ (design.value.factor.T / np.sqrt(design.value.psi)) for rows in (z, old))
    fall = kept * squared_norms(y)[:, None] + 2 * cross * (y @ lost.T)
    fall -= gained * squared_norms(lost)
    return np.divide(fall, ratio, out=np.full(ratio.shape, -inf), where=ratio > 1e-12)


def _leaders(values: Array, count: int) -> Indices:
    """Where the largest values stand. Of those that are tied, the first comes first."""
    count = min(count, len(values))
    top = abs(values.max()) or 1.0
    high = np.flatnonzero(values >= np.partition(values, -count)[-count] - top * 10.0**-DIGITS)
    return high[np.argsort(-(values[high] / top).round(DIGITS), kind="stable")[:count]]


def _better_places(sensitivities: Sensitivities, design: Design, unit: float) -> Indices:
    """For each sensor, the best of all candidates to move to, if that helps. Collective."""
    if design.value is None:
        return design.index
    comm, rows, offers = sensitivities.comm, sensitivities.rows, []
    tops = np.full(len(design.index), 1e-6)
    step = max(10**6 // len(tops), 1)
    for first in range(0, len(rows), step):
        merits = _merits(design, unit, rows[first : first + step], design.rows)
        tops = np.maximum(tops, merits.max(axis=0))
        row, source = np.nonzero(merits >= tops * (1 - 10.0**-DIGITS))
        offers.append(np.c_[row + first + sensitivities.first, source, merits[row, source]])
    row, source, merit = concatenate(comm, np.vstack([np.zeros((0, 3)), *offers])).T
    tops = concatenate(comm, [tops]).max(axis=0)
    index = np.unique(row[merit >= tops[source.astype(int)] * (1 - 10.0**-DIGITS)].astype(np.int64))
    return _in_order(sensitivities, index)[:_POOL]


def _sample(sensitivities: Sensitivities) -> Indices:
    """All candidates or a sample of them, the same on any number of ranks."""
    count, points = sensitivities.matrix.size[0], sensitivities.points
    random = np.random.default_rng(0)
    if count <= _POOL:
        index = np.arange(count)
    elif points is None:
        index = random.choice(count, _POOL, replace=False)
    else:
        own = [points.min(axis=0), points.max(axis=0)] if len(points) else points
        corners = concatenate(sensitivities.comm, own)
        sample = random.uniform(corners.min(axis=0), corners.max(axis=0), (_POOL, points.shape[1]))
        distances, rows = KDTree(points, balanced_tree=False, compact_nodes=False).query(sample)
        winners = concatenate(sensitivities.comm, [distances]).argmin(axis=0)
        offers = concatenate(sensitivities.comm, [rows + sensitivities.first])
        index = np.unique(offers[winners, np.arange(_POOL)])
    return _in_order(sensitivities, index)


def _in_order(sensitivities: Sensitivities, index: Indices) -> Indices:
    """Sorted by position, which no partition of the mesh changes."""
    return index[located(sensitivities, index, np.ones(len(index)))[1]] if len(index) else index
