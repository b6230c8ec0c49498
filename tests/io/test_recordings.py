"""Signals, firings, electrodes and reaches, as amplifiers and trackers save them."""

import os
import warnings
from pathlib import Path

import c3d
import edfio
import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

from fem_inverse import InputError
from fem_inverse.io.tables import read_table
from fem_inverse.semg import (
    Electrodes,
    Signals,
    read_electrodes,
    read_firings,
    read_signals,
    spike_triggered_average,
)
from fem_inverse.semg.observed import observe
from fem_inverse.sensorimotor import read_reaches

SELF = MPI.COMM_SELF
FILES = Path(__file__).parent / "exports"
REAL = Path(os.environ.get("FEM_INVERSE_DATA", "")) / "formats"
real = pytest.mark.skipif(not REAL.is_dir(), reason="FEM_INVERSE_DATA holds no exports")


@pytest.mark.parametrize(
    ("name", "channels"),
    [
        ("signals_otb.csv", ("Grid (1)", "Grid (2)")),
        ("signals_aux.csv", ("ch1", "ch2", "AUX")),
        ("signals_force.csv", ("ch1", "ch2")),
    ],
)
def test_each_channel_has_its_own_unit(name, channels):
    signals = read_signals(FILES / name, comm=SELF)
    assert signals.channels == channels
    assert_allclose(signals.values[0, :2], [10e-6, 20e-6])


@pytest.mark.parametrize("header", ["ch1_mV,ch2_mV", "ch1/mV,ch2/mV", "ch1 [mV],ch2"])
def test_units_in_the_names_of_channels(tmp_path, header):
    (tmp_path / "a.csv").write_text(f"time in ms,{header},note\n0,1,2,start\n1,3,4,stop\n")
    signals = read_signals(tmp_path / "a.csv", comm=SELF)
    assert signals.channels == ("ch1", "ch2")
    assert_allclose([signals.times[1], *signals.values[1]], [1e-3, 3e-3, 4e-3])


def test_an_export_of_otbiolab():
    signals = read_signals(FILES / "otb.mat", comm=SELF)
    assert_allclose(signals.times, np.arange(40) / 2048)
    assert_allclose(signals.values, 1e-6 * np.outer(range(40), [1, 2, 3, 4]))
    firings = read_firings(FILES / "otb.mat", comm=SELF)
    assert {name: (2048 * t).tolist() for name, t in firings.items()} == {"1": [10, 30]}
    assert_allclose(
        read_signals(FILES / "otb.mat", channels="2..3", comm=SELF).values[1], [2e-6, 3e-6]
    )


@pytest.mark.parametrize("kind", ["Edf", "Bdf"])
def test_edf_and_bdf(tmp_path, kind):
    trace, path = np.sin(np.arange(2000) / 9), tmp_path / f"a.{kind.lower()}"
    signal = getattr(edfio, f"{kind}Signal")
    signals = [
        signal(trace, 1000, label="EMG1", physical_dimension="mV"),
        signal(500 * trace, 1000, label="EMG2", physical_dimension="uV"),
        signal(trace, 1000, label="Force", physical_dimension="N"),
        signal(trace, 1000, label="Status"),
        signal(trace[::10], 100, label="Slow", physical_dimension="V"),
    ]
    getattr(edfio, kind)(signals).write(path)
    found = read_signals(path, comm=SELF)
    assert (found.channels, found.times[-1]) == (("EMG1", "EMG2"), 1.999)
    assert_allclose(found.values, np.outer(trace, [1e-3, 5e-4]), atol=2e-8)
    with pytest.raises(InputError, match="is a recording"):
        read_firings(path, comm=SELF)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="1 of its 2 records"):
        read_signals(path, comm=SELF)


def test_channels_find_numbered_electrodes():
    values = np.random.default_rng(0).normal(size=(20, 4))
    signals = Signals(np.arange(20) / 2000, values, [f"Grid 64 ({k})" for k in (1, 2, 3, 4)])
    places = [[0, 0], [0.01, 0], [0.02, 0], [0.03, 0]]
    found = observe(
        signals, Electrodes(places, 0.002, ["E4", "E3", "E2", "E1"]), "monopolar", ["Grid 64 (2)"]
    )
    assert_allclose(found.values, values[:, [3, 2, 0]])
    with pytest.raises(InputError, match="has no electrode"):
        observe(signals, Electrodes(places, 0.002), "monopolar")


def test_firings_and_electrodes_keep_their_labels(tmp_path, caplog):
    firings = read_firings(FILES / "firings.csv", comm=SELF)
    assert {name: t.tolist() for name, t in firings.items()} == {"1": [0.5, 0.6], "2": [0.52, 0.63]}
    electrodes = read_electrodes(FILES / "electrodes.csv", 0.001, comm=SELF)
    assert electrodes.names == ("e01", "e00", "e03", "e02")
    for name in "MU", "unit_id", "source":
        (tmp_path / "a.csv").write_text(f"{name},t\n1,0.1\n2,0.2\n1,0.3\n2,0.4\nTotal,1\n")
        assert len(read_firings(tmp_path / "a.csv", comm=SELF)) == 2 - (name == "source")
    assert caplog.text.count("divides the firings") == 1


def test_firings_at_a_gap_are_not_averaged():
    times = np.delete(np.arange(2000) / 1000, range(900, 1140))
    recording = Signals(times, np.sin(20 * np.pi * times)[:, None])
    average = spike_triggered_average(recording, [0.5, 1.0, 1.5])
    assert_allclose(average.values[:, 0], np.sin(20 * np.pi * average.times), atol=1e-9)


def test_a_column_of_firings_for_each_unit(tmp_path):
    (tmp_path / "a.csv").write_text("MU1,MU2 [ms]\n0.1,150\n0.2,\n")
    firings = read_firings(tmp_path / "a.csv", comm=SELF)
    assert {name: t.tolist() for name, t in firings.items()} == {"MU1": [0.1, 0.2], "MU2": [0.15]}


def test_several_grids_in_one_list(tmp_path):
    path = tmp_path / "a.tsv"
    path.write_text("name\tx_mm\ty_mm\tgroup\nE1\t0\t0\ta\nE2\t8\t0\ta\nE1\t0\t8\tb\nE2\t8\t8\tb\n")
    with pytest.raises(InputError, match=r"a\.tsv#group=a"):
        read_electrodes(path, 0.001, comm=SELF)
    assert read_electrodes(f"{path}#group=b", 0.001, comm=SELF).positions[1].tolist() == [0.008] * 2


def test_a_marker_at_zero_is_lost():
    moments = read_reaches(FILES / "reach_zeros.csv", comm=SELF)
    assert moments.series()["var_vx"].max() == pytest.approx(0.0024, abs=5e-5)
    assert len(moments.trials) == 8


def test_blocks_and_planes(tmp_path):
    assert len(read_reaches(FILES / "reach_blocks.csv", comm=SELF).trials) == 12
    (tmp_path / "a.csv").write_text(
        (FILES / "reach_blocks.csv").read_text().replace("block", "set")
    )
    assert len(read_reaches(tmp_path / "a.csv", comm=SELF).trials) == 12
    pd.read_csv(FILES / "reach_blocks.csv").drop(columns="block").to_csv(tmp_path / "a.csv")
    assert len(read_reaches(tmp_path / "a.csv", comm=SELF).trials) == 12
    assert len(read_reaches(FILES / "reach_blocks.csv#block=2", comm=SELF).trials) == 6
    end = read_reaches(FILES / "reach_y_up.csv", comm=SELF).mean[-1, :2]
    assert np.linalg.norm(end) == pytest.approx(0.22, abs=0.01)
    turned = read_reaches(FILES / "reach_y_up.csv", plane="zx", comm=SELF).mean[-1, :2]
    assert_allclose(turned, end[::-1])


def write_c3d(path, hand):
    writer = c3d.Writer(point_rate=100.0)
    writer.set_point_labels(["Ann:ELBOW", "Ann:HAND"])
    frames = np.zeros((len(hand), 2, 5), dtype=np.float32)
    frames[:, 0, :3], frames[:, 1, :3] = 7, 1000 * hand
    frames[3, 1] = [9, 9, 9, -1, -1]
    writer.add_frames([(frame, np.zeros((0, 0))) for frame in frames])
    with path.open("wb") as file, warnings.catch_warnings(action="ignore"):
        writer.write(file)


def write_motive(path, hand):
    head = [
        "Format Version,1.23,Take Name,a,Export Frame Rate,100,Length Units,Centimeters",
        "",
        ",Type" + ",Rigid Body" * 8 + ",Marker" * 3,
        ",Name" + ",HAND" * 8 + ",ELBOW" * 3,
        ",ID" + ",1" * 11,
        "," + ",Rotation" * 4 + ",Position" * 3 + ",Mean Marker Error" + ",Position" * 3,
        "Frame,Time (Seconds),X,Y,Z,W,X,Y,Z,,X,Y,Z",
    ]
    rows = [
        f"{k},{k / 100},0,0,0,1,{x},{y},{z},0.1,7,7,7" for k, (x, y, z) in enumerate(100 * hand)
    ]
    rows[3] = "3,0.03" + "," * 11
    path.write_text("\n".join(head + rows))


@pytest.mark.parametrize(("suffix", "write"), [("c3d", write_c3d), ("csv", write_motive)])
def test_one_file_a_trial(tmp_path, suffix, write):
    for trial, rows in pd.read_csv(FILES / "reach_y_up.csv").groupby("trial"):
        write(tmp_path / f"take {trial + 5}.{suffix}", rows[["x", "y", "z"]].to_numpy())
    pattern, truth = tmp_path / f"*.{suffix}", read_reaches(FILES / "reach_y_up.csv", comm=SELF)
    for files in pattern, sorted(tmp_path.iterdir()):
        found = read_reaches(files, marker="hand", comm=SELF)
        assert_allclose(found.mean, truth.mean, atol=1e-5)
    with pytest.raises(InputError, match=r"markers .*ELBOW"):
        read_reaches(pattern, comm=SELF)
    with pytest.raises(InputError, match=rf"\*\.{suffix}"):
        read_reaches(tmp_path / f"take 6.{suffix}", marker="hand", comm=SELF)
    with pytest.raises(InputError, match="No file matches"):
        read_reaches(tmp_path / "*.trc", comm=SELF)


def test_a_c3d_file_that_is_cut_short(tmp_path):
    write_c3d(path := tmp_path / "a.c3d", np.ones((100, 3)))
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(InputError, match="of its 100 frames"):
        read_table(path)


@real
def test_real_recordings():
    signals = read_signals(REAL / "hdemg.edf", comm=SELF)
    assert signals.channels == tuple(f"EMG{k}" for k in range(1, 129))
    assert_allclose(np.diff(signals.times), 1 / 2000)
    assert_allclose(signals.values[:, 5], 1e-6 * edfio.read_edf(REAL / "hdemg.edf").signals[5].data)
    for group in "Grid1", "Grid2":
        assert (
            len(read_electrodes(REAL / f"hdemg_electrodes.tsv#group={group}", 0.002, comm=SELF))
            == 65
        )
    table = read_table(REAL / "motive.csv")
    assert len(table.names) == 10
    assert_allclose(np.diff(table.numbers("time")), 0.01)
    values, _ = table.lengths([f"device03_{axis}" for axis in "xyz"], "mm")
    assert_allclose(values[0], [221.613, 245.431, 59.679])
