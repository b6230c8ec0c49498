"""Charts of a few numbers: a convergence history, and values beside their references."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from fem_inverse.plot import style


def history_figure(history: pd.DataFrame, labels: Mapping[str, str]) -> Figure:
    """A panel for each column that `labels` names, against the column ``iteration``.

    Where that count starts again, a new stage follows on the right, behind a dotted line. The
    scale is logarithmic unless values are negative or close together.
    """
    counts = history["iteration"].to_numpy(dtype=float)
    steps = np.diff(counts, prepend=counts[0])
    starts = np.flatnonzero(steps[1:] <= 0) + 1
    x = counts[0] + np.maximum(steps, 0).cumsum()
    figure = style.canvas(4.8 * len(labels), 3.3)
    panels = figure.subplots(1, len(labels), squeeze=False)[0]
    for axes, (column, label) in zip(panels, labels.items(), strict=True):
        y = history[column].to_numpy(dtype=float)
        stages = np.insert(x, starts, np.nan), np.insert(y, starts, np.nan)
        axes.plot(*stages, color=style.BLUE, marker="o" if len(x) <= 80 else "", markersize=4)
        for start in starts:
            axes.axvline(x[start], color=style.GREY, linestyle=":", linewidth=0.8)
        known = style.finite(y)
        if known.min() >= 0 and known.max() > 5 * known[known > 0].min(initial=np.inf):
            axes.set_yscale("log", nonpositive="mask")
        style.counting(axes.xaxis)
        style.chart(axes, "iteration, over all stages" if len(starts) else "iteration", label)
    return figure


def values_figure(series: Mapping[str, ArrayLike], label: str) -> Figure:
    """Bars for each entry of equally long lists of numbers, grouped by index."""
    figure, axes = style.panel(7, 3.6)
    width = 0.7 / len(series)
    for i, (name, values) in enumerate(series.items()):
        heights = np.asarray(values, dtype=float)
        heights = np.where(np.isfinite(heights), heights, np.nan)
        x = np.arange(len(heights)) + width * (i - (len(series) - 1) / 2)
        bars = axes.bar(x, heights, width, color=style.COLOURS[i % 3], label=style.plain(name))
        if len(heights) * len(series) <= 12:
            axes.bar_label(bars, fmt="%.4g", padding=2, fontsize=9)
    style.counting(axes.xaxis)
    axes.margins(y=0.12)
    style.chart(axes, "index", label)
    if len(series) > 1:
        figure.legend(loc="outside upper center", ncols=len(series), frameon=False)
    return figure
