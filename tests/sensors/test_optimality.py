"""The criteria, the certificate and the active point methods, on matrices."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from mpi4py import MPI
from scipy.optimize import minimize

import fem_inverse as fi
from fem_inverse.sensors import criteria
from fem_inverse.sensors.algorithms.pruning import prune
from fem_inverse.sensors.design import Design, DesignProblem

KINDS = ["A", "D", "determinant", "E", "prediction"]
X = np.linspace(-1, 1, 21)
QUADRATIC = np.vander(X, 3, increasing=True)
seeded = settings(max_examples=60, deadline=None, derandomize=True, database=None)


def psi(kind, M, S):
    """The criteria, written from their definitions."""
    C = np.linalg.inv(M)
    return {
        "A": lambda: np.trace(C),
        "D": lambda: -np.log(np.linalg.det(M)),
        "determinant": lambda: np.linalg.det(C),
        "E": lambda: np.trace(np.linalg.matrix_power(C, 8)) ** (1 / 8),
        "prediction": lambda: np.trace(S.T @ S @ C) / len(S),
    }[kind]()


def all_weights(result, count):
    weights = np.zeros(count)
    weights[result.support.rows] = result.support.weights
    return weights


def random_problem(seed, n, rank):
    random = np.random.default_rng(seed)
    root = random.normal(size=(min(rank, n), n)) / 3
    return random.normal(size=(random.integers(n + 2, 40), n)), root.T @ root


@pytest.mark.parametrize(
    "criterion",
    [
        criteria.Linear(np.diag([1.0, 2, 3])),
        criteria.SmoothedE(np.diag([1.0, 2, 3]), 5),
        criteria.SmoothedE(np.eye(3), 4),
        criteria.LogDeterminant(),
        criteria.Determinant(),
    ],
)
def test_gains_and_hessians_are_derivatives(criterion):
    random = np.random.default_rng(1)
    problem = DesignProblem(criterion, random.normal(size=(1, 3)), budget=1.0)
    design = Design(problem, np.arange(7), random.normal(size=(7, 3)), random.uniform(0.5, 1, 7))
    d, h = random.normal(size=7), 1e-5
    up, down = (design.weighted(design.weights + s * d) for s in (h, -h))
    assert (down.objective - up.objective) / (2 * h) == pytest.approx(design.gains @ d, rel=1e-7)
    fall = (down.gains - up.gains) / (2 * h)
    np.testing.assert_allclose(design.hessian() @ d, fall, rtol=1e-6)
    z = design.rows @ design.root
    np.testing.assert_allclose(
        ((z @ design.value.curvature(z.T * d @ z)) * z).sum(1), fall, rtol=1e-6
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("options", "middle", "value"),
    [
        ({"criterion": "A"}, 1 / 2, 8),
        ({"criterion": "D"}, 1 / 3, np.log(27 / 4)),
        ({"criterion": "determinant"}, 1 / 3, 27 / 4),
        ({"criterion": "E", "power": 32}, 3 / 5, 5),
    ],
)
def test_quadratic_regression_has_its_closed_forms(options, middle, value):
    result = fi.place_sensors(QUADRATIC, budget=1, tolerance=1e-12, **options)
    expected = np.zeros(21)
    expected[[0, 10, 20]] = (1 - middle) / 2, middle, (1 - middle) / 2
    np.testing.assert_allclose(all_weights(result, 21), expected, atol=1e-10)
    assert result.converged and result.objective == pytest.approx(value, abs=1e-10)


def test_cubic_regression_has_its_closed_form():
    x = np.r_[X, -(5**-0.5), 5**-0.5]
    result = fi.place_sensors(np.vander(x, 4), criterion="D", budget=1)
    assert sorted(result.support.rows) == [0, 20, 21, 22]
    assert np.exp(-result.objective) == pytest.approx(16 / 3125, abs=1e-10)


@seeded
@given(
    st.integers(0, 10**6),
    st.integers(1, 5),
    st.integers(0, 5),
    st.sampled_from(KINDS),
    st.sampled_from(["cost", "budget"]),
    st.sampled_from(["pdap", "multi-pdap"]),
)
def test_designs_are_optimal_and_sparse(seed, n, rank, kind, form, method):
    S, prior = random_problem(seed, n, rank)
    result = fi.place_sensors(
        S, criterion=kind, prior=prior, method=method, tolerance=0, **{form: 0.7}
    )
    w = all_weights(result, len(S))
    M = prior + S.T * w @ S
    assert result.converged and np.count_nonzero(w) <= n * (n + 1) // 2
    expected = psi(kind, M, S) + (0.7 * w.sum() if form == "cost" else 0)
    assert result.objective == pytest.approx(expected, rel=1e-9, abs=1e-11)
    g = np.array([-psi(kind, M + 1e-30j * np.outer(s, s), S).imag / 1e-30 for s in S])
    level = 0.7 if form == "cost" else g @ w / 0.7
    assert g.max() <= level * (1 + 1e-7)
    np.testing.assert_allclose(g[w > 1e-4], level, rtol=1e-4)
    assert form == "cost" or w.sum() == pytest.approx(0.7, rel=1e-13)


@seeded
@given(
    st.integers(0, 10**6),
    st.integers(1, 4),
    st.integers(0, 4),
    st.sampled_from(KINDS),
    st.sampled_from(["cost", "budget"]),
    st.sampled_from(["gcg", "spinat", "pdap", "multi-pdap"]),
    st.integers(0, 4),
)
def test_the_certificate_is_never_below_the_true_gap(seed, n, rank, kind, form, method, steps):
    S, prior = random_problem(seed, n, rank)
    settings = {"criterion": kind, "prior": prior, form: 0.7}
    start = fi.Layout(rows=range(len(S)), weights=np.random.default_rng(seed).random(len(S)) / 9)
    early = fi.place_sensors(S, **settings, method=method, max_iterations=steps, initial=start)
    optimum = fi.place_sensors(S, **settings).objective
    assert early.gap >= early.objective - optimum - 1e-12 * max(1, abs(optimum))


def test_a_general_optimiser_finds_no_better_design():
    S, prior = random_problem(5, 3, 1)
    other = minimize(
        lambda w: psi("A", prior + S.T * w @ S, S) + w.sum(),
        np.ones(len(S)),
        bounds=[(1e-12, None)] * len(S),
        method="SLSQP",
        tol=1e-14,
    )
    assert fi.place_sensors(S, cost=1, prior=prior).objective == pytest.approx(other.fun, rel=1e-8)


@seeded
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_pruning_keeps_the_information_and_adds_no_mass(seed, n):
    S, _ = random_problem(seed, n, 0)
    problem = DesignProblem(criteria.LogDeterminant(), np.zeros((0, n)), cost=1.0)
    full = Design(problem, np.arange(len(S)), S, np.ones(len(S)))
    lean = prune(full)
    np.testing.assert_allclose(lean.rows.T * lean.weights @ lean.rows, S.T @ S, atol=1e-10)
    assert len(lean.index) <= n * (n + 1) // 2 and lean.mass <= full.mass + 1e-10


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", ["cost", "budget"])
@pytest.mark.parametrize("scales", [(1, 1e8, 1), (1e-8, 1, 1e-4), (1e-4, 1e4, 1), (1e12,) * 3])
def test_parameters_of_very_different_scales_are_ordinary(kind, form, scales):
    S = np.random.default_rng(2).normal(size=(200, 3))
    result = fi.place_sensors(S * scales, criterion=kind, **{form: 2.0})
    assert result.converged
    assert result.gap <= 1e-6 * (3 if kind == "D" else result.objective)
    if kind in ("D", "prediction"):  # which do not depend on the scales
        plain = fi.place_sensors(S, criterion=kind, **{form: 2.0})
        np.testing.assert_allclose(all_weights(result, 200), all_weights(plain, 200), atol=1e-6)


@pytest.mark.parallel([1, 2])
def test_a_cost_too_high_gives_the_empty_design_and_the_threshold():
    result = fi.place_sensors(QUADRATIC, cost=4, prior=[1, 1, 1])
    assert (result.mass, result.gap, result.objective, result.converged) == (0, 0, 3, True)
    assert result.cost_threshold == pytest.approx(3)
    assert fi.place_sensors(QUADRATIC, cost=2.99, prior=[1, 1, 1]).mass > 0


@pytest.mark.parallel([1, 2])
def test_many_parameters_give_the_same_design_on_any_number_of_ranks():
    S = np.random.default_rng(3).normal(size=(6000, 20))
    shared, alone = (fi.place_sensors(S, cost=1, comm=c) for c in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert shared.converged and shared.objective == pytest.approx(alone.objective, rel=1e-12)
    np.testing.assert_allclose(all_weights(shared, 6000), all_weights(alone, 6000), atol=1e-7)


def test_a_parameter_that_one_row_alone_sees_is_found():
    S = np.zeros((5000, 2))
    S[:, 0], S[4321, 1] = 1, 1
    assert 4321 in fi.place_sensors(S, budget=1).support.rows


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("S", "options", "words"),
    [
        (np.c_[X, X**2, 2 * X], {"cost": 1}, r"along q1 - 0.5 q3\."),
        (np.c_[X, 0 * X], {"cost": 1}, r"along q2\."),
        (np.c_[X, 0 * X], {"cost": 1, "prior": [1, 0]}, r"along q2\."),
        (0 * QUADRATIC, {"cost": 1}, "All sensitivities are zero"),
        (QUADRATIC, {}, "either cost or budget"),
        (QUADRATIC, {"cost": 1, "budget": 1}, "either cost or budget"),
        (QUADRATIC, {"cost": -1}, "cost must be"),
        (QUADRATIC, {"cost": 1, "prior": np.triu(np.ones((3, 3)))}, "not symmetric"),
        (QUADRATIC, {"cost": 1, "prior": [1e8, -1e-8, 1]}, "negative"),
        (QUADRATIC, {"cost": 1, "prior": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "negative"),
        (QUADRATIC, {"cost": 1, "prior": [1, 1]}, "3 numbers"),
        (QUADRATIC, {"cost": 1, "criterion": "G"}, "Unknown criterion"),
        (QUADRATIC, {"cost": 1, "criterion": "D", "weights": [1, 1, 4]}, "weights"),
        (np.where(QUADRATIC == 0, np.nan, QUADRATIC), {"cost": 1}, "finite"),
    ],
)
def test_bad_input_is_refused_by_name(S, options, words):
    with pytest.raises(fi.InputError, match=words):
        fi.place_sensors(S, **options)


def test_a_singular_prior_may_supply_what_the_candidates_lack():
    result = fi.place_sensors(np.c_[X, 0 * X], budget=1, prior=[0, 4])
    assert result.objective == pytest.approx(1.25)
