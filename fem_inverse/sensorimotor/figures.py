"""The pictures of identified costs and noise."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fem_inverse.arrays import Array
from fem_inverse.plot import style
from fem_inverse.results.contents import Picture
from fem_inverse.sensorimotor.moments import Moments
from fem_inverse.sensorimotor.objective import Objective

_MOST_TRIALS, _COLUMNS = 150, 4


def pictures(
    objective: Objective,
    data: Moments,
    predicted: Moments,
    vaf: Mapping[str, float],
    parameters: pd.DataFrame,
    history: pd.DataFrame,
) -> Iterator[Picture]:
    caption = "Each with its variance accounted for."
    yield Picture(
        "moments", "Means and variances", caption, partial(_moments, data, predicted, vaf)
    )
    if data.trials is not None:
        caption = f"Up to {_MOST_TRIALS} of them, with the predicted mean."
        yield Picture("trials", "Trials", caption, partial(_trials, data, predicted.mean))
    caption = "Open markers are not determined by the data."
    yield Picture("parameters", "Parameters", caption, partial(_parameters, parameters))
    caption = "J + 1 as one parameter is scaled and the others stay. Negligible ones are left out."
    draw = partial(_slices, objective, parameters)
    yield Picture("slices", "Slices through the optimum", caption, draw)
    caption = "Where each ended, in the order of their starts."
    yield Picture("history", "Local runs", caption, partial(_history, history))


def _panels(count: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    columns = min(columns, max(count, 1))
    rows = -(-max(count, 1) // columns)
    figure = style.canvas(max(5.0, 11.6 * columns / max(columns, _COLUMNS)), height * rows + 0.4)
    panels = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for axes in panels[count:]:
        axes.remove()
    return figure, panels[:count]


def _moments(data: Moments, model: Moments, vaf: Mapping[str, float]) -> Figure:
    predicted = model.series()
    shown = {
        name: values
        for name, values in data.series().items()
        if name in vaf or not name.startswith("cov_")
    }
    figure, panels = _panels(len(shown), min(len(data.names), _COLUMNS), 2.6)
    for axes, (name, values) in zip(panels, shown.items(), strict=True):
        axes.plot(data.times, values, "o", color=style.GREY, ms=3, label="measured")
        axes.plot(data.times, predicted[name], color=style.ORANGE, label="predicted")
        fit = f"{vaf[name]:.3f}" if name in vaf else "no weight"
        axes.set_title(style.plain(f"{name}: {fit}"))
        axes.ticklabel_format(axis="y", scilimits=(-2, 3))
        style.chart(axes, "time", "")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False)
    return figure


def _trials(data: Moments, mean: Array) -> Figure:
    assert data.trials is not None
    trials, planar = data.trials[:_MOST_TRIALS], data.names[:2] == ("x", "y")
    figure, panels = _panels(len(data.names) + planar, 5, 3.0)
    faint = {"color": style.GREY, "lw": 0.5, "alpha": 0.35}
    if planar:
        panels[0].plot(trials[:, :, 0].T, trials[:, :, 1].T, **faint)
        panels[0].plot(*mean.T[:2], color=style.ORANGE)
        panels[0].set_aspect("equal", adjustable="datalim")
        style.chart(panels[0], "x", "y")
    for k, (axes, name) in enumerate(zip(panels[planar:], data.names, strict=True)):
        axes.plot(data.times, trials[:, :, k].T, **faint)
        axes.plot(data.times, mean[:, k], color=style.ORANGE)
        style.chart(axes, "time", name)
    return figure


def _parameters(table: pd.DataFrame) -> Figure:
    figure, axes = style.panel(8.0, 1.0 + 0.24 * len(table))
    rows = np.arange(len(table))
    sizes = abs(table.value).where(table.status != "negligible").where(lambda size: size > 0)
    sure = table.status.isin(["determined", "reference", "fixed"])
    if "low" in table:
        axes.hlines(
            rows,
            table.low.clip(lower=sizes.min() / 10),
            table.high.clip(upper=sizes.max() * 10),
            color=style.GREY,
        )
    axes.plot(sizes.where(sure), rows, "o", color=style.BLUE)
    axes.plot(sizes.where(~sure), rows, "o", color=style.BLUE, markerfacecolor="white")
    if "truth" in table:
        axes.plot(
            abs(table.truth).where(table.truth != 0), rows, "x", color=style.ORANGE, label="true"
        )
        axes.legend(frameon=False)
    axes.set(xscale="log", ylim=(len(table) - 0.5, -0.5))
    axes.set_yticks(rows, map(style.plain, table.name))
    axes.secondary_yaxis("right").set_yticks(rows, table.status)
    style.chart(axes, "size", "")
    return figure


def _slices(objective: Objective, table: pd.DataFrame) -> Figure:
    factors = np.geomspace(0.1, 10, 13)
    shown = [k for k, word in enumerate(table.status) if word not in ("fixed", "negligible")][:30]
    figure, panels = _panels(len(shown), 6, 1.7, sharex=True, sharey=True)
    for axes, k in zip(panels, shown, strict=True):
        thetas = np.tile(table.value.to_numpy(), (len(factors), 1))
        thetas[:, k] *= factors
        values = np.clip([objective.misfit(theta, 1e-5) for theta in thetas], 1e-8, 1e3)
        axes.loglog(factors, values, color=style.BLUE)
        axes.set_title(style.plain(table.index[k]), fontsize=9)
        axes.minorticks_off()
        style.chart(axes, "", "")
    figure.supxlabel("factor", fontsize=10)
    figure.supylabel("J + 1", fontsize=10)
    return figure


def _history(history: pd.DataFrame) -> Figure:
    figure, axes = style.panel(6.4, 3.2)
    axes.semilogy(history.iteration, history.objective + 1, "o", color=style.GREY, ms=4)
    axes.step(history.iteration, history.best + 1, where="post", color=style.BLUE, label="best")
    style.counting(axes.xaxis)
    axes.legend(frameon=False)
    style.chart(axes, "local run", "J + 1")
    return figure
