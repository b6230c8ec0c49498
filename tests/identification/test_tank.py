"""Impedance tomography by problems/tank.py, on measured targets and on a simulated one."""

import os
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import fem_inverse as fi
from fem_inverse.environment import shipped

PROGRAM = str(shipped("problems") / "tank.py")
DATA = Path(os.environ.get("FEM_INVERSE_DATA", "")).absolute() / "tank"
measured = pytest.mark.skipif(not DATA.is_dir(), reason="FEM_INVERSE_DATA holds no tank")


def score(truth, found):
    """The challenge's structural similarity, as the mean of the two classes of object."""
    offsets = np.subtract.outer(np.arange(256), np.arange(256))
    G = np.exp(-(offsets**2) / (2 * 80.0**2)) * (abs(offsets) <= 160)
    G /= G.sum(axis=1, keepdims=True)
    scores = []
    for t, r in ((truth == label, found == label) for label in (1, 2)):
        a, b, c = (G @ mask @ G.T for mask in (t, r, t & r))
        means = (2 * a * b + 1e-4) / (a**2 + b**2 + 1e-4)
        scores.append(means * (2 * (c - a * b) + 9e-4) / (a - a**2 + b - b**2 + 9e-4))
    return np.mean(scores)


def classes(reference, data, out, monkeypatch):
    monkeypatch.setattr(sys, "argv", [PROGRAM, str(reference), str(data), str(out)])
    runpy.run_path(PROGRAM, run_name="__main__")
    return np.load(out)


@measured
@pytest.mark.long
def test_the_measured_targets(tmp_path, monkeypatch):
    truths = [loadmat(DATA / f"true{i}.mat")["truth"] for i in (1, 2)]
    assert score(truths[0], np.roll(truths[0], 2, axis=1)) == pytest.approx(0.9570, abs=1e-4)
    found = [
        classes(DATA / "ref.mat", DATA / f"data{i}.mat", tmp_path / "o.npy", monkeypatch)
        for i in (1, 2)
    ]
    assert [*map(score, truths, found)] == pytest.approx([0.857, 0.905], abs=0.005)


@measured
@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_a_smooth_fit_is_that_of_plain_dolfinx():
    """That has J = 0.03833 for the sum over the 31 readings, with the weight 1e-4."""
    tank, reference = runpy.run_path(PROGRAM), loadmat(DATA / "ref.mat")
    models = tank["electrode_model"](
        fi.read_mesh("tank.geo"), reference["Injref"].T, tank["smooth"]
    )
    result = tank["fit"](
        models, reference, loadmat(DATA / "data1.mat"), initial=0, weight=1e-4 / 31
    )
    assert result.converged and result.iterations <= 5 and result.details["factorizations"] <= 8
    assert 31 * result.objective == pytest.approx(0.03833, rel=0.01)
    assert result.rms_residual == pytest.approx(0.00521, rel=0.01)


@pytest.mark.long
def test_a_simulated_target_with_lost_readings(tmp_path, monkeypatch):
    def labels(x, y):
        square = np.maximum(abs(x - 0.03), abs(y + 0.045)) < 0.02
        return (np.hypot(x + 0.04, y - 0.03) < 0.025) + 2 * square

    tank, fine = runpy.run_path(PROGRAM), fi.read_mesh("tank.geo", parameters={"size": 0.004})
    patterns = np.array([np.roll(np.eye(32)[0] - np.eye(32)[2], k) for k in range(0, 32, 2)])
    patterns = 1.5 * np.vstack([patterns, np.eye(32)[0] - np.eye(32)[2::2]])
    models, pairs = tank["electrode_model"](fine, patterns, tank["smooth"]), -np.diff(np.eye(32))
    before, after = (
        np.ravel([model.solve(m)["U"] @ pairs for model in models])
        for m in (0, lambda x: np.array([0, -6, 5])[labels(x[0], x[1])])
    )
    after += np.random.default_rng(0).normal(0, 0.003, after.shape)
    after[::50] = np.nan
    savemat(tmp_path / "ref.mat", {"Injref": patterns.T, "Mpat": pairs, "Uelref": before[:, None]})
    savemat(tmp_path / "data.mat", {"Uel": after[:, None]})
    found = classes(tmp_path / "ref.mat", tmp_path / "data.mat", tmp_path / "o.npy", monkeypatch)
    x = (np.arange(256) - 127.5) * 0.115 / 128
    assert score(labels(x[None, :], -x[:, None]), found) > 0.85
