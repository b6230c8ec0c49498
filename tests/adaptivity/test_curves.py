"""Curved boundaries and interfaces, against closed forms."""

import numpy as np
import pytest
from dolfinx import fem
from mpi4py import MPI
from ufl import dot, dx, grad

import fem_inverse as fi

both = pytest.mark.parallel([1, 2])
OCC = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.4;'
DISC = OCC + "Disk(1) = {0, 0, 0, 1};"
ARCS = """Mesh.MeshSizeMax = 0.4; Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0};
Point(4) = {-1, 0, 0}; Point(5) = {0, -1, 0}; Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4};
Circle(3) = {4, 1, 5}; Circle(4) = {5, 1, 2}; Curve Loop(1) = {1:4}; Plane Surface(1) = {1};"""
CORED = (
    DISC
    + """Disk(2) = {0, 0, 0, 0.5}; BooleanFragments{Surface{1, 2}; Delete;}{}
Physical Surface("core") = {2}; Physical Surface("ring") = {3};"""
)


@pytest.fixture
def meshed(tmp_path):
    def read(script, **keywords):
        path = MPI.COMM_WORLD.bcast(tmp_path / "body.geo")
        if MPI.COMM_WORLD.rank == 0:
            path.write_text(script)
        return fi.read_mesh(path, **keywords)

    return read


def heated(domain, degree, *where):
    return fi.Model(
        lambda u, q, v: dot(grad(u), grad(v)) * dx - q[0] * v * domain.dx(*where),
        state=fem.functionspace(domain.mesh, ("P", degree)),
        parameter=1,
        bcs=[domain.dirichlet("all", 0)],
    )


def check(result, exact, tolerance):
    assert result.converged and not result.warnings and abs(exact - result.goal) < tolerance
    assert 0.8 < result.estimate / (exact - result.goal) < 1.2


@both
@pytest.mark.parametrize(
    ("script", "degree", "geometry"),
    [(DISC, 1, "x**2 + y**2 - 4"), (ARCS, 2, None)],
    ids=["formula", "script"],
)
def test_a_disc_becomes_round(meshed, script, degree, geometry):
    model = heated(meshed(script, scale=2), degree)
    result = fi.adapt(model, goal=lambda u: u * dx, initial=1, tolerance=0.03, geometry=geometry)
    check(result, 2 * np.pi, 0.03)


@both
def test_a_fit_follows_a_round_interface(meshed):
    model, centre = heated(meshed(CORED), 2, "core"), 1 / 16 + np.log(2) / 8
    result = fi.adapt(model, fi.PointData([[0, 0]], [3 * centre], noise=5e-3), initial=1)
    check(result, 3, 0.1 * 5e-3 / centre)


def test_a_goal_in_the_numbers_does_not_grow_with_the_mesh(meshed):
    keywords = {"initial": 1, "max_refinements": 2, "geometry": "x**2 + y**2 - 1"}
    result = fi.adapt(heated(meshed(DISC), 1), lambda u, q: (q[0] - 2) ** 2 + 5, **keywords)
    assert result.goal == pytest.approx(5) and abs(result.estimate) < 1e-10


@pytest.mark.long
@both
@pytest.mark.parametrize("geometry", [None, "x**2 + y**2 + z**2 - 1"])
def test_a_ball_becomes_round(meshed, geometry):
    model = heated(meshed(OCC + "Sphere(1) = {0, 0, 0, 1};"), 2)
    result = fi.adapt(model, goal=lambda u: u * dx, initial=1, tolerance=8e-3, geometry=geometry)
    check(result, 4 * np.pi / 45, 8e-3)


@both
def test_a_curve_that_is_not_known_gets_a_warning(meshed):
    domain = meshed(DISC)
    del fi.mesh.true_shapes.SCRIPTED[domain.mesh]
    keywords = {"goal": lambda u: u * dx, "initial": 1, "max_refinements": 1}
    (warning,) = fi.adapt(heated(domain, 1), **keywords).warnings
    assert "looks curved" in warning and "leaves out" in warning
    assert not fi.adapt(heated(domain, 1), **keywords, geometry=[]).warnings
    with pytest.raises(fi.InputError, match="zero along no edge"):
        fi.adapt(heated(domain, 1), **keywords, geometry="x**2 + y**2 - 2")
