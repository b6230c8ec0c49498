"""The figures of a parameter, of a state and of an optimiser's history."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from fem_inverse.arrays import Array
from fem_inverse.io.formulas import Formula
from fem_inverse.plot.boundary import boundary_figure
from fem_inverse.plot.charts import history_figure, values_figure
from fem_inverse.plot.exact import Exact
from fem_inverse.plot.fields import field_figure
from fem_inverse.results.contents import Picture
from fem_inverse.results.grids import Grid
from fem_inverse.results.trajectories import Frames


class Subject(NamedTuple):
    """One block of a parameter: its files' name, and the words for it."""

    file: str
    heading: str
    symbol: str
    found: str
    unit: str = ""


def history_pictures(history: pd.DataFrame) -> Iterator[Picture]:
    if len(history):
        labels = {"objective": "objective", "gradient_norm": "gradient norm"}
        caption = "The objective and the norm of its gradient at each iterate."
        draw = partial(history_figure, history, labels)
        yield Picture("history", "Convergence history", caption, draw)


def numbers_picture(subject: Subject, values: Array, truth: Array | None) -> Picture:
    series = {subject.found: values} | ({} if truth is None else {"true": truth})
    caption = f"The values are in {subject.file.partition('_')[0]}.csv."
    return Picture(
        subject.file, subject.heading, caption, partial(values_figure, series, subject.symbol)
    )


def boundary_picture(
    subject: Subject, points: Array, values: Array, truth: Array | None = None
) -> Picture:
    draw = partial(boundary_figure, points, values, subject.symbol, truth)
    caption = f"On its boundary. The values are in {subject.file}.csv."
    return Picture(subject.file, f"{subject.heading}: {subject.symbol}", caption, draw)


def field_pictures(
    subject: Subject, grid: Any, key: str, true_key: str, logarithmic: bool, formulas: Sequence[str]
) -> Iterator[Picture]:
    """One for each component of the field `key`, beside the truth if the grid has it."""
    fields = grid.fields
    caption = (
        f"The values are in {subject.file}.csv, and with the state in fields.vtu.{grid.remark}"
    )
    for name in (name for name in fields if re.fullmatch(rf"{key}(_sub\d+)*", name)):
        part = name.removeprefix(key)
        true = {true_key + part: "true"} if true_key + part in fields else {}
        for i in [None] if fields[name].ndim == 1 else range(fields[name].shape[1]):
            label = subject.symbol + part + ("" if i is None else f"[{i}]")
            options: dict[str, Any] = {"component": i, "logarithmic": logarithmic}
            if true and formulas:
                options["exact"] = {"true": _at_points(formulas[i or 0])}
            bar = f"{label} [{subject.unit}]" if subject.unit else label
            draw = partial(field_figure, grid, {name: subject.found} | true, bar, **options)
            file = subject.file + part + (f"_{i}" if i else "")
            yield Picture(file, f"{subject.heading}: {label}", caption, draw)


def _at_points(formula: str) -> Exact:
    return lambda points: Formula(formula)(points.T)


def frame_pictures(name: str, frames: Frames) -> Iterator[Picture]:
    """Of a vector in space its magnitude, and of other components each."""
    assert frames.grid is not None
    first = next(iter(frames.grid.fields.values()))
    count, label = first[0].size, name.replace("_", " ")
    caption = f"ParaView plays the whole run from the XDMF file.{frames.grid.remark}"
    for k in [None] if count in (1, frames.grid.dimension) else range(min(count, 4)):
        own = label + (", magnitude" * (count > 1) if k is None else f"[{k}]")
        draw = partial(field_figure, frames.grid, frames.titles, own, component=k)
        file = name.replace("state", "frames", 1) + (f"_{k}" if k else "")
        yield Picture(file, f"In time: {own}", caption, draw)


def state_pictures(grid: Grid | None) -> Iterator[Picture]:
    assert grid is not None
    for name, values in grid.fields.items():
        if name.partition("_")[0] == "state":
            label = name.replace("_", " ") + ", magnitude" * (values.ndim > 1)
            draw = partial(field_figure, grid, {name: ""}, label)
            yield Picture(name, f"The {label}", f"The values are in fields.vtu.{grid.remark}", draw)
