"""Other programs' files in cases, reports and the command that inspects them."""

import logging
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.cases.case import load_case
from fem_inverse.cases.copying import copy_case
from fem_inverse.cases.inspection import inspect_file

COMM = MPI.COMM_WORLD
FILES = Path(__file__).parents[1] / "io" / "exports"
CASE = FILES / "metres.toml"
START = {"solver.max_iterations": 0}


@pytest.mark.parallel([1, 2])
def test_data_in_a_tiny_part_of_the_mesh_ask_about_units():
    (warning,) = [text for text in fi.run(CASE, START).warnings if "tiny part" in text]
    assert "[0, 0.03] x [0, 0.02]" in warning and "[0, 30] x [0, 20]" in warning
    placed = fi.run(CASE, START | {"data.scale": 1000, "data.flip": "y", "data.shift": [0, 20]})
    assert not [text for text in placed.warnings if "tiny part" in text]
    fit = placed.fits[0].gather(COMM)
    assert fit.measured[:, 1] == pytest.approx(0.0006 * (20 - fit.points[:, 1]) - 0.02)


@pytest.mark.parametrize(
    "mesh", ["box = [[0, 0], [30, 20]]", f'file = "{FILES / "plate.vtu"}"', ""], ids=range(3)
)
@pytest.mark.parametrize(("name", "used"), [("flat.csv", 12), ("vic3d.csv", 10)])
def test_a_plane_takes_data_with_a_third_axis(tmp_path, mesh, name, used):
    text = CASE.read_text().replace("box = [[0, 0], [30, 20]]\ncells = [9, 6]", mesh)
    (tmp_path / "a.toml").write_text(text.replace("metres.csv", str(FILES / name)))
    assert load_case(str(tmp_path / "a.toml")).settings.check(COMM)["points_used"] == used


def test_log_and_report_say_how_files_were_read(tmp_path, caplog):
    (tmp_path / "a.csv").write_text((FILES / "vic2d.csv").read_text().replace("exx", "<b>"))
    changes = {"data.file": str(tmp_path / "a.csv"), "mesh.file": str(FILES / "plate.vtu")}
    with caplog.at_level(logging.INFO, "fem_inverse"):
        result = fi.run(CASE, START | changes | {"data.quality": {"column": "sigma", "max": 0.1}})
    model = fi.elasticity(
        fi.box([[0, 0], [30, 20]], 2), poisson=0.3, displacements={"left": [0, 0]}
    )
    direct = fi.identify(
        model, fi.read_points(tmp_path / "a.csv"), initial=1.0, weight=1.0, max_iterations=0
    )
    pages = [
        (own.save(tmp_path / str(k), figures=False) / "report.html").read_text()
        for k, own in enumerate([result, direct])
    ]
    for text in caplog.text, *pages:
        assert "VIC-2D" in text and "2: marked as invalid by sigma = -1" in text
    assert "6 of the type quadrilateral" in pages[0] and "&lt;b&gt;" in pages[0]


def test_a_copy_of_a_case_takes_all_its_files(tmp_path):
    (tmp_path / "trials").mkdir()
    for trial, rows in pd.read_csv(FILES / "reach_y_up.csv").groupby("trial"):
        rows.drop(columns="trial").to_csv(tmp_path / "trials" / f"{trial}.csv", index=False)
    (tmp_path / "a.toml").write_text('task = "sensorimotor"\n[data]\nfiles = "trials/*.csv"\n')
    copy = copy_case(load_case(str(tmp_path / "a.toml")), tmp_path / "copy")[0]
    shutil.rmtree(tmp_path / "trials")
    assert load_case(str(copy)).settings.check(COMM)["trials"] == 8

    (tmp_path / "b.inp").write_text("*Include, input=plate.inp\n")
    shutil.copy(FILES / "plate.inp", tmp_path)
    text = CASE.read_text().replace("box = [[0, 0], [30, 20]]\ncells = [9, 6]", 'file = "b.inp"')
    (tmp_path / "b.toml").write_text(text.replace("metres.csv", f"{FILES}/frames.csv#frame=2"))
    written = copy_case(load_case(str(tmp_path / "b.toml")), tmp_path / "other")
    assert {path.name for path in written} == {"b.toml", "b.inp", "plate.inp", "frames.csv"}
    assert tomllib.loads(written[0].read_text())["data"]["file"] == "frames.csv#frame=2"


@pytest.mark.parametrize(
    ("name", "kind", "words", "table"),
    [
        ("davis.txt", "points", ["DaVis", "u [µm]", "10 of 12", "[0, 30] x [0, 20]"], "data"),
        ("field.nii.gz", "points", ["4 x 3 x 2", "[40, 45]"], "data"),
        ("plate.inp", "mesh", ["Matrix, Stiff", "Fixed"], "mesh"),
        ("otb.mat", "signals", ["4 in uV", "2048 Hz"], "data"),
        ("firings.csv", "firings", ["2 (2 firings)"], "data"),
        ("electrodes.csv", "electrodes", ["channel = label"], "grid"),
        ("reach_y_up.csv", "reaches", ["x and z"], "data"),
        ("layout.csv", "layout", ["weight = weights"], "candidates"),
        ("indexed.csv", "sensitivities", ["k(1), k(2)"], "model"),
    ],
)
def test_inspect_tells_the_kind_of_a_file(name, kind, words, table):
    finding = inspect_file(str(FILES / name), None)[0]
    assert finding.account.split("\n")[1].split() == ["read", "as", kind]
    assert all(word in finding.account for word in words)
    assert str(FILES / name) in tomllib.loads(finding.lines)[table].values()


def test_inspect_tries_keys_and_masks(tmp_path):
    (finding,) = inspect_file(str(FILES / "metres.csv"), None, ["data.scale=1000"])
    assert "[0, 30] x [0, 20]" in finding.account and "scale = 1000" in finding.lines
    (tmp_path / "a.csv").write_text("x,y,T\n0,0,20\n1,0,21\n")
    assert "u = T" in inspect_file(str(tmp_path / "a.csv"), None, ["data.columns.u=T"])[0].account
    np.save(tmp_path / "a.npy", np.tri(30, 20, dtype=bool))
    assert "read as       mesh" in inspect_file(str(tmp_path / "a.npy"), None)[0].account
    with pytest.raises(fi.InputError, match="Did you mean 'scale'"):
        inspect_file(str(FILES / "metres.csv"), None, ["data.scael=1000"])


@pytest.mark.parametrize("name", ["plate.inp", "otb.mat"])
def test_the_command_says_the_same_on_two_ranks(name):
    command = [sys.executable, "-m", "fem_inverse", "inspect", str(FILES / name)]
    mpiexec = [Path(sys.executable).with_name("mpiexec"), "-n", "2"]
    alone, together = (
        subprocess.run(words, capture_output=True, text=True, check=True, timeout=60).stdout
        for words in (command, mpiexec + command)
    )
    assert "For a case:" in alone and together == alone


def test_the_lines_that_the_command_prints_make_a_case(tmp_path):
    command = [sys.executable, "-m", "fem_inverse", "inspect", str(FILES / "comsol_times.txt")]
    printed = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout
    assert "t=1; t=2" in printed
    text = CASE.read_text().replace(
        '[data]\nfile = "metres.csv"', printed.partition("For a case:")[2]
    )
    (tmp_path / "a.toml").write_text(text)
    assert load_case(str(tmp_path / "a.toml")).settings.check(COMM)["points_used"] == 12
