"""The thesis' examples against values from an independent implementation."""

from functools import cache

import numpy as np
import pytest
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.fem.transfer import interpolate, values_at
from fem_inverse.petsc.algebra import scatter
from fem_inverse.reproduce.elastography.effort import flow, heavy_ball, ptc
from fem_inverse.reproduce.elastography.examples import Example

Q1_Q0, Q2_Q1 = 1, 2
BLEND = {"threshold": 1e-5, "eigenvalue": "largest"}


def table(*rows, quick=()):
    """Parametrize by rows, of which all but those numbered in `quick` are long."""
    marked = [
        pytest.param(*row, marks=() if i in quick else pytest.mark.long)
        for i, row in enumerate(rows[1:])
    ]
    return pytest.mark.parametrize(rows[0], marked)


@cache
def example(name, degree, cells=None):
    mesh = [f"mesh.cells=[{cells}, {cells}]"] if cells else []
    return Example(name, MPI.COMM_WORLD, [f"model.degree={degree}", *mesh])


@cache
def fine_state(name):
    fine = Example(name, MPI.COMM_WORLD, [f"mesh.cells={[160 if 'elastic' in name else 64] * 2}"])
    return fine.exact.function


def fine_data(name, coarse):
    """The fine displacement at the nodes, without a pressure."""
    state = coarse.model.function(interpolate(fine_state(name), coarse.model.state_space))
    return fi.FieldData(state, components=["ux", "uy"] if "elastic" in name else None)


def assert_steps(run, expected):
    assert run.converged, run.reason
    assert abs(run.iterations - expected) <= max(2, 0.15 * expected), run.iterations


@table("fine, corner", (False, [4.88505, 1.81781]), (True, [4.90009, 1.82549]), quick=[0])
def test_the_displacement_of_the_corner(fine, corner):
    state = fine_state("elastic-1") if fine else example("elastic-1", Q2_Q1).exact.function
    assert values_at(state, np.array([[1.0, 0.0]]), [0, 1])[0] == pytest.approx(corner, abs=5e-6)


@table(
    "name, degree, objective, weight, error",
    ("elastic-1", Q1_Q0, "mols", 1e-6, 4.48e-4),
    ("elastic-1", Q1_Q0, "eols", 1e-6, 4.48e-4),
    ("elastic-1", Q1_Q0, "ee", 1e-6, 5.32e-5),
    ("elastic-2", Q1_Q0, "mols", 1e-6, 6.79e-3),
    ("elastic-2", Q1_Q0, "ee", 1e-6, 3.20e-3),
    ("elastic-1", Q2_Q1, "mols", 1e-6, 1.55e-5),
    ("elastic-1", Q2_Q1, "eols", 1e-6, 1.55e-5),
    ("elastic-1", Q2_Q1, "ee", 1e-6, 5.69e-6),
    ("elastic-2", Q2_Q1, "mols", 1e-6, 7.08e-5),
    ("elastic-2", Q2_Q1, "ee", 1e-6, 1.37e-5),
    ("scalar-1", 2, "ee", 1e-9, 8.7e-4),
    ("scalar-2", 2, "ee", 1e-9, 0.00159),
    ("scalar-2", 2, "mols", 1e-6, 0.00405),
    ("scalar-3", 2, "mols", 1e-5, 0.00805),
    ("scalar-3", 2, "ee", 1e-5, 0.00510),
    ("scalar-3", 2, "ols", 1e-7, 0.0315),
    ("scalar-3", 2, "ols", 1e-9, 0.00608),
    ("scalar-2", 2, "ols", 1e-9, 0.00740),
    ("scalar-2", 2, "ols", 1e-10, 0.00328),
    quick=[0, 1, 2, 3, 10, 12, 15],
)
def test_errors_with_data_from_the_same_mesh(name, degree, objective, weight, error):
    case = example(name, degree)
    assert case.error(case.recover(objective, weight)) == pytest.approx(error, rel=0.03)


@table(
    "name, degree, objective, weight, error",
    ("elastic-1", Q1_Q0, "ee", 1e-6, 6.82e-2),
    ("elastic-1", Q1_Q0, "ols", 1e-6, 2.5e-2),
    ("elastic-2", Q1_Q0, "ee", 1e-6, 6.26e-2),
    ("elastic-2", Q1_Q0, "ols", 1e-6, 3.0e-2),
    ("elastic-1", Q2_Q1, "mols", 1e-6, 5.17e-2),
    ("elastic-1", Q2_Q1, "ee", 1e-6, 2.21e-2),
    ("elastic-1", Q2_Q1, "ols", 1e-6, 6.7e-3),
    ("elastic-2", Q2_Q1, "mols", 1e-6, 6.46e-2),
    ("elastic-2", Q2_Q1, "ee", 1e-6, 2.84e-2),
    ("elastic-2", Q2_Q1, "ols", 1e-6, 2.3e-2),
    ("scalar-1", 2, "ee", 1e-9, 5.2e-3),
    ("scalar-2", 2, "ee", 1e-9, 0.00263),
    ("scalar-2", 2, "mols", 1e-6, 0.00413),
    ("scalar-3", 2, "mols", 1e-5, 0.00797),
    ("scalar-3", 2, "ee", 1e-5, 0.00509),
    quick=[11],
)
def test_errors_with_data_from_a_fine_mesh(name, degree, objective, weight, error):
    case = example(name, degree)
    found = case.error(case.recover(objective, weight, fine_data(name, case)))
    assert found == pytest.approx(error, rel=0.1 if objective == "ols" else 0.03)


@table("name, error", ("elastic-1", 9.36e-2), ("elastic-2", 9.49e-2))
def test_damped_newton_stalls_on_mols_with_q1_q0_and_fine_data(name, error):
    """These errors are where the first node reaches zero. The minimiser lies far beyond."""
    case = example(name, Q1_Q0)
    data = fine_data(name, case)
    problem = fi.InverseProblem(case.model, data, objective="mols", weight=1e-6)
    point = problem.at(problem.vector(1.0))
    for _ in range(6):
        step = scatter(np.linalg.solve(point.dense_hessian(), -point.derivative.array_r), point.m)
        while (point.m + step).min()[1] <= 0:
            step /= 2
        point = problem.at(point.m + step)
    assert case.error(case.model.field(point.m)) == pytest.approx(error, rel=0.03)
    settings = {"method": "lbfgs", "tolerance": 1e-8, "continuation": False, "lower": 0.05}
    least = fi.identify(case.model, data, objective="mols", weight=1e-6, initial=1.0, **settings)
    assert least.converged and least.objective < point.value
    assert case.error(least.parameter) > 2 * error


@table(
    "name, degree, objective, weight, eigenvalue",
    ("elastic-1", Q1_Q0, "mols", 1e-6, 0.1045),
    ("elastic-2", Q1_Q0, "mols", 1e-6, 0.0485),
    ("elastic-1", Q1_Q0, "ee", 1e-6, 0.1648),
    ("elastic-2", Q1_Q0, "ee", 1e-6, 0.0912),
    ("scalar-1", 2, "ee", 1e-9, 2.41e-4),
    ("scalar-2", 2, "ee", 1e-9, 1.79e-3),
    ("scalar-2", 2, "mols", 1e-6, 9.14e-4),
    quick=[0, 5],
)
def test_largest_eigenvalues(name, degree, objective, weight, eigenvalue):
    found = example(name, degree).largest_eigenvalue(objective, weight)
    assert found == pytest.approx(eigenvalue, rel=0.03)


@table(
    "name, objective, level, weight, error",
    ("scalar-2", "ols", 0.05, 1e-6, 0.178),
    ("scalar-2", "ols", 0.01, 1e-7, 0.072),
    ("scalar-2", "ols", 0.001, 1e-8, 0.023),
    ("scalar-2", "ols", 0.0001, 1e-9, 0.0082),
    ("scalar-2", "mols", 0.05, 1e-2, 0.623),
    ("scalar-2", "mols", 0.01, 1e-4, 0.161),
    ("scalar-2", "mols", 0.001, 1e-5, 0.033),
    ("scalar-2", "mols", 0.001, 1e-6, 0.072),
    ("scalar-2", "mols", 0.0001, 1e-6, 0.0083),
    ("scalar-2", "ee", 0.05, 1e-3, 1.036),
    ("scalar-2", "ee", 0.05, 1e-2, 0.934),
    ("scalar-2", "ee", 0.01, 1e-4, 0.271),
    ("scalar-2", "ee", 0.001, 1e-5, 0.041),
    ("scalar-2", "ee", 0.001, 1e-6, 0.094),
    ("scalar-2", "ee", 0.0001, 1e-6, 0.0099),
    ("scalar-3", "ols", 0.1, 1e-7, 0.032),
    ("scalar-3", "mols", 0.1, 1e-4, 0.037),
    ("scalar-3", "ee", 0.1, 1e-4, 0.041),
    ("scalar-3", "ols", 0.01, 1e-7, 0.032),
    ("scalar-3", "mols", 0.01, 1e-5, 0.0104),
    ("scalar-3", "ee", 0.01, 1e-5, 0.0117),
    quick=[5, 17],
)
def test_mean_errors_with_noise(name, objective, level, weight, error):
    found = example(name, 2).mean_error(objective, weight, level, draws=5)
    assert found == pytest.approx(error, rel=0.15)


@table(
    "name, objective, weight, method, options, counts",
    ("scalar-2", "ee", 1e-9, "newton-flow", {}, [1, 24, 17]),
    ("scalar-1", "ee", 1e-9, "newton-flow", {}, [1, 24, 17]),
    ("scalar-2", "mols", 1e-6, "newton-flow", {}, [6, 23, 17]),
    ("scalar-3", "mols", 1e-5, "blended-flow", BLEND, [59, 67, 67]),
    quick=[0],
)
def test_steps_of_the_flows(name, objective, weight, method, options, counts):
    problem = example(name, 2).problem(objective, weight)
    for integrator, count in zip(("euler", "heun", "rk4"), counts, strict=True):
        assert_steps(flow(problem, method, integrator=integrator, **options), count)


@table(
    "integrator, friction, gain, count",
    ("euler", 2.02, 1.02, 6),
    ("heun", 2, 2.1, 6),
    ("rk4", 1.92, 1.94, 18),
    quick=[1],
)
def test_steps_of_the_heavy_ball(integrator, friction, gain, count):
    problem = example("scalar-2", 2).problem("ee", 1e-9)
    assert_steps(heavy_ball(problem, friction, gain, integrator=integrator), count)


@table(
    "friction, gain, count",
    (2, 2, 1322),
    (2.03, 1.03, 6),
    (2.02, 1.02, 5),
    (2, 1, 6),
    (1, 1, 2286),
    (0.6, 0.1, 57),
    (0.1, 0.1, None),
    (0.4, 0.06, 86),
    quick=[2, 5],
)
def test_the_choice_of_friction_and_gain(friction, gain, count):
    problem = example("elastic-1", Q1_Q0).problem("ee", 1e-6)
    run = heavy_ball(problem, friction, gain, step=0.99, stop=1e-8, limit=10_000)
    if count is None:
        assert (run.converged, run.iterations) == (False, 10_000)
    else:
        assert_steps(run, count)


@table("name, newton, ball", ("elastic-1", 5, 8), ("elastic-2", 6, 10), quick=[0])
def test_steps_for_the_elastic_mols(name, newton, ball):
    problem = example(name, Q1_Q0).problem("mols", 1e-6)
    assert_steps(flow(problem, "newton-flow", step=0.99, stop=1e-8), newton)
    assert_steps(heavy_ball(problem, 2.02, 1.02, step=0.99, stop=1e-8), ball)


@table("name, start, step, count", ("scalar-2", 1, 1e3, 10), ("scalar-3", 2, 100, 17))
def test_steps_of_pseudo_transient_continuation(name, start, step, count):
    assert_steps(ptc(example(name, 2).problem("ols", 1e-9), start, step), count)


@pytest.mark.long
def test_the_first_and_the_least_objective_of_the_benchmark():
    case = example("elastic-2", Q2_Q1, 32)
    data = fine_data("elastic-2", case)
    problem = fi.InverseProblem(case.model, data, weight=1e-6)
    assert problem.at(problem.vector(1.0)).value == pytest.approx(6.055788e-3, rel=1e-6)
    result = fi.identify(case.model, data, weight=1e-6, initial=1.0, lower=0.05)
    assert result.objective == pytest.approx(1.65225e-6, rel=1e-5)
