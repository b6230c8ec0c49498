"""Exchange search for the best places of m equal sensors, after Fedorov, from many starts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import count
from math import inf

import numpy as np
from scipy.spatial import KDTree

from fem_inverse.arrays import Array, Indices
from fem_inverse.parallel import concatenate, from_root
from fem_inverse.sensors.clusters import located
from fem_inverse.sensors.criteria import SmoothedE, Value
from fem_inverse.sensors.design import Design
from fem_inverse.sensors.moves import move_merits
from fem_inverse.sensors.precision import efficiency
from fem_inverse.sensors.readings import depth, flat, scaled, squared_norms
from fem_inverse.sensors.sensitivities import Sensitivities

DIGITS = 6  # numbers that agree so far are tied, whatever the rounding errors
GOOD = 0.99  # an efficiency that no search could raise by much
_SLIGHT = 1e-3  # a loss of efficiency that fewer places are worth
_POOL = 2000  # candidates beside the support, among which the starts are tried
_STARTS = 120  # at most
_WORK = 2e8  # moves that are weighed in all, unless the first start alone needs more
_RIDGE = 1e-7  # the information that every direction has in the search, relative to the pool's
_SWEEPS = 10  # of all candidates, for better moves than the pool has


@dataclass(frozen=True)
class _Rules:
    """In the search each sensor has the weight `unit`. Layouts are judged at the same `mass`."""

    unit: float
    mass: float
    repeats: bool  # whether a candidate may get several sensors

    def value(self, design: Design) -> Value | None:
        return (design if design.prices is None else design.spending(self.mass)).value


def exchange_search(
    sensitivities: Sensitivities, optimum: Design, guesses: list[Design], m: int, *, repeats: bool
) -> Design:
    """The best layout of m sensors that is found. `guesses` have m sensors each. Collective."""

    def with_places(design: Design, index: Indices) -> Design:
        return design.joined(sensitivities.design(optimum.problem, index, np.zeros(len(index))))

    comm, index = sensitivities.comm, _sample(sensitivities, m)
    rules = _Rules(optimum.weights.sum() / m, optimum.mass, repeats)
    pool = _with_ridge(with_places(reduce(Design.joined, guesses, optimum), index))
    best = from_root(comm, lambda: _best_of_many(pool, optimum, guesses, m, rules))
    total, rows = sensitivities.shape[0], depth(pool.rows)
    affordable = rows == 1 or total * m * rows**3 < _WORK
    for _ in range(_SWEEPS if len(index) < total and affordable else 0):
        wider = with_places(best, _better_places(sensitivities, best.support(), rules))
        if len(wider.index) == len(best.index):
            break
        moved = from_root(comm, partial(_exchanged, wider, rules))[0]
        if _judged(moved, optimum) < _judged(best, optimum):
            break
        best = moved
    tidy = from_root(comm, lambda: _gathered(best.support(), optimum, rules))
    return replace(tidy, problem=optimum.problem).spending(optimum.mass)


def _gathered(design: Design, optimum: Design, rules: _Rules) -> Design:
    """The sensors in fewer places, where that costs next to nothing."""
    least = (1 - _SLIGHT) * _judged(design, optimum)
    while rules.repeats and design.value is not None and len(design.index) > 1:
        merits = move_merits(design, rules.unit, design.rows, design.prices)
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
    rows = flat(scaled(np.sqrt(pool.weights + pool.weights.mean()), pool.rows))
    ridge = np.sqrt(_RIDGE) * np.linalg.qr(rows, mode="r")
    return replace(pool, problem=replace(known, prior=np.vstack([known.prior, ridge])))


def _judged(design: Design, optimum: Design) -> float:
    """The true efficiency, without the ridge."""
    return round(efficiency(replace(design.support(), problem=optimum.problem), optimum), DIGITS)


def _best_of_many(
    pool: Design, optimum: Design, guesses: list[Design], m: int, rules: _Rules
) -> Design:
    """Descend from the guesses, and then in turn from new starts and from the best one, shaken."""
    random, unit = np.random.default_rng(0), rules.unit
    best, record, work = pool, -inf, 0.0

    def starts() -> Iterator[Array]:
        for guess in guesses:
            counts = np.zeros(len(pool.index))
            counts[[pool.index.tolist().index(i) for i in guess.index]] = (
                m * guess.weights / guess.weights.sum()
            )
            yield counts.round()
        for turn in count():
            kept = (best.weights / unit).round().astype(int)
            if turn % 2 == 0 or record <= 0:
                kept[:] = 0
            else:
                kept -= random.multivariate_hypergeometric(kept, min(m, int(random.integers(2, 7))))
            drawn = random.integers(len(kept), size=random.integers(1, min(m - kept.sum(), 12) + 1))
            given = kept + np.bincount(drawn, minlength=len(kept))
            yield _filled(pool, given if rules.repeats else given.clip(max=1), m, rules)

    for counts, _ in zip(starts(), range(_STARTS), strict=False):
        design, moves = _exchanged(pool.weighted(unit * counts), rules)
        if (reached := _judged(design, optimum)) > record:
            best, record = design, reached
        work += moves * (1 + pool.rows.shape[-1] / 30)
        if record >= GOOD or work > _WORK:
            break
    return best


def _filled(pool: Design, given: Indices, m: int, rules: _Rules) -> Array:
    """Add sensors up to m, each where it helps most."""
    counts, unit = given.astype(float), rules.unit
    while counts.sum() < m and (design := pool.weighted(unit * counts)).root is not None:
        z = pool.rows @ (np.sqrt(unit) * design.root)
        merits = squared_norms(z)
        if design.problem.weighting is not None:
            merits = design.gains / (1 + merits)
        merits = merits if pool.prices is None else merits / pool.prices
        if rules.repeats:
            counts[_leaders(merits, 1)[0]] += 1 + (m - counts.sum()) // (4 * z.shape[-1] + 20)
        else:
            counts[_leaders(np.where(counts > 0, -merits.max() - 1, merits), 1)[0]] = 1
    return counts


def _exchanged(design: Design, rules: _Rules) -> tuple[Design, int]:
    """Move one sensor at a time, while that helps. Counts the work, in moves weighed."""
    rough = isinstance(design.problem.criterion, SmoothedE) or design.prices is not None
    weighed, rows = 0, depth(design.rows)
    while (here := rules.value(design)) is not None and weighed < _WORK:
        used = np.flatnonzero(design.weights)
        merits = move_merits(design.support(), rules.unit, design.rows, design.prices)
        if not rules.repeats:
            merits[used] = -1.0
        weighed += merits.size * (1 if rows == 1 else 10 * rows**2)
        for move in _leaders(merits.ravel(), 30 if rough else 3):
            target, source = divmod(int(move), len(used))
            if merits[target, source] <= 1e-9:
                return design, weighed
            counts = (design.weights / rules.unit).round()
            counts[target] += 1
            counts[used[source]] -= 1
            there = rules.value(trial := design.weighted(rules.unit * counts))
            if there and there.psi < here.psi - 1e-9 * here.size:
                design = trial
                break
        else:
            break
    return design, weighed


def _leaders(values: Array, count: int) -> Indices:
    """Where the largest values stand. Of those that are tied, the first comes first."""
    count = min(count, len(values))
    top = abs(values.max()) or 1.0
    high = np.flatnonzero(values >= np.partition(values, -count)[-count] - top * 10.0**-DIGITS)
    return high[np.argsort(-(values[high] / top).round(DIGITS), kind="stable")[:count]]


def _better_places(sensitivities: Sensitivities, design: Design, rules: _Rules) -> Indices:
    """For each sensor, the best of all candidates to move to, if that helps. Collective."""
    if design.value is None:
        return design.index
    comm, rows, offers = sensitivities.comm, sensitivities.rows, []
    tops = np.full(len(design.index), 1e-6)
    step = max(10**6 // len(tops) // depth(rows) ** 2, 1)
    for first in range(0, len(rows), step):
        own, prices = slice(first, first + step), sensitivities.prices
        merits = move_merits(design, rules.unit, rows[own], None if prices is None else prices[own])
        tops = np.maximum(tops, merits.max(axis=0))
        row, source = np.nonzero(merits >= tops * (1 - 10.0**-DIGITS))
        offers.append(np.c_[row + first + sensitivities.first, source, merits[row, source]])
    row, source, merit = concatenate(comm, np.vstack([np.zeros((0, 3)), *offers])).T
    tops = concatenate(comm, [tops]).max(axis=0)
    index = np.unique(row[merit >= tops[source.astype(int)] * (1 - 10.0**-DIGITS)].astype(np.int64))
    return _in_order(sensitivities, index)[:_POOL]


def _sample(sensitivities: Sensitivities, m: int) -> Indices:
    """All candidates or a sample of them, the same on any number of ranks."""
    count, points = sensitivities.matrix.size[0], sensitivities.points
    random, size = (
        np.random.default_rng(0),
        max(_POOL // depth(sensitivities.rows), min(4 * m, _POOL)),
    )
    if count <= size:
        index = np.arange(count)
    elif points is None:
        index = random.choice(count, size, replace=False)
    else:
        own = [points.min(axis=0), points.max(axis=0)] if len(points) else points
        corners = concatenate(sensitivities.comm, own)
        sample = random.uniform(corners.min(axis=0), corners.max(axis=0), (size, points.shape[1]))
        distances, rows = KDTree(points, balanced_tree=False, compact_nodes=False).query(sample)
        winners = concatenate(sensitivities.comm, [distances]).argmin(axis=0)
        offers = concatenate(sensitivities.comm, [rows + sensitivities.first])
        index = np.unique(offers[winners, np.arange(size)])
    return _in_order(sensitivities, index)


def _in_order(sensitivities: Sensitivities, index: Indices) -> Indices:
    """Sorted by position, which no partition of the mesh changes."""
    return index[located(sensitivities, index, np.ones(len(index)))[1]] if len(index) else index
