"""The pictures of a sensor design."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_inverse.arrays import Array
from fem_inverse.plot import style
from fem_inverse.plot.charts import history_figure
from fem_inverse.plot.fields import field_figure
from fem_inverse.results.contents import Picture
from fem_inverse.results.grids import Grid
from fem_inverse.sensors.layout import Layout
from fem_inverse.sensors.precision import Precision
from fem_inverse.sensors.sensitivities import Sensitivities

_LOOKS: dict[str, dict[str, Any]] = {
    "optimal": {"marker": "o", "facecolor": style.ORANGE, "edgecolor": "white"},
    "support": {"marker": "o", "facecolor": style.ORANGE, "edgecolor": "white"},
    "rounded": {"marker": "P", "facecolor": "black", "edgecolor": "white"},
    "existing": {"marker": "s", "facecolor": "white", "edgecolor": "black"},
    "compared": {"marker": "^", "facecolor": "#cfd6df", "edgecolor": "black"},
}
_G = "optimality function g"


def sensor_picture(
    layouts: Mapping[str, Layout], source: Sensitivities, grid: Grid | None, points: Array | None
) -> Picture:
    """`points` are those of all candidates."""
    size = "stem's height" if points is None or points.shape[1] == 1 else "disc's area"
    caption = f"A {size} shows the weight.{_view(points)}"
    caption = caption if len(layouts["optimal"]) else "At this cost no measurement pays."
    draw = partial(_sensors, layouts, source, grid, points)
    return Picture("sensors", "Where to measure", caption, draw)


def std_pictures(layouts: Mapping[str, Layout], grid: Grid | None) -> Iterator[Picture]:
    """Of each field, with the sensors that leave it."""
    chosen = "rounded" if "rounded" in layouts else "optimal"
    shown = {name: layouts[name] for name in (chosen, "existing") if layouts.get(name)}
    for name in grid.point_data if grid else ():
        if name.partition("_")[0] == "std":
            title = "The deviation after the experiment" + name[3:].replace("_", ": ", 1)
            caption = "It is that of the logarithm, if that is the unknown."
            yield Picture(name, title, caption, partial(_deviation, grid, name, shown))


def _deviation(grid: Grid | None, name: str, layouts: dict[str, Layout]) -> Figure:
    assert grid is not None
    figure = field_figure(grid, {name: ""}, "std")
    return _marked(figure, layouts) if _maps(figure) and layouts else figure


def optimality_picture(
    support: Layout,
    level: float,
    grid: Grid | None,
    points: Array | None,
    gains: Array,
    labels: Sequence[str] | None,
) -> Picture:
    caption = (
        "The gain from a little more weight at each candidate. At the optimum it nowhere "
        f"exceeds the level {level:.6g}, and meets it on the support.{_view(points)}"
    )
    draw = partial(_optimality, support, level, grid, points, gains, labels)
    return Picture("optimality", "Optimality function", caption, draw)


def charts(precisions: Mapping[str, Precision], history: pd.DataFrame) -> Iterator[Picture]:
    if precisions and np.isfinite(precisions["optimal"].variances).sum() > 1:
        caption = "The 95 % regions of the error in pairs of parameters."
        yield Picture("ellipses", "Confidence", caption, partial(_ellipses, precisions))
    if len(history) > 1:
        caption = "The certified bound on the distance from the optimum, and the points in use."
        yield Picture("history", "Convergence", caption, partial(_history, history))


def _view(points: Array | None) -> str:
    return " Sensors are projected on each plane." * (points is not None and points.shape[1] == 3)


def _sensors(
    layouts: Mapping[str, Layout], source: Sensitivities, grid: Grid | None, points: Array | None
) -> Figure:
    layouts = {name: _placed(layout, points) for name, layout in layouts.items() if len(layout)}
    grid = grid and _measured(grid, source.component)
    if points is None or points.shape[1] == 1:
        return _stems(source, layouts, grid, points)
    figure = _field(grid, "state", "state") or _dots(points)
    return _marked(figure, layouts)


def _measured(grid: Grid, component: int | None) -> Grid:
    """With one component as its "state". They count through all the fields of a mixed state."""
    if component is None:
        return grid
    fields = grid.fields
    names = [name for name in fields if re.fullmatch(r"state(_sub\d+)*", name)]
    names.sort(key=lambda name: [*map(int, name.split("_sub")[1:])])
    columns = [(name, own) for name in names for own in np.atleast_2d(fields[name].T)]
    name, values = columns[component]
    if name in grid.cell_data:
        return replace(grid, point_data={}, cell_data={"state": values})
    return replace(grid, point_data={"state": values}, cell_data={})


def _placed(layout: Layout, points: Array | None) -> Layout:
    """The layout with coordinates, if the candidates have any."""
    if points is None or layout.points is not None:
        return layout
    return Layout(points[layout.rows], layout.weights)


def _abscissa(layout: Layout) -> Any:
    return layout.rows if layout.points is None else layout.points[:, 0]


def _stems(
    source: Sensitivities, layouts: dict[str, Layout], grid: Grid | None, points: Array | None
) -> Figure:
    figure = style.canvas(7.5, 3.8 if grid is None else 5.4)
    panels = figure.subplots(1 + (grid is not None), sharex=True, squeeze=False)[:, 0]
    axes = panels[-1]
    if grid is not None and (state := grid.fields.get("state")) is not None:
        x = (
            grid.points[grid.cells, 0].mean(axis=1)
            if "state" in grid.cell_data
            else grid.points[:, 0]
        )
        order = np.argsort(x, kind="stable")
        panels[0].plot(x[order], state[order], color=style.BLUE)
        style.chart(panels[0], "", "state")
    for name, layout in layouts.items():
        x = _abscissa(layout)
        colour, layer = (style.ORANGE, 2.5) if name == "optimal" else ("#cfd6df", 2)
        axes.vlines(x, 0, layout.weights, color=colour, zorder=layer)
        axes.scatter(x, layout.weights, 60, label=name, zorder=3, **_LOOKS[name])
    ends = (0, source.shape[0] - 1) if points is None else points[:, 0]
    axes.plot([np.min(ends), np.max(ends)], [0, 0], color=style.GREY, linewidth=0.8)
    style.chart(axes, _along(axes, points, source.labels), "weight")
    return _with_legend(figure, axes)


def _optimality(
    support: Layout,
    level: float,
    grid: Grid | None,
    points: Array | None,
    gains: Array,
    labels: Sequence[str] | None,
) -> Figure:
    if points is not None and points.shape[1] > 1:
        title = f"{_G}, level {level:.4g}"
        figure = _field(grid, "optimality", title) or _dots(points, gains, title)
        return _marked(figure, {"support": support} if len(support) else {})
    x = np.arange(len(gains)) if points is None else points[:, 0]
    order, (figure, axes) = np.argsort(x), style.panel(7.5, 3.8)
    if len(x) > style.MOST_MARKS:  # the highest of each run of candidates
        order = np.array([run[gains[run].argmax()] for run in np.array_split(order, 2000)])
    axes.plot(x[order], gains[order], color=style.BLUE, marker="." if len(x) <= 100 else "")
    axes.axhline(level, color=style.GREY, linestyle="--", label="level")
    if len(support):
        look = _LOOKS["support"]
        axes.scatter(_abscissa(support), gains[support.rows], 60, label="support", zorder=3, **look)
    axes.set_ylim(0, 1.08 * max(level, gains.max()))
    style.chart(axes, _along(axes, points, labels), _G)
    return _with_legend(figure, axes)


def _along(axes: Axes, points: Array | None, labels: Sequence[str] | None) -> str:
    """Mark the candidates on the abscissa, and return its label."""
    if points is not None:
        return "x"
    style.counting(axes.xaxis)
    if labels:
        some = range(0, len(labels), 1 + len(labels) // 12)
        axes.set_xticks(some, [style.plain(labels[k]) for k in some], rotation=40, ha="right")
    return "" if labels else "row"


def _field(grid: Grid | None, name: str, title: str) -> Figure | None:
    """Maps of a field to draw sensors on, or None if it does not fill any."""
    if grid is None or name not in grid.fields:
        return None
    if name in grid.point_data and not np.isfinite(grid.point_data[name][grid.cells]).all(1).any():
        return None

    label = "g" if name == "optimality" else name
    title = title if grid.dimension < 3 else name.capitalize()
    figure = field_figure(grid, {name: title}, label)
    return figure if _maps(figure) else None


def _dots(points: Array, values: Array | None = None, title: str = "candidates") -> Figure:
    """The candidates on each coordinate plane, the highest values in front."""
    planes = list(combinations(range(points.shape[1]), 2))
    margin = 0.04 * (np.ptp(points, axis=0).max() or 1.0)
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    order = np.arange(len(points)) if values is None else np.argsort(values)
    order = order[:: -(1 + len(points) // style.MOST_MARKS)][::-1]
    look: dict[str, Any] = {"color": "#cfd6df"}
    if values is not None:
        scale = style.sequential(values)
        look = {"color": scale.to_rgba(values[order])}
    height = 1.4 + style.map_size(high - low, 5.4, 4.2)[1]
    figure = style.canvas(*((6.8, height) if len(planes) == 1 else (12.5, 4.2)))
    panels = figure.subplots(1, len(planes), squeeze=False)[0]
    for axes, plane in zip(panels, map(list, planes), strict=True):
        axes.scatter(*points[order][:, plane].T, np.clip(4e4 / len(order), 4, 90), **look)
        style.frame(axes, low[plane], high[plane], "".join("xyz"[i] for i in plane), title)
    if values is not None:
        style.colour_bar(panels[-1], scale, "g")
    return figure


def _maps(figure: Figure) -> list[Axes]:
    """The panels whose axes are two coordinates."""
    flat = [axes for axes in figure.axes if axes.name != "3d"]
    return [axes for axes in flat if {axes.get_xlabel(), axes.get_ylabel()} <= set("xyz")]


def _marked(figure: Figure, layouts: dict[str, Layout]) -> Figure:
    maps = _maps(figure)
    for axes in maps:
        plane = ["xyz".index(label) for label in (axes.get_xlabel(), axes.get_ylabel())]
        for name, layout in layouts.items():
            assert layout.points is not None
            area = np.full(len(layout), np.clip(3000 / len(layout), 10, 45))
            if name == "optimal":
                largest = np.clip(6000 / len(layout), 60, 360) / len(maps) ** 0.5
                area = np.maximum(largest * layout.weights / layout.weights.max(), 6)
            places = np.pad(layout.points, ((0, 0), (0, 2)))[:, plane]
            look = {"label": name, "linewidth": 0.9, "clip_on": False, "zorder": 3}
            axes.scatter(*places.T, area, **look, **_LOOKS[name])
    return _with_legend(figure, maps[0])


def _with_legend(figure: Figure, axes: Axes) -> Figure:
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        where: dict[str, Any] = {"loc": "outside lower center", "ncols": len(handles)}
        for handle in figure.legend(handles, labels, frameon=False, **where).legend_handles:
            if handle is not None and hasattr(handle, "set_sizes"):
                handle.set_sizes([60])
    return figure


def _ellipses(precisions: Mapping[str, Precision]) -> Figure:
    """All pairs of three parameters: the least certain ones, if there are more."""
    result = precisions["optimal"]
    order = np.argsort(-result.variances, kind="stable")
    chosen = sorted(order[np.isfinite(result.variances[order])][:3].tolist())
    pairs = list(combinations(chosen, 2))
    looks = {
        "optimal": (style.ORANGE, "-"),
        "rounded": ("black", ":"),
        "compared": (style.BLUE, "--"),
    }
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.array([np.cos(angles), np.sin(angles)])
    figure = style.canvas(3.9 * len(pairs) + 0.4, 4.0)
    panels = figure.subplots(1, len(pairs), squeeze=False)[0]
    for axes, pair in zip(panels, pairs, strict=True):
        for name, precision in precisions.items():
            if np.isfinite(precision.variances[list(pair)]).all():
                outline = precision.ellipsoid(0.95, pair).factor @ circle
                axes.plot(*outline, color=looks[name][0], linestyle=looks[name][1], label=name)
        axes.ticklabel_format(scilimits=(-2, 4))
        axes.locator_params(nbins=5)
        style.chart(axes, *(f"error in {result.names[i]}" for i in pair))
    return _with_legend(figure, panels[0])


def _history(history: pd.DataFrame) -> Figure:
    figure = history_figure(history, {"gap": "gap", "support": "support points"})
    gap, support = figure.axes
    known = history[history["gap"] > 0]
    if len(known):  # joined across the iterations without a certificate
        gap.lines[0].set_data(known["iteration"], known["gap"])
    support.set_yscale("linear")
    support.set_ylim(0, 1.1 * max(history["support"].max(), 1))
    style.counting(support.yaxis)
    return figure
