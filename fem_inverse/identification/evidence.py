"""A prior's deviation and length, and the noise, chosen to make the data most probable.

Linearised, the data are normal with the covariance G C G^T + W^-1. With H = G^T W G = R R^T, all
that depends on the prior lies in the few columns of R. All calls are collective.
"""

from collections.abc import Callable
from math import exp, log

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from fem_inverse import interrupts
from fem_inverse.arrays import Array
from fem_inverse.doubts import doubt, ignoring_doubts
from fem_inverse.fem.spaces import cell_size
from fem_inverse.identification.likelihood import free_values
from fem_inverse.identification.priors.covariances import Covariance, Covariances, Matern
from fem_inverse.identification.priors.spectrum import informed_space
from fem_inverse.identification.problem import InverseProblem, ProblemPoint
from fem_inverse.parallel import inform
from fem_inverse.petsc.algebra import column_products
from fem_inverse.standard_errors import inverted

_ROUNDS, _SETTLED = 10, 0.03
_VALUES = 5  # measured ones for each that is chosen
_REACH = 2.5  # of a logarithm in one round
_LONGEST, _LEAST = 3.0, 1e-4  # a length over the body's size, and a deviation over the first


def by_evidence(
    problem: InverseProblem,
    start: PETSc.Vec,
    minimize: Callable[[InverseProblem, PETSc.Vec], ProblemPoint],
    *,
    noise: bool,
) -> tuple[InverseProblem, PETSc.Vec]:
    """The problem with the chosen values, and a start that is near its minimum."""
    assert problem.prior is not None
    parts, experiments = problem.prior.parts, problem.experiments
    chosen = [(k, name) for k, part in enumerate(parts) for name in part.open]
    limits = np.log([_limits(parts[k], name) for k, name in chosen] or np.ones((0, 2)))
    if noise and not experiments.states_noise:
        size = sum(each.scale for each in experiments.squares)
        problem = problem.with_prior(problem.prior, 0.01 * (2 * size) ** 0.5 or 1.0)
    for _ in range(_ROUNDS):
        with ignoring_doubts():
            point = minimize(problem, start)
        if interrupts.requested(problem.comm):
            return problem, point.m
        before = np.log([getattr(parts[k], name) for k, name in chosen])
        ends = np.vstack([limits - before[:, None], [-np.inf, np.inf] if noise else [0, 0]])
        changes = _Linearised(point, chosen).best(ends.clip(-_REACH, _REACH))
        # Three digits, so that a run on other ranks finds the same, and can be resumed.
        parts = _changed(parts, chosen, changes, lambda value: float(f"{value:.3g}"))
        level = experiments.noise_factor or 1.0
        factor = float(f"{level * exp(changes[-1]):.3g}") / level if noise else 1.0
        problem, start = problem.with_prior(Covariances(problem.blocks, parts), factor), point.m
        told = [f"{name} {getattr(parts[k], name):g}" for k, name in chosen]
        told += [f"noise {experiments.typical_noise:.3g}"] * noise
        inform(problem.comm, "By the evidence: %s", ", ".join(told))
        if abs(changes).max() < _SETTLED:
            break
    else:
        doubt(problem.comm, "The choice by the evidence has not settled. State more of its values.")
    if (values := free_values(point, 0)) < _VALUES * (len(chosen) + noise):
        doubt(
            problem.comm, "The evidence of %d values is too weak for this choice. State it.", values
        )
    for (k, name), ends in zip(chosen, limits, strict=True):
        if abs(log(value := getattr(parts[k], name)) - ends).min() < _SETTLED:
            doubt(
                problem.comm,
                "The evidence does not fix the prior's %s for %s: it has run to its limit, %.3g. "
                "State it.",
                *(name, parts[k].block.name, value),
            )
    return problem, start


def _limits(part: Covariance, name: str) -> tuple[float, float]:
    if name == "std":
        return _LEAST * part.std, part.std / _LEAST**2
    return min(cell_size(part.block.mesh), part.length), _LONGEST * part.extent


def _changed(
    parts: list[Covariance],
    chosen: list[tuple[int, str]],
    changes: Array,
    rounding: Callable[[float], float] = float,
) -> list[Covariance]:
    parts = [*parts]
    for (k, name), change in zip(chosen, changes, strict=False):
        parts[k] = parts[k].with_(**{name: rounding(getattr(parts[k], name) * exp(change))})
    return parts


class _Linearised:
    """Minus the log evidence, by the logarithms of factors on the chosen values and the noise."""

    def __init__(self, point: ProblemPoint, chosen: list[tuple[int, str]]) -> None:
        problem = point.problem
        prior, variance, comm = problem.prior, problem.experiments.variance, problem.comm
        assert prior is not None and variance is not None
        self._prior, self._chosen, free = prior, chosen, ~problem.held[:, None]
        # Numbers without a prior follow the others.
        known = problem.blocks.spread(
            any(p.block is b for p in prior.parts) for b in problem.blocks
        )
        flat = problem.blocks.gather_numbers(~known & ~problem.held)
        columns = np.array([c.array_r for c in point._columns]).reshape(len(flat), len(free)).T
        following = columns[:, flat] @ inverted(point.information[np.ix_(flat, flat)]).root

        def hessian(x: Array) -> Array:
            followed = following @ comm.allreduce(following.T @ (free * x))
            return np.asarray(free * (point.smoothing_columns(free * x) - followed) / variance)

        values, Z = informed_space(prior, hessian)[0].pairs
        count = np.count_nonzero(values > max(1e-6, 1e-13 * values.max(initial=0)))
        roots, Z = np.sqrt(values[:count]), Z[:, :count]
        slope = free * point._terms_derivative.array_r[:, None] / variance
        residual = comm.allreduce(Z.T @ prior.mass(prior.unroot(slope)))[:, 0] / roots
        self._R = prior.root(Z) * roots
        self._data = comm.allreduce((point.m.array_r - prior.mean) @ self._R) - residual
        self._rest = max(2 * point.misfit / variance - residual @ residual, 0.0)
        self._others = max(free_values(point, following.shape[1]) - count, 0)

    def __call__(self, changes: Array) -> tuple[float, Array]:
        prior, comm, noise = self._prior, self._prior.comm, exp(2 * changes[-1])
        parts = _changed(prior.parts, self._chosen, changes)
        images = [part.unroot(self._R[prior.blocks.slices[part.block]]) for part in parts]
        massive = [part.mass(Y) for part, Y in zip(parts, images, strict=True)]
        grams = [comm.allreduce(Y.T @ MY) for Y, MY in zip(images, massive, strict=True)]
        covariance = sum(grams) + noise * np.eye(len(self._data))
        lower = np.linalg.cholesky(covariance + np.diag(1e-13 * covariance.diagonal()))
        inverse = scipy.linalg.cho_solve((lower, True), np.eye(len(lower)))
        weights = inverse @ self._data
        pull = inverse - np.outer(weights, weights)  # twice the derivative by the covariance
        slopes = []
        for k, name in self._chosen:
            if name == "length" and isinstance(part := parts[k], Matern):
                stretched = column_products(part.stretching(), images[k])
                slopes.append(-comm.allreduce(np.vdot(part.unroot(massive[k]) @ pull, stretched)))
            else:
                slopes.append(np.vdot(pull, grams[k]))
        slopes.append(noise * np.trace(pull) - self._rest / noise + self._others)
        value = np.log(lower.diagonal()).sum() + (weights @ self._data + self._rest / noise) / 2
        PETSc.garbage_cleanup(comm)
        return float(value + self._others * changes[-1]), np.array(slopes)

    def best(self, bounds: Array) -> Array:
        from scipy.optimize import minimize

        start, options = np.zeros(len(bounds)).clip(*bounds.T), {"gtol": 1e-2, "ftol": 1e-8}
        found = minimize(self, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return np.asarray(found.x)
