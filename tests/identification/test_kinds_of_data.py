"""Data on a boundary, functionals, readings and changes; and load cases that share a matrix."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, ds, dx, exp, grad

import fem_inverse as fi
from fem_inverse.identification import jacobian

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long


def rod():
    """A rod of resistance 1/k, between an electrode U[0] and ground. U[1] is twice U[0]."""
    line = fi.box([[0], [1]], 8)
    V, current = fem.functionspace(line.mesh, ("P", 1)), fem.Constant(line.mesh, 1.0)

    def residual(state, m, test):
        (u, U), (v, W) = state, test
        form = m.k * u.dx(0) * v.dx(0) * dx + (u - U[0]) * (v - W[0]) / m.z * line.ds("right")
        return form, (U[1] - 2 * U[0]) * W[1] - current * W[0]

    state, grounded = {"u": V, "U": 2}, [line.dirichlet("left", 0)]
    return fi.Model(residual, state=state, parameter={"k": 1, "z": 1}, bcs=grounded), current


@both
def test_kinds_in_one_load_case_count_by_their_noise():
    """The points say k = 2, and the mean of u, as precise as both together, says k = 4."""
    points = fi.PointData([[1.0], [1.0]], [0.5, 0.5], noise=0.1)
    mean = fi.FunctionalData(lambda u: u.u * dx, 0.125, noise=0.05 / np.sqrt(2))
    voltage = fi.Readings([3.0, np.nan], [[0, 1], [1, 0]], noise=1e-3)
    result = fi.identify(rod()[0], [points, mean, voltage], initial=1)
    assert result.converged and (result.points_used, result.points_dropped) == (4, 1)
    assert result.parameter == pytest.approx({"k": 1 / 0.375, "z": 1.5 - 0.375}, rel=1e-5)


@both
def test_a_change_cancels_an_offset_of_the_instrument():
    model, current = rod()
    models, currents = model.load_cases({current: [1, 2, -3]}), np.array([[1.0], [2.0], [-3.0]])
    after, before = (fi.Readings(7 + currents * (1 / k + 0.1), [[1, 0]]) for k in (4, 2))
    change = fi.Change(after, before, parameter={"k": 2, "z": 0.1})
    z = {"z": 0.1}
    result = fi.identify(models, change, initial={"k": 1, **z}, lower=z, upper=z)
    assert result.converged and result.parameter == pytest.approx({"k": 4, **z})
    assert [state["U"][0] for state in result.states] == pytest.approx(0.35 * currents.ravel())


@both
def test_a_misfit_and_a_regulariser_of_ones_own():
    def misfit(u, m):
        return (u.U[0] - 3) ** 2 / 2

    fixed, own = {"k": 1}, {"z": lambda z: z**2 / 2}
    result = fi.identify(
        rod()[0], misfit, initial=1, lower=fixed, upper=fixed, regularization=own, weight={"z": 3}
    )
    assert result.parameter["z"] == pytest.approx(0.5, rel=1e-6)


@both
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (fi.Readings([1, 2, 3]), "3 values.*2"),
        (fi.Readings([1], [[1, 2, 3]]), "column for each of the 2 numbers"),
        (fi.Readings([1, 2], of="V"), "'V'.*U"),
        (fi.PointData([[0.5]], [1], of="w"), "'w'.*u"),
        (fi.FunctionalData(lambda u: u.u, 1), "multiply it by a measure"),
        ([fi.Readings([1, 2], noise=1), fi.PointData([[0.5]], [1])], "noise of every"),
    ],
)
def test_data_that_do_not_fit_the_model_are_refused(data, message):
    with pytest.raises(fi.InputError, match=message):
        fi.identify(rod()[0], data, initial=1)


@long
@both
@pytest.mark.parametrize("gauge", ["multiplier", "nullspace"])
def test_the_core_of_a_floating_disc_from_its_rim(gauge):
    disc = fi.read_mesh("cored_disc.geo")
    V, (x, y) = fem.functionspace(disc.mesh, ("P", 2)), ufl.SpatialCoordinate(disc.mesh)
    waves, data = fem.Constant(disc.mesh, 1.0), []

    def floating(u, k, v):
        return k * dot(grad(u), grad(v)) * dx - ufl.cos(waves * ufl.atan2(y, x)) * v * ds

    def gauged(u, k, v):
        return floating(u.u, k, v.u) + (u.c * v.u + v.c * u.u) * ds

    if gauge == "multiplier":
        model = fi.Model(gauged, state={"u": V, "c": 1}, parameter=disc.region_space())
    else:
        model = fi.Model(floating, state=V, parameter=disc.region_space(), nullspace="constant")
    for n in 1, 2, 3:
        m, voltage = (0.2 - 1) / (0.2 + 1) * 0.5 ** (2 * n), fem.Function(V)
        voltage.interpolate(
            lambda p, n=n, m=m: np.cos(n * np.arctan2(p[1], p[0])) * (1 - m) / (n + n * m)
        )
        data.append(fi.FieldData(voltage, where="all"))
    result = fi.identify(model.load_cases({waves: [1, 2, 3]}), data, initial=1, transform="log")
    assert result.converged and result.warnings == [] and result.rms_residual < 1e-4
    assert result.parameter == pytest.approx({"core": 0.2, "ring": 1}, rel=1e-3)


LOADS = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [2, -1, 3]]


def plate(domain, loads):
    """Its loads are a source, a flux and a Dirichlet value."""
    V, c = (
        fem.functionspace(domain.mesh, ("P", 1)),
        fem.Constant(domain.mesh, np.array(loads, float)),
    )

    def residual(u, m, v):
        return exp(m) * dot(grad(u), grad(v)) * dx - c[0] * v * dx - c[1] * v * domain.ds("top")

    bcs = [domain.dirichlet("left", 0), domain.dirichlet("right", c[2])]
    return fi.Model(residual, state=V, parameter=V, bcs=bcs), c


def experiments(cells=8):
    domain, points = fi.box([[0, 0], [1, 1]], cells), np.random.default_rng(0).random((15, 2))
    model, c = plate(domain, LOADS[0])
    apart = [plate(domain, row)[0] for row in LOADS]
    data = [fi.simulate(each, "x * y", points=points, noise=1e-3) for each in apart]
    return model.load_cases({c: LOADS}), apart, data


@both
def test_load_cases_sum_their_own_problems_with_one_factorisation():
    together, apart, data = experiments()
    alone = [fi.InverseProblem(*pair, weight=0) for pair in zip(apart, data, strict=True)]
    m, dm = alone[0].vector("sin(3*x) + y"), alone[0].vector("x*x - y")
    points = [problem.at(m) for problem in alone]
    for models in together, apart:
        point = fi.InverseProblem(models, data, weight=0).at(m)
        assert point.value == pytest.approx(sum(each.value for each in points), rel=1e-10)
        for of in (
            (lambda p: p.derivative),
            (lambda p: p.hessian(dm)),
            (lambda p: p.gauss_newton(dm)),
        ):
            expected = sum(of(each).array_r.copy() for each in points)
            np.testing.assert_allclose(of(point).array_r, expected, rtol=1e-8, atol=1e-12)
    assert together[0].equation.solver.factorizations == 1


@both
def test_exact_steps_find_the_same_minimum_with_fewer_iterations(monkeypatch):
    models, _, data = experiments()
    exact = fi.identify(models, data, initial=0, weight=1e-7, hessian="gauss-newton")
    monkeypatch.setattr(jacobian, "_ROWS", 0)
    inexact = fi.identify(models, data, initial=0, weight=1e-7)
    assert exact.converged and exact.objective == pytest.approx(inexact.objective, rel=1e-8)
    assert exact.history.inner_iterations.max() <= 2 < inexact.history.inner_iterations.max()


def test_many_load_cases_share_one_figure(tmp_path):
    models, _, data = experiments()
    fi.identify(models, data, initial=0, weight=1e-5).save(tmp_path)
    assert [path.name for path in tmp_path.glob("fit*.png")] == ["fit.png"]
    assert sorted(set(fi.read_result(tmp_path).tables["fit"].case)) == [0, 1, 2, 3]


@both
def test_a_case_that_changes_the_matrix_is_solved_apart():
    line = fi.box([[0], [1]], 4)
    V, c = fem.functionspace(line.mesh, ("P", 1)), fem.Constant(line.mesh, 1.0)
    model = fi.Model(lambda u, m, v: (c * m[0] * u - 1) * v * dx, state=V, parameter=1)
    data = fi.FunctionalData(lambda u: u * dx, [[1 / 3], [1 / 6]])
    result = fi.identify(model.load_cases({c: [1, 2]}), data, initial=1)
    assert result.parameter == pytest.approx([3]) and result.rms_residual < 1e-9


def test_bad_arrays_of_loads_are_refused():
    model, c = plate(fi.box([[0, 0], [1, 1]], 2), LOADS[0])
    with pytest.raises(fi.InputError, match=r"shape \(3, 4\), but needs \(cases, 3\)"):
        model.load_cases({c: np.transpose(LOADS)})
    with pytest.raises(fi.InputError, match="no constant or function of the weak form"):
        model.load_cases({fem.Constant(model.mesh, 1.0): [1, 2]})


def test_kinds_of_very_different_size_ask_for_their_noise():
    data = [fi.PointData([[1.0]], [1e-5]), fi.Readings([3.0, 6.0])]
    assert "State the noise of each" in fi.identify(rod()[0], data, initial=1).warnings[0]
