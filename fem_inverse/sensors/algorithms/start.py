"""A first design, and the refusal of candidates that cannot determine the parameters."""

from collections.abc import Sequence
from dataclasses import replace
from math import exp

import numpy as np
from scipy.linalg import qr

from fem_inverse.arrays import Array, Indices
from fem_inverse.errors import InputError
from fem_inverse.parallel import concatenate, from_root
from fem_inverse.sensors.candidates import Candidates
from fem_inverse.sensors.criteria import Determinant, LogDeterminant
from fem_inverse.sensors.design import Design, DesignProblem, NullSpace, inverse_root, unseen
from fem_inverse.sensors.readings import depth, flat, squared_norms

_SAMPLE = 6  # candidates for each parameter, among which the first design is sought
_UNSEEN = 1e-9  # a singular value of scaled sensitivities that is taken for zero


def completed(problem: DesignProblem, candidates: Candidates) -> DesignProblem:
    """With `scales` and `pins`, if its criterion can do without some combination. Collective."""
    weighting = problem.weighting
    if weighting is None:
        return problem
    own = _with_prior(np.zeros(weighting.shape[1]), weighting)
    if not len(unseen(weighting[:0], weighting, own, _UNSEEN)):
        return problem
    scales = _with_prior(_scales(candidates), problem.prior)
    blind = NullSpace(
        unseen(flat(_spanning(candidates)[1]), problem.prior, scales, _UNSEEN), scales
    )
    if not (len(blind.directions) and blind.spares(weighting).all()):
        return replace(problem, scales=scales)
    pins = np.sqrt(problem.budget or 1.0) * blind.directions * scales
    return replace(problem, scales=scales, pins=pins)


def first_design(problem: DesignProblem, candidates: Candidates) -> Design:
    """Equal weights on at most n points that differ as much as possible. Collective."""
    comm, (count, n) = candidates.comm, candidates.shape
    # Irregular, since a regular sample of a regular mesh can miss a mode altogether.
    size = min(count, max(_SAMPLE * n, 500))
    index: Indices = np.sort(np.random.default_rng(0).choice(count, size, replace=False))
    rows = candidates.take(index)
    design = from_root(comm, lambda: _spread(problem, index, rows))
    if design is None:
        index, rows = _spanning(candidates)
        _require_span(problem, flat(rows), candidates.names)
        design = Design(problem, index, rows, np.ones(len(index)))
    return from_root(comm, lambda: rescaled(design))


def empty_design(problem: DesignProblem, candidates: Candidates) -> Design:
    return Design(problem, np.zeros(0, dtype=np.int64), candidates.rows[:0].copy(), np.zeros(0))


def rescaled(design: Design) -> Design:
    """The multiple of a design that spends the budget, or about balances gain and cost."""
    problem, n = design.problem, design.rows.shape[-1]
    if problem.budget is not None:
        design = design.spending(problem.budget)
    elif isinstance(problem.criterion, Determinant) and design.root is not None:
        design = design.weighted(design.weights * exp(LogDeterminant().at(design.root).psi / n))
    for _ in range(0 if problem.cost is None else 8):
        if design.value is None:
            break
        ratio = float(design.weights @ design.gains) / design.mass / design.level
        if abs(ratio - 1) < 0.1 or ratio == 0:
            break
        design = design.weighted(design.weights * ratio ** (1 / (problem.criterion.degree(n) + 1)))
    if design.value is None:
        raise InputError(
            "The criterion is not finite at the first design. If it is the determinant, choose "
            "'D', its logarithm. Otherwise rescale the parameters, or give a weaker prior."
        )
    return design


def _spread(problem: DesignProblem, index: Indices, rows: Array) -> Design | None:
    """A design on a sample, unless the sample leaves a combination of parameters nearly unseen."""
    scales = np.sqrt(squared_norms(flat(rows).T))
    chosen = _distinct(rows, scales)
    root = inverse_root(flat(rows[chosen]))
    if root is None or abs(root * scales[:, None]).max() > 1e-3 / _UNSEEN:
        return None
    return Design(problem, index[chosen], rows[chosen], np.ones(len(chosen)))


def _scales(candidates: Candidates) -> Array:
    own = abs(flat(candidates.rows)).max(axis=0, initial=0)
    return concatenate(candidates.comm, [own]).max(axis=0)


def _with_prior(scales: Array, prior: Array) -> Array:
    """Scales that are positive: the prior's, or else 1, where no candidate sees a parameter."""
    scales = np.where(scales > 0, scales, np.sqrt(squared_norms(prior.T)))
    return np.where(scales > 0, scales, 1.0)


def _spanning(candidates: Candidates) -> tuple[Indices, Array]:
    """A few candidates that span what all of them span, and their rows. Collective."""
    own = _distinct(candidates.rows, _scales(candidates))
    index = concatenate(candidates.comm, own + candidates.first)
    return index, candidates.take(index)


def _distinct(rows: Array, scales: Array) -> Indices:
    """At most n candidates, which span what all of them span."""
    if not len(rows):
        return np.zeros(0, dtype=np.int64)
    scaled = flat(rows) / np.where(scales > 0, scales, 1.0)
    order = qr(scaled.T, mode="r", pivoting=True, overwrite_a=True, check_finite=False)[1]
    return np.array([*dict.fromkeys(order[: rows.shape[-1]] // depth(rows))], dtype=np.int64)


def _require_span(problem: DesignProblem, rows: Array, names: Sequence[str]) -> None:
    if not rows.any():
        raise InputError("All sensitivities are zero: no candidate sees any of the parameters.")
    scales = _with_prior(np.sqrt(squared_norms(rows.T)), problem.prior)
    missing = unseen(rows, problem.prior, scales, _UNSEEN)
    if len(missing):
        others = f" ({len(missing)} combinations in all)" if len(missing) > 1 else ""
        raise InputError(
            "The candidates cannot determine the parameters: no measurement changes along "
            f"{_combination(missing, scales, names)}{others}. Add candidates, hold a "
            "parameter fixed, or give a prior: for a field, fi.matern."
        )


def _combination(kernel: Array, scales: Array, names: Sequence[str]) -> str:
    """One direction of a null space in words, with few terms."""
    pivots = qr(kernel, mode="r", pivoting=True)[1][: len(kernel)]
    direction = np.linalg.solve(kernel[:, pivots], kernel)[0]
    terms = np.flatnonzero(abs(direction) > 1e-6 * abs(direction).max())
    factors = (direction / scales)[terms] / (direction / scales)[terms[0]]
    words = [
        f"{'-' if factor < 0 else '+'} {f'{abs(factor):.3g} '.removeprefix('1 ')}{names[k]}"
        for factor, k in zip(factors, terms.tolist(), strict=True)
    ]
    return " ".join([*words[:8], "..."] if len(words) > 8 else words).removeprefix("+ ")
