"""From weights to a whole number of equal sensors."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from fem_inverse.arrays import Array, Indices
from fem_inverse.errors import InputError, require_count
from fem_inverse.parallel import from_root
from fem_inverse.sensors.clusters import located
from fem_inverse.sensors.design import Design, unseen
from fem_inverse.sensors.exchange import DIGITS, GOOD, exchange_search
from fem_inverse.sensors.layout import Layout
from fem_inverse.sensors.precision import Evaluation, efficiency
from fem_inverse.sensors.readings import depth
from fem_inverse.sensors.sensitivities import Sensitivities

_MOST = 10**12


@dataclass(frozen=True, eq=False, kw_only=True)
class Rounding(Evaluation):
    """Equal sensors that share the optimum's mass.

    Attributes
    ----------
    counts : ndarray of int
        The number of sensors at each place of `layout`, whose weights are their sums.
    bound : float or None
        The efficiency that apportionment guarantees, if there are sensors enough for it.
    """

    counts: Indices
    bound: float | None


@dataclass(frozen=True, eq=False)
class Exact:
    """A design of equal sensors, with its true and its guaranteed efficiency."""

    design: Design
    efficiency: float
    bound: float | None


def apportion(weights: Array, m: int) -> tuple[Indices, float]:
    """Efficient apportionment of m >= len(weights) sensors, and the e with M_exact >= e M."""
    exact = weights / weights.sum()
    shares = np.array([float(f"{share:.{DIGITS}g}") for share in exact]) if m < 1e4 else exact
    counts = np.ceil((m - len(shares) / 2) * shares).astype(np.int64)
    while counts.sum() < m:
        counts[np.argmin(counts / shares)] += 1
    while counts.sum() > m:
        counts[np.argmax((counts - 1) / shares)] -= 1
    return counts, float(np.min(counts / (m * exact)))


def round_design(
    sensitivities: Sensitivities, optimum: Design, clusters: Layout, m: int, *, repeats: bool
) -> Exact:
    """The apportioned clusters or support if that is good enough, or else a search. Collective."""
    if require_count("sensors", m, least=1) > _MOST:
        raise InputError(
            f"sensors must be at most {_MOST:.0e}. For more, use the weights themselves."
        )
    if not repeats and m > sensitivities.shape[0]:
        raise InputError(
            f"Without repeats, {sensitivities.shape[0]} candidates cannot take {m} sensors."
        )
    if not len(clusters):
        return Exact(optimum, 1.0, 1.0)
    if m < (fewest := ceil(_fewest(optimum) / depth(optimum.rows))):
        raise _too_few(optimum, m, fewest)
    comm, merged = sensitivities.comm, _on_candidates(sensitivities, optimum, clusters)
    found = from_root(comm, lambda: _roundings(merged, optimum, m))
    found = [exact for exact in found if repeats or len(exact.design.index) == m]
    best = max(
        found, key=lambda exact: round(exact.efficiency, DIGITS), default=Exact(optimum, 0.0, None)
    )
    if best.efficiency < GOOD:
        guesses = [exact.design for exact in found]
        design = exchange_search(sensitivities, optimum, guesses, m, repeats=repeats)
        reached = from_root(comm, lambda: efficiency(design, optimum))
        if reached > best.efficiency * (1 + 10.0**-DIGITS):
            best = Exact(design, reached, None)
    if best.efficiency == 0:
        raise _too_few(optimum, m, m + 1)
    bounds = [exact.bound for exact in found if exact.bound is not None]
    return best if best.bound is not None else replace(best, bound=max(bounds, default=None))


def _roundings(merged: Design, optimum: Design, m: int) -> list[Exact]:
    """Of the clusters, and unless that is good enough, of the support too."""
    found = [_apportioned(merged, optimum, m)] if m >= len(merged.index) else []
    if found and found[0].bound is not None and found[0].efficiency >= GOOD:
        return found
    if m >= len(optimum.index):
        found.append(_apportioned(optimum, optimum, m))
    for design in merged, optimum:  # to the nearest whole numbers, which may leave points out
        shares = (m * design.weights / design.weights.sum()).round(DIGITS)
        counts = np.floor(shares)
        counts[np.argsort(counts - shares, kind="stable")[: int(m - counts.sum())]] += 1
        nearest = design.weighted(counts).spending(optimum.mass).support()
        found.append(Exact(nearest, efficiency(nearest, optimum), None))
    return found


def _fewest(optimum: Design) -> int:
    """The number of wanted combinations about which the prior says nothing."""
    problem = optimum.problem
    scales = problem.scales
    if scales is None or problem.weighting is None:
        assert optimum.root is not None
        prior = problem.prior @ optimum.root
        return prior.shape[1] - (int(np.linalg.matrix_rank(prior, 1e-12)) if len(prior) else 0)
    known = problem.prior, np.vstack([problem.prior, problem.weighting])
    before, after = (len(unseen(rows[:0], rows, scales, 1e-9)) for rows in known)
    return before - after


def _too_few(optimum: Design, m: int, fewest: int) -> InputError:
    n = optimum.rows.shape[-1]
    sensors = f"{m} sensor{'s' * (m > 1)}"
    if optimum.problem.scales is None:
        fault = f"{sensors} cannot determine the {n} parameters. Allow at least {fewest}"
    else:
        enough = max(min(len(optimum.index), n), fewest)
        fault = f"No layout of {sensors} was found that determines what the weights ask for. "
        fault += f"Allow more ({enough} are enough)"
    return InputError(f"{fault}, or give a stronger prior.")


def _on_candidates(sensitivities: Sensitivities, optimum: Design, clusters: Layout) -> Design:
    """The clusters, each moved to its nearest candidate."""
    nearest = clusters.rows
    if nearest is None:
        assert clusters.points is not None
        nearest = sensitivities.nearest(clusters.points)
    index, labels = np.unique(nearest, return_inverse=True)
    layout, order = located(sensitivities, index, np.bincount(labels, clusters.weights))
    return sensitivities.design(optimum.problem, index[order], layout.weights)


def _apportioned(design: Design, optimum: Design, m: int) -> Exact:
    counts, bound = apportion(design.weights, m)
    rounded = design.weighted(counts.astype(float)).spending(optimum.mass)
    bound *= rounded.weights.sum() / design.weights.sum() if design.prices is not None else 1.0
    reached = efficiency(rounded, optimum)
    # The guarantee is relative to `design`, and merging may have cost more than it leaves.
    return Exact(rounded, reached, bound if reached >= bound * (1 - 1e-9) else None)
