"""Reading measurements, and the local fit between them."""

import re

import numpy as np
import pytest
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse import InputError, PointData, read_points
from fem_inverse.identification.smoothing import LocalFit

GRID = np.indices((15, 15)).reshape(2, -1).T / 14


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8", **keywords):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return read_points(tmp_path / "data.csv", **keywords)

    return run


def quadratic(points):
    x, y = points[:, 0], points[:, -1]
    return np.column_stack([1 + 2 * x - y + 3 * x * y - x**2, y**2 - x])


@pytest.mark.parametrize(
    ("text", "keywords", "components", "values"),
    [
        ("x,y,ux,uy\n1,2,3,4", {}, ("ux", "uy"), [3, 4]),
        ("UY,note,Y,UX,X\n4,good,2,3,1", {}, ("ux", "uy"), [3, 4]),
        ("x,y,u,v\n1,2,3,4", {}, ("ux", "uy"), [3, 4]),
        ("x,y,uy\n1,2,4", {}, ("uy",), [4]),
        ("x,y,u\n1,2,3", {}, ("u",), [3]),
        ("x,y,value\n1,2,3", {}, ("u",), [3]),
        ("x,y,ux,uy\n1,2,,4", {"components": ["uy"]}, ("uy",), [4]),
        ("x,y,z,u\n1,2,9,3", {"columns": {"z": ""}}, ("u",), [3]),
        ("a,b,T\n1,2,3", {"columns": {"x": "a", "y": "b", "u": "T"}}, ("u",), [3]),
        ("x,y,u\n2,1,3", {"columns": {"x": "y", "y": "x"}}, ("u",), [3]),
        ("x,y,u,v,w\n1,2,3,4,5", {"weights": "w"}, ("ux", "uy"), [3, 4]),
        ("x [mm],y [mm],ux [um],uy [um]\n1,2,3000,4000", {}, ("ux", "uy"), [3, 4]),
        ("x [mm],y [mm],u [K]\n1,2,3", {}, ("u",), [3]),
    ],
)
def test_columns_are_found_by_name(read, text, keywords, components, values):
    data = read(text, **keywords)
    assert data.components == components
    assert data.points.tolist() == [[1, 2]]
    assert data.values[0] == pytest.approx(values)


def test_a_european_spreadsheet_export(read):
    data = read("Plate 3\r\n\r\nx;y;u\r\n0,5;1,25;-3,5\r\n", encoding="utf-16")
    assert (data.points.tolist(), data.values.tolist()) == ([[0.5, 1.25]], [[-3.5]])


def test_missing_values_and_poor_quality_are_dropped_and_counted(read):
    text = "x,u,q\n0,1,0.9\n1,NaN,1\n2,3,0.89\n,4,1\n4,5,\n5,inf,1\n6,7,1"
    data = read(text, quality=("q", 0.9))
    assert (data.points.ravel().tolist(), data.values.ravel().tolist()) == ([0, 6], [1, 7])
    assert data.dropped == 5


def test_noise_and_weights_follow_their_rows_and_units(read):
    text = "x [mm],y [mm],ux [mm],uy [mm],s [mm],t [um],k\n0,0,,1,0,0,1\n1,0,1,1,2,3000,4"
    data = read(text, noise=["s", "t"], weights="k")
    assert data.noise == pytest.approx(np.array([[2, 3]]))
    assert data.weights.tolist() == [[4, 4]]


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("x,y,T\n1,2,3", {}, "no column of measured values.*x, y, T"),
        ("a,b,u\n1,2,3", {}, "'x'"),
        ("x,y,disp\n1,2,3", {"columns": {"ux": "dips"}}, "Did you mean 'disp'"),
        ("x,y,u\n1,2,3", {"columns": {"uxx": "u"}}, "Did you mean 'ux'"),
        ("x,y,ux\n1,2,3", {"components": ["uy"]}, "'uy'.*Choose from: ux"),
        ("x,u,q\n1,2,0.5", {"quality": ("q", 0.9)}, "no row has q >= 0.9"),
        ("x,q,u\n1,,2", {"quality": ("q", 0.9)}, "the column q is empty"),
        ("x,u\n1,NaN\n2,NaN", {}, "None of the 2 rows"),
        ("x,u\n1,2", {"noise": -1.0}, "noise must be positive"),
        ("x,u,s\n1,2,1\n2,3,0", {"noise": "s"}, "line 3: s is 0"),
        ("x,u,k\n1,2,-1\n2,3,0", {"weights": "k"}, "line 2: k is -1"),
    ],
)
def test_unusable_tables_are_refused_with_the_cause(read, text, keywords, message):
    with pytest.raises(InputError, match=message):
        read(text, **keywords)


@pytest.mark.parallel([1, 2])
def test_every_rank_gets_the_rows_or_the_error(tmp_path):
    comm = MPI.COMM_WORLD
    path = comm.bcast(tmp_path / "data.csv")
    with pytest.raises(InputError, match="data.csv"):
        read_points(path)
    if comm.rank == 0:
        path.write_text("x,u\n1,2\n3,4\n")
    assert read_points(path).values.tolist() == [[2], [4]]


@pytest.mark.parametrize(
    ("points", "values", "keywords", "message"),
    [
        (GRID.T, GRID[:, 0], {}, "points must have shape"),
        (GRID, ["a"] * len(GRID), {}, "array of numbers"),
        (GRID, GRID, {"components": ["uy"]}, "2 columns"),
        (GRID, GRID, {"components": ["ux", 0]}, "each component once"),
        (GRID, GRID, {"noise": [1, 2, 3]}, "noise has shape"),
        (GRID, GRID, {"weights": 0}, "nor all be zero"),
    ],
)
def test_unusable_arrays_are_refused(points, values, keywords, message):
    with pytest.raises(InputError, match=message):
        PointData(points, values, **keywords)


def test_data_serve_as_boundary_values_in_the_order_of_the_state():
    values, weights = quadratic(GRID)[:, ::-1].copy(), np.ones(len(GRID))
    values[7], weights[7] = 1e6, 0
    data = PointData(GRID, values, components=["uy", "ux"], weights=weights)
    x = np.array([[0.0, 0.31], [0.5, 1.0], [0.0, 0.0]])
    assert data(x) == pytest.approx(quadratic(x[:2].T).T, abs=1e-6)
    assert data(x[:, :0]).shape == (2, 0)


@pytest.mark.parametrize(
    ("values", "keywords"), [(GRID[:, 0], {"components": "uy"}), (GRID, {"weights": [[1, 0]]})]
)
def test_boundary_values_need_every_component(values, keywords):
    with pytest.raises(InputError, match="every component"):
        PointData(GRID, values, **keywords)(np.zeros((3, 1)))


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e4])
def test_the_fit_reproduces_quadratics(dim, unit):
    random = np.random.default_rng(0)
    points, queries = random.random((2000, dim)), random.uniform(0.05, 0.95, (50, dim))
    fit = LocalFit(unit * points, quadratic(points))
    assert fit(unit * queries) == pytest.approx(quadratic(queries), abs=1e-6)


def test_the_fit_resists_an_outlier():
    values = quadratic(GRID)
    values[112] += 1.0
    queries = GRID[112] + np.array([[0, 0], [0.03, 0.01], [0.07, 0]])
    assert LocalFit(GRID, values)(queries) == pytest.approx(quadratic(queries), abs=0.02)


def test_the_fit_ignores_the_order_of_rows_even_where_distances_tie():
    random = np.random.default_rng(0)
    values, order = random.normal(size=(len(GRID), 2)), random.permutation(len(GRID))
    shuffled = LocalFit(GRID[order], values[order])
    assert shuffled(GRID) == pytest.approx(LocalFit(GRID, values)(GRID), abs=1e-7)


def test_the_fit_refuses_to_reach_far_beyond_the_data():
    with pytest.raises(InputError, match=r"needed at \(2, 0.5\).* 1 away"):
        LocalFit(GRID, quadratic(GRID))(np.array([[2.0, 0.5]]))


def test_boundary_values_far_from_the_data_name_their_bounding_box():
    with pytest.raises(InputError, match=r"\[0, 1\] x \[0, 1\], lie outside the mesh"):
        PointData(GRID, GRID)(np.full((3, 1), 10.0))


@pytest.mark.parametrize("bad", [[1, [2, 3], 1], [1, "a", 1]])
def test_ragged_and_textual_arrays_are_shown_as_given(bad):
    rod = fi.diffusion(fi.box([[0], [1]], 2), values={"all": 0})
    for call in (
        lambda: fi.PointData([0, 0.5, 1], [1, 2, 3], noise=bad),
        lambda: fi.PointData([0, 0.5, 1], [1, 2, 3], weights=bad),
        lambda: fi.simulate(rod, 1.0, points=bad),
        lambda: fi.semg.Fibre.straight(bad),
    ):
        with pytest.raises(fi.InputError, match=re.escape(repr(bad))):
            call()
