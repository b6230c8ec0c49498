"""Sensitivities against a model whose solution is known: u = x + m, with m linear in x and y."""

import subprocess
import sys

import basix.ufl
import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.parallel import concatenate
from fem_inverse.sensors.layout import Layout
from fem_inverse.sensors.sensitivities import (
    as_sensitivities,
    read_matrix,
    read_sensitivities,
    sensitivities,
)

COMM = MPI.COMM_WORLD
MODES = [1.0, "x", lambda x: x[1]]
POINTS = np.array([[0.1, 0.2], [0.9, 0.3], [0.4, 0.8], [0.55, 0.5]])
both = pytest.mark.parallel([1, 2])


def exact(points):
    return np.column_stack([np.ones(len(points)), points])


@pytest.fixture(scope="module")
def model():
    mesh = fi.box([[0, 0], [1, 1]], 4).mesh  # its names outlive the domain
    V, x = fem.functionspace(mesh, ("P", 1)), ufl.SpatialCoordinate(mesh)
    return fi.Model(lambda u, m, v: (u - x[0] - m) * v * ufl.dx, state=V, parameter=V)


@both
@pytest.mark.parametrize(
    ("where", "count"),
    [
        (None, 25),
        ("left", 5),
        (["left", "top"], 9),
        ("x <= 0.5", 15),
        (lambda x: x[0] + x[1] == 0, 1),
        (POINTS, 4),
        (POINTS[:1], 1),
    ],
)
def test_each_kind_of_candidates(model, where, count):
    S = sensitivities(model, 0, modes=MODES, candidates=where)
    points = concatenate(COMM, S.points)
    assert len(points) == count
    assert concatenate(COMM, S.rows) == pytest.approx(exact(points), abs=1e-12)
    assert S.of(Layout(POINTS)) == pytest.approx(exact(POINTS))
    assert S.predict(Layout(rows=[0]), [1, 0, 2]) == pytest.approx([1 + points[0] @ [1, 2]])
    assert S.nearest(points[-1:]).tolist() == [count - 1]


@both
def test_the_geometry_of_nodes(model):
    S = sensitivities(model, 0, modes=MODES)
    assert concatenate(COMM, S.volumes).sum() == pytest.approx(1)
    assert S.spacing == pytest.approx(0.25)
    rows, columns = S.neighbours.nonzero()
    assert np.abs(S.points[rows] - S.points[columns]).max() == 0.25
    assert S.neighbours.diagonal().all()
    assert S.take(S.nearest([[0.375, 0.625]]), S.points).tolist() == [[0.25, 0.5]]


@both
def test_mean_products_are_integrals(model):
    S = sensitivities(model, 0, modes=MODES)
    assert 12 * S.mean_products() == pytest.approx(np.array([[12, 6, 6], [6, 4, 3], [6, 3, 4]]))
    assert 6 * S.mean_products("top") == pytest.approx(np.array([[6, 3, 6], [3, 2, 3], [6, 3, 6]]))
    assert S.mean_products(POINTS) == pytest.approx(exact(POINTS).T @ exact(POINTS) / 4)


@both
def test_nodal_values_are_ordered_by_place(model):
    S = sensitivities(model, "4*y + 20*x")
    assert S.parameter == pytest.approx(np.arange(25))
    assert S.of(Layout([[0.25, 0.5]]))[0] == pytest.approx(np.eye(25)[7], abs=1e-12)


@both
@pytest.mark.parametrize("prior", [None, np.array([[2.0, 1, 0], [1, 3, 0], [0, 0, 0.5]])])
def test_identify_is_weighted_least_squares(model, prior):
    weights, values, rows = np.array([1.0, 5, 20, 2]), np.array([1, -2, 0.5, 3]), exact(POINTS)
    information = rows.T * weights @ rows + (0 if prior is None else prior)
    expected = np.linalg.solve(information, rows.T * weights @ (values - POINTS[:, 0]))
    S = sensitivities(model, 0, modes=MODES)
    result = S.identify(Layout(POINTS, weights), values, prior=prior)
    assert result.converged
    assert result.parameter == pytest.approx(expected, rel=1e-4)


@both
def test_a_component_of_a_quadratic_vector_state(model):
    V = fem.functionspace(model.mesh, ("P", 2, (2,)))

    def residual(u, q, v):
        return ufl.dot(u - ufl.as_vector([q[0], ufl.sqrt(q[1])]), v) * ufl.dx

    vector = fi.Model(residual, state=V, parameter=2)
    S = sensitivities(vector, [1, 4], component="y")
    assert concatenate(COMM, S.rows) == pytest.approx(np.tile([0, 0.25], (81, 1)))
    assert (S.volumes > 0).all()
    assert S.identify(Layout(POINTS), [3] * 4).parameter[1] == pytest.approx(9, rel=1e-4)
    with pytest.raises(fi.InputError, match="components must say"):
        sensitivities(vector, [1, 4])
    with pytest.raises(fi.InputError, match="not finite.*q2"):
        sensitivities(vector, [1, 0], component=1)


@both
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"candidates": "x > 2"}, "'x > 2' is empty"),
        ({"candidates": []}, "empty"),
        ({"candidates": "lft"}, "Did you mean 'left'"),
        ({"candidates": [[0.5, 0.5], [2, 0]]}, r"\[2.0, 0.0\] lies outside"),
        ({"modes": "x"}, "must be a list"),
        ({"modes": [1, lambda x: x[0] + np.inf]}, r"modes\[1\] is not finite"),
        ({"component": "y"}, "scalar"),
        ({"names": ["a", "a", "b"]}, "3 different"),
    ],
)
def test_bad_input_is_named(model, keywords, message):
    with pytest.raises(fi.InputError, match=message):
        sensitivities(model, 0, **{"modes": MODES} | keywords)


@both
def test_bare_matrices():
    rows = exact(POINTS)
    S = as_sensitivities(pd.DataFrame(rows, columns=["a", "b", "c"]), COMM)
    assert S.names == ("a", "b", "c")
    assert as_sensitivities(S.matrix, COMM).of(Layout(rows=[3, 0])) == pytest.approx(rows[[3, 0]])
    assert S.predict(Layout(rows=[1]), [1, 1, 1]) == pytest.approx([2.2])
    assert S.mean_products() == pytest.approx(rows.T @ rows / 4)
    with pytest.raises(fi.InputError, match="row 4"):
        S.of(Layout(rows=[4]))
    rows[2, 1] = np.inf
    with pytest.raises(fi.InputError, match=r"finite, but row 2 .* 'q2'"):
        as_sensitivities(rows, COMM)


@pytest.mark.parametrize(
    "text", ["x,y\n1,0.5\n2,3\n", "1,0.5\n2,3\n", "1;0,5\n2;3\n", " 1  5e-1\n\n 2  3\n"]
)
def test_files_with_and_without_a_header(tmp_path, text):
    (path := tmp_path / "matrix.csv").write_text(text)
    assert read_matrix(path, COMM).tolist() == [[1, 0.5], [2, 3]]
    assert read_sensitivities(path).names == (("x", "y") if "x" in text else ("q1", "q2"))


@pytest.mark.parametrize("text", ["a,b\n1,2\n3,\n4,5\n", "1,2\n1,2\n3,inf\n", "1,2\n1,2\n3\n"])
def test_a_gap_in_a_file_is_named(tmp_path, text):
    (path := tmp_path / "matrix.csv").write_text(text)
    with pytest.raises(fi.InputError, match=r"line 3.*finite"):
        read_sensitivities(path)


@pytest.mark.long
def test_a_bare_matrix_needs_no_dolfinx():
    code = (
        "import sys; from fem_inverse.sensors.sensitivities import as_sensitivities; "
        "as_sensitivities([[1.0]]); sys.exit('dolfinx' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@both
def test_a_region_and_a_field_of_a_mixed_state():
    mesh = fi.box([0, 1], 8).mesh
    cells = locate_entities(mesh, 1, lambda x: x[0] < 0.51)
    fi.Domain.from_mesh(mesh, regions={"near": cells})
    P1, P2 = (basix.ufl.element("P", "interval", degree) for degree in (1, 2))
    W, x = fem.functionspace(mesh, basix.ufl.mixed_element([P1, P2])), ufl.SpatialCoordinate(mesh)

    def residual(u, q, v):
        return ufl.dot(u - q[0] * ufl.as_vector([1, x[0] ** 2]), v) * ufl.dx

    S = sensitivities(fi.Model(residual, state=W, parameter=1), 1, candidates="near", component=1)
    assert np.sort(concatenate(COMM, S.rows)[:, 0]) == pytest.approx((np.arange(9) / 16) ** 2)
    assert S.mean_products("near")[0, 0] == pytest.approx(0.5**4 / 5)
