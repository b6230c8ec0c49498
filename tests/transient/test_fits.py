"""The inverse calls on models in time."""

import numpy as np
import pytest
from dolfinx import fem
from scipy.optimize import curve_fit
from ufl import dot, dx, grad

import fem_inverse as fi
from fem_inverse import dt, integral
from fem_inverse.petsc.algebra import dense, gather

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long
RANDOM = np.random.default_rng(0)
X, T = RANDOM.choice([0.2, 0.5, 0.7], 40), 0.2 * RANDOM.random(40)


def decay(where, k, height):
    return height * np.exp(-k * np.pi**2 * where[1]) * np.sin(np.pi * where[0])


def rod(steps=60, scheme=None):
    keywords = {"times": np.linspace(0, 0.2, steps + 1), "scheme": scheme, "degree": 3}
    return fi.diffusion(
        fi.box([[0], [1]], 8),
        values={"all": 0},
        conductivity="k",
        initial_state="height * sin(pi * x)",
        unknowns=["k", "height"],
        parameter_space="constant",
        **keywords,
    )


def readings(noise=0.01):
    values = decay((X, T), 0.8, 2) + noise * np.random.default_rng(1).normal(size=len(X))
    return fi.PointData(X, values, times=T, noise=noise)


@both
def test_numbers_and_their_errors_are_those_of_curve_fit():
    data = readings()
    best, covariance = curve_fit(
        decay, (X, T), data.values[:, 0], [1, 1], 0.01, absolute_sigma=True
    )
    result = fi.identify(rod(), data, initial=1.0)
    assert [*result.parameter.values()] == pytest.approx(best, rel=2e-4) and not result.warnings
    assert result.standard_errors.covariance == pytest.approx(covariance, rel=2e-3)
    heat = fi.posterior(result).interval(lambda u, m: integral(u * dx, at=0.1))
    slope = 2 / np.pi * np.exp(-0.1 * np.pi**2 * best[0]) * np.array([-0.1 * np.pi**2 * best[1], 1])
    assert heat.std**2 == pytest.approx(slope @ covariance @ slope, rel=2e-3)


@both
def test_the_error_of_the_step_is_estimated():
    data = readings(1e-3)
    coarse, fine = (fi.identify(own, data, initial=1.0) for own in (rod(20, "euler"), rod(100)))
    error = coarse.parameter["k"] - fine.parameter["k"]
    assert coarse.summary()["time_step_bias"]["k"] == pytest.approx(error, rel=0.1)
    assert "times the noise and moves k" in coarse.warnings[-1] and not fine.warnings


@both
def test_simulated_data_and_sensitivities():
    model, truth = rod(), {"k": 0.8, "height": 2}
    data = fi.simulate(model, truth, points=[0.3, 0.6], times=[0.013, 0.2])
    assert data.values[:, 0] == pytest.approx(decay((data.points[:, 0], data.times), 0.8, 2), 2e-4)
    found = fi.sensitivities(model, truth, candidates=[[0.3], [0.6]], times=0.1)
    layout, values = fi.Layout([[0.3], [0.6]]), decay((np.array([0.3, 0.6]), 0.1), 0.8, 2)
    assert found.of(layout) == pytest.approx(np.outer(values, [-0.1 * np.pi**2, 0.5]), rel=2e-4)


@both
def test_the_best_constant_source():
    """u = q t, so J = integral of (q t - 1)^2 + (q - 2)^2 is least at q = 15 / 8."""
    V = fem.functionspace(fi.box([[0], [1]], 4).mesh, ("P", 1))

    def residual(u, q, v):
        return ((dt(u) - q) * v + dot(grad(u), grad(v))) * dx

    def objective(u):
        return integral((u - 1) ** 2 * dx, during="all"), integral((u - 2) ** 2 * dx, at="end")

    model = fi.Model(residual, state=V, parameter=V, times=np.linspace(0, 1, 41), scheme="bdf2")
    best = fi.minimize(model, lambda u, q: (*objective(u), q.dx(0) ** 2 * dx), initial="x")
    assert best.converged and best.control.x.array == pytest.approx(15 / 8, rel=1e-4)
    assert best.state.at(0.5).x.array == pytest.approx(15 / 16, rel=1e-4)


@both
def test_the_posterior_of_an_initial_state_under_two_loads():
    domain = fi.box([[0], [1]], 12)
    V, wind = fem.functionspace(domain.mesh, ("P", 1)), fem.Constant(domain.mesh, 0.0)

    def residual(u, u0, v):
        return (dt(u) * v + 0.02 * u.dx(0) * v.dx(0) + wind * u.dx(0) * v) * dx

    keywords = {"name": "u0", "initial_state": "u0", "times": np.linspace(0, 0.5, 11)}
    models = fi.Model(residual, state=V, parameter=V, **keywords).load_cases({wind: [0.3, -0.3]})
    data = [fi.simulate(own, "sin(4*x)", points=[0.2, 0.8], noise=0.02) for own in models]
    result = fi.identify(models, data, prior=fi.matern(0, 1, 0.5))
    problem, m = result._solved
    exact = np.linalg.inv(dense(problem.at(m).hessian, m)).diagonal() * problem.experiments.variance
    assert gather(models[0].vector(fi.posterior(result).std)) == pytest.approx(exact**0.5, rel=0.01)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fi.identify(rod(), fi.PointData(X, X), initial=1), "has none. Give PointData"),
        (lambda: fi.identify(rod(), fi.PointData(X, X, times=60 * T), initial=1), "within the run"),
        (lambda: fi.identify(rod(), readings(), initial=1, objective="mols"), "needs a steady"),
        (lambda: fi.identify(rod(), fi.Reaction("left", None, 1.0), initial=1), "not Reaction"),
        (lambda: fi.adapt(rod(), goal=lambda u: u * dx), "adapt needs a steady"),
        (lambda: fi.minimize(rod(), lambda u: u * u * dx, initial=1), "must say when"),
        (lambda: fi.minimize(rod(), lambda u: integral(u * dx, at=3), initial=1), "within the run"),
        (lambda: fi.minimize(rod(), lambda u: integral(dt(u) * dx, at=0), initial=1), "holds dt"),
        (lambda: fi.simulate(rod(), 1), "Give points"),
        (
            lambda: fi.identify(
                fi.diffusion(fi.box([[0], [1]], 4), values={"all": 0}), readings(), initial=1
            ),
            "steady, but the data have several times",
        ),
    ],
)
def test_mistakes_are_refused_by_name(call, words):
    with pytest.raises(fi.InputError, match=words):
        call()


def string(cells, steps):
    source = "exp(-(x-4)^2/2) * sin(0.6*pi*t) * sin(0.15*pi*t)^2 * (t <= 20/3)"
    keywords = {"absorbing": ["left", "right"], "viscosity": 0.02, "source": source}
    domain, times = fi.box([[0], [40]], cells), np.linspace(0, 24, steps + 1)
    return fi.shear_waves(domain, times=times, parameter_space="constant", **keywords)


@both
def test_a_wave_skips_no_cycles():
    data = fi.simulate(string(80, 480), 4, points=[25.0, 35.0], times=np.arange(48) / 2, noise=0.02)
    found, plain = (
        fi.identify(string(40, 120), data, initial=1.9, transform="log", continuation=wanted)
        for wanted in (True, False)
    )
    assert found.parameter["mu"] == pytest.approx(4, rel=0.06) and plain.parameter["mu"] < 3
