"""From a design to an experiment: layouts, clusters, rounding, confidence and estimates."""

from functools import cache
from itertools import combinations_with_replacement, product

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

import fem_inverse as fi
from fem_inverse.sensors.clusters import cluster, located, merge
from fem_inverse.sensors.rounding import apportion

NOMINAL = np.array([3.0, 0.5, 0.25])
QUADRATIC = np.vander(np.linspace(-1, 1, 21), 3, increasing=True)
THREE_POINTS = [[0.25, 0.25], [0.25, 0.75], [0.75, 0.5]]


@cache
def example(cells=32, comm_name="COMM_WORLD"):
    domain = fi.box([[0, 0], [1, 1]], cells, "triangle", comm=getattr(MPI, comm_name))
    return fi.sensitivities(fi.convection_diffusion(domain), NOMINAL)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "points, or their rows"),
        ({"points": [[0, np.nan]]}, "finite"),
        ({"points": [[0, 1], [2]]}, "rows of equal length"),
        ({"points": np.zeros((2, 4))}, "1 to 3 coordinates"),
        ({"points": [[0, 1]], "weights": [1, 2]}, "one weight a sensor"),
        ({"points": [[0, 1]], "weights": -1}, "positive"),
        ({"rows": [0.5]}, "whole numbers"),
        ({"points": [[0, 1]], "rows": [1, 2]}, "1 points but 2 rows"),
    ],
)
def test_bad_layouts_are_refused(arguments, message):
    with pytest.raises(fi.InputError, match=message):
        fi.Layout(**arguments)


def test_single_linkage_follows_chains():
    support = fi.Layout([[0, 0], [0.5, 5], [1, 0], [2, 0]], [1, 7, 1, 2])
    clusters, membership = merge(support, 1.0)
    assert_allclose(clusters.points, [[0.5, 5], [1.25, 0]])
    assert_allclose(clusters.weights, [7, 4])
    assert_array_equal(membership, [1, 0, 1, 1])


def test_a_centre_outside_the_mesh_moves_to_a_candidate():
    import basix.ufl
    from dolfinx.mesh import create_mesh

    square = fi.box([[0, 0], [1, 1]], 8, "triangle", comm=MPI.COMM_SELF).mesh.geometry
    cells = square.dofmaps[0]
    cells = cells[(square.x[cells].mean(axis=1)[:, :2] < 0.5).any(axis=1)]
    nodes, numbers = np.unique(cells, return_inverse=True)
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    corner = create_mesh(MPI.COMM_SELF, numbers.reshape(-1, 3), element, square.x[nodes, :2])
    table = fi.sensitivities(fi.convection_diffusion(fi.Domain.of(corner)), NOMINAL)
    support, _ = located(table, table.nearest([[0.5, 0.625], [0.625, 0.5]]), np.array([1.0, 3.0]))
    clusters, _ = cluster(table, support, None, radius=0.2)
    assert_allclose(clusters.points, [[0.625, 0.5]])
    assert_allclose(clusters.weights, [4])


@pytest.mark.parallel([1, 2])
def test_clusters_and_rounding_do_not_depend_on_the_ranks():
    shared, alone = (
        fi.place_sensors(example(48, name), budget=3e4) for name in ("COMM_WORLD", "COMM_SELF")
    )
    assert len(shared.clusters) == 4
    assert_allclose(shared.clusters.points, alone.clusters.points, atol=1e-6)
    assert_allclose(shared.clusters.weights, alone.clusters.weights, rtol=1e-5)
    for m in 3, 10:
        assert_allclose(shared.round(m).layout.points, alone.round(m).layout.points, atol=1e-12)
        assert_array_equal(shared.round(m).counts, alone.round(m).counts)


@pytest.mark.parametrize("seed", range(12))
def test_rounding_keeps_the_bound_of_apportionment(seed):
    random = np.random.default_rng(seed)
    rows, prior = random.standard_normal((40, 4)), random.uniform(0, 2, 4) * (seed % 2)
    design = fi.place_sensors(rows, budget=5.0, prior=prior, criterion="ADE"[seed % 3])
    m = len(design.support) + int(random.integers(30))
    rounded = design.round(m)
    used = rows[rounded.layout.rows]
    exact = np.diag(prior) + used.T @ (used * rounded.counts[:, None]) * 5.0 / m
    assert rounded.counts.sum() == m
    counts, bound = apportion(design.support.weights, m)
    places = rows[design.support.rows]
    shared_out = np.diag(prior) + places.T * counts @ places * 5.0 / m
    assert np.linalg.eigvalsh(shared_out - bound * design.information).min() > -1e-10
    assert 1 - len(design.support) / m <= rounded.bound <= rounded.efficiency <= 1 + 1e-9
    assert_allclose(rounded.covariance @ exact, np.eye(4), atol=1e-10)


def test_apportionment_gives_every_point_a_sensor():
    assert_array_equal(apportion(np.array([1e6, 1.0, 1e-9]), 5)[0], [3, 1, 1])


@pytest.mark.parametrize("criterion", ["A", "D"])
def test_exchanges_find_the_best_of_all_small_designs(criterion):
    rows = np.random.default_rng(3).standard_normal((12, 4))
    design = fi.place_sensors(rows, budget=4.0, criterion=criterion)
    assert len(design.support) > 4
    choices = rows[list(combinations_with_replacement(range(12), 4))]
    spectra = np.linalg.eigvalsh(choices.transpose(0, 2, 1) @ choices).clip(min=1e-30)
    best = (1 / spectra if criterion == "A" else -np.log(spectra)).sum(axis=1).min()
    rounded = design.round(4)
    assert rounded.bound is None
    assert rounded.criterion == pytest.approx(best)


@pytest.mark.parallel([1, 2])
def test_too_few_sensors_are_refused_unless_there_is_a_prior():
    with pytest.raises(fi.InputError, match=r"2 sensors cannot determine .* at least 3"):
        fi.place_sensors(QUADRATIC, budget=1.0, sensors=2)
    design = fi.place_sensors(QUADRATIC, budget=10.0, prior=[1, 1, 1], sensors=1)
    assert design.rounded.counts.tolist() == [1]


def test_clusters_that_swallow_the_design_are_not_rounded():
    design = fi.place_sensors(example(), budget=3e4, cluster_radius=2.0, sensors=30)
    assert len(design.clusters) == 1
    assert design.rounded.efficiency > 0.98


@pytest.mark.long
def test_rounding_of_the_first_example():
    design = fi.place_sensors(example(512), budget=3e4)
    for m, counts, bound, efficiency in [
        (10, [1, 2, 3, 4], 0.8908, 0.9944),
        (30, [3, 6, 10, 11], 0.9874, 0.9998),
    ]:
        rounded = design.round(m)
        assert sorted(rounded.counts) == counts
        assert (rounded.bound, rounded.efficiency) == pytest.approx((bound, efficiency), abs=1e-4)


def test_evaluation_matches_closed_forms():
    thirds = fi.Layout(rows=[0, 10, 20], weights=2.0)
    evaluation = fi.place_sensors(QUADRATIC, budget=1.0).evaluate(thirds)
    assert_allclose(evaluation.variances, [1 / 2, 1 / 4, 3 / 4])
    assert (evaluation.criterion, evaluation.efficiency) == pytest.approx((9 / 6, 8 / 9))
    design = fi.place_sensors(QUADRATIC, budget=1.0, criterion="D")
    quarters = design.evaluate(thirds.weighted([1, 2, 1]))
    assert quarters.efficiency == pytest.approx((27 / 32) ** (1 / 3))
    singular = design.evaluate(fi.Layout(rows=[0, 20, 20]))
    assert singular.efficiency == 0 and np.isinf(singular.variances).all()


def test_bare_points_share_the_mass():
    evaluation = fi.place_sensors(example(), budget=3e4).evaluate(THREE_POINTS)
    assert_allclose(evaluation.layout.weights, 1e4)
    assert evaluation.efficiency == pytest.approx(11.601 / 28.157, rel=0.02)


def test_ellipsoids_reach_as_far_as_their_axes():
    design = fi.place_sensors(QUADRATIC, budget=1.0)
    whole = design.ellipsoid(0.9)
    assert_allclose(whole.half_axes**2, chi2.ppf(0.9, 3) / np.linalg.eigvalsh(design.information))
    pair = design.ellipsoid(pair=("q3", 0))
    spectrum = np.linalg.eigvalsh([[4, -2], [-2, 2]])[::-1]
    assert_allclose(pair.half_axes**2, chi2.ppf(0.95, 2) * spectrum, rtol=1e-6)
    for region in whole, pair:
        tips = region.half_axes[:, None] * region.directions
        assert region.contains(0.999 * tips).all() and not region.contains(1.001 * tips).any()


def test_scales_that_differ_by_1e8_change_nothing():
    scales = np.array([1e-4, 1e4, 1.0])
    plain, scaled = (
        fi.place_sensors(QUADRATIC * factors, budget=1.0, criterion="D", sensors=9)
        for factors in (1.0, scales)
    )
    assert_allclose(scaled.standard_deviations * scales, plain.standard_deviations, rtol=1e-6)
    assert scaled.ellipsoid().half_axes.prod() == pytest.approx(plain.ellipsoid().half_axes.prod())
    values = QUADRATIC[scaled.rounded.layout.rows] @ [1.0, 2.0, 3.0]
    assert_allclose(scaled.estimate(values).parameter * scales, [1, 2, 3], rtol=1e-10)
    assert scaled.monte_carlo().coverage == plain.monte_carlo().coverage


@pytest.mark.parametrize(
    "options",
    [
        {"budget": 1.0, "prior": [3, 0, 0.5]},
        {"budget": 1.0, "existing": fi.Layout(rows=[3, 4], weights=5.0)},
        {"cost": 1e3, "prior": [1, 2, 3]},
    ],
)
def test_coverage_is_right_with_a_prior(options):
    check = fi.place_sensors(QUADRATIC, **options).monte_carlo(20000, level=0.9, truth=[5, -4, 9])
    assert check.coverage == pytest.approx(0.9, abs=0.007)
    assert_allclose(check.covariance.diagonal(), check.predicted_covariance.diagonal(), rtol=0.04)


@pytest.mark.parallel([1, 2])
def test_the_ellipsoid_holds_the_truth_95_times_in_100():
    design = fi.place_sensors(example(), budget=3e10)
    check = design.monte_carlo(1000, truth=NOMINAL + 0.002)
    assert 0.93 <= check.coverage <= 0.97
    assert design.monte_carlo(1000, truth=1.1 * NOMINAL).coverage < 0.5  # too far to linearise


@pytest.mark.parallel([1, 2])
def test_estimates_recover_the_parameters():
    design = fi.place_sensors(example(), budget=3e10)
    errors = []
    for step in 0.02, 0.01:
        values = example().predict(design.clusters, NOMINAL + step)
        errors.append(np.linalg.norm(design.estimate(values).parameter - NOMINAL - step))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)
    estimate = design.estimate(values, method="identify")
    assert estimate.converged
    assert_allclose(estimate.parameter, NOMINAL + step, atol=1e-6)
    assert isinstance(estimate.standard_errors, fi.StandardErrors)
    assert_allclose(estimate.standard_errors.std, design.standard_errors.std, rtol=0.05)
    with pytest.raises(fi.InputError, match="values"):
        design.estimate(values[1:])


def test_both_estimators_weigh_a_prior_alike():
    design = fi.place_sensors(example(), budget=3e10, prior=[1e7, 1e5, 1e5])
    values = example().predict(design.clusters, NOMINAL + 1e-3)
    linear, fitted = (design.estimate(values, method=name) for name in ("linearized", "identify"))
    assert_allclose(linear.parameter, fitted.parameter, atol=5e-6)
    assert abs(linear.parameter - NOMINAL - 1e-3).max() > 1e-4
    check = design.monte_carlo(4, method="identify", level=0.9999)
    assert check.truth.shape == (4, 3) and check.coverage == 1


@pytest.mark.long
def test_the_ellipsoid_holds_the_identified_truth_95_times_in_100():
    design = fi.place_sensors(example(16), budget=3e10, cluster_radius=0.1)
    check = design.monte_carlo(1000, method="identify", truth=NOMINAL + 0.002)
    assert check.unconverged == 0
    assert 0.93 <= check.coverage <= 0.97


def test_the_default_radius_does_not_join_distinct_sensors_on_a_coarse_mesh():
    design = fi.place_sensors(fi.convection_diffusion(fi.box([[0, 0], [1, 1]], 8)), NOMINAL, cost=1)
    assert design.evaluate(design.clusters).efficiency >= 0.9


@pytest.mark.parametrize(("m", "plain"), [(20, 0.88), (25, 0.94), (30, 0.97), (40, 0.998)])
def test_more_sensors_do_not_round_worse(m, plain):
    """A quadratic in three factors, whose optimum has 25 points of very unequal weight."""
    X = np.array(list(product(range(-5, 6), repeat=3)), dtype=float)
    S = np.c_[np.ones(len(X)), X, *(X[:, i] * X[:, j] for i in range(3) for j in range(i, 3))]
    assert fi.place_sensors(S, budget=1, sensors=m).rounded.efficiency > 0.98 * plain


@pytest.mark.parallel([1, 2])
def test_exchanges_reach_candidates_outside_their_sample():
    x = np.linspace(-1, 1, 20001)
    S = np.vander(x, 3, increasing=True)
    rounded = fi.place_sensors(S, budget=1, weights=[[1, 0.4, 0.3]], prior=[1e-3] * 3).round(3)
    M = np.diag([1e-3] * 3) + S[rounded.layout.rows].T * rounded.counts @ S[rounded.layout.rows] / 3
    for row in S[rounded.layout.rows]:
        moved = M + (S[:, :, None] * S[:, None] - np.outer(row, row)) / 3
        variances = np.linalg.inv(moved) @ [1, 0.4, 0.3] @ [1, 0.4, 0.3]
        assert variances.min() > rounded.criterion * (1 - 1e-3)


ENDS = fi.Layout(rows=[0, 20], weights=3.0)


def test_negligible_weights_get_no_sensor():
    design = fi.place_sensors(QUADRATIC, criterion="D", budget=3, existing=ENDS, sensors=3)
    assert design.rounded.layout.rows.tolist() == [10]


@pytest.mark.parallel([1, 2])
def test_readings_of_existing_sensors_enter_the_estimate():
    design = fi.place_sensors(QUADRATIC, criterion="D", budget=3, existing=ENDS, sensors=3)
    rows, values = QUADRATIC[[10, 0, 20]], np.array([1.0, 2.5, 6.0])
    every = fi.Layout(rows=[10, 0, 20], weights=3.0)
    for found in design.estimate([1.0], existing=values[1:]), design.estimate(values, layout=every):
        assert_allclose(found.parameter, np.linalg.solve(rows, values))
        assert_allclose(found.covariance, np.linalg.inv(3 * rows.T @ rows), atol=1e-12)
        assert not found.warnings
    assert "existing=readings" in design.estimate([1.0]).warnings[0]
    with pytest.raises(fi.InputError, match="existing"):
        design.estimate([1.0], existing=[2.5])


@pytest.mark.parallel([1, 2])
def test_existing_sensors_enter_the_nonlinear_estimate():
    before = fi.Layout([[0.3, 0.7], [0.7, 0.4]], 1e10)
    design = fi.place_sensors(example(), budget=1e10, existing=before, sensors=1)
    new, old = (example().predict(at, NOMINAL + 0.01) for at in (design.rounded.layout, before))
    found = design.estimate(new, existing=old, method="identify")
    assert_allclose(found.parameter, NOMINAL + 0.01, atol=1e-6)
