from mpi4py import MPI  # isort: skip

import json
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import pyvista
from dolfinx import fem, mesh

from fem_inverse.errors import InputError
from fem_inverse.identification import figures
from fem_inverse.identification.observation import Fit
from fem_inverse.identification.result import Identification

WORLD = MPI.COMM_WORLD
POINTS = np.array([[0.9, 0.1], [0.2, 0.7], [0.2, 0.3], [0.5, 0.5]])
SEARCH = pd.DataFrame(
    {"weight": [1, 0.01, 0.1], "misfit": [9, 1, 2], "regularizer": [1, 9, 2], "rms_residual": 0.5}
)


@pytest.fixture(autouse=True)
def quick_renderer(monkeypatch):
    monkeypatch.setenv("FEM_INVERSE_RENDERER", "matplotlib")


def identification(comm=WORLD, **changes):
    domain = mesh.create_unit_square(comm, 4, 4)
    mu = fem.Function(fem.functionspace(domain, ("P", 1)), name="mu")
    mu.interpolate(lambda x: 1 + x[0] + 2 * x[1])
    u = fem.Function(fem.functionspace(domain, ("P", 2, (2,))))
    u.interpolate(lambda x: x[:2] ** 2)
    points = POINTS if comm.rank == comm.size - 1 else POINTS[:0]
    result = Identification(
        comm=comm,
        parameter=mu,
        states=(u,),
        fits=(Fit(points, ("ux", "uy"), points**2 + 0.5, points**2, scattered=True),),
        converged=True,
        reason="gradient tolerance",
        iterations=1,
        objective=0.25,
        misfit=0.125,
        regularization_weight=0.1,
        rms_residual=0.5,
        points_used=4,
        points_dropped=1,
        history=pd.DataFrame({"iteration": [0, 1], "objective": [1, 0.25], "gradient_norm": 1.0}),
        timings={"setup": 1.0, "solve": 2.0},
        details={"solves": 12},
    )
    return replace(result, **changes)


@pytest.mark.parallel([1, 2])
def test_the_folder_of_a_field(tmp_path):
    result = identification(weight_search=SEARCH)
    result = replace(result, truth=result.parameter)
    folder = result.save(tmp_path / "out", case="a = 1\n", setup_time=0.5)
    with pytest.raises(InputError, match="not empty"):
        result.save(folder)
    assert (result.plot() is None) == (WORLD.rank > 0)

    summary = json.loads((folder / "summary.json").read_text())
    assert summary["files"] == sorted(path.name for path in folder.iterdir())
    assert set(summary["files"]) == {
        *(f"{name}.csv" for name in ("fit", "history", "parameter", "weight_search")),
        *(f"{name}.png" for name in ("fit", "history", "parameter", "l_curve")),
        *("case.toml", "fields.vtu", "report.html", "summary.json"),
    }
    expected = {"task": "identify", "objective": 0.25, "solves": 12, "ranks": WORLD.size}
    assert expected.items() <= summary.items()
    assert summary["timings"]["setup"] == 1.5
    assert summary["timings"]["output"] > 0

    nodes = [[x / 4, y / 4, 1 + x / 4 + y / 2] for x in range(5) for y in range(5)]
    np.testing.assert_allclose(pd.read_csv(folder / "parameter.csv")[["x", "y", "value"]], nodes)
    fit = pd.read_csv(folder / "fit.csv")
    np.testing.assert_allclose(fit[["x", "y"]], sorted(POINTS.tolist()))
    np.testing.assert_allclose(fit["uy_measured"], fit["y"] ** 2 + 0.5)
    np.testing.assert_allclose(fit["ux_predicted"], fit["x"] ** 2)
    fields = pyvista.read(folder / "fields.vtu")
    np.testing.assert_allclose(fields["parameter"], 1 + fields.points @ [1, 2, 0])
    np.testing.assert_allclose(fields["state"], fields.points**2, atol=1e-14)
    page = (folder / "report.html").read_text()
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"] * 4
    assert "Not converged" not in page
    assert page.index("The best fit: ") < page.index("<img") < page.index("Counts and settings")


@pytest.mark.parallel(2)
def test_numbers_and_load_cases_on_each_rank_alone(tmp_path):
    result = identification(MPI.COMM_SELF, parameter=np.array([2.0, np.nan]), truth=np.ones(2))
    whole = Fit(POINTS, ("p",), POINTS[:, :1], POINTS[:, :1], scattered=False)
    result = replace(result, states=result.states * 2, fits=(whole, *result.fits))
    folder = result.save(tmp_path / f"rank-{WORLD.rank}")
    assert json.loads((folder / "summary.json").read_text())["parameter"] == [2.0, None]
    assert (folder / "parameter.csv").read_text().startswith("index,value\n0,2")
    assert pd.read_csv(folder / "fit.csv")["case"].tolist() == [1] * 4
    assert set(pyvista.read(folder / "fields.vtu").array_names) == {"state", "state_case1"}
    assert {path.stem for path in folder.glob("*.png")} >= {"parameter", "fit", "fit_case1"}


def test_a_failed_run_says_so_and_text_stays_text(tmp_path):
    text = r"<b>$\oops$</b>"
    whole = Fit(POINTS, (text,), POINTS[:, :1], POINTS[:, :1], scattered=False)
    result = identification(converged=False, reason=text, objective=np.inf, fits=(whole,))
    result.state.name = text
    result = replace(result, parameter=result.state)
    page = (result.save(tmp_path, case=f"# {text}") / "report.html").read_text()
    assert "Not converged" in page
    assert "<b>" not in page + result._repr_html_()
    assert page.count("<img") == 4
    assert not (tmp_path / "fit.csv").exists()
    assert list(pd.read_csv(tmp_path / "parameter.csv")) == ["x", "y", "value_0", "value_1"]


def test_a_figure_that_fails_does_not_cost_the_result(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(figures, "fit_figure", lambda *_, **__: 1 / 0)
    identification().save(tmp_path)
    assert "'fit' could not be drawn" in caplog.text
    assert (tmp_path / "fit.csv").exists()


def test_the_chosen_weight_is_marked():
    curve, mark = figures.weight_figure(SEARCH, 0.1).axes[0].lines
    assert curve.get_xydata().tolist() == [[1, 9], [2, 2], [9, 1]]
    assert mark.get_xydata().tolist() == [[2, 2]]


def test_a_notebook_gets_one_picture():
    result = identification()
    assert result._repr_html_().count("<img") == 1
    figure = result.plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None, "pyplot would show it a second time"


def test_plotting_libraries_load_only_on_use():
    code = "import sys, fem_inverse.identification.result; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "pyvista", "jinja2"} & set(loaded)
