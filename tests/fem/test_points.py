import numpy as np
import pytest

import fem_inverse as fi
from fem_inverse.fem.points import evaluation
from fem_inverse.fem.spaces import new_vector
from fem_inverse.fem.transfer import interpolate
from fem_inverse.parallel import concatenate, local_slice
from fem_inverse.petsc.algebra import times

from dolfinx import fem  # isort: skip


def field(x):
    return np.array([1 + x[0] - 2 * x[1], 3 * x[0] + x[1], x[2] - x[0]])


def evaluate(domain, element, points, which):
    space = fem.functionspace(domain.mesh, element)
    u = fem.Function(space)
    u.interpolate(lambda x: field(x)[: domain.dim])
    comm = domain.mesh.comm
    found = evaluation(space, points[local_slice(comm, len(points))], which)
    values = times(found.matrix, new_vector(space, u.x.array)).array_r
    return concatenate(comm, values).reshape(-1, len(which)), concatenate(comm, found.found)


def exact(points):
    return field(np.pad(points.T, ((0, 3 - points.shape[1]), (0, 0)))).T


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_each_point_has_one_row_on_a_distorted_mesh(cell):
    dim = 2 + cell.endswith("hedron")
    domain = fi.box([[0] * dim, [1] * dim], 4, cell)
    x = domain.mesh.geometry.x
    x[:, 0] += 0.5 * x[:, 0] * (1 - x[:, 0]) * x[:, 1]
    on_facets = np.indices([5] * dim).reshape(dim, -1).T / 4
    points = np.vstack([on_facets, np.random.default_rng(0).uniform(-0.1, 1.1, (200, dim))])
    values, found = evaluate(domain, ("P", 3, (dim,)), points, [1, 0])
    assert (found == ((points >= 0) & (points <= 1)).all(axis=1)).all()
    assert values == pytest.approx(exact(points[found])[:, [1, 0]], abs=1e-11)


@pytest.mark.parametrize("family", ["RT", "N1curl"])
def test_elements_that_are_not_nodal(family):
    points = np.random.default_rng(1).uniform(0, 1, (50, 2))
    values, _ = evaluate(fi.box([[0, 0], [1, 1]], 3), (family, 2), points, [0, 1])
    assert values == pytest.approx(exact(points)[:, :2], abs=1e-12)


def test_curved_cells():
    domain = fi.read_mesh("phantom.geo", parameters={"size": 0.1, "order": 2})
    angle = np.linspace(0, 2 * np.pi, 100)
    points = [0.65, 0.66] + 0.119 * np.column_stack([np.cos(angle), np.sin(angle)])
    values, found = evaluate(domain, ("P", 2, (2,)), points, [0, 1])
    assert found.all()
    assert values == pytest.approx(exact(points)[:, :2], abs=1e-10)


@pytest.mark.parallel([1, 2])
def test_interpolation_between_unrelated_meshes():
    def quadratic(x):
        return x[0] * x[1] + x[1] ** 2

    source, target = (
        fem.Function(fem.functionspace(fi.box([[0, 0], [1, 1]], n, cell).mesh, ("P", 2)))
        for n, cell in ((5, "triangle"), (3, "quadrilateral"))
    )
    source.interpolate(quadratic)
    target.interpolate(quadratic)
    values = interpolate(source, target.function_space).array_r
    assert values == pytest.approx(target.x.array[: len(values)], abs=1e-13)
