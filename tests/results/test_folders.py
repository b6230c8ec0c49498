import errno
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from fem_inverse.errors import InputError
from fem_inverse.results.folders import (
    check_destination,
    numbered_folder,
    staged,
    summarise,
    write_summary,
)

SELF, WORLD = MPI.COMM_SELF, MPI.COMM_WORLD


def save(folder, files, force=False):
    with staged(folder, SELF, force=force) as stage:
        for name, text in files.items():
            (stage / name).write_text(text)
        write_summary(stage, {})


def contents(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def test_check_refuses_early_and_creates_nothing(tmp_path):
    check_destination(tmp_path / "a" / "b", False, SELF)
    check_destination(tmp_path, False, SELF)
    assert contents(tmp_path) == {}
    (tmp_path / "file").touch()
    check_destination(tmp_path, True, SELF)
    with pytest.raises(InputError, match="not empty.*--force"):
        check_destination(tmp_path, False, SELF)
    for folder in ("file", "file/below"):
        with pytest.raises(InputError, match="is a file"):
            check_destination(tmp_path / folder, True, SELF)


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_check_refuses_an_unwritable_place(tmp_path):
    (tmp_path / "locked").mkdir(mode=0o555)
    with pytest.raises(InputError, match="permission"):
        check_destination(tmp_path / "locked" / "out", False, SELF)


def test_simultaneous_runs_get_different_numbers(tmp_path, monkeypatch):
    (tmp_path / "a+b-004").mkdir()
    monkeypatch.setattr("fem_inverse.results.folders.from_root", lambda comm, task: task())
    with ThreadPoolExecutor(8) as pool:
        folders = pool.map(lambda _: numbered_folder("a+b", None, tmp_path), range(40))
    assert sorted(path.name for path in folders) == [f"a+b-{n:03d}" for n in range(5, 45)]


def test_force_replaces_the_result_and_keeps_other_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(".", {"a.csv": "old", "stale.csv": "old"})
    Path("notes.txt").write_text("mine")
    Path("case.toml").write_text("my case")
    with pytest.raises(InputError, match="not empty"):
        save(".", {"a.csv": "new"})
    save(".", {"a.csv": "new", "case.toml": "resolved"}, force=True)
    found = contents(Path())
    assert json.loads(found.pop("summary.json"))["files"] == ["a.csv", "case.toml", "summary.json"]
    assert found == {
        "a.csv": "new",
        "case.toml": "resolved",
        "case.toml.bak": "my case",
        "notes.txt": "mine",
    }


@pytest.mark.parametrize("failing", range(7))
def test_a_failure_at_any_rename_leaves_the_earlier_result(tmp_path, monkeypatch, failing):
    save(tmp_path, {"a.csv": "old", "b.csv": "old"})
    before, calls, rename = contents(tmp_path), iter(range(99)), Path.rename

    def unreliable(source, target):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", unreliable)
    with pytest.raises(InputError, match="No space left"):
        save(tmp_path, {"a.csv": "new", "c.csv": "new"}, force=True)
    assert contents(tmp_path) == before


KILLED = """
import os, pathlib, sys
from mpi4py import MPI
from fem_inverse.results.folders import staged, write_summary
rename = pathlib.Path.rename
pathlib.Path.rename = lambda a, b: os._exit(9) if b.name == sys.argv[2] else rename(a, b)
with staged(sys.argv[1], MPI.COMM_SELF, force=True) as stage:
    (stage / "a.csv").write_text("new")
    (stage / "c.csv").write_text("new")
    write_summary(stage, {})
"""


@pytest.mark.parametrize("moment", ["journal", "c.csv"])
def test_the_earlier_result_outlives_a_kill(tmp_path, moment):
    save(tmp_path, {"a.csv": "old"})
    before = contents(tmp_path)
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path, moment]).returncode == 9
    with pytest.raises(InputError, match="not empty"):
        save(tmp_path, {})
    assert contents(tmp_path) == before


def test_two_runs_cannot_write_to_one_folder(tmp_path):
    with staged(tmp_path, SELF) as stage:
        (stage / "a.csv").write_text("first")
        with pytest.raises(InputError, match="Another run"), ThreadPoolExecutor() as other:
            other.submit(save, tmp_path, {"a.csv": "second"}, force=True).result()
    assert contents(tmp_path) == {"a.csv": "first"}


@pytest.mark.parallel([1, 2])
def test_a_failure_on_one_rank_is_raised_on_all(tmp_path):
    folder = WORLD.bcast(tmp_path) / "out"
    with pytest.raises(InputError, match="quota"), staged(folder, WORLD):
        if WORLD.rank == WORLD.size - 1:
            raise OSError(errno.EDQUOT, "Disk quota exceeded")
    WORLD.barrier()
    assert not folder.exists()


def test_the_summary_is_strict_json(tmp_path):
    figures = {"gap": np.inf, "values": np.array([1.5, np.nan]), "count": np.int32(3), "task": "x"}
    summary = summarise(
        "demo", SELF, converged=np.True_, iterations=4, timings={"solve": 2.0}, figures=figures
    )
    write_summary(tmp_path, summary)
    found = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert found.pop("versions")["numpy"] == np.__version__
    assert found == {
        "format": 2,
        "task": "demo",
        "converged": True,
        "iterations": 4,
        "gap": None,
        "values": [1.5, None],
        "count": 3,
        "ranks": 1,
        "timings": {"setup": 0.0, "solve": 2.0, "output": 0.0},
        "files": ["summary.json"],
    }
