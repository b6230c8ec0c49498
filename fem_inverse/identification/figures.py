"""The figures of an identification."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dolfinx.fem import Function
from matplotlib.figure import Figure

from fem_inverse.arrays import Array
from fem_inverse.identification.observation import Fit
from fem_inverse.io.formulas import Formula
from fem_inverse.plot import style
from fem_inverse.plot.charts import history_figure, values_figure
from fem_inverse.plot.exact import Exact
from fem_inverse.plot.fields import field_figure
from fem_inverse.plot.points import fit_figure
from fem_inverse.results.contents import Picture
from fem_inverse.results.grids import Grid


def search_pictures(
    history: pd.DataFrame, search: pd.DataFrame | None, weight: float
) -> Iterator[Picture]:
    """How the minimum was found, and how the weight was."""
    if len(history):
        labels = {"objective": "objective", "gradient_norm": "gradient norm"}
        caption = "The objective and the norm of its gradient at each iterate."
        draw = partial(history_figure, history, labels)
        yield Picture("history", "Convergence history", caption, draw)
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


def parameter_pictures(
    parameter: Function | Array,
    truth: Function | Array | None,
    grid: Grid | None,
    *,
    converged: bool,
    logarithmic: bool,
    true_formulas: Sequence[str],
) -> Iterator[Picture]:
    heading = "Recovered parameter" if converged else "Parameter at the last iterate"
    found = "recovered" if converged else "last iterate"
    if isinstance(parameter, np.ndarray) or grid is None:
        series = {found: parameter}
        if truth is not None:
            series["true"] = truth
        draw = partial(values_figure, series, "parameter")
        yield Picture("parameter", heading, "The values are in parameter.csv.", draw)
        return
    fields = grid.point_data | grid.cell_data
    # DOLFINx calls every unnamed function "f".
    symbol = "parameter" if parameter.name == "f" else parameter.name
    caption = "The values are in parameter.csv, and with the state in fields.vtu."
    for name in (name for name in fields if name.startswith("parameter")):
        part = name.removeprefix("parameter")
        titles = {name: found} | ({f"truth{part}": "true"} if f"truth{part}" in fields else {})
        components = [None] if fields[name].ndim == 1 else range(fields[name].shape[1])
        for i in components:
            label = symbol + part + ("" if i is None else f"[{i}]")
            options: dict[str, Any] = {"component": i, "logarithmic": logarithmic}
            if "truth" in titles and true_formulas:
                options["exact"] = {"true": _at_points(true_formulas[i or 0])}
            draw = partial(field_figure, grid, titles, label, **options)
            yield Picture(f"{name}_{i}" if i else name, f"{heading}: {label}", caption, draw)


def _at_points(formula: str) -> Exact:
    return lambda points: Formula(formula)(points.T)


def fit_pictures(fits: Sequence[Fit]) -> Iterator[Picture]:
    caption = "Data and fit share a scale. A pattern in the residual is what the model misses."
    for i, fit in enumerate(fits):
        if len(fit.points):
            arrays = fit.points, fit.names, fit.measured, fit.predicted
            draw = partial(fit_figure, *arrays, field=not fit.scattered)
            title = "Data, fit and residual" + (f": load case {i}" if len(fits) > 1 else "")
            yield Picture(f"fit_case{i}" if i else "fit", title, caption, draw)
