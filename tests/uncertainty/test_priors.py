"""Priors by their definition, and their values by the evidence."""

import numpy as np
import pytest
from dolfinx import fem
from mpi4py import MPI
from scipy import optimize, stats
from ufl import dot, dx, grad, inner

import fem_inverse as fi
from fem_inverse.control.unknowns import Unknowns
from fem_inverse.identification.priors.prior import priors_of
from fem_inverse.petsc.algebra import gather
from fem_inverse.results.fields import sorted_nodes
from fem_inverse.uncertainty.low_rank import prior_variances

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long


def source(dim=2, cells=8, cell=None, element=("P", 1), comm=MPI.COMM_WORLD):
    """The state is linear in the parameter."""
    domain = fi.box([[0] * dim, [1] * dim], cells, cell, comm=comm)
    V = fem.functionspace(domain.mesh, ("P", 1, *element[2:]))

    def residual(u, f, v):
        return (inner(grad(u), grad(v)) + 30 * inner(u - f, v)) * dx

    return fi.Model(residual, state=V, parameter=fem.functionspace(domain.mesh, element))


def whole(function):
    return np.vstack(function.function_space.mesh.comm.allgather(sorted_nodes(function)[1]))


def deviations(model, prior):
    part = priors_of(Unknowns(model, None), prior).parts[0]
    return whole(part.block.field(part.block.filled(prior_variances(part) ** 0.5)))[:, 0]


@both
def test_the_deviation_is_the_stated_one_up_to_the_boundary():
    std = deviations(source(2, 32, "quadrilateral"), fi.matern(0, 1, 0.25)).reshape(33, 33)
    assert [std[16, 16], std[0, 16], std[0, 0]] == pytest.approx([1.012, 0.947, 0.961], abs=1e-3)
    assert deviations(source(1, 200), fi.matern(0, 3, 0.1))[100] == pytest.approx(3, rel=0.01)


def test_samples_have_the_deviation_and_the_correlation():
    model, prior = source(1, 50, element=("P", 2)), fi.matern("2 + x", 0.3, 0.2)
    draws = np.log([whole(each)[:, 0] for each in prior.sample(model, 3000, transform="log")])
    assert draws[:, 50].mean() == pytest.approx(np.log(2.5), abs=0.02)
    assert draws[:, 50].std() == pytest.approx(0.3, rel=0.04)
    assert np.corrcoef(draws[:, 40], draws[:, 60])[0, 1] == pytest.approx(0.14, abs=0.05)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(("dim", "element"), [(2, ("P", 2)), (2, ("P", 1, (2,))), (3, ("P", 1))])
def test_samples_do_not_depend_on_the_ranks(dim, element):
    shared, alone = (
        whole(fi.matern(0, 1, 0.5).sample(source(dim, 4, None, element, comm), 2, seed=7)[1])
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert shared == pytest.approx(alone, abs=1e-11) and shared.std() > 0.2


@both
def test_the_objective_with_a_prior_has_its_taylor_rates():
    domain = fi.box([[0, 0], [1, 1]], 6)
    V, top = fem.functionspace(domain.mesh, ("P", 1)), domain.boundary_space("top", ("P", 1))

    def residual(u, m, v):
        return m.a * dot(grad(u), grad(v)) * dx - (m.q + m.c[0] * m.c[1]) * v * domain.ds("top")

    held = [domain.dirichlet("bottom", 0)]
    model = fi.Model(residual, state=V, parameter={"a": V, "q": top, "c": 2}, bcs=held)
    points = np.random.default_rng(0).random((30, 2))
    data = fi.simulate(model, {"a": "1 + x", "q": "x", "c": 1}, points=points, noise=0.01)
    prior = {"a": fi.matern(1, 0.5, 0.5), "q": fi.matern(0, 1, 0.7), "c": fi.gaussian(1, [1, 2])}
    problem = fi.InverseProblem(model, data, prior=prior, transform={"a": "log"})
    rates = fi.taylor_test(problem, problem.vector(1.2))
    assert (rates.gradient, rates.hessian) == pytest.approx((2, 3), abs=0.1)
    found = fi.posterior(fi.identify(model, data, prior=prior, transform={"a": "log"}))
    assert 0 < gather(model.parameters["q"].vector(found.std["q"], "std")).max() < 1.5


@both
@pytest.mark.parametrize("stated", [None, 0.1])
def test_the_evidence_chooses_what_scipy_does(stated):
    model, x = source(1, 40), np.linspace(0.01, 0.99, 60)
    truth = fi.matern(1, 0.5, 0.3).sample(model, 1, seed=2)[0]
    values = fi.simulate(model, truth, points=x[:, None], noise=0.003).values[:, 0]
    prior, data = fi.matern(1, "evidence", "evidence"), fi.PointData(x, values, noise=stated)
    result = fi.identify(model, data, prior=prior, noise="evidence")

    h, nodes = 1 / 40, np.linspace(0, 1, 41)
    beside, ends = np.eye(41, k=1) + np.eye(41, k=-1), np.diag(1.0 * (nodes % 1 == 0))
    K, M = (2 * np.eye(41) - ends - beside) / h, (4 * np.eye(41) - 2 * ends + beside) * h / 6
    G = np.maximum(1 - abs(x[:, None] - nodes) / h, 0) @ np.linalg.solve(K + 30 * M, 30 * M)

    def surprise(logarithms):
        std, length, noise = np.exp(logarithms)
        kappa = 12**0.5 / length
        R = G @ np.linalg.inv((K + kappa**2 * M + kappa / 1.42 * ends) / (2 * kappa**1.5 * std))
        spread = R @ M @ R.T + noise**2 * np.eye(60)
        return -stats.multivariate_normal(np.ones(60), spread).logpdf(values)

    best = optimize.minimize(surprise, np.log([0.5, 0.3, 0.003]), method="Nelder-Mead")
    chosen = result.prior.std, result.prior.length, result.noise
    assert chosen == pytest.approx(np.exp(best.x), rel=0.03) and not result.warnings
    assert fi.posterior(result).evidence == pytest.approx(-best.fun, abs=0.01)


@pytest.mark.parametrize(
    "arguments", [(1, 0, 1), (1, 1, -1), (1, "auto", 1), (1, 1, None), (1, np.nan, 1)]
)
def test_a_prior_needs_positive_numbers(arguments):
    with pytest.raises(fi.InputError, match="positive number"):
        fi.matern(*arguments)


@long
def test_the_evidence_finds_the_prior_of_a_nonlinear_truth():
    domain, found = fi.box([[0, 0], [1, 1]], 16, "quadrilateral"), []
    model = fi.diffusion(domain, source=10, values={"all": 0})
    grid = (np.indices((10, 10)).reshape(2, -1).T + 0.5) / 10
    for seed, truth in enumerate(fi.matern(1, 0.5, 0.4).sample(model, 10, transform="log")):
        data = fi.PointData(
            grid, fi.simulate(model, truth, points=grid, noise=0.003, seed=seed).values
        )
        prior = fi.matern(1, "evidence", "evidence")
        result = fi.identify(model, data, transform="log", prior=prior, noise="evidence")
        found.append([result.prior.std, result.prior.length, result.noise])
    print(np.round(found, 4))
    assert np.median(found, axis=0) == pytest.approx([0.5, 0.4, 0.003], rel=0.3)
