"""A sweep's results, drawn against its keys."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullFormatter

from fem_inverse.plot.style import BLUE, GREY, canvas, chart, counting, plain, spans_decades

_MARKERS = "osD^vP"
_DASHES = ("-", "--", ":", "-.")
_LINES = 60  # beyond which the runs are drawn as dots
_ENTRIES = 12  # of one key, in a legend or along an axis


def against_keys(table: pd.DataFrame, keys: Sequence[str], quantities: Sequence[str]) -> Figure:
    """One panel a quantity. One key runs along x, the next sets colours and the rest markers.

    The key along x has the most values, among the numeric ones if there are any.
    """
    varying = [key for key in keys if table[key].nunique() > 1] or [keys[0]]
    along = max(varying, key=lambda key: (_numeric(table[key]), table[key].nunique()))
    others = [key for key in varying if key != along]
    colour, marker = _names(table, others[:1]), _names(table, others[1:])
    colours = _colours(list(colour.unique()))
    shapes = {name: _shape(k) for k, name in enumerate(marker.unique())}
    x, ticks = table[along], None
    if not _numeric(x):
        places, ticks = pd.factorize(x.astype(str))
        x = pd.Series(places, index=table.index)
    lines = table.loc[x.sort_values(kind="stable").index].groupby([colour, marker], sort=False)

    columns = 2 if len(quantities) == 4 else min(3, max(len(quantities), 1))
    rows = max(1, -(-len(quantities) // columns))
    figure = canvas(3.7 * columns + 2.2 * bool(others), 3.0 * rows)
    if not quantities:
        figure.text(0.5, 0.5, "No run has a result.", ha="center", color=GREY)
    for place, name in enumerate(quantities, start=1):
        axes = figure.add_subplot(rows, columns, place)
        for (hue, shape), runs in lines:
            style = shapes[shape] | ({"ls": ""} if ticks is not None or len(lines) > _LINES else {})
            good, where = runs["status"] == "converged", x[runs.index]
            axes.plot(where, runs[name].where(good), color=colours[hue], ms=4.5, **style)
            axes.plot(where[~good], runs[name][~good], "x", color=colours[hue])
        chart(axes, along, name.replace("_", " "))
        _scale(axes, x, table[name], ticks)
    handles = [Line2D([], [], color=colours[n], label=n) for n in _some(list(colours)) if n]
    handles += [Line2D([], [], color=GREY, label=n, **shapes[n]) for n in _some(list(shapes)) if n]
    if handles and quantities:
        figure.legend(handles=handles, loc="outside right upper", frameon=False, fontsize=9)
    return figure


def _numeric(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf" and bool(np.isfinite(values).all())


def _names(table: pd.DataFrame, keys: Sequence[str]) -> pd.Series:
    """Each run's values of those keys, as a legend spells them."""
    parts = [[f"{key} = {_brief(value)}" for value in table[key]] for key in keys]
    names = [plain(fill(", ".join(run), 40)) for run in zip(*parts, strict=True)]
    return pd.Series(names or "", index=table.index)


def _brief(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _colours(names: Sequence[str]) -> dict[str, Any]:
    if len(names) == 1:
        return {names[0]: BLUE}
    if len(names) <= 6:
        return {name: colormaps["tab10"](k) for k, name in enumerate(names)}
    return dict(zip(names, colormaps["viridis"](np.linspace(0, 0.9, len(names))), strict=True))


def _shape(number: int) -> dict[str, Any]:
    return {"marker": _MARKERS[number % len(_MARKERS)], "ls": _DASHES[number % len(_DASHES)]}


def _some[T](entries: Sequence[T]) -> Sequence[T]:
    return entries[:: -(-len(entries) // _ENTRIES)]


def _scale(axes: Axes, x: pd.Series, y: pd.Series, ticks: Any) -> None:
    if ticks is not None:
        places = _some(range(len(ticks)))
        labels = [plain(text if len(text) <= 24 else f"...{text[-21:]}") for text in ticks[places]]
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"}
        axes.set_xticks(places, labels, **(slant if len("".join(labels)) > 30 else {}))
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    elif (
        spans_decades(x.min(), x.max())
        and np.quantile(x.unique(), 0.5, method="lower") < 0.35 * x.max()
    ):
        axes.set_xscale("log")
    elif x.dtype.kind != "f":
        counting(axes.xaxis, 6)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(3))
    if spans_decades(y.min(), y.max()):
        axes.set_yscale("log")
        axes.yaxis.set_minor_formatter(NullFormatter())
    elif (y.dropna() % 1 == 0).all():
        counting(axes.yaxis, 6)
