"""The result folder of a sensor design."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

import fem_inverse as fi

QUADRATIC = np.vander(np.linspace(-1, 1, 21), 3, increasing=True)
PICTURES = {"sensors.png", "optimality.png", "ellipses.png"}


def saved(design, tmp_path):
    folder = design.save(Path(MPI.COMM_WORLD.bcast(tmp_path)) / "out")
    summary = json.loads((folder / "summary.json").read_text())
    assert set(summary["files"]) >= PICTURES
    return folder, summary


def test_folder_of_a_matrix(tmp_path):
    folder, summary = saved(fi.place_sensors(QUADRATIC, budget=1.0, sensors=8), tmp_path)
    assert (summary["task"], summary["support"], summary["clusters"]) == ("sensors", 3, 3)
    assert_allclose([summary[key] for key in ("objective", "mass", "efficiency")], [8, 1, 1])
    assert_allclose(summary["variances"], [2, 2, 4], rtol=1e-6)
    table = pd.read_csv(folder / "sensors.csv")
    assert list(table) == ["row", "weight", "count"]
    assert_allclose(table, [[0, 0.25, 2], [10, 0.5, 4], [20, 0.25, 2]], rtol=1e-6)
    assert_array_equal(fi.read_layout(folder / "sensors.csv").rows, [0, 10, 20])


@pytest.mark.parallel([1, 2])
def test_folder_of_a_model(tmp_path):
    import pyvista

    model = fi.convection_diffusion(fi.box([[0, 0], [1, 1]], 32, "triangle"))
    others = {"compare": [[0.25, 0.25], [0.25, 0.75], [0.75, 0.5]], "existing": [[0.5, 0.5]]}
    design = fi.place_sensors(
        model, [3, 0.5, 0.25], budget=3e4, candidates="x <= 0.9", sensors=10, **others
    )
    folder, summary = saved(design, tmp_path)
    table, layout = pd.read_csv(folder / "sensors.csv"), fi.read_layout(folder / "sensors.csv")
    assert list(table) == ["x", "y", "weight", "count"] and table["count"].sum() == 10
    assert_array_equal(layout.points, design.clusters.points)
    assert_array_equal(layout.weights, design.clusters.weights)
    assert summary["compared_efficiency"] < 0.5 < summary["efficiency"]
    grid = pyvista.read(folder / "fields.vtu")
    assert_array_equal(np.isnan(grid["optimality"]), grid.points[:, 0] > 0.9)
    for point in design.support.points:
        value = grid["optimality"][grid.find_closest_point([*point, 0])]
        assert value == pytest.approx(design.level) == np.nanmax(grid["optimality"])


def test_the_sensors_are_drawn_on_the_measured_component_of_a_mixed_state():
    import basix.ufl
    import ufl
    from dolfinx import fem

    mesh = fi.box([[0], [1]], 4).mesh
    parts = [("P", 1, (2,)), ("DG", 0, None), ("P", 1, None)]
    elements = [basix.ufl.element(kind, "interval", k, shape=shape) for kind, k, shape in parts]
    W, (x,) = (
        fem.functionspace(mesh, basix.ufl.mixed_element(elements)),
        ufl.SpatialCoordinate(mesh),
    )
    slopes = ufl.as_vector([1, 2, 3, 4])
    model = fi.Model(
        lambda u, q, v: ufl.dot(u - q[0] * x * slopes, v) * ufl.dx, state=W, parameter=1
    )
    for component in 1, 2, 3:
        design = fi.place_sensors(model, [1.0], component=component, budget=1.0)
        (line,) = design.gather().pictures[0].draw().axes[0].lines
        assert_allclose(line.get_ydata(), (component + 1) * line.get_xdata(), atol=1e-12)


def test_the_empty_design_is_the_prior(tmp_path):
    design = fi.place_sensors(QUADRATIC, cost=10.0, prior=[1, 2, 4], sensors=3)
    folder, summary = saved(design, tmp_path)
    assert (summary["support"], summary["mass"], summary["sensors"]) == (0, 0, 0)
    assert summary["cost_threshold"] == pytest.approx(1 + 1 / 4 + 1 / 16)
    assert_allclose(design.covariance, np.diag([1, 1 / 2, 1 / 4]))
    assert_array_equal(design.estimate([]).parameter, 0)
    assert (folder / "sensors.csv").read_text() == "row,weight,count\n"


@pytest.mark.long
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("where", ["nodes", "points", "nowhere"])
def test_every_picture_is_drawn(dimension, where):
    model = fi.convection_diffusion(
        fi.box([[0] * dimension, [1] * dimension], [64, 16, 8][dimension - 1]), source="1 + 5*x"
    )
    points = np.random.default_rng(0).uniform(size=(50, dimension)) if where == "points" else None
    design = fi.place_sensors(
        model,
        [1.0] * (dimension + 1),
        candidates=points,
        cost=1e9 if where == "nowhere" else 1e-6,
        prior=[1.0] * (dimension + 1),
        sensors=6,
    )
    assert (len(design.support) == 0) == (where == "nowhere")
    assert all(picture.draw().axes for picture in design.gather().pictures)


def test_a_layout_file_names_its_fault(tmp_path):
    path = tmp_path / "layout.csv"
    for text, message in ("a,b\n1,2\n", "needs the columns"), ("x,y\n0.1,0.2\n0.3,\n", "line 3"):
        path.write_text(text)
        with pytest.raises(fi.InputError, match=message):
            fi.read_layout(path)


@pytest.mark.long
def test_a_matrix_needs_no_finite_elements(tmp_path):
    script = (
        "import sys, fem_inverse as fi\n"
        "fi.place_sensors([[1, 0], [1, 1], [0, 2]], budget=1, sensors=3).save(sys.argv[1])\n"
        "assert 'dolfinx' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "out"], check=True)
