"""The figures of an identification."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fem_inverse.arrays import Array
from fem_inverse.control.figures import history_pictures
from fem_inverse.identification.observation import Fit
from fem_inverse.plot import style
from fem_inverse.plot.pairs import paired, pairs_figure
from fem_inverse.plot.points import fit_figure
from fem_inverse.plot.series import series_figure
from fem_inverse.results.contents import Picture
from fem_inverse.standard_errors import StandardErrors

_MOST_MAPS = 3  # load cases with one matrix, each of which gets its own figure
_MAP = 16  # points


def search_pictures(
    history: pd.DataFrame, search: pd.DataFrame | None, weight: float
) -> Iterator[Picture]:
    """How the minimum was found, and how the weight was."""
    yield from history_pictures(history)
    if search is not None:
        caption = "The L-curve and the residual, with one point for each weight tried."
        draw = partial(weight_figure, search, weight)
        yield Picture("l_curve", "Choice of the regularisation weight", caption, draw)


def weight_figure(search: pd.DataFrame, chosen: float) -> Figure:
    """The L-curve, and the residual against the weight, with the chosen weight marked."""
    search = search.sort_values("weight")
    nearest = search.iloc[int(np.abs(search["weight"].to_numpy() - chosen).argmin())]
    figure = style.canvas(9.6, 3.6)
    curves = ("misfit", "regularizer", "regulariser"), ("weight", "rms_residual", "RMS residual")
    for axes, (x, y, label) in zip(figure.subplots(1, 2), curves, strict=True):
        axes.plot(search[x], search[y], "o-", color=style.BLUE, markersize=4)
        ring = {"markersize": 12, "markerfacecolor": "none", "markeredgewidth": 2}
        name = f"chosen weight, {chosen:.3g}"
        axes.plot(nearest[x], nearest[y], "o", color=style.ORANGE, label=name, **ring)
        for set_scale, column in (axes.set_xscale, search[x]), (axes.set_yscale, search[y]):
            set_scale("log" if 0 < 5 * column.min() < column.max() else "linear")
        style.chart(axes, x, label)
        axes.legend(frameon=False)
    return figure


def pair_pictures(errors: StandardErrors | None) -> Iterator[Picture]:
    if errors is not None and len(paired(errors)) > 1:
        shown = "The regions of 68 and 95 %" if errors._draws is None else "The chains' draws"
        caption = f"{shown}. In a narrow, slanted one, the data fix a combination of two numbers."
        yield Picture(
            "pairs", "How the numbers vary together", caption, partial(pairs_figure, errors)
        )


def reactions_picture(table: pd.DataFrame) -> Picture:
    caption = "The force on the body at each held boundary. The values are in reactions.csv."
    return Picture(
        "reactions", "Measured and fitted forces", caption, partial(_forces_figure, table)
    )


def _forces_figure(table: pd.DataFrame) -> Figure:
    """Each reaction over the load cases, and what the fit misses."""
    figure = style.canvas(10.0, 3.8)
    left, right = figure.subplots(1, 2)
    right.axhline(0, color=style.GREY, linewidth=0.8)
    groups = table.groupby("reaction", sort=False)
    for k, (name, rows) in enumerate(groups):
        x, colour = rows["case"] + 0.04 * (k - (len(groups) - 1) / 2), f"C{k}"
        label = style.plain(str(name))
        left.plot(
            x, rows["measured"], "o", color=colour, mfc="none", ms=10, label=f"{label}: measured"
        )
        left.plot(x, rows["fitted"], ".-", color=colour, label=f"{label}: fitted")
        right.errorbar(
            x, rows["fitted"] - rows["measured"], rows.get("noise"), fmt="o", color=colour
        )
    missed = style.RESIDUAL + ", with the noise" * ("noise" in table)
    for axes, label in (left, "force"), (right, missed):
        style.counting(axes.xaxis)
        axes.set_xlim(table["case"].min() - 0.4, table["case"].max() + 0.4)
        style.chart(axes, "load case", label)
    left.legend(frameon=False, fontsize=9)
    return figure


def fit_pictures(fits: Sequence[Fit], groups: Sequence[Sequence[int]]) -> Iterator[Picture]:
    """A map for each measurement; but one chart for all without places, or of many load cases."""
    yield from _series_pictures([fit for fit in fits if fit.times is not None])
    fits = [fit for fit in fits if fit.times is None]
    crowded = {case for group in groups if len(group) > _MOST_MAPS for case in group}
    charted = [fit for fit in fits if fit.case in crowded or not fit.points.shape[1]]
    caption = "Data and fit share a scale. A pattern in the residual is what the model misses."
    maps = [fit for fit in fits if fit not in charted and len(fit.points)]
    for i, fit in enumerate(maps):
        arrays = fit.points, fit.names, fit.measured, fit.predicted
        draw = partial(fit_figure, *arrays, field=not (fit.scattered or fit.on_boundary))
        title = "Data, fit and residual" + (f": load case {fit.case}" if fits[-1].case else "")
        before = sum(other.case == fit.case for other in maps[:i])
        name = "fit" + (f"_case{fit.case}" if fit.case else "") + (f"_{before}" if before else "")
        yield Picture(name, title, caption, draw)
    if charted:
        caption = (
            "All values of all load cases. A pattern in the residual is what the model misses."
        )
        name = "readings" if any(not fit.case for fit in maps) else "fit"
        yield Picture(name, "Data, fit and residual", caption, partial(readings_figure, charted))


def _series_pictures(fits: Sequence[Fit]) -> Iterator[Picture]:
    """And a map at the time of the largest values, if there are enough points for one."""
    for k, fit in enumerate(fits):
        assert fit.times is not None
        name, case = "series" + f"_{k}" * bool(k), f": load case {fit.case}" * bool(fits[-1].case)
        draw = partial(series_figure, fit.points, fit.times, fit.names, fit.measured, fit.predicted)
        caption = "A pattern in the residual is what the model misses. The values are in fit.csv."
        yield Picture(name, f"Data and fit in time{case}", caption, draw)
        times, frame = np.unique(fit.times, return_inverse=True)
        t = times[np.bincount(frame, np.square(fit.measured).sum(axis=1)).argmax()]
        if len((own := fit.rows(fit.times == t)).points) >= _MAP:
            draw = partial(fit_figure, own.points, own.names, own.measured, own.predicted)
            title = f"Data, fit and residual at t = {t:.4g}{case}"
            yield Picture(f"{name}_map", title, "Data and fit share a scale.", draw)


def readings_figure(fits: Sequence[Fit]) -> Figure:
    """For each quantity, the fit against the data, and the residual by load case and reading."""
    series: dict[tuple[str, int], list[tuple[int, Array, Array]]] = {}
    for fit in fits:
        for name, data, model in zip(fit.names, fit.measured.T, fit.predicted.T, strict=True):
            series.setdefault((name, fit.points.shape[1]), []).append((fit.case, data, model))
    figure = style.canvas(10.4, 3.8 * len(series))
    panels = figure.subplots(len(series), 2, squeeze=False)
    for (left, right), ((name, _), rows) in zip(panels, series.items(), strict=True):
        data, model = (np.concatenate([row[i] for row in rows]) for i in (1, 2))
        step, size = 1 + len(data) // style.MOST_MARKS, 7 if len(data) < 100 else 2
        left.axline((data[0], data[0]), slope=1, color=style.GREY, linewidth=0.8)
        left.plot(data[::step], model[::step], "o", color=style.BLUE, markersize=size)
        style.chart(left, f"measured {name}", f"fitted {name}")
        cases = np.concatenate([row[0] + (np.arange(len(row[1])) / len(row[1])) for row in rows])
        x = cases if len(rows) > 1 else np.arange(len(data))
        right.axhline(0, color=style.GREY, linewidth=0.8)
        right.plot(x[::step], (model - data)[::step], "o", color=style.BLUE, markersize=size)
        style.counting(right.xaxis)
        along = "load case, and reading within it" if len(rows) > 1 else "reading"
        style.chart(right, along, style.RESIDUAL)
    return figure
