"""Path-following, the paper's Algorithm 3: densities on all candidates that shrink to points.

Each stage minimises F(w) + epsilon / 2 * sum of w^2 / volume over w >= 0 by a semismooth Newton
method. Each rank holds the weights of its own candidates.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, sqrt
from typing import Self

import numpy as np
from scipy.linalg import qr

from fem_inverse.arrays import Array, Mask
from fem_inverse.errors import InputError
from fem_inverse.optimize.krylov import conjugate_gradients
from fem_inverse.optimize.line_search import ARMIJO, backtrack
from fem_inverse.parallel import concatenate, global_any, global_max, global_sum
from fem_inverse.sensors.algorithms.optimal_weights import solve_with_ones
from fem_inverse.sensors.algorithms.progress import CertifiedDesign, Progress
from fem_inverse.sensors.algorithms.start import first_design, rescaled
from fem_inverse.sensors.candidates import Candidates, owned
from fem_inverse.sensors.design import Design, DesignProblem
from fem_inverse.sensors.gains import best, gains
from fem_inverse.sensors.readings import depth, flat, scaled

_NEWTON_STEPS, _CG_STEPS = 100, 500
_PATIENCE = 6  # stages in which the gap does not narrow, once the penalty no longer explains it
_UNRESOLVED = 1e-11  # a relative decrease that the objective cannot confirm


def path_following(
    design: Design,
    candidates: Candidates,
    progress: Progress,
    *,
    epsilon: float | None = None,
    final_epsilon: float = 0.0,
) -> CertifiedDesign:
    """Divide epsilon by sqrt(10) until the gap without the penalty is narrow enough. Collective.

    Parameters
    ----------
    epsilon : float, optional
        The first weight of the penalty. By default an even density would pay a tenth of its cost
        again, whatever the units. The paper takes 1e-3.
    final_epsilon : float
        The last one, to end early with a design that is still spread out.
    """
    if not (0 <= final_epsilon < inf and (epsilon is None or 0 < epsilon < inf)):
        raise InputError(
            "epsilon must be positive and final_epsilon not negative, and both finite, but they "
            f"are {epsilon} and {final_epsilon}."
        )
    comm, problem = candidates.comm, design.problem
    design = rescaled(design) if design.mass else first_design(problem, candidates)
    if not design.mass:
        progress.record(design, 0.0)
        return progress.end(design, design.gap(best(candidates, design).top))
    volumes = candidates.volumes.clip(min=1e-12 * global_max(comm, candidates.volumes))
    epsilon = epsilon or 0.1 * design.level * global_sum(comm, volumes) / design.mass
    weights, (mine, local) = np.zeros(len(volumes)), owned(candidates, design.index)
    np.add.at(weights, local, design.weights[mine])

    least, idle = inf, 0
    while True:
        last = epsilon <= final_epsilon * (1 + 1e-9)
        epsilon = max(epsilon, final_epsilon)
        density = _minimise(_Density(problem, candidates, epsilon / volumes, weights))
        design, weights = density.gathered(), density.weights
        gap = design.gap(best(candidates, design).top)
        explained = gap < 100 * density.pressure * design.mass
        idle, least = 0 if gap < least / 2 or explained else idle + 1, min(least, gap)
        reason = progress.record(design, gap)
        if last:
            reason = f"the final epsilon of {final_epsilon:g} was reached"
        elif idle >= _PATIENCE:
            reason = "a smaller epsilon no longer narrows the gap"
        if reason or gap <= progress.allowed(design):
            return progress.end(design, gap, reason or "")
        epsilon /= sqrt(10)


@dataclass(frozen=True, eq=False)
class _Density:
    """Weights on this rank's candidates, under the penalty stiffness * w^2 / 2. All collective."""

    problem: DesignProblem
    candidates: Candidates
    stiffness: Array
    weights: Array

    def sum(self, values: Array) -> float:
        return global_sum(self.candidates.comm, values)

    def weighted(self, weights: Array) -> Self:
        """With the nearest weights that are not negative, scaled to spend the budget."""
        weights = weights.clip(min=0)
        if self.problem.budget is not None:
            weights *= self.problem.budget / self.sum(weights)
        return replace(self, weights=weights)

    def gathered(self) -> Design:
        candidates, used = self.candidates, np.flatnonzero(self.weights)
        parts = used + candidates.first, candidates.rows[used], self.weights[used]
        return Design(self.problem, *(concatenate(candidates.comm, part) for part in parts))

    @cached_property
    def condensed(self) -> Design:
        """A design of at most n made-up sensors a rank, with the same information matrix."""
        used = np.flatnonzero(self.weights)
        rows = flat(scaled(np.sqrt(self.weights[used]), self.candidates.rows[used]))
        if len(rows) > rows.shape[1]:
            rows = qr(rows, mode="raw", overwrite_a=True, check_finite=False)[1]
        rows = concatenate(self.candidates.comm, rows)
        return Design(self.problem, np.arange(len(rows)), rows, np.ones(len(rows)))

    @cached_property
    def objective(self) -> float:
        value, prices = self.condensed.value, self.stiffness * self.weights / 2
        return value.psi + self.sum(self.weights * (prices + self._cost)) if value else inf

    @cached_property
    def size(self) -> float:
        assert self.condensed.value is not None
        return self.condensed.value.size + self._cost * self.sum(self.weights)

    @cached_property
    def gradient(self) -> Array:
        """Under a budget, it includes an estimate of the multiplier."""
        net = gains(self.candidates.rows, self.condensed) - self.stiffness * self.weights
        budget = self.problem.budget
        return (self._cost if budget is None else self.sum(self.weights * net) / budget) - net

    @cached_property
    def residual(self) -> float:
        """The largest violation of the conditions for a minimum, as a gain."""
        violations = np.where(self.weights > 0, abs(self.gradient), -self.gradient)
        return global_max(self.candidates.comm, violations)

    @cached_property
    def pressure(self) -> float:
        """The most that the penalty adds to the cost of a sensor."""
        return global_max(self.candidates.comm, self.stiffness * self.weights)

    @property
    def _cost(self) -> float:
        return self.problem.cost or 0.0


def _minimise(here: _Density) -> _Density:
    """Damped Newton steps, until the residual is small beside the penalty or stops falling."""
    idle = 0
    for _ in range(_NEWTON_STEPS):
        if here.residual <= 1e-6 * here.pressure or idle >= 3:
            break
        trials = (_backtrack(here, step) for step in _Newton(here).steps())
        better = next(filter(None, trials), None)
        if better is None:
            break
        level = here.objective - better.objective < 1e-3 * _UNRESOLVED * here.size
        idle += level and better.residual > here.residual / 2
        here = better
    return here


def _backtrack(here: _Density, step: Array) -> _Density | None:
    """Armijo's rule along the projection of a step."""
    noise = _UNRESOLVED * here.size

    def trial(t: float) -> _Density | None:
        moved = here.weighted(here.weights + t * step)
        promise = here.sum(here.gradient * (here.weights - moved.weights))
        allowed = here.objective - ARMIJO * promise + (noise if promise < noise else 0.0)
        return moved if promise > 0 and moved.objective <= allowed else None

    return backtrack(trial, trials=40)


class _Newton:
    """The quadratic model on the active set: the candidates that have weight or would gain it."""

    def __init__(self, here: _Density) -> None:
        root, value = here.condensed.root, here.condensed.value
        assert root is not None and value is not None
        self.here, self.value, self.comm = here, value, here.candidates.comm
        self.active = active = np.flatnonzero((here.weights > 0) | (here.gradient < 0))
        self.z = here.candidates.rows[active] @ root
        self.weights, self.gradient = here.weights[active], here.gradient[active]
        self.stiffness, self.fixed_mass = here.stiffness[active], here.problem.budget is not None

    def steps(self) -> Iterator[Array]:
        """A step that pins the weights which would turn negative, and two to fall back on."""
        here, free = self.here, np.ones(len(self.active), dtype=bool)
        step = unpinned = self._solve(free, np.zeros(len(free)))
        while here.sum((self.weights + step).clip(max=0)) < -1e-6 * here.sum(abs(step)):
            free &= self.weights + step > 0
            step = self._solve(free, np.where(free, step, -self.weights))
        yield self._padded(step)
        yield self._padded(unpinned)
        descent = -self.gradient * self.weights  # cannot be cut short by a weight near zero
        yield self._padded(descent / max(here.residual, 1e-300))

    def _padded(self, step: Array) -> Array:
        full = np.zeros_like(self.here.weights)
        full[self.active] = step
        return full

    def _apply(self, z: Array, step: Array) -> Array:
        """The criterion's Hessian on the whitened rows `z` times a step, without forming it."""
        change = self.comm.allreduce(flat(z).T @ flat(scaled(step, z)))
        bent = np.einsum("ij,ij->i", flat(z) @ self.value.curvature(change), flat(z))
        return np.asarray(bent.reshape(len(z), depth(z)).sum(axis=1))

    def _solve(self, free: Mask, step: Array) -> Array:
        """The minimum of the model over the free entries of `step`, from their present values."""
        if not global_any(self.comm, free):
            return step
        direct = self.here.sum(free) <= max(600, 12 * self.z.shape[-1])
        if direct:
            step = np.where(free, 0.0, step)
        if self.fixed_mass:
            shares = free / self.stiffness
            step = step - shares * (self.here.sum(step) / self.here.sum(shares))
        load = -(self.gradient + self.stiffness * step + self._apply(self.z, step))
        solve = self._cholesky if direct else self._conjugate_gradients
        step[free] += solve(self.z[free], self.stiffness[free], load[free])
        return step

    def _cholesky(self, z: Array, stiffness: Array, load: Array) -> Array:
        """For few points, which every rank gathers."""
        first = sum(self.comm.allgather(len(z))[: self.comm.rank])
        matrix = self.value.sensors_hessian(concatenate(self.comm, z))
        np.fill_diagonal(matrix, matrix.diagonal() + concatenate(self.comm, stiffness))
        load = concatenate(self.comm, load)
        step, response = solve_with_ones(matrix, load, shift=1e-13, growth=100)
        if self.fixed_mass:
            step -= response * (step.sum() / response.sum())
        return step[first : first + len(z)]

    def _conjugate_gradients(self, z: Array, stiffness: Array, load: Array) -> Array:
        """For many points. Over the penalty, the matrix is the identity plus one of low rank."""
        add, compliance = self.here.sum, self.here.sum(1 / stiffness)

        def balanced(force: Array) -> Array:
            return force - add(force / stiffness) / compliance if self.fixed_mass else force

        return conjugate_gradients(
            lambda step: balanced(stiffness * step + self._apply(z, step)),
            balanced(load),
            lambda force: balanced(force) / stiffness,
            lambda a, b: add(a * b),
            lambda _: 1e-4,
            max_iterations=_CG_STEPS,
        )[0]
