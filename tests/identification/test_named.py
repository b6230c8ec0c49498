"""Named parameters in `identify`, its results and checkpoints, `sensitivities` and `adapt`."""

import numpy as np
import pytest
from dolfinx import fem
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
