"""Named parameters in `identify`, its results and checkpoints, `sensitivities` and `adapt`."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import locate_entities
from ufl import dot, dx, grad

import fem_inverse as fi

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long
TRUTH = {"k": "1 + x * y", "air": 300.0, "g": "sin(pi * y)"}
START = {"k": 1.0, "air": 280.0, "g": 0.0}
POINTS = np.random.default_rng(0).random((300, 2))


def plate(cells=6, names=("k", "air", "g")):
    domain = fi.box([[0, 0], [1, 1]], cells)
    V = fem.functionspace(domain.mesh, ("P", 1))

    def residual(u, m, v):
        k, _, g = m
        return (k * dot(grad(u), grad(v)) - 10 * v) * dx - g * v * domain.ds("right")

    kinds = dict(zip(names, (V, 1, domain.boundary_space("right")), strict=True))
    return fi.Model(residual, state=V, parameter=kinds, bcs=[domain.dirichlet("left", "air")])


@both
def test_each_parameter_has_its_own_penalty():
    model = plate()
    data = fi.simulate(model, TRUTH, points=POINTS)
    m = {"k": "exp(2 * x)", "air": 301.0, "g": "3 * y"}
    options = {"transform": {"k": "log"}, "reference": {"air": 299}}

    def J(weight, **more):
        problem = fi.InverseProblem(model, data, weight=weight, **options, **more)
        return problem.at(problem.vector(m)).value

    assert J({"k": 5, "air": 7, "g": 11}) - J(0) == pytest.approx(5 * 2 + 7 * 2 + 11 * 4.5)
    assert J(5) - J(0) == pytest.approx(5 * (2 + 4.5)), "one weight leaves the number alone"
    assert J(5, regularization={"g": "l2"}) - J(0) == pytest.approx(5 * (2 + 1.5))


@both
def test_a_field_a_number_and_a_boundary_field_are_found_together():
    data = fi.simulate(plate(12), TRUTH, fine=plate(36), points=POINTS, noise=1e-2)
    result = fi.identify(plate(12), data, initial=START, lower={"k": 0.1}, upper={"g": 0.7})
    assert result.converged and result.rms_residual == pytest.approx(1e-2, rel=0.01)
    assert result.parameter["air"] == pytest.approx(300, abs=0.03)
    assert result.regularization_weight["air"] == 0 < result.regularization_weight["k"]
    assert (result.parameter["g"].x.array <= 0.7).all()


@long
def test_iterations_stay_level_under_refinement():
    data = fi.simulate(plate(160), TRUTH, points=POINTS, noise=1e-2)
    options = {"initial": START, "weight": 1e-4, "continuation": False, "transform": {"k": "log"}}
    results = [fi.identify(plate(n), data, **options) for n in (24, 48, 96)]
    counts = [result.details["inner_iterations"] for result in results]
    assert all(result.converged for result in results) and max(counts) < 1.3 * counts[0], counts


def test_results_and_checkpoints_know_the_names(tmp_path):
    data = fi.simulate(plate(), TRUTH, points=POINTS)
    options = {"initial": START, "weight": 1e-4, "checkpoint": tmp_path / "run.npz"}
    first = fi.identify(plate(), data, max_iterations=2, **options)
    with pytest.raises(fi.InputError, match=r"other parameters \(air, g, k\)"):
        fi.identify(plate(names=("a", "air", "b")), data, **options | {"initial": 1})
    result = fi.identify(plate(), data, **options)
    assert result.converged and result.history.objective[2] == first.objective
    result.save(tmp_path / "out")
    stored = fi.read_result(tmp_path / "out")
    assert stored.parameter == {"air": result.parameter["air"]}
    assert {"k", "g", "state"} <= set(stored.fields.point_data)
    assert len(stored.tables["parameter_k"]) == 49 and [*stored.tables["parameter_g"].x] == [1] * 7
    assert {"parameter_k.png", "parameter_g.png"} <= set(stored.files)


@both
def test_sensitivities_by_name():
    modes = [{"air": 1}, {"g": 1}]
    S = fi.sensitivities(plate(), {"k": 2, "air": 0, "g": 0}, modes=modes, names=["air", "g"])
    mean = S.of(fi.Layout([[0.5, 0.5]]))
    np.testing.assert_allclose(mean, [[1, 0.25]], rtol=1e-10)


def test_adapt_takes_named_numbers_and_refuses_a_boundary_field():
    line = fi.box([[0], [1]], 4)
    V, bcs = fem.functionspace(line.mesh, ("P", 1)), [line.dirichlet("left", 0)]

    def residual(u, q, v):
        return (u.dx(0) * v.dx(0) - q.f * v) * dx - q.g * v * line.ds("right")

    def objective(u, q):  # the mean of u is f / 3 + g / 2
        return u * dx, (q.f**2 + q.g**2) / 2

    model = fi.Model(residual, state=V, parameter={"f": 1, "g": 1}, bcs=bcs)
    assert fi.sensitivities(model, 1).names == ("f", "g")
    best = fi.adapt(model, objective, initial={"f": 0, "g": 0}, lower={"g": -0.1}, tolerance=1e-5)
    assert best.parameter == pytest.approx({"f": -1 / 3, "g": -0.1}, abs=1e-4)
    with pytest.raises(fi.InputError, match="cannot refine the boundary field g"):
        fi.adapt(plate(), lambda u: u * dx, initial=1, tolerance=1)


@long
def test_the_weights_of_a_rule_depend_on_no_unit_and_need_no_start():
    def found(metre, watt):
        square = fi.box([[0, 0], [metre, metre]], 12)
        V, source = fem.functionspace(square.mesh, ("P", 1)), fem.Constant(square.mesh, 0.0)

        def residual(u, m, v):
            return (m.k * dot(grad(u), grad(v)) - source * v) * dx - m.g * v * square.ds("right")

        kinds = {"k": V, "g": square.boundary_space("right")}
        model = fi.Model(residual, state=V, parameter=kinds, bcs=[square.dirichlet("left", 0)])
        models = model.load_cases({source: [0, 10 * watt / metre**2]})
        truth = {
            "k": f"{watt} * (1 + x / {metre})",
            "g": f"{watt / metre} * 9 * sin(pi * y / {metre})",
        }
        data = [fi.simulate(each, truth, points=metre * POINTS, noise=0.01) for each in models]
        result = fi.identify(models, data, initial={"k": watt, "g": 0}, transform={"k": "log"})
        return result.parameter["k"].x.array.mean() / watt, result.parameter[
            "g"
        ].x.array.max() * metre / watt

    assert found(1, 1) == pytest.approx((1.5, 9), rel=0.05)
    assert found(1e-3, 1e4) == pytest.approx(found(1, 1), rel=1e-3)


def layers():
    """A wall of two layers between a known flux and zero."""
    mesh = fi.box([[0], [2]], 2).mesh
    cells = {
        name: locate_entities(mesh, 1, lambda x, c=c: abs(x[0] - c) < 0.6)
        for name, c in (("a", 0.5), ("b", 1.5))
    }
    wall = fi.Domain.from_mesh(mesh, regions=cells)
    return fi.diffusion(wall, values={"left": 0}, fluxes={"right": 1}, parameter_space="regions")


@pytest.mark.parametrize("method", ["newton-cg", "lbfgs"])
def test_a_logarithm_does_not_leap_onto_a_plateau(method):
    data = fi.PointData([[1.0], [2.0]], [1000, 1000.1])
    result = fi.identify(layers(), data, initial=1, transform="log", method=method)
    assert result.parameter == pytest.approx({"a": 1e-3, "b": 10}, rel=1e-4)


def test_the_answer_says_what_is_held_and_what_is_only_relative():
    rod = fi.box([[0], [1]], 8)
    V = fem.functionspace(rod.mesh, ("P", 1))

    def residual(u, m, v):
        return (m.k * dot(grad(u), grad(v)) - m.s * v) * dx

    model = fi.Model(residual, state=V, parameter={"k": 1, "s": 1}, bcs=[rod.dirichlet("all", 0)])
    data = fi.simulate(model, {"k": 2, "s": 1}, points=np.linspace(0.1, 0.9, 9), noise=1e-3)
    result = fi.identify(model, data, initial=1, lower={"s": 1}, upper={"k": 1.5, "s": 1})
    answer = result.gather().answer
    assert answer.startswith(
        "The best fit: k = 1.500 ± 0.008; s = 1. Of these, k is at its upper bound, s is"
    )
    assert "times the stated noise. A bound is active for k." in answer
    model = fi.diffusion(rod, values={"left": 0, "right": 1})
    result = fi.identify(
        model, fi.simulate(model, "1 + x"), initial=1, transform="log", weight=1e-8
    )
    assert "But the data determine only the ratios of a" in result.gather().answer


def test_bounds_and_messages_for_one_region():
    data = fi.PointData([[1.0], [2.0]], [1, 1.1])
    assert fi.identify(layers(), data, initial=1, upper={"b": 5}).parameter["b"] == 5
    with pytest.raises(fi.InputError, match=r"lower of a\[b\] must not exceed"):
        fi.identify(layers(), data, initial=1, lower={"b": 2}, upper=1)
    with pytest.raises(fi.InputError, match="region in initial 'c'"):
        fi.identify(layers(), data, initial={"a": 1, "c": 1})


def test_a_parameter_named_like_a_coordinate_is_refused_in_a_formula():
    line = fi.box([[0], [1]], 2)
    V, bcs = fem.functionspace(line.mesh, ("P", 1)), [line.dirichlet("left", "2 * y")]
    with pytest.raises(fi.InputError, match="y could be the coordinate or the parameter"):
        fi.Model(lambda u, m, v: m.y * u * v * dx, state=V, parameter={"y": 1}, bcs=bcs)


def test_sensors_and_data_choose_among_named_fields():
    V = fem.functionspace(fi.box([[0], [1]], 2).mesh, ("P", 1))

    def residual(w, m, v):
        return ((w.u - m[0]) * v.u + (w.p - 3 * w.u) * v.p) * dx

    model = fi.Model(residual, state={"u": V, "p": V}, parameter=1)
    assert fi.sensitivities(model, 1, component="p").of(fi.Layout([[0.3]])) == pytest.approx(3)
    result = fi.identify(model, fi.PointData([[0.3]], [6], of="p"), initial=1)
    assert result.parameter == pytest.approx([2]) and result.fits[0].names == ("p",)
