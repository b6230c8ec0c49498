import csv
import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from mpi4py import MPI
from numpy.testing import assert_array_equal

from fem_inverse.errors import InputError
from fem_inverse.io import text
from fem_inverse.io.tables import read_table, write_table
from fem_inverse.parallel import from_root

CLEAN = "x,y,u\n0.5,1200.25,-0.004\n1.5,2,\n3,1e-3,1.234\n"
FULL = CLEAN.replace(",\n", ",NaN\n")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
COLUMNS = {"x": [0.5, 1.5, 3], "y": [1200.25, 2, 1e-3], "u": [-0.004, np.nan, 1.234]}
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "data.csv"


@pytest.fixture(scope="module")
def read(path):
    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path)

    return read


VARIANTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Gr\xf6\xdfe\n" + CLEAN).encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r").strip(),
    "decimal commas": GERMAN,
    "separator hint": "sep=;\n" + GERMAN,
    "tabs": GERMAN.replace(";", "\t"),
    "blanks": FULL.replace(",", "   ").replace("\n", " \n  "),
    "blanks and decimal commas": FULL.replace(",", " ").replace(".", ","),
    "aligned tabs": FULL.replace(",", "\t\t"),
    "padded": CLEAN.replace(",", " , "),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "thousands and decimal commas": GERMAN.replace("1200", "1.200"),
    "title": 'Plate 5", run 2, left\n\nFrame,12\nOperator,A,B\n' + CLEAN,
    "padded title": "Plate,,\n,,\n" + CLEAN,
    "title above blanks": "First plate test\n" + FULL.replace(",", " "),
    "comments": "# one, two, three\n" + CLEAN.replace("\n1.5", "\n# 9,9,9\n1.5"),
    "savetxt": "# A plate\n# x y u\n" + FULL[6:].replace(",", " "),
    "savetxt with commas": "# x y u\n" + CLEAN[6:],
    "no units": CLEAN.replace("u\n", "u\n-,-,\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "short row": CLEAN.replace(",\n", "\n"),
    "upper case": FULL.upper(),
    "spreadsheet error": CLEAN.replace(",\n", ",#N/A\n"),
    "typography": CLEAN.replace(",-", ",\N{MINUS SIGN}").replace(",\n", ",n/a\n"),
    "fortran": CLEAN.replace("1e-3", "1.0D-03"),
    "index column": ",x,y,u\n" + "".join(f"7,{row}\n" for row in CLEAN.split()[1:]),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(read, name):
    table = read(VARIANTS[name])
    assert [name.lower() for name in table.names] == list(COLUMNS)
    for column, values in COLUMNS.items():
        assert_array_equal(table.numbers(column), values)


@pytest.mark.parametrize(
    "content",
    [
        "x [mm],u(\xb5m),q\n1,500,2\n".encode("cp1252"),
        "x (mm) u [\xb5m] q [-]\n1 500 2\n",
        '"x\n[mm]","u\n[\xb5m]",q\n1,500,2\n',
        "x [mm],u [\xb5m],q\n1,500,2\n".encode() + b"# Zo\xeb\n",
        "x;u;q\nmm;\xb5m;\n1;500;2\n",
        "x u q\n[mm] [\xb5m] [1]\n1 500 2\n",
        "# x u q\n# mm \xb5m -\n1 500 2\n",
    ],
)
def test_units(read, content):
    table = read(content)
    assert [table.unit(name) for name in table.names] == ["mm", "\xb5m", None]
    values, unit = table.lengths(["x", "u"])
    assert (values.tolist(), unit) == ([[1, 0.5]], "mm")
    assert table.lengths(["x", "u"], to="m")[0].tolist() == [[1e-3, 5e-4]]


def test_lengths_are_converted_only_when_that_is_certain(read):
    table = read("a [px],b [pixels],c,d [mm],e [m]\n1,2,3,4,5\n")
    values, unit = table.lengths(["a", "b", "c"])
    assert (values.tolist(), unit) == ([[1, 2, 3]], "px")
    values, unit = table.lengths(["c"], to="mm")
    assert (values.tolist(), unit) == ([[3]], None)
    with pytest.raises(InputError, match="'a' is in px, which cannot be converted to mm"):
        table.lengths(["d", "a"])
    with pytest.raises(InputError, match="'c' has no unit"):
        table.lengths(["c", "d", "e"])


def test_text_and_line_numbers(read):
    table = read('Title\nID,note,x\n007,"two\nlines, quoted",1\n\n08,NA,2\n')
    assert (len(table), table.lines.tolist()) == (2, [3, 6])
    assert "id" in table and "z" not in table
    assert table.text("id") == ["007", "08"]
    assert table.text("note") == ["two\nlines, quoted", "NA"]


def test_names_that_differ_in_case_are_told_apart(read):
    table = read("X [mm],x [px]\n1,2\n")
    assert (table.numbers("X")[0], table.numbers("x")[0]) == (1, 2)


@pytest.mark.parametrize("encoding", ["cp1250", "cp1251", "cp437", "cp932", "cp936", "cp1253"])
def test_the_micro_sign_survives_code_pages(read, encoding):
    micro = "\xb5" if encoding in ("cp1250", "cp1251", "cp437") else "\u03bc"
    table = read(f"x [mm],u [{micro}m],a ({micro}V)\n1,500,2\n".encode(encoding))
    assert table.lengths(["x", "u"])[0].tolist() == [[1, 0.5]]
    assert table.quantity(["a"], "V").tolist() == [2e-6]


def test_cyrillic_units(read):
    table = read("x [\u043c\u043c];u [\u043c\u043a\u043c]\n1;500\n".encode("cp1251"))
    assert table.lengths(["x", "u"])[0].tolist() == [[1, 0.5]]


@seeded
@given(
    st.lists(st.tuples(st.integers(0, 99), st.none() | st.integers(0, 99)), min_size=1, max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from(["", "A title\n", "# a, comment\n\n"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
)
def test_gaps_do_not_change_the_layout(read, rows, separator, title, end, encoding):
    content = title + "x|y\n" + "".join(f"{x}|{'' if y is None else y}\n" for x, y in rows)
    table = read(content.replace("|", separator).replace("\n", end).encode(encoding))
    assert_array_equal(table.lengths(["x", "y"])[0], np.array(rows, dtype=float))


def test_a_single_column(read):
    assert read("x\n1,5\n2,25\n").numbers("x").tolist() == [1.5, 2.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n\nabc,3\n", "line 4, column 'x': 'abc' is not a number"),
        ("x,y\nTrue,2\n", "'True' is not a number"),
        ("x,y\n1,2\nx,y\n3,4\n", "line 3"),
        ("xx,y\n1,2\n", "Did you mean 'xx'? Choose from: xx, y"),
        ("x,y,x\n1,2,3\n", "2 columns are named 'x'"),
        ("x\ty\n1,234\t2\n", "'1,234' is ambiguous"),
        ("x;y\n1.234;2,5\n", "'1.234' is ambiguous"),
        ("x,y\n1,5,2,5\n", "Line 2 has 4 cells, but the header names 2"),
        ("x y u\n1 2 3\n4 5\n6 7 8\n", "Line 3 has 2 cells"),
        ('x,y\n1,"2\n3,4\n', "Line 2 has an unclosed quote"),
        ("1,2\n3,4\n", "no header"),
        ("x,y\n", "no rows"),
        (" \n", "is empty"),
        (b"PK\x03\x04\x14\x00\x06\x00", "binary"),
    ],
)
def test_bad_files_are_explained(read, content, message):
    with pytest.raises(InputError, match=r"data\.csv.*" + re.escape(message)):
        read(content).numbers("x")


def test_unusable_paths_are_explained(tmp_path, read, monkeypatch):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    cases = {"absent": "not exist", ".": "folder", "pipe": "ordinary", "loop": "cannot be read"}
    for name, message in cases.items():
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / name)
    monkeypatch.setattr(text, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read(CLEAN)


@pytest.mark.parallel([1, 2])
def test_a_table_reaches_every_rank(read):
    assert_array_equal(from_root(MPI.COMM_WORLD, lambda: read(GERMAN)).numbers("u"), COLUMNS["u"])


@pytest.mark.skipif("FEM_INVERSE_DATA" not in os.environ, reason="needs measured data")
def test_measured_data_agree_with_numpy():
    path = Path(os.environ["FEM_INVERSE_DATA"], "dic", "open_hole.csv")
    table = read_table(path)
    assert_array_equal(table.lengths(table.names)[0], np.loadtxt(path, delimiter=",", skiprows=1))


def test_written_text_is_no_spreadsheet_formula(path):
    write_table(path, {"=a": ["=1+1", "@b", "-1.5", 'c,"d"\r'], "n": [1, -2.5, None, True]})
    with path.open(newline="") as file:
        rows = list(csv.reader(file))
    assert rows[:3] == [["'=a", "n"], ["'=1+1", "1"], ["'@b", "-2.5"]]
    assert rows[3:] == [["-1.5", ""], ['c,"d"\r', "True"]]


def test_a_refused_write_leaves_the_earlier_file(tmp_path):
    write_table(tmp_path / "a.csv", {"x": np.array([0.1])})
    with pytest.raises(InputError, match="equal length"):
        write_table(tmp_path / "a.csv", {"x": [1], "y": [1, 2]})
    with pytest.raises(InputError, match="cannot be written"):
        write_table(tmp_path / "absent" / "a.csv", {"x": [1]})
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"x\n0.1\n"]


@seeded
@given(
    st.lists(st.tuples(st.floats(), st.floats()), min_size=1, max_size=8),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
)
def test_floats_come_back_exactly(path, read, rows, marks):
    x, y = np.array([*rows, (0.5, 0.5)]).T
    write_table(path, {"x": x, "y": y})
    table = read(path.read_text().translate(str.maketrans(",.", marks)))
    assert_array_equal([table.numbers("x"), table.numbers("y")], [x, y])


@seeded
@given(st.lists(st.text('ab1 ,;#%"\n\xe9', max_size=6).map(str.strip), min_size=1, max_size=4))
def test_text_comes_back(path, notes):
    write_table(path, {"note": notes, "x": [0.5] * len(notes), "y": [2] * len(notes)})
    assert read_table(path).text("note") == notes


@settings(seeded, max_examples=300)
@given(st.text('xy12.,;\t "#[]-\n\n', max_size=30).map("x,y\n".__add__) | st.binary(max_size=20))
def test_any_file_gives_a_table_or_a_message(read, content):
    with suppress(InputError):
        table = read(content)
        for name in table.names:
            assert len(table.text(name)) == len(table.numbers(name)) == len(table)


@pytest.mark.parametrize(
    ("names", "separator"), [("1", ","), ("1 2 3", ";"), ("0 1 2", " "), ("3 4 64 force", "\t")]
)
@pytest.mark.parametrize("title", ["", "A recording\n"])
def test_columns_may_be_named_by_numbers(read, title, names, separator):
    names = ["time_s", *names.split()]
    rows = [names, *([str(k + t) for k in range(len(names))] for t in (0, 0.5))]
    table = read(title + "".join(separator.join(row) + "\n" for row in rows))
    assert table.names == tuple(names)
    assert table.numbers(names[1]).tolist() == [1, 1.5]


@pytest.mark.parametrize("first", ["a,1,2\nb,3,4\n", "NaN,1,2\n0,3,4\n", "a,2,1\n0,3,4\n"])
def test_a_labelled_row_is_no_header(read, first):
    assert read("# n,x,y\n" + first).numbers("x")[1] == 3
    with pytest.raises(InputError, match="no header"):
        read(first)


@pytest.mark.parametrize(
    "values",
    [
        ["20240101", "20240102", "20240103.0"],
        ["2.0240101e+07", "2.0240102e+07"],
        ["1700000000.25", "1700000000.5"],
    ],
)
def test_large_numbers_choose_only_their_own_rows(path, values):
    path.write_text("x,date\n" + "".join(f"{k},{value}\n" for k, value in enumerate(values)))
    for k, value in enumerate(values):
        assert read_table(f"{path}#date={float(value)}").numbers("x").tolist() == [k]


def test_only_a_rounded_number_stands_for_the_chosen_one(path):
    path.write_text("x,t\n0,0.10000000149\n1,9.999999795e+10\n2,20240101\n")
    assert [read_table(f"{path}#t={t}").numbers("x")[0] for t in (0.1, 1e11)] == [0, 1]
    with pytest.raises(InputError, match="No row has t=20240102"):
        read_table(f"{path}#t=20240102")


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write_table("~/a.csv", {"x": [1, 2], "k": [3, 4]})
    assert read_table("~/a.csv#k=4").numbers("x").tolist() == [2]
    assert read_table("~/a.csv").numbers("x").tolist() == [1, 2]
    with pytest.raises(InputError, match="does not exist"):
        read_table("~$a.xlsx")


def test_masked_entries_are_written_as_missing(path):
    write_table(path, {"a": np.ma.array([0.1, -9], mask=[0, 1]), "n": np.ma.array([1, 2])})
    assert path.read_text() == "a,n\n0.1,1\nnan,2\n"
