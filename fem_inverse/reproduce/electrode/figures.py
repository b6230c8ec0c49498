"""The figures beside the paper's values."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from fem_inverse.plot import style

_LINES: dict[str, dict[str, Any]] = {
    "global": {"color": style.GREY, "marker": "^"},
    "mesh-adaptive": {"color": style.ORANGE, "marker": "s", "markersize": 8, "fillstyle": "none"},
    "fully-adaptive": {"color": style.BLUE, "marker": "o", "markersize": 4},
}


def algorithms_figure(runs: Mapping[str, pd.DataFrame]) -> Figure:
    """The error and the solves so far against the nodes, for each algorithm."""
    figure = style.canvas(10, 4)
    left, right = figure.subplots(1, 2)
    for name, meshes in runs.items():
        left.loglog(meshes["nodes"], meshes["error"].abs(), label=name, **_LINES[name])
        right.semilogx(meshes["nodes"], meshes["kkt_solves"], **_LINES[name])
    style.chart(left, "nodes", "error in the goal")
    style.chart(right, "nodes", "Newton and dual solves so far")
    right.set_ylim(bottom=0)
    style.counting(right.yaxis, 7)
    figure.legend(loc="outside upper center", ncols=len(runs), frameon=False)
    return figure


def damping_figure(table: pd.DataFrame) -> Figure:
    """The moduli of the error and of both estimates, by iteration."""
    figure, axes = style.panel(6.5, 4)
    for column, colour in zip(table.columns[:3], style.COLOURS, strict=True):
        axes.semilogy(table[column].abs(), color=colour, marker="o", markersize=4, label=column)
    axes.set_xticks(table.index[1::2])
    style.chart(axes, "iteration", "modulus")
    axes.legend(frameon=False)
    return figure
