"""Old and single-precision factors change the work of an inversion, and nothing else."""

import numpy as np
import pytest
from ufl import dot, dx, grad

import fem_inverse as fi
from fem_inverse.linalg.factors import Direct

from dolfinx import fem  # isort: skip

TRUTH = "1 + exp(-10*((x - 0.5)^2 + (y - 0.4)^2))/2"


def tissue(n, unit=1.0):
    loads = {"displacements": {"bottom": 0}, "tractions": {"top": [0, -0.1 * unit]}}
    return fi.elasticity(fi.box([[0, 0], [1, 1]], n), poisson=0.4999, **loads)


def flow(n, unit=1.0):
    """Nonlinear, and not symmetric."""
    square = fi.box([[0, 0], [1, 1]], n)

    def residual(u, a, v):
        return (a / unit * dot(grad(u), grad(v)) + (3 * u.dx(0) + u**3 - 10) * v) * dx

    V, Q = (fem.functionspace(square.mesh, ("P", degree)) for degree in (2, 1))
    return fi.Model(residual, state=V, parameter=Q, bcs=[square.dirichlet("all", 0)])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("make", "unit"), [(tissue, 1.0), (tissue, 1e9), (flow, 1.0)])
def test_the_answer_is_the_same_with_fewer_factors(make, unit, monkeypatch):
    points = np.random.default_rng(0).random((400, 2))
    data = fi.simulate(make(11), TRUTH, points=points, noise=1e-4)
    settings = {"initial": unit, "lower": 0.1 * unit, "weight": 1e-7 / unit**2}
    plain, model = fi.identify(make(8, unit), data, **settings), make(8, unit)
    monkeypatch.setattr(Direct, "price", 100)
    lagged = fi.identify(model, data, **settings)
    assert lagged.converged
    assert lagged.objective == pytest.approx(plain.objective, rel=1e-8)
    assert lagged.details["factorizations"] < plain.details["factorizations"]

    def tangent(own):  # which is exact again after the run
        point = own.at(lagged.parameter)
        return point.tangent(own.vector("x")).norm()

    assert tangent(model) == pytest.approx(tangent(make(8, unit)), rel=1e-9)


@pytest.mark.parallel([1, 2])
def test_a_singular_system_is_refused_although_its_load_suits_it(monkeypatch):
    monkeypatch.setattr(Direct, "price", 100)
    V = fem.functionspace(fi.box([[0, 0], [1, 1]], 6).mesh, ("P", 1))

    def residual(u, a, v):  # any constant may be added to u
        return (a * dot(grad(u), grad(v)) + (u.dx(0) - 1) * v.dx(1)) * dx

    data = fi.PointData(np.random.default_rng(0).random((60, 2)), np.ones(60))
    with pytest.raises(fi.SolveError, match="singular"):
        fi.identify(fi.Model(residual, state=V, parameter=V), data, initial=1, weight=1)
