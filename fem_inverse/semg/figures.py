"""The pictures of a motor unit. Lengths are drawn in millimetres."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.spatial import KDTree

from fem_inverse.arrays import Array
from fem_inverse.plot import style
from fem_inverse.plot.charts import history_figure
from fem_inverse.results.contents import Picture
from fem_inverse.semg.fibre import Fibre
from fem_inverse.semg.fit import TAU, Fit
from fem_inverse.semg.limb import Limb
from fem_inverse.semg.meshed_limb import Chart
from fem_inverse.semg.observed import Observed

_FAT, _MUSCLE, _BONE = "#f6ecc8", "#f3d3cd", "#d9dce1"
_HISTORY = {
    "objective": "objective",
    "step": "norm of the step",
    "constraint": "norm of the constraint",
    "penalty": "penalty",
    "quadrature_points": "quadrature points",
}


def traces(data: Observed, fit: Fit, limb: Limb | Chart, montage: str) -> Picture:
    span, peak = 1e3 * np.ptp(data.times), 1e6 * abs(data.values).max()
    caption = (
        f"The {montage} montage, each trace at its place on the skin. "
        f"A trace lasts {span:.3g} ms, and the largest reaches {peak:.3g} µV."
    )
    draw = partial(_traces, data, fit, limb)
    return Picture("traces", "Measured and fitted signals", caption, draw)


def anatomy(
    limb: Limb | Chart, places: Array, fits: Mapping[str, Fit], truth: Fibre | None
) -> Picture:
    caption = "A dot marks the junction. Depth depends on the assumed anatomy."
    return Picture("fibre", "In the limb", caption, partial(_anatomy, limb, places, fits, truth))


def convergence(history: pd.DataFrame) -> Picture:
    labels = {key: label for key, label in _HISTORY.items() if key in history}
    if len(labels) == len(_HISTORY):
        del labels["objective"]
    return Picture("history", "Convergence", "", partial(history_figure, history, labels))


def _traces(data: Observed, fit: Fit, limb: Limb | Chart) -> Figure:
    places = 1e3 * data.positions
    pitch = np.median(KDTree(places).query(places, k=2)[0][:, 1])
    clock = 0.9 * pitch * ((data.times - data.times[0]) / np.ptp(data.times) - 0.5)
    low, high = places.min(axis=0) - 0.8 * pitch, places.max(axis=0) + 0.8 * pitch
    width, height = style.map_size(high - low, 12.0, 9.0)
    figure, axes = style.panel(width + 0.8, height + 1.1)
    scale = 0.7 * pitch / abs(data.values).max()
    for values, colour, thickness, label in (
        (data.values, style.GREY, 1.4, "measured"),
        (fit.predicted, style.ORANGE, 0.8, "fitted"),
    ):
        lines = places[:, None] + np.stack(np.broadcast_arrays(clock, scale * values.T), axis=-1)
        axes.add_collection(LineCollection(lines, color=colour, lw=thickness, label=label))
    path = 1e3 * limb.from_space(fit.fibre.sampled(TAU))
    axes.plot(*path.T[:2], "-o", markevery=[50], color=style.BLUE, alpha=0.5, label="fibre")
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.set(xlabel="x along the skin [mm]", ylabel="y along the skin [mm]")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def _anatomy(
    limb: Limb | Chart, places: Array, fits: Mapping[str, Fit], truth: Fibre | None
) -> Figure:
    figure = style.canvas(11.5, 6.4)
    panels = figure.subplot_mosaic(
        [["3d", "top"], ["3d", "side"]], per_subplot_kw={"3d": {"projection": "3d"}}
    )
    discs = 1e3 * limb.to_space(np.pad(places, ((0, 0), (0, 1))))
    views = {"3d": [0, 1, 2], "top": [0, 1], "side": [1, 2]}
    if isinstance(limb, Limb):
        _draw_cylinder(panels, limb)
    for name, seen in views.items():
        axes = panels[name]
        axes.plot(*discs.T[seen], "o", color=style.GREY, ms=3, label="electrodes")
        for number, (label, fit) in enumerate(fits.items()):
            path = 1e3 * fit.fibre.sampled(TAU).T[seen]
            look = {"color": f"C{number % 10}", "lw": 2, "ms": 5, "markevery": [50]}
            axes.plot(*path, "-o", label=style.plain(label), **look)
        if truth is not None:
            axes.plot(*1e3 * truth.sampled(TAU).T[seen], "k--", lw=1, label="true")
        axes.set(**{f"{a}label": f"{'xyz'[i]} [mm]" for a, i in zip("xyz", seen, strict=False)})
        axes.set_aspect("equal")
    panels["top"].set_title("from above")
    panels["side"].set_title("along the limb")
    panels["3d"].locator_params(nbins=4)
    handles = panels["top"].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=6, frameon=False)
    return figure


def _draw_cylinder(panels: Mapping[str, Any], limb: Limb) -> None:
    layers = (
        (0, limb.radius, _FAT),
        (0, limb.radius - limb.fat, _MUSCLE),
        (limb.bone_offset, limb.bone_radius, _BONE),
    )
    angle, x = np.meshgrid(np.linspace(0, 2 * np.pi, 49), [-limb.length / 2, limb.length / 2])
    for centre, radius, colour in layers:
        panels["side"].add_patch(Circle((0, 1e3 * centre), 1e3 * radius, color=colour))
        tube: Array = 1e3 * np.array([x, radius * np.sin(angle), centre + radius * np.cos(angle)])
        panels["3d"].plot_surface(*tube, color=colour, alpha=0.25, linewidth=0, shade=False)
        for rim in tube.transpose(1, 0, 2):
            panels["3d"].plot(*rim, color=style.GREY, lw=0.5)
