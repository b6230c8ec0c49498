"""Time series of data and fit at some sensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_inverse.arrays import Array
from fem_inverse.plot import style

_SENSORS, _MOST_MARKS = 6, 400


def _far_apart(places: Array, first: int) -> list[int]:
    """Some of the places, each as far as may be from those before."""
    chosen, distances = [first], np.full(len(places), np.inf)
    while len(chosen) < min(_SENSORS, len(places)):
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return sorted(chosen)


def series_figure(
    points: Array, times: Array, names: Sequence[str], measured: Array, predicted: Array
) -> Figure:
    """For each component, data as dots and the fit as lines, beside the residual.

    Rows are sorted by time at each point. Of a probe that moves, all rows make one series.
    """
    places, sensor = np.unique(points, axis=0, return_inverse=True)
    if moving := 2 * len(places) > len(points):
        series = {"all points": np.argsort(times)}
    else:
        peaks = np.zeros(len(places))
        np.maximum.at(peaks, sensor.ravel(), abs(predicted).max(axis=1))
        lively = np.flatnonzero(peaks >= min(0.2 * peaks.max(), np.sort(peaks)[-_SENSORS:][0]))
        series = {
            ", ".join(
                f"{axis} = {x:.3g}" for axis, x in zip("xyz", places[k], strict=False)
            ): np.flatnonzero(sensor.ravel() == k)
            for k in lively[_far_apart(places[lively], int(peaks[lively].argmax()))]
        }
    figure = style.canvas(10.4, 3.9 * len(names) + 0.5)
    panels = figure.subplots(len(names), 2, squeeze=False, width_ratios=[3, 2])
    for (left, right), name, data, fit in zip(panels, names, measured.T, predicted.T, strict=True):
        right.axhline(0, color=style.GREY, linewidth=0.8)
        for k, (label, rows) in enumerate(series.items()):
            some = rows[:: 1 + len(rows) // _MOST_MARKS]
            dots = {"color": f"C{k}", "markersize": 4 if len(some) < 60 else 2.5}
            left.plot(times[some], data[some], "o", **dots, alpha=0.6)
            left.plot(
                times[rows],
                fit[rows],
                "+" if moving else "-",
                color=f"C{k}",
                linewidth=1.3,
                label=label,
            )
            right.plot(times[some], (fit - data)[some], "o", **dots)
        for axes, label in (left, f"{name}: data as dots, and fit"), (right, style.RESIDUAL):
            axes.set_xscale("log" if style.crowds_at_zero(times) else "linear")
            style.chart(axes, "t", label)
    where: dict[str, Any] = {"loc": "outside lower center", "ncols": 3, "frameon": False}
    figure.legend(*panels[0, 0].get_legend_handles_labels(), **where)
    if len(places) > len(series) > 1:
        figure.suptitle(f"{len(series)} of {len(places):,} sensors", fontsize=11)
    return figure
