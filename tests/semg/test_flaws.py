"""Recordings with everyday flaws: the unit is found, or a warning names the true cause."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI

from fem_inverse import InputError, semg
from fem_inverse.semg.reading import Reading

LIMB = semg.Limb(length=0.14, radius=0.03, fat=0.003)
ROWS, COLS = 4, 8
GRID = semg.Electrodes.grid(ROWS, COLS)
NAMES = np.reshape(GRID.names, (ROWS, COLS))
TIMES = np.arange(-20, 62) / 2048


@pytest.fixture(scope="module")
def model():
    return semg.impulse_responses(LIMB, GRID, size=0.0025, comm=MPI.COMM_SELF)


@pytest.fixture(scope="module")
def truth():
    return semg.impulse_responses(LIMB, GRID, size=0.0022, comm=MPI.COMM_SELF)


def flawed(kind, y, random):
    """Values, their channels if not all, and what a warning must say."""
    peak, grid = abs(y).max(), y.reshape(-1, ROWS, COLS)
    k = random.choice(np.argsort(np.var(y - y.mean(axis=1, keepdims=True), axis=0))[-12:])
    one, name = np.arange(y.shape[1]) == k, GRID.names[k]
    hum = np.sin(2 * np.pi * random.choice([50, 60]) * TIMES[:, None] + random.uniform(0, 6))
    size, each = peak * 10 ** random.uniform(-0.7, 0.7), random.normal(size=y.shape[1])
    match kind:
        case "none":
            return y, None, None
        case "polarity":
            return -y, None, "polarity"
        case "offsets":
            return y + size * each, None, "offsets"
        case "drifts":
            return y + size * each * (TIMES[:, None] + 0.02) / 0.05, None, "drift"
        case "hum on all":
            return y + size * each * hum, None, "mains hum"
        case "hum on one":
            return y + size * one * hum, None, "mains hum"
        case "dead":
            return y * ~one, None, f"'{name}' is dead"
        case "reversed":
            return y * (1 - 2 * one), None, f"'{name}' has the opposite sign"
        case "loose":
            return y + size * one * random.normal(size=y.shape), None, f"'{name}' is noisy"
        case "differences":
            ends = NAMES[:, 1:] if random.random() < 0.5 else NAMES[:, :-1]
            differences = random.choice([1, -1]) * np.diff(grid, axis=2)
            return differences.reshape(len(y), -1), ends.ravel(), "single differences"
        case "double differences":
            differences = np.diff(grid, 2, axis=2).reshape(len(y), -1)
            return differences, NAMES[:, 1:-1].ravel(), "double differences"
        case "clipped":
            return y.clip(-0.6 * peak, 0.6 * peak), None, "clipped"
        case "unit":
            return y * random.choice([1e-6, 1e3, 1e6]), None, "signals' unit"
        case "by columns":
            return grid.transpose(0, 2, 1).reshape(y.shape), None, "numbered"
        case "noise":
            return y.std() * random.normal(size=y.shape), None, "noise"


KINDS = ["none", "polarity", "offsets", "dead", "differences", "noise", "unit", "hum on one"]
KINDS += [
    "reversed",
    "loose",
    "drifts",
    "hum on all",
    "double differences",
    "clipped",
    "by columns",
]


def drawn(responses, seed):
    random = np.random.default_rng(seed)
    draw = random.uniform
    place = draw([-0.02, -0.01, 0.006], [0.02, 0.01, 0.013])
    fibre = semg.Fibre.straight(
        LIMB.to_space(place), [1, *draw(-0.03, 0.03, 2)], draw(0.03, 0.045, 2)
    )
    source = semg.Source(velocity=draw(3, 5), width=draw(1e-3, 3e-3), gain=draw(30, 500))
    signals = responses.simulate(fibre, source, TIMES, noise=draw(0.02, 0.1), seed=seed)
    values, channels, words = flawed(KINDS[seed % len(KINDS)], signals.values, random)
    return semg.Signals(TIMES, values, channels), place, words


def miss(unit, place):
    return np.linalg.norm([*unit.junction, unit.depth] - place)


def check(model, truth, seed):
    signals, place, words = drawn(truth, seed)
    unit = semg.locate(model, signals, montage="differential" if seed % 4 == 0 else "average")
    assert re.search(words, " ".join(unit.warnings)) if words else not unit.warnings
    assert miss(unit, place) < 1e-3 or words in ("noise", "numbered", "clipped")


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 6])
def test_a_flaw_is_mended_or_named(model, seed):
    check(model, model, seed)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(60))
def test_a_flaw_of_a_unit_from_another_mesh_is_mended_or_named(model, truth, seed):
    check(model, truth, seed)


@pytest.mark.parallel(2)
def test_all_ranks_learn_of_each_flaw():
    responses = semg.impulse_responses(LIMB, GRID, size=0.0025)
    units = semg.locate(responses, {"good": drawn(responses, 0)[0], "bad": drawn(responses, 3)[0]})
    assert not units["good"].warnings and len(units["bad"].bad_channels) == 1
    assert [text[:8] for text in units.warnings] == ["bad: Bad"]
    assert [*units] == ["good", "bad"]
    late = drawn(responses, 0)[0]
    given = {"a": late, "b": semg.Signals(TIMES - 1, late.values)}
    with pytest.raises(InputError, match="^b: The source's onset is after the last sample"):
        semg.locate(responses, given, source=semg.Source(), max_iterations=0)


def test_several_units_are_looked_up_as_in_a_dict(model):
    units = semg.locate(model, {1: drawn(model, 0)[0]}, max_iterations=0)
    assert [*units] == ["1"] and len(units) == 1
    assert 1 in units and "a" not in units and units[1] is units["1"]


@pytest.mark.parametrize("excluded", ["EMG32", "E32"])
def test_an_excluded_channel_does_not_hide_that_others_are_clipped(model, excluded):
    values = drawn(model, 0)[0].values
    limit = 0.6 * abs(values).max()
    reaching = np.flatnonzero(abs(values[:, :-1]).max(axis=0) > limit)
    values = np.c_[values[:, :-1].clip(-limit, limit), 10 * limit * np.sin(500 * TIMES)]
    signals = semg.Signals(TIMES, values, [f"EMG{k + 1}" for k in range(32)])
    grid = semg.Electrodes(GRID.positions, GRID.radius, [f"E{k + 1}" for k in range(32)])
    clipped = Reading(signals, "average", [excluded]).clipped(grid)
    assert clipped == [f"EMG{k + 1}" for k in reaching] != []


@pytest.mark.parametrize("recorded", [None, pytest.param("differential", marks=pytest.mark.long)])
def test_differences_are_fitted_as_such(model, recorded):
    signals, place, _ = drawn(model, 4)
    unit = semg.locate(model, signals, recorded=recorded)
    assert unit.recorded == "differential" and miss(unit, place) < 1e-3
    assert ("already differential" in " ".join(unit.warnings)) == (recorded is None)


def test_times_that_cannot_be_seconds(model):
    signals = drawn(model, 0)[0]
    with pytest.raises(InputError, match="divide milliseconds by 1000"):
        semg.locate(model, semg.Signals(1000 * TIMES, signals.values))
    fast = semg.locate(model, semg.Signals(TIMES / 2.5, signals.values), repair=False)
    assert "sampling rate" in fast.warnings[0]


@pytest.mark.long
def test_several_flaws_at_once(model, truth):
    signals, place, _ = drawn(truth, 0)
    values = 1e-3 * np.random.default_rng(0).normal(size=len(GRID)) - signals.values
    values[:, 12] = 0
    unit = semg.locate(model, semg.Signals(TIMES, values))
    assert (unit.polarity, unit.interference) == (-1, "constant offsets")
    assert unit.bad_channels == ("e12",) and miss(unit, place) < 1e-3


@pytest.mark.long
@pytest.mark.skipif("FEM_INVERSE_DATA" not in os.environ, reason="needs measured data")
@pytest.mark.parametrize("name", ["mu1", "mu4"])
def test_measured_units_raise_no_alarm_until_they_are_spoilt(name):
    folder = Path(os.environ["FEM_INVERSE_DATA"], "hdemg")
    table = pd.read_csv(folder / "electrodes.csv")
    grid = semg.Electrodes(table[["x_m", "y_m"]], 0.001, table["channel"])
    thigh = semg.Limb(length=0.28, radius=0.07, fat=0.003, bone_radius=0.015)
    responses = semg.impulse_responses(thigh, grid, comm=MPI.COMM_SELF)
    signals = semg.read_signals(folder / f"{name}.csv", comm=MPI.COMM_SELF)
    for montage in "monopolar", "differential", "average":
        good = semg.locate(responses, signals, montage=montage)
        assert not good.warnings
    values = -signals.values
    values[:, 30] = 0
    unit = semg.locate(responses, semg.Signals(signals.times, values, signals.channels))
    assert (unit.polarity, unit.bad_channels) == (-1, ("ch31",))
    assert miss(unit, np.r_[good.junction, good.depth]) < 3e-4


def test_a_given_source_that_is_wrong(model):
    fibre = semg.Fibre.straight(LIMB.to_space([0.004, 0.002, 0.008]), lengths=0.04)
    signals = model.simulate(fibre, semg.Source(velocity=4.5), TIMES, noise=0.05)
    unit = semg.locate(model, signals, source=semg.Source(), recorded="monopolar")
    assert "with the velocity 4.5 m/s" in " ".join(unit.warnings)
