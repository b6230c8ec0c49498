"""Which parameters the data determine, and their intervals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.parallel import collective_errors, concatenate
from fem_inverse.sensorimotor.box import Box, BoxedObjective
from fem_inverse.sensorimotor.forward import Alternation
from fem_inverse.sensorimotor.moments import Moments
from fem_inverse.sensorimotor.objective import Objective
from fem_inverse.sensorimotor.parameters import Cost
from fem_inverse.sensorimotor.sampling import SamplingError
from fem_inverse.sensorimotor.system import System
from fem_inverse.standard_errors import StandardErrors

CLOSE = 0.02  # fits whose J + 1 differ by less than this share are taken as equally good
_FACTOR = 3.0  # how far a parameter may move among those, and still count as determined
_SURE = 0.87  # of a noise: an interval that starts above this lies 8 standard errors from zero
_CLEAR = 3.0  # standard errors from zero, without which it does not count so either


def _free_costs(system: System, box: Box) -> list[int]:
    """The costs, if scaling them together is left open: that is, unless a fixed one sets it."""
    costs = [k for k, p in enumerate(system.parameters) if isinstance(p, Cost) and box.upper[k] > 0]
    return costs if all(k in box.free for k in costs) else []


def normalised(system: System, theta: Array, cost: int | None) -> Array:
    """Scaling all costs together changes no movement. `theta` may hold many sets, one a row."""
    if cost is None:
        return theta
    costs = np.array([isinstance(p, Cost) for p in system.parameters])
    return np.where(costs, theta / theta[..., [cost]].clip(min=1e-300), theta)


def bootstrap(
    objective: Objective,
    data: Moments,
    box: Box,
    x: Array,
    count: int,
    seed: int,
    comm: MPI.Intracomm,
) -> Array:
    """A row of parameters for each resampling of the trials, fitted from near `x`. Collective."""
    assert data.trials is not None
    weights: Mapping[str, float] = {name: objective.weights.get(name, 0) for name in data.series()}
    mine, fits = np.arange(comm.rank, count, comm.size), []
    with collective_errors(comm):
        for k in mine:
            random = np.random.default_rng([seed, 1, int(k)])
            picks = random.integers(len(data.trials), size=len(data.trials))
            try:
                again = Objective(
                    objective.system, Moments.of(data.trials[picks], data.names), weights
                )
            except InputError:  # one trial, drawn every time
                again = objective
            boxed = BoxedObjective(again, box)
            # From `x` itself, what the data do not determine would stay put, and look certain.
            shaken = boxed.from_logs(boxed.to_logs(x) + random.normal(0, 0.7, len(x)))[0]
            fits.append(boxed.theta(boxed.refine(boxed.descend(shaken)[0])[0]))
    order = np.argsort(concatenate(comm, mine))
    return concatenate(comm, np.reshape(fits, (-1, len(box.lower))))[order]


@dataclass(frozen=True, eq=False)
class Verdict:
    """The parameters over the reference cost, a word for each, and with trials their intervals."""

    theta: Array
    status: tuple[str, ...]
    intervals: Array | None
    standard_errors: StandardErrors | None


class Identifiability:
    """Says what the data determine, around the best fit `theta`.

    `rivals` are other fits that are as good, and `resampled` those of a bootstrap, one a row.
    """

    def __init__(
        self, objective: Objective, box: Box, theta: Array, rivals: Array, resampled: Array
    ) -> None:
        self._system, self._box, self._theta = objective.system, box, theta
        self._objective = objective
        self._rivals, self._resampled = np.vstack([theta, rivals]), resampled
        found = Alternation(self._system.terms, theta)
        self._slopes = objective.jacobian(found, box.free, 10)
        self._allowed = CLOSE * objective.misfit(theta) + 1e-16
        self._influences = objective.influences()
        self._is_cost = np.array([isinstance(p, Cost) for p in self._system.parameters])

    def verdict(self) -> Verdict:
        """Judge by the slopes, and then fit again without each noise that is barely determined.

        Those fits count as rivals if they are as good.
        """
        first = self._by_the_slopes()
        if first.intervals is None:
            return first
        low, noises = first.intervals[:, 0], self._system.terms.squared
        sure = low > _SURE * first.theta
        doubtful = np.flatnonzero(noises & ~sure & (np.array(first.status) == "determined"))
        rivals = [theta for k in doubtful if (theta := self._without(int(k))) is not None]
        self._rivals = np.vstack([self._rivals, *rivals])
        return self._by_the_slopes() if rivals else first

    def _without(self, noise: int) -> Array | None:
        """The best fit with a noise at its lower bound, if the sampling error allows that one.

        One noise can stand in for another at a distance that the slopes do not see.
        """
        assert self._influences is not None
        theta, upper = self._theta.copy(), self._box.upper.copy()
        theta[noise] = upper[noise] = self._box.lower[noise]
        boxed = BoxedObjective(self._objective, replace(self._box, upper=upper))
        if len(boxed.free):
            theta = boxed.theta(boxed.descend(theta[boxed.free])[0])
        with np.errstate(all="ignore"):
            best, other = (
                self._objective.residuals(Alternation(self._system.terms, at))
                for at in (self._theta, theta)
            )
            error = np.linalg.norm(self._influences @ (other - best)) / np.linalg.norm(other - best)
            return theta if other @ other - best @ best < (_CLEAR * error) ** 2 else None

    def _by_the_slopes(self) -> Verdict:
        """Costs are judged against the one that determines most of them, whatever their order.

        They are divided by the first cost, or if that might be zero, by the first of those.
        """
        costs, theta = _free_costs(self._system, self._box), self._theta
        if not costs:
            return self._verdict(self._statuses(None), None)
        weighty = [k for k in costs if theta[k] > self._box.floor[k]] or costs[:1]
        tables = {k: self._statuses(k) for k in weighty}
        groups = {k: [j for j in costs if j == k or tables[k][j] == "determined"] for k in weighty}
        effects = dict(zip(self._box.free, np.linalg.norm(self._slopes, axis=0), strict=True))
        pivot = max(weighty, key=lambda k: (len(groups[k]), effects[k] * theta[k]))
        status, cost = tables[pivot], groups[pivot][0]
        if len(groups[pivot]) == 1:
            status, cost = tables[weighty[0]], weighty[0]
        else:
            status[pivot] = "determined"
            if (ends := self._intervals(pivot)) is not None and ends[weighty[0], 0] > 0:
                cost = weighty[0]
        status[cost] = "reference"
        return self._verdict(status, cost)

    def _verdict(self, status: list[str], cost: int | None) -> Verdict:
        theta, errors = normalised(self._system, self._theta, cost), None
        if (error := self._sampling(cost)) is not None:
            free, covariance = self._box.free[self._box.free != cost], np.zeros([len(theta)] * 2)
            factors = np.where(
                self._is_cost & (cost is not None), 1 / (self._theta[cost or 0] or 1), 1
            )[free]
            covariance[np.ix_(free, free)] = error.covariance() * np.outer(factors, factors)
            caveat = (
                "They are linearised. The result's intervals also hold other fits that are as good."
            )
            errors = StandardErrors(
                self._system.names, theta, covariance, caveats=[caveat], freedom=error.freedom
            )
        return Verdict(theta, tuple(status), self._intervals(cost), errors)

    def _sampling(self, cost: int | None) -> SamplingError | None:
        if self._influences is None:
            return None
        moving = self._box.free != cost
        free, slopes = self._box.free[moving], self._slopes[:, moving]
        squared = self._system.terms.squared[free]
        return SamplingError.of(self._theta[free], squared, slopes, self._influences)

    def _intervals(self, cost: int | None) -> Array | None:
        """From the sampling error, and wide enough for the rivals and the bootstrap."""
        if (error := self._sampling(cost)) is None:
            return None
        box, ends = self._box, np.array([self._theta] * 2)
        free = box.free[box.free != cost]
        ends[:, free] = error.intervals(box.lower[free] < 0)
        relative = self._is_cost & (cost is not None)  # which the box does not bound
        ends = ends.clip(np.where(relative, 0, box.lower), np.where(relative, np.inf, box.upper))
        others = [normalised(self._system, rows, cost) for rows in (ends, self._rivals)]
        if len(self._resampled):
            fits = normalised(self._system, self._resampled, cost)
            others.append(np.percentile(fits, [2.5, 97.5], axis=0))
        return np.column_stack([np.vstack(others).min(axis=0), np.vstack(others).max(axis=0)])

    def _reach(self, cost: int | None) -> Array:
        """How far each logarithm can move, with the others following, at an equally good fit."""
        free, reach = self._box.free, np.zeros(len(self._theta))
        x, floor, moving = abs(self._theta[free]), self._box.floor[free], free != cost
        squared, allowed = self._system.terms.squared[free], np.sqrt(self._allowed)
        slopes = self._slopes * np.where(squared, 2 * (x**2 + floor**2), x + floor)
        # The others follow only within a factor of some 100, beyond which nothing is linear.
        damped = np.vstack([slopes[:, moving], allowed / 5 * np.eye(moving.sum())])
        reach[free[moving]] = allowed * np.linalg.norm(np.linalg.pinv(damped, rcond=0), axis=1)
        return reach

    def _statuses(self, cost: int | None) -> list[str]:
        """A word for each parameter, with the costs over `cost`."""
        box, theta, floors = self._box, self._theta, self._box.floor.copy()
        if cost is not None:
            floors[self._is_cost] /= max(theta[cost], 1e-300)
        others, intervals = normalised(self._system, self._rivals, cost), self._intervals(cost)
        others = others if intervals is None else np.vstack([others, intervals.T])
        with np.errstate(all="ignore"):
            spread = abs(np.log((abs(others) + floors) / (abs(others[0]) + floors))).max(axis=0)
        vague = ~(np.maximum(self._reach(cost), spread) <= np.log(_FACTOR))
        if (error := self._sampling(cost)) is not None:
            vague[box.free[box.free != cost]] |= ~(abs(error.values) > _CLEAR * error.errors)

        def word(k: int) -> str:
            if k not in box.free or k == cost:
                return "reference" if k == cost else "fixed"
            if abs(theta[k]) < box.floor[k] and not spread[k] > np.log(_FACTOR):
                return "negligible"
            if vague[k]:
                return "undetermined"
            limited = min(theta[k] - box.lower[k], box.upper[k] - theta[k]) < 1e-3 * abs(theta[k])
            relative = cost is not None and self._is_cost[k]
            return "at a bound" if limited and not relative else "determined"

        return [word(k) for k in range(len(theta))]
