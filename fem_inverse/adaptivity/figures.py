"""The pictures of an adaptive run."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from fem_inverse.plot import style
from fem_inverse.plot.fields import field_figure
from fem_inverse.results.contents import Picture
from fem_inverse.results.grids import Grid


def pictures(
    meshes: pd.DataFrame, tolerance: float | None, grid: Grid, fitted: Sequence[str]
) -> list[Picture]:
    caption = "The size of both parts of the estimate on each mesh, and the goal with its estimate."
    draw = partial(_estimates, meshes, tolerance)
    if fitted:
        caption = (
            "The least accurate numbers on each mesh. The band is the last one's standard error."
        )
        draw = partial(_numbers, meshes, fitted)
    return [
        Picture(
            "state",
            "State",
            f"The state on the last mesh.{grid.remark}",
            partial(field_figure, grid, {"state": "state"}, "u"),
        ),
        Picture("estimates", "Error estimates", caption, draw),
        Picture(
            "mesh",
            "Last mesh",
            grid.remark.strip() or f"{len(grid.cells)} cells.",
            partial(_mesh, grid),
        ),
        Picture(
            "indicators",
            "Error indicators",
            "Each cell's share of the estimate. The largest would be refined next.",
            partial(_indicators, grid),
        ),
    ]


def _estimates(meshes: pd.DataFrame, tolerance: float | None) -> Figure:
    figure = style.canvas(9.6, 3.6)
    left, right = figure.subplots(1, 2)
    floor = 1e-8 * abs(meshes.mesh_estimate).max()  # what is below is rounding
    for part, colour in zip(("mesh", "iteration"), style.COLOURS, strict=False):
        sizes = abs(meshes[f"{part}_estimate"])
        left.plot(meshes.nodes, sizes.where(sizes > floor), "o-", color=colour, ms=4, label=part)
    if tolerance is not None:
        left.axhline(tolerance, color=style.GREY, linestyle=":", label="tolerance")
    left.set(xscale="log", yscale="log" if floor > 0 else "linear")
    left.legend(frameon=False)
    style.chart(left, "nodes", "estimated error in the goal")

    corrected = meshes.goal + meshes.mesh_estimate + meshes.iteration_estimate
    _by_mesh(right, meshes.nodes, meshes.goal, corrected, "goal")
    right.legend(frameon=False)
    for axes in left, right:
        axes.tick_params(
            "x", which="minor", labelbottom=meshes.nodes.max() < 5 * meshes.nodes.min()
        )
    return figure


def _numbers(meshes: pd.DataFrame, names: Sequence[str]) -> Figure:
    keys, last = {f"q{i}": name for i, name in enumerate(names, 1)}, meshes.iloc[-1]
    ratios = {key: abs(last[f"{key}_error"]) / (last[f"{key}_std"] or np.inf) for key in keys}
    shown = [key for key in keys if key in sorted(keys, key=lambda key: -ratios[key])[:3]]
    figure = style.canvas(1.0 + 3.8 * len(shown), 3.6)
    panels = figure.subplots(1, len(shown), squeeze=False)[0]
    for axes, key in zip(panels, shown, strict=True):
        _by_mesh(axes, meshes.nodes, meshes[key], meshes[key] + meshes[f"{key}_error"], keys[key])
        if 0 < (std := last[f"{key}_std"]) < np.inf:
            band = last[key] - std, last[key] + std
            axes.axhspan(*band, color=style.ORANGE, alpha=0.2, lw=0, label="standard error")
        axes.tick_params("x", which="minor", labelbottom=False)
    panels[0].legend(frameon=False)
    return figure


def _by_mesh(
    axes: Axes, nodes: pd.Series, values: pd.Series, corrected: pd.Series, label: str
) -> None:
    axes.plot(nodes, values, "o-", color=style.BLUE, ms=4, label="computed")
    axes.plot(nodes, corrected, "x", color=style.GREY, label="with the estimate added")
    axes.set_xscale("log")
    style.chart(axes, "nodes", label)


def _mesh(grid: Grid) -> Figure:
    """The edges of a plane mesh, and the cell sizes of another."""
    if grid.dimension != 2 or grid.shape == "interval":
        corners = grid.points[grid.cells]
        sizes = replace(grid, cell_data={"size": np.ptp(corners, axis=1).max(axis=1)})
        return field_figure(sizes, {"size": "cell size"}, "size", logarithmic=True)
    count = 4 if grid.shape == "quadrilateral" else 3
    ends = np.stack([grid.cells[:, :count], np.roll(grid.cells[:, :count], -1, axis=1)], axis=-1)
    edges = np.unique(np.sort(ends.reshape(-1, 2), axis=1), axis=0)
    low, high = grid.points[:, :2].min(axis=0), grid.points[:, :2].max(axis=0)
    width, height = style.map_size(high - low, 7.0, 7.0)
    figure, axes = style.panel(width + 0.9, height + 0.8)
    thickness = np.clip(25 / np.sqrt(len(edges)), 0.08, 0.6)
    axes.add_collection(LineCollection(grid.points[edges, :2], color=style.BLUE, lw=thickness))
    style.frame(axes, low, high, "xy", "")
    return figure


def _indicators(grid: Grid) -> Figure:
    values = grid.cell_data["indicators"]
    visible = replace(grid, cell_data={"indicators": values.clip(min=1e-3 * values.max())})
    return field_figure(visible, {"indicators": "indicators"}, "indicator", logarithmic=True)
