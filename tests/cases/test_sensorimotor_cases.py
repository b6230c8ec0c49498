import json
import os
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI

from fem_inverse.cases.case import load_case
from fem_inverse.cases.running import run_case
from fem_inverse.environment import shipped
from fem_inverse.errors import InputError
from fem_inverse.sensorimotor.files import write_moments
from fem_inverse.sensorimotor.reach import PAPER_THETA, planar_reach

COMM = MPI.COMM_WORLD


def settings(name, *changes):
    return load_case(str(name), changes).settings


@pytest.mark.parallel([1, 2])
def test_the_via_point_case_recovers_its_parameters():
    result = settings("via-point").run(COMM).result
    assert result.converged
    np.testing.assert_allclose(result.theta, result.truth, rtol=1e-3)


@pytest.mark.long
def test_the_reach_case_finds_the_control_noise(tmp_path):
    outcome, folder = run_case(load_case("reach"), tmp_path / "out")
    summary = json.loads((folder / "summary.json").read_text())
    assert outcome.result.converged and summary["objective"] < -0.99
    assert summary["theta"][22] == pytest.approx(0.5, rel=0.1)


def test_ready_moments_give_the_steps_and_the_target(tmp_path):
    moments = planar_reach((0.1, -0.2), 30).solve(PAPER_THETA).moments
    write_moments(tmp_path / "m.csv", moments)
    system, _, truth = settings("reach", f"data.file={tmp_path / 'm.csv'}")._set_up(COMM)
    assert system.steps == 30 and truth is None
    np.testing.assert_array_equal(system.terms.start[-2:], moments.mean[-1, :2])


def test_trials_of_an_own_system_are_read_by_its_names(tmp_path):
    system = runpy.run_path(str(shipped("problems") / "via_point.py"))["via_point"]()
    made = system.solve([1, 0.3, 0.04, 1e-5, 0.4, 0.01]).simulate(8)
    frames = [
        pd.DataFrame({"trial": k, "t": made.times, "vy [mm/s]": 1e3 * one[:, 3], "x": one[:, 0]})
        for k, one in enumerate(made.trials)
    ]
    pd.concat(frames)[:-5].to_csv(tmp_path / "a.csv", index=False)
    _, moments, _ = settings("via-point", f"data.file={tmp_path / 'a.csv'}")._set_up(COMM)
    assert moments.names == ("x", "vy") and moments.dropped == (("7", "it ends too early"),)
    np.testing.assert_allclose(moments.trials, made.trials[:7, :, [0, 3]], atol=1e-12)


@pytest.mark.parametrize(
    ("case", "change", "cause"),
    [
        ("reach", "search.fixed={contol_noise=1}", "Did you mean 'control_noise'"),
        ("reach", "search.upper=true", "finite numbers"),
        ("reach", "data.theta=[1,2]", "24 numbers"),
        ("reach", "data.weights={mean_z=1}", "mean_z"),
        ("via-point", "model.options.speed=1", "cannot be called"),
        ("via-point", "model.options.passage=99", r"via_point.py, line \d+: IndexError"),
        ("via-point", "data.align=true", "Only planar"),
    ],
)
def test_a_mistake_is_named_by_check(case, change, cause):
    with pytest.raises(InputError, match=cause):
        settings(case, change).check(COMM)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "steps", "bound"), [("target1", 41, -0.95), ("target2", 36, -0.97)]
)
def test_measured_reaches_are_explained(name, steps, bound):
    if "FEM_INVERSE_DATA" not in os.environ:
        pytest.skip("FEM_INVERSE_DATA is not set")
    path = Path(os.environ["FEM_INVERSE_DATA"]) / "reaching" / f"{name}.csv"
    result = settings("reach", f"data.file={path}").run(COMM).result
    assert result.converged and result.system.steps == steps
    assert result.objective <= bound
