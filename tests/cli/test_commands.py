"""Every command line of the manual runs, and so does each command for each task, on tiny cases."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fem_inverse as fi
from fem_inverse.cases.source import built_in_cases
from fem_inverse.cli.dispatch import dispatch

ROOT = Path(__file__).parents[2]
LINE = r"(?:srun |mpirun -n \w+ )?(?:\.venv/bin/)?fem-inverse [a-z][^`#\n]*"
TINY = {
    "topology": "mesh.cells=[8,8]",
    "elastography": "mesh.parameters.size=0.2 solver.tolerance=1e-3",
    "elastography-3d": "mesh.parameters.size=0.5 data.refine=0 solver.tolerance=1e-3",
    "diffusion": "mesh.cells=[3,3] solver.tolerance=1e-3 regularization.weight=1e-5",
    "study": "mesh.cells=[2,2] solver.tolerance=0.1",
    "thesis-elastic-1": "mesh.cells=[4,4]",
    "thesis-scalar-2": "mesh.cells=[4,4]",
    "sensors": "mesh.cells=[6,6]",
    "slit": "adapt.tolerance=0.1",
    "shear-pulse": "mesh.cells=[8,5] time.step=1 solver.tolerance=0.1",
    "strip": "mesh.cells=[12,4] regularization.weight=1e-7",
    "pipette": "adapt.tolerance=10",
    "reach": "data.trials=0",
    "semg-unknown": "grid.rows=3 grid.cols=7 responses.size=0.003 fit.shape=straight",
    "via-point": "search.max_starts=1",
    "semg": "grid.rows=3 grid.cols=7 responses.size=0.003 fit.shape=straight",
}
VARIED = {
    "diffusion": "regularization.weight=1e-5,1e-4",
    "sensors": "design.budget=1,2",
    "slit": "model.alpha=0,1e-3",
    "via-point": "search.seed=0,1",
    "semg": "data.seed=0,1",
}


def lines_of(page):
    text = re.sub(r"\\\n\s*", "", page.read_text("utf-8"))
    found = (match.strip() for match in re.findall(f"(?:^|`)({LINE})", text, re.MULTILINE))
    return [line for line in found if "[TOPIC]" not in line and line != "fem-inverse run"]


PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if lines_of(page)
]


QUICK = "README", "cases", "exports", "sweeps"


def execute(line, monkeypatch):
    """Run a line, with the changes that make its case tiny, and return its status."""
    launcher, _, rest = line.partition("fem-inverse ")
    words = shlex.split(rest)
    if words[0] in ("check", "run", "sweep"):
        changes = TINY.get(Path(words[1]).stem, "").split()
        words += [w for c in changes if c.partition("=")[0] not in line for w in ("--set", c)]
        words += ["--no-figures"] * (words[0] == "sweep")
    if "run" in launcher:
        mpiexec = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable]
        return subprocess.run([*mpiexec, "-m", "fem_inverse", *words], timeout=250).returncode
    monkeypatch.setattr(sys, "argv", ["fem-inverse", *words])
    return dispatch()


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.stem, marks=[pytest.mark.long] * (p.stem not in QUICK)) for p in PAGES],
)
def test_the_command_lines_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fem_inverse.results.base._drawn", lambda pictures: [])
    shutil.copy(built_in_cases()["diffusion"], "study.toml")
    x, y = np.random.default_rng(0).random((2, 50))
    np.savetxt("image.csv", np.c_[x, y, 2 - 2 * y, 1 - y], delimiter=",", header="x,y,ux,uy")
    shutil.copy(ROOT / "problems" / "strip.csv", "export.csv")
    for line in lines_of(page):
        if "NAME-001" in line:
            fi.run("sensors", {"mesh.cells": [6, 6]}, out="results/NAME-001")
        line = line.replace("CASE", "diffusion").replace("FILE", "export.csv")
        line = line.replace("$SCRATCH", str(tmp_path))
        assert execute(line, monkeypatch) == 0, line


@pytest.mark.parametrize("case", VARIED)
def test_check_run_and_sweep(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fem_inverse.results.base._drawn", lambda pictures: [])
    for command in "check", "run --out one", f"sweep --out two --vary {VARIED[case]}":
        name, _, flags = command.partition(" ")
        assert execute(f"fem-inverse {name} {case} {flags}", monkeypatch) == 0
    assert fi.read_result("one").converged and fi.read_result("two").runs == 2


def test_a_tilde_that_the_shell_leaves_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert execute("fem-inverse new strip ~/kept", monkeypatch) == 0
    assert execute("fem-inverse inspect ~/kept/strip.csv", monkeypatch) == 0
    with pytest.raises(fi.InputError, match="kept' is not empty"):
        execute("fem-inverse run ~/kept/strip.toml --out=~/kept", monkeypatch)
    assert [path.name for path in tmp_path.iterdir()] == ["kept"]
