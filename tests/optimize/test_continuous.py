from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy.integrate import solve_ivp
from scipy.linalg import eigh, expm

import fem_inverse as fi
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.flows.integrators import INTEGRATORS
from fem_inverse.optimize.methods import choose_method
from fem_inverse.optimize.protocol import Stopping
from fem_inverse.optimize.spectrum import PRODUCTS, extreme_eigenvalues

TIGHT = Stopping(tolerance=1e-15, max_iterations=5000)
BY_GRADIENT = Stopping(tolerance=0, gradient_tolerance=1e-7, max_iterations=200)


class Bowl:
    """(x - 1).H(x - 1) / 2, with a metric and a preconditioner that differ from H."""

    def __init__(self, tools, size):
        self.vector, self.gather = tools.vector, tools.gather
        turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
        self.H = turn * np.geomspace(0.05, 1, size) @ turn.T
        self.M = np.diag(np.linspace(1, 2, size))
        self.products = {"problem": self.H + 0.2 * self.M, "l2": self.M, "euclidean": np.eye(size)}
        self.metric, self.riesz = self.operator(self.M), self.operator(np.linalg.inv(self.M))

    def operator(self, matrix):
        return lambda v: self.vector(matrix @ self.gather(v))

    def at(self, m, near=None):
        return BowlPoint(self, m.copy())


class BowlPoint:
    resolution = 1e-28

    def __init__(self, bowl, m):
        error = bowl.gather(m) - 1
        self.m, self.value = m, error @ bowl.H @ error / 2
        self.derivative = bowl.vector(bowl.H @ error)
        self.hessian = self.gauss_newton = bowl.operator(bowl.H)
        self.precondition = bowl.operator(np.linalg.inv(bowl.products["problem"]))


@pytest.fixture
def bowl(objective):
    return Bowl(objective, 5)


def run(objective, name, start, stopping=TIGHT, bounds=None, hessian="auto", **options):
    minimize, _ = choose_method(name, hessian, options)
    result = minimize(objective, objective.vector(start), stopping=stopping, bounds=bounds)
    assert all(row.step > 0 for row in result.history[1:])
    return result, objective.gather(result.point.m)


def steps(count):
    return Stopping(tolerance=0, max_iterations=count)


@pytest.mark.parallel([1, 2])
def test_extreme_eigenvalues_equal_those_of_the_dense_pencil(objective):
    bowl = Bowl(objective, 90)
    point = bowl.at(bowl.vector(np.zeros(90)))
    for product, matrix in bowl.products.items():
        found = extreme_eigenvalues(bowl, point, product=product, rtol=1e-5)
        assert found == pytest.approx(eigh(bowl.H, matrix)[0][[0, -1]], rel=1e-6)


@pytest.mark.parallel(2)
def test_rough_eigenvalues_do_not_depend_on_the_ranks(objective):
    def of_bowl(tools):
        bowl = Bowl(tools, 30)
        return bowl, bowl.at(bowl.vector(np.zeros(30)))

    def of_field(comm):
        model = fi.diffusion(fi.box([0, 1], 30, comm=comm), source=1, values={"left": 0})
        problem = fi.InverseProblem(model, fi.PointData([[0.5]], [0.3]), weight=1e-3)
        return problem, problem.at(problem.vector(1.0))

    alone = SimpleNamespace(
        vector=lambda x: PETSc.Vec().createWithArray(x, comm=MPI.COMM_SELF), gather=np.array
    )
    for pair in map(of_bowl, (alone, objective)), map(of_field, (MPI.COMM_SELF, MPI.COMM_WORLD)):
        serial, parallel = (
            extreme_eigenvalues(*each, product="euclidean", max_iterations=3) for each in pair
        )
        assert parallel == pytest.approx(serial, rel=1e-6)


def test_the_smallest_eigenvalue_may_be_negative(objective):
    point = objective.at(objective.vector(np.full(6, -2.0)))
    dense = np.linalg.eigvalsh(point.jacobian.T @ point.jacobian + np.diag(point.slope))
    assert dense[0] < 0
    assert extreme_eigenvalues(objective, point, product="l2") == pytest.approx(dense[[0, -1]])


@pytest.mark.parametrize("product", PRODUCTS)
@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("heun", 2), ("rk4", 4)])
def test_the_integrators_follow_the_gradient_flow_to_their_order(bowl, product, integrator, order):
    exact = 1 - expm(-np.linalg.solve(bowl.products[product], bowl.H)) @ np.ones(5)
    options = {"product": product, "integrator": integrator}
    errors = [
        abs(run(bowl, "gradient-flow", np.zeros(5), steps(n), step=1 / n, **options)[1] - exact)
        for n in (10, 20)
    ]
    assert np.log2(errors[0].max() / errors[1].max()) == pytest.approx(order, abs=0.1)


@pytest.mark.parallel([1, 2])
def test_adams_follows_the_heavy_ball_to_its_tolerance(objective):
    options = {"friction": 1.5, "gain": 0.5, "product": "l2", "rtol": 1e-7, "atol": 1e-9}
    result, x = run(objective, "heavy-ball", np.zeros(6), steps(150), integrator="adams", **options)

    def rate(t, y):
        jacobian = objective.A * np.exp(y[:6])
        return np.r_[y[6:], -1.5 * y[6:] - 0.5 * jacobian.T @ (jacobian.sum(1) - objective.b)]

    time = sum(row.step for row in result.history)
    exact = solve_ivp(rate, (0, time), np.zeros(12), "DOP853", rtol=1e-11, atol=1e-12).y[:6, -1]
    assert time > 1
    assert x == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(("end", "value"), [("smallest", 0.05), ("largest", 1.0)])
@pytest.mark.parametrize("threshold", [1e-6, 2e-3, 2.0])
def test_the_blend_weighs_newton_by_the_eigenvalue(bowl, end, value, threshold):
    weight = np.clip((value - threshold) / (999 * threshold), 0, 1)
    options = {"product": "euclidean", "eigenvalue": end, "threshold": threshold}
    _, x = run(bowl, "blended-flow", np.zeros(5), steps(1), step=1, **options)
    assert x == pytest.approx(weight + (1 - weight) * bowl.H.sum(axis=1))


@pytest.mark.parametrize("product", PRODUCTS)
def test_ptc_takes_implicit_euler_steps_that_grow_as_the_gradient_falls(bowl, product):
    result, x = run(bowl, "ptc", np.zeros(5), steps(2), step=3, product=product)
    first, second, _ = (row.gradient_norm for row in result.history)
    error = -np.ones(5)
    for dt in (3, 3 * first / second):
        error -= np.linalg.solve(bowl.H + bowl.products[product] / dt, bowl.H @ error)
    assert x == pytest.approx(1 + error, abs=1e-5)


def test_ptc_rejects_a_step_that_is_too_long(objective):
    result, x = run(objective, "ptc", np.full(6, -3.0), hessian="full", step=1e6)
    assert result.history[1].step < 1e6
    assert x == pytest.approx(objective.minimizer, abs=1e-6)


@pytest.mark.parametrize("integrator", ["euler", "heun", "rk4"])
def test_the_default_newton_ball_ends_a_quadratic_in_two_steps(bowl, integrator):
    options = {"direction": "newton", "integrator": integrator, "step": 0.5}
    _, x = run(bowl, "heavy-ball", np.zeros(5), steps(2), **options)
    assert x == pytest.approx(1, abs=1e-4)


def test_a_ball_that_crosses_the_minimiser_at_speed_has_not_converged(bowl):
    options = {"direction": "newton", "friction": 1, "gain": 1}
    result, _ = run(bowl, "heavy-ball", np.zeros(5), BY_GRADIENT, **options)
    assert result.history[2].gradient_norm < 1e-7 * result.history[0].gradient_norm
    assert (result.converged, result.iterations) == (False, 200)


@pytest.mark.parametrize("integrator", INTEGRATORS)
@pytest.mark.parametrize("direction", ["gradient", "newton", "blended"])
def test_every_flow_tunes_itself_and_no_stage_leaves_the_bounds(objective, direction, integrator):
    bounds = Bounds(objective.vector(np.full(6, -0.2)), objective.vector(np.full(6, 2.5)))
    _, exact = run(objective, "newton-cg", np.zeros(6), bounds=bounds)
    at = objective.at

    def checked(m, near=None):
        assert -0.2 <= m.min()[1] <= m.max()[1] <= 2.5
        return at(m, near)

    objective.at = checked
    for name, options in ((f"{direction}-flow", {}), ("heavy-ball", {"direction": direction})):
        result, x = run(
            objective, name, np.full(6, 2.5), bounds=bounds, integrator=integrator, **options
        )
        assert result.converged, (name, result.reason)
        assert x == pytest.approx(exact, abs=1e-6)


@pytest.mark.parallel([1, 2])
def test_a_flow_that_diverges_ends_early_with_its_last_finite_iterate(objective, bowl):
    box = Bounds(bowl.vector(np.full(5, -9.0)), bowl.vector(np.full(5, 9.0)))
    for (result, x), sign in (
        (run(bowl, "newton-flow", np.zeros(5), step=3), "the objective went"),
        (run(bowl, "newton-flow", np.zeros(5), bounds=box, step=3), "stays above"),
        (run(bowl, "heavy-ball", np.zeros(5), friction=0.1, gain=5), "the objective went"),
        (run(objective, "gradient-flow", np.zeros(6), step=50), "out of range"),
    ):
        assert not result.converged
        assert "diverged" in result.reason
        assert sign in result.reason
        assert result.iterations <= 50
        assert abs(x).max() < 1e4
        assert result.point.value == result.history[-1].objective


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("gradient-flow", "step", 0),
        ("gradient-flow", "step", "1"),
        ("gradient-flow", "threshold", 1e-5),
        ("gradient-flow", "direction", "newton"),
        ("newton-flow", "integrator", "semi-implicit"),
        ("newton-flow", "rtol", -1),
        ("newton-flow", "atol", np.inf),
        ("blended-flow", "threshold", True),
        ("blended-flow", "eigenvalue", "least"),
        ("heavy-ball", "friction", np.nan),
        ("heavy-ball", "gain", [1]),
        ("heavy-ball", "direction", ["newton"]),
        ("ptc", "product", "h1"),
        ("ptc", "step", 10**400),
        ("lbfgs", "memory", -1),
        ("newton-cg", "memory", 30.0),
        ("newton-cg", "patience", "5"),
    ],
)
def test_a_bad_option_is_named(bowl, name, key, value):
    with pytest.raises(fi.InputError, match=key):
        run(bowl, name, np.zeros(5), **{key: value})
