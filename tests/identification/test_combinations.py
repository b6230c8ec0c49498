"""Keywords and kinds of data that are seldom used together."""

import numpy as np
import pytest
from dolfinx.fem import functionspace
from ufl import cos, dot, dx, grad

import fem_inverse as fi
from fem_inverse.identification.patterns import leaves_only_noise

both = pytest.mark.parallel([1, 2])
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (200, 2))
HELD = {"initial": 1.0, "lower": {"k": 0.01, "f": 1}, "upper": {"f": 1}}


def plate(*names, field=True, cells=8):
    square = fi.box([[0, 0], [1, 1]], cells)
    V = functionspace(square.mesh, ("P", 1))
    return fi.Model(
        lambda u, m, v: (m.k * dot(grad(u), grad(v)) - m.f * v) * dx,
        state=V,
        parameter={name: V if field and name == "k" else 1 for name in names or "kf"},
        bcs=[square.dirichlet("left", 0)],
    )


def measured(model):
    return fi.simulate(model, {"k": "1 + x*y", "f": 1}, points=POINTS, noise=3e-3)


def smooth(m):
    return grad(m.k) ** 2 * dx


def test_one_regulariser_of_all_parameters_holds_in_any_order_of_them():
    first, second = (
        fi.identify(model, measured(model), regularization=smooth, **HELD)
        for model in (plate("k", "f"), plate("f", "k"))
    )
    values = second.parameter["k"].x.array
    assert values == pytest.approx(first.parameter["k"].x.array, rel=1e-3)
    assert 0.9 < values.min() < values.max() < 2
    assert {"standard_errors", "weight_search"} <= first.gather().shown.keys()


def test_such_a_problem_goes_to_another_mesh():
    model, finer = plate(), plate(cells=12)
    settings = {"regularization": smooth, "weight": 0.5}
    moved = fi.InverseProblem(model, data := measured(model), **settings).on([finer])
    m = finer.vector({"k": "1 + x", "f": 1})
    assert moved.at(m).value == pytest.approx(moved.at(m).misfit + 0.5)
    assert moved.at(m).value == pytest.approx(
        fi.InverseProblem(finer, data, **settings).at(m).value
    )


def test_a_stopped_search_for_the_weight_says_that_it_was_stopped():
    model, rows = plate(), []
    data = fi.PointData(POINTS, measured(model).values, noise=1.0)
    assert "smoothest" in fi.identify(model, data, callback=rows.append, **HELD).reason
    calls = iter(range(len(rows) - 2, -9, -1))
    stopped = fi.identify(model, data, callback=lambda row: next(calls) <= 0, **HELD)
    assert not stopped.converged and "callback" in stopped.reason


@both
@pytest.mark.parametrize(("sensors", "steps"), [(12, 40), (1, 200), (150, 2)])
def test_a_series_in_time_has_a_pattern_unless_it_is_noise(sensors, steps):
    square = fi.box([[0, 0], [1, 1]], 6)
    V = functionspace(square.mesh, ("P", 1))
    model = fi.Model(
        lambda u, m, v, t: (fi.dt(u) * v + m * dot(grad(u), grad(v)) - cos(25 * t) * v) * dx,
        state=V,
        parameter=V,
        bcs=[square.dirichlet("left", 0)],
        times=np.linspace(0, 1, steps + 1),
        scheme="euler",
    )
    for truth, noise in (("0.1 + 0.6*y*y", 0), (0.3, 1e-3)):
        data = fi.simulate(model, truth, points=POINTS[:sensors], noise=noise)
        point = fi.InverseProblem(model, data, weight=1.0).at(model.vector(0.3))
        assert leaves_only_noise(point) == bool(noise)


def test_a_prior_by_name_is_sampled():
    prior = fi.gaussian({"k": 1, "f": 2}, {"k": 0.1, "f": 0.2})
    draws = np.array([[*each.values()] for each in prior.sample(plate(field=False), 400)])
    assert draws.mean(axis=0) == pytest.approx([1, 2], rel=0.02)
    assert draws.std(axis=0) == pytest.approx([0.1, 0.2], rel=0.15)


def test_the_files_of_a_change_are_inputs(tmp_path):
    model, read = plate(field=False), []
    for k in (2, 1):
        rows = np.c_[POINTS, fi.simulate(model, {"k": k, "f": 1}, points=POINTS).values]
        np.savetxt(tmp_path / f"{k}.csv", rows, delimiter=",", header="x,y,u", comments="")
        read.append(fi.read_points(tmp_path / f"{k}.csv", slice_offsets=None))
    result = fi.identify(model, fi.Change(*read, parameter=1.0), **HELD)
    assert result.parameter["k"] == pytest.approx(2) and len(result.inputs) == 2


def test_a_noise_that_is_not_known_is_not_reported():
    model, vague = plate(), {"prior": {"k": fi.matern(1, 0.5, 0.4)}, "noise": "evidence"}
    data = fi.PointData(POINTS, measured(model).values)
    result = fi.identify(model, data, initial=1.0, max_iterations=0, **vague)
    assert result.noise is None and "noise" not in result.gather().answer
    with pytest.raises(fi.InputError, match="state the noise of all data"):
        fi.identify(model, [data, fi.Reaction("left", None, -1.0)], initial=1.0, **vague)


def test_a_bad_seed_or_noise_is_named():
    model = plate(field=False)
    with pytest.raises(fi.InputError, match="seed"):
        fi.simulate(model, 1.0, points=POINTS, noise=0.1, seed=-1)
    with pytest.raises(fi.InputError, match="noise"):
        fi.Reaction.simulate(model, 1.0, "left", noise=-1)
