"""The sensor paper's examples against values from an independent implementation."""

from functools import cache, lru_cache

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import fem_inverse as fi
from fem_inverse.fem.transfer import values_at
from fem_inverse.physics.log_diffusion import sine_prior
from fem_inverse.reproduce.findings import Comparison
from fem_inverse.reproduce.sensors import convection, diffusion, findings
from fem_inverse.reproduce.sensors.convection import BUDGET, TRIANGLE, search

long = pytest.mark.long
OPTIMA = {5: 1178.909829, 6: 1179.405924, 7: 1179.761103, 8: 1179.850187, 9: 1179.867714}


def slow(*values):
    return pytest.param(*values, marks=long)


@cache
def example_1(level):
    return convection.example(MPI.COMM_WORLD, level)


@lru_cache(maxsize=1)
def example_2(level, order):
    return diffusion.example(MPI.COMM_WORLD, level, order)


@cache
def flame():
    model = fi.combustion(fi.box([[0, 0], [2, 1]], [256, 128]))
    return fi.sensitivities(model, [1000.0, 0.15], candidates=lambda x: x[0] <= 1.75 + 1e-9)


def assert_layout(layout, expected, distance, weight):
    """`expected` has the rows (x, y, weight), in any order."""
    expected = np.array(expected)
    order = np.linalg.norm(expected[:, None, :2] - layout.points, axis=2).argmin(axis=1)
    assert sorted(order) == list(range(len(layout)))
    assert_allclose(layout.points[order], expected[:, :2], rtol=0, atol=distance)
    assert_allclose(layout.weights[order], expected[:, 2], rtol=0, atol=weight)


@pytest.mark.parametrize("level", [5, 6, 7, slow(8), slow(9)])
@pytest.mark.parametrize("method", ["pdap", "multi-pdap"])
def test_the_optimum_in_few_iterations_on_every_mesh(method, level):
    result = search(example_1(level), method)
    assert result.objective == pytest.approx(OPTIMA[level], rel=1e-6)
    assert result.gap <= 1e-9
    assert result.iterations <= 20


@long
def test_the_five_nodes():
    nodes = [
        (331, 153, 198.6667),
        (164, 351, 151.2199),
        (165, 353, 67.8484),
        (434, 456, 115.4410),
        (431, 257, 56.7579),
    ]
    support = fi.place_sensors(example_1(9), cost=1.0).support
    assert_layout(support, np.divide(nodes, [512, 512, 1]), 1e-12, 1e-4)


@long
def test_the_a_optimal_design_and_the_reference():
    result = fi.place_sensors(example_1(9), budget=BUDGET)
    assert_allclose(result.variances, [0.018933, 5.626694, 5.955104], rtol=0, atol=1e-6)
    assert result.objective == pytest.approx(11.600732, abs=1e-6)
    clusters = [
        (0.3209, 0.6868, 11140.31),
        (0.6465, 0.2988, 10102.83),
        (0.8477, 0.8906, 5870.54),
        (0.8418, 0.5020, 2886.32),
    ]
    assert_layout(result.clusters, clusters, 1e-4, 0.01)
    reference = result.evaluate(fi.Layout(TRIANGLE, 1e4)).variances
    assert_allclose(reference, [0.091131, 7.388316, 20.677886], rtol=0, atol=1e-6)
    assert reference.sum() == pytest.approx(28.157333, abs=1e-6)


@long
def test_the_weighted_design():
    result = fi.place_sensors(example_1(9), budget=BUDGET, weights=[1, 1, 4])
    assert result.objective == pytest.approx(75.441597, abs=1e-6)
    assert_allclose(result.variances, [0.022712, 14.118549, 3.831271], rtol=0, atol=1e-6)
    assert result.variances.sum() == pytest.approx(17.972532, abs=1e-6)
    clusters = [
        (0.6419, 0.2982, 16089.525),
        (0.4609, 0.8301, 7327.937),
        (0.8438, 0.8926, 5245.116),
        (0.3223, 0.6895, 1337.423),
    ]
    assert_layout(result.clusters, clusters, 1e-4, 0.002)


@long
@pytest.mark.parametrize(
    ("method", "prune", "residual", "support"),
    [("gcg", False, 7.1, 58), ("spinat", False, 0.044, 31), ("gcg", True, 1.5, 6)],
)
def test_the_order_of_magnitude_after_2000_insertions(method, prune, residual, support):
    result = search(example_1(9), method, 2000, prune=prune)
    assert not result.converged
    assert residual / 10 < result.objective - OPTIMA[9] < min(10 * residual, result.gap)
    assert support / 3 < len(result.support) <= (6 if prune else 3 * support)


@long
@pytest.mark.parametrize(
    ("options", "value"),
    [
        ({"criterion": "D"}, -1.021260),
        ({"criterion": "E", "power": 8}, 6.421725),
        ({"criterion": "E", "power": 32}, 6.037850),
        ({"criterion": "prediction"}, 5.114095e-5),
        ({"prior": [1, 0.1, 0.1]}, 7.285034),
    ],
)
def test_the_other_criteria(options, value):
    result = fi.place_sensors(example_1(8), budget=BUDGET, **options)
    assert result.converged
    assert result.objective == pytest.approx(value, rel=1e-4)


@long
def test_the_cost_that_matches_a_budget_with_a_prior():
    result = fi.place_sensors(example_1(8), cost=1.525656e-4, prior=[1, 0.1, 0.1])
    assert result.mass == pytest.approx(BUDGET, rel=1e-4)


@long
@pytest.mark.parametrize(
    ("level", "order", "prior", "counts", "objective", "mass"),
    [
        (8, 5, False, (58, 30), 596.113035, 298.05652),
        (8, 5, True, (26, 10), 131.315244, 27.75679),
        (8, 15, False, (630, 240), 6845.078675, 3422.53934),
        (8, 15, True, (38, 18), 148.465749, 27.41017),
        (9, 15, False, (616, 240), 6828.395682, 6828.395682 / 2),
    ],
)
def test_the_designs_for_modes(level, order, prior, counts, objective, mass):
    known = sine_prior(order, 1e-5) if prior else None
    result = fi.place_sensors(example_2(level, order), cost=1.0, prior=known)
    assert result.converged
    assert result.objective == pytest.approx(objective, rel=1e-7)
    assert result.mass == pytest.approx(mass, rel=1e-6)
    assert (len(result.support), len(result.clusters)) == counts


def test_the_stages_of_the_path():
    options = {"epsilon": 1e-3}
    result = fi.place_sensors(example_2(5, 5), cost=1.0, method="path-following", options=options)
    stages = result.history.iloc[0:7:2]
    assert_allclose(stages["objective"], [698.963819, 638.814854, 623.431786, 620.482011], 1e-7)
    assert stages["support"].tolist() == [741, 246, 106, 56]
    assert result.converged
    assert (result.objective, len(result.support)) == (pytest.approx(620.451824, rel=1e-7), 56)


@long
def test_the_flame():
    value = values_at(flame().state, np.array([[1.0, 0.0]]), [0])
    assert value.item() == pytest.approx(0.158882, abs=1e-6)


@long
def test_the_combustion_design_for_relative_errors():
    result = fi.place_sensors(flame(), budget=1e6, weights=[1 / 1000, 1 / 0.15])
    assert result.objective == pytest.approx(8.92095e-3, rel=3e-3)
    assert_allclose(np.sqrt(result.variances), [74.22, 0.008762], rtol=3e-3)
    assert_layout(result.clusters, [(1.24, 0.43, 0.609e6), (1.28, 0, 0.391e6)], 0.03, 0.015e6)


@long
def test_the_d_optimal_combustion_design():
    result = fi.place_sensors(flame(), budget=1e6, criterion="D")
    assert result.objective == pytest.approx(-4.53698, rel=3e-3)
    assert_layout(result.clusters, [(1.445, 0, 0.5e6), (1.75, 0.258, 0.5e6)], 0.03, 0.015e6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["multi-pdap", "pdap", "path-following"])
def test_the_design_does_not_depend_on_the_ranks(method):
    alone = fi.place_sensors(convection.example(MPI.COMM_SELF, 5), cost=1.0)
    shared = fi.place_sensors(example_1(5), cost=1.0, method=method)
    assert shared.objective == pytest.approx(alone.objective, rel=1e-11)
    expected = np.c_[alone.clusters.points, alone.clusters.weights]
    assert_layout(shared.clusters, expected, 1e-6, 1e-4)


@long
def test_the_quick_reproduction_agrees_with_the_paper():
    tables = [found for found in findings(MPI.COMM_WORLD, True) if isinstance(found, Comparison)]
    verdicts = {row.label: row.verdict for table in tables for row in table.rows}
    del verdicts["PDAP, iterations"]  # it depends on a first design that the paper does not give
    assert len(verdicts) == 28 and [*verdicts.values()].count("not run") == 5
    assert set(verdicts.values()) == {"reproduced", "fitted", "not run"}
