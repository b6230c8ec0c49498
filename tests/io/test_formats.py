import pickle
import re
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl import Workbook
from scipy.io import savemat

from fem_inverse.errors import InputError
from fem_inverse.identification.data import read_points
from fem_inverse.io import text
from fem_inverse.io.points import fields
from fem_inverse.io.tables import read_table
from fem_inverse.io.tables.arrays import from_vectors
from fem_inverse.semg.files import read_electrodes, read_firings, read_signals
from fem_inverse.sensorimotor.files import read_reaches
from fem_inverse.sensors.matrices import read_columns

SELF = MPI.COMM_SELF
FORMATS = ["a.xlsx", "a.npy", "a.npz", "a.mat", "struct.mat"]
MATRIX = np.array([[0.5, 1.234, 3, -4e-7], [2, 0.25, 1.5, 8]])
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=20)


def workbook(path, **sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def save(path, columns):
    if path.suffix == ".xlsx":
        workbook(path, data=[list(columns), *zip(*columns.values(), strict=True)])
    elif path.suffix == ".npy":
        np.save(path, np.rec.fromarrays(list(columns.values()), names=list(columns)))
    elif path.suffix == ".npz":
        np.savez_compressed(path, **columns, rate=2048)
    elif path.stem == "struct":
        cells = {k: np.array(v, object) for k, v in columns.items() if isinstance(v[0], str)}
        savemat(path, {"data": columns | cells}, do_compression=True, oned_as="column")
    else:
        savemat(path, columns)
    return path


@pytest.mark.parametrize("name", FORMATS)
def test_every_reader_takes_every_format(tmp_path, name):
    def file(**columns):
        return save(tmp_path / name, columns)

    data = read_points(file(UX=[1.234, 2], y=[3, 4], x=[5, 6], uy=[7, 8]), comm=SELF)
    assert_array_equal(np.hstack([data.points, data.values]), [[5, 3, 1.234, 7], [6, 4, 2, 8]])
    rows, names = read_columns(file(E=[1, 2], nu=[3, 4]), SELF)
    assert (rows.tolist(), names) == ([[1, 3], [2, 4]], ("E", "nu"))
    signals = read_signals(file(time_ms=[0, 1, 2], a=[1, 2, 3]), comm=SELF)
    assert_allclose([signals.times, signals.values[:, 0]], [[0, 1e-3, 2e-3], [1e-6, 2e-6, 3e-6]])
    grid = read_electrodes(file(channel=["a", "bc"], x_mm=[0, 8], y_mm=[0, 0]), 0.04, comm=SELF)
    assert list(grid.names) == ["a", "bc"]
    firings = read_firings(file(unit=[1, 2, 1], t=[0.1, 0.2, 0.3]), comm=SELF)
    assert {unit: t.tolist() for unit, t in firings.items()} == {"1": [0.1, 0.3], "2": [0.2]}
    t = np.arange(30) / 100
    trials = file(
        trial=np.arange(6).repeat(30), t=[*t] * 6, x=[*1.98 * t, *2.02 * t] * 3, y=[0] * 180
    )
    moments = read_reaches(trials, steps=20, align=False, comm=SELF)
    assert_allclose(moments.mean[:, 0], 2 * t[:21], atol=1e-9)


def test_firings_need_their_times(tmp_path):
    (tmp_path / "a.csv").write_text("Unit,Time ms\na,5\nb,\n")
    with pytest.raises(InputError, match="line 3: the firing has no finite time"):
        read_firings(tmp_path / "a.csv", comm=SELF)


def test_a_workbook_as_people_keep_it(tmp_path):
    rows = [["Plate test", 3], [], ["x", "u", "note"], ["mm", "\xb5m"], [1.234, "2,5", 'a\n"b"']]
    rows = [[None, None, *row] for row in [*rows, [], [" 2 ", "#N/A"], [3, 4, "c"]]]
    table = read_table(workbook(tmp_path / "a.xlsx", notes=[["Read me"], ["Later"]], data=rows))
    assert_array_equal(table.lengths(["x", "u"])[0], [[1.234, 0.0025], [2, np.nan], [3, 0.004]])
    assert (table.lines.tolist(), table.text("note")) == ([5, 7, 8], ['a "b"', "", "c"])
    with pytest.raises(InputError, match="row 5, column 'note'"):
        table.numbers("note")


def test_one_of_several_sheets_must_be_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", one=[["x"], [1]], two=[["x"], [2]])
    assert read_table(f"{path}#Two").numbers("x").tolist() == [2]
    with pytest.raises(InputError, match=r"sheets one, two.*a\.xlsx#one"):
        read_table(path)
    with pytest.raises(InputError, match="Unknown sheet 'three'"):
        read_table(f"{path}#three")


def test_formulas_give_their_saved_values(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["x", "u"], [1, 5], [2, "=2*A3"]])
    with pytest.raises(InputError, match=r"B3 .* no saved value"):
        read_table(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>4</v>", old.read(name)))
    assert read_table(tmp_path / "b.xlsx").numbers("u").tolist() == [5, 4]


def test_a_plain_matrix_in_every_format(tmp_path):
    np.save(tmp_path / "a.npy", MATRIX)
    np.savez(tmp_path / "a.npz", MATRIX)
    savemat(tmp_path / "a.mat", {"J": MATRIX, "n": 2})
    savemat(tmp_path / "b.mat", {"J": MATRIX, "C": np.eye(2)})
    workbook(tmp_path / "a.xlsx", data=[["A title"], *MATRIX.tolist()])
    for name in "a.npy", "a.npz", "a.mat", "b.mat#J", "a.xlsx":
        assert_array_equal(read_columns(tmp_path / name, SELF)[0], MATRIX)
        assert_array_equal(read_points(tmp_path / name, dim=2, comm=SELF).values, MATRIX[:, 2:])
    data = read_points(tmp_path / "a.npy", columns={"x": "2", "u": "1"}, comm=SELF)
    assert_array_equal(np.hstack([data.points, data.values]), MATRIX[:, [1, 0]])
    with pytest.raises(InputError, match="x, y, ux, uy or x, y, z, u"):
        read_points(tmp_path / "a.npy", comm=SELF)
    with pytest.raises(InputError, match="no header"):
        read_signals(tmp_path / "a.npy", comm=SELF)
    with pytest.raises(InputError, match=r"ambiguous which of J \(2, 4\), C"):
        read_table(tmp_path / "b.mat")


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("title", ["Jacobian", "The sensitivities of the first plate", "Run 2\n"])
def test_a_plain_matrix_below_a_title(tmp_path, title, separator):
    np.savetxt(tmp_path / "a.txt", MATRIX, delimiter=separator, header=title, comments="")
    assert_array_equal(read_columns(tmp_path / "a.txt", SELF)[0], MATRIX)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.xls", b"\xd0\xcf\x11\xe0\x00\x01", r"Save it as \.xlsx"),
        ("a.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(400), "damaged"),
        ("a.npy", pickle.dumps([1, 2]), "not a NumPy file"),
        ("a.xlsx", b"x,y\n1,2\n", "not an Excel workbook"),
    ],
    ids=range(4),
)
def test_other_formats_get_a_cure(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / name)


@pytest.mark.parametrize(
    ("array", "message"),
    [([{}], "Python objects"), (np.ones((2, 2, 2)), "shape"), ([], "no rows")],
)
def test_unusable_arrays_are_explained(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "a.npy")


@pytest.mark.parametrize("name", ["a.xlsx", "a.npz", "struct.mat"])
def test_the_unpacked_size_is_limited(tmp_path, monkeypatch, name):
    path = save(tmp_path / name, {"x": [0.0] * 2000})
    monkeypatch.setattr(text, "MAX_UNPACKED_BYTES", 10_000)
    with pytest.raises(InputError, match="Unpacked, it is larger"):
        read_table(path)


@pytest.mark.parametrize("name", FORMATS)
@seeded
@given(st.lists(st.integers(-(10**6), 10**6), min_size=2, max_size=6), st.floats(0, 1))
def test_numbers_come_back_and_cut_files_do_not_crash(tmp_path_factory, name, values, kept):
    x = [value / 1000 for value in values]
    path = save(tmp_path_factory.mktemp("formats") / name, {"x": x, "y": values})
    assert_array_equal(read_table(path).lengths(["x", "y"])[0].T, [x, values])
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with suppress(InputError):
        assert read_table(path).numbers("x").tolist() == x


@pytest.mark.parametrize("suffix", [".vti", ".vtk", ".vtu", ".vtp"])
@pytest.mark.parametrize("place", ["point_data", "cell_data"])
def test_a_field_from_vtk(tmp_path, suffix, place):
    import pyvista

    mesh, path = pyvista.ImageData(dimensions=(4, 3, 1)), tmp_path / f"a{suffix}"
    if suffix in (".vtu", ".vtp"):
        mesh = mesh.cast_to_unstructured_grid() if suffix == ".vtu" else pyvista.Plane()
    points = np.array((mesh if place == "point_data" else mesh.cell_centers()).points, float)
    getattr(mesh, place).update({"Displacement": 2 * points, "score": np.arange(len(points))})
    mesh.save(path)
    data = read_points(path, quality=("score", 1), comm=SELF)
    assert_allclose([data.points, data.values / 2], [points[1:, :2]] * 2)

    mesh.point_data["force"] = np.ones((mesh.n_points, 3))
    mesh.save(path)
    with pytest.raises(InputError, match="ambiguous which of the arrays"):
        read_points(path, comm=SELF)
    for source, columns in [
        (f"{path}#Displacement", None),
        (path, {"u": "displacement"}),
        (path, {"ux": "Displacement", "uy": "Displacement"}),
    ]:
        assert_allclose(read_points(source, columns=columns, comm=SELF).values, 2 * points[:, :2])
    assert read_points(path, columns={"u": "score"}, comm=SELF).values[-1] == len(points) - 1
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(InputError, match="damaged"):
        read_points(path, comm=SELF)


@pytest.mark.parametrize("second", [np.ones(1), np.ones(3), np.ones((2, 2))])
def test_a_format_cannot_hand_in_columns_of_unequal_shapes(second):
    with pytest.raises(InputError, match="Column 'y' has the shape"):
        from_vectors({"x": np.ones(2), "y": second})


def test_an_array_can_be_named_in_every_format_of_fields():
    for suffix in fields.SUFFIXES:
        file, part = text.file_and_part(f"a{suffix}#disp")
        assert (file.name, part) == (f"a{suffix}", "disp")
