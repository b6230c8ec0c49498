"""Equality constraints by an augmented Lagrangian: Algorithm 1 of Sproll and Schiela.

A subproblem is left early. Without that, the case `semg` takes 1.2 times the steps with adaptive
quadrature.
"""

from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc
from scipy.linalg import cholesky, lstsq, solve_triangular

from fem_inverse.arrays import Array
from fem_inverse.errors import require_choice, require_count, require_number
from fem_inverse.optimize.progress import exhausted
from fem_inverse.petsc.algebra import gather, scatter
from fem_inverse.semg.curve.inexact_sqp import FIRST_TOLERANCE, inexact_sqp
from fem_inverse.semg.curve.protocol import (
    Constraint,
    InexactObjective,
    InexactPoint,
    gather_matrix,
)

MULTIPLIERS = ("simple", "least-squares")
_CONTRACTION, _GROWTH = 0.5, 10.0  # c1 and c2
_ROUGH = 0.1  # a subproblem is left once a step gains less than this share of the penalty term
_RANK = 1e-4  # equations weaker than this, beside the strongest, count as dependent
_STALLED = 1e-3  # a minimum may have kinks, but promises less than this share of the value


@dataclass(frozen=True, slots=True)
class ConstrainedIteration:
    """One row of the history. `step` and `constraint` are norms."""

    iteration: int
    objective: float
    step: float
    constraint: float
    penalty: float
    quadrature_points: int


@dataclass(frozen=True, slots=True)
class ConstrainedMinimum[E: InexactPoint]:
    """The last iterate of a run, its multiplier and penalty, and why the run ended."""

    point: E
    multiplier: PETSc.Vec
    penalty: float
    converged: bool
    reason: str
    history: tuple[ConstrainedIteration, ...]

    @property
    def iterations(self) -> int:
        return self.history[-1].iteration


@dataclass(frozen=True, slots=True)
class _Augmentation:
    """The term <multiplier + penalty G / 2, G>."""

    constraint: Constraint
    like: PETSc.Vec
    product: Array
    multiplier: Array
    penalty: float

    def violation(self, m: Array) -> Array:
        return gather(self.constraint.values(scatter(m, self.like)))

    def norm(self, m: PETSc.Vec) -> float:
        g = self.violation(gather(m))
        return float(np.sqrt(g @ self.product @ g))

    def value(self, m: Array) -> float:
        g = self.violation(m)
        return float((self.multiplier + self.penalty / 2 * g) @ self.product @ g)

    def derivatives(self, m: Array) -> tuple[Array, Array]:
        at = scatter(m, self.like)
        g, jacobian = self.constraint.values(at), gather_matrix(self.constraint.jacobian(at))
        weights = self.product @ (self.multiplier + self.penalty * gather(g))
        curvature = gather_matrix(self.constraint.curvature(at, scatter(weights, g)))
        return weights @ jacobian, self.penalty * jacobian.T @ self.product @ jacobian + curvature


def least_squares_multiplier(
    derivative: Array, jacobian: Array, metric: Array, product: Array, guess: Array
) -> Array:
    """The multiplier that leaves the least of the gradient, in `metric`: equation (3.2).

    `product` is that of the multipliers. Of several solutions, this is the nearest to `guess`.
    """
    left, right = cholesky(metric, lower=True), cholesky(product, lower=True)
    adjoint = solve_triangular(left, jacobian.T @ right, lower=True)
    rest = solve_triangular(left, derivative + jacobian.T @ product @ guess, lower=True)
    correction: Array = solve_triangular(right.T, lstsq(adjoint, -rest, cond=_RANK)[0])
    return guess + correction


def augmented_lagrangian[E: InexactPoint](
    objective: InexactObjective[E],
    constraint: Constraint,
    start: PETSc.Vec,
    *,
    multipliers: str = "simple",
    multiplier_metric: PETSc.Mat | None = None,
    tolerance: float = 1e-4,
    decrease: float = 1e-10,
    penalty: float = 1.0,
    max_penalty: float = 1e8,
    max_iterations: int = 500,
) -> ConstrainedMinimum[E]:
    """Minimise an objective of a size near 1 where a constraint vanishes. Collective.

    Parameters
    ----------
    multipliers : "simple" or "least-squares"
        The update adds the penalty times G, or is the `least_squares_multiplier`.
    multiplier_metric : Mat
        In which the least squares measure the gradient. By default the objective's.
    tolerance : float
        For the norm of the constraint.
    decrease : float
        A subproblem is solved when a step gains no more than this.
    penalty, max_penalty : float
        The first and the greatest.
    max_iterations : int
        Of Newton's method, over all subproblems.
    """
    require_choice("multipliers", multipliers, MULTIPLIERS)
    require_count("max_iterations", max_iterations)
    require_number("tolerance", tolerance)
    require_number("decrease", decrease)
    penalty = min(require_number("penalty", penalty), require_number("max_penalty", max_penalty))
    product, accuracy = gather_matrix(constraint.metric), FIRST_TOLERANCE
    metric = gather_matrix(objective.metric if multiplier_metric is None else multiplier_metric)
    term = _Augmentation(constraint, start, product, np.zeros(len(product)), penalty)
    here = objective.at(start.copy(), accuracy)
    history: list[ConstrainedIteration] = []

    def record(length: float) -> None:
        row = here.value, length, term.norm(here.m), term.penalty, here.points
        history.append(ConstrainedIteration(len(history), *row))

    def estimate() -> Array:
        guess = term.multiplier + term.penalty * term.violation(gather(here.m))
        if multipliers == "simple":
            return guess
        jacobian = gather_matrix(constraint.jacobian(here.m))
        return least_squares_multiplier(gather(here.derivative), jacobian, metric, product, guess)

    def end(converged: bool, reason: str) -> ConstrainedMinimum[E]:
        multiplier = scatter(estimate(), constraint.values(here.m))
        return ConstrainedMinimum(here, multiplier, term.penalty, converged, reason, tuple(history))

    record(0.0)
    while True:
        before = history[-1].constraint
        for step in inexact_sqp(objective, term, here, accuracy, decrease):
            if step.length and len(history) > max_iterations:
                return end(False, exhausted(max_iterations))
            here, accuracy = step.point, step.tolerance
            if step.length:
                record(step.length)
                violation = history[-1].constraint
                if violation > tolerance and step.promised < _ROUGH * term.penalty * violation**2:
                    break
        after = history[-1].constraint
        if after <= tolerance:
            if step.promised > max(_STALLED * abs(here.value), 100 * decrease):
                return end(False, "no step lowers the objective, though its slope is not zero")
            return end(True, "the constraint holds, and the objective no longer falls")
        if after < _CONTRACTION * before:
            term = replace(term, multiplier=estimate())
        elif term.penalty < max_penalty:
            term = replace(term, penalty=min(_GROWTH * term.penalty, max_penalty))
        else:
            return end(False, f"the constraint stays at {after:.2g} under the greatest penalty")
