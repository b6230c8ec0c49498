"""The tables and fields of a sensor design's result folder."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from fem_inverse.arrays import Array
from fem_inverse.parallel import on_root, shared_comm
from fem_inverse.results.contents import Contents
from fem_inverse.sensors.gains import gains
from fem_inverse.sensors.layout import Layout

if TYPE_CHECKING:
    from fem_inverse.results.grids import Grid
    from fem_inverse.sensors.result import SensorDesign


def gather(result: SensorDesign) -> Contents | None:
    """The pictures, tables and fields on rank 0, and None elsewhere. Collective."""
    source, grid = result.sensitivities, None
    if source.state is not None:
        from fem_inverse.results.fields import gather_grid

        grid = gather_grid({"state": source.state})
    own = gains(source.rows, result.certificate), source.points
    parts: Any = shared_comm(result.comm).gather(own, root=0)

    def contents() -> Contents:
        from fem_inverse.sensors.figures import pictures

        values = np.concatenate([part[0] for part in parts])
        points = None if source.points is None else np.concatenate([part[1] for part in parts])
        fields = grid
        if grid is not None and points is not None and source.neighbours is not None:
            fields = _with_optimality(grid, points, values)
        shown = {"parameters": "Parameters"}
        if 0 < len(result.clusters) <= 60:
            shown["sensors"] = "Sensors"
        return Contents(pictures(result, fields, points, values), _tables(result), fields, shown)

    return on_root(result.comm, contents)


def _with_optimality(grid: Grid, points: Array, values: Array) -> Grid:
    """The grid with g at those of its points that are candidates, and NaN at the others."""
    reach = 1e-9 * np.ptp(grid.points, axis=0).max()
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    nearest = tree.query(grid.points[:, : points.shape[1]], distance_upper_bound=reach)[1]
    optimality = np.append(values, np.nan)[nearest]
    return replace(grid, point_data=grid.point_data | {"optimality": optimality})


def _tables(result: SensorDesign) -> dict[str, pd.DataFrame]:
    tables = {
        "history": result.history,
        "sensors": _sensors(result),
        "support": _places(result.support).assign(cluster=result.membership),
        "covariance": pd.DataFrame(result.covariance, columns=list(result.names)),
        "parameters": _parameters(result),
    }
    if result.rounded is not None:
        tables["rounded"] = _places(result.rounded.layout).assign(count=result.rounded.counts)
    return tables


def _places(layout: Layout) -> pd.DataFrame:
    if layout.points is None:
        return pd.DataFrame({"row": layout.rows, "weight": layout.weights})
    columns = dict(zip("xyz", layout.points.T, strict=False))
    return pd.DataFrame(columns | {"weight": layout.weights})


def _sensors(result: SensorDesign) -> pd.DataFrame:
    """The clusters, with the number of rounded sensors in or nearest to each.

    A matrix has no distances, so a sensor on a row outside the support is listed with weight 0.
    """
    table, rounded = _places(result.clusters), result.rounded
    if rounded is None:
        return table
    if result.support.points is None:
        counts = _places(rounded.layout)[["row"]].assign(count=rounded.counts)
        return table.merge(counts, on="row", how="outer").fillna(0).astype({"count": int})
    nearest = KDTree(result.support.points).query(rounded.layout.points)[1]
    sums = np.bincount(result.membership[nearest], rounded.counts, len(table))
    return table.assign(count=sums.astype(int))


def _parameters(result: SensorDesign) -> pd.DataFrame:
    columns: dict[str, Any] = {"name": result.names}
    if result.sensitivities.parameter is not None:
        columns["value"] = result.parameter
    columns |= {"variance": result.variances, "standard_deviation": result.standard_deviations}
    for name, other in ("rounded", result.rounded), ("compared", result.compared):
        if other is not None:
            columns[f"{name}_standard_deviation"] = other.standard_deviations
    return pd.DataFrame(columns)
