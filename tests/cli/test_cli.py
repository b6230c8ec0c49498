import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import fem_inverse as fi

MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"

# -div(a grad u) = 0 with a flux of 1: u = x/2 means a = 2.
BAR = """
model.name = "diffusion"
mesh = { box = [[0, 0], [1, 1]], cells = [4, 4] }
boundary = { left.value = 0, right.flux = 1 }
data.file = "u.csv"
parameter = { initial = 1, lower = 0.1 }
regularization.weight = 1e-6
"""


@pytest.fixture(autouse=True)
def bar(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bar.toml").write_text(BAR)
    rows = [f"{i / 6},{j / 6},{i / 12}" for i in range(7) for j in range(7)]
    Path("u.csv").write_text("\n".join(["x,y,u", *rows]))


def python(*arguments, ranks=1, **environment):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return subprocess.run(
        [*launcher, sys.executable, *arguments],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=200,
        env=os.environ | {"MPIEXEC_TIMEOUT": "190"} | environment,
    )


def command(*arguments, **keywords):
    return python("-m", "fem_inverse", *arguments, **keywords)


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def assert_refused(done, *words):
    assert done.returncode == 2, done.stderr
    assert done.stderr.startswith("Error: ") and "\nError: " not in done.stderr, done.stderr
    assert len(done.stderr.splitlines()) <= 2, done.stderr
    assert all(word in done.stderr for word in words), done.stderr
    assert not Path("results").exists()


@pytest.mark.parametrize("arguments", ["--help", "list", "run bar.toml --out u.csv"])
def test_the_quick_answers_load_no_solver(arguments):
    done = python("-X", "importtime", "-m", "fem_inverse", *arguments.split())
    assert "typer" in done.stderr
    assert "dolfinx" not in done.stderr and "petsc4py" not in done.stderr


@pytest.mark.parametrize(
    ("argument", "text"),
    [("list", "nonlinear  "), ("--help", "Usage:"), ("--version", fi.__version__)],
)
def test_two_ranks_speak_once(argument, text):
    done = command(argument, ranks=2)
    assert (done.returncode, done.stdout.count(text)) == (0, 1)


@pytest.mark.parametrize(
    ("ranks", "arguments", "words"),
    [
        (1, "run elastografy", ["Did you mean 'elastography'"]),
        (1, "run bar.toml --set data.file=[red]u[/b].csv", ["[red]u[/b].csv"]),
        (2, "run bar.toml --ouy x", ["--ouy", "--out"]),
        (2, "run absent.toml", ["absent.toml"]),
        (2, "run bar.toml --set regularization.wieght=1", ["'weight'"]),
        (2, "run bar.toml --out .", ["--force"]),
        (2, "run bar.toml --set boundary.north.value=0", ["north", "top"]),
        (2, "run bar.toml --set boundary.left.flux=1", ["singular"]),
    ],
)
def test_bad_input_gives_one_message(ranks, arguments, words):
    assert_refused(command(*arguments.split(), ranks=ranks), *words)


@pytest.mark.parametrize(
    ("ranks", "body", "words"),
    [
        (1, "return (", ["own.py, line 2", "SyntaxError"]),
        (1, "return 3", ["returned int"]),
        (2, "return domain.msh", ["own.py, line 2", "AttributeError"]),
        (2, "1 / (1 - domain.mesh.comm.rank); domain.mesh.comm.barrier()", ["ZeroDivisionError"]),
    ],
)
def test_a_fault_in_a_python_model_ends_all_ranks(ranks, body, words):
    Path("own.py").write_text(f"def build(domain):\n    {body}\n")
    done = command("run", "bar.toml", "--set", "model.python=own.py:build", ranks=ranks)
    assert_refused(done, *words)


def test_check_counts_and_writes_nothing():
    done = command("check", "bar.toml")
    assert done.returncode == 0, done.stderr
    assert ["points_used", "49"] in [line.split() for line in done.stdout.splitlines()]
    assert not Path("results").exists()


def test_a_run_finds_the_parameter_and_repeats_from_its_folder():
    done = command("run", "bar.toml")
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1] == "Report: results/bar-001/report.html"
    resolved = tomllib.loads(Path("results/bar-001/case.toml").read_text())
    assert (resolved["format"], resolved["solver"]["method"]) == (1, "newton-cg")

    again = command("run", "results/bar-001/case.toml", "--out", "again", ranks=2)
    assert (again.returncode, again.stdout.count("Report:")) == (0, 1), again.stderr
    for folder in ("results/bar-001", "again"):
        values = pd.read_csv(f"{folder}/parameter.csv")["value"].to_numpy()
        assert values == pytest.approx(2, abs=1e-3)


def test_an_unfinished_run_exits_with_3_and_is_saved():
    done = command("run", "bar.toml", "--set", "solver.max_iterations=1", "--out", "short")
    assert done.returncode == 3, done.stderr
    assert summary("short")["converged"] is False


@pytest.mark.long
def test_a_copy_of_the_nonlinear_case_agrees_with_its_script():
    assert command("new", "nonlinear", "mine").returncode == 0
    assert_refused(command("new", "nonlinear", "mine"), "exists")
    for done in command("run", "mine/nonlinear.toml", "--out", "case"), python("mine/nonlinear.py"):
        assert done.returncode == 0, done.stderr
    case, script = summary("case"), summary("results/nonlinear")
    assert case["objective"] == pytest.approx(script["objective"], rel=1e-6)
    assert case["rms_residual"] == pytest.approx(1e-3, rel=0.1)
    assert case["relative_error"] < 0.05


@pytest.mark.long
@pytest.mark.parametrize(("name", "noise"), [("elastography", 0.005), ("diffusion", 0.001)])
def test_a_built_in_case_recovers_its_truth(name, noise):
    done = command("run", name, "--out", "out")
    assert done.returncode == 0, done.stderr
    assert summary("out")["rms_residual"] == pytest.approx(noise, rel=0.05)
    assert summary("out")["relative_error"] < 0.1


def test_doctor_names_what_is_missing_and_its_cure():
    done = command("doctor", CC="no-such-compiler")
    assert_refused(done, "Not working: C compiler")
    assert "apt install gcc" in done.stdout
    assert done.stdout.startswith("ok      DOLFINx       0.11")


def test_doctor_gives_the_complaint_of_a_launcher(tmp_path, monkeypatch):
    from fem_inverse.cli import doctor

    complaint = "prterun has detected an attempt to run as root."
    (tmp_path / "mpirun").write_text(f"#!/bin/sh\necho '{complaint}\nAdvice\n-----' >&2; exit 1")
    (tmp_path / "mpirun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    finding = doctor._launcher()
    assert finding.detail.startswith(complaint) and "--allow-run-as-root" in finding.cure


def test_an_unknown_topic_is_refused():
    assert_refused(command("reproduce", "elastografy"), "Did you mean 'elastography'")


@pytest.mark.long
@pytest.mark.timeout(500)
def test_a_reproduction_is_the_same_on_two_ranks():
    for ranks in (1, 2):
        done = command("reproduce", "elastography", "--quick", "--out", f"on{ranks}", ranks=ranks)
        assert (done.returncode, done.stderr) == (0, "")
        assert done.stdout.count("Skipped by --quick, elastography: the noise study") == 1
    for name in ("errors", "eigenvalues", "steps", "friction"):
        one, two = (pd.read_csv(f"on{ranks}/elastography_{name}.csv") for ranks in (1, 2))
        pd.testing.assert_frame_equal(one, two, rtol=1e-3)
    verdicts = pd.read_csv("on2/elastography_errors.csv", index_col="label").verdict
    assert verdicts["elastic 1, EE, weight 1e-06"] == "fitted"
    assert verdicts["elastic 2, EE, weight 1e-06"] == "not reproduced"


def test_a_sweep_names_its_failures_and_no_others():
    tiny = "--set", "mesh.cells=[4,4]", "--no-figures"
    done = command("sweep", "sensors", "--vary", "design.budget=1,2", *tiny)
    assert done.returncode == 0 and "Runs: 2 converged" in done.stdout, done.stderr
    done = command("sweep", "diffusion", "--vary", "parameter.initial=1,-1", *tiny)
    said = [line.partition("): ")[2] for line in done.stdout.splitlines() if "Run " in line]
    assert done.returncode == 3 and said[:2] == ["converged", "failed"], done.stderr
    assert len(said) == 3 and said[2].startswith("initial must")
