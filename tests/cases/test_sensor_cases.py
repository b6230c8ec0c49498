import json

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.cases.case import load_case
from fem_inverse.cases.running import run_case

COARSE = "mesh.cells=[32, 32]"


def solve(name, *changes):
    return load_case(str(name), changes).settings.run(MPI.COMM_WORLD).result


@pytest.mark.parallel([1, 2])
def test_the_cost_replaces_the_budget_and_guessed_places_get_the_same_mass():
    result = solve("sensors", COARSE, "design.cost=1")
    assert result.objective == pytest.approx(1178.909829, rel=1e-6)
    assert result.compared.layout.weights.sum() == pytest.approx(result.mass)
    assert result.compared.efficiency == pytest.approx(11.6 / 28.16, rel=0.03)


def test_a_matrix_with_a_prior_file_runs_into_a_folder_that_repeats(tmp_path):
    x = np.linspace(-1, 1, 21)
    pd.DataFrame({"one": 1, "x": x, "xx": x**2}).to_csv(tmp_path / "S.csv", index=False)
    np.savetxt(tmp_path / "prior.csv", np.zeros((3, 3)), delimiter=",")
    (tmp_path / "case.toml").write_text(
        'task = "sensors"\nmodel = {name = "matrix", file = "S.csv"}\n'
        'design = {budget = 1.0, prior = "prior.csv", sensors = 8}\n'
    )
    _, folder = run_case(load_case(str(tmp_path / "case.toml")), tmp_path / "out")
    assert json.loads((folder / "summary.json").read_text())["objective"] == pytest.approx(8)
    table = pd.read_csv(folder / "sensors.csv")
    assert (list(table.row), list(table["count"])) == ([0, 10, 20], [2, 4, 2])
    assert solve(folder / "case.toml").objective == pytest.approx(8)


def test_sensors_in_place_count_as_a_prior(tmp_path):
    first = solve("sensors", COARSE)
    table = pd.DataFrame(first.support.points, columns=["x", "y"])
    table.assign(weight=first.support.weights).to_csv(tmp_path / "old.csv", index=False)
    second = solve("sensors", COARSE, f"design.existing={tmp_path / 'old.csv'}")
    assert second.objective == pytest.approx(first.objective / 2, rel=1e-9)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("model.modes=3", "model.modes does not apply to"),
        ("candidates.region=x > 2", "x > 2"),
        ("design.prior=[[1, 1, 0], [0, 1, 0], [0, 0, 1]]", "not symmetric"),
        ("design.weights=[1, 2]", "3 numbers"),
        ("design.compare=[[2, 2]]", "outside"),
    ],
)
def test_a_bad_key_is_named(change, words):
    with pytest.raises(fi.InputError, match=words):
        solve("sensors", COARSE, change)
