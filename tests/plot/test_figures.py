from mpi4py import MPI  # isort: skip

import logging
import sys
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
from dolfinx import fem, mesh
from matplotlib import colormaps
from matplotlib.collections import PathCollection
from matplotlib.image import imread

from fem_inverse.plot import style
from fem_inverse.plot.charts import history_figure
from fem_inverse.plot.fields import field_figure
from fem_inverse.plot.points import fit_figure
from fem_inverse.results.fields import gather_grid

SELF = MPI.COMM_SELF


def grid_of(domain, element, formula):
    u = fem.Function(fem.functionspace(domain, element))
    u.interpolate(formula)
    return gather_grid({"a": u})


def colours_at(axes, points):
    """The colours that a viewer sees at points in data coordinates."""
    buffer = BytesIO()
    axes.figure.savefig(buffer, format="png")
    image = imread(BytesIO(buffer.getvalue()))[::-1]
    column, row = axes.transData.transform(points).astype(int).T
    return image[row, column, :3]


def viridis(shades):
    return colormaps["viridis"](np.asarray(shades, dtype=float))[:, :3]


@pytest.mark.parametrize("renderer", ["pyvista", "crashing"])
def test_colours_lie_where_the_axes_say(renderer, tmp_path, monkeypatch, caplog):
    monkeypatch.delenv("FEM_INVERSE_RENDERER", raising=False)
    if renderer == "crashing":
        (tmp_path / "python").write_text("#!/bin/sh\nkill -KILL $$\n")
        (tmp_path / "python").chmod(0o755)
        monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    domain = mesh.create_rectangle(SELF, [[1e6, 0], [1e6 + 1, 3]], [10, 30])
    grid = grid_of(domain, ("P", 2), lambda x: 10 ** (x[0] - 1e6 + x[1]))
    with caplog.at_level(logging.INFO, "fem_inverse"):
        axes = field_figure(grid, {"a": r"$\nonsense$"}, "$ in_$", logarithmic=True).axes[0]
    points = np.array([[0.1, 0.2], [0.9, 0.2], [0.1, 2.8], [0.5, 1.5]])
    seen = colours_at(axes, points + np.array([1e6, 0]))
    np.testing.assert_allclose(seen, viridis(points.sum(axis=1) / 4), atol=0.02)
    assert bool(axes.images) != ("cannot render" in caplog.text)
    assert renderer == "pyvista" or not axes.images


@pytest.mark.parametrize("renderer", ["pyvista", "matplotlib"])
def test_slices_pass_through_the_anomaly(renderer, monkeypatch):
    monkeypatch.setenv("FEM_INVERSE_RENDERER", renderer)
    centre = np.array([[0.25], [0.5], [0.75]])
    domain = mesh.create_unit_cube(SELF, 4, 4, 4)
    grid = grid_of(domain, ("P", 1), lambda x: 1 + 2 * np.exp(-99 * ((x - centre) ** 2).sum(0)))
    figure = field_figure(grid, {"a": "a"}, "mu")
    titles = [axes.get_title() for axes in figure.axes]
    assert titles == ["a, z = 0.75", "a, y = 0.5", "a, x = 0.25", "a, mu = 2"]
    np.testing.assert_allclose(colours_at(figure.axes[1], [[0.8, 0.2]]), viridis([0]), atol=0.02)


def test_constant_and_cellwise_fields(monkeypatch):
    monkeypatch.setenv("FEM_INVERSE_RENDERER", "matplotlib")
    cube = mesh.create_unit_cube(SELF, 2, 2, 2, mesh.CellType.hexahedron)
    figure = field_figure(grid_of(cube, ("DG", 0), lambda x: 2 + 0 * x[0]), {"a": "a"}, "a")
    np.testing.assert_allclose(colours_at(figure.axes[0], [[0.3, 0.6]]), viridis([0.5]), atol=0.02)
    line = grid_of(mesh.create_unit_interval(SELF, 2), ("DG", 0), lambda x: x[0])
    drawn = field_figure(line, {"a": "a"}, "a").axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(drawn, [[0, 0.25], [0.5, 0.25], [0.5, 0.75], [1, 0.75]])


def test_points_on_a_grid_make_an_image_with_holes():
    x, y = np.meshgrid(0.1 * np.arange(6), 0.1 * np.arange(8))
    kept = np.ones(x.shape, bool)
    kept[2, 1] = kept[:, 4] = False
    points, values = np.column_stack([x[kept], y[kept]]), (x + 10 * y)[kept][:, None]
    figure = fit_figure(points, ["u"], values, values + 1)
    data, fit, residual = (axes.images[0] for axes in figure.axes)
    np.testing.assert_allclose(data.get_array().filled(-1), np.where(kept, x + 10 * y, -1))
    np.testing.assert_allclose(data.get_extent(), [-0.05, 0.55, -0.05, 0.75])
    assert data.get_clim() == fit.get_clim() == pytest.approx((0, 8.5))
    assert residual.get_clim() == pytest.approx((-1, 1))


def test_a_large_scatter_is_thinned_and_an_outlier_leaves_the_scale_alone():
    points = np.random.default_rng(0).random((300_000, 2))
    measured = points[:, :1] + 0.01
    measured[0] = 1e6
    dots = fit_figure(points, ["u"], measured, points[:, :1]).axes[2].collections[0]
    assert isinstance(dots, PathCollection)
    assert 15_000 < len(dots.get_offsets()) <= 20_000
    assert dots.get_clim() == pytest.approx((-0.01, 0.01))


def test_samples_of_a_field_fill_the_domain_but_not_its_hole():
    points = np.random.default_rng(0).random((4000, 2))
    points = points[np.linalg.norm(points - 0.5, axis=1) > 0.2]
    axes = fit_figure(points, ["u"], points[:, :1], points[:, :1], field=True).axes[0]
    seen = colours_at(axes, [[0.2, 0.8], [0.8, 0.2], [0.5, 0.5]])
    np.testing.assert_allclose(seen, [*viridis([0.2, 0.8]), axes.get_facecolor()[:3]], atol=0.02)


def test_a_voxel_grid_shows_its_middle_layer():
    points = np.mgrid[:6, :7, :5].reshape(3, -1).T.astype(float)
    figure = fit_figure(points, ["u"], points[:, 2:], points[:, 2:])
    assert figure.axes[0].images[0].get_array().tolist() == np.full((7, 6), 2).tolist()


@pytest.mark.parametrize("points", [[[1, 2]], [[0, 0], [1, 1]], [[0, 0, 0], [1, 2, 3]]])
@pytest.mark.parametrize("field", [False, True])
def test_very_few_points(points, field):
    values = np.zeros((len(points), 1))
    figure = fit_figure(np.array(points, float), ["u"], values, values, field=field)
    assert style.png(figure, dpi=30).startswith(b"\x89PNG")


def test_stages_of_a_history_follow_each_other():
    history = pd.DataFrame({"iteration": [0, 1, 2, 0, 1], "gap": [1, 0.1, 0.01, 0.5, 0]})
    axes = history_figure(history, {"gap": "gap"}).axes[0]
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), [0, 1, 2, np.nan, 2, 3])
    assert axes.get_yscale() == "log"
