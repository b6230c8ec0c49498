"""Parameter studies, and cases run from Python."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.cases.tasks.identify import Identify
from fem_inverse.parallel import from_root, shared_comm
from fem_inverse.sweeps.scheduling import grouped
from fem_inverse.sweeps.study import parse_vary

WORLD = MPI.COMM_WORLD
WEIGHT = "regularization.weight"
TINY = {"mesh.cells": (3, 3), "data.points": np.array([5, 5])}


@pytest.fixture
def out(tmp_path):
    return from_root(WORLD, lambda: tmp_path / "study")


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr("fem_inverse.results.base._drawn", lambda pictures: [])


def study(out, weights, changes=TINY, **options):
    return fi.sweep("diffusion", {WEIGHT: weights}, changes, out=out, figures=False, **options)


def test_only_outer_commas_split_values():
    vary = parse_vary(['a=[1, [2,3]], {b=1,c=2},"x,\\",y",\'[\', max(x,y)', "b.c = 1e-6"])
    assert vary["a"] == ["[1, [2,3]]", "{b=1,c=2}", '"x,\\",y"', "'['", "max(x,y)"]
    assert vary["b.c"] == ["1e-6"]


@pytest.mark.parametrize("options", [["a"], ["a="], ["a=1,,2"], ["=1"], ["a=[1,2"], ["a=1", "a=2"]])
def test_unreadable_lists_are_refused(options):
    with pytest.raises(fi.InputError, match="--vary"):
        parse_vary(options)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({}, {}, "needs keys"),
        ({WEIGHT: []}, {}, "at least one value"),
        ({WEIGHT: "discrepancy"}, {}, "needs a list"),
        ({WEIGHT: [None]}, {}, "cannot be None"),
        ({"data.seed": range(10**12)}, {}, "100,000"),
        ({"data.seed": range(1000), WEIGHT: range(1000)}, {}, "100,000"),
        ({"mesh.cells": [[4, 4]]}, {}, "both set and varied"),
        ({WEIGHT: [1], "regularization . weight": [2]}, {}, "varied twice"),
        ({WEIGHT: [1, 2, -1]}, {}, r"Run 3 of 3 \(regularization.weight=-1\)"),
        ({"data.file": ["absent.csv"]}, {}, "Run 1 of 1.*absent.csv"),
        ({WEIGHT: [1]}, {"ranks_per_run": 3}, "groups of 3"),
        ({WEIGHT: [1]}, {"force": True, "resume": True}, "exclude"),
    ],
)
def test_bad_studies_write_nothing(out, vary, options, message):
    with pytest.raises(fi.InputError, match=message):
        fi.sweep("diffusion", vary, TINY, out=out, **options)
    assert not out.exists()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("together", [False, True])
def test_rows_equal_single_runs(together):
    weights = np.array([1e-4, 1e-2])
    result = study(None, weights, ranks_per_run=WORLD.size if together else 1)
    assert result.converged
    assert result.table["failure"].isna().all() and (result.table["error"] > 0).all()
    assert list(result.table[WEIGHT]) == list(weights)
    single = fi.run("diffusion", TINY | {WEIGHT: weights[1]}).summary()
    assert result.table["relative_error"][1] == pytest.approx(single["relative_error"], rel=1e-5)
    assert result.table["relative_error"][0] < 0.9 * single["relative_error"]


@pytest.mark.parallel([1, 2])
def test_a_failure_is_recorded_and_tried_again(out, monkeypatch, undrawn):
    run = Identify.run

    def fragile(self, *arguments):
        if self.regularization.weight == 1e-3:
            raise KeyError("<b>")
        return run(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Identify, "run", fragile)
        first = study(out, [1e-3, 1e-2])
    assert list(first.table["status"]) == ["failed", "converged"]
    assert fi.read_result(out).tables["results"]["failure"][0] == "KeyError: '<b>'"
    page = (out / "report.html").read_text()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    second = study(out, [1e-3, 1e-2], resume=True)
    assert second.converged
    assert second.table["timings.solve"][1] == first.table["timings.solve"][1]


def test_other_work_is_refused_and_force_spares_other_files(out, undrawn):
    study(out, [1e-3, 1e-2, 1e-1])
    with pytest.raises(fi.InputError, match="--resume"):
        study(out, [1e-3, 1e-2, 1e-1])
    with pytest.raises(fi.InputError, match="other keys or values"):
        study(out, [1e-3], resume=True)
    with pytest.raises(fi.InputError, match="another case"):
        study(out, [1e-3, 1e-2, 1e-1], TINY | {"data.seed": 5}, resume=True)
    (out / "run-003" / "notes.txt").write_text("mine")
    study(out, [1.0], force=True)
    assert not (out / "run-002").exists()
    assert [path.name for path in (out / "run-003").iterdir()] == ["notes.txt"]
    assert fi.read_result(out).runs == 1


def test_a_run_from_python_is_saved_and_found_again(out, undrawn):
    result = fi.run("diffusion", TINY | {WEIGHT: 1e-2}, out=out)
    again = fi.run("diffusion", TINY | {WEIGHT: 1e-2}, out=out, resume=True)
    assert again.iterations == result.iterations


def test_text_and_numeric_keys_are_drawn():
    vary = {"regularization.kind": ["h1", "l2"], WEIGHT: [1e-4, 1e-2]}
    result = fi.sweep("diffusion", vary, TINY)
    axes = result.plot().axes[0]
    assert (axes.get_xlabel(), axes.get_xscale()) == (WEIGHT, "log")
    assert len(axes.figure.legends[0].texts) == 2
    assert "<img" in result._repr_html_()


@pytest.mark.parallel(2)
def test_a_free_rank_takes_what_a_busy_one_leaves(tmp_path):
    folder, taken = from_root(WORLD, lambda: tmp_path), []
    with grouped(WORLD, 1, folder) as group:
        if WORLD.rank == 0:
            WORLD.recv(source=1)
        taken = list(group.runs(5))
        if WORLD.rank == 1:
            WORLD.send(None, dest=0)
    assert shared_comm(WORLD).allgather(taken) == [[], [0, 1, 2, 3, 4]]


def command(out, *options, ranks=1):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    words = f"sweep diffusion --set mesh.cells=[6,6] --vary {WEIGHT}=1e-6,1e-5 --no-figures"
    words += " --vary data.seed=1,2,3"
    return [*launcher, sys.executable, "-m", "fem_inverse", *words.split(), "--out", out, *options]


@pytest.mark.long
def test_a_broken_sweep_goes_on_to_the_same_table(tmp_path):
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "HYDRA", "OMPI"))}
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    subprocess.run(command(whole), env=clean, check=True)
    for number, after in (signal.SIGKILL, "run-001"), (signal.SIGTERM, "run-003"):
        process = subprocess.Popen(command(broken, "--resume"), env=clean)
        while process.poll() is None and not (broken / after / "summary.json").exists():
            time.sleep(0.005)
        process.send_signal(number)
        assert process.wait() == (130 if number == signal.SIGTERM else -number)
    status = list(pd.read_csv(broken / "results.csv")["status"])
    assert (status[:3], status[-1]) == (["converged"] * 3, "pending")
    subprocess.run(command(broken, "--resume", ranks=2), env=clean, check=True)
    ours, theirs = (pd.read_csv(f / "results.csv", dtype={WEIGHT: str}) for f in (broken, whole))
    assert list(ours[WEIGHT]) == ["1e-6"] * 3 + ["1e-5"] * 3
    same = [WEIGHT, "data.seed", "folder", "status", "iterations", "relative_error"]
    pd.testing.assert_frame_equal(ours[same], theirs[same], rtol=1e-6)
    assert json.loads((broken / "sweep.json").read_text())["format"] == 1
