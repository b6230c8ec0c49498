import numpy as np
import pytest
from scipy.optimize import lsq_linear

import fem_inverse as fi
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.methods import METHODS, choose_method
from fem_inverse.optimize.protocol import Stopping

TIGHT = Stopping(tolerance=1e-15, max_iterations=5000)


@pytest.mark.parallel([1, 2])
def test_every_method_finds_the_minimiser(objective):
    for name in METHODS:
        for hessian in ("auto", "full"):
            minimize, _ = choose_method(name, hessian, {})
            result = minimize(objective, objective.vector(np.full(6, -1.0)), stopping=TIGHT)
            assert result.converged, (name, result.reason)
            assert objective.gather(result.point.m) == pytest.approx(objective.minimizer, abs=1e-6)


@pytest.mark.parallel([1, 2])
def test_every_method_keeps_within_bounds_and_finds_the_constrained_minimiser(objective):
    bounds = Bounds(objective.vector(np.full(6, -0.2)), objective.vector(np.full(6, 0.6)))
    exact = np.log(lsq_linear(objective.A, objective.b, np.exp([-0.2, 0.6]), "bvls").x)

    def monitor(step, point):
        assert -0.2 <= point.m.min()[1] <= point.m.max()[1] <= 0.6

    for name in METHODS:
        minimize, _ = choose_method(name, "auto", {})
        start = objective.vector(np.zeros(6))
        result = minimize(objective, start, bounds=bounds, stopping=TIGHT, monitor=monitor)
        assert result.converged, (name, result.reason)
        assert objective.gather(result.point.m) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_a_run_that_is_cut_short_says_why(objective, name):
    minimize, start = choose_method(name, "auto", {})[0], objective.vector(np.zeros(6))
    result = minimize(objective, start, stopping=Stopping(max_iterations=1))
    assert (result.converged, result.iterations) == (False, 1)
    assert "limit of 1" in result.reason
    result = minimize(objective, start, monitor=lambda step, point: step.iteration == 2)
    assert (result.reason, result.iterations) == ("stopped by the callback", 2)


def test_the_taylor_test_exposes_a_wrong_hessian_and_a_wrong_gradient(objective, monkeypatch):
    m = objective.vector(np.linspace(0.5, 1, 6))
    rates = fi.taylor_test(objective, m)
    assert (rates.gradient, rates.hessian) == pytest.approx((2, 3), abs=0.05)
    point = type(objective.at(m))
    monkeypatch.setattr(point, "hessian", point.gauss_newton)
    assert fi.taylor_test(objective, m).hessian == pytest.approx(2, abs=0.1)
    monkeypatch.setattr(point, "derivative", property(lambda p: 0 * p.m, lambda *_: None), False)
    assert fi.taylor_test(objective, m).gradient == pytest.approx(1, abs=0.1)


def test_the_taylor_test_does_not_pass_what_it_cannot_measure(objective):
    m = objective.vector(np.linspace(0.5, 1, 6))
    for key, value in ("halvings", 0), ("step", 0.0), ("step", -0.02):
        with pytest.raises(fi.InputError, match=key):
            fi.taylor_test(objective, m, **{key: value})
    objective.b[0] = np.nan
    rates = fi.taylor_test(objective, m)
    assert np.isnan([rates.gradient, rates.hessian]).all()


def test_a_misspelt_option_gets_the_right_spelling():
    with pytest.raises(fi.InputError, match="Did you mean 'memory'"):
        choose_method("lbfgs", "auto", {"memroy": 3})
