"""The figures of a posterior."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_inverse.arrays import Array
from fem_inverse.fem.blocks import BoundaryField
from fem_inverse.identification.problem import InverseProblem
from fem_inverse.plot import style
from fem_inverse.plot.fields import field_figure, pair_figure
from fem_inverse.results.contents import Picture, rounded
from fem_inverse.uncertainty.sections import Section

_TRACES = 4


def band_pictures(
    problem: InverseProblem, grid: Any, lines: Sequence[Section], level: float
) -> Iterator[Picture]:
    """Each field beside its deviation, and a section of it with its band."""
    for line in lines:
        block, named = line.block, problem.blocks.named
        several, logarithm = bool(block.function.ufl_shape), block in problem.logarithms
        label = block.name + f"[{line.component}]" * several
        suffix = f"_{block.name}" * named + f"_{line.component}" * bool(line.component)
        keys = (block.name, f"std_{block.name}") if named else ("parameter", "std")
        bar, component = (
            f"deviation of {'log ' * logarithm}{label}",
            line.component if several else None,
        )
        plain = not (isinstance(block, BoundaryField) or block.space.ufl_element().is_mixed)
        if plain and grid.shape != "interval":
            if grid.shape == "solid":
                draw = partial(field_figure, grid, {keys[1]: "deviation"}, bar, component=component)
            else:
                panels = {keys[0]: ("most probable", label), keys[1]: ("deviation", bar)}
                draw = partial(pair_figure, grid, panels, component, logarithm)
            caption = "The deviation is small where the data determine the field."
            yield Picture(f"std{suffix}", f"The deviation of {label}", caption, draw)
        percent = f"{rounded(100 * level)} %"
        caption = f"At each point the band holds {label} with a probability of {percent}."
        draw = partial(_section_figure, line, label, percent, logarithm)
        yield Picture(f"section{suffix}", f"A section of {label}, with its band", caption, draw)


def _section_figure(line: Section, label: str, percent: str, logarithm: bool) -> Figure:
    figure, axes = style.panel(7.5, 3.6)
    order = np.argsort(line.points[:, line.axis])
    x, (mean, lower, upper) = line.points[order, line.axis], line.values[:, order]
    if len(np.unique(x)) < len(x):  # a boundary that is no curve over this axis
        errors = np.maximum([mean - lower, upper - mean], 0)
        axes.errorbar(x, mean, errors, fmt=".", color=style.BLUE, lw=0.6, label=f"with {percent}")
    else:
        axes.fill_between(x, lower, upper, color=style.BLUE, alpha=0.2, lw=0, label=percent)
        axes.plot(x, mean, color=style.BLUE, label="estimate")
    ends = style.finite(line.values)
    axes.set_yscale(
        "log" if logarithm and style.spans_decades(ends.min(), ends.max()) else "linear"
    )
    fixed = np.flatnonzero(np.ptp(line.points, axis=0) == 0)
    axes.set_title(", ".join(f"{'xyz'[k]} = {line.points[0, k]:.3g}" for k in fixed), fontsize=11)
    style.chart(axes, "xyz"[line.axis], label)
    axes.legend(frameon=False)
    return figure


def spectrum_pictures(values: Array) -> Iterator[Picture]:
    if np.count_nonzero(values) > 1:
        caption = "Above 1, the data say more about a mode than the prior does."
        yield Picture(
            "eigenvalues", "The leading modes", caption, partial(_spectrum_figure, values)
        )


def _spectrum_figure(values: Array) -> Figure:
    figure, axes = style.panel(6.4, 3.4, yscale="log")
    shown = values[values > min(1e-3, 1e-3 * values[0])]
    axes.plot(1 + np.arange(len(shown)), shown, "o" if len(shown) < 80 else "-", color=style.BLUE)
    axes.axhline(1, color=style.GREY, linewidth=0.8)
    style.counting(axes.xaxis)
    style.chart(axes, "mode", "eigenvalue")
    return figure


def chain_pictures(watched: Array, problem: InverseProblem) -> Iterator[Picture]:
    """Of the entries whose chains differ most."""
    blocks = problem.blocks
    logarithms = [each in problem.logarithms for each in blocks.numbers for _ in each.labels]
    names = ["log " * own + name for name, own in zip(blocks.labels, logarithms, strict=True)]
    names += [f"watched node {k}" for k in range(watched.shape[2] - len(names))]
    moving = np.flatnonzero(np.ptp(watched, axis=(0, 1)) > 0)
    apart = watched[..., moving].mean(axis=1).std(axis=0) / watched[..., moving].std(axis=(0, 1))
    if len(chosen := np.sort(moving[np.argsort(apart)[-_TRACES:]])):
        caption = "A colour for each chain. Those that have mixed cover the same range."
        draw = partial(_traces_figure, watched[..., chosen], [names[k] for k in chosen])
        yield Picture("chains", "The chains that agree least", caption, draw)


def _traces_figure(draws: Array, names: Sequence[str]) -> Figure:
    figure = style.canvas(8.0, 0.6 + 1.5 * len(names))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, own, name in zip(panels, draws.T, names, strict=True):
        axes.plot(own, linewidth=0.5, alpha=0.7)
        style.chart(axes, "draw" * (axes is panels[-1]), name)
    return figure
