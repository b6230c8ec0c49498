import json
import runpy
import subprocess
import sys

import pytest
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.cases.case import load_case
from fem_inverse.cases.running import run_case
from fem_inverse.environment import shipped

long = pytest.mark.long
OWN = 'task = "adapt"\nmodel.python = "own.py:make"\nadapt.max_refinements = 1\n'


def solve(name, *changes):
    return load_case(str(name), changes).settings.run(MPI.COMM_WORLD).result


@pytest.mark.parallel([1, 2])
def test_the_slit_case_meets_its_tolerance():
    result = solve("slit", "adapt.tolerance=1e-2")
    assert result.converged
    assert result.goal == pytest.approx(0.4500392, abs=2e-2)
    assert result.history["nodes"][0] == 27


@pytest.mark.parametrize("key", ["method", "algorithm"])
def test_the_method_has_two_names(key, tmp_path):
    older = tmp_path / "older.toml"
    older.write_text(
        shipped("problems").joinpath("slit.toml").read_text().replace("method", "algorithm")
    )
    for case in ("slit", older):
        assert load_case(str(case), [f"adapt.{key}=global"]).settings.adapt.algorithm == "global"
    result = fi.adapt(*fi.slit(), initial=1.0, max_refinements=0, **{key: "global"})
    assert result.summary()["algorithm"] == "global"
    with pytest.raises(fi.InputError, match="Give only method"):
        fi.adapt(*fi.slit(), max_refinements=0, method="mesh-adaptive", algorithm="global")


def test_check_gives_the_size_of_the_first_mesh():
    facts = load_case("slit", ["model.cells=8"]).settings.check(MPI.COMM_WORLD)
    assert facts == {"unknowns": 85, "controls": 1}


def test_a_saved_case_repeats(tmp_path):
    case = load_case("slit", ["adapt.tolerance=3e-2", "control.upper=0.6", "control.initial=0.5"])
    _, folder = run_case(case, tmp_path / "out")
    summary = json.loads((folder / "summary.json").read_text())
    assert {"goal", "estimate", "objective", "nodes", "kkt_solves"} <= summary.keys()
    assert summary["control"] == [0.6]
    assert solve(folder / "case.toml").objective == pytest.approx(summary["objective"])


@long
def test_a_cap_gives_status_3_and_saves_the_answer_so_far(tmp_path):
    command = [sys.executable, "-m", "fem_inverse", "run", "slit", "--out", tmp_path / "out"]
    done = subprocess.run([*command, "--set", "adapt.max_unknowns=300"], check=False)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (done.returncode, summary["converged"]) == (3, False)
    assert summary["nodes"] <= 300
    assert summary["estimate"] == pytest.approx(0.4500392 - summary["goal"], rel=0.4)


@long
def test_the_l_shape_runs_as_a_case_and_as_a_script(tmp_path, monkeypatch):
    result = solve("l-shape")
    assert result.goal == pytest.approx(1, abs=2e-3)
    assert result.control[1] == pytest.approx(2, abs=1e-2)
    monkeypatch.chdir(tmp_path)
    script = runpy.run_path(str(shipped("problems") / "l_shape.py"), run_name="__main__")
    assert script["result"].goal == pytest.approx(result.goal)


@long
def test_the_pipette_case_varies_only_the_positions():
    result = solve("pipette", "control.vary=positions", "adapt.degree=2", "adapt.tolerance=0.1")
    assert result.control == pytest.approx([4.522, 19.464, 0.41, 0.30], abs=0.03)
    assert result.key_figures()["peak_voltage"] == pytest.approx(31.9, rel=0.02)


@pytest.mark.parametrize("length", [0.01, 0.3, 0.5, 0.99])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_slit_has_two_banks_of_any_length(length, cell):
    from dolfinx.mesh import entities_to_geometry

    from fem_inverse.physics.slit import slit_square

    domain = slit_square(length, 4, cell, MPI.COMM_SELF)
    y = domain.mesh.geometry.x[entities_to_geometry(domain.mesh, 1, domain.facets("slit")), 1]
    assert abs(y[:, 1] - y[:, 0]).sum() == pytest.approx(2 * length)
    assert len(domain.facets("all")) == 16 + len(y)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("slit", "model.current=1.0", "model.current does not apply to the slit model"),
        ("slit", "model.slit_length=1", "less than 1"),
        ("slit", "model.cells=5", "must be even"),
        ("slit", "mesh.cells=[4, 4]", "makes its own mesh"),
        ("slit", "control.vary=sizes", "is for the pipette"),
        ("slit", "control.alternate=true", "groups of controls"),
        ("slit", "control.alternate=[0]", "groups like"),
        ("slit", "control.upper=0.5", "outside its bounds"),
        ("slit", "control.initial=[1, 2]", "initial must be"),
        ("slit", "adapt.algorithm=fully_adaptive", "Did you mean 'fully-adaptive'"),
        ("slit", "adapt.damping=2", "at most 1"),
        ("pipette", "control.initial=1.0", "positions of its holes"),
        ("pipette", "model.box=[40, 10]", "at least 3 entries"),
    ],
)
def test_mistakes_are_named(name, change, words):
    with pytest.raises(fi.InputError, match=words):
        solve(name, change)


def test_a_function_that_returns_no_problem_is_named(tmp_path):
    (tmp_path / "own.py").write_text("def make(domain):\n    return domain\n")
    (tmp_path / "case.toml").write_text(OWN)
    with pytest.raises(fi.InputError, match=r"returned Domain. Return \(model, objective"):
        solve(tmp_path / "case.toml")
