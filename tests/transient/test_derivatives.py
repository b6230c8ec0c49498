"""Taylor rates of models in time, stored and recomputed."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, dx, exp, grad, inner

import fem_inverse as fi
from fem_inverse import dt, integral

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long
SCHEMES = "sdirk2", "bdf2", "midpoint", "euler", "newmark"
TIMES = np.array([0, 0.05, 0.1, 0.15, 0.22, 0.3, 0.33, 0.4, 0.5, 0.6])
RANDOM = np.random.default_rng(0)
POINTS, WHEN = RANDOM.random((30, 2)), np.r_[0, 0.3, 0.6, 0.6 * RANDOM.random(27)]


def square(cell=None):
    domain = fi.box([[0, 0], [1, 1]], 4, cell)
    return domain, fem.functionspace(domain.mesh, ("P", 1))


def require_rates(problem, at=1.0):
    rates = fi.taylor_test(problem, problem.vector(at))
    assert (rates.gradient, rates.hessian) == pytest.approx((2, 3), abs=0.12), rates
    assert rates.asymmetry < 1e-9


def fit(model, columns=1):
    values = np.random.default_rng(1).random((30, columns))
    return fi.InverseProblem(model, fi.PointData(POINTS, values, times=WHEN))


def plate(scheme, *, nonlinear, memory=None):
    """Its parameters are in every place that one can be in."""
    (domain, V), wave = square(), scheme == "newmark"

    def residual(u, m, v, t):
        conductivity = exp(m.a) * (1 + t * u**2 if nonlinear else 1)
        rate = m.c * dt(u + u**3 if nonlinear else u) + (m.c**2 * dt(dt(u)) if wave else 0)
        inside = rate * v + conductivity * dot(grad(u), grad(v)) + u.dx(0) * v
        return (inside - m.a**2 * ufl.sin(3 * t) * v) * dx(degree=3) + m.c * u * v * domain.ds(
            "top"
        )

    return fi.Model(
        residual,
        state=V,
        parameter={"a": V, "c": 1, "u0": V},
        bcs=[domain.dirichlet("left", "c^2 * cos(3*t - y)"), domain.dirichlet("right", "t")],
        times=TIMES,
        scheme=scheme,
        initial_state="u0^2 * c",
        initial_velocity="a * x" if wave else None,
        memory=memory,
    )


@both
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("nonlinear", [False, pytest.param(True, marks=long)])
def test_rates_of_each_scheme_stored_and_recomputed(scheme, nonlinear):
    actions = []
    for memory in None, 0:
        require_rates(problem := fit(plate(scheme, nonlinear=nonlinear, memory=memory)), 0.7)
        point = problem.at(m := problem.vector(0.7))
        assert point.states[0].stored == (memory is None)
        actions.append(np.r_[point.hessian(m).array, point.gauss_newton(m).array])
    assert actions[0] == pytest.approx(actions[1], rel=1e-8, abs=1e-12)


@both
def test_a_nonlinear_model_with_objectives_in_time():
    domain, V = square()

    def residual(u, q, v, t):
        return (dt(u) * v + dot(grad(u), grad(v)) + u**3 * v - (1 + t) * q * v) * dx(degree=4)

    def objective(u, q, t):
        tracking = integral((t * q * u - 1) ** 2 * dx(degree=4), during=(0.07, 0.55))
        return tracking * integral(u * dx, at=0.41) + integral(u**2 * dx, at="end"), q**2 * dx

    for memory in None, 0:
        held = [domain.dirichlet("left", "t")]
        model = fi.Model(residual, state=V, parameter=V, bcs=held, times=TIMES, memory=memory)
        require_rates(fi.ReducedProblem(model, objective), 3.0)


@long
@both
def test_a_flow_with_a_floating_pressure():
    domain, Q = square()
    cell, x = domain.mesh.basix_cell(), ufl.SpatialCoordinate(domain.mesh)
    parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    W = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))

    def residual(w, nu, test):
        (u, p), (v, q) = ufl.split(w), ufl.split(test)
        inside = dot(dt(u), v) + nu * inner(grad(u), grad(v)) - p * div(v) - q * div(u)
        return (inside - 100 * x[1] * v[0]) * dx

    held = [domain.dirichlet("all", 0)]
    model = fi.Model(residual, state=W, parameter=Q, bcs=held, times=TIMES, nullspace="constant")
    require_rates(fit(model, 3))


@long
@both
@pytest.mark.parametrize("element", [("P", 3, (2,)), ("DG", 1, (2,)), ("N1curl", 2)])
def test_other_elements_and_interior_facets(element):
    domain, Q = square("quadrilateral" if element[0] == "P" else None)

    def residual(u, a, v):
        form = (dot(dt(u), v) / a + a * inner(grad(u), grad(v)) - v[0] - v[1]) * dx(degree=6)
        form += a * dot(u, v) * domain.ds("left")
        jumps = ufl.avg(a) * dot(ufl.jump(u), ufl.jump(v)) * ufl.dS
        return form + jumps if element[0] == "DG" else form

    V = fem.functionspace(domain.mesh, element)
    require_rates(fit(fi.Model(residual, state=V, parameter=Q, times=TIMES), 2))


@both
def test_the_heat_problem_has_the_values_of_dolfinx_adjoint():
    domain = fi.box([[0, 0], [1, 1]], 64)
    V = fem.functionspace(domain.mesh, ("P", 1))

    def residual(u, m, v):
        return (dt(u) * v + exp(m) * dot(grad(u), grad(v)) - v) * dx(degree=2)

    steps = {"times": np.linspace(0, 0.1, 101), "scheme": "euler"}
    model = fi.Model(residual, state=V, parameter=V, bcs=[domain.dirichlet("all", 0)], **steps)
    problem = fi.ReducedProblem(model, lambda u: integral(u**2 / 2 * dx, at="end"))
    point, d = problem.at(problem.vector("x*y/2")), problem.vector("1 + x - 2*x*y")
    found = point.value, point.derivative.dot(d), point.hessian(d).dot(d)
    assert found == pytest.approx([5.275839074e-4, -7.779255578e-4, 7.417441064e-4], rel=1e-8)
