"""What the trials determine, how sure that is, and when a fit means nothing."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

from fem_inverse import InputError, sensorimotor as sm
from fem_inverse.sensorimotor.figures import _trials
from fem_inverse.sensorimotor.reach import PAPER_THETA

PATH = sm.Cost("path", running=[[1, 0], [0, 0]])
MISS = sm.Cost("miss", terminal=[[1, 0], [0, 0.1]])
EFFORT = sm.Cost("effort", control=[[1]], upper=0.01)
MOTOR = sm.Noise("motor", control=[[[0], [0.02]]])
TRUTH = {"miss": 1, "effort": 1e-4, "motor": 0.3}


def mass(*parameters, dt=0.02, steps=30, weights=None):
    return sm.System(
        [[1, dt], [0, 1]],
        [[0], [dt]],
        steps=steps,
        dt=dt,
        start=[-0.1, 0],
        measured={"x": 0, "v": 1},
        parameters=parameters or (MISS, EFFORT, MOTOR),
        weights=weights,
    )


def trials(count=200, seed=0):
    return mass().solve(TRUTH).simulate(count, seed=seed)


def test_the_order_of_the_costs_does_not_decide_what_is_determined():
    for costs in permutations((PATH, MISS, EFFORT)):
        result = sm.identify(mass(*costs, MOTOR), trials())
        table = result.parameters
        assert {table.status["miss"], table.status["effort"]} == {"reference", "determined"}
        assert table.status["path"] in ("undetermined", "negligible") and not result.warnings
        assert table.value["effort"] / table.value["miss"] == pytest.approx(1e-4, rel=0.05)


@pytest.mark.parametrize("bootstrap", [0, 2])
def test_intervals_cover_the_truth_and_are_no_wider_than_the_scatter_asks(bootstrap):
    fits = [
        sm.identify(mass(), trials(100, seed), bootstrap=bootstrap, max_starts=2)
        for seed in range(30)
    ]
    for name in "effort", "motor":
        rows = [fit.parameters.loc[name, ["low", "value", "high"]] for fit in fits]
        low, value, high = np.transpose(rows)
        stated = np.mean([fit.standard_errors[name] for fit in fits])
        assert stated / value.std() == pytest.approx(1, abs=0.4)
        assert np.mean((low <= TRUTH[name]) & (TRUTH[name] <= high)) >= 0.85
        assert np.mean(high - low) / (2 * 1.96 * value.std()) == pytest.approx(1, abs=0.4)


@pytest.mark.long
@pytest.mark.timeout(900)
def test_the_intervals_of_the_reach_cover_the_truth():
    system, truth, hits = sm.planar_reach(), np.array(PAPER_THETA), []
    for seed in range(12):
        data = system.solve(truth).simulate([500, 100][seed % 2], seed=seed)
        result = sm.identify(system, data, max_starts=16)
        status, cost = np.array(result.status), result.status.index("reference")
        true = np.r_[truth[:8] / truth[cost], truth[8:]]
        hits.append((result.intervals[:, 0] <= true) & (true <= result.intervals[:, 1]))
        known = status == "determined"
        assert status[22] == "determined" and not known[truth == 0].any()
        assert (abs(np.log(result.theta[known] / true[known])) < np.log(3)).all()
    print(np.mean(hits), np.mean(hits, axis=0))
    assert np.mean(hits) >= 0.85


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x + np.array([0.1, 0]), "same origin"),
        (lambda x: 1000 * x, "Check the units"),
        (lambda x: x + 0.5 * (np.arange(200) == 7)[:, None, None] * (x - x[:, :1]), "indices [7]"),
    ],
)
def test_a_fit_that_means_little_says_why(change, words):
    data = sm.Moments.of(change(trials().trials), ("x", "v"), 0.02)
    assert words in " ".join(sm.identify(mass(), data).warnings)


def test_data_on_another_time_step():
    with pytest.raises(InputError, match="Give the system dt=0.02 and 30 steps"):
        sm.identify(mass(dt=0.025), trials())
    exact = mass().solve(TRUTH).moments
    fine = np.linspace(0, 0.6, 91)
    mean = np.transpose([np.interp(fine, exact.times, column) for column in exact.mean.T])
    flat = [np.interp(fine, exact.times, column) for column in exact.covariance.reshape(-1, 4).T]
    result = sm.identify(
        mass(), sm.Moments(exact.names, fine, mean, np.transpose(flat).reshape(-1, 2, 2))
    )
    np.testing.assert_allclose(result.theta, [*TRUTH.values()], rtol=1e-3)
    assert "interpolated" in result.warnings[0]


@pytest.mark.parametrize("with_trials", [True, False])
def test_interpolated_data_keep_what_was_mended_and_dropped(with_trials):
    told = {"dropped": (("7", "it has no movement"),), "warnings": ("Trial 7 is dropped.",)}
    data = replace(trials(), **told, **({} if with_trials else {"trials": None}))
    moved = sm.identify(mass(dt=0.03, steps=20), data, max_starts=1).data
    assert (len(moved.times), moved.dropped, moved.warnings) == (21, *told.values())


def test_fixed_parameters_are_not_counted_as_free():
    result = sm.identify(mass(), trials(), fixed={"miss": 1, "effort": 1e-4}, max_starts=1)
    assert "determine 1 of its 1 free" in result.gather().answer


def test_a_systems_weights_count_in_either_order_and_a_stray_one_is_named():
    result = sm.identify(mass(weights={"cov_v_x": 0.2, "mean_X": 0}), trials(), max_starts=1)
    assert (result.weights["cov_x_v"], result.weights["mean_x"]) == (0.2, 0.9)
    (warning,) = result.warnings
    assert "ignored. Unknown series 'mean_X'. Did you mean 'mean_x'?" in warning


def test_a_negative_floor_and_too_few_trials_are_refused_by_name():
    with pytest.raises(InputError, match="floor of 'miss' must be a positive number"):
        sm.identify(mass(replace(MISS, floor=-1), EFFORT, MOTOR), trials())
    with pytest.raises(InputError, match="trials must be a whole number of at least 5"):
        trials(1)


def test_a_name_is_escaped_once_in_the_picture_of_the_trials():
    data = replace(trials(5), names=("x$", "v"))
    assert _trials(data, data.mean).axes[0].get_ylabel() == r"x\$"
