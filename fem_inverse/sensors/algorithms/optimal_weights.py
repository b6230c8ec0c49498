"""The best weights on a fixed set of points, by Newton's method. Nothing here communicates.

With 100 to 225 sine modes, leaving out one shortcut multiplies the time of a design by: a single
Newton step for many points 2.1, its damping 1.7, the multiplicative step after it 2.1, pinning
weights in blocks 1.8, by a Schur complement 1.5, and in two rounds 1.1.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve, lapack

from fem_inverse.arrays import Array, Indices, Mask
from fem_inverse.optimize.line_search import ARMIJO, backtrack
from fem_inverse.sensors.design import Design

_FAR, _VERY_FAR = 1e-3, 1e-1  # of the gap relative to the objective
_MANY = 200  # points
_UNRESOLVED = 1e-10  # a relative decrease that the objective cannot confirm


def optimal_weights(design: Design, gap: float, allowed: float, *, exact: bool) -> Design:
    """Newton steps until the gap on the design's own points is small, without weights of zero.

    `gap` is the last one known over all candidates. While that is wide the steps are damped.
    """
    # Many points make a Newton step dearer than a sweep, so their weights only keep pace.
    steps = 50 if exact or len(design.index) <= _MANY else 1
    goal = max(allowed / 10, gap * (1e-6 if exact else 1e-3))
    for _ in range(steps):
        own = max(design.gap(0.0), design.imbalance)
        if own <= goal:
            break
        distance = max(gap, own) / design.size if steps == 1 else own / design.size
        better = newton_step(design, 1e-3 if distance > _FAR else 1e-12)
        better = better.support() if steps == 1 and better is not design else better
        for _ in range(2 if distance > _VERY_FAR or better is design else 0):
            better = rebalance(better)
        if better is design:
            break
        design = better
    return design.support()


def rebalance(design: Design) -> Design:
    """The multiplicative step, which is exact for n points and quick to mend tiny weights."""
    degree = design.problem.criterion.degree(design.rows.shape[-1])
    power = getattr(design.problem.criterion, "power", degree)
    weights = design.weights * (design.gains / design.level) ** (1 / (power + 1))
    trial = design.weighted(design.problem.within_budget(weights))
    return trial if trial.objective < design.objective else design


def newton_step(design: Design, shift: float) -> Design:
    """One step to the minimum of the quadratic model over weights that are not negative."""
    hessian, slope = design.hessian(), design.level - design.gains
    scales = np.sqrt(hessian.diagonal().clip(min=1e-300))
    hessian /= scales
    hessian /= scales[:, None]
    fixed_mass = None if design.problem.budget is None else 1 / scales
    room = design.weights * scales
    step = _Model(hessian, slope / scales, room, fixed_mass, shift).minimise()
    target = design.problem.within_budget((room + step) / scales)
    decrease = -float(slope @ (step / scales))
    slack = _UNRESOLVED * design.size if decrease < _UNRESOLVED * design.size else 0.0

    def trial(t: float) -> Design | None:
        moved = design.weighted((1 - t) * design.weights + t * target)
        return (
            moved if moved.objective <= design.objective - ARMIJO * t * decrease + slack else None
        )

    return (backtrack(trial) if decrease > 0 else None) or design


def solve_with_ones(matrix: Array, load: Array, *, shift: float, growth: float) -> Array:
    """The solutions for `load` and for a load of ones, as two rows.

    Neighbouring points make a Hessian all but singular. So its diagonal rises by the share `shift`,
    which is multiplied by `growth` until there is a Cholesky factor.
    """
    scales = np.sqrt(abs(matrix.diagonal()))
    scaled = matrix / scales / scales[:, None]
    diagonal = scaled.diagonal().copy()
    while True:
        np.fill_diagonal(scaled, diagonal + shift)
        factor, failed = lapack.dpotrf(scaled)
        if not failed or shift > 1:
            loads = np.c_[load, np.ones(len(load))] / scales[:, None]
            return cho_solve((factor, False), loads, check_finite=False).T / scales
        shift *= growth


class _Model:
    """Minimise d.H d / 2 + slope.d over d >= -room, and with normal.d = 0 if there is a normal.

    H has a unit diagonal, to which `shift` is added: it is singular for neighbouring points.
    """

    def __init__(
        self, hessian: Array, slope: Array, room: Array, normal: Array | None, shift: float
    ) -> None:
        self.hessian, self.slope, self.room, self.normal = hessian, slope, room, normal
        self._diagonal = np.einsum("ii->i", hessian)
        self._diagonal += shift
        self._shift = shift
        self._index: Indices = np.zeros(0, dtype=np.int64)  # of the weights in the last factor
        self._factor = np.zeros((0, 0))

    def __call__(self, step: Array) -> float:
        return float(step @ (self.hessian @ step / 2 + self.slope))

    def minimise(self) -> Array:
        """By active sets. A large model gets few rounds, since Newton's method goes on anyway."""
        step, free = np.zeros_like(self.slope), (self.room > 0) | (self.slope < 0)
        for _ in range(2 if len(step) > _MANY else 20):
            trial, multiplier = self._pin_in_blocks(free.copy())
            if not self(trial) < self(step):
                trial, multiplier = self._pin_in_turn(step, free.copy())
                if not self(trial) < self(step):
                    break
            step, free = trial, trial > -self.room
            pull = self.hessian @ step + self.slope + multiplier
            if not (pull[~free] < 0).any():
                break
            free |= pull < 0
        return step

    def _pin_in_blocks(self, free: Mask) -> tuple[Array, Array | float]:
        """Pin all weights that come out negative at once. That is fast, but may not descend."""
        while True:
            step, multiplier = self._solve(free)
            negative = step < -self.room
            if not negative.any():
                return step, multiplier
            free &= ~negative

    def _pin_in_turn(self, step: Array, free: Mask) -> tuple[Array, Array | float]:
        """Walk from `step` towards each minimum, and pin the first weight that reaches zero."""
        while True:
            target, multiplier = self._solve(free)
            negative = np.flatnonzero(target < -self.room)
            if not len(negative):
                return target, multiplier
            ratios = ((self.room + step)[negative] / (step - target)[negative]).clip(min=0)
            step = np.maximum(step + ratios.min() * (target - step), -self.room)
            free[negative[ratios == ratios.min()]] = False

    def _solve(self, free: Mask) -> tuple[Array, Array | float]:
        """The minimum with all other weights at zero, and the force of the constraint on mass."""
        step = np.where(free, 0.0, -self.room)
        if not free.any():
            return step, 0.0
        inverse = self._inverse(free)
        step -= inverse(self.slope + self.hessian @ step)
        if self.normal is None:
            return step, 0.0
        response = inverse(self.normal)
        size = (self.normal @ step) / (self.normal @ response)
        return step - size * response, size * self.normal

    def _inverse(self, free: Mask) -> Callable[[Array], Array]:
        """Solves for the free weights. A few newly pinned ones cost only a Schur complement."""
        pinned = np.flatnonzero(~free[self._index])
        if len(self._index) - len(pinned) != free.sum() or 10 * len(pinned) > free.sum() - _MANY:
            self._factorize(np.flatnonzero(free))
            pinned = pinned[:0]
        index, factor = self._index, self._factor
        units = np.zeros((len(index), len(pinned)), order="F")
        units[pinned, np.arange(len(pinned))] = 1.0
        held = np.linalg.qr(lapack.dtrtrs(factor, units, lower=1)[0])[0] if len(pinned) else units

        def solve(load: Array) -> Array:
            half = lapack.dtrtrs(factor, (load * free)[index], lower=1)[0]
            result = np.zeros_like(load)
            result[index] = lapack.dtrtrs(factor, half - held @ (half @ held), lower=1, trans=1)[0]
            return result * free

        return solve

    def _factorize(self, index: Indices) -> None:
        while True:
            block = self.hessian.take(index, axis=0).take(index, axis=1)
            self._factor, failed = lapack.dpotrf(block.T, lower=1, overwrite_a=1, clean=0)
            if not failed:
                self._index = index
                return
            self._shift *= 100
            self._diagonal += self._shift
