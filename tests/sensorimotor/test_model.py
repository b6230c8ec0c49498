"""The forward problem and its derivatives, for the reach and for other systems."""

import subprocess
import sys

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import fem_inverse as fi
from fem_inverse import sensorimotor as sm
from fem_inverse.sensorimotor import forward
from fem_inverse.sensorimotor.box import BoxedObjective, box
from fem_inverse.sensorimotor.forward import Alternation
from fem_inverse.sensorimotor.kernels import sweep
from fem_inverse.sensorimotor.objective import Objective
from fem_inverse.sensorimotor.reach import PAPER_THETA

REACH, THETA = sm.planar_reach(), np.array(PAPER_THETA)


def general(observed=True, steps=12):
    """Varying by step, with a running cost, full noise matrices and several scaled noises."""
    random = np.random.default_rng(4)

    def some(*shape):
        return random.normal(size=shape) / 3

    root = some(steps, 3, 3)
    parameters = [
        sm.Cost("end", terminal=np.eye(3)),
        sm.Cost("way", running=root @ root.mT),
        sm.Cost("effort", control=np.diag([1.0, 2.0])),
        sm.Noise("a", process=some(3, 2)),
        sm.Noise("b", process=some(steps, 3, 2), lower=-2),
        sm.Noise("c", control=[some(3, 2)]),
        sm.Noise("d", control=[some(steps, 3, 2), some(3, 2)]),
    ]
    if observed:
        parameters += [sm.Noise("e", sensing=some(2, 2)), sm.Noise("f", state=[some(steps, 2, 3)])]
    system = sm.System(
        0.9 * np.eye(3) + some(steps, 3, 3) / 2,
        some(steps, 3, 2),
        some(steps, 2, 3) if observed else None,
        steps=steps,
        start=[1, -1, 0.5],
        start_covariance=np.diag([0.1, 0.2, 0]),
        parameters=parameters,
        measured={"p": 2, "q": 0},
    )
    return system, np.array([1, 0.7, 0.1, 0.3, -0.2, 0.25, 0.2, 0.4, 0.3])[: len(parameters)]


def via_point():
    """A point mass that is to pass (0.1, 0) at step 12, and to stop at (0.1, 0.1)."""
    A, B = np.eye(5) + 0.02 * np.diag([1, 1, 0], 2), 0.02 * np.eye(5, 2, -2)

    def miss(x, y):
        offset = np.c_[np.eye(2, 4), [-x, -y]]
        return offset.T @ offset

    parameters = [
        sm.Cost("end", terminal=miss(0.1, 0.1) + np.diag([0, 0, 0.01, 0.01, 0])),
        sm.Cost("via", running=(np.arange(24) == 12)[:, None, None] * miss(0.1, 0)),
        sm.Cost("effort", control=np.eye(2), upper=0.01, floor=1e-10),
        sm.Noise("motor", control=[B]),
        sm.Noise("eye", sensing=np.eye(4), lower=0.01, upper=0.01),
    ]
    names = {"x": 0, "y": 1, "vx": 2, "vy": 3}
    return sm.System(
        A, B, np.eye(4, 5), steps=24, start=np.eye(5)[4], parameters=parameters, measured=names
    )


VIA = {"end": 1, "via": 0.5, "effort": 2e-7, "motor": 0.2}
SYSTEMS = [(REACH, THETA + 1e-3 * (THETA == 0)), general(), general(observed=False)]


def test_the_reach_has_its_reference_values():
    policy = REACH.solve(THETA)
    assert_allclose(policy.L[0, 0, [0, 2, 8]], [93.20807, 23.87551, -93.38762], rtol=1e-5)
    assert policy.expected_cost == pytest.approx(9.304189e-4, rel=1e-5)
    series = policy.moments.series()
    expected = {
        "mean_x": [6.04131e-3, 4.432595e-2, 9.71189e-2],
        "mean_vy": [0.239190, 0.475113, 0.0149376],
        "var_y": [4.510861e-6, 5.704969e-5, 1.317947e-4],
        "var_vx": [4.252567e-3, 2.402361e-3, 2.753479e-3],
        "cov_x_y": [5.096059e-9, 1.653540e-6, 7.224518e-6],
    }
    for name, values in expected.items():
        assert_allclose(series[name][[10, 20, 41]], values, rtol=1e-5)
    objective = Objective(REACH, policy.moments)
    for k, value, J in (6, 1e-4 / 42, -0.935648), (22, 1, 0.614622):
        assert objective.misfit(np.where(np.arange(24) == k, value, THETA)) - 1 == pytest.approx(
            J, rel=1e-5
        )


@pytest.mark.parametrize(("system", "theta"), SYSTEMS)
def test_both_recursions_agree_with_each_other_and_with_simulated_trials(system, theta):
    policy, count = system.solve(theta), 40_000
    exact, sample = policy.moments, policy.simulate(count, seed=1)
    mean, covariance = Alternation(system.terms, theta, 1e-13).moments(
        np.array([*system.measured.values()])
    )
    assert_allclose(mean, exact.mean, atol=1e-9)
    assert_allclose(covariance, exact.covariance, atol=1e-9)
    offsets = sample.trials - exact.mean
    for draws, expected in (
        (sample.trials, exact.mean),
        (offsets[..., None] * offsets[:, :, None], exact.covariance),
    ):
        assert (
            abs(draws.mean(axis=0) - expected) <= 4.5 * draws.std(axis=0) / count**0.5 + 1e-12
        ).all()


@pytest.mark.parametrize(("system", "theta"), SYSTEMS)
def test_the_jacobian_agrees_with_finite_differences(system, theta):
    objective = Objective(system, system.solve(1.1 * theta).moments, {"cov": 0.1})

    def residuals(theta):
        return objective.residuals(Alternation(system.terms, theta, 1e-14))

    every = np.arange(len(theta))
    jacobian = objective.jacobian(Alternation(system.terms, theta, 1e-14), every, 40)
    jacobian *= np.where(system.terms.squared, 2 * theta**2, theta)
    for column, step in zip(jacobian.T, np.diag(theta) * 1e-4, strict=True):
        difference = (residuals(theta + step) - residuals(theta - step)) / 2e-4
        assert_allclose(column, difference, atol=1e-6 * abs(column).max() + 1e-9)


def test_without_multiplicative_noise_the_gains_are_those_of_riccatis_equation():
    A, B, H = np.array([[1.1, 0.2], [0, 0.9]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
    parameters = [
        sm.Cost("q", running=np.eye(2), control=[[3]]),
        sm.Noise("w", process=np.eye(2), sensing=[[2]]),
    ]
    policy = sm.System(A, B, H, steps=200, start=[1, 0], parameters=parameters, measured={}).solve(
        [1, 1]
    )
    X, P = solve_discrete_are(A, B, np.eye(2), 3), solve_discrete_are(A.T, H.T, np.eye(2), 4)
    assert_allclose(policy.L[0], B.T @ X @ A / (3 + B.T @ X @ B))
    assert_allclose(policy.K[-1], A @ P @ H.T / (4 + H @ P @ H.T))


@pytest.mark.parallel([1, 2])
def test_a_reach_through_a_via_point_is_identified_alike_on_any_ranks():
    system = via_point()
    moments = system.solve(VIA).moments
    assert_allclose(moments.mean[[12, 24], :2], [[0.1, 0], [0.1, 0.1]], atol=0.01)
    shared, alone = (sm.identify(system, moments, comm=c) for c in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert_allclose(shared.theta, system.vector(VIA), rtol=1e-4)
    assert np.array_equal(shared.theta, alone.theta) and shared.local_starts == alone.local_starts
    assert shared.status == ("reference", "determined", "determined", "determined", "fixed")


@pytest.mark.parametrize("observed", [True, False])
def test_a_general_system_is_identified_with_one_cost_held(observed):
    system, theta = general(observed)
    result = sm.identify(
        system, system.solve(theta).moments, fixed={"effort": 0.1}, weights={"cov_q_p": 0.1}
    )
    assert_allclose(result.theta, theta, rtol=1e-3)
    assert result.status[2] == "fixed" and "cov_p_q" in result.vaf


def test_a_fit_whose_controller_has_not_settled_says_so(monkeypatch):
    system, theta = general()
    data = system.solve(theta).moments
    monkeypatch.setattr(forward, "_MOST_ROUNDS", 3)
    result = sm.identify(system, data, max_starts=1)
    assert "Controller and filter have not settled after 3 rounds." in result.warnings


@pytest.mark.parametrize("target", [(0.1, 0.1), (0, -0.14)])
def test_the_reach_is_identified_from_exact_moments(target):
    system = sm.planar_reach(target)
    result = sm.identify(system, system.solve(THETA).moments)
    assert result.converged and result.objective < -0.999999
    known = np.array(result.status) == "determined"
    assert known[22] and not known[THETA == 0].any()
    assert_allclose(result.theta[known], THETA[known], rtol=0.01)
    assert target[0] == 0 or known[1:][THETA[1:] > 0].all()


@pytest.mark.parallel([1, 2])
def test_the_bootstrap_covers_the_truth_and_twin_parameters_are_undetermined(tmp_path):
    one = via_point()
    side = one.terms.controller
    twin = sm.Noise("twin", control=[side.B[0]])
    settings = {"steps": 24, "start": one.terms.start, "measured": one.measured}
    system = sm.System(side.A, side.B, side.H, parameters=[*one.parameters, twin], **settings)
    data = one.solve(VIA).simulate(300)
    result = sm.identify(one, data, bootstrap=30)
    low, high = result.intervals[3]
    assert low < 0.2 < high < 1.3 * low
    assert sm.identify(system, data).status[3::2] == ("undetermined", "undetermined")
    if MPI.COMM_WORLD.size == 1:
        files = {path.name for path in result.save(tmp_path / "out").iterdir()}
        assert {"trials.png", "moments.png", "parameters.png", "slices.png", "fit.csv"} <= files


def test_an_overflowing_sample_is_a_poor_one():
    landscape = BoxedObjective(
        Objective(REACH, REACH.solve(THETA).moments), box(REACH, None, 1e99, {})
    )
    assert landscape.value(landscape.upper) == np.inf == landscape.descend(landscape.upper)[1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"upper": 0}, "box is empty.*'effort_x'"),
        ({"fixed": dict(zip(REACH.names, THETA, strict=True))}, "every parameter is fixed"),
        ({"fixed": {"effort": 1}}, "Unknown parameter to fix 'effort'"),
        ({"fixed": ["effort_x"]}, "fixed must be a dict"),
        ({"fixed": {"effort_x": [1, 2]}}, "fixed value of 'effort_x' must be a number"),
        ({"upper": "high"}, "upper must be a number"),
        ({"weights": {"mean_z": 1}}, "Unknown series"),
        ({"weights": {"mean": 0, "var": 0}}, "No measured series"),
        ({"weights": {"mean_y": 1}}, "mean_y is constant"),
        ({"bootstrap": 10}, "only moments"),
    ],
)
def test_bad_options_are_refused_by_name(options, words):
    system = sm.planar_reach((0.1, 0))
    with pytest.raises(fi.InputError, match=words):
        sm.identify(system, system.solve(THETA).moments, **options)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": np.eye(3)}, r"A has the shape \(3, 3\). It must be \(2, 2\)"),
        ({"B": np.ones((4, 2, 1))}, r"or \(5, 2, any\) to vary"),
        ({"parameters": [sm.Cost("q", terminal=-np.eye(2))]}, "terminal matrix of 'q' must be"),
        ({"parameters": [sm.Noise("n", control=[np.eye(2)])]}, "list control of 'n'"),
        ({"parameters": [sm.Noise("n", sensing=[[1]])]}, "give H"),
        ({"measured": {"x": 2}}, "2 states"),
        ({"weights": {"var": -0.1}}, "weight of var must be a non-negative number"),
    ],
)
def test_matrices_of_the_wrong_shape_are_refused_by_name(change, words):
    good = {"A": np.eye(2), "B": np.ones((2, 1)), "steps": 5, "start": [1, 0], "measured": {"x": 0}}
    with pytest.raises(fi.InputError, match=words):
        sm.System(**{**good, "parameters": [sm.Cost("q", terminal=np.eye(2))], **change})


def test_no_finite_elements_are_loaded():
    program = "import sys, fem_inverse.sensorimotor; sys.exit('dolfinx' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], timeout=60).returncode == 0


def test_the_compiled_sweep_is_the_recursion_of_its_docstring():
    system, theta = general()
    side, (Q, R, c, d, X, E) = system.terms.controller, system.terms.weights(theta)[0]
    filters = np.random.default_rng(0).normal(size=(system.steps, 3, 2)) / 3
    Ls, Xs, Es, _ = sweep(side, system.terms.weights(theta)[0], np.ascontiguousarray(filters.mT))
    for t in reversed(range(system.steps)):
        A, B, H, K = side.A[t], side.B[t], side.H[t], filters[t]
        T = (
            R[0]
            + B.T @ X @ B
            + sum(w * C.T @ (X + E) @ C for w, C in zip(c, side.C[:, t], strict=True))
        )
        L = np.linalg.solve(T, B.T @ X @ A)
        noise = sum(w * (K @ D).T @ E @ (K @ D) for w, D in zip(d, side.D[:, t], strict=True))
        X = Q[t] + A.T @ X @ A - L.T @ T @ L + noise
        E = L.T @ T @ L + (A - K @ H).T @ E @ (A - K @ H)
        for compiled, plain in (Ls[t], L), (Xs[t], X), (Es[t], E):
            np.testing.assert_allclose(compiled, plain, rtol=1e-10, atol=1e-13)
