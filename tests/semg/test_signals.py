import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fem_inverse as fi
from fem_inverse import semg
from fem_inverse.semg.observed import observe

GRID, TIMES = semg.Electrodes.grid(2, 4), np.arange(10) * 1e-3
VALUES = np.random.default_rng(0).normal(size=(10, 8)) * 1e-6


def test_signals_come_back_from_a_file(tmp_path):
    semg.write_signals(tmp_path / "y.csv", semg.Signals(TIMES, VALUES))
    back = semg.read_signals(tmp_path / "y.csv")
    assert_allclose(back.values, VALUES, rtol=1e-14)
    assert_allclose(back.times, TIMES)
    assert back.channels == GRID.names


@pytest.mark.parametrize(
    "names",
    [("1", "2", "3"), ("a_mV", "b_mV", "c"), ("a [mV]", "Grid (12)", "F (N)"), ("1.5", "t", "2.5")],
)
def test_names_that_look_like_values_or_units_come_back_too(names, tmp_path):
    semg.write_signals(tmp_path / "y.csv", semg.Signals(TIMES, VALUES[:, :3], names))
    back = semg.read_signals(tmp_path / "y.csv")
    assert back.channels == names
    assert_allclose(back.values, VALUES[:, :3], rtol=1e-14)


@pytest.mark.parametrize("name", ["a", "time_s"])
def test_no_column_is_written_over(name, tmp_path):
    with pytest.raises(fi.InputError, match=f"Two columns would be called '{name}'"):
        semg.write_signals(tmp_path / "y.csv", semg.Signals(TIMES, VALUES[:, :2], ["a", name]))


def test_a_range_of_channels_may_run_backwards(tmp_path):
    semg.write_signals(tmp_path / "y.csv", semg.Signals(TIMES, VALUES))
    snake = semg.read_signals(tmp_path / "y.csv", channels=["1..3", "8..5"])
    assert_allclose(snake.values, VALUES[:, [0, 1, 2, 7, 6, 5, 4]], rtol=1e-14)


def test_columns_in_unknown_units_are_named_in_their_order(tmp_path, caplog):
    header = "time_s,a," + ",".join(f"{name} [zork]" for name in "ubkxdq")
    (tmp_path / "y.csv").write_text(f"{header}\n0,1,2,3,4,5,6,7\n0.001,2,3,4,5,6,7,8\n")
    semg.read_signals(tmp_path / "y.csv")
    assert re.findall(r"'(.)' is left out", caplog.text) == [*"ubkxdq"]


def test_a_wide_pulse_is_one_firing_and_an_empty_unit_keeps_its_number(tmp_path):
    k = np.arange(60)
    pulses = np.c_[k / 1000, k % 20 < 5, 0 * k, k % 25 == 7]
    header = "time_s," + ",".join(f"Decomposition of g ({n})[a.u]" for n in (1, 2, 3))
    np.savetxt(tmp_path / "f.csv", pulses, "%g", ",", header=header, comments="")
    firings = semg.read_firings(tmp_path / "f.csv")
    assert [*firings] == ["1", "3"]
    assert_allclose([*firings.values()], [[0, 0.02, 0.04], [0.007, 0.032, 0.057]])


@pytest.mark.parametrize(
    "text",
    [
        "time_s,A,B\n0,1000,2000\n0.001,3000,4000\n",
        "A [mV];B [mV];Time [ms]\n1,0;2,0;0\n3,0;4,0;1\n",
        "t_ms\tA (V)\tB (µV)\n0\t0.001\t2000\n1\t0.003\t4000\n",
    ],
)
def test_units_in_the_header_are_converted(text, tmp_path):
    (tmp_path / "y.csv").write_text(text, "utf-8")
    signals = semg.read_signals(tmp_path / "y.csv")
    assert_allclose(np.c_[signals.times, signals.values], [[0, 1e-3, 2e-3], [1e-3, 3e-3, 4e-3]])


@pytest.mark.parametrize("header", ["channel,x_mm,y_mm", "Channel,X [mm],Y [mm]", "name,x [mm],y"])
def test_electrodes_are_read_in_metres(header, tmp_path):
    (tmp_path / "e.csv").write_text(f"{header}\nch1,-8,4\nch2,8,4\n")
    electrodes = semg.read_electrodes(tmp_path / "e.csv", 0.001)
    assert electrodes.names == ("ch1", "ch2")
    assert_allclose(electrodes.positions, [[-0.008, 0.004], [0.008, 0.004]])


def test_unordered_times_are_refused_with_their_line(tmp_path):
    (tmp_path / "y.csv").write_text("time_s,a\n0,1\n0.2,2\n0.1,3\n")
    with pytest.raises(fi.InputError, match="line 4: the times must increase"):
        semg.read_signals(tmp_path / "y.csv")
    with pytest.raises(fi.InputError, match="times must increase"):
        semg.Signals(TIMES[::-1], VALUES)


@pytest.mark.parametrize("montage", ["monopolar", "average", "differential"])
def test_the_montage_maps_the_model_to_the_data_in_any_order_of_channels(montage):
    shuffled = [7, 0, 3, 5, 4, 6, 2]
    signals = semg.Signals(TIMES, VALUES[:, shuffled], [f"E{k:02d}" for k in shuffled])
    observed = observe(signals, GRID, montage)
    assert_allclose(VALUES @ observed.montage, observed.values, atol=1e-20)
    assert observed.missing == ("e01",)
    if montage == "differential":
        assert observed.names == ("e03-e02", "e05-e04", "e06-e05", "e07-e06")


def test_differences_without_neighbours_are_refused_with_the_cure_that_applies():
    column, signals = semg.Electrodes.grid(8, 1), semg.Signals(TIMES, VALUES)
    with pytest.raises(fi.InputError, match="along x. Choose the montage 'average'"):
        observe(signals, column, "differential")
    with pytest.raises(fi.InputError, match="along x. For recorded='differential', list"):
        observe(signals, column, "average", recorded="differential")


def test_empty_and_excluded_channels_are_left_out():
    values = np.c_[VALUES, TIMES]
    values[:, 2], values[3, 5] = np.nan, np.nan
    signals = semg.Signals(TIMES, values, [*GRID.names, "force"])
    assert observe(signals, GRID, "average", ["force", "e05"]).missing == ("e02", "e05")
    for exclude, words in (
        (["e05"], "channel 'force' has no electrode"),
        (["force"], "'e05' has no finite value at 0.003 s"),
        (["e5"], "Unknown channel to exclude 'e5'"),
    ):
        with pytest.raises(fi.InputError, match=words):
            observe(signals, GRID, "average", exclude)


@pytest.mark.parametrize("values", [0 * VALUES, 0 * VALUES + VALUES[0], 0 * VALUES + VALUES[:, :1]])
def test_a_flat_recording_is_refused(values):
    with pytest.raises(fi.InputError, match="flat"):
        observe(semg.Signals(TIMES, values), GRID, "average")


def test_the_spike_triggered_average_finds_the_potential_under_noise():
    random, times = np.random.default_rng(1), np.arange(80_000) / 2048
    firings = np.cumsum(random.uniform(0.08, 0.1, 440))

    def wave(lag):
        return lag / 2e-3 * np.exp(-((lag / 2e-3) ** 2))

    raw = sum(wave(times - firing) for firing in firings) + random.normal(0, 0.2, len(times))
    mean = semg.spike_triggered_average(semg.Signals(times, raw[:, None]), firings)
    assert mean.times[[0, -1]] == pytest.approx([-0.02, 0.03], abs=5e-4)
    assert_allclose(mean.values[:, 0], wave(mean.times), atol=0.035)
    with pytest.raises(fi.InputError, match="Give them in seconds"):
        semg.spike_triggered_average(semg.Signals(times, raw[:, None]), 2048 * firings)
