"""Constraints on integrals, met by the method of multipliers (Hestenes, Powell, Rockafellar)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from math import isnan
from numbers import Real

import numpy as np
import pandas as pd
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.descent import Descent
from fem_inverse.control.integrals import as_term
from fem_inverse.control.objective_point import ObjectivePoint
from fem_inverse.control.problem import ReducedProblem, TermLike
from fem_inverse.control.reduced import Solved
from fem_inverse.errors import InputError
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.progress import STALLED, UNBOUNDED, exhausted
from fem_inverse.optimize.protocol import Minimum
from fem_inverse.parallel import inform

_FIRST_PENALTY = 10.0  # the objective's sizes that a violation of the constraint's size costs
_PROGRESS, _GROWTH = 0.25, 10.0  # a violation that falls less raises its penalty
_HOPELESS = 1e11  # the objective's sizes that a violation of the constraint's size may come to cost
_ROUGH, _FINEST = 1e-4, 1e-17  # tolerances of one minimisation
_ROUNDS = 60
# Iterations, doubled whenever they run out, so that a run cut short is nearly feasible.
_FIRST_ROUND = 25


@dataclass(frozen=True)
class Constraint:
    """Limits on a functional: ``lower <= functional(u, m) <= upper``, or ``== equal``.

    Parameters
    ----------
    functional
        In any form that the objective of `minimize` may have.
    name : str
        What results and messages call it. By default "constraint 0" and so on.
    """

    functional: TermLike
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None
    equal: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        called = f"The constraint '{self.name}'" if self.name else "A constraint"
        given = [side for side in (self.lower, self.upper, self.equal) if side is not None]
        if not all(isinstance(side, Real) and not isnan(side) for side in given):
            raise InputError(f"{called} needs numbers as its limits, not {given}.")
        if not np.isfinite(given).any() or (self.equal is not None and len(given) > 1):
            raise InputError(f"{called} needs lower, upper or both; or else equal.")
        low, high = self.limits
        if low > high:
            raise InputError(f"{called} cannot be met: lower is {low:g}, and upper {high:g}.")

    @property
    def limits(self) -> tuple[float, float]:
        if self.equal is not None:
            return self.equal, self.equal
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )


@dataclass(frozen=True)
class AugmentedLagrangian:
    """J + sum of (new^2 - old^2) / (2 penalty), with the old multipliers and their `update`."""

    lower: Array
    upper: Array
    multipliers: Array
    penalties: Array

    def update(self, values: Array) -> Array:
        shifted = values + self.multipliers / self.penalties
        return np.asarray(self.penalties * (shifted - shifted.clip(self.lower, self.upper)))

    def __call__(self, values: Array) -> tuple[float, Array, Array]:
        old, new = self.multipliers, self.update(values[1:])
        active = (new != 0) | (self.lower == self.upper)
        value = values[0] + ((new - old) * (new + old) / (2 * self.penalties)).sum()
        return float(value), np.append(1.0, new), np.append(0.0, self.penalties * active)


class Multipliers:
    """The outer loop around an optimiser. All calls are collective."""

    def __init__(self, problem: ReducedProblem, constraints: Sequence[Constraint]) -> None:
        if not all(isinstance(each, Constraint) for each in constraints):
            raise InputError("constraints must be a list of fem_inverse.Constraint.")
        self._problem = problem
        self.names = [each.name or f"constraint {i}" for i, each in enumerate(constraints)]
        if len({*self.names}) < len(self.names):
            raise InputError(f"Give each constraint its own name, not {', '.join(self.names)}.")
        self._terms = [as_term("constraint", c.functional, problem.model) for c in constraints]
        low, high = np.array([each.limits for each in constraints], dtype=float).reshape(-1, 2).T
        self._outer = AugmentedLagrangian(low, high, np.zeros_like(low), np.ones_like(low))

    def minimize(
        self, descent: Descent, start: PETSc.Vec, bounds: Bounds, tolerance: float
    ) -> Minimum[ObjectivePoint]:
        """Minimise the augmented Lagrangian, update its multipliers, and repeat."""
        if not self._terms:
            return descent.run(self._problem, start, bounds, descent.tolerance)
        first, gain = self._first_penalties(bounds.project(start))
        self._outer, before = replace(self._outer, penalties=first), np.inf
        inner, length = max(_ROUGH, descent.tolerance), _FIRST_ROUND
        done = 0
        while (note := descent.restart.replay()) is not None:
            done, inner, length, before, *arrays = note
            multipliers, penalties = map(np.array, arrays)
            self._outer = replace(self._outer, multipliers=multipliers, penalties=penalties)
        for number in range(done, _ROUNDS):
            if number > done:
                arrays = [self._outer.multipliers, self._outer.penalties]
                descent.restart.note(None, [number, inner, length, before, *arrays])
            outer, left = self._outer, max(descent.limit - descent.new_iterations, 0)
            problem = self._problem.combined(self._terms, outer)
            ended = descent.restart.next_has_ended
            limit = 0 if ended else min(length, left)
            found = descent.run(problem, start, bounds, inner, limit)
            if found.reason == UNBOUNDED and self._complaint(point := found.point, tolerance):
                self._outer = replace(outer, penalties=outer.penalties * _GROWTH**2)
                continue
            point, start = found.point, found.point.m
            multipliers = outer.update(np.array(point.others))
            self._outer = replace(outer, multipliers=multipliers)
            # The distance from a limit that is passed, or that has a multiplier without being met.
            gaps = abs(multipliers - outer.multipliers) / outer.penalties
            failing = gaps > tolerance * self._sizes(point)
            inform(
                self._problem.comm, "constraints: %s", ", ".join(f"{c:.8g}" for c in point.others)
            )
            if found.reason == exhausted(limit):
                if ended or limit < left:
                    length *= 2
                    continue
                found = replace(found, reason=exhausted(descent.limit))
            if not (found.converged or found.reason == STALLED):
                break
            final = inner <= descent.tolerance if found.converged else inner == descent.tolerance
            if final and not failing.any():
                return found
            slow = failing & (gaps > _PROGRESS * np.asarray(before))
            penalties = outer.penalties * np.where(slow, _GROWTH, 1.0)
            costs = penalties * np.maximum(self._sizes(point), gaps) ** 2
            if (costs[slow] > _HOPELESS * max(gain, abs(point.objective))).any():
                found = replace(found, reason="no point was found that meets all constraints")
                break
            self._outer, before = replace(self._outer, penalties=penalties), gaps
            # A minimisation must resolve what the next change of the multipliers is worth.
            worth = (
                1e-3
                * (penalties * gaps**2)[failing].min(initial=np.inf)
                / (abs(point.value) or 1.0)
            )
            inner = max(min(worth, inner), _FINEST) if failing.any() else descent.tolerance
        else:
            found = replace(found, reason="the multipliers of the constraints do not settle")
        return replace(
            found, converged=False, reason=found.reason + self._complaint(point, tolerance)
        )

    def _slopes(self, point: ObjectivePoint) -> list[PETSc.Vec]:
        """The derivative of each constraint by the unknown."""
        parts = point.solved.expansion.parts[1:]
        return [point.chain(Solved(point.solved.point, part).derivative) for part in parts]

    def _sizes(self, point: ObjectivePoint) -> Array:
        """Of each constraint: its limit or, if that is zero, the parts that cancel in it."""
        values = np.array(point.others)
        nearest = np.where(
            abs(values - self._outer.lower) < abs(values - self._outer.upper),
            self._outer.lower,
            self._outer.upper,
        )
        if nearest.all():
            return np.asarray(abs(nearest))
        change = abs(point.parameter / point.chain(self._problem.blocks.filled(1.0)))
        parts = [abs(slope).dot(change) for slope in self._slopes(point)]
        return np.asarray(np.where(nearest != 0, abs(nearest), np.maximum(parts, abs(values))))

    def _first_penalties(self, start: PETSc.Vec) -> tuple[Array, float]:
        """The penalties of the first round, and the size of the objective that sets them."""

        def objective_alone(values: Array) -> tuple[float, Array, Array]:
            return values[0], np.eye(len(values))[0], np.zeros(len(values))

        point = self._problem.combined(self._terms, objective_alone).at(start)
        values = np.array(point.others)
        # The square of how far each moves, for a rise of the objective by a half.
        reach = np.array([abs(a.dot(point.precondition(a))) for a in self._slopes(point)])
        missing = values - values.clip(self._outer.lower, self._outer.upper)
        price = (missing**2 / np.where(reach > 0, reach, np.inf)).max()
        fall = abs(point.value) or point.derivative.dot(point.precondition(point.derivative))
        gain, sizes = max(fall, price) or 1.0, np.maximum(self._sizes(point), abs(values))
        sizes = np.where(sizes > 0, sizes, np.sqrt(gain * reach))
        return _FIRST_PENALTY * gain / np.where(sizes > 0, sizes, 1.0) ** 2, gain

    def _complaint(self, point: ObjectivePoint, tolerance: float) -> str:
        values = np.array(point.others)
        limits = values.clip(self._outer.lower, self._outer.upper)
        failures = [
            f"'{self.names[i]}' is {values[i]:.6g}, "
            f"{'above' if values[i] > limits[i] else 'below'} its limit {limits[i]:.6g}"
            for i in np.flatnonzero(abs(values - limits) > tolerance * self._sizes(point))
        ]
        return f": {', and '.join(failures)}" if failures else ""

    def table(self, point: ObjectivePoint) -> pd.DataFrame:
        """Each constraint's value, limits and multiplier."""
        outer = self._outer
        columns = {"name": self.names, "value": point.others, "lower": outer.lower}
        return pd.DataFrame(columns | {"upper": outer.upper, "multiplier": outer.multipliers})
