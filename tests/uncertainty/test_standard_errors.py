"""Standard errors of a few numbers, against a rod whose state has a closed form."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dolfinx import fem
from mpi4py import MPI
from scipy import stats
from scipy.optimize import curve_fit
from ufl import dx

import fem_inverse as fi
from fem_inverse.uncertainty import chains as running, hamiltonian

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long
X = np.linspace(0.05, 1, 12)


def closed_form(x, a, g):
    """-a u'' = 1, with u(0) = 0 and a u'(1) = g."""
    return ((1 + g) * x - x**2 / 2) / a


def rod(parameter=None, stiffness=lambda m: m.a, comm=MPI.COMM_WORLD):
    domain = fi.box([[0], [1]], 4, comm=comm)

    def residual(u, m, v):
        g = m.g if parameter is None else 0.5
        return (stiffness(m) * u.dx(0) * v.dx(0) - v) * dx - g * v * domain.ds("right")

    V, held = fem.functionspace(domain.mesh, ("P", 2)), [domain.dirichlet("left", 0)]
    return fi.Model(residual, state=V, parameter=parameter or {"a": 1, "g": 1}, bcs=held)


def noisy(x=X, noise=0.01, seed=0):
    return closed_form(x, 2, 0.5) + noise * np.random.default_rng(seed).normal(size=len(x))


@both
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("transform", [None, {"a": "log"}])
def test_they_are_those_of_curve_fit(known, transform):
    sigma = 0.01 * (1 + X)
    data = fi.PointData(X, noisy(), **{"noise": sigma} if known else {"weights": sigma**-2})
    result = fi.identify(rod(), data, initial=1.0, transform=transform)
    best, covariance = curve_fit(closed_form, X, noisy(), [1, 1], sigma, absolute_sigma=known)
    errors, std = result.standard_errors, np.sqrt(covariance.diagonal())
    assert errors.covariance == pytest.approx(covariance, rel=1e-4) and not result.warnings
    assert errors == pytest.approx({"a": std[0], "g": std[1]}, rel=1e-4)
    assert errors.correlation[0, 1] == pytest.approx(covariance[0, 1] / std.prod(), rel=1e-5)
    ends = (stats.norm() if known else stats.t(10)).interval(0.9)
    assert errors.intervals(0.9)[1] == pytest.approx(best[1] + std[1] * np.array(ends), rel=1e-4)
    assert (result.noise is None) == known
    product = fi.posterior(result).interval(lambda m: m.a * m.g)
    assert product.std**2 == pytest.approx(best[::-1] @ covariance @ best[::-1], rel=1e-4)


@both
def test_sets_of_other_sizes_share_an_unknown_noise():
    """Each set counts alike in the fit, so the weights are not those of the noise."""
    sets = np.linspace(0.1, 1, 80), X[:6]
    data = [fi.PointData(x, noisy(x, seed=len(x))) for x in sets]
    result = fi.identify(rod(), data, initial=1.0)
    (a, g), x = result.parameter.values(), np.concatenate(sets)
    G, w = np.c_[-closed_form(x, a, g) / a, x / a], np.repeat([1 / 80, 1 / 6], [80, 6])
    residual = closed_form(x, a, g) - np.concatenate([each.values[:, 0] for each in data])
    response = np.linalg.solve(G.T * w @ G, G.T * w)
    expected = residual @ residual / 84 * response @ response.T
    assert result.standard_errors.covariance == pytest.approx(expected, rel=1e-6)


@both
def test_a_prior_on_numbers_adds_its_precision_and_gives_the_evidence():
    prior = {"a": fi.gaussian(2, 1e-9), "g": fi.gaussian(0.4, 0.02)}
    result = fi.identify(rod(), fi.PointData(X, noisy(), noise=0.01), prior=prior)
    assert result.standard_errors["g"] == pytest.approx((X @ X / 4e-4 + 0.02**-2) ** -0.5)
    spread = 1e-4 * np.eye(len(X)) + 0.02**2 * np.outer(X, X) / 4
    density = stats.multivariate_normal(closed_form(X, 2, 0.4), spread).logpdf(noisy())
    found = fi.posterior(result)
    assert found.evidence == pytest.approx(density, abs=1e-5)
    assert found.eigenvalues[0] == pytest.approx(0.02**2 * X @ X / 4e-4)


@both
def test_a_product_is_determined_and_its_factors_are_not():
    model = rod(2, lambda a: a[0] * a[1])
    result = fi.identify(model, fi.PointData(X, noisy(), noise=0.01), initial=[1, 1])
    assert np.isinf(result.standard_errors).all() and "change by 1 : -1" in result.warnings[0]
    found, a = fi.posterior(result), result.parameter.prod()
    expected = 0.01 / np.linalg.norm(closed_form(X, a, 0.5) / a)
    assert found.interval(lambda a: a[0] * a[1]).std == pytest.approx(expected, rel=1e-6)
    assert found.interval(lambda a: a[0]).std == np.inf
    with pytest.raises(fi.InputError, match="need a prior for"):
        found.sample(1)


def test_a_held_number_has_none_and_an_active_bound_gets_a_warning():
    data = fi.PointData(X, noisy(), noise=0.01)
    held = fi.identify(rod(), data, initial={"a": 2, "g": 1}, lower={"a": 2}, upper={"a": 2})
    assert held.standard_errors == pytest.approx({"a": 0, "g": 0.02 / np.linalg.norm(X)})
    assert not held.warnings
    bounded = fi.identify(rod(), data, initial=1.0, upper={"a": 1.8})
    assert "A bound is active for a" in bounded.warnings[0]


def test_the_summary_and_the_report_have_them(tmp_path):
    result = fi.identify(rod(), fi.PointData(X, noisy()), initial=1.0)
    stored, errors = fi.read_result(result.save(tmp_path)), result.standard_errors
    assert stored.standard_errors == pytest.approx(errors) and stored.noise == result.noise
    assert stored.correlation == pytest.approx(errors.correlation)
    pd.testing.assert_frame_equal(stored.tables["standard_errors"], errors.table())
    assert (tmp_path / "pairs.png").exists() and "±" in (tmp_path / "report.html").read_text(
        "utf-8"
    )
    assert pickle.loads(pickle.dumps(errors)).intervals() == pytest.approx(errors.intervals())


@long
@pytest.mark.parametrize("noise", [0.01, None])
def test_intervals_of_95_percent_cover_the_truth(noise):
    model, hits = rod(), []
    for seed in range(1000):
        data = fi.PointData(X, noisy(seed=seed), noise=noise)
        ends = fi.identify(model, data, initial={"a": 2, "g": 0.5}).standard_errors.intervals()
        hits.append((ends[:, 0] <= [2, 0.5]) & (ends[:, 1] >= [2, 0.5]))
    print(np.mean(hits, axis=0))
    assert np.mean(hits, axis=0) == pytest.approx([0.95, 0.95], abs=0.02)


def exact_moments(noise):
    """Of a and g by quadrature, with a flat prior. An unknown noise is summed out."""
    a, g = np.meshgrid(np.linspace(0.3, 12, 1200), np.linspace(-2, 9, 1200), indexing="ij")
    squares = np.square(closed_form(X, a[..., None], g[..., None]) - noisy(noise=0.02)).sum(axis=2)
    density = np.exp(-squares / 2 / noise**2) if noise else squares ** (-len(X) / 2)
    density *= (a > 1) & (a < 4)
    means = [np.average(own, weights=density) for own in (a, g)]
    return np.array(means), np.sqrt(
        [np.average(v**2, weights=density) for v in (a - means[0], g - means[1])]
    )


def chains(noise=0.02, model=None, **keywords):
    data = fi.PointData(X, noisy(noise=0.02), noise=noise)
    result = fi.identify(model or rod(), data, initial=2.0, lower={"a": 1}, upper={"a": 4})
    return fi.posterior(result, method="mcmc", **keywords)


@pytest.mark.parametrize(("noise", "count"), [(0.02, 400), pytest.param(None, 8000, marks=long)])
def test_chains_find_a_skewed_posterior(noise, count):
    found, (means, std) = chains(noise, samples=2 * count, chains=2), exact_moments(noise)
    assert found.draws.shape == (2, count, 2) and not found.warnings and found.r_hat.max() < 1.05
    assert (abs(found.draws.mean(axis=(0, 1)) - means) < 3.5 * std / found.ess**0.5).all()
    assert np.array(found.standard_errors) == pytest.approx(std, rel=0.2)
    assert found.interval(lambda m: m.g).value == pytest.approx(found.mean["g"])


@pytest.fixture
def short(monkeypatch):
    for module in running, hamiltonian:
        monkeypatch.setattr(module, "WARM_UP", 10)


@both
def test_short_chains_warn_and_go_on_from_their_checkpoint(tmp_path, short):
    path = MPI.COMM_WORLD.bcast(tmp_path) / "chains.npz"
    first = chains(samples=16, chains=2, checkpoint=path)
    assert "have not mixed" in first.warnings[-1]
    resumed, straight = (chains(samples=40, chains=2, checkpoint=own) for own in (path, None))
    assert resumed.draws == pytest.approx(straight.draws, rel=1e-6)
    with pytest.raises(fi.InputError, match="seed or count of chains"):
        chains(samples=40, chains=2, seed=1, checkpoint=path)


@pytest.mark.parallel([2, 3])
def test_ranks_with_their_own_models_share_out_the_chains(tmp_path, short):
    alone = rod(comm=MPI.COMM_SELF)
    spread = chains(model=alone, samples=20, chains=2, comm=MPI.COMM_WORLD)
    assert spread.draws == pytest.approx(chains(model=alone, samples=20, chains=2).draws)
    assert len(fi.read_result(spread.save(tmp_path)).tables["draws"]) == 20


@both
def test_chains_bounce_off_an_active_bound():
    """With a held, the state is linear in g, whose posterior is a normal one cut off."""
    data, std = fi.PointData(X, noisy(), noise=0.01), 0.02 / np.linalg.norm(X)
    best = 2 * X @ (noisy() - closed_form(X, 2, 0)) / (X @ X)
    bounds = {"lower": {"a": 2, "g": best + 3 * std}, "upper": {"a": 2}}
    result = fi.identify(rod(), data, initial={"a": 2, "g": 1}, **bounds)
    found = fi.posterior(result, method="mcmc", samples=1200, chains=2)
    exact = stats.truncnorm(3, np.inf, best, std)
    assert stats.kstest(found.draws[..., 1].ravel(), exact.cdf).statistic < 0.07
    assert found.gradients < 5000 and not found.warnings


@pytest.mark.parametrize("noise", [None, 0.01])
@pytest.mark.parametrize("width", [0.2, 1.345])
def test_the_huber_loss_has_its_asymptotic_error(noise, width):
    x, normal = np.linspace(0.05, 1, 20_000), stats.norm()
    data, held = fi.PointData(x, noisy(x), noise=noise), {"lower": {"a": 2}, "upper": {"a": 2}}
    result = fi.identify(rod(), data, initial=2.0, loss="huber", huber_width=0.01 * width, **held)
    factor = normal.expect(lambda r: min(r**2, width**2)) ** 0.5 / (2 * normal.cdf(width) - 1)
    assert result.standard_errors["g"] == pytest.approx(factor * 0.02 / np.linalg.norm(x), rel=0.05)
    assert result.noise == (None if noise else pytest.approx(0.01, rel=0.03))
    assert bool(result.standard_errors.caveats) == (width < 1)


def test_one_gaussian_may_go_by_name():
    prior = fi.gaussian({"a": 2, "g": 0.4}, {"a": 1e-9, "g": 0.02})
    result = fi.identify(rod(), fi.PointData(X, noisy(), noise=0.01), prior=prior)
    assert result.standard_errors["g"] == pytest.approx((X @ X / 4e-4 + 0.02**-2) ** -0.5)
