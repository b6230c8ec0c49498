import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import fem_inverse as fi
from fem_inverse.arrays import spatial_order
from fem_inverse.control import result as shown
from fem_inverse.identification import result as identified
from fem_inverse.parallel import concatenate, local_slice
from fem_inverse.results import fields, thinning

from dolfinx import fem  # isort: skip

WORLD = MPI.COMM_WORLD


def both_ways(result, folder, monkeypatch):
    result.save(folder / "small", figures=False)
    monkeypatch.setattr(fields, "MOST_GATHERED", 0)
    for module in shown, identified:
        monkeypatch.setattr(module, "MOST_ROWS", 0)
    result.save(folder / "large", figures=False)
    return [fi.read_result(folder / name) for name in ("small", "large")]


def assert_same_grid(first, second):
    assert first.array_names == second.array_names
    for name in first.array_names:
        assert_allclose(first[name], second[name], rtol=0)
    for part in "points", "cell_connectivity", "celltypes":
        assert np.array_equal(getattr(first, part), getattr(second, part))


@pytest.mark.parallel([1, 2, 3])
def test_all_ranks_together_write_what_one_would(folder, monkeypatch):
    square, points = fi.box([[0, 0], [1, 1]], 8), np.random.default_rng(0).random((40, 2))
    models = [fi.diffusion(square, source=f, values={"all": 0}) for f in (1, 2)]
    data = [fi.simulate(model, "1 + x", points=points) for model in models]
    result = fi.identify(models, data, initial=1.0, weight=1e-6, max_iterations=1)
    small, large = both_ways(result, folder, monkeypatch)
    assert (
        small.files == large.files
        and b'encoding="raw"' in (large.folder / "fields.vtu").read_bytes()
    )
    assert_same_grid(small.fields, large.fields)
    for name in "parameter.csv", "fit.csv":
        assert (small.folder / name).read_bytes() == (large.folder / name).read_bytes()
    assert len(pd.read_csv(large.folder / "fit.csv")) == 80


@pytest.mark.long
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", ["slit", "sensors", "topology"])
def test_so_do_the_other_tasks(case, folder, monkeypatch):
    from fem_inverse.cases.case import load_case

    changes = {"slit": ["adapt.tolerance=0.02"], "topology": ["solver.max_iterations=2"]}
    result = load_case(case, changes.get(case, [])).settings.run(WORLD).result
    small, large = both_ways(result, folder, monkeypatch)
    assert_same_grid(small.fields, large.fields)
    result.save(folder / "drawn")
    assert "could not be drawn" not in (folder / "drawn" / "report.html").read_text()
    assert len(list((folder / "drawn").glob("*.png"))) >= 3


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("cell", "cells"), [("triangle", 50), ("tetrahedron", 14), ("hexahedron", 9)]
)
def test_a_large_grid_is_written_whole_and_thinned_without_gaps(cell, cells, folder, monkeypatch):
    import pyvista

    monkeypatch.setattr(fields, "MOST_GATHERED", 0)
    monkeypatch.setattr(thinning, "_MOST_NODES", {2: 200, 3: 200})
    dim, grids = 2 if cell == "triangle" else 3, []
    for comm in MPI.COMM_SELF, WORLD:
        mesh = fi.box([[0] * dim, [2, 1, 1][:dim]], cells, cell, comm=comm).mesh
        u, a = (fem.Function(fem.functionspace(mesh, e)) for e in (("P", 2, (dim,)), ("DG", 0)))
        u.interpolate(lambda x: x[:dim] ** 2)
        a.interpolate(lambda x: x[0])
        grids.append((large := fields.Fields({"u": u, "a <&>": a})).gather())
    large.files()["fields.vtu"](folder / "fields.vtu")
    whole = pyvista.read(folder / "fields.vtu")
    probed = pyvista.PolyData([[0.77, 0.31, 0.53 * (dim - 2)]]).sample(whole)
    assert_allclose(probed["u"], probed.points**2, rtol=1e-3)
    assert_allclose(whole["a <&>"], whole.cell_centers().points[:, 0], atol=1e-6)
    if WORLD.rank == 0:
        grid, corners = grids[1], grids[1].points[grids[1].cells, :dim]
        volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / (2 if dim == 2 else 6)
        assert volumes.sum() == pytest.approx(2, rel=0.02) and 100 < len(grid.points) < 500
        assert_allclose(grid.point_data["u"], grid.points[:, :dim] ** 2, atol=1e-13)
        assert abs(grid.cell_data["a <&>"] - corners[..., 0].mean(axis=1)).max() < 0.3
        assert_allclose(grids[0].points, grid.points, atol=1e-14)
        assert np.array_equal(grids[0].cells, grid.cells)


@pytest.mark.parallel([1, 2])
def test_a_wall_that_is_thinner_than_the_thinned_cells_keeps_its_volume(monkeypatch):
    monkeypatch.setattr(fields, "MOST_GATHERED", 0)
    monkeypatch.setattr(thinning, "_MOST_NODES", {3: 600})
    mesh = fi.box([[1, 0, 0], [1.02, 3, 1]], [2, 90, 30]).mesh
    r, angle = mesh.geometry.x[:, :2].T.copy()
    mesh.geometry.x[:, :2] = np.column_stack([r * np.cos(angle), r * np.sin(angle)])
    grid = fields.Fields({"u": fem.Function(fem.functionspace(mesh, ("P", 1)))}).gather()
    if WORLD.rank == 0:
        corners = grid.points[grid.cells]
        volume = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6
        assert volume == pytest.approx(3 * 1.01 * 0.02, rel=0.1) and len(grid.points) < 2500


@pytest.mark.parallel([1, 2])
def test_points_are_thinned_to_a_coarser_image_a_middle_layer_or_a_sample(monkeypatch):
    monkeypatch.setattr(thinning, "MOST_MARKS", 1000)

    def thinned(points):
        own = points[local_slice(WORLD, len(points))]
        kept = concatenate(WORLD, own[thinning.thinned_rows(own, WORLD)])
        return kept[spatial_order(kept)]

    def grid(*counts):
        return np.indices(counts).reshape(len(counts), -1).T * 1.0

    assert np.array_equal(thinned(grid(60, 60)), 2 * grid(30, 30))
    assert np.array_equal(thinned(grid(30, 30, 21)), np.c_[grid(30, 30), np.full(900, 10)])
    sample = thinned(np.random.default_rng(0).random((20_000, 2)))
    assert 900 < len(sample) < 1100 and sample.mean(axis=0) == pytest.approx(0.5, abs=0.04)
