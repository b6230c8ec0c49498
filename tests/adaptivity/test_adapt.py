"""The generic solver, on problems whose answers are known."""

import fem_inverse as fi  # isort: skip
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl import cos, div, dot, dx, exp, grad, inner, pi, sin

from fem_inverse.fem import forms


def lagrange(domain, degree=1):
    return fem.functionspace(domain.mesh, ("P", degree))


def unit(dim, cells, cell=None, comm=MPI.COMM_WORLD):
    return fi.box([[0] * dim, [1] * dim], cells, cell, comm=comm)


def effectivities(result, exact, nodes):
    meshes = result.meshes[result.meshes.nodes > nodes]
    assert len(meshes)
    return ((meshes.mesh_estimate + meshes.iteration_estimate) / (exact - meshes.goal)).to_numpy()


def in_the_operator(dim=2, degree=1, cells=4, comm=MPI.COMM_WORLD):
    """-div((exp(q x) + u^2) grad u) = f. The optimum is made to be q = 0.5, u = U, lam = LAM.

    The objective's linear terms cancel what the derivatives of a(U, 0.5; LAM) would leave.
    """
    domain = unit(dim, cells, comm=comm)
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.dx(degree=2 * degree + 4)
    LAM = 0.02 * np.prod([sin(pi * x[i]) for i in range(dim)])
    U = 50 * LAM * (1 + x[0])
    k = exp(0.5 * x[0]) + U**2
    f = -div(k * grad(U))
    target = U - div(k * grad(LAM)) + 2 * U * dot(grad(U), grad(LAM))
    pull = x[0] * exp(0.5 * x[0]) * dot(grad(U), grad(LAM))

    def residual(u, q, v):
        return ((exp(q[0] * x[0]) + u**2) * dot(grad(u), grad(v)) - f * v) * dx

    def objective(u, q):
        return ((u - target) ** 2 / 2 - pull * q[0]) * dx, 0.1 * (q[0] - 0.5) ** 2

    V = lagrange(domain, degree)
    model = fi.Model(residual, state=V, parameter=1, bcs=[domain.dirichlet("all", 0)])
    return model, objective, lambda u, q: q[0]


def poisson(domain, degree=1, native=False):
    """-lap u = q0 + q1 x with u = exp(x) cos(y) on the boundary, which is u itself at q = 0."""
    V, x = lagrange(domain, degree), ufl.SpatialCoordinate(domain.mesh)
    bc = domain.dirichlet("all", "exp(x)*cos(y)")
    if native:
        dofs = fem.locate_dofs_topological(V, 1, domain.facets("all"))
        bc = fem.dirichletbc(1.0, dofs, V)
    return fi.Model(
        lambda u, q, v: (dot(grad(u), grad(v)) - (q[0] + q[1] * x[0]) * v) * dx,
        state=V,
        parameter=2,
        bcs=[bc],
    )


def mean(u):
    return u * dx


def line():
    """-u'' = q with u = 0 at the ends has u = q x (1 - x) / 2, whose mean is q / 12."""
    domain = unit(1, 5)
    return fi.Model(
        lambda u, q, v: (dot(grad(u), grad(v)) - (q[0] + q[1]) * v) * dx,
        state=lagrange(domain),
        parameter=2,
        bcs=[domain.dirichlet("all", 0)],
    )


def tracking(u, q):
    return (u - 1) ** 2 / 2 * dx, (q[0] ** 2 + q[1] ** 2) / 120


@pytest.mark.parallel([1, 2])
@pytest.mark.long
def test_a_control_in_a_nonlinear_operator():
    result = fi.adapt(*in_the_operator(), initial=-1, tolerance=1e-9, max_unknowns=7000)
    assert not result.converged and "7000 unknowns" in result.reason
    assert result.unknowns <= 7000
    np.testing.assert_allclose(effectivities(result, 0.5, 3000), 1, atol=0.2)
    assert abs(result.control[0] + result.estimate - 0.5) < abs(result.estimate) / 5


@pytest.mark.long
@pytest.mark.parametrize(
    ("degree", "weights"),
    [(1, "bubble"), (2, "bubble"), (1, "enriched"), (2, "enriched"), (3, "enriched")],
)
def test_each_degree_and_kind_of_weights_estimates_its_error(degree, weights):
    problem = in_the_operator(degree=degree)
    result = fi.adapt(*problem, initial=0, tolerance=1e-30, max_unknowns=6000, weights=weights)
    np.testing.assert_allclose(effectivities(result, 0.5, 2000), 1, atol=0.2)


@pytest.mark.long
def test_bubbles_of_degree_4_see_over_half_of_the_error():
    problem = in_the_operator(degree=3)
    result = fi.adapt(*problem, initial=0, max_refinements=5, weights="bubble")
    np.testing.assert_allclose(effectivities(result, 0.5, 0), 0.75, atol=0.25)


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_a_problem_in_3d_converges_to_its_known_answer():
    result = fi.adapt(*in_the_operator(3), initial=0, tolerance=1e-9, max_unknowns=15000)
    errors = abs(0.5 - result.meshes.goal.to_numpy())
    assert errors[-1] < errors[0] / 10
    np.testing.assert_allclose(effectivities(result, 0.5, 3000), 1, atol=0.2)


@pytest.mark.parallel(2)
def test_ranks_agree():
    shared, alone = (
        fi.adapt(*in_the_operator(comm=comm), initial=0, max_refinements=5)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert shared.nodes == alone.nodes and shared.goal == pytest.approx(alone.goal, rel=1e-9)
    assert shared.estimate == pytest.approx(alone.estimate, rel=1e-6)


@pytest.mark.parametrize("weights", ["bubble", "enriched"])
def test_the_error_of_boundary_values_is_in_the_estimate(weights):
    model = poisson(unit(2, 4))
    result = fi.adapt(model, goal=mean, initial=0, tolerance=2e-5, weights=weights)
    exact = (np.e - 1) * np.sin(1)
    assert result.converged and abs(result.goal - exact) < 2e-5 and len(result.control) == 0
    # On those meshes the error passes through zero, so the ratio is taken on uniform ones.
    options = {"tolerance": 2e-5, "weights": weights, "algorithm": "global"}
    uniform = fi.adapt(model, goal=mean, initial=0, **options)
    np.testing.assert_allclose(effectivities(uniform, exact, 200), 1, atol=0.05)


def test_native_conditions_follow_the_mesh_and_nothing_is_compiled_after_the_first(monkeypatch):
    compiled, rows = [], []
    original = forms.fem.form
    monkeypatch.setattr(
        fem, "form", lambda *a, **k: compiled.append(len(rows)) or original(*a, **k)
    )
    model = poisson(unit(2, 4), native=True)
    result = fi.adapt(model, goal=mean, initial=[1, 0], tolerance=1e-4, callback=rows.append)
    assert result.goal == pytest.approx(1.0351442, abs=1e-4)  # the torsion of a square, plus 1
    assert result.refinements > 3 and set(compiled) == {0}


def test_a_plain_pde_needs_no_parameter_and_a_known_field_is_carried():
    domain = unit(1, 4)
    V, bcs = lagrange(domain), [domain.dirichlet("left", 0)]
    plain = fi.Model(lambda u, v: (dot(grad(u), grad(v)) - v) * dx, state=V, bcs=bcs)
    assert fi.adapt(plain, goal=mean, tolerance=1e-6).goal == pytest.approx(1 / 3, abs=1e-6)
    with pytest.raises(fi.InputError, match="no parameter"):
        fi.place_sensors(plain, 1.0, cost=1)
    field = fi.diffusion(domain, values={"left": 0}, fluxes={"right": 1})
    result = fi.adapt(field, goal=mean, initial="1 + x", tolerance=1e-6)
    assert result.goal == pytest.approx(2 * np.log(2) - 1, abs=1e-6)


@pytest.mark.parametrize("algorithm", ["fully-adaptive", "mesh-adaptive", "global"])
@pytest.mark.parametrize(
    ("options", "control"),
    [
        ({}, [2.5, 2.5]),
        ({"alternate": [[0], [1]]}, [2.5, 2.5]),
        ({"lower": 0, "upper": [1, 9]}, [1, 3]),
        ({"lower": [-9, 0], "upper": [9, 0]}, [10 / 3, 0]),
    ],
)
def test_bounds_and_turns_reach_the_closed_form(algorithm, options, control):
    """J = (s^2 / 120 - s / 6 + 1) / 2 + |q|^2 / 120 with s = q0 + q1."""
    result = fi.adapt(
        line(),
        tracking,
        lambda u, q: q[0] + 2 * q[1],
        initial=0,
        tolerance=1e-4,
        algorithm=algorithm,
        **options,
    )
    assert result.converged
    assert result.goal == pytest.approx(control[0] + 2 * control[1], abs=1e-4)
    assert result.goal + result.estimate == pytest.approx(control[0] + 2 * control[1], abs=1e-5)


def test_the_iteration_estimate_is_exact_for_a_quadratic_problem():
    options = {"initial": 0.5, "max_refinements": 0}
    problem = line(), tracking, lambda u, q: q[0]
    exact = fi.adapt(*problem, **options).goal
    steps = fi.adapt(*problem, **options, damping=0.5, balance=0, max_iterations=6).history
    np.testing.assert_allclose(steps.goal + steps.iteration_estimate, exact, rtol=1e-10)


def test_a_start_at_a_maximum_is_left():
    def wells(u, q):
        return (u**2 - 1e-2) ** 2 * dx

    result = fi.adapt(line(), wells, initial=0, lower=[-9, 0], upper=[9, 0], tolerance=1e-7)
    assert result.converged
    assert abs(result.control[0]) == pytest.approx(np.sqrt(0.01 / 120 * 630 * 16), rel=1e-2)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_the_objective_do_not_matter(scale):
    def scaled(u, q):
        return [fem.Constant(model.mesh, scale) * term for term in tracking(u, q)]

    model = line()
    options = {"goal": lambda u, q: q[0], "initial": 0, "tolerance": 1e-4}
    result = fi.adapt(model, scaled, algorithm="mesh-adaptive", **options)
    assert result.converged and result.goal == pytest.approx(2.5, abs=1e-4)


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_a_mixed_state_with_a_boundary_goal():
    """Stokes flow with a known solution, held on three sides and loaded on the fourth."""
    domain = unit(2, 3)
    x, n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    U, P = ufl.as_vector([exp(x[0]) * cos(2 * x[1]), -exp(x[0]) * sin(2 * x[1]) / 2]), sin(3 * x[0])
    stress = grad(U) - P * ufl.Identity(2)
    velocity = basix.ufl.element("P", "triangle", 2, shape=(2,))
    element = basix.ufl.mixed_element([velocity, basix.ufl.element("P", "triangle", 1)])

    def residual(w, test):
        (u, p), (v, r) = ufl.split(w), ufl.split(test)
        inside = inner(grad(u), grad(v)) - p * div(v) - r * div(u) + dot(div(stress), v)
        return inside * dx - dot(stress * n, v) * domain.ds("right")

    bcs = [domain.dirichlet(["left", "top", "bottom"], U)]
    model = fi.Model(residual, state=fem.functionspace(domain.mesh, element), bcs=bcs)
    result = fi.adapt(model, goal=lambda w: w[1] * domain.ds("right"), tolerance=1e-7)
    exact = -np.e * (1 - np.cos(2)) / 4
    assert result.converged and result.goal == pytest.approx(exact, abs=1e-7)


def test_the_result_folder(tmp_path):
    result = fi.adapt(
        poisson(unit(2, 4)), goal=mean, initial=0, max_refinements=2, algorithm="global"
    )
    assert (result.converged, result.nodes, result.kkt_solves) == (True, 17**2, result.iterations)
    files = {path.name for path in result.save(tmp_path / "out").iterdir()}
    assert {"state.png", "mesh.png", "indicators.png", "estimates.png", "meshes.csv"} <= files
    assert result.summary()["estimate"] == pytest.approx(
        (np.e - 1) * np.sin(1) - result.goal, rel=0.2
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"goal": lambda u, q: u}, "goal must be a scalar form.*multiply"),
        ({"goal": lambda u, q: q}, r"goal must be a scalar form.*shape \(2,\)"),
        ({"goal": lambda u, q: 1.0}, "goal must be a scalar form"),
        ({"goal": lambda u, q: ufl.TestFunction(u.function_space) * dx}, "test or trial"),
        ({"goal": "q"}, "goal must be a function"),
        ({"lower": [-1, 1]}, r"q\[1\] lies outside its bounds"),
        ({"lower": 1, "upper": -1}, "cross"),
        ({"initial": [1, 2, 3]}, "initial must be one number or 2"),
        ({"tolerance": None}, "Give a tolerance"),
        ({"alternate": [[0]]}, "all free controls"),
        ({"weights": "patch"}, "quadrilaterals"),
        ({"damping": 2}, "damping"),
    ],
)
def test_bad_input_is_refused_by_name(options, words):
    with pytest.raises(fi.InputError, match=words):
        fi.adapt(line(), tracking, **{"initial": 0, "tolerance": 1e-3, **options})
