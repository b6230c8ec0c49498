"""The objective of a curve with a known source, by a fixed or an adaptive quadrature.

The responses at known nodes are kept. Without that, the case `semg` takes 1.2 times as long with
adaptive quadrature.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.semg.curve.hermite import Hermite, coefficients, matrix, vector
from fem_inverse.semg.curve.kronrod import Partition, Wave
from fem_inverse.semg.forward.table import Table
from fem_inverse.semg.observed import Observed
from fem_inverse.semg.source import PANELS, nodes, wave_matrix


@dataclass(frozen=True, eq=False)
class Problem:
    """J(v) = |y(L v) - data|^2 / (2 |data|^2) + alpha1 |v - reference|^2 / 2 + alpha2 |v''|^2 / 2.

    `order` is that of the responses' derivatives in the Hessian: 1 for Gauss-Newton, or 2.
    """

    table: Table
    observed: Observed
    wave: Wave
    space: Hermite
    reference: Array
    alpha1: float
    alpha2: float
    order: int

    @cached_property
    def norm(self) -> float:
        return float(np.linalg.norm(self.observed.values))

    @cached_property
    def data(self) -> Array:
        return self.observed.values / self.norm

    @cached_property
    def products(self) -> tuple[Array, Array]:
        """The two regularisers' Hessians."""
        return self.alpha1 * self.space.product(0), self.alpha2 * self.space.product(2)

    def responses(self, curve: Array) -> Array:
        """The scaled responses in the montage, then their derivatives by v: (4 or 13, p, m)."""
        length = self.wave.half_length
        parts = self.table.evaluate(length * curve, self.order)
        rows = [length**n * part.reshape(-1, *parts[0].shape) for n, part in enumerate(parts)]
        return np.concatenate(rows) @ (self.observed.montage / self.norm)


@dataclass(frozen=True, eq=False)
class Rule:
    """The signals are `matrix` times the responses at the nodes, where the curve has `basis`."""

    basis: Array
    matrix: Array

    @cached_property
    def gram(self) -> Array:
        return self.matrix.T @ self.matrix


@dataclass(frozen=True, eq=False)
class Misfit:
    """The first term of J at one curve, by one rule."""

    rule: Rule
    responses: Array
    data: Array

    @cached_property
    def residual(self) -> Array:
        return self.rule.matrix @ self.responses[0] - self.data

    @cached_property
    def value(self) -> float:
        return float(np.vdot(self.residual, self.residual)) / 2

    @cached_property
    def _forces(self) -> Array:
        """At each node, the residual's pull on every derivative of the responses."""
        return np.einsum("apk,pk->ap", self.responses[1:], self.rule.matrix.T @ self.residual)

    @cached_property
    def derivative(self) -> Array:
        return (self._forces[:3] @ self.rule.basis).ravel()

    def hessian(self, gradients: Array | None = None) -> Array:
        """As full as the responses allow. With other `gradients`, Gauss-Newton's for those."""
        full = gradients is None and len(self.responses) > 4
        slopes, basis = self.responses[1:4] if gradients is None else gradients, self.rule.basis
        blocks = np.empty((3, basis.shape[1], 3, basis.shape[1]))
        for a, b in combinations_with_replacement(range(3), 2):
            nodal = self.rule.gram * (slopes[a] @ slopes[b].T)
            if full:
                nodal[np.diag_indices_from(nodal)] += self._forces[3 + 3 * a + b]
            blocks[a, :, b] = basis.T @ nodal @ basis
            blocks[b, :, a] = blocks[a, :, b].T
        return blocks.reshape(3 * basis.shape[1], -1)


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """J at one curve. The Hessian is by the rough rule, which may be the fine one."""

    problem: Problem
    m: PETSc.Vec
    fine: Misfit
    rough: Misfit
    partition: Partition | None = None

    @property
    def points(self) -> int:
        return len(self.fine.rule.basis)

    @cached_property
    def _regularizer(self) -> tuple[float, Array]:
        (mass, bending), v = self.problem.products, self.m.array_r
        offset = v - self.problem.reference
        pull, stiffness = mass @ offset, bending @ v
        return float(pull @ offset + stiffness @ v) / 2, pull + stiffness

    @property
    def value(self) -> float:
        return self.fine.value + self._regularizer[0]

    @property
    def value_error(self) -> float:
        return self.fine.value - self.rough.value

    @property
    def derivative(self) -> PETSc.Vec:
        return vector(self.fine.derivative + self._regularizer[1])

    @property
    def derivative_error(self) -> PETSc.Vec:
        return vector(self.fine.derivative - self.rough.derivative)

    @cached_property
    def hessian(self) -> PETSc.Mat:
        return matrix(self.rough.hessian() + sum(self.problem.products))


class FixedObjective:
    """J by the rule of `wave_matrix`, taken as exact."""

    def __init__(self, problem: Problem) -> None:
        wave, space = problem.wave, problem.space
        panels = max(PANELS, len(space.knots) - 1)
        signals = wave_matrix(wave.source, wave.times, (wave.half_length,) * 2, panels)
        self._problem, self._rule = problem, Rule(space.basis(nodes((1, 1), panels)), signals)
        self.metric = matrix(space.product(0, 1, 2))

    def at(
        self, m: PETSc.Vec, tolerance: float = 0.0, near: CurvePoint | None = None
    ) -> CurvePoint:
        if near is not None and near.m is m:
            return near
        responses = self._problem.responses(self._rule.basis @ coefficients(m))
        misfit = Misfit(self._rule, responses, self._problem.data)
        return CurvePoint(self._problem, m, misfit, misfit)

    def sharpen(self, here: CurvePoint, direction: PETSc.Vec, tolerance: float) -> CurvePoint:
        return here

    def compare(
        self, here: CurvePoint, m: PETSc.Vec, tolerance: float
    ) -> tuple[CurvePoint, CurvePoint]:
        return here, self.at(m)


class AdaptiveObjective:
    """J by Kronrod's rule, with Gauss's as the rough one. Each method is Algorithm 3."""

    def __init__(self, problem: Problem, max_intervals: int) -> None:
        self._problem, self._most = problem, max_intervals
        self._coarsest = Partition.of(problem.wave, problem.space.knots)
        self.metric = matrix(problem.space.product(0, 1, 2))

    def at(self, m: PETSc.Vec, tolerance: float, near: CurvePoint | None = None) -> CurvePoint:
        """By the criterion (4.6)."""
        here = self._on(self._coarsest, m, near)
        while finer := self._refined(here, _value_errors(here), tolerance):
            here = self._on(finer, m, here)
        return here

    def sharpen(self, here: CurvePoint, direction: PETSc.Vec, tolerance: float) -> CurvePoint:
        """By the criterion (4.3)."""
        while finer := self._refined(here, _slope_errors(here, direction), tolerance):
            here = self._on(finer, here.m, here)
        return here

    def compare(
        self, here: CurvePoint, m: PETSc.Vec, tolerance: float
    ) -> tuple[CurvePoint, CurvePoint]:
        """By the criterion (4.2)."""
        there = self._on(_partition(here), m, None)
        while finer := self._refined(here, _value_errors(there) - _value_errors(here), tolerance):
            here, there = self._on(finer, here.m, here), self._on(finer, m, there)
        return here, there

    def _refined(self, here: CurvePoint, errors: Array, tolerance: float) -> Partition | None:
        finer = _partition(here).refined(errors, tolerance, self._most)
        return None if finer is here.partition else finer

    def _on(self, partition: Partition, m: PETSc.Vec, near: CurvePoint | None) -> CurvePoint:
        """Evaluate the responses only at the nodes that `near` lacks."""
        problem, tau = self._problem, partition.tau
        basis = problem.space.basis(tau)
        if near is None or near.m is not m:
            responses = problem.responses(basis @ coefficients(m))
        else:
            known = _partition(near).tau
            places = np.searchsorted(known, tau)
            responses, new = near.fine.responses[:, places], known[places] != tau
            if new.any():
                responses[:, new] = problem.responses(basis[new] @ coefficients(m))
        kronrod, gauss = partition.matrices
        fine = Misfit(Rule(basis, kronrod), responses, problem.data)
        rough = Misfit(Rule(basis[::2], gauss), responses[:, ::2], problem.data)
        return CurvePoint(problem, m, fine, rough, partition)


def _partition(here: CurvePoint) -> Partition:
    assert here.partition is not None
    return here.partition


def _value_errors(here: CurvePoint) -> Array:
    """Each interval's part of `value_error`."""
    mean = (here.fine.residual + here.rough.residual) / 2
    return _partition(here).errors(here.fine.responses[0], mean)


def _slope_errors(here: CurvePoint, direction: PETSc.Vec) -> Array:
    """Each interval's part of `derivative_error` in a direction."""
    fine, errors = here.fine, _partition(here).errors
    change = np.einsum("apk,pa->pk", fine.responses[1:4], fine.rule.basis @ coefficients(direction))
    rough_signals = here.rough.rule.matrix @ change[::2]
    return errors(change, fine.residual) + errors(fine.responses[0], rough_signals)
