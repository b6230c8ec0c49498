"""A start for waves in time that skips no cycles: a scan of the modulus, then filtered fits."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from math import inf, sqrt
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from fem_inverse import interrupts
from fem_inverse.arrays import Array
from fem_inverse.control.reduced import Reduced
from fem_inverse.control.terms import Combination
from fem_inverse.errors import SolveError
from fem_inverse.fem.blocks import Block
from fem_inverse.identification.observation import Prediction
from fem_inverse.identification.problem import InverseProblem, Minimize, ProblemPoint
from fem_inverse.identification.time_series import TimeSeries
from fem_inverse.identification.weight_rules import first_weight
from fem_inverse.optimize.protocol import Stopping
from fem_inverse.parallel import global_any, global_sum, inform
from fem_inverse.petsc.algebra import Pair

_FACTORS = 2 ** (np.arange(-8, 9) / 4)  # on the modulus
_BANDS = 1 / 6, 1 / 3, 2 / 3  # the filters' widths, over the waves' own frequency
_STAGE = Stopping(1e-3, max_iterations=3)
_REACH = 4  # of a Gaussian, in its widths


def are_waves(problem: InverseProblem) -> bool:
    """Whether all data are time series of equations with dt(dt(u))."""
    experiments = problem.experiments
    series = sum(isinstance(each, TimeSeries) for each in problem.observations)
    second = all(model.run and model.run.forms.order == 2 for model in experiments.models)
    return second and series == sum(map(len, experiments.data))


def from_low_frequencies(
    problem: InverseProblem, start: PETSc.Vec, weight: float | None, minimize: Minimize
) -> PETSc.Vec:
    """Without a `weight`, each stage takes a large one. Collective."""
    if not (moduli := _moduli(problem)):  # the fit is then linear, or nearly so
        return start
    best = _scanned(problem, start, moduli)
    m, pace = best.m, _angular_frequency(best)
    for band in _BANDS if pace else ():
        if interrupts.requested(problem.comm):
            break
        filtered = _filtered(problem, 1 / (band * pace))
        with suppress(SolveError):
            own = first_weight(filtered.at(m)) if weight is None else weight
            found = minimize(filtered.with_weight(own), m, _STAGE)
            figures = band * pace / 2 / np.pi, found.point.value, found.iterations
            inform(problem.comm, "frequencies to %.3g: J = %.6e after %d iterations", *figures)
            m = found.point.m
    return m


def _moduli(problem: InverseProblem) -> list[Block]:
    """The blocks in the stiffness, or else those in the inertia."""
    run = problem.model.run
    assert run is not None
    for z in run.forms.z[::2]:
        slope = run.forms.residual.slopes.get(z)
        used = {f for form in (slope.forms if slope else ()) for f in form.coefficients()}
        if found := [block for block in problem.blocks if block.function in used]:
            return found
    return []


def _scanned(problem: InverseProblem, start: PETSc.Vec, moduli: list[Block]) -> ProblemPoint:
    """The best fit among multiples of the moduli."""
    scaled, best = (
        problem.blocks.spread(each in moduli for each in problem.blocks),
        problem.at(start),
    )
    if not global_any(problem.comm, scaled & (problem.in_logarithm | (start.array_r != 0))):
        return best
    for factor in _FACTORS[_FACTORS != 1]:
        if interrupts.requested(problem.comm):
            break
        x = start.array_r
        moved = np.where(scaled, np.where(problem.in_logarithm, x + np.log(factor), x * factor), x)
        with suppress(SolveError):
            trial = problem.at(problem.blocks.filled(moved.clip(*problem.bounds.arrays)))
            best = trial if trial.misfit < best.misfit else best
    inform(problem.comm, "scan of %s: misfit = %.6e", moduli[0].name, best.misfit)
    return best


def _sensors(series: TimeSeries) -> Array:
    """For each row the number of its point. The rows of one point are on one rank."""
    return np.asarray(np.unique(series.points, axis=0, return_inverse=True)[1].ravel())


def _angular_frequency(point: ProblemPoint) -> float:
    """The root mean square one of the fit, which unlike the data has no noise. 0 if it has none."""
    changes = squares = 0.0
    for each in point.problem.observations:
        assert isinstance(each, TimeSeries)
        sensors = _sensors(each)
        order = np.lexsort([each.times, sensors])
        values, steps = each.apply(point.states[each.case])[order], np.diff(each.times[order])
        pairs = (np.diff(sensors[order]) == 0) & (steps > 0)
        changes += global_sum(each.comm, np.diff(values, axis=0)[pairs] ** 2 / steps[pairs, None])
        squares += global_sum(each.comm, values[1:][pairs] ** 2 * steps[pairs, None])
    return sqrt(changes / (squares or inf))


def _filtered(problem: InverseProblem, width: float) -> InverseProblem:
    """The problem whose residuals are smoothed in time by a Gaussian of this width."""
    other, experiments = copy(problem), problem.experiments
    other._judged = []
    other.misfits = [
        Reduced(
            model,
            Combination(
                [_Smoothed(s, width) for s in experiments.squares if s.observation.case == case]
            ),
        )
        for case, model in enumerate(experiments.models)
    ]
    return other


class _Smoothed:
    """Half the sum of squares of each sensor's local means, which stand a `width` apart."""

    def __init__(self, plain: Any, width: float) -> None:
        self.series = series = plain.observation
        self.scaling = plain.scaling * np.sqrt(series.measure)
        places = (series.times - series.model.times[0]) / width + _REACH
        centres = places.round().astype(int)[:, None] + np.arange(-_REACH, _REACH + 1)
        bells = np.exp(-((centres - places[:, None]) ** 2) / 2) / sqrt(2 * np.pi)
        keys = _sensors(series)[:, None] * (centres.max(initial=0) + 1) + centres
        means, rows = np.unique(keys.ravel(), return_inverse=True)
        columns = np.arange(len(places)).repeat(centres.shape[1])
        # With this weight, a residual that is slow beside the width keeps its size.
        weights = bells.ravel() / np.sqrt(np.bincount(rows, bells.ravel()))[rows]
        self.filter = csr_array((weights, (rows, columns)), (len(means), len(places)))

    def at(self, u: PETSc.Vec, m: PETSc.Vec, near: object = None) -> "_SmoothedAt":
        return _SmoothedAt(self, self.series.at(u, m))


@dataclass
class _SmoothedAt:
    term: _Smoothed
    prediction: Prediction
    matrix = None

    def _means(self, residual: Array) -> Array:
        return np.asarray(self.term.filter @ (self.term.scaling * residual))

    def _back(self, means: Array) -> Pair:
        return self.prediction.transposed(self.term.scaling * (self.term.filter.T @ means))

    @cached_property
    def _residual(self) -> Array:
        series = self.term.series
        return self._means(self.prediction.values - series.baseline - series.measured)

    @cached_property
    def value(self) -> float:
        return global_sum(self.term.series.comm, self._residual**2) / 2

    @cached_property
    def derivative(self) -> Pair:
        return self._back(self._residual)

    def hessian(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        return self._back(self._means(self.prediction.change(du, dm)))

    gauss_newton = hessian
