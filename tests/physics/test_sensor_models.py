"""The models of sensor placement, against differences and published values."""

import numpy as np
import pytest

import fem_inverse as fi
from fem_inverse.physics.combustion import combustion
from fem_inverse.physics.convection_diffusion import convection_diffusion
from fem_inverse.physics.log_diffusion import log_diffusion, sine_modes, sine_prior
from fem_inverse.sensors.layout import Layout
from fem_inverse.sensors.sensitivities import sensitivities

SQUARE, CHANNEL = [[0, 0], [1, 1]], [[0, 0], [2, 1]]
PROBLEMS = {
    "convection": lambda: sensitivities(convection_diffusion(fi.box(SQUARE, 8)), [3, 0.5, 0.25]),
    "log": lambda: sensitivities(log_diffusion(fi.box(SQUARE, 8)), "x*y", modes=sine_modes(2)),
    "flame": lambda: sensitivities(combustion(fi.box(CHANNEL, [48, 6])), [1000, 0.15]),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_taylor_remainder_is_of_second_order(name):
    S, layout = PROBLEMS[name](), Layout([[0.3, 0.4], [0.71, 0.2], [0.9, 0.85]])
    step = np.where(S.parameter, S.parameter, 1) * np.linspace(1, -0.5, len(S.names))
    values, slope = S.predict(layout), S.of(layout) @ step
    remainders = [
        np.linalg.norm(S.predict(layout, S.parameter + h * step) - values - h * slope)
        for h in (2e-3, 1e-3)
    ]
    assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.02)


def test_sine_modes_and_their_prior_share_their_order():
    x = np.array([[0.2], [0.3]])
    assert sine_modes(3)[1](x) == pytest.approx(np.sin(0.2 * np.pi) * np.sin(0.6 * np.pi))
    assert sine_prior(3, 2.0)[5] == pytest.approx(2 * (13 * np.pi**2 + 10) ** 2)
    with pytest.raises(fi.InputError, match="whole number of at least 1"):
        sine_modes(0)


def test_combustion_refuses_a_pole_within_reach():
    with pytest.raises(fi.InputError, match="c < d"):
        combustion(fi.box(CHANNEL, 2), c=0.3)


@pytest.mark.long
def test_the_variances_of_the_reference_layout():
    points = [[0.25, 0.25], [0.25, 0.75], [0.75, 0.5]]
    model = convection_diffusion(fi.box(SQUARE, 512))
    rows = sensitivities(model, [3, 0.5, 0.25], candidates=points).of(Layout(points))
    variances = np.diag(np.linalg.inv(1e4 * rows.T @ rows))
    assert variances == pytest.approx([0.091131, 7.388316, 20.677886], abs=1e-6)


@pytest.mark.long
def test_the_fuel_half_way_down_the_channel():
    S = sensitivities(combustion(fi.box(CHANNEL, [256, 128])), [1000, 0.15])
    assert S.predict(Layout([[1, 0]])) == pytest.approx([0.158882], abs=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", PROBLEMS)
def test_exact_values_give_back_their_numbers(name):
    S = PROBLEMS[name]()
    layout = Layout([[0.3, 0.4], [0.71, 0.2], [0.9, 0.85], [0.2, 0.7], [0.6, 0.6]], 1e4)
    truth = S.parameter + 0.05 * np.where(S.parameter, S.parameter, 1)
    result = S.identify(layout, S.predict(layout, truth))
    assert result.converged
    assert result.parameter == pytest.approx(truth, rel=1e-4)
