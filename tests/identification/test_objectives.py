import numpy as np
import pytest
from ufl import dot, dx, grad

import fem_inverse as fi
from fem_inverse.identification.synthetic import errors

from dolfinx import fem  # isort: skip

both = pytest.mark.parallel([1, 2])
OBJECTIVES = ["ols", "mols", "eols", "ee"]


def own_model(n=5, sign=1.0, drift=0.0, power=1):
    """The parameter is in the operator and in the load, beside a part that is known."""
    domain = fi.box([[0, 0], [1, 1]], n)
    V, Q = (fem.functionspace(domain.mesh, ("P", degree)) for degree in (2, 1))
    s, b = (fem.Constant(domain.mesh, value) for value in (sign, drift))

    def residual(u, a, v):
        flux = (0.2 + a**power) * grad(u)
        return s * (dot(flux, grad(v)) + b * u.dx(0) * v + a * u * v - (8 + a) * v) * dx

    return fi.Model(residual, state=V, parameter=Q, bcs=[domain.dirichlet("left", "y")])


@both
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("kind", ["scalar", "saddle", "saddle with pressure", "own"])
def test_taylor_rates_and_direct_derivative(examples, objective, kind):
    model = {"scalar": examples.membrane, "own": own_model}.get(kind, examples.tissue)(4)
    measured = [0, 1, 2] if "pressure" in kind else None
    data = fi.simulate(model, examples.bump, uniform_noise=0.02, components=measured)
    for transform in (None, "log"):
        problem = fi.InverseProblem(
            model, data, objective=objective, weight=1e-3, transform=transform
        )
        m = problem.vector("2 + x")
        rates = fi.taylor_test(problem, m, step=0.01)  # where the fourth-order term has faded
        assert rates.gradient == pytest.approx(2, abs=0.1)
        quadratic = objective == "ee" and transform is None
        assert rates.hessian == (np.inf if quadratic else pytest.approx(3, abs=0.1))
        assert rates.asymmetry < 1e-8
        point = problem.at(m)
        assert (
            point.direct_derivative() - point.derivative
        ).norm() < 1e-8 * point.derivative.norm()


@both
def test_the_hybrid_and_the_adjoint_hessian_agree_and_cost_what_the_thesis_says(examples):
    model, hessians, solves = examples.tissue(4), {}, {}
    problem = fi.InverseProblem(model, examples.measure(examples.tissue, 8), weight=1e-4)
    problem.at(problem.vector(1.0))
    for method in ("hybrid", "adjoint"):
        before = model.equation.solver.solves
        hessians[method] = problem.at(problem.vector("1 + x")).dense_hessian(method)
        solves[method] = model.equation.solver.solves - before
    assert solves == {"hybrid": 25 + 2, "adjoint": 2 * 25 + 2}
    assert hessians["hybrid"] == pytest.approx(hessians["adjoint"], abs=1e-10)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_each_objective_recovers_the_coefficient_of_an_own_model(objective, sign):
    model = own_model(12, sign)
    data = fi.simulate(model, "1 + x*y", fine=own_model(30))
    result = fi.identify(model, data, initial=1.0, objective=objective, weight=1e-6)
    assert result.converged
    assert errors(result.parameter, model.field("1 + x*y"))["error"] < 0.02


@both
@pytest.mark.parametrize("objective", ["mols", "eols", "ee"])
def test_scattered_displacements_need_no_pressure(examples, objective):
    model, points = examples.tissue(12), np.indices((60, 60)).reshape(2, -1).T / 59
    data = fi.simulate(examples.tissue(30), "1 + x*y", points=points)
    result = fi.identify(model, data, initial=1.0, objective=objective, weight=1e-3)
    assert result.converged
    assert errors(result.parameter, model.field("1 + x*y"))["relative_error"] < 0.05


def test_the_pressure_free_error_of_a_body_that_is_held_all_around():
    domain = fi.box([[0, 0], [1, 1]], 6, "quadrilateral")
    model = fi.elasticity(domain, lam=1e6, body_force=["y", "-x"], displacements={"all": 0})
    result = fi.identify(model, fi.simulate(model, 2.0), initial=1, objective="ee", weight=1e-6)
    assert result.parameter.x.array == pytest.approx(2.0, rel=1e-4)


@pytest.mark.parametrize("objective", ["ols", "mols"])
def test_a_far_too_stiff_start_needs_no_bound(examples, objective):
    model = examples.membrane(8, degree=2)
    data = fi.simulate(model, examples.bump, fine=examples.membrane(16, degree=2))
    soft, stiff = (
        fi.identify(model, data, initial=start, objective=objective, weight=1e-4)
        for start in (1, 30)
    )
    assert stiff.objective == pytest.approx(soft.objective, rel=1e-8)


@pytest.mark.parametrize("objective", ["mols", "eols", "ee"])
def test_what_an_objective_cannot_take_is_refused_with_the_reason(examples, objective):
    def run(model, **keywords):
        fi.identify(
            model, fi.simulate(model, 1.0, **keywords), initial=1, objective=objective, weight=1
        )

    with pytest.raises(fi.InputError, match=r"every component.*only uy"):
        run(examples.tissue(2), components=["uy"])
    with pytest.raises(fi.InputError, match="not linear in the parameter"):
        run(own_model(2, power=2))
    if objective != "ee":
        with pytest.raises(fi.InputError, match="symmetric"):
            run(own_model(2, drift=1.0))


def test_the_equation_error_is_the_dual_norm_of_the_residual():
    domain = fi.box([[0], [np.pi]], 40)
    model = fi.diffusion(domain, source="3*sin(x)", values={"all": 0}, degree=3)
    z = fem.Function(model.state_space)
    z.interpolate(lambda x: np.sin(x[0]))
    problem = fi.InverseProblem(model, z, objective="ee")
    # For a = 1 the residual is -2 sin(x), and its Riesz representative in H1 is half of that.
    assert problem.at(problem.vector(1.0)).value == pytest.approx(np.pi / 2, rel=1e-7)
    problem = fi.InverseProblem(model, z, objective="mols")
    assert problem.at(problem.vector(1.0)).value == pytest.approx(np.pi, rel=1e-7)


def test_a_misfit_needs_no_factors(examples, monkeypatch):
    model = examples.membrane(4)
    data = fi.simulate(model, examples.bump)
    settings = {"objective": "ee", "weight": 1e-6, "initial": 1.0}
    exact = fi.identify(model, data, **settings)
    monkeypatch.delattr("fem_inverse.identification.equation_error.EquationErrorTerm.factors")
    plain = fi.identify(model, data, **settings)
    assert plain.converged
    assert plain.objective == pytest.approx(exact.objective, rel=1e-6)
