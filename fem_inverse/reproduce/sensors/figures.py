"""The figures beside the paper's values."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fem_inverse.plot import style
from fem_inverse.sensors.layout import Layout

type Curves = Mapping[str, tuple[pd.DataFrame, float]]

_ROUNDING = 1e-13  # of the objective


def convergence_figure(groups: Mapping[str, Curves]) -> Figure:
    """Residual and support by iteration, in a row for each group of (history, optimum)."""
    figure = style.canvas(11, 3.7 * len(groups))
    panels = figure.subplots(len(groups), 2, squeeze=False)
    for (title, curves), (left, right) in zip(groups.items(), panels, strict=True):
        for name, (history, optimum) in curves.items():
            steps = history["iteration"] + 1
            residual = (history["objective"] - optimum).clip(lower=_ROUNDING * abs(optimum))
            left.loglog(steps, residual, linewidth=1.3, label=name)
            right.semilogx(steps, history["support"], linewidth=1.3)
        right.set_ylim(bottom=0)
        style.counting(right.yaxis, 7)
        for axes, label in (left, "objective minus optimum"), (right, "support points"):
            style.chart(axes, "iteration", label)
            axes.set_title(title, fontsize=11)
            axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(*left.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def layouts_figure(layouts: Mapping[str, Layout]) -> Figure:
    """Designs on the unit square, side by side."""
    figure = style.canvas(3.4 * len(layouts), 3.6)
    panels = figure.subplots(1, len(layouts), squeeze=False)[0]
    for axes, (title, layout) in zip(panels, layouts.items(), strict=True):
        x, y = np.asarray(layout.points).T
        areas = 1200 * layout.weights / layout.mass
        axes.scatter(x, y, areas, style.BLUE, linewidths=0, clip_on=False)
        style.frame(axes, np.zeros(2), np.ones(2), "xy", title)
    return figure
