import json
import sys
from math import nan
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from mpi4py import MPI

from fem_inverse import InputError
from fem_inverse.cli.comparisons import show_finding
from fem_inverse.plot import style
from fem_inverse.reproduce import topics
from fem_inverse.reproduce.findings import Comparison, Row, Skipped, Tolerance
from fem_inverse.results.contents import Picture

TENTH = Tolerance(0.1)


@pytest.mark.parametrize(
    ("row", "verdict", "why"),
    [
        (Row("", -10, -10.9, TENTH, excuse="x"), "reproduced", "within 10 %"),
        (Row("", 10, 11.1, TENTH, excuse="a typo"), "not reproduced", "not within 10 %: a typo"),
        (Row("", 5, 7, Tolerance(0.1, 2)), "reproduced", "within 2 or 10 %"),
        (Row("", 10, 9, TENTH, fitted="h = 2"), "fitted", "within 10 %, with h = 2"),
        (Row("", 10, 8, TENTH, fitted="h = 2"), "not reproduced", "the cause is unknown"),
        (Row("", 10, nan, TENTH), "not reproduced", "not within 10 %"),
        (Row("", None, 1, excuse="it is illegible"), "not reproducible", "it is illegible"),
        (Row.not_run("", 1), "not run", "--quick"),
        (Row("", 1, None), "not reproducible", "lacks"),
    ],
)
def test_the_verdict_follows_from_the_values(row, verdict, why):
    assert row.verdict == verdict
    assert why in row.why


def circle(comm, quick):
    rows = [Row("[red]pi <b>", 3.14, 22 / 7, TENTH), Row("tau", 6.28, 3, TENTH), Row("e", None, 2)]
    yield Comparison("constants", "Constants in $", rows, "By fractions.")
    yield Picture("blank", "Nothing", "", lambda: style.canvas(1, 1))
    yield Skipped("digits") if quick else Comparison("digits", "Digits", [Row("first", 3, 3)])


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "circle", SimpleNamespace(findings=circle))
    monkeypatch.setattr(topics, "TOPICS", {"circle": "circle", "disc": "circle"})
    return MPI.COMM_WORLD.bcast(tmp_path) / "out"


@pytest.mark.parallel([1, 2])
def test_all_topics_are_saved_side_by_side(folder):
    topics.reproduce(None, folder)
    summary = json.loads((folder / "summary.json").read_text())
    counts = [
        summary[key] for key in ("reproduced", "fitted", "not_reproduced", "not_reproducible")
    ]
    assert (summary["topics"], counts, summary["skipped"]) == (["circle", "disc"], [4, 0, 2, 2], [])
    assert summary["published"] == 6
    assert {"verdicts.png", "circle_blank.png", "disc_digits.csv"} <= set(summary["files"])
    table = pd.read_csv(folder / "disc_constants.csv")
    assert list(table.verdict) == ["reproduced", "not reproduced", "not reproducible"]
    assert table.computed[0] == pytest.approx(22 / 7) and pd.isna(table.published[2])
    page = (folder / "report.html").read_text()
    assert "pi &lt;b&gt;" in page and "By fractions." in page


def test_a_quick_run_prints_its_tables_and_what_it_skips(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder.parent)
    result, saved = topics.reproduce("disc", quick=True, watch=show_finding)
    assert saved == Path("results/reproduce-disc-001")
    assert result.summary()["skipped"] == ["disc: digits"]
    printed = " ".join(capsys.readouterr().out.split())
    assert "[red]pi <b> 3.14 3.143 reproduced within 10 %" in printed
    assert "Skipped by --quick, disc: digits" in printed


def test_bad_input_is_refused_before_any_work(folder):
    with pytest.raises(InputError, match="Did you mean 'circle'"):
        topics.reproduce("circel", folder, watch=pytest.fail)
    folder.mkdir()
    (folder / "notes.txt").touch()
    with pytest.raises(InputError, match="--force"):
        topics.reproduce("circle", folder, watch=pytest.fail)
