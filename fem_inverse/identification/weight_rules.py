"""Choosing the weight of the regulariser: the discrepancy principle and the L-curve."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from math import exp, inf, log, nan, sqrt
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from fem_inverse import interrupts
from fem_inverse.control.restart import Restart
from fem_inverse.distributed.order import global_median
from fem_inverse.errors import SolveError
from fem_inverse.identification.likelihood import MEDIAN_SIZE
from fem_inverse.identification.observation import Rows
from fem_inverse.identification.patterns import leaves_only_noise
from fem_inverse.identification.problem import InverseProblem, ProblemPoint
from fem_inverse.identification.weight_path import (
    DECADE,
    LEVEL,
    MET,
    predicted,
    tangent,
    weight_step,
)
from fem_inverse.optimize.progress import STALLED, exhausted
from fem_inverse.optimize.protocol import Minimum
from fem_inverse.parallel import inform

Solve = Callable[[float, PETSc.Vec, float], Minimum[ProblemPoint]]
"""Minimises with a weight from a start, to a tolerance."""

_DECADES = 12  # how far from the first weight a search goes
_ROUGH = 1e-6  # the tolerance of a trial
_APPROACH, _NEWTON_TRIALS = 1e-2, 14  # the tolerance of Newton's trials, and their most


def rms_residual(point: ProblemPoint, *, in_noise: bool = False) -> float:
    """The RMS of fit minus data, over all scalar values that count, maybe in standard deviations.

    Under a robust loss the latter is estimated from the median, which outliers do not move.
    """
    problem, squares, sizes = point.problem, np.zeros(2), []
    for each in problem.experiments.main:
        at = point.states[each.case], point.parameter
        if in_noise and problem.robust and isinstance(each, Rows):
            sizes.append(abs(each.residual(*at, in_noise=True))[each.weights > 0])
        else:
            squares += each.squares(*at, in_noise=in_noise)
    if sizes:
        return global_median(problem.comm, np.concatenate(sizes)) / MEDIAN_SIZE
    return sqrt(squares[0] / squares[1]) if problem.observations else nan


def first_weight(point: ProblemPoint) -> float:
    """A large weight: a tenth of that at which both terms bend alike along a smooth direction."""
    problem, penalties = point.problem, point.problem.penalties
    ruled = penalties.ruled or [block for block, factor in penalties.factors.items() if factor]
    probe = problem.only(ruled, problem.probe)
    return (
        0.1
        * sum(map(point.curvature, ruled))
        / (probe.dot(point.penalty.gauss_newton(probe)) or inf)
        or 1.0
    )


@dataclass(frozen=True)
class Trial:
    weight: float
    misfit: float
    regularizer: float
    rms_residual: float


class _Outcome(NamedTuple):
    """What a search learns from one minimisation. `in_noise` is the residual over the noise."""

    converged: bool
    reason: str
    value: float
    misfit: float
    regularizer: float
    rms_residual: float
    in_noise: float
    only_noise: bool
    slope: float = nan
    correction: float = 0.0

    @property
    def gap(self) -> float:
        """The logarithm of `in_noise`."""
        return log(max(self.in_noise, 1e-100))


class WeightSearch:
    """Solves for one weight after another, each from the solution for the nearest so far.

    What a checkpoint's run has solved is taken from the notes of its `restart`.
    """

    def __init__(
        self,
        solve: Solve,
        problem: InverseProblem,
        start: PETSc.Vec,
        tolerance: float,
        restart: Restart,
        usual_limit: int,
    ) -> None:
        self._given_up = exhausted(usual_limit)  # whereas a user's own limit ends the search
        self._solve, self._problem, self._start = solve, problem, start
        self._tolerance, self._restart = tolerance, restart
        self._starts: dict[float, PETSc.Vec] = {}
        self._latest: Minimum[ProblemPoint] | None = None
        self._move: PETSc.Vec | None = None  # of the latest minimum, with the weight
        self.trials: list[Trial] = []

    @property
    def _values(self) -> int:
        return sum(each.used * len(each.names) for each in self._problem.observations)

    @cached_property
    def _first(self) -> float:
        return first_weight(self._problem.at(self._start))

    def _minimize(self, weight: float, tolerance: float) -> Minimum[ProblemPoint]:
        nearest = min(self._starts, key=lambda known: abs(log(known / weight)), default=nan)
        self._latest = self._solve(weight, self._starts.get(nearest, self._start), tolerance)
        self._starts[weight] = self._latest.point.m
        return self._latest

    def _try(
        self, weight: float, tolerance: float, *, patterns: bool = False, slope: bool = False
    ) -> _Outcome:
        # Rounded, since the first weight depends on the ranks within the solvers' tolerance.
        subject, self._latest = f"{weight:.2e} {tolerance:.0e}", None
        if (note := self._restart.replay(subject)) is not None:
            if self._restart.iterate is not None:
                self._starts[weight] = self._restart.iterate
            return _Outcome(*note)
        result, regularizer = self._minimize(weight, tolerance), self._problem.regularizer
        point, penalty = result.point, result.point.penalty.value
        if not regularizer.quadratic:  # without its value for a flat field
            penalty -= regularizer.at(regularizer.reference).value
        outcome = _Outcome(
            result.converged,
            result.reason,
            point.value,
            point.misfit,
            penalty,
            rms_residual(point),
            rms_residual(point, in_noise=True) if self._problem.experiments.noisy else nan,
            patterns and result.converged and leaves_only_noise(point),
        )
        met = tolerance <= self._tolerance and abs(outcome.gap) < MET
        if slope and result.converged and not met:
            self._move, rate, correction = tangent(point)
            outcome = outcome._replace(slope=rate, correction=correction)
        self._restart.note(subject, outcome)
        return outcome

    def _last(self, **changes: Any) -> Minimum[ProblemPoint]:
        """The solution of the last trial."""
        found = self._latest or self._minimize(self.trials[-1].weight, self._tolerance)
        return replace(found, **changes) if found.converged else found

    def _noting(self, weight: float, result: _Outcome) -> _Outcome:
        self.trials.append(Trial(weight, result.misfit, result.regularizer, result.rms_residual))
        if result.converged:
            inform(
                self._problem.comm, "weight %.3e: RMS residual %.4e", weight, result.rms_residual
            )
        return result

    def _gap(self, weight: float, target: float) -> tuple[_Outcome, float]:
        """The outcome, and log(residual / noise) - target, exactly enough to trust its sign.

        An excess e of the objective J leaves an error of about sqrt(e J) in the misfit.
        """
        tolerance = max(self._tolerance, _ROUGH)
        while True:
            result = self._try(weight, tolerance)
            gap = result.gap - target
            allowed = 0.1 * min(max(abs(gap), MET), 1) * result.misfit / (result.value or 1.0)
            needed = max(min(allowed**2, self._tolerance if abs(gap) < MET else 1), 1e-15)
            if tolerance <= needed or not result.converged:
                return self._noting(weight, result), gap
            tolerance = needed / 4

    def _sloped(self, weight: float, rough: float, last: bool) -> _Outcome:
        """A rough minimum with its slope; solved again if the roughness hides the residual."""
        rough = max(self._tolerance, rough)
        result = self._try(weight, self._tolerance if last else rough, slope=True)
        if abs(result.correction) > max(0.03, abs(result.gap) / 4):
            result = self._try(weight, max(self._tolerance, rough / 100), slope=True)
        return self._noting(weight, result)

    def _approach(self, weight: float) -> bool:
        """Newton's method, from rough minima. Tells whether its last trial ends the search.

        It is fast, but nothing that it learns is exact enough to conclude that no weight will do.
        """
        gap, steepest, low, high, share = inf, 0.0, 0.0, inf, 1.0
        wild: list[float] = []
        for _ in range(_NEWTON_TRIALS):
            last = abs(gap) < 10 * MET  # or so it seems
            result = self._sloped(weight, _APPROACH * share * min(abs(gap) / 0.1, 1), last)
            if not result.converged:
                return result.reason not in (STALLED, self._given_up)
            if last and abs(result.gap) < MET:
                return True
            gap = result.gap + result.correction
            steepest, far = max(steepest, result.slope), not abs(gap) < 5 * DECADE * result.slope
            if abs(gap) > 0.03:  # which no roughness explains
                low, high = (weight, high) if gap < 0 else (low, weight)
            if gap < 0:  # what fits the noise may be wild, and is no start for the slow search
                wild.append(weight)
            if low > 0.9 * high:  # yet the residual is not near the noise
                break
            if far and (gap < 0 or not 2 * result.slope > steepest) and not 0 < low < high < inf:
                break
            step = weight_step(gap, result.slope)
            if not low < weight * exp(step) < high:
                step = (log(low / weight) + log(high / weight)) / 2
            weight *= exp(step)
            # The next minimum's excess must be small against its misfit, which is this part of J.
            share = min(exp(step), 1) * result.misfit / result.value
            if self._latest is not None and self._move is not None:
                self._starts[weight] = self._next_start(self._latest.point, self._move, step)
        self._starts = {w: m for w, m in self._starts.items() if w > max(wild, default=0)}
        return False

    def _next_start(self, point: ProblemPoint, move: PETSc.Vec, step: float) -> PETSc.Vec:
        """The predicted minimum, if that is the better start and takes only one solve to check."""
        if not all(own.operators.linear_in_state for own in self._problem.experiments.models):
            return point.m
        weight = point.problem.weight * exp(step)
        with suppress(SolveError):
            there = self._problem.with_weight(weight)._ahead(predicted(point, move, step))
            if there.value < point.value + (weight - point.problem.weight) * point.penalty.value:
                return there.m
        return point.m

    def discrepancy(self, start: PETSc.Vec, weight: float | None) -> Minimum[ProblemPoint]:
        """The weight at which the residual is as large as the noise, to 0.1 %.

        A `weight` that is near it comes with its minimum as `start`.
        """
        if not self._problem.robust:  # whose median has no slope
            self._starts[weight := weight or self._first] = start
            if self._approach(weight):
                return self._last()
        self.trials.clear()
        result, gaps = self._meet(0.0)
        if not result.converged or abs(gaps[-1]) < MET:
            return self._last()
        if max(gaps) < 0:
            note = "even the smoothest parameter fits the data within the noise"
            self._minimize(self.trials[-1].weight, self._tolerance)
            return self._last(reason=note)
        # N draws of noise have an RMS that is off by 1 / sqrt(2 N), and no fit removes all of it.
        chance = 1 / sqrt(2 * self._values)
        if min(gaps) < 0:  # a weight has two minima, and the smoother may do
            note = "the residual jumps past the noise as the weight changes"
            pairs = zip(gaps, self.trials, strict=True)
            gap, weight = min((gap, own.weight) for gap, own in pairs if gap > 0)
            if gap < chance and 0 < self._gap(weight, 0.0)[1] < chance:
                return self._last(reason=f"{note}, and the fit just above it is within chance")
            return self._last(converged=False, reason=f"{note}. Give the weight")
        if (least := min(gaps)) < 3 * chance:
            self._meet(least + chance / 2)
            note = (
                f"no weight brings the residual below {exp(least):.4g} times the noise, which is "
                "within chance, and the weight is chosen for a residual just above that"
            )
            return self._last(reason=note)
        note = (
            f"no weight meets the discrepancy principle: the residual stays {exp(least):.3g} "
            "times the noise. The noise is larger than stated, or the model does not fit "
            "within its bounds"
        )
        return self._last(converged=False, reason=note)

    def levelled(self) -> Minimum[ProblemPoint]:
        """The discrepancy principle, for a model whose own error may keep it above the noise.

        The weight falls until the residual meets the noise or levels off. If it has then gained no
        more than a fit of noise would, the first weight is taken.
        """
        weight, steepest, gaps = self._first, 0.0, []
        for _ in range(_DECADES):
            result = self._sloped(weight, _APPROACH / 10, last=False)
            if not result.converged:
                return self._last()
            gaps.append(result.gap + result.correction)
            steepest = max(steepest, result.slope)
            if gaps[-1] < result.slope:  # the noise is near
                return self.discrepancy(self._starts.get(weight, self._start), weight)
            falling = result.slope < 0.7 * steepest
            if (falling and result.slope < 1.25 * LEVEL) or (steepest < LEVEL and len(gaps) > 4):
                break
            weight /= 10 if result.slope > 5 * LEVEL or not falling else sqrt(10)
        if steepest < LEVEL and gaps[0] - gaps[-1] < self._start.size / self._values / 2:
            weight = self._first
        found = self._minimize(weight, self._tolerance)
        ratio = rms_residual(found.point, in_noise=True)
        return self._last(reason=f"the residual levels off at {ratio:.3g} times the noise")

    def _meet(self, target: float) -> tuple[_Outcome, list[float]]:
        """By decades until the target is passed, and then by Brent's method."""
        gaps: dict[float, float] = {}
        latest: list[_Outcome] = []

        def miss(x: float) -> float:
            """Zero ends the search."""
            if x not in gaps:
                result, gaps[x] = self._gap(exp(x), target)
                latest[:] = [result]
            return gaps[x] if latest[0].converged and abs(gaps[x]) >= MET else 0.0

        x = first = log(self._first)
        while (gap := miss(x)) * gaps[first] > 0:
            if len(gaps) > 6 if gap < 0 else len(gaps) > _DECADES or _levels_off([*gaps.values()]):
                break
            x -= np.sign(gap) * log(10)
        if gap * gaps[first] < 0:
            from scipy.optimize import brentq  # which takes 9 MB, and is seldom needed

            brentq(miss, *[*gaps][-2:], xtol=1e-6, maxiter=30, disp=False)
        return latest[0], [*gaps.values()]

    def l_curve(self) -> Minimum[ProblemPoint]:
        """The weight of largest curvature of log misfit against log regulariser."""
        for step in range(2 * _DECADES):
            weight = self._first * 10 ** (-step / 2)
            rough = max(self._tolerance, _ROUGH)
            result = self._noting(weight, self._try(weight, rough, patterns=step == 0))
            if result.only_noise:
                note = "the smoothest parameter leaves a residual without any pattern"
                self._minimize(weight, self._tolerance)
                return self._last(reason=note)
            if not result.converged and (step < 3 or result.reason == interrupts.REASON):
                return self._last()
            curve = np.log(
                [[max(t.misfit, 1e-300), max(t.regularizer, 1e-300)] for t in self.trials]
            )
            curvatures = _curvature(curve if result.converged else curve[:-1])
            past_corner = (
                len(curvatures) > 2
                and max(curvatures[-2:]) < 0.7 * curvatures.max()
                and curvatures.max() > 0
            )
            if not result.converged or (past_corner and _steep(curve)):
                break
        if curvatures.max() <= 0:
            note = "the L-curve has no corner. Give the weight"
            return self._last(converged=False, reason=note)
        return self._minimize(self.trials[1 + int(curvatures.argmax())].weight, self._tolerance)


def _levels_off(gaps: list[float]) -> bool:
    """Whether the residual falls ever more slowly, and would not arrive in ten more decades."""
    falls = -np.diff(gaps)
    return len(falls) >= 3 and falls[-1] < 0.5 * falls.max() and 10 * falls[-1] < gaps[-1]


def _steep(curve: np.ndarray) -> bool:
    run, rise = abs(curve[-1] - curve[-2])
    return bool(rise > run)


def _curvature(curve: np.ndarray) -> np.ndarray:
    """Of the circles through three successive points; positive at the corner of an L."""
    a, b = np.diff(curve[:-1], axis=0), np.diff(curve[1:], axis=0)
    lengths = np.prod([np.linalg.norm(side, axis=1) for side in (a, b, a + b)], axis=0)
    return np.asarray(2 * (a[:, 1] * b[:, 0] - a[:, 0] * b[:, 1]) / np.maximum(lengths, 1e-9))
