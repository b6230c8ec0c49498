"""A result says when to doubt it, and a sound one says nothing."""

import json

import numpy as np
import pytest
from dolfinx import fem
from mpi4py import MPI
from numpy.testing import assert_allclose
from ufl import Identity, SpatialCoordinate, conditional, dot, dx, grad, inner, sym, tr

import fem_inverse as fi

both = pytest.mark.parallel([1, 2])
POINTS = np.random.default_rng(0).random((60, 2))


def numbers(coefficient, source, count=2, reaction=lambda u, q: 0):
    square = fi.box([[0, 0], [1, 1]], 6)
    x = SpatialCoordinate(square.mesh)

    def residual(u, q, v):
        return (
            coefficient(q, x) * dot(grad(u), grad(v)) + (reaction(u, q) - source(q, x)) * v
        ) * dx

    V, bcs = fem.functionspace(square.mesh, ("P", 1)), [square.dirichlet("all", 0)]
    return fi.Model(residual, state=V, parameter=count, bcs=bcs, name="q")


def fit(model, truth, initial, noise=1e-5, **options):
    data = fi.simulate(model, truth, points=POINTS, noise=noise)
    return fi.identify(model, data, initial=initial, **options)


def plate(cells=6, **options):
    return fi.diffusion(
        fi.box([[0, 0], [1, 1]], cells), **{"source": 10, "values": {"all": 0}} | options
    )


@both
def test_a_fit_far_above_the_noise_is_doubted_everywhere(tmp_path, caplog):
    good = fi.simulate(plate(12), "1 + x", points=POINTS, noise=0.02)
    assert fi.identify(plate(), good, initial=1.0).warnings == [] and not caplog.text
    result = fi.identify(
        plate(), fi.PointData(POINTS, -good.values, noise=0.02), initial=1.0, weight=1e-3
    )
    (warning,) = result.warnings
    assert "times their stated noise" in warning
    assert caplog.text.count(warning) == (MPI.COMM_WORLD.rank == 0)
    folder = result.save(MPI.COMM_WORLD.bcast(tmp_path) / "out", figures=False)
    assert json.loads((folder / "summary.json").read_text())["warnings"] == [warning]
    assert fi.read_result(folder).warnings == [warning] and warning in result._repr_html_()
    page = (folder / "report.html").read_text()
    assert page.index(warning) < page.index("Converged")


def test_a_sweep_hands_on_the_warnings_of_its_runs():
    study = fi.sweep("diffusion", {"regularization.weight": [1e-6, 1e3]}, {"mesh.cells": [16, 16]})
    assert study.table.warnings.isna().tolist() == [True, False]
    assert len(study.warnings) == 1 and study.warnings[0].startswith("Run 2 of 2")


def strip_of_steel(parameter, load):
    strip = fi.box([[0, 0], [0.1, 0.02]], [16, 4])
    V = fem.functionspace(strip.mesh, ("P", 1, (2,)))

    def residual(u, q, v):
        (E, nu), strain = q, sym(grad(u))
        stress = E / (1 + nu) * (strain + nu / (1 - nu) * tr(strain) * Identity(2))
        return inner(stress, sym(grad(v))) * dx - (load or 0) * v[0] * strip.ds("right")

    grips = [strip.dirichlet("left", 0), strip.dirichlet("right", [1e-4, 0])][: 1 if load else 2]
    return fi.Model(residual, state=V, parameter=parameter or V, bcs=grips, name="q")


@both
@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"method": "lbfgs"}])
def test_a_modulus_without_a_force_stays_and_is_named(options):
    model = strip_of_steel(2, None)
    data = fi.simulate(model, [2.1e11, 0.3], points=POINTS * [0.1, 0.02], noise=1e-8)
    result = fi.identify(model, data, initial=[1e11, 0.2], **options)
    assert_allclose(result.parameter, [1e11, 0.3], rtol=0.01)
    assert result.reason.endswith("do not determine q[0]") and len(result.warnings) == 1


def test_a_tiny_start_is_not_taken_for_a_blind_number():
    model = numbers(lambda q, x: q[0], lambda q, x: 1 + q[1] * x[0])
    result = fit(model, [2, 3], [1, 1e-12], noise=None)
    assert result.warnings == [] and result.parameter == pytest.approx([2, 3])


@both
def test_numbers_that_count_only_together_are_named():
    model = numbers(lambda q, x: q[0] + q[1] * x[0], lambda q, x: q[2], count=3)
    (warning,) = fit(model, [2, 1, 3], 1.0).warnings
    assert "q[0], q[1] and q[2] separately" in warning
    for method in "newton-cg", "tao":
        held = fit(model, [2, 1, 3], [1, 1, 3], lower=[0, 0, 3], upper=[9, 9, 3], method=method)
        assert held.converged and held.warnings == []
        assert_allclose(held.parameter, [2, 1, 3], rtol=0.01)


def test_a_number_that_noise_drowns_is_named():
    model = numbers(lambda q, x: q[0], lambda q, x: 1 + 1e-5 * q[1] * x[0])
    exact = fi.simulate(model, [2, 1], points=POINTS)
    result = fi.identify(model, fi.PointData(POINTS, exact.values, noise=1e-4), initial=1.0)
    assert "hardly determine q[1]" in result.warnings[0]


def test_a_number_in_a_condition_is_named_with_the_cure():
    model = numbers(lambda q, x: conditional(x[0] < q[0], 1, 5), lambda q, x: q[1])
    assert any(
        "q[0]" in w and "smooth step" in w for w in fit(model, [0.3, 10], [0.6, 10]).warnings
    )


def test_a_field_without_a_flux_is_known_up_to_a_factor():
    model = plate(source=0, values={"left": 0, "right": 1})
    logarithmic = fit(model, "1 + x", 1.0, weight=1e-9, transform="log")
    assert logarithmic.warnings == [] and logarithmic.reason.endswith("only the ratios of a")
    assert "up to a factor" in fit(model, "1 + x", 1.0, weight=1e-9, max_iterations=5).warnings[0]


def test_a_coefficient_that_collapses_is_doubted():
    result = fi.identify(plate(), fi.PointData([[0.5, 0.5]], [1e9]), initial=1.0, weight=1.0)
    assert "a has fallen to a millionth" in result.warnings[0]


@both
def test_a_stationary_start_is_left():
    model = numbers(lambda q, x: 1 + q[0] ** 2, lambda q, x: 1, count=1)
    result = fit(model, 1.0, 0.0)
    assert result.converged and not result.warnings and result.parameter == pytest.approx(1, 1e-2)
    flow = fit(model, 1.0, 0.0, method="newton-flow")
    assert not flow.converged and "no minimum" in flow.warnings[0]
    V = model.state_space
    field = fi.Model(
        lambda u, q, v: ((1 + q**2) * dot(grad(u), grad(v)) - v) * dx,
        state=V,
        parameter=V,
        bcs=model.constraints.bcs,
    )
    assert_allclose(fit(field, 1.0, 0.0, weight=1e-4).parameter.x.array, 1, rtol=1e-2)


def test_a_derivative_that_is_not_finite_is_named():
    model = numbers(lambda q, x: 1, lambda q, x: 10, 1, lambda u, q: 20 * abs(u) ** q[0])
    with pytest.raises(fi.SolveError, match="derivative by the parameter is not finite"):
        fit(model, 2.0, 1.5)


@both
def test_a_field_from_another_place_is_doubted():
    model, data = plate(), fi.PointData([[0.5, 0.5]], [0.5])
    for side, count in (1.0, 0), (0.99, 0), (0.7, 1), (1e-3, 1):
        start = fem.Function(fem.functionspace(fi.box([[0, 0], [side, 1]], 8).mesh, ("P", 1)))
        start.x.array[:] = 1
        warnings = fi.identify(model, data, initial=start, weight=1.0).warnings
        assert len(warnings) == count and all(w.startswith("initial is given on") for w in warnings)


@both
@pytest.mark.parametrize(("truth", "passed"), [("1 + (x > 0.4)", True), ("1.3 + 0.3*x", False)])
def test_bounds_between_nodes(truth, passed):
    model = plate(degree=2, parameter_degree=2)
    result = fi.identify(
        model, fi.simulate(model, truth), initial=1.5, lower=1, upper=2, weight=1e-10
    )
    assert any("at the nodes only" in warning for warning in result.warnings) == passed


@both
@pytest.mark.parametrize("degree", [1, 2])
def test_a_control_between_its_nodes(degree):
    square = fi.box([[0, 0], [1, 1]], 8)
    V, Q = (fem.functionspace(square.mesh, ("P", p)) for p in (2, degree))
    model = fi.Model(
        lambda u, q, v: (dot(grad(u), grad(v)) - q * v) * dx,
        state=V,
        parameter=Q,
        bcs=[square.dirichlet(["left", "right"], 0)],
    )
    best = fi.minimize(model, lambda u, q: (q**2 / 240 - u) * dx, initial=0, upper=13)
    assert any("at the nodes only" in warning for warning in best.warnings) == (degree == 2)


@both
def test_a_goal_that_no_cell_sees():
    model = plate(4)
    x, y = SpatialCoordinate(model.mesh)
    disc = conditional((x - 0.37) ** 2 + (y - 0.41) ** 2 < 1e-4, 1 / (np.pi * 1e-4), 0)
    options = {"initial": 1.0, "tolerance": 1e-2, "max_unknowns": 3000}
    result = fi.adapt(model, goal=lambda u: disc * u * dx, **options)
    assert result.goal or not result.converged
    blind = fi.adapt(model, goal=lambda u: disc * u * dx, **options, max_refinements=1)
    assert "No quadrature point" in blind.warnings[0] and not blind.converged
    zero = fi.adapt(plate(4, source=0), goal=lambda u: u * u * dx, **options)
    assert zero.converged and zero.warnings == []


@both
def test_the_units_of_a_component_do_not_matter():
    points = np.random.default_rng(0).random((300, 2)) * [0.1, 0.02]
    found = []
    for model, unit in (strip_of_steel(None, 1e8), 1e11), (strip_of_steel(None, 1e-3), 1.0):
        data = fi.simulate(model, [f"{unit} * (2 + 4*x)", 0.3], points=points, noise=1e-8)
        limits = {"lower": [0.1 * unit, 0.01], "upper": [10 * unit, 0.49]}
        result = fi.identify(model, data, initial=[1.5 * unit, 0.2], **limits)
        assert result.converged and not result.warnings
        found.append(result.parameter.x.array.reshape(-1, 2) / [unit, 1])
    assert_allclose(*found, rtol=1e-3)
    same = {"weight": result.regularization_weight, "scale": result.summary()["scale"]}
    again = fi.identify(model, data, initial=[1.5, 0.2], **limits, **same)
    assert again.objective == pytest.approx(result.objective, rel=1e-7)


@both
def test_readings_count_alike_however_they_are_grouped():
    model = numbers(lambda q, x: q[0], lambda q, x: 1, count=1)
    data = fi.simulate(model, 2.0, points=POINTS, noise=1e-2)
    parts = [fi.PointData(POINTS[s], data.values[s], noise=1e-2) for s in (np.s_[:57], np.s_[57:])]
    whole, apart = (
        fi.identify(model, data, initial=1.0),
        fi.identify([model] * 2, parts, initial=1.0),
    )
    assert_allclose(apart.parameter, whole.parameter, rtol=1e-6)


def test_each_run_counts_its_own_solves():
    model = plate()
    counts = [fit(model, "1 + x", 1.0, weight=1e-6).summary()["solves"] for _ in range(2)]
    assert counts[0] == counts[1]


def test_a_third_unnamed_column_in_a_plane_is_the_pressure():
    loads = {"displacements": {"bottom": 0}, "tractions": {"top": [0.1, -0.1]}}
    model = fi.elasticity(fi.box([[0, 0], [1, 1]], 4), lam=100.0, **loads)
    values = fi.simulate(model, 2.0, points=POINTS, components=[0, 1, 2]).values
    result = fi.identify(model, fi.PointData(POINTS, values), initial=2.0, weight=1.0)
    assert result.objective < 1e-20 and result.fits[0].names == ("ux", "uy", "u2")


def test_data_in_the_wrong_place_are_refused():
    model = plate()
    with pytest.raises(fi.InputError, match="weights are zero"):
        fi.identify(model, fi.FieldData(model.solve(2.0), weights="y > 0.999999"), initial=1.0)
    with pytest.raises(fi.InputError, match="call identify"):
        fi.minimize(
            numbers(lambda q, x: q[0], lambda q, x: q[1]),
            fi.PointData([[0.5, 0.5]], [1.0]),
            initial=1,
            tolerance=1,
        )


def test_the_error_is_measured_from_the_formula():
    changes = {"mesh.cells": [4, 4], "data.truth": "1 + (x < 0.5)", "regularization.weight": 1.0}
    result = fi.run("diffusion", changes | {"solver.max_iterations": 0, "parameter.initial": 1.0})
    assert result.details["error"] == pytest.approx(np.sqrt(0.5), rel=1e-12)


@both
@pytest.mark.parametrize("seed", range(3))
def test_a_uniform_sample_of_unknown_noise_stays_uniform(seed):
    points = np.random.default_rng(seed).random((300, 2))
    values = fi.simulate(plate(16, degree=2), 2.0, points=points, noise=1e-3, seed=seed).values
    result = fi.identify(plate(8, degree=2), fi.PointData(points, values), initial=1.0)
    assert result.converged and not result.warnings
    assert_allclose(result.parameter.x.array, 2, rtol=0.02)


def test_data_on_a_held_edge_determine_nothing():
    data = fi.PointData(np.c_[np.zeros(9), np.linspace(0.1, 0.9, 9)], np.full(9, 1.01), noise=0.01)
    result = fi.identify(plate(7, values={"left": 1}), data, initial=1.5)
    assert result.warnings[0].startswith("The data do not determine a")
    assert_allclose(result.parameter.x.array, 1.5)


def test_a_fit_that_explains_nothing_is_doubted():
    flipped = fi.PointData(POINTS, -fi.simulate(plate(), 2.0, points=POINTS).values)
    result = fi.identify(plate(), flipped, initial=1.0, weight=1e-6, max_iterations=20)
    assert "hardly nearer to the data" in result.warnings[0]


def test_masked_values_are_dropped():
    data = fi.PointData(POINTS[:3], np.ma.masked_equal([1, -9999, 3], -9999))
    assert data.dropped == 1 and data.values.tolist() == [[1], [3]]
