"""What a sensor design shows and saves: its answer in words, pictures, tables and fields."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import pandas as pd

from fem_inverse.arrays import Array
from fem_inverse.io.accounts import listed
from fem_inverse.parallel import concatenate, gather_rows, on_root
from fem_inverse.results.contents import Contents, Files, counted, rounded as rounded_to
from fem_inverse.results.grids import Grid
from fem_inverse.sensors.gains import gains
from fem_inverse.sensors.precision import Precision
from fem_inverse.sensors.tables import (
    labelled,
    layout_table,
    optimality_at,
    parameter_table,
    sensor_table,
)

if TYPE_CHECKING:
    from fem_inverse.sensors.result import SensorDesign

_FEW = 6  # places, which a sentence can name


def gathered(design: SensorDesign) -> tuple[Contents | None, Files]:
    """The contents on rank 0, and the files that all ranks write. Collective."""
    source, grid = design.sensitivities, None
    own, files = gains(source.for_the_money().rows, design.certificate), cast(Files, {})
    values = gather_rows(design.comm, own)
    points = None if source.points is None else gather_rows(design.comm, source.points)
    if source.state is not None:
        from fem_inverse.results.fields import Fields  # a bare matrix needs no DOLFINx

        named = design.std if isinstance(design.std, dict) else {"": design.std}
        stds = {f"std_{k}".strip("_"): f for k, f in named.items() if hasattr(f, "function_space")}
        fields = Fields({"state": source.state, **stds})
        if source.points is not None and source.neighbours is not None:
            # The ranks' candidates are the nodes that they own, unless the grid has jumps.
            known = (
                (source.points, own)
                if fields.large
                else [concatenate(design.comm, a) for a in (source.points, own)]
            )
            fields.add("optimality", lambda nodes: optimality_at(nodes, *known))
        grid, files = fields.gather(), fields.files()
    return on_root(design.comm, lambda: _contents(design, grid, points, values)), files


def _contents(
    design: SensorDesign, grid: Grid | None, points: Array | None, values: Array
) -> Contents:
    from fem_inverse.sensors import figures

    source, rounded = design.sensitivities, design.rounded
    others = {k: v for k, v in (("rounded", rounded), ("compared", design.compared)) if v}
    layouts = {"optimal": design.clusters} | {name: v.layout for name, v in others.items()}
    layouts |= {"existing": design.existing} if design.existing else {}
    precisions: dict[str, Precision] = {"optimal": design, **others}
    pictures = [
        figures.sensor_picture(layouts, source, grid, points),
        *figures.std_pictures(layouts, grid),
        figures.optimality_picture(
            design.support, design.level, grid, points, values, source.labels
        ),
        *figures.charts(precisions if design.variance is None else {}, design.history),
    ]
    tables = {
        "history": design.history,
        "sensors": sensor_table(design.clusters, design.support, design.membership, rounded),
        "support": layout_table(design.support).assign(cluster=design.membership),
    }
    shown = {"sensors": "Sensors"} if 0 < len(design.clusters) <= 60 else {}
    if design.variance is None:
        tables["covariance"] = pd.DataFrame(design.covariance, columns=list(design.names))
        tables["parameters"] = parameter_table(precisions, source.parameter)
        shown = {"parameters": "How precisely the parameters will be known", **shown}
    rows = {"sensors": design.clusters.rows, "support": design.support.rows}
    if rounded is not None:
        tables["rounded"] = layout_table(rounded.layout).assign(count=rounded.counts)
        rows["rounded"] = rounded.layout.rows
    tables |= {name: labelled(tables[name], own, source.labels) for name, own in rows.items()}
    return Contents(pictures, tables, grid, shown, answer=_answer(design), leading="parameters")


def _answer(design: SensorDesign) -> str:
    if not len(design.clusters):
        return "No measurement is worth its cost."
    answer, points = f"Measure at {counted(len(design.clusters), 'place')}", design.clusters.points
    if points is not None and len(points) <= _FEW:
        answer += ": " + ", ".join(f"({', '.join(map(rounded_to, own))})" for own in points)
    if design.chosen:
        answer = "Choose " + listed(design.chosen, 12, between="; ")
    answer += "."
    if design.variance is not None:
        return f"{answer} {_about_the_field(design)}"
    if design.rounded is not None:
        sensors = counted(int(design.rounded.counts.sum()), "equal sensor")
        answer += (
            f" A layout of {sensors} has {design.rounded.efficiency:.1%} of the best efficiency."
        )
    if design.compared is not None:
        answer += f" The layout that you compared has {design.compared.efficiency:.1%}."
    return answer


def _about_the_field(design: SensorDesign) -> str:
    aim, other = design.sensitivities._aim, design.compared
    assert aim is not None and design.variance is not None
    what = "The goal's deviation" if aim.has_goal else "The root of the field's mean variance"
    count = (
        ""
        if design.rounded is None
        else f" with {counted(int(design.rounded.counts.sum()), 'equal sensor')}"
    )
    before, after = (rounded_to(own**0.5) for own in (aim.before, design.variance))
    told = f"{what} falls from {before} to {after}{count}."
    if other is None or other.variance is None:
        return told
    rival = (
        f"A regular grid of {len(other.layout)}" if design._grid else "The layout that you compared"
    )
    return f"{told} {rival} leaves {rounded_to(other.variance**0.5)}."
