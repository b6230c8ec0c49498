"""A run that is broken off in any way goes on to the same answer, and damages nothing."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse import interrupts
from fem_inverse.cases.case import load_case
from fem_inverse.cases.running import run_case
from fem_inverse.cases.tasks.identify import Identify
from fem_inverse.io import archives, checkpoints
from fem_inverse.optimize.global_search import multistart, trlwaroa
from fem_inverse.parallel import from_root

WORLD = MPI.COMM_WORLD
SLIT = "slit", "--set", "adapt.tolerance=2e-3"
DIFFUSION = "diffusion", "--set", "mesh.cells=[20, 20]"
CONSTANT = """
model = { name = "diffusion", source = 10 }
mesh.cells = [3, 3]
boundary.all.value = 0
data = { truth = 2, points = [4, 4], noise = 1e-3, refine = 0 }
parameter = { space = "constant", initial = 1 }
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "_PAUSE", 0)
    monkeypatch.setattr(checkpoints, "_THRIFT", 0)
    return from_root(WORLD, lambda: tmp_path / "progress.npz")


class Cut(Exception):
    pass


def cut_after(count):
    seen = []

    def callback(row):
        seen.append(row)
        if len(seen) == count:
            raise Cut

    return callback


def inversion(comm, cells=10, seed=0, **options):
    def model(n):
        return fi.diffusion(fi.box([[0, 0], [1, 1]], n, comm=comm), source=10, values={"all": 0})

    points = np.random.default_rng(0).random((200, 2))
    data = fi.simulate(model(13), "1 + 3*x*y", points=points, noise=3e-2, seed=seed)
    return fi.identify(model(cells), data, initial=1.0, **options)


def alone(task):
    """Run on rank 0 only, so that another number of ranks takes it up."""
    if WORLD.rank == 0:
        with pytest.raises(Cut):
            task(MPI.COMM_SELF)
    WORLD.Barrier()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("weight", "count"), [(1e-5, 3), ("discrepancy", 8)])
def test_an_inversion_goes_on_to_the_same_answer(file, weight, count):
    whole = inversion(WORLD, weight=weight)
    alone(lambda comm: inversion(comm, weight=weight, checkpoint=file, callback=cut_after(count)))
    steps = []
    resumed = inversion(WORLD, weight=weight, checkpoint=file, callback=steps.append)
    assert resumed.converged and resumed.objective == pytest.approx(
        whole.objective, rel=1e-3 if weight == "discrepancy" else 1e-9
    )
    assert len(resumed.history) == count + len(steps) and len(steps) < len(whole.history)
    for other in {"cells": 9}, {"seed": 1}:
        with pytest.raises(fi.InputError, match="another problem or mesh"):
            inversion(WORLD, weight=weight, checkpoint=file, **other)


@pytest.mark.parallel([1, 2])
def test_an_adaptive_run_goes_on_to_the_same_answer(file):
    def run(comm, problem=None, **options):
        return fi.adapt(*fi.slit(comm=comm, **problem or {}), initial=1, tolerance=1e-2, **options)

    whole, steps = run(WORLD), []
    alone(lambda comm: run(comm, checkpoint=file, callback=cut_after(9)))
    resumed = run(WORLD, checkpoint=file, callback=steps.append)
    assert (resumed.nodes, resumed.kkt_solves) == (whole.nodes, whole.kkt_solves)
    assert (
        resumed.goal == pytest.approx(whole.goal, rel=1e-10) and len(steps) == whole.iterations - 8
    )
    for other in {"cells": 6}, {"sigma": 2.0}:
        with pytest.raises(fi.InputError, match="another problem or mesh"):
            run(WORLD, other, checkpoint=file)


class Bowl:
    lower, upper = np.zeros(2), np.ones(2)

    def __init__(self, calls=None):
        self.count = cut_after(calls) if calls else lambda _: None
        self.calls = 0

    def value(self, x):
        self.count(x)
        self.calls += 1
        return float(np.sin(9 * x).sum())

    def descend(self, x):
        return x.round(1), self.value(x.round(1))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("search", "options", "calls"),
    [
        (multistart, {"max_starts": 30}, 20),
        (trlwaroa, {"samples": 1200, "gamma": 0.05}, 1100),
        (trlwaroa, {"samples": 1200, "gamma": 0.05}, 1210),
    ],
)
def test_a_search_goes_on_to_the_same_answer(file, search, options, calls):
    first, second = Bowl(), Bowl()
    whole = search(first, **options)
    if WORLD.rank == 0:
        with pytest.raises(Cut):
            search(Bowl(calls), **options, checkpoint=file, comm=MPI.COMM_SELF)
    resumed = search(second, **options, checkpoint=file)
    assert [(r.sample, r.value) for r in resumed.runs] == [(r.sample, r.value) for r in whole.runs]
    assert second.calls < first.calls / 2
    with pytest.raises(fi.InputError, match="another objective, box or seed"):
        search(Bowl(), **options, seed=1, checkpoint=file)


def test_a_damaged_checkpoint_is_refused_and_a_full_disk_keeps_the_last(file, monkeypatch, caplog):
    multistart(Bowl(), max_starts=3, checkpoint=file)
    before = file.read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(archives.os, "fsync", full)
        assert len(multistart(Bowl(), max_starts=9, checkpoint=file).runs) == 9
    assert caplog.text.count("No space left") == 1
    assert file.read_bytes() == before and list(file.parent.iterdir()) == [file]
    file.write_bytes(before[:-50])
    with pytest.raises(fi.InputError, match="damaged"):
        multistart(Bowl(), checkpoint=file)


def test_the_record_of_a_run_says_how_to_resume_it(tmp_path):
    changes = ["mesh.cells=[4, 4]", "solver.max_iterations=1", "regularization.weight=1e-6"]
    run_case(load_case("diffusion", changes), tmp_path, figures=False)
    with pytest.raises(fi.InputError, match="Repeat the command that started"):
        fi.run(tmp_path / "case.toml", out=tmp_path, resume=True)


def test_a_limit_may_be_raised_but_another_case_is_refused(tmp_path):
    def run(*changes, **options):
        return run_case(load_case("slit", ["adapt.tolerance=2e-2", *changes]), tmp_path, **options)[
            0
        ]

    assert not run("adapt.max_unknowns=100").result.converged
    with pytest.raises(fi.InputError, match="a run that can go on"):
        run()
    with pytest.raises(fi.InputError, match="another case"):
        run("model.alpha=1e-3", resume=True)
    assert run(resume=True).result.converged and not (tmp_path / "checkpoint.npz").exists()
    assert run(resume=True) is None
    with pytest.raises(fi.InputError, match="another case"):
        run("model.alpha=1e-3", resume=True)


@pytest.fixture
def constant(file):
    """Runs a case that fits one number, and returns its outcome."""
    path = file.with_name("constant.toml")
    from_root(WORLD, lambda: path.write_text(CONSTANT))

    def run(*changes, **options):
        case = load_case(str(path), changes)
        return run_case(case, file.with_name("out"), figures=False, **options)[0]

    return run


def test_an_empty_posterior_table_makes_another_case(constant, tmp_path):
    assert constant().result.converged and constant(resume=True) is None
    with pytest.raises(fi.InputError, match="another case"):
        constant("posterior={}", resume=True)
    constant("posterior={}", force=True)
    assert constant("posterior={}", resume=True) is None

    def sweep(changes):
        case, vary, out = tmp_path / "constant.toml", {"data.seed": [1]}, tmp_path / "sweep"
        return fi.sweep(case, vary, changes, out=out, resume=True, figures=False)

    assert sweep({}).converged
    with pytest.raises(fi.InputError, match="another case"):
        sweep({"posterior": {}})


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["laplace", "mcmc"])
def test_a_signal_between_fit_and_posterior_leaves_a_run_to_resume(
    constant, file, monkeypatch, method
):
    fit, fits, change = Identify._identified, [], f"posterior.method={method}"
    with monkeypatch.context() as patch:
        patch.setattr(Identify, "_identified", lambda *given: fits.append(fit(*given)) or fits[0])
        patch.setattr(interrupts, "requested", lambda _: bool(fits))
        constant(change)
    stored = fi.read_result(file.with_name("out"))
    assert fits[0].result.converged and (stored.converged, stored.reason) == (
        False,
        interrupts.REASON,
    )
    assert stored.objective == pytest.approx(fits[0].result.objective)
    if method == "laplace":
        resumed = constant(change, resume=True)
        assert resumed.result.converged and "posterior" in resumed.shown


def test_more_refinements_are_made_on_resuming(tmp_path):
    def run(count):
        adapt = f"adapt={{max_refinements={count}}}"
        return run_case(load_case("slit", [adapt]), tmp_path, resume=True, figures=False)[0]

    coarse, fine = run(0).result, run(1).result
    assert coarse.converged and fine.converged and fine.nodes > coarse.nodes == 27
    assert run(1) is None and run(0) is None


def command(folder, *arguments, ranks=1, **environment):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, sys.executable, "-m", "fem_inverse", "run", *arguments, "--out", folder],
        env=os.environ | {"FEM_INVERSE_RENDERER": "matplotlib"} | environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A job in the background hands on an ignored Ctrl-C, which the command then respects.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def finish(process, status=0):
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == status, errors
    return errors


def wait_for(process, found):
    while not found() and process.poll() is None:
        time.sleep(0.002)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize(
    ("number", "ranks"),
    [
        (signal.SIGTERM, 1),
        pytest.param(signal.SIGINT, 1, marks=pytest.mark.long),
        pytest.param(signal.SIGINT, 2, marks=pytest.mark.long),
        pytest.param(signal.SIGTERM, 2, marks=pytest.mark.long),
    ],
)
def test_a_signal_saves_the_last_iterate(tmp_path, number, ranks):
    process = command(tmp_path, *SLIT, ranks=ranks)
    wait_for(process, (tmp_path / "checkpoint.npz").exists)
    process.send_signal(number)
    assert "--resume" in process.communicate(timeout=100)[1]
    assert ranks > 1 or process.returncode == 130
    assert (summary(tmp_path)["converged"], summary(tmp_path)["reason"]) == (
        False,
        "it was interrupted",
    )
    finish(command(tmp_path, *SLIT, "--resume"))
    assert summary(tmp_path)["goal"] == pytest.approx(0.4500392, abs=2e-3)


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("case", "key", "tolerance"), [(SLIT, "goal", 1e-9), (DIFFUSION, "objective", 1e-3)]
)
def test_kills_at_random_moments_damage_nothing(tmp_path, case, key, tolerance):
    """While compiling into a cold cache, while solving, and while replacing an earlier result."""
    folder, cache = tmp_path / "out", tmp_path / "cache"
    began = time.monotonic()
    finish(command(folder, *case))
    seconds, expected, random = (
        time.monotonic() - began,
        summary(folder)[key],
        np.random.default_rng(0),
    )
    staging = folder / ".fem-inverse-staging" / "new"
    moments = [
        (lambda: any(cache.rglob("libffcx_*.c")), 0.1),
        (lambda: len(list(cache.rglob("libffcx_*.c"))) > 3, 0.1),
        ((folder / "checkpoint.npz").exists, 0.5),
        ((staging / "history.csv").exists, 0.2),
        (lambda: True, seconds),
        (lambda: True, seconds),
    ]
    for reached, delay in moments:
        flag = "--resume" if (folder / "checkpoint.npz").exists() else "--force"
        process = command(folder, *case, flag, XDG_CACHE_HOME=str(cache))
        wait_for(process, reached)
        time.sleep(random.uniform(0, delay))
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        assert process.wait() in (0, -signal.SIGKILL), process.stderr.read()
        stored = fi.read_result(folder)
        assert stored.summary()[key] == pytest.approx(expected, rel=tolerance)
        assert len(stored.tables["history"]) and stored.fields.n_points
    flag = "--resume" if (folder / "checkpoint.npz").exists() else "--force"
    finish(command(folder, *case, flag, XDG_CACHE_HOME=str(cache), ranks=2))
    assert summary(folder)[key] == pytest.approx(expected, rel=tolerance)
    assert {path.name for path in folder.iterdir()} == set(summary(folder)["files"])
