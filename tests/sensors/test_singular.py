"""Designs for some parameters or combinations only, whose information matrix is singular."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import fem_inverse as fi

X = np.linspace(-1, 1, 21)
QUADRATIC = np.vander(X, 3, increasing=True)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["multi-pdap", "pdap"])
def test_the_slope_is_measured_at_the_ends(method):
    design = fi.place_sensors(QUADRATIC, weights=[0, 1, 0], budget=4, method=method, sensors=2)
    assert design.converged and design.gap < 1e-9 and not design.warnings
    assert design.support.rows.tolist() == design.rounded.layout.rows.tolist() == [0, 20]
    assert_allclose(design.variances, [np.inf, 1 / 4, np.inf])
    assert design.variance_of([1, 0, 1]) == pytest.approx(1 / 4)
    assert design.estimate([2.0, 6.0]).parameter[1] == pytest.approx(2)
    assert design.monte_carlo(20000, level=0.9).coverage == pytest.approx(0.9, abs=0.007)
    with pytest.raises(fi.InputError, match="leaves q1, q3 open"):
        design.ellipsoid()
    again = fi.place_sensors(QUADRATIC, weights=[0, 1, 0], budget=4, initial=design.support)
    assert again.objective == pytest.approx(1 / 4)


def test_a_layout_is_judged_by_what_the_criterion_weighs():
    S = QUADRATIC + np.array([0, 1e-17, 0])  # as rounding leaves it
    design = fi.place_sensors(S, weights=[1, 0, 0], budget=1)
    middle, beside = (design.evaluate(fi.Layout(rows=[row])) for row in (10, 11))
    assert (middle.criterion, middle.efficiency) == pytest.approx((1, 1))
    assert (beside.criterion, beside.efficiency) == (np.inf, 0)
    assert design.round(4).layout.rows.tolist() == [10]


@pytest.mark.parallel([1, 2])
def test_a_contrast_needs_no_candidate_that_tells_the_mean_from_the_effects():
    S = np.c_[np.ones(3), np.eye(3)]
    design = fi.place_sensors(S, weights=[[0, 1, -1, 0]], budget=1, sensors=2)
    assert design.objective == pytest.approx(4) and design.rounded.efficiency == pytest.approx(1)
    assert design.estimate([5.0, 3.0]).parameter @ [0, 1, -1, 0] == pytest.approx(2)
    with pytest.raises(fi.InputError, match="cannot determine"):
        fi.place_sensors(S, weights=[0, 1, 0, 0], budget=1)


def test_a_prior_on_the_wanted_parameter_can_make_measuring_needless():
    design = fi.place_sensors(QUADRATIC, weights=[0, 1, 0], prior=[0, 2, 0], cost=1)
    assert design.converged and (design.mass, design.objective) == pytest.approx((0, 0.5))


@pytest.mark.parallel([1, 2])
def test_one_parameter_of_a_pde_has_the_design_of_elfving():
    table = fi.sensitivities(fi.convection_diffusion(fi.box([[0, 0], [1, 1]], 16)), [3, 0.5, 0.25])
    S = table.take(np.arange(table.matrix.size[0]))
    scales = abs(S).max(axis=0)
    least = linprog(
        np.ones(2 * len(S)), A_eq=(np.r_[S, -S] / scales).T, b_eq=[0, 1, 0] / scales
    ).fun
    design = fi.place_sensors(table, weights=[0, 1, 0], budget=1, sensors=6)
    assert design.converged and design.objective == pytest.approx(least**2, rel=1e-7)
    assert design.evaluate(design.clusters).efficiency > 0.9


def test_a_singular_design_is_saved_and_drawn(tmp_path):
    design = fi.place_sensors(np.vander(X, 4), weights=[1, 0, 1, 0], budget=1, sensors=4)
    design.save(tmp_path / "odd")
    fi.place_sensors(QUADRATIC, weights=[0, 1, 0], budget=1).save(tmp_path / "slope")
    assert not (tmp_path / "slope/ellipses.png").exists()
    assert (tmp_path / "odd/ellipses.png").exists()
    assert "inf" in (tmp_path / "slope/parameters.csv").read_text()
