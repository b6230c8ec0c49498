"""A design problem, and a design for it: weights on a few candidates. Nothing here communicates."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, isfinite, log
from typing import Self

import numpy as np
from scipy.linalg import lapack, qr, svd

from fem_inverse.arrays import Array, Indices, Mask
from fem_inverse.sensors.criteria import Criterion, Value
from fem_inverse.sensors.readings import flat, scaled, squared_norms

_ILL_CONDITIONED = 1e4  # of a factor with scaled columns. Beyond it, forming M loses too much.
_SINGULAR = 1e13
_UNSEEN = 1e-11  # a singular value of scaled sensitivities that is put down to rounding
_ESTIMABLE = 1e-8  # the share of a combination that may lie in directions that are not seen


@dataclass(frozen=True, eq=False)
class DesignProblem:
    """Minimise Psi(M) + cost * mass, or Psi(M) with mass = budget. One of the two is None.

    M = prior^T prior + the sum of w s s^T, so `prior` is a root of the prior information. It has
    n columns and any number of rows.

    With `scales`, the largest sensitivity to each parameter, a singular M counts if it determines
    all that the criterion weighs. Searches go without, since they need an inverse. They add `pins`
    to the prior, which hold the combinations that no candidate sees and the criterion ignores.
    `floor` is a part of Psi that no measurement lowers.
    """

    criterion: Criterion
    prior: Array
    cost: float | None = None
    budget: float | None = None
    scales: Array | None = None
    pins: Array | None = None
    singular: bool = False  # whether M may be singular at the optimum
    floor: float = 0.0

    @property
    def weighting(self) -> Array | None:
        """W, if the criterion has one."""
        return getattr(self.criterion, "weighting", None)

    def within_budget(self, weights: Array) -> Array:
        """The multiple of the weights that spends the budget, if there is one."""
        return weights if self.budget is None else weights * (self.budget / weights.sum())

    def regular(self) -> Self:
        """The problem as a search sees it."""
        if self.scales is None or self.weighting is None:
            return self
        prior = self.prior if self.pins is None else np.vstack([self.prior, self.pins])
        free = unseen(prior[:0], np.vstack([self.weighting, prior]), self.scales, _UNSEEN)
        return replace(self, prior=prior, scales=None, pins=None, singular=bool(len(free)))


@dataclass(frozen=True, eq=False)
class NullSpace:
    """The directions in which no measurement changes: orthonormal rows, in scaled parameters."""

    directions: Array
    scales: Array

    def spares(self, combinations: Array) -> Mask:
        """Whether each row is a combination of the parameters that is determined all the same."""
        own = combinations / self.scales
        return squared_norms(own @ self.directions.T) <= _ESTIMABLE**2 * squared_norms(own)


@dataclass(frozen=True, eq=False)
class Design:
    """Weights on the candidates `index`, whose sensitivities are `rows`. Some may be zero.

    Where the criterion is not finite, `value` is None, and there are no gains. With `prices` the
    mass is what the weights cost. Searches go without those.
    """

    problem: DesignProblem
    index: Indices
    rows: Array
    weights: Array
    prices: Array | None = None

    def weighted(self, weights: Array) -> Self:
        return replace(self, weights=weights)

    def spending(self, mass: float) -> Self:
        """The multiple that has this mass."""
        return self.weighted(self.weights * (mass / self.mass))

    def support(self) -> Self:
        """The same design without its points of weight zero."""
        keep = self.weights > 0
        return self if keep.all() else self.picked(keep)

    def picked(self, which: Indices | Mask) -> Self:
        """The same design from some points, among which are all that have a weight."""
        prices = None if self.prices is None else self.prices[which]
        return self._same(self.index[which], self.rows[which], self.weights[which], prices)

    def extended(self, index: Indices, rows: Array, prices: Array | None = None) -> Self:
        """The same design with more points, of weight zero. Those it has already are skipped."""
        new = ~np.isin(index, self.index)
        return self._same(
            np.r_[self.index, index[new]],
            np.vstack([self.rows, rows[new]]),
            np.r_[self.weights, np.zeros(new.sum())],
            None if prices is None else np.r_[self.prices, prices[new]],
        )

    def joined(self, other: "Design") -> Self:
        return self.extended(other.index, other.rows, other.prices)

    def _same(self, index: Indices, rows: Array, weights: Array, prices: Array | None) -> Self:
        twin = replace(self, index=index, rows=rows, weights=weights, prices=prices)
        known = {"null_space", "root", "value", "gain_factor"} & vars(self).keys()
        vars(twin).update({name: vars(self)[name] for name in known})
        return twin

    @property
    def mass(self) -> float:
        return float(self.weights.sum() if self.prices is None else self.weights @ self.prices)

    @cached_property
    def null_space(self) -> NullSpace | None:
        """What a singular M leaves open, if the criterion ignores all of it."""
        scales, weighting = self.problem.scales, self.problem.weighting
        if scales is None or weighting is None:
            return None
        directions = unseen(flat(self.rows[self.weights > 0]), self.problem.prior, scales, _UNSEEN)
        found = NullSpace(directions, scales)
        return found if len(directions) and found.spares(weighting).all() else None

    @property
    def factor(self) -> Array:
        """A matrix F with F^T F = M."""
        used = self.weights > 0
        measured = flat(scaled(np.sqrt(self.weights[used]), self.rows[used]))
        return np.vstack([measured, self.problem.prior])

    @cached_property
    def root(self) -> Array | None:
        """The upper triangular C with C C^T = 1/M. With a `null_space` it has fewer columns."""
        if (blind := self.null_space) is None:
            return inverse_root(self.factor)
        seen = svd(blind.directions)[2][len(blind.directions) :].T / blind.scales[:, None]
        root = inverse_root(self.factor @ seen)
        return None if root is None else seen @ root

    @cached_property
    def value(self) -> Value | None:
        value = None if self.root is None else self.problem.criterion.at(self.root)
        return value if value is not None and isfinite(value.psi) else None

    @property
    def objective(self) -> float:
        return self.psi + (self.problem.cost or 0.0) * self.mass

    @property
    def psi(self) -> float:
        return self.value.psi + self.problem.floor if self.value else inf

    @property
    def size(self) -> float:
        """The scale on which differences of the objective are judged."""
        assert self.value is not None
        return self.value.size + (self.problem.cost or 0.0) * self.mass

    @cached_property
    def gain_factor(self) -> Array:
        """The matrix R with g(x) = |R s(x)|^2."""
        assert self.value is not None and self.root is not None
        return self.value.factor @ self.root.T

    @cached_property
    def gains(self) -> Array:
        """g at the design's own points."""
        return squared_norms(self.rows @ self.gain_factor.T)

    def hessian(self) -> Array:
        assert self.value is not None and self.root is not None
        return self.value.sensors_hessian(self.rows @ self.root)

    @property
    def level(self) -> float:
        """What the gains of an optimal design equal on its support, and nowhere exceed."""
        return self.problem.cost or float(self.weights @ self.gains) / self.mass

    @property
    def imbalance(self) -> float:
        """How far the gains on the support are from the level. The gap can be the square of it."""
        return float(self.weights @ abs(self.gains - self.level))

    def gap(self, peak: float) -> float:
        """A bound on objective minus optimum, given the largest gain of all candidates.

        It comes from convexity: the tangent plane at a multiple of M lies below Psi.
        """
        assert self.value is not None
        cost, peak = self.problem.cost, max(peak, self.gains.max(initial=0.0))
        if cost is None:
            return float(self.weights @ (peak - self.gains))
        t, k = cost / max(peak, cost), self.problem.criterion.degree(self.rows.shape[-1])
        if k == 0:
            shortfall = self.value.size * (t - 1 - log(t))
        else:
            shortfall = self.value.psi * (k * (t - 1) - (k + 1) * np.expm1(k / (k + 1) * log(t)))
        return max(float(shortfall + self.weights @ (cost - t * self.gains)), 0.0)


def unseen(rows: Array, prior: Array, scales: Array, tolerance: float) -> Array:
    """The directions of the scaled parameters that neither rows nor prior see, as rows."""
    known = prior / scales
    known = known / np.sqrt(squared_norms(known)).clip(min=1e-300)[:, None]
    seen = np.vstack([rows / scales, known, np.zeros((len(scales),) * 2)])
    _, singular, axes = svd(seen, full_matrices=False)
    return axes[singular <= tolerance * singular[0]]


def inverse_root(rows: Array) -> Array | None:
    """The upper triangular C with C C^T = 1/(rows^T rows), or None if that does not exist."""
    n, scales = rows.shape[1], np.sqrt(squared_norms(rows.T))
    if len(rows) < n or not (np.isfinite(scales).all() and scales.all()):
        return None
    unit = rows / scales
    upper, failed = lapack.dpotrf(unit.T @ unit)
    inverse = upper if failed else lapack.dtrtri(upper)[0]
    if failed or not abs(inverse).max() < _ILL_CONDITIONED:
        inverse, failed = lapack.dtrtri(qr(unit, mode="r", check_finite=False)[0][:n])
        if failed or not abs(inverse).max() < _SINGULAR:
            return None
    return inverse / scales[:, None]
