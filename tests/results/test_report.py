"""How a report words and lays out what it is given."""

import re

import pandas as pd
import pytest

from fem_inverse.plot import style
from fem_inverse.results.contents import Contents, Picture, span
from fem_inverse.results.images import png
from fem_inverse.results.report import report

SUMMARY = {
    "task": "a",
    "converged": True,
    "iterations": 1,
    "ranks": 1,
    "timings": {},
    "versions": {},
}


@pytest.mark.parametrize(
    ("ends", "text"),
    [((-5.8e-15, 2.5), "0 to 2.5"), ((-3e-20, 1e-19), "-3e-20 to 1e-19"), ((0, 0), "0 to 0")],
)
def test_a_range_shows_rounding_as_zero(ends, text):
    assert span(*ends) == text


def test_only_a_later_wide_figure_keeps_a_least_width():
    figures = [style.panel(width, 3)[0] for width in (10, 5, 10)]
    images = [(Picture("a", "A", "", None), png(figure)) for figure in figures]
    page = report("T", SUMMARY, images, Contents([], {"t": pd.DataFrame()}, answer="3 ± 1"), None)
    main, narrow, wide = map(int, re.findall(r'style="min-width: (\d+)px', page))
    assert main == narrow == 0
    assert wide == pytest.approx(700, rel=0.05)
    assert "3\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}1" in page
