import numpy as np
import pytest
import ufl
from mpi4py import MPI

from fem_inverse.errors import InputError
from fem_inverse.mesh.domain import Domain, bounding_box, box

import dolfinx  # isort: skip


def integral(form):
    compiled = dolfinx.fem.form(form)
    return MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(compiled))


def centres(domain, name):
    return dolfinx.mesh.compute_midpoints(domain.mesh, domain.dim - 1, domain.facets(name))


@pytest.mark.parallel([1, 2])
def test_measures_count_each_facet_once():
    domain = box([[1, 2], [4, 7]], [3, 4])
    x, y = ufl.SpatialCoordinate(domain.mesh)
    assert integral(x * domain.dx(degree=1)) == pytest.approx(37.5)
    assert integral(y * domain.ds("top", "left", "top")) == pytest.approx(21 + 22.5)
    assert integral(1 * domain.ds("all", "left") + 2 * domain.ds()) == pytest.approx(48)
    assert integral(1 * domain.dS()) == pytest.approx(2 * 5 + 3 * 3 + 12 * np.hypot(1, 1.25))
    assert domain.dx(degree=3).metadata() == {"quadrature_degree": 3}


@pytest.mark.parallel([1, 2])
def test_sides_in_any_dimension_unit_and_offset():
    across = [("left", "right")]
    for cell, sides in {
        "interval": across,
        "triangle": [*across, ("bottom", "top")],
        "quadrilateral": [*across, ("bottom", "top")],
        "tetrahedron": [*across, ("front", "back"), ("bottom", "top")],
        "hexahedron": [*across, ("front", "back"), ("bottom", "top")],
    }.items():
        dim = len(sides)
        per_side = 3 ** (dim - 1) * (2 if cell == "tetrahedron" else 1)
        for offset, size in [(0, 1e-12), (-3e9, 1e9), (1e7, 0.1)]:
            corners = offset + size * np.array([[0, 0, 0], [1, 2, 3]])[:, :dim]
            domain = box(corners, 3, cell)
            assert domain.dim == dim
            np.testing.assert_allclose(bounding_box(domain.mesh), corners, rtol=1e-14)
            owned = domain.mesh.topology.index_map(dim - 1).size_local
            for axis, names in enumerate(sides):
                for name, end in zip(names, corners[:, axis], strict=True):
                    assert MPI.COMM_WORLD.allreduce(sum(domain.facets(name) < owned)) == per_side
                    np.testing.assert_allclose(centres(domain, name)[:, axis], end, rtol=1e-14)


@pytest.mark.parallel([1, 3])
def test_fewer_cells_than_ranks():
    for corners, cell, surface in [([0, 2], None, 2), ([[0, 0], [2, 1]], "quadrilateral", 6)]:
        domain = box(corners, 1, cell)
        assert integral(1 * domain.ds("all")) == pytest.approx(surface)


@pytest.mark.parallel(2)
def test_ghost_facets_are_listed_and_any_communicator_serves():
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        domain = box([[0, 0], [1, 1]], 5 + comm.size, "quadrilateral", comm=comm)
        index_map = domain.mesh.topology.index_map(1)
        every = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        x = dolfinx.mesh.compute_midpoints(domain.mesh, 1, every)[:, :2]
        outside = np.isclose(np.abs(x - 0.5).max(axis=1), 0.5)
        np.testing.assert_array_equal(domain.facets(), every[outside])
        assert len(domain.cells()) == len(domain.mesh.geometry.dofmaps[0])


@pytest.mark.parallel([1, 2])
def test_overlapping_groups_on_a_users_mesh():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    assert list(Domain.from_mesh(mesh).boundaries) == ["left", "right", "bottom", "top", "all"]
    locate = dolfinx.mesh.locate_entities
    domain = Domain.from_mesh(
        mesh,
        boundaries={"cut": locate(mesh, 1, lambda x: np.isclose(x[0], 0.5))},
        regions={
            "west": locate(mesh, 2, lambda x: x[0] < 0.51),
            "7": locate(mesh, 2, lambda x: x[1] < 0.26),
        },
    )
    assert integral(1 * domain.dx("west", 7)) == pytest.approx(0.625)
    assert integral(1 * domain.dx(7) + 1 * domain.dx()) == pytest.approx(1.25)
    assert integral(1 * domain.dS("cut")) == pytest.approx(1)
    with pytest.raises(InputError, match="'cut' lies inside"):
        domain.ds("all", "cut")


def test_an_interior_measure_on_the_outside_is_doubted(caplog):
    domain = box([[0, 0], [1, 1]], 2)
    domain.dS()
    assert not caplog.text
    domain.dS("left", "top")
    assert "dS is zero on 'left', 'top'" in caplog.text


@pytest.mark.parallel([1, 2])
def test_a_closed_surface_has_no_exterior_and_is_held_at_a_point():
    cube = box([[0, 0, 0], [1, 1, 1]], 1)
    domain = Domain.from_mesh(dolfinx.mesh.create_submesh(cube.mesh, 2, cube.facets())[0])
    assert len(domain.facets()) == 0
    assert integral(1 * domain.dx() + 1 * domain.ds()) == pytest.approx(6)
    assert domain.dirichlet(point=[0, 0, 1]).point.tolist() == [0, 0, 1]


def test_the_spacings_may_be_an_array():
    x = box([[0, 0], [3, 2]], 2, spacing=np.array([2.0, 1.0])).mesh.geometry.x
    assert np.unique(x[:, 0]) == pytest.approx([0, 1, 3])
    assert np.unique(x[:, 1]) == pytest.approx([0, 1, 2])


def test_unknown_names_are_listed_beside_the_known():
    domain = box([[0, 0], [1, 1]], 2)
    with pytest.raises(InputError, match="'Top'. Did you mean 'top'.*left, right, bottom, top"):
        domain.dirichlet(["left", "Top"])
    with pytest.raises(InputError, match="Unknown region 'core'"):
        domain.dx("core")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 0], [1]], 2), "rows of equal length"),
        (([[0, 0], [1, 1], [2, 2]], 2), "two corners"),
        (([[0, 0], [1, np.inf]], 2), "finite"),
        (([[0, 1], [0, 1]], 2), "is empty"),
        (([[0, 0], [1, 1]], [2, 2, 2]), "one for each axis"),
        (([[0, 0], [1, 1]], [2, 0]), "positive whole"),
        (([[0, 0], [1, 1]], 2.5), "positive whole"),
        (([[0, 0], [1, 1]], True), "positive whole"),
        (([[0, 0], [1, 1]], 10**12), "limit is 50,000,000"),
        (([[0, 0], [1, 1]], 2, "quadrilatral"), "Did you mean 'quadrilateral'"),
        (([[0, 0], [1, 1]], 2, "hexahedron"), "Unknown 2D cell type"),
        (([1e15, 1e15 + 1], 100), "Move the origin"),
    ],
)
def test_bad_boxes_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        box(*arguments)
