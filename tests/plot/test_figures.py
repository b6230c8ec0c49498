from mpi4py import MPI  # isort: skip

import logging
import subprocess
import sys
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
from dolfinx import fem, mesh
from matplotlib import colormaps
from matplotlib.collections import PathCollection
from matplotlib.image import imread
from matplotlib.tri import LinearTriInterpolator, Triangulation

from fem_inverse.environment import child_environment
from fem_inverse.plot import style
from fem_inverse.plot.boundary import boundary_figure
from fem_inverse.plot.charts import history_figure
from fem_inverse.plot.fields import field_figure
from fem_inverse.plot.points import fit_figure, maps_figure
from fem_inverse.plot.raster import sampled
from fem_inverse.plot.simplices import Simplices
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


def test_colours_lie_where_the_axes_say():
    domain = mesh.create_rectangle(SELF, [[1e6, 0], [1e6 + 1, 3]], [10, 30])
    grid = grid_of(domain, ("P", 2), lambda x: 10 ** (x[0] - 1e6 + x[1]))
    axes = field_figure(grid, {"a": r"$\nonsense$"}, "$ in_$", logarithmic=True).axes[0]
    points = np.array([[0.1, 0.2], [0.9, 0.2], [0.1, 2.8], [0.5, 1.5]])
    seen = colours_at(axes, points + np.array([1e6, 0]))
    np.testing.assert_allclose(seen, viridis(points.sum(axis=1) / 4), atol=0.02)
    axes.set(xlim=(1e6 + 0.501, 1e6 + 0.499), ylim=(1.499, 1.501))
    np.testing.assert_allclose(colours_at(axes, [[1e6 + 0.5, 1.5]]), viridis([0.5]), atol=0.02)
    for kind in "pdf", "svg":
        axes.figure.savefig(BytesIO(), format=kind)


@pytest.mark.parametrize("renderer", ["pyvista", "crashing"])
def test_matplotlib_draws_the_view_if_pyvista_cannot(renderer, tmp_path, monkeypatch, caplog):
    monkeypatch.delenv("FEM_INVERSE_RENDERER", raising=False)
    if renderer == "crashing":
        (tmp_path / "python").write_text("#!/bin/sh\nkill -KILL $$\n")
        (tmp_path / "python").chmod(0o755)
        monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    grid = grid_of(mesh.create_unit_cube(SELF, 2, 2, 2), ("P", 1), lambda x: x[0])
    with caplog.at_level(logging.INFO, "fem_inverse"):
        view = field_figure(grid, {"a": "a"}, "a").axes[3]
    assert bool(view.images) != ("cannot render" in caplog.text)
    assert bool(view.images) != (view.name == "3d")
    assert renderer == "pyvista" or not view.images


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
def test_cells_of_any_degree_are_cut_into_equal_simplices(cell, degree):
    if cell == "interval":
        domain = mesh.create_unit_interval(SELF, 2)
    else:
        domain = mesh.create_unit_square(SELF, 2, 2, mesh.CellType[cell])
    grid, dim = grid_of(domain, ("P", degree), lambda x: x[0]), domain.topology.dim
    cut = Simplices.of_grid(grid, grid.point_data["a"], on_cells=False)
    corners = cut.points[cut.cells, :dim]
    sizes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    np.testing.assert_allclose(sizes, np.full(dim * (2 * degree) ** dim, (2.0 * degree) ** -dim))
    assert np.ptp(corners, axis=1).max() < 1.01 / (2 * degree)
    assert len(np.unique(np.sort(cut.cells), axis=0)) == len(cut.cells)


@pytest.mark.parametrize("on_samples", [False, True])
def test_samples_agree_with_matplotlibs_interpolation(on_samples):
    random = np.random.default_rng(0)
    points = random.uniform(-20, 90, (400, 2))
    if on_samples:  # corners and edges then pass through them, and none may be lost
        points = np.unique(np.floor(points), axis=0) + 0.5
    triangles, values = Triangulation(*points.T), random.uniform(1, 255, len(points))
    cells = triangles.triangles
    expected = LinearTriInterpolator(triangles, values)(*np.mgrid[:50, :70][::-1] + 0.5)
    for copies in 1, 2, 100:  # overlaps, as in a thinned mesh, and too many to take at once
        own = np.tile(cells, (copies, 1))
        seen = sampled(points[own], values[own], 70, 50)
        np.testing.assert_allclose(seen + 0.5, expected.filled(np.nan), atol=0.5001)
    assert not sampled(points[cells] + 200, values[cells], 70, 50).any()
    assert not sampled(points[cells[:0]], values[cells[:0]], 70, 50).any()


def test_a_map_leaves_holes_open_and_shows_nan_in_grey():
    square = mesh.create_unit_square(SELF, 2, 2, mesh.CellType.quadrilateral)
    kept = mesh.locate_entities(square, 2, lambda x: x[0] + x[1] < 1.6)
    shape = mesh.create_submesh(square, 2, kept)[0]
    grid = grid_of(shape, ("DG", 0), lambda x: np.where(x[1] > 0.5, np.nan, x[0]))
    axes = field_figure(grid, {"a": "a"}, "a").axes[0]
    seen = colours_at(axes, [[0.2, 0.2], [0.8, 0.2], [0.2, 0.8], [0.8, 0.8]])
    np.testing.assert_allclose(seen, [*viridis([0, 1]), [0.66] * 3, [1] * 3], atol=0.02)


@pytest.mark.parametrize("title", ["short", "far too long " * 8])
def test_a_png_is_cropped_as_by_matplotlib_and_leaves_the_figure_alone(title):
    figure, axes = style.panel(4, 3)
    axes.plot([0, 1], label="line")
    axes.set_title(title)
    figure.legend(loc="outside lower center")
    engine, first, tight = figure.get_layout_engine(), style.png(figure), BytesIO()
    assert (figure.get_layout_engine(), figure.dpi) == (engine, 100)
    figure.savefig(tight, format="png", dpi=140, bbox_inches="tight", pad_inches=0.12)
    files = first, style.png(figure), tight.getvalue()
    ours, again, theirs = (imread(BytesIO(file)).shape[:2] for file in files)
    np.testing.assert_allclose([ours, again], [theirs, theirs], atol=14)


def test_powers_of_ten_are_plain_text():
    _, axes = style.panel(4, 3, yscale="log")
    axes.plot([1e-3, 5e-3])
    style.chart(axes, "x", "y")
    labels = {label.get_text() for label in axes.get_yticklabels(which="both")}
    assert {"10⁻³", "2\N{MULTIPLICATION SIGN}10⁻³"} <= labels


def test_a_plane_result_is_saved_without_vtk(tmp_path):
    script = (
        "import gc, sys, fem_inverse as fi;"
        "fi.adapt(*fi.slit(degree=2), initial=1.0, max_refinements=0).save(sys.argv[1]);"
        "assert gc.isenabled() and not {'pyvista', 'vtkmodules'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], env=child_environment(), check=True)
    assert len([*tmp_path.glob("*.png")]) == 4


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


def test_one_row_of_maps_on_a_line():
    x = np.arange(5.0)
    (axes,) = maps_figure(x[:, None], {"k": {"found": x**2}}).axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), x**2)


def test_each_curve_on_a_boundary_has_its_truth_dashed_in_its_colour():
    points = np.c_[np.arange(5.0), np.zeros(5)]
    lines = boundary_figure(points, points, "q", points + 1).axes[0].lines
    assert [line.get_color() for line in lines] == [style.BLUE, style.ORANGE] * 2
    assert [line.get_linestyle() for line in lines] == ["-", "-", "--", "--"]


def test_stages_of_a_history_follow_each_other():
    history = pd.DataFrame({"iteration": [0, 1, 2, 0, 1], "gap": [1, 0.1, 0.01, 0.5, 0]})
    axes = history_figure(history, {"gap": "gap"}).axes[0]
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), [0, 1, 2, np.nan, 2, 3])
    assert axes.get_yscale() == "log"
