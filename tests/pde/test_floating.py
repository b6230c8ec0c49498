"""States that no condition holds, and conditions by coordinates or at a point."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import cos, div, dot, ds, dx, grad, inner, pi, sym

import fem_inverse as fi
from fem_inverse.fem.forms import ScalarForm
from fem_inverse.fem.layout import Blocks
from fem_inverse.linalg.nullspace import free_rigid_modes

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long


def distance(u, exact):
    return ScalarForm(inner(u - exact, u - exact) * dx(degree=6)).assemble() ** 0.5


def neumann(offset=0.0, drift=0.0, **options):
    """-div(k grad u) = 2 pi^2 cos(pi x) cos(pi y), insulated all round."""
    square = fi.box([[0, 0], [1, 1]], 8)
    x, y = ufl.SpatialCoordinate(square.mesh)
    exact, V = cos(pi * x) * cos(pi * y), fem.functionspace(square.mesh, ("P", 2))
    offset = fem.Constant(square.mesh, offset)

    def residual(u, k, v):
        form = (k * dot(grad(u), grad(v)) - (2 * pi**2 * exact + offset) * v) * dx(degree=5)
        return form - drift * u * v.dx(0) * dx if drift else form

    return fi.Model(residual, state=V, parameter=V, nullspace="constant", **options), exact


def assert_exact(model, objective, start):
    problem = fi.ReducedProblem(model, objective)
    rates = fi.taylor_test(problem, problem.vector(start))
    assert rates.gradient > 1.85 and rates.hessian > 2.8 and rates.asymmetry < 1e-7


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@both
def test_a_pure_neumann_problem(solver):
    model, exact = neumann(solver=solver)
    assert distance(model.solve(2.0), exact / 2) < 5e-4


@pytest.mark.parametrize("drift", [0, pytest.param(2, marks=long)])
@both
def test_derivatives_respect_the_mean(drift):
    assert_exact(neumann(drift=drift)[0], lambda u: (u - 1) ** 2 * ds, "1 + x")


@both
def test_a_load_that_cannot_be_balanced_is_refused():
    with pytest.raises(fi.InputError, match="cannot balance.*sources and fluxes"):
        neumann(offset=1.0)[0].solve(1.0)


@both
def test_a_small_rest_is_spread_with_a_warning(caplog):
    model, exact = neumann(offset=0.05)
    assert distance(model.solve(2.0), exact / 2) < 5e-4
    assert model.comm.rank or "do not quite add up" in caplog.text


@both
def test_a_null_space_that_is_not_there_is_refused():
    V = fem.functionspace(fi.box([[0], [1]], 4).mesh, ("P", 1))
    model = fi.Model(lambda u, v: (u - 1) * v * dx, state=V, nullspace="constant")
    with pytest.raises(fi.InputError, match="no such mode"):
        model.solve()


def free_body(dim, traction):
    """A bar with Poisson's ratio zero, far from the origin and in pascals."""
    bar = fi.box([[100.0] * dim, [102.0] + [101.0] * (dim - 1)], [4] + [2] * (dim - 1))
    V, Q = (fem.functionspace(bar.mesh, e) for e in (("P", 1, (dim,)), ("DG", 0)))
    t = fem.Constant(bar.mesh, np.array(traction, dtype=float))

    def residual(u, E, v):
        pull = dot(t, v) * bar.ds("right") - dot(t, v) * bar.ds("left")
        return E * inner(sym(grad(u)), sym(grad(v))) * dx - pull

    return fi.Model(residual, state=V, parameter=Q, nullspace="rigid")


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=long)])
@both
def test_a_free_body_stretches_about_its_centre(dim):
    model = free_body(dim, np.eye(dim)[0] * 1e8)
    x = ufl.SpatialCoordinate(model.mesh)
    exact = ufl.as_vector([(x[0] - 101) / 2000] + [0] * (dim - 1))
    assert distance(model.solve(2e11), exact) < 1e-12


@both
def test_a_moment_on_a_free_body_is_refused():
    with pytest.raises(fi.InputError, match="forces and moments"):
        free_body(2, [0, 1]).solve(1.0)


@long
@both
def test_derivatives_of_a_free_body():
    assert_exact(free_body(2, [1, 0]), lambda u: (u[0] + u[1] - 1) ** 2 * ds, "x - 99")


@long
@pytest.mark.parametrize("gauge", ["nullspace", "point", "names"])
@pytest.mark.parametrize("inertia", [0, 1])
@both
def test_the_pressure_of_an_enclosed_flow(gauge, inertia):
    """Poiseuille's flow, which the elements hold exactly."""
    square = fi.box([[0, 0], [1, 1]], 4)
    elements = (
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    )
    state = fem.functionspace(square.mesh, basix.ufl.mixed_element(elements))
    if gauge == "names":
        state = {n: fem.functionspace(square.mesh, e) for n, e in zip("up", elements, strict=True)}

    def residual(w, m, test):
        (u, p), (v, q) = (w, test) if gauge == "names" else (ufl.split(w), ufl.split(test))
        form = (m.nu * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
        return form + dot(grad(u) * u, v) * dx if inertia else form

    bcs = [square.dirichlet("all", ["speed * y * (1 - y)", 0])]
    bcs += [square.dirichlet(point=[0.5, 0.5], value=0, sub=1)] * (gauge == "point")
    free = None if gauge == "point" else "constant"
    model = fi.Model(
        residual, state=state, parameter={"nu": 1, "speed": 1}, bcs=bcs, nullspace=free
    )
    solved, x = model.solve({"nu": 3, "speed": 2}), ufl.SpatialCoordinate(square.mesh)[0]
    assert distance(solved["p"] if gauge == "names" else solved[2], 6 - 12 * x) < 1e-9
    assert_exact(model, lambda w: (w.p if gauge == "names" else w[2]) ** 2 * dx, 1.0)


@pytest.mark.parametrize("where", ["x == 1 and y <= 0.5", lambda p: (p[0] > 0.99) & (p[1] < 0.51)])
@both
def test_a_condition_on_the_coordinates(where):
    square = fi.box([[0, 0], [1, 1]], 4)
    V = fem.functionspace(square.mesh, ("P", 2))
    u = fi.Model(lambda u, v: u * v * dx, state=V, bcs=[square.dirichlet(where, 7)]).solve()
    x, y, _ = V.tabulate_dof_coordinates().T
    np.testing.assert_array_equal(u.x.array == 7, (x > 0.99) & (y < 0.51))


@both
def test_one_component_is_pinned_at_the_nearest_node():
    square = fi.box([[0, 0], [1, 1]], 4)
    V = fem.functionspace(square.mesh, ("P", 1, (2,)))
    pin = square.dirichlet(point=[0.49, 0.52], value=7, sub=1)
    u = fi.Model(lambda u, v: dot(u, v) * dx, state=V, bcs=[pin]).solve()
    centre = np.isclose(V.tabulate_dof_coordinates()[:, :2], 0.5).all(axis=1)
    np.testing.assert_array_equal(u.x.array.reshape(-1, 2) == 7, np.outer(centre, [False, True]))


@both
def test_a_condition_that_nothing_meets_is_refused():
    with pytest.raises(fi.InputError, match="x > 2"):
        fi.box([[0, 0], [1, 1]], 4).dirichlet("x > 2", 0)


def rod_with_unknown_fluxes():
    line = fi.box([[0], [1]], 4)

    def residual(u, m, v):
        return u.dx(0) * v.dx(0) * dx + m.a * v * line.ds("left") - m.b * v * line.ds("right")

    V = fem.functionspace(line.mesh, ("P", 2))
    return fi.Model(residual, state=V, parameter={"a": 1, "b": 1}, nullspace="constant")


@both
def test_unknown_loads_need_to_balance_at_the_start_and_the_end_alone():
    model, x = rod_with_unknown_fluxes(), np.array([[0.0], [0.3], [1.0]])
    data = fi.PointData(x, 3 * (x - 0.5))
    result = fi.identify(model, data, initial=1, method="lbfgs", transform={"a": "log"})
    assert result.parameter == pytest.approx({"a": 3, "b": 3}) and result.warnings == []
    assert "do not balance" in fi.identify(model, fi.PointData(x, x**2), initial=1).warnings[-1]
    with pytest.raises(fi.InputError, match="cannot balance"):
        fi.identify(model, data, initial={"a": 1, "b": 2})


@both
def test_the_numbers_of_a_state_are_no_rigid_motions():
    mesh = fi.box([[0, 0], [1, 1]], 2).mesh
    V = fem.functionspace(mesh, ("P", 1, (2,)))
    states = Blocks.of("state", {"u": V, "c": 1}, mesh, "state")
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    for held, free in (x[:, 0] < 1e-9, 0), (x.sum(axis=1) < 1e-9, 1):
        assert free_rigid_modes(states, np.flatnonzero(held.repeat(2))).shape[1] == free
