import numpy as np
import pytest
import ufl
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

import fem_inverse as fi
from fem_inverse.fem import search
from fem_inverse.fem.spaces import cell_centres
from fem_inverse.identification import smoothing, synthetic, whole_field
from fem_inverse.identification.weight_rules import rms_residual
from fem_inverse.optimize.taylor import taylor_test
from fem_inverse.parallel import concatenate, global_sum, local_slice, on_root

from dolfinx import fem  # isort: skip

WORLD = MPI.COMM_WORLD
SQUARE = [[0, 0], [1, 1]]


def plate(cells=8):
    return fi.diffusion(fi.box(SQUARE, cells), source=1, values={"all": 0})


@pytest.mark.parallel([1, 2, 3])
def test_ranks_may_pass_their_own_rows_or_none():
    rows = np.random.default_rng(0).random((60_000, 4))
    rows[::7, 3] = np.nan
    own = (
        rows[local_slice(WORLD, len(rows))]
        if WORLD.size < 3
        else np.split(rows, [0, 9])[WORLD.rank]
    )
    joined = fi.PointData(own[:, :3], own[:, 3], noise=1 + own[:, 0], comm=WORLD)
    whole = fi.PointData(rows[:, :3], rows[:, 3], noise=1 + rows[:, 0])
    for name in "points", "values", "noise", "weights", "dropped":
        assert_array_equal(getattr(joined, name), getattr(whole, name))
    assert joined.points.flags.owndata == (WORLD.size == 1)
    with pytest.raises(fi.InputError, match="noise must be positive"):
        fi.PointData([[0.5]], [1], noise=WORLD.rank, comm=WORLD)


@pytest.mark.parallel(2)
def test_own_rows_without_a_communicator_are_noticed():
    points = np.random.default_rng(WORLD.rank).random((20, 2))
    options = {"initial": 1.0, "weight": 1.0, "max_iterations": 0}
    result = fi.identify(plate(), fi.PointData(points, points[:, 0]), **options)
    assert "different data points" in result.warnings[0]
    with pytest.raises(fi.InputError, match="from 19 to 20 data points.*comm="):
        fi.identify(
            plate(), fi.PointData(points[WORLD.rank :], np.ones(20 - WORLD.rank)), **options
        )


@pytest.mark.parallel(2)
def test_a_large_file_is_held_once(folder):
    rows = np.random.default_rng(0).random((3, 70_000))
    on_root(WORLD, lambda: np.savez(folder / "u.npz", x=rows[0], y=rows[1], u=rows[2]))
    data = fi.read_points(folder / "u.npz")
    assert_array_equal(np.hstack([data.points, data.values]), rows.T)
    assert not data.points.flags.owndata and data.source.endswith("u.npz")
    with pytest.raises(fi.InputError, match="ranks' data differ"):
        fi.PointData(np.ones((1, 1 + WORLD.rank)), [1], comm=WORLD)


@pytest.mark.parallel([2, 3])
def test_a_rank_searches_once_for_its_own_share_and_keeps_those_rows(monkeypatch):
    model = fi.diffusion(fi.box([[0, 0], [12, 1]], [48, 4]), source=1, values={"all": 0})
    asked, find = [], search.Locator._find
    monkeypatch.setattr(
        search.Locator, "_find", lambda s, x, **k: asked.append(len(x)) or find(s, x, **k)
    )
    points = np.random.default_rng(0).random((3000, 2)) * [12, 1]
    fit = fi.identify(
        model, fi.PointData(points, points[:, 0]), initial=1, weight=1, max_iterations=0
    ).fits[0]
    assert len(asked) == 1 and asked[0] < 1.4 * 3000 / WORLD.size
    gaps = abs(fit.points[:, None] - cell_centres(model.mesh)).max(axis=2).min(axis=1)
    assert gaps.max() < 0.25 and global_sum(WORLD, len(gaps)) == 3000
    assert_array_equal(fit.measured[:, 0], fit.points[:, 0])


@pytest.mark.parallel([1, 2, 3])
def test_noise_that_is_drawn_in_pieces_is_the_generators_own_sequence(monkeypatch):
    monkeypatch.setattr(synthetic, "_DRAWS", 7)
    model, points = plate(), np.random.default_rng(1).random((50, 2))
    clean, noisy = (fi.simulate(model, 1, points=points, noise=s, seed=3) for s in (None, 0.1))
    assert_array_equal(noisy.points, points)
    assert_allclose(noisy.values - clean.values, np.random.default_rng(3).normal(0, 0.1, (50, 1)))
    clean, noisy = (fi.simulate(model, 1, noise=s, seed=3).function for s in (None, 0.1))
    x = np.rint(8 * model.state_space.tabulate_dof_coordinates()[:, :2]).astype(int)
    drawn = np.random.default_rng(3).normal(0, 0.1, (9, 9))[x[:, 1], x[:, 0]]
    assert_allclose(noisy.x.array - clean.x.array, drawn * (x % 8 > 0).all(axis=1), atol=1e-14)


def test_a_local_fit_among_the_near_points_is_that_among_all(monkeypatch):
    random = np.random.default_rng(0)
    points, queries = random.random((3000, 2)) ** 3, 0.8 + 0.1 * random.random((20, 2))
    data = fi.PointData(points, random.normal(size=3000), weights=random.random(3000) > 0.1)
    among_all = data(queries.T)
    monkeypatch.setattr(smoothing, "_WHOLE", 100)
    assert_allclose(data(queries.T), among_all, rtol=1e-12)
    assert len(smoothing.nearby(points, queries, 30)[0]) < 1000


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_whole_field_has_the_misfit_of_dolfinx_and_no_rows(elsewhere, monkeypatch):
    monkeypatch.setattr(whole_field, "MOST_POINTS", 100)
    model = plate()
    measured = fem.Function(fem.functionspace((plate(5) if elsewhere else model).mesh, ("P", 2)))
    measured.interpolate(lambda x: x[0] * x[1])
    data = fi.FieldData(measured, weights=model.field("1 + x") if elsewhere else "1 + x", noise=0.5)
    problem = fi.InverseProblem(model, data)
    point, x = problem.at(problem.vector("1 + y")), ufl.SpatialCoordinate(model.mesh)
    squares = (model.solve("1 + y") - x[0] * x[1]) ** 2
    misfit, mean = (
        WORLD.allreduce(fem.assemble_scalar(fem.form(w * squares * ufl.dx(degree=2))))
        for w in ((1 + x[0]) / 2, 1)
    )
    assert point.value == pytest.approx(misfit, rel=1e-12)
    assert rms_residual(point, in_noise=True) == pytest.approx(2 * mean**0.5, rel=1e-12)
    rates = taylor_test(problem, point.m)
    assert (rates.gradient, rates.hessian) == pytest.approx((2, 3), abs=0.1)
    assert not hasattr(problem.observations[0], "matrix")
    fit = problem.observations[0].fit(point.states[0], point.parameter)
    assert_allclose(fit.measured[:, 0], fit.points.prod(axis=1), atol=1e-14)
    assert 50 < len(concatenate(WORLD, fit.points)) < 150


@pytest.mark.parallel([1, 2])
def test_the_change_of_a_whole_field_cancels_what_repeats():
    model = plate()
    after, before = (model.solve(a) for a in (2.0, 1.0))
    for field in after, before:
        field.x.array[:] += np.sin(9 * model.state_space.tabulate_dof_coordinates()[:, 0])
    change = fi.Change(fi.FieldData(after), fi.FieldData(before), parameter=1.0)
    result = fi.identify(model, change, initial=1.5, weight=1e-6)
    assert result.parameter.x.array == pytest.approx(2, rel=1e-5)
    assert_allclose(result.fits[0].predicted, result.fits[0].measured, atol=1e-8)
