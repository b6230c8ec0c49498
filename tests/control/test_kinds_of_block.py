"""Every kind of parameter and state has exact derivatives, alone and mixed."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities
from ufl import dot, dx, exp, grad

import fem_inverse as fi

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long


def layered(cells=6):
    mesh = fi.box([[0, 0], [1, 1]], cells).mesh
    low = locate_entities(mesh, 2, lambda x: x[1] < 0.5 + 1e-9)
    high = locate_entities(mesh, 2, lambda x: x[1] > 0.5 - 1e-9)
    return fi.Domain.from_mesh(mesh, regions={"low": low, "high": high})


def model_of(names, *, numbers=False):
    """A nonlinear PDE in which the named ones of six parameters are unknown."""
    domain = layered()
    V = fem.functionspace(domain.mesh, ("P", 1))
    kinds = {"field": V, "number": 1, "pair": 2, "layers": domain.region_space()}
    kinds |= {"flux": domain.boundary_space("right"), "held": domain.boundary_space("left")}

    def value(m, name):
        return m[name] if name in names else ufl.as_vector([1, 1]) if name == "pair" else 1.0

    def residual(state, m, test):
        (u, U), (v, W) = (state, test) if numbers else ((state, 0), (test, 0))
        k = exp(value(m, "field") / 2) * value(m, "layers") * (1 + u**2 / 4)
        drift, source = dot(value(m, "pair"), grad(u)), value(m, "number") ** 2
        form = (k * dot(grad(u), grad(v)) + (drift - source) * v) * dx(degree=3)
        form -= value(m, "flux") ** 2 * v * domain.ds("right")
        if not numbers:
            return form
        return form + (u - U) * (v - W) * domain.ds("top"), (U**3 - source) * W

    def bcs(m):
        return [domain.dirichlet("left", value(m, "held") ** 2 * value(m, "number") / 2)]

    state = {"u": V, "U": 1} if numbers else V
    return fi.Model(residual, state=state, parameter={n: kinds[n] for n in names}, bcs=bcs)


KINDS = ["field", "number", "pair", "layers", "flux", "held"]


def assert_exact(problem, start=1.0):
    rates = fi.taylor_test(problem, problem.vector(start))
    assert rates.gradient == pytest.approx(2, abs=0.15)
    assert rates.hessian == pytest.approx(3, abs=0.2) and rates.asymmetry < 1e-8


@long
@pytest.mark.parametrize("name", KINDS)
@both
def test_taylor_rates_of_each_kind_alone(name):
    model = model_of([name])
    assert_exact(fi.ReducedProblem(model, lambda u: u**2 * dx))
    assert_exact(fi.InverseProblem(model, fi.simulate(model, 1.3), weight=1e-3))


@pytest.mark.parametrize("transform", [None, {"field": "log", "layers": "log", "held": "log"}])
@both
def test_taylor_rates_of_all_kinds_with_a_number_in_the_state(transform):
    model = model_of(KINDS, numbers=True)

    def objective(u, m):
        return u.u**2 * m.field * dx, u.U**2 * m.number, ufl.ln(fi.integral(u.u * m.layers * dx))

    assert_exact(fi.ReducedProblem(model, objective, transform=transform))
    data = [fi.PointData([[0.3, 0.4], [0.9, 0.1]], [1, 2]), fi.Readings([0.5])]
    kinds = {"field": "tv", "flux": "h1", "held": "tv", "layers": "l2"}
    weights = dict.fromkeys(kinds, 0.1)
    options = {"regularization": kinds, "weight": weights, "tv_epsilon": 3.0}
    assert_exact(fi.InverseProblem(model, data, transform=transform, **options))


@both
def test_the_state_is_that_of_plain_dolfinx():
    from dolfinx.fem.petsc import LinearProblem

    domain = layered()
    V, (x, y) = fem.functionspace(domain.mesh, ("P", 1)), ufl.SpatialCoordinate(domain.mesh)

    def residual(u, m, v):
        return m.k * dot(grad(u), grad(v)) * dx - m.f[1] * v * dx - m.g * v * domain.ds("top")

    kinds = {"k": domain.region_space(), "f": 2, "g": domain.boundary_space("top"), "T": 1}
    model = fi.Model(residual, state=V, parameter=kinds, bcs=[domain.dirichlet("left", "T^2")])
    ours = model.solve({"k": {"high": 5, "low": 2}, "f": [9, 3], "g": "x", "T": 2})

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.conditional(y < 0.5, 2, 5) * dot(grad(u), grad(v)) * dx
    left = fem.dirichletbc(4.0, fem.locate_dofs_geometrical(V, lambda p: p[0] < 1e-9), V)
    exact = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    L = 3 * v * dx + x * v * domain.ds("top")
    plain = LinearProblem(a, L, bcs=[left], petsc_options=exact, petsc_options_prefix="p").solve()
    np.testing.assert_allclose(ours.x.array, plain.x.array, rtol=1e-12)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"number": 1, "layer": 1}, "'layer'.*layers"),
        ({"number": 1}, "lacks the parameter 'layers'.*number, layers"),
        ({"number": 1, "layers": {"low": 1}}, "lacks the region 'high'"),
        ({"number": 1, "layers": {"low": 1, "hihg": 2}}, "'hihg'.*high"),
        ({"number": [1, 2], "layers": 1}, "must be one number"),
    ],
)
@both
def test_a_wrong_name_is_refused_beside_those_that_exist(value, message):
    with pytest.raises(fi.InputError, match=message):
        model_of(["number", "layers"]).vector(value)


@both
def test_a_wrong_name_in_the_form_is_refused():
    V = fem.functionspace(layered().mesh, ("P", 1))
    with pytest.raises(fi.InputError, match="'kapa'.*kappa"):
        fi.Model(lambda u, m, v: m.kapa * u * v * dx, state=V, parameter={"kappa": V})
