from mpi4py import MPI  # isort: skip

import basix.ufl
import numpy as np
import pytest
import pyvista
from dolfinx import fem, mesh
from vtkmodules.vtkCommonCore import reference

import fem_inverse as fi
from fem_inverse.errors import InputError
from fem_inverse.parallel import gather_rows
from fem_inverse.results.fields import gather_grid, sorted_nodes
from fem_inverse.results.grids import Grid
from fem_inverse.results.trajectories import frames

WORLD = MPI.COMM_WORLD


def gather_nodes(u):
    comm = u.function_space.mesh.comm
    nodes = [gather_rows(comm, rows) for rows in sorted_nodes(u)]
    return nodes if comm.rank == 0 else None


def function(domain, element, formula):
    u = fem.Function(fem.functionspace(domain, element))
    u.interpolate(formula)
    return u


def unit_mesh(cell, comm=WORLD):
    kind = mesh.CellType[cell]
    if cell == "interval":
        return mesh.create_unit_interval(comm, 3)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, 3, 3, kind)
    return mesh.create_unit_cube(comm, 2, 2, 2, kind)


def cubic(x):
    return x[0] ** 3 + 2 * x[0] * x[1] ** 2 - x[1] * x[2] ** 2


@pytest.mark.parallel([1, 2])
def test_vtk_reads_back_a_cubic_between_the_nodes(tmp_path):
    for cell in ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"):
        domain = unit_mesh(cell)
        dim = domain.topology.dim
        fields = {"u": function(domain, ("P", 3), cubic)}
        fields["a"] = function(domain, ("DG", 0), lambda x: x[0])
        grid = gather_grid(fields)
        assert (grid is None) == (WORLD.rank > 0)
        if grid is not None:
            grid.write(tmp_path / "fields.vtu")
            read = pyvista.read(tmp_path / "fields.vtu")
            assert read.n_cells == domain.topology.index_map(dim).size_global
            assert read.n_points == (7 if dim == 3 else 10) ** dim
            centres = read.points[grid.cells].mean(axis=1)
            np.testing.assert_allclose(read.cell_data["a"], centres[:, 0], atol=1e-14)
            for i in range(read.n_cells):
                cell, x = read.GetCell(i), [0.0] * 3
                weights = [0.0] * cell.GetNumberOfPoints()
                cell.EvaluateLocation(reference(0), (0.21, 0.13, 0.37), x, weights)
                assert read["u"][grid.cells[i]] @ weights == pytest.approx(cubic(x), abs=1e-12)


@pytest.mark.parallel([1, 2])
def test_mixed_and_other_elements():
    domain = unit_mesh("triangle")
    kinds = ("P", 2, (2,)), ("P", 1, ()), ("DG", 0, ())
    parts = [basix.ufl.element(family, "triangle", k, shape=shape) for family, k, shape in kinds]
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    w.sub(0).interpolate(lambda x: x[:2] ** 2)
    w.sub(1).interpolate(lambda x: x[0] - x[1])
    w.sub(2).interpolate(lambda x: 7 + 0 * x[0])
    flux = function(domain, ("RT", 1), lambda x: x[:2] + 1)
    grid, nodes = gather_grid({"w": w, "flux": flux}), gather_nodes(flux)
    if grid is not None:
        x = grid.points[:, :2]
        assert len(x) == 18 * 6
        np.testing.assert_allclose(grid.point_data["w"], x**2, atol=1e-13)
        np.testing.assert_allclose(grid.point_data["w_sub1"], x[:, 0] - x[:, 1], atol=1e-13)
        np.testing.assert_allclose(grid.cell_data["w_sub2"], np.full(18, 7.0))
        np.testing.assert_allclose(grid.point_data["flux"], x + 1)
        np.testing.assert_allclose(nodes[1], nodes[0] + 1)
        assert grid.to_pyvista()["w"].shape == (len(x), 3)


def test_each_field_of_a_nested_mixed_space_is_kept():
    scalar, mixed = basix.ufl.element("P", "triangle", 1), basix.ufl.mixed_element
    w = fem.Function(fem.functionspace(unit_mesh("triangle"), mixed([mixed([scalar] * 2), scalar])))
    for value, part in enumerate([w.sub(0).sub(0), w.sub(0).sub(1), w.sub(1)]):
        part.interpolate(lambda x, value=value: value + 0 * x[0])
    if (grid := gather_grid({"w": w})) is not None:
        means = {name: values.mean() for name, values in grid.point_data.items()}
        assert means == pytest.approx({"w": 0, "w_sub0_sub1": 1, "w_sub1": 2})


def test_a_curved_mesh_stays_curved_under_a_linear_field():
    domain = fem.interpolate_geometry(
        unit_mesh("triangle"), fem.coordinate_element(mesh.CellType.triangle, 2)
    )
    domain.geometry.x[:, 1] += domain.geometry.x[:, 0] ** 2
    grid = gather_grid({"u": function(domain, ("P", 1), lambda x: x[0])})
    if grid is not None:
        x, y, _ = grid.points.T
        np.testing.assert_allclose(np.sort(y - x**2), np.repeat(np.arange(7) / 6, 7), atol=1e-13)
        np.testing.assert_allclose(grid.point_data["u"], x, atol=1e-13)


@pytest.mark.parallel(2)
def test_nodes_do_not_depend_on_the_ranks():
    def table(comm, element, size):
        u = function(mesh.create_unit_square(comm, size, size), element, cubic)
        if element == ("DG", 1):
            cells = function(u.function_space.mesh, ("DG", 0), lambda x: x[0] + 3 * x[1])
            u.interpolate(cells)
        return gather_nodes(u)

    for element, size, count in (("P", 2), 3, 49), (("DG", 1), 3, 54), (("DG", 0), 1, 2):
        shared, alone = table(WORLD, element, size), table(MPI.COMM_SELF, element, size)
        if shared is not None:
            assert len(shared[0]) == count
            assert shared[0].tolist() == alone[0].tolist() == sorted(alone[0].tolist())
            np.testing.assert_allclose(shared[1], alone[1], atol=1e-13)


@pytest.mark.long
@pytest.mark.parallel(3)
def test_a_rank_may_own_no_cell():
    grid = gather_grid({"u": function(mesh.create_unit_square(WORLD, 1, 1), ("P", 1), cubic)})
    if grid is not None:
        assert grid.cells.shape == (2, 3)
        np.testing.assert_allclose(grid.point_data["u"], cubic(grid.points.T), atol=1e-13)


def test_fields_must_share_a_mesh():
    fields = {name: function(unit_mesh("interval"), ("P", 1), cubic) for name in "ab"}
    with pytest.raises(InputError, match="one mesh"):
        gather_grid(fields)


@pytest.mark.parametrize("count", [5, 2**17, 2**17 + 3])  # around a whole compressed block
def test_a_file_holds_what_vtk_would_have_written(count, tmp_path):
    random = np.random.default_rng(0)
    cells, types = random.integers(count, size=(7, 3)), np.full(7, 5, np.uint8)
    at_points = {'µ <"&>': random.random(count), "v": random.random((2, count)).T}
    grid = Grid(2, random.random((count, 3)), cells, types, at_points, {"c": np.arange(7.0)})
    grid.write(tmp_path / "a.vtu")
    read, expected = pyvista.read(tmp_path / "a.vtu"), grid.to_pyvista()
    assert read.array_names == expected.array_names
    assert read.point_data.active_scalars_name == expected.point_data.active_scalars_name
    for name in read.array_names:
        np.testing.assert_array_equal(read[name], expected[name], strict=True)
    for name in "points", "cells", "celltypes":
        np.testing.assert_array_equal(getattr(read, name), getattr(expected, name))


@pytest.mark.parametrize(
    ("start", "times"),
    [(0, "0.1667 0.3333 0.5 0.6667 0.8333 1"), (2020, "2020.2 2020.3 2020.5 2020.7 2020.8 2021")],
)
def test_the_titles_of_frames_tell_their_times_apart(start, times):
    steps = np.linspace(start, start + 1, 7)
    model = fi.diffusion(fi.box([[0], [1]], 4), source=1, values={"all": 0}, times=steps)
    titles = frames(model.solve(1.0), "state")["state"].titles
    assert [*titles.values()] == [f"t = {t}" for t in times.split()]
