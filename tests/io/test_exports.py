"""Measured points, as programs export them."""

import logging
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import fem_inverse as fi
from fem_inverse import InputError
from fem_inverse.io.tables import read_table

SELF = MPI.COMM_SELF
FILES = Path(__file__).parent / "exports"
REAL = Path(os.environ.get("FEM_INVERSE_DATA", "")) / "formats"
real = pytest.mark.skipif(not REAL.is_dir(), reason="FEM_INVERSE_DATA holds no exports")

PLATE = np.array(
    [[x, y, 0.01 + 0.002 * x, 0.02 - 0.0006 * y] for y in (0, 10, 20) for x in (0, 10, 20, 30)]
)
VALID = np.delete(PLATE, [5, 11], axis=0)
CAPITALS = {"x": "X", "y": "Y", "ux": "U", "uy": "V"}
REPORTED = {"x": "COORD.COOR1", "y": "COORD.COOR2", "ux": "U.U1", "uy": "U.U2"}


def rows(data):
    return np.hstack([data.points, data.values])


def lines(table, separator=" "):
    return "".join(separator.join(f"{number:g}" for number in row) + "\n" for row in table)


@pytest.fixture
def read(tmp_path):
    def run(text, name="a.csv", **keywords):
        (tmp_path / name).write_text(text)
        return fi.read_points(tmp_path / name, comm=SELF, **keywords)

    return run


@pytest.mark.parametrize(
    ("name", "keywords", "expected"),
    [
        ("vic3d.csv", {"columns": CAPITALS, "dim": 2}, VALID),
        ("vic3d.csv", {"dim": 2}, VALID),
        ("comsol_deformed.txt", {}, PLATE),
        ("flat.csv", {"dim": 2}, PLATE),
        *((name, {}, VALID) for name in ("vic2d.csv", "openpiv.txt", "sentinel.csv", "dice.txt")),
        *((name, {}, PLATE) for name in ("comsol_um.txt", "suffix.csv", "slash.csv")),
        (
            "suffix.csv",
            {"columns": {"x": "x_mm", "y": "y_mm", "ux": "ux_um", "uy": "uy_um"}},
            PLATE,
        ),
        ("slash.csv", {"columns": {"x": "x/mm", "y": "y/mm", "ux": "u/µm", "uy": "v/µm"}}, PLATE),
        ("davis.txt", {}, VALID),
        ("davis.txt", {"dim": 2}, VALID),
        ("comsol_time.txt", {}, PLATE),
        *(("comsol_times.txt", {"frame": frame}, PLATE) for frame in ("t=1", 1, "first")),
        ("comsol_times.txt", {"frame": "last"}, PLATE * [1, 1, 2, 2]),
        ("comsol_times.txt", {"columns": {"ux": "u (mm) @ t=1", "uy": "v @ t=1"}}, PLATE),
        ("grids.mat", {}, VALID),
        ("points_values.npz", {}, PLATE),
        ("points_values.npz#values", {}, PLATE),
        ("abaqus.rpt", {"columns": REPORTED}, PLATE),
        ("abaqus.rpt", {}, PLATE),
        ("tecplot.dat", {}, VALID),
        ("as_written.csv", {"columns": {"x": "X Location (mm)", "y": "Y Location (mm)"}}, PLATE),
        ("as_written.csv", {}, PLATE),
        ("frames.csv", {"frame": 2}, PLATE),
        ("frames.csv#frame=2", {}, PLATE),
        *(
            (name, {}, PLATE)
            for name in ("totals.csv", "magnitude.csv", "vectors_v73.mat", "plate.xls")
        ),
        ("metres.csv", {"scale": 1000}, PLATE),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_plate_in_each_dialect(name, keywords, expected, caplog):
    data = fi.read_points(FILES / name, comm=SELF, **keywords)
    assert data.components == ("ux", "uy")
    assert_allclose(rows(data), expected, rtol=1e-12)
    assert data.dropped == 12 - len(expected)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_the_two_sets_of_vic_3d_are_not_mixed(caplog):
    data = fi.read_points(FILES / "vic3d.csv", comm=SELF)
    assert_allclose(rows(data), np.insert(VALID, [2, 4], [-300, 0.001], axis=1))
    for columns in {"x": "x", "y": "y"}, {"ux": "u", "uy": "v"}:
        pixels = fi.read_points(FILES / "vic3d.csv", columns=columns, comm=SELF)
        assert rows(pixels)[0].tolist() == [100, 700, 0.25, -0.5]
    assert not caplog.records
    fi.read_points(FILES / "vic3d.csv", columns={"x": "X", "ux": "u"}, comm=SELF)
    assert "another set" in caplog.text


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("comsol_times.txt", r't=1; t=2.*frame = "t=2"'),
        ("frames.csv", r'points repeat.*frame = "frame=2"'),
        ("points_values.npz#points", "holds no values"),
        ("pandas.csv", "Or give dim"),
    ],
)
def test_what_is_ambiguous_is_refused(name, message):
    with pytest.raises(InputError, match=message) as caught:
        fi.read_points(FILES / name, comm=SELF)
    if frame := re.search('frame = "(.*?)"', str(caught.value)):
        assert len(fi.read_points(FILES / name, frame=frame[1], comm=SELF).points) == 12


@pytest.mark.parametrize("index", [True, False])
def test_the_numbered_header_of_pandas_is_no_point(read, index, caplog):
    assert_allclose(rows(fi.read_points(FILES / "pandas.csv", dim=2, comm=SELF)), PLATE)
    assert_allclose(rows(read(pd.DataFrame(PLATE).to_csv(index=index), dim=2)), PLATE)
    assert "taken as a header" in caplog.text
    assert len(read("0,1,2\n1,1,3\n2,1,4\n").points) == 3


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [("CHC", 1, -1), ("status", 0, -3), ("ZNCC", 0.9, -4), ("isValid", 1, 0), ("sigma", 0.1, -1)],
)
def test_marks_hold_in_any_table(read, column, good, bad):
    text = f"x,y,ux,uy,{column}\n0,0,0,0,{good}\n1,0,-1,-1,{good}\n2,0,5,5,{bad}\n"
    data = read(text)
    assert (data.values.tolist(), data.dropped) == ([[0, 0], [-1, -1]], 1)
    assert f"1: marked as invalid by {column}" in str(data.account)
    assert read(text, dialect="plain").dropped == 0


def test_what_only_looks_like_a_mark_stays(read, caplog):
    assert read("x,u,sigma\n0,1,-1\n1,2,-2.5\n").dropped == 0
    assert read("x,u\n0,-9999\n1,-9000\n2,-12000\n").dropped == 0
    assert read("x,u\n0,3.4e38\n1,-1\n-9999,2\n2,9.969e36\n").values.tolist() == [[-1]]
    assert len(read("rating,x,u\naverage,0,1\ngood,1,2\naverage,2,3\n").points) == 3
    assert not caplog.records
    assert read("x,y,ux,uy,mask\n0,0,1,1,0\n1,0,1,1,1\n").dropped == 0
    assert "'mask' is 0 in some rows" in caplog.text


def test_quality_takes_a_maximum(read):
    text = "x,u,q\n0,1,0.1\n1,2,0.5\n2,3,0.9\n"
    assert read(text, quality=("q", None, 0.5)).values.ravel().tolist() == [1, 2]
    assert read(text, quality=("q", 0.2, 0.5)).values.ravel().tolist() == [2]
    with pytest.raises(InputError, match=r"q <= 0.01: it goes from 0.1 to 0.9"):
        read(text, quality=("q", None, 0.01))
    with pytest.raises(InputError, match="quality must be"):
        read(text, quality=("q", None))


@pytest.mark.parametrize(
    "total", ["Sum,180,120,0.48,0.168", "Average,15,10,0.04,0.014", ",180,120,0.48,0.168"]
)
def test_rows_of_totals_are_no_points(read, total):
    text = "id,x,y,ux,uy\n" + lines(np.column_stack([range(12), PLATE]), ",") + total
    assert_allclose(rows(read(text)), PLATE)


def test_an_export_that_a_spreadsheet_has_saved_again(read):
    names = ",".join(f'" ""{name}"""' for name in "xyuv") + "\n"
    assert_allclose(rows(read(names + lines(PLATE, ","))), PLATE)
    assert rows(read("x_mm, y_mm, u\n1, 2, 3\n4, 5, 6\n")).tolist() == [[1, 2, 3], [4, 5, 6]]
    assert len(read("x,y,u,id\n0,0,1,a\n1,0,2,b\n0.5,0,1.5,Mean\n1,0,3,Total\n").points) == 2


def test_u_x_is_a_derivative_unless_u_is_its_magnitude(read):
    assert read("x,y,u,u_x,u_y\n0,0,7,3,4\n").components == ("u",)
    assert read("x,y,u,v,ux,uy,vx,vy\n0,0,1,2,3,4,5,6\n").values.tolist() == [[1, 2]]


def test_repeated_points(read, caplog):
    text = "x,u,{}\n0,1,10\n1,2,10\n0,3,20\n1,4,20\n"
    assert len(read(text.format("time"), frame="all").points) == 4
    assert len(read("x,u,time\n0,1,10\n1,2,11\n2,3,12\n").points) == 3
    assert read(text.format("load"), frame="load=20").values.ravel().tolist() == [3, 4]
    assert not caplog.records
    read(text.format("load"))
    assert 'frame = "load=20"' in caplog.text
    with pytest.raises(InputError, match="'7' is none of its frames: time=10; time=20"):
        read(text.format("time"), frame=7)


def test_a_third_axis_that_is_not_flat_is_named(read, caplog):
    text = "x,y,z,ux,uy,uz\n0,0,0,1,2,3\n10,0,4,1,2,3\n"
    assert read(text, dim=2, components=["uz"]).values.tolist() == [[3], [3]]
    assert "far from flat" in caplog.text
    data = read(text, dim=2, columns={"y": "z", "uy": "uz"})
    assert rows(data)[1].tolist() == [10, 4, 1, 3]


def test_placing(read):
    text = "x [px],y [px],u [px],v [px],s\n10,20,1,2,0.5\n"
    data = read(text, scale=[0.1, 0.2], flip="y", shift=[1, 50], noise="s")
    assert_allclose([*rows(data)[0], *data.noise[0]], [2, 46, 0.1, -0.4, 0.05, 0.1])
    assert rows(read("x,y,u\n1,2,3\n", scale=10, flip=["x", "y"])).tolist() == [[-10, -20, 3]]
    assert rows(read(text, columns={"ux": "-u", "uy": "v"})).tolist() == [[10, 20, -1, 2]]
    for keywords in (
        {"scale": -1},
        {"scale": [1, 2, 3]},
        {"shift": 1},
        {"flip": "a"},
        {"flip": True},
    ):
        with pytest.raises(InputError, match=next(iter(keywords))):
            read(text, **keywords)


def test_velocities_take_the_length_of_the_coordinates(read, caplog):
    text = "x [mm],y [mm],u [m/s],v [m/s]\n1,2,3,4\n"
    assert_allclose(rows(read(text, scale=0.001)), [[0.001, 0.002, 3, 4]])
    assert not caplog.records
    assert rows(read(text)).tolist() == [[1, 2, 3000, 4000]]
    assert "from m/s to mm/s" in caplog.text
    with pytest.raises(InputError, match="'ux_px' is in px"):
        read("x_mm,y_mm,ux_px,uy_px\n1,2,3,4\n")


@pytest.mark.parametrize("header", ["u [mV],sd [uV]", "u_mV,sd_uV", "u [mm],sd [um]"])
def test_the_noise_of_a_scalar_takes_its_unit(read, header):
    data = read(f"x,y,{header}\n0,0,1,50\n1,0,2,50\n", noise=header.split(",")[1])
    assert (data.values.ravel().tolist(), data.noise.ravel().tolist()) == ([1, 2], [0.05, 0.05])


def test_units_that_cannot_be_converted_get_a_warning(read, caplog):
    read("x,u [kPa],sd [kPa]\n0,1,50\n1,2,50\n", noise="sd")
    assert "cannot be converted" not in caplog.text
    read("x,u [kPa],sd [Pa]\n0,1,50\n1,2,50\n", noise="sd")
    assert "'sd' is in Pa, which cannot be converted to kPa" in caplog.text


@pytest.mark.parametrize("name", ["u", "ux"])
def test_several_files_take_the_units_of_the_first(tmp_path, name):
    (tmp_path / "1.csv").write_text(f"x,{name} [mm],sd [mm],t [s]\n0,1,1,0.25\n1,2,1,0.25\n")
    (tmp_path / "2.csv").write_text(f"x,{name} [um],sd [um],t [ms]\n0,10,5,500\n3,20,5,500\n4,\n")
    data = fi.read_points(tmp_path / "*.csv", noise="sd", comm=SELF)
    assert data.values.ravel().tolist() == [1, 2, 0.01, 0.02]
    assert data.noise.ravel().tolist() == [1, 1, 0.005, 0.005]
    assert data.times.tolist() == [0.25, 0.25, 0.5, 0.5]
    facts = [data.account.facts[key] for key in ("rows", "bounding box", "range")]
    assert facts == ["4 of 5", "[0, 3]", f"{name} [0.01, 2]"]


@pytest.mark.parametrize(
    "keywords",
    [
        {"columns": {"x": 1, "u": 3}},
        {"columns": ["x", "y", "u"]},
        {"noise": [0.1, 0.2]},
        {"weights": np.ones(2)},
        {"weights": 2.0},
        {"dim": 2.0},
    ],
)
def test_a_keyword_of_the_wrong_kind_is_named(read, keywords):
    with pytest.raises(InputError, match=f"{next(iter(keywords))} (takes|must be)"):
        read("x,y,u\n0,0,1\n1,0,2\n", **keywords)


def test_none_ignores_a_column(read):
    data = read("x,y,z,t,u\n0,0,5,1,1\n1,0,5,1,2\n", columns={"z": None, "t": None})
    assert (rows(data).tolist(), data.times) == ([[0, 0, 1], [1, 0, 2]], None)


def test_a_header_that_cannot_be_split_is_not_ignored(read):
    assert_allclose(rows(read("# x pos   y pos   disp x   disp y\n" + lines(PLATE))), PLATE)
    with pytest.raises(InputError, match="one name for each column"):
        read("# x in [mm] y in [mm] first u [um] second u [um]\n" + lines(PLATE), dim=2)
    with pytest.raises(InputError, match="data format Spreadsheet"):
        read("% Length unit: mm\n% Grid\n0 1\n0 1\n% Data\n% u (mm)\n1 2\n3 4\n")
    with pytest.raises(InputError, match="XML"):
        read('<?xml version="1.0"?>\n<a>1</a>\n')


def test_a_comsol_sweep_as_csv(read):
    names = ",".join(f"{u} (µm) @ t={t}, p={p}" for p in (1, 2) for t in (0.5, 1) for u in "uw")
    text = f"% Length unit,mm\n% R,Z,{names}\n1,2,10,20,30,40,50,60,70,80\n"
    assert_allclose(rows(read(text, frame="p=2, t=0.5")), [[1, 2, 0.05, 0.06]])
    with pytest.raises(InputError, match="fits several"):
        read(text, frame=1)


def test_frames_of_an_abaqus_report(read):
    first = (FILES / "abaqus.rpt").read_text()
    second = first.replace("Increment      1", "Increment      2").replace(" 0.02\n", " 20.E-02\n")
    with pytest.raises(InputError, match="increment=1; increment=2"):
        read(first + second, "a.rpt")
    assert_allclose(rows(read(first + second, "a.rpt", frame=1)), PLATE)
    assert read(first + second, "a.rpt", frame="last").values[0].tolist() == [0.01, 0.2]


def test_tecplot_in_blocks_zones_and_one_line(read):
    head = 'TITLE = "a"\nVARIABLES = "x [mm]"\n"y [mm]"\n"u [um]" "v [um]"\n'
    blocks = lines((PLATE * [1, 1, 1000, 1000]).T)
    text = f'{head}ZONE T="one", SOLUTIONTIME=0.5\n I=4, J=3\n DATAPACKING=BLOCK\n{blocks}'
    assert_allclose(rows(read(text)), PLATE)
    more = 'ZONE T="two", SOLUTIONTIME=1, I=4, J=3, F=BLOCK, VARSHARELIST=([1-2]=1)\n12*5 12*7\n'
    assert_allclose(read(text + more, frame=1).values, [[0.005, 0.007]] * 12)
    with pytest.raises(InputError, match="2 frames"):
        read(text + more)
    with pytest.raises(InputError, match="need 48"):
        read(text[:-20])
    cells = (
        "VARIABLES = X, Y, U\nZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE\n0 0 1\n1 0 2\n0 1 3\n1 2 3\n"
    )
    assert read(cells).values.ravel().tolist() == [1, 2, 3]
    insight = 'TITLE="a" VARIABLES="X mm", "Y mm", "U um", "V um", "CHC", ZONE I=2, J=1, F=POINT\n'
    assert rows(read(insight + "1, 2, 3000, 4000, 1\n2, 2, 9e9, 9e9, -1\n")).tolist() == [
        [1, 2, 3, 4]
    ]


def test_a_dialect_of_ones_own(read, tmp_path):
    own = tmp_path / "rig.toml"
    own.write_text(
        '[Rig]\ncolumns = { x = "A", y = "B", ux = "dA", uy = "dB" }\nunit_of_coordinates = "mm"\n'
        "unit_of_values = 'Unit: (\\w+)'\ninvalid = \"ok < 1\"\nsentinels = [88]\n"
    )
    text = "Unit: um\nA;B;dA;dB;ok\n1;2;30;40;1\n2;2;30;40;0\n3;2;88;40;1\n"
    data = read(text, dialect=own)
    assert (rows(data).tolist(), data.dropped) == ([[1, 2, 0.03, 0.04]], 2)
    for wrong, message in [
        ("[Rig]\ncolums = 1", "Did you mean 'columns'"),
        ("[Rig]\ninvalid = 'ok'", "compares a column"),
        ("[Rig]\nheader = '('", "no regular expression"),
        ("invalid = 'ok < 1'", "name above its keys"),
        ("[Rig]\ninvalid = 'okk < 1'", "Did you mean 'ok'"),
        ("[Rig]\nunit_of_values = 'Units: (.*)'", "finds no unit"),
    ]:
        own.write_text(wrong)
        with pytest.raises(InputError, match=message):
            read(text, dialect=own)
    with pytest.raises(InputError, match="Did you mean 'DaVis'"):
        read(text, dialect="davies")


def test_matrices_with_indices_and_long_lines(tmp_path):
    assert fi.read_sensitivities(FILES / "indexed.csv", comm=SELF).names == ("k(1)", "k(2)")
    np.savetxt(tmp_path / "wide.txt", np.ones((3, 4100)))
    assert fi.sensors.matrices.read_columns(tmp_path / "wide.txt", SELF)[0].shape == (3, 4100)


def test_a_layout(tmp_path):
    assert fi.read_layout(FILES / "layout.csv", comm=SELF).weights.tolist() == [100, 1]
    (tmp_path / "a.csv").write_text("name,x_mm,y_cm\na,1,2\nb,3,4\nMean,2,3\n")
    assert fi.read_layout(tmp_path / "a.csv", comm=SELF).points.tolist() == [[1, 20], [3, 40]]


def test_running_out_of_memory_is_no_damage(monkeypatch):
    def exhausted(*arguments, **keywords):
        raise MemoryError

    monkeypatch.setattr("scipy.io.loadmat", exhausted)
    monkeypatch.setattr("pandas.read_csv", exhausted)
    for name in "grids.mat", "flat.csv":
        with pytest.raises(InputError, match=f"{name}: There is not enough memory"):
            fi.read_points(FILES / name, comm=SELF)


def test_zones_of_one_time_are_one_frame(read, caplog):
    def zones(move):
        return 'VARIABLES="X","Y","U","T"\n' + "".join(
            f"ZONE I=6, SOLUTIONTIME={t}\n" + lines(half * [1, 1, t, 1] + [move * t, 0, 0, 0])
            for t in (1, 2)
            for half in np.split(PLATE, 2)
        )

    for frame in "last", 2, "t=2", "time=2":
        assert_allclose(read(zones(0), frame=frame).values[:, 0], 2 * PLATE[:, 2])
    assert not caplog.records
    read(zones(0.1))
    assert "2 frames, whose points differ" in caplog.text
    read("x,u\n# t = 1\n0,1\n1,2\n# t = 2\n0,3\n1,4\n")
    assert "at only 2 different points" in caplog.text


def test_changing_one_component_keeps_the_others(read, caplog):
    data = fi.read_points(FILES / "dice.txt", columns={"uy": "-uy"}, comm=SELF)
    assert_allclose(rows(data), VALID * [1, 1, 1, -1])
    text = "x,y,z,u,v,w\n1,2,3,4,5,6\n"
    assert rows(read(text, dim=2, columns={"y": "z", "uy": "uz"})).tolist() == [[1, 3, 4, 6]]
    assert not caplog.records
    assert read(text, columns={"uy": "v"}).components == ("uy",)
    assert "and not u, w" in caplog.text


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("x,y,u,v,isValid", ",True", "0,0,0,0,False"),
        ("Points:0,Points:1,U:0,U:1,vtkValidPointMask", ",1", "0,0,0,0,0"),
        ("x,y,u,v,Vector type [-]", ",1", "0,0,0,0,0"),
        ("X[mm],Y[mm],U[mm],V[mm],X[Pixels],Y[Pixels],U[Pixels],V[Pixels]", ",7,7,7,7", ""),
        *(("x,y,u,v", "", f"5,5,{value},{value}") for value in (999, 99999, -32768, 1e10, -1e20)),
        ("x,y,u,v", "", "Mean,1,1,1\nStd. Dev.,1,1,1"),
    ],
)
def test_more_habits_of_programs(read, header, good, bad):
    text = header + "\n" + lines(PLATE, ",").replace("\n", good + "\n") + bad
    assert_allclose(rows(read(text)), PLATE)


def test_an_export_that_is_cut_short(read, caplog):
    for name in "comsol_um.txt", "davis.txt":
        read("\n".join((FILES / name).read_text().split("\n")[:-3]))
    assert caplog.text.count("10 rows, but its header states 12") == 2
    with pytest.raises(InputError, match="its last, is incomplete"):
        read((FILES / "abaqus.rpt").read_text()[:1200])


@pytest.mark.parallel([1, 2])
def test_every_rank_gets_the_account_and_the_choice():
    data = fi.read_points(FILES / "vic3d.csv", dim=2)
    assert "VIC-3D" in str(data.account) and data.dropped == 2
    with pytest.raises(InputError, match="2 frames"):
        fi.read_points(FILES / "comsol_times.txt")


@real
@pytest.mark.parametrize(
    ("name", "used", "dropped"),
    [
        ("vic3d.csv", 879, 321),
        ("davis.txt", 1566, 2530),
        ("openpiv.txt", 2511, 2466),
        ("dice.txt", 691, 93),
    ],
)
def test_real_exports_lose_their_invalid_rows(name, used, dropped):
    data = fi.read_points(REAL / name, comm=SELF)
    assert (len(data.points), data.dropped) == (used, dropped)
    if name == "vic3d.csv":
        ends = [f(own[:, 0]) for own in (data.points, data.values) for f in (np.min, np.max)]
        assert_allclose(ends, [-18.565, 1.917, 3.870, 4.084], atol=5e-4)


@real
@pytest.mark.parametrize("name", ["comsol.txt", "comsol.csv"])
def test_real_exports_of_comsol(name):
    columns = {f"u{axis}": f"pabe.I{axis}" for axis in "xyz"}
    data = fi.read_points(REAL / name, columns=columns, frame="freq=500", comm=SELF)
    truth = np.loadtxt(REAL / "comsol.txt", comments="%")
    assert_allclose(rows(data), truth[:, [0, 1, 2, 6, 7, 8]], rtol=1e-15)


@real
def test_a_real_file_of_matlab_7_3():
    table = read_table(REAL / "matlab_v73.mat#data.arr_two_three", unnamed=lambda count: "ab")
    assert table.lengths("ab")[0].tolist() == [[1, 2], [3, 4], [5, 6]]


def test_minutes_beside_seconds_are_converted(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path, unit in zip(paths, ("s", "min"), strict=True):
        path.write_text(f"x,t [{unit}],u\n0,2,1\n1,3,1\n")
    assert fi.read_points(paths).times.tolist() == [2, 3, 120, 180]
