"""The augmented Lagrangian and its inexact Newton method, on problems with closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

from fem_inverse.errors import InputError, SolveError
from fem_inverse.parallel import shared_comm
from fem_inverse.petsc.algebra import gather, scatter
from fem_inverse.semg.curve.augmented_lagrangian import (
    augmented_lagrangian,
    least_squares_multiplier,
)
from fem_inverse.semg.curve.inexact_sqp import regularized_solve

TARGET = np.array([1.0, 2.0, 2.0])


def vector(values):
    return scatter(values, PETSc.Vec().createMPI(len(values), comm=shared_comm(MPI.COMM_WORLD)))


def matrix(values):
    sparse = PETSc.Mat().createAIJ(np.shape(values), comm=shared_comm(MPI.COMM_WORLD))
    sparse.setUp()
    for row in range(*sparse.getOwnershipRange()):
        sparse.setValues(row, range(len(values[row])), values[row])
    sparse.assemble()
    return sparse


@dataclass
class Estimate:
    m: PETSc.Vec
    points: int
    value: float
    value_error: float
    derivative: PETSc.Vec
    derivative_error: PETSc.Vec
    hessian: PETSc.Mat


class Distance:
    """Half the squared distance from TARGET. A rule of n points adds the term bias.x / n^2."""

    def __init__(self, bias=0.0, ceiling=np.inf):
        self.bias, self.ceiling = bias * np.array([3.0, -1.0, 0.5]), ceiling
        self.metric = matrix(np.eye(3))

    def rule(self, m, points):
        x, tilt = gather(m), self.bias / points**2
        if x[2] > self.ceiling:
            raise SolveError("There is no value here.")
        value, derivative = np.sum((x - TARGET) ** 2) / 2 + tilt @ x, vector(x - TARGET + tilt)
        return Estimate(m, points, value, -3 * tilt @ x, derivative, vector(-3 * tilt), self.metric)

    def points(self, first, along, tolerance):
        while abs(3 * self.bias @ along) / first**2 > tolerance:
            first *= 2
        return first

    def at(self, m, tolerance, near=None):
        return self.rule(m, 1)

    def sharpen(self, here, direction, tolerance):
        points = self.points(here.points, gather(direction), tolerance)
        return here if points == here.points else self.rule(here.m, points)

    def compare(self, here, m, tolerance):
        points = self.points(here.points, gather(m) - gather(here.m), tolerance)
        return self.rule(here.m, points), self.rule(m, points)


class Sphere:
    """|x|^2 = square, with twice the usual product. On two ranks, one owns no equation."""

    def __init__(self, square=1.0):
        self.square, self.metric = square, matrix([[2.0]])

    def values(self, m):
        return vector([m.dot(m) - self.square])

    def jacobian(self, m):
        return matrix([2 * gather(m)])

    def curvature(self, m, weights):
        return matrix(2 * weights.sum() * np.eye(3))


def solve(objective, constraint=None, start=(0.1, -0.2, 0.0), **options):
    return augmented_lagrangian(objective, constraint or Sphere(), vector(start), **options)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("multipliers", ["simple", "least-squares"])
def test_the_nearest_point_of_a_sphere_and_its_multiplier(multipliers):
    found = solve(Distance(), multipliers=multipliers, tolerance=1e-7, decrease=1e-15)
    assert found.converged
    assert gather(found.point.m) == pytest.approx(TARGET / 3, abs=1e-6)
    assert gather(found.multiplier) == pytest.approx([0.5], abs=1e-5)
    assert found.penalty <= 100  # a penalty alone would need 1e7
    assert [row.iteration for row in found.history] == list(range(found.iterations + 1))


def test_the_rule_is_refined_only_as_the_minimum_nears():
    found = solve(Distance(bias=1.0), tolerance=1e-6, decrease=1e-13)
    assert found.converged
    assert gather(found.point.m) == pytest.approx(TARGET / 3, abs=1e-5)
    assert found.history[-1].quadrature_points > found.history[1].quadrature_points


def test_a_trial_without_a_value_is_a_failed_trial():
    found = solve(Distance(ceiling=0.8), start=(0.5, 0.5, 0.3), penalty=3.0, tolerance=1e-6)
    assert found.converged
    assert gather(found.point.m) == pytest.approx(TARGET / 3, abs=1e-4)


def test_a_run_held_at_the_edge_of_the_domain_has_not_converged():
    found = solve(Distance(ceiling=0.3), start=(1.0, 0.0, 0.0), tolerance=10.0)
    assert not found.converged and "no step" in found.reason
    assert gather(found.point.m)[2] <= 0.3


def test_the_penalty_and_the_iterations_are_capped():
    impossible = solve(Distance(), Sphere(-1.0), max_penalty=500.0)
    assert not impossible.converged and "greatest penalty" in impossible.reason
    assert impossible.penalty == 500
    for limit in (0, 2):
        short = solve(Distance(), max_iterations=limit)
        assert not short.converged and short.iterations == limit


def test_the_least_squares_multiplier_solves_the_saddle_point_system():
    random = np.random.default_rng(0)
    metric, product = (np.cov(random.normal(size=(n, 20))) for n in (5, 2))
    derivative, jacobian = random.normal(size=5), random.normal(size=(2, 5))
    system = np.block([[metric, jacobian.T @ product], [jacobian, np.zeros((2, 2))]])
    expected = np.linalg.solve(system, np.append(-derivative, [0, 0]))[5:]
    found = least_squares_multiplier(derivative, jacobian, metric, product, np.array([7.0, -3.0]))
    assert found == pytest.approx(expected)


def test_only_an_indefinite_hessian_is_shifted():
    duals = np.ones((2, 1))
    assert regularized_solve(np.diag([2.0, 4.0]), np.eye(2), duals).ravel() == pytest.approx(
        [0.5, 0.25], rel=1e-12
    )
    assert (regularized_solve(np.diag([2.0, -4.0]), np.eye(2), duals) > 0).all()
    with pytest.raises(SolveError, match="not finite"):
        regularized_solve(np.diag([2.0, np.nan]), np.eye(2), duals)


@pytest.mark.parametrize(
    "name", ["multipliers", "tolerance", "decrease", "penalty", "max_penalty", "max_iterations"]
)
def test_bad_options_are_named(name):
    with pytest.raises(InputError, match=name):
        solve(Distance(), **{name: -1})
