"""What a release has stored must open in every later one. Never regenerate the samples."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse import semg
from fem_inverse.cases.case import load_case
from fem_inverse.cases.running import run_case

SAMPLES = Path(__file__).parent / "1"


@pytest.mark.parametrize("version", [1, 2])
def test_a_result_opens_whole_and_its_case_runs(version):
    folder = SAMPLES.with_name(str(version)) / "identify"
    stored = fi.read_result(folder)
    assert (stored.format, stored.task, stored.converged) == (version, "identify", False)
    assert stored.warnings == []
    assert stored.tables["history"].objective.iloc[-1] == pytest.approx(stored.objective, rel=1e-14)
    assert stored.tables["parameter"].value.max() == pytest.approx(stored.fields["parameter"].max())
    again = load_case(str(folder / "case.toml")).settings.run(MPI.COMM_WORLD)
    first = stored.tables["history"].objective[0]
    assert again.result.history.objective[0] == pytest.approx(first, rel=1e-6)


@pytest.mark.parametrize("task", ["identify", "adapt", "sensorimotor"])
def test_a_checkpoint_is_taken_up(task, tmp_path, caplog):
    shutil.copy(SAMPLES / task / "checkpoint.npz", tmp_path)
    with caplog.at_level("INFO", "fem_inverse"):
        outcome, _ = run_case(load_case(str(SAMPLES / f"{task}.toml")), tmp_path, resume=True)
    assert "Going on from" in caplog.text and outcome.result.converged


def test_a_checkpoint_of_format_2_knows_its_helpers(tmp_path, caplog):
    study = shutil.copytree(SAMPLES.with_name("2"), tmp_path / "study")
    original = (study / "loads.py").read_bytes()
    (study / "loads.py").write_text("SOURCE = 20")
    with pytest.raises(fi.InputError, match="loads.py, which has changed"):
        fi.run(study / "identify.toml", out=study / "identify", resume=True)
    (study / "loads.py").write_bytes(original)
    with caplog.at_level("INFO", "fem_inverse"):
        assert fi.run(study / "identify.toml", out=study / "identify", resume=True).converged
    assert "Going on from" in caplog.text


def test_a_checkpoint_of_format_4_has_several_refinements_for_a_mesh(tmp_path):
    shutil.copy(SAMPLES.with_name("4") / "adapt.npz", tmp_path)
    keywords = {"initial": 1, "tolerance": 1e-2}
    whole = fi.adapt(*fi.slit(degree=2), **keywords)
    rest = fi.adapt(*fi.slit(degree=2), **keywords, checkpoint=tmp_path / "adapt.npz")
    assert rest.nodes == whole.nodes and rest.goal == pytest.approx(whole.goal)
    assert rest.history.seconds[0] == pytest.approx(0.067044004)  # as it was stored


@pytest.mark.parametrize("task", ["identify", "minimize", "adapt"])
def test_a_checkpoint_of_format_3_is_taken_up(task, tmp_path, caplog):
    """They were written on two ranks, for the cases of the earlier formats."""
    shutil.copy(SAMPLES.with_name("3") / f"{task}.npz", tmp_path / "checkpoint.npz")
    case = SAMPLES.with_name("1" if task == "adapt" else "2") / f"{task}.toml"
    with caplog.at_level("INFO", "fem_inverse"):
        outcome, _ = run_case(load_case(str(case)), tmp_path, resume=True, figures=False)
    assert "Going on from" in caplog.text and outcome.result.converged


def test_stored_chains_go_on(tmp_path):
    """They were drawn on two ranks."""
    samples = SAMPLES.with_name("3")
    shutil.copy(samples / "chains.npz", tmp_path / "checkpoint.npz")
    found = fi.run(samples / "chains.toml", {"posterior.samples": 20}, out=tmp_path, resume=True)
    with np.load(samples / "chains.npz") as stored:
        assert (found.draws[:, :8] == stored["draws"]).all() and found.draws.shape == (2, 10, 1)


def test_stored_responses_are_used(tmp_path, monkeypatch):
    store = shutil.copytree(SAMPLES / "responses", tmp_path / "store")
    monkeypatch.setattr(
        "fem_inverse.semg.forward.responses._compute", lambda *_: pytest.fail("They were computed.")
    )
    electrodes = semg.Electrodes([[-0.01, 0, 0], [0.01, 0, 0]], 0.002)
    responses = semg.impulse_responses(
        semg.MeshedLimb(SAMPLES / "block.geo"), electrodes, store=store
    )
    # A unit current leaves through the skin, so the mean potential is near 1 / (0.4 S/m^2 * area).
    np.testing.assert_allclose(responses.at([0, 0, -0.02]), 1 / (0.4 * 0.06 * 0.04), rtol=0.05)


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "summary.json").write_text('{"format": 1000, "files": []}')
    with pytest.raises(fi.InputError, match="Upgrade"):
        fi.read_result(tmp_path)
    with pytest.raises(fi.InputError, match="holds no result"):
        fi.read_result(tmp_path / "none")


def test_a_sweep_opens_and_goes_on(tmp_path):
    assert list(fi.read_result(SAMPLES / "sweep").tables["results"]["data.seed"]) == [1, 2]
    folder = shutil.copytree(SAMPLES / "sweep", tmp_path / "sweep")
    options = {"out": folder, "resume": True, "figures": False}
    assert fi.sweep(SAMPLES / "identify.toml", {"data.seed": [1, 2]}, **options).converged


def test_a_minimisation_of_named_parameters_opens_and_goes_on(tmp_path, caplog):
    study = shutil.copytree(SAMPLES.with_name("2"), tmp_path / "study")
    stored = fi.read_result(study / "minimize")
    assert stored.control["ends"] == pytest.approx(stored.tables["control"].value[0])
    assert stored.tables["control_f"].value.max() == pytest.approx(stored.fields["f"].max())
    with caplog.at_level("INFO", "fem_inverse"):
        best = fi.run(study / "minimize.toml", out=study / "minimize", resume=True)
    assert "Going on from" in caplog.text and best.converged
    assert best.objective == pytest.approx(
        stored.objective / stored.constraints["mean"] ** 2, rel=1e-5
    )
