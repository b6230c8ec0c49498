import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI
from scipy.optimize import brentq

from fem_inverse.errors import InputError
from fem_inverse.parallel import from_root
from fem_inverse.sensorimotor.files import read_reaches, write_moments
from fem_inverse.sensorimotor.moments import Moments
from fem_inverse.sensorimotor.trials.preparation import prepare_reaches

DURATION, TARGET = 0.5, np.array([0.12, 0.16])
ONSET = DURATION * brentq(lambda s: 16 * s**2 * (1 - s) ** 2 - 0.05, 0, 0.5)
STEPS = round((DURATION - 2 * ONSET + 0.04) / 0.01)
HOME = np.array([0.3, -0.1])
GAINS = np.linspace(0.95, 1.05, 12)


def minimum_jerk(t):
    s = np.clip(t / DURATION, 0, 1)
    return s**3 * (10 - 15 * s + 6 * s**2)


def reach(delay=0.2, goal=TARGET, end=1.2, rate=250):
    t = np.arange(0, end, 1 / rate)
    return np.column_stack([t, np.outer(minimum_jerk(t - delay), goal) + HOME])


def reaches(goal=TARGET, **options):
    return {f"r{k}": reach(0.15 + 0.0173 * k, g * goal, **options) for k, g in enumerate(GAINS)}


def assert_true_path(moments, goal=TARGET, atol=1e-4):
    path = minimum_jerk(ONSET - 0.04 + 0.01 * np.arange(len(moments.times)))
    np.testing.assert_allclose(moments.mean[:, :2], np.outer(path - path[0], goal), atol=atol)


def table(trials):
    frames = [pd.DataFrame(v, columns=["t", "x", "y"]).assign(trial=k) for k, v in trials.items()]
    return pd.concat(frames)


@pytest.mark.parametrize("goal", [TARGET, np.array([0.0, -0.2])])
def test_delayed_reaches_give_the_moments_of_the_closed_form(goal):
    moments = prepare_reaches(reaches(goal))
    path = minimum_jerk(ONSET - 0.04 + 0.01 * np.arange(STEPS + 2))
    shape = np.hstack([np.outer(path[:-1] - path[0], goal), np.outer(np.diff(path) / 0.01, goal)])
    assert moments.names == ("x", "y", "vx", "vy") and not moments.dropped
    np.testing.assert_allclose(moments.mean, shape, atol=1e-3)
    expected = GAINS.var(ddof=1) * shape[:, :, None] * shape[:, None]
    np.testing.assert_allclose(moments.covariance, expected, atol=0.02 * expected.max())


def test_uneven_lost_and_repeated_samples_do_no_harm():
    random, trials = np.random.default_rng(0), {}
    for label, rows in reaches(rate=500).items():
        rows = rows[random.random(len(rows)) < 0.7]
        rows[random.random(len(rows)) < 0.05, 1] = np.nan
        trials[label] = np.vstack([np.repeat(rows, 2, axis=0), rows[:9]])
    moments = prepare_reaches(trials)
    assert not moments.dropped
    assert_true_path(moments, atol=4e-4)


@pytest.mark.parametrize("rate", [100, 1000])
def test_onsets_are_found_under_noise(rate, caplog):
    random = np.random.default_rng(0)
    trials = {
        k: v + random.normal(0, [0, 5e-4, 5e-4], v.shape) for k, v in reaches(rate=rate).items()
    }
    moments = prepare_reaches(trials)
    assert not moments.dropped and abs(len(moments.times) - 1 - STEPS) <= 2
    assert_true_path(moments, atol=6e-3)
    assert "noise of about 0.5" in caplog.text


def test_a_hand_at_rest_is_held_at_both_ends():
    trials = {k: reach(0.0, g * TARGET, end=0.52) for k, g in enumerate(GAINS)}
    assert_true_path(prepare_reaches(trials, steps=70))


def test_the_way_back_is_ignored():
    trials = reaches(end=1.6)
    for gain, rows in zip(GAINS, trials.values(), strict=True):
        rows[:, 1:] -= np.outer(minimum_jerk(2 * (rows[:, 0] - 1.1)), gain * TARGET)
    assert_true_path(prepare_reaches(trials))


FAULTS = {
    "no movement": reach(goal=[0, 0]),
    "times do not increase": reach()[::-1],
    "gap": np.delete(reach(), slice(90, 120), axis=0),
    "ends too early": reach(end=0.45),
    "already moving": reach(-0.15),
    "far from the others": reach(goal=[-0.12, 0.16]),
    "freezes": np.c_[reach()[:, 0], reach()[np.arange(300).clip(max=150), 1:]],
    "fewer than 3": reach() * np.nan,
    "jumps": reach() + np.outer(np.arange(300) >= 20, [0, 0.03, 0]),
    "path is far": reach()
    + np.outer(np.sin(np.pi * minimum_jerk(reach()[:, 0] - 0.2)), [0, 0.1, 0]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_trial_is_dropped_with_its_reason(fault, caplog):
    moments = prepare_reaches(reaches() | {"odd": FAULTS[fault]})
    ((label, reason),) = moments.dropped
    assert label == "odd" and fault in reason and reason in caplog.text
    np.testing.assert_array_equal(moments.trials, prepare_reaches(reaches()).trials)


@pytest.mark.parametrize(
    ("trials", "cause"),
    [
        (dict.fromkeys(range(20), FAULTS["no movement"]) | reaches(), "20 of 32.*no movement"),
        (dict.fromkeys(range(4), reach()) | {9: FAULTS["gap"]}, "gap.*leaves 4"),
        (dict.fromkeys(range(6), FAULTS["ends too early"]), "end too early"),
        (reaches() | dict.fromkeys(range(12), FAULTS["far from the others"]), "one target"),
        ({k: v * [1, 100, 100] for k, v in reaches().items()}, "metres"),
        ({k: v * [1000, 1, 1] for k, v in reaches().items()}, "seconds"),
        ({k: v.T for k, v in reaches().items()}, "shape"),
        ({}, "too few"),
    ],
)
def test_a_common_fault_is_named(trials, cause):
    with pytest.raises(InputError, match=cause):
        prepare_reaches(trials)


def test_aligned_trials_keep_their_samples():
    trials = {k: reach(0.0, g * TARGET, end=0.425, rate=100) for k, g in enumerate(GAINS)}
    moments = prepare_reaches(trials, align=False)
    np.testing.assert_allclose(moments.trials[3, :, :2], trials[3][:42, 1:] - HOME, atol=1e-14)


def test_aligned_trials_may_end_at_the_last_step():
    trials = {k: reach(0.0, g * TARGET, end=0.415, rate=100) for k, g in enumerate(GAINS)}
    mean = prepare_reaches(trials, steps=41, align=False).mean
    np.testing.assert_allclose(mean[41, :2], minimum_jerk(0.41) * TARGET)
    np.testing.assert_allclose(mean[41, 2:], mean[40, 2:])
    with pytest.raises(InputError, match="Lower steps"):
        prepare_reaches(trials, steps=42, align=False)


@pytest.mark.parallel([1, 2])
def test_interleaved_rows_with_units_are_read(tmp_path):
    def write():
        rows = table(reaches() | {"007": FAULTS["no movement"]}).sort_values("t", kind="stable")
        columns = {"y_cm": 100 * rows.y, "Trial": rows.trial, "x [mm]": 1e3 * rows.x}
        pd.DataFrame(columns | {"t_ms": 1e3 * rows.t}).to_csv(tmp_path / "a.csv", index=False)
        return tmp_path / "a.csv"

    moments = read_reaches(from_root(MPI.COMM_WORLD, write))
    assert moments.dropped == (("007", "it has no movement"),)
    np.testing.assert_allclose(moments.trials, prepare_reaches(reaches()).trials, atol=1e-11)


@pytest.mark.parametrize("names", [("x", "y", "vx"), ("hip", "hip_rate", "Knee")])
def test_moments_survive_a_file(names, tmp_path):
    moments = Moments.of(np.random.default_rng(0).random((6, 30, 3)), names, 0.01)
    write_moments(tmp_path / "m.csv", moments)
    again = read_reaches(tmp_path / "m.csv")
    assert again.names == names
    np.testing.assert_array_equal(again.mean, moments.mean)
    np.testing.assert_array_equal(again.covariance, moments.covariance)


@pytest.mark.parametrize(
    ("column", "series", "factor"),
    [
        ("mean_x [mm]", "mean_x", 1e-3),
        ("MEAN_VX (cm/s)", "mean_vx", 1e-2),
        ("Cov X Vy", "cov_x_vy", 1),
        ("mean_vx_mm_s", "mean_vx", 1e-3),
        ("var_x [mm²]", "var_x", 1e-6),
        ("var_x_mm2", "var_x", 1e-6),
        ("var_vy [(mm/s)^2]", "var_vy", 1e-6),
        ("var_vy [mm^2/ms^2]", "var_vy", 1),
        ("cov_vx_x [cm²/s]", "cov_x_vx", 1e-4),
        ("mean_angle [rad]", "mean_angle", 1),
    ],
)
def test_moments_are_converted_and_resampled(column, series, factor, tmp_path):
    (tmp_path / "m.csv").write_text(
        f"t [ms],{column}\n" + "".join(f"{4 * k},{k}\n" for k in range(11))
    )
    found = read_reaches(tmp_path / "m.csv").series()
    assert list(found) == [series]
    np.testing.assert_allclose(found[series], factor * 2.5 * np.arange(5))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,var_x\n0,1\n0.01,-1", "line 3.*negative"),
        ("t,mean_x\n0,1\n10,2", "Set dt"),
        ("t,mean_x\n0,1\n0,2", "line 3.*does not increase"),
        ("t,mean_x [mm],var_x\n0,1,1\n0.01,2,1", "'var_x' has no unit"),
        ("t,mean_x [px]\n0,1\n0.01,2", "px"),
        ("t,x,y\n0,1,1", "columns trial"),
        ("trial,t,x\na,0,1", "column 'y'"),
        ("trial,t,x,y\na,0,1,1\n,1,1,1", "line 3.*no label"),
    ],
)
def test_a_bad_file_is_refused(text, cause, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_reaches(tmp_path / "m.csv")


@pytest.mark.parametrize(
    "where", [[0], [20], [110], [110, 111, 112], [90, 130], [299], range(250, 270)]
)
@pytest.mark.parametrize("false", [lambda rows: rows + 0.03, lambda rows: 0 * rows])
def test_false_samples_are_removed(where, false):
    trials = reaches()
    trials["r3"][where, 1:] = false(trials["r3"][where, 1:])
    moments = prepare_reaches(trials)
    assert not moments.dropped and "removed from trial r3" in moments.warnings[0]
    np.testing.assert_allclose(moments.trials, prepare_reaches(reaches()).trials, atol=0.01)


@pytest.mark.parametrize(("rate", "logged"), [(62.5, 125), (62.5, 250), (60, 100), (90, 1000)])
def test_repeated_frames_are_used_once(rate, logged):
    trials, times = reaches(rate=rate), np.arange(0, 1.15, 1 / logged)
    latest = (times * rate + 1e-9).astype(int)
    moments = prepare_reaches({k: np.c_[times, rows[latest, 1:]] for k, rows in trials.items()})
    assert not moments.dropped and "repeats its frames in 12 trials" in moments.warnings[0]
    np.testing.assert_allclose(moments.trials, prepare_reaches(trials).trials, atol=0.01)


@pytest.mark.parametrize("count", [2, 3])
def test_several_targets_are_named_and_one_can_be_chosen(count):
    goals = [0.2 * np.array([np.cos(a), np.sin(a)]) for a in 0.5 * np.arange(count)]
    trials = {(n, k): rows for n, g in enumerate(goals) for k, rows in reaches(g).items()}
    with pytest.raises(InputError, match=r"12 at \(0.199, 0.000\).*Choose one with target"):
        prepare_reaches(trials)
    moments = prepare_reaches(trials, target=1.1 * goals[1])
    assert not moments.warnings
    np.testing.assert_array_equal(moments.trials, prepare_reaches(reaches(goals[1])).trials)


@pytest.mark.parametrize(("rate", "grain"), [(1000, 1e-3), (1000, 5e-4), (250, 1e-3), (125, 2e-3)])
def test_rounded_positions_are_no_fault_of_the_tracker(rate, grain):
    trials = reaches(rate=rate)
    for rows in trials.values():
        rows[:, 1:] = (rows[:, 1:] / grain).round() * grain
    moments = prepare_reaches(trials)
    assert all("noise" in text for text in moments.warnings)
    assert abs(len(moments.times) - 1 - STEPS) <= 3


def test_a_target_that_no_reach_goes_to():
    assert "No reaches end near" in prepare_reaches(reaches(), target=-TARGET).warnings[0]
