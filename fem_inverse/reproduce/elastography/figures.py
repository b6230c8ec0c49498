"""The figures beside the thesis' tables."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_inverse.optimize.protocol import Minimum
from fem_inverse.plot import style
from fem_inverse.plot.fields import field_figure
from fem_inverse.reproduce.findings import Row
from fem_inverse.results.contents import Picture
from fem_inverse.results.fields import gather_grid


def coefficients(name: str, title: str, caption: str, fields: Mapping[str, Any]) -> Picture:
    """Functions side by side, under their titles. Collective."""
    grid: Any = gather_grid({f"field{i}": field for i, field in enumerate(fields.values())})
    titles = {f"field{i}": heading for i, heading in enumerate(fields)}
    return Picture(name, title, caption, partial(field_figure, grid, titles, "coefficient"))


def noise_figure(series: Mapping[str, Sequence[tuple[float, Row]]]) -> Figure:
    """For each objective, the errors of its rows against their noise levels."""
    figure, axes = style.panel(7, 4.2, xscale="log", yscale="log")
    for colour, (name, entries) in zip(style.COLOURS, series.items(), strict=True):
        levels, published, computed = np.array(
            [(level, row.published, row.computed) for level, row in entries]
        ).T
        axes.plot(levels, computed, ".-", color=colour, label=f"{name}, computed")
        axes.plot(levels, published, "o", color=colour, mfc="none", ms=9, label=f"{name}, thesis")
    style.chart(axes, "noise level", "L2 error of the coefficient")
    axes.legend(frameon=False)
    return figure


def descent_figure(runs: Mapping[str, Minimum], steps: str = "linear") -> Figure:
    """The fall of the gradient in each run. `steps` is the scale of the horizontal axis."""
    figure, axes = style.panel(8, 4.2, xscale=steps, yscale="log")
    for name, run in runs.items():
        norms = np.array([step.gradient_norm for step in run.history])
        axes.plot(norms / norms[0], ".-" if len(norms) < 100 else "-", linewidth=1, label=name)
    axes.set_xlim(left=0)
    style.chart(axes, "step", "gradient norm over its first value")
    figure.legend(loc="outside right center", frameon=False)
    return figure
