"""The tables and fields of a sensor design's result folder."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from fem_inverse.arrays import Array, Indices
from fem_inverse.sensors.layout import Layout
from fem_inverse.sensors.precision import Precision
from fem_inverse.sensors.rounding import Rounding


def optimality_at(nodes: Array, points: Array, values: Array) -> Array:
    """g at those of a grid's nodes that are candidates, and NaN at the others."""
    reach = 1e-9 * np.ptp(nodes, axis=0).max() if len(nodes) else 0.0
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    nearest = tree.query(nodes[:, : points.shape[1]], distance_upper_bound=reach + 1e-300)[1]
    return np.asarray(np.append(values, np.nan)[nearest])


def layout_table(layout: Layout) -> pd.DataFrame:
    if layout.points is None:
        return pd.DataFrame({"row": layout.rows, "weight": layout.weights})
    columns = dict(zip("xyz", layout.points.T, strict=False))
    return pd.DataFrame(columns | {"weight": layout.weights})


def sensor_table(
    clusters: Layout, support: Layout, membership: Indices, rounded: Rounding | None
) -> pd.DataFrame:
    """The clusters, with the number of rounded sensors in or nearest to each.

    A matrix has no distances, so a sensor on a row outside the support is listed with weight 0.
    """
    table = layout_table(clusters)
    if rounded is None:
        return table
    if support.points is None:
        counts = layout_table(rounded.layout)[["row"]].assign(count=rounded.counts)
        return table.merge(counts, on="row", how="outer").fillna(0).astype({"count": int})
    nearest = KDTree(support.points).query(rounded.layout.points)[1]
    sums = np.bincount(membership[nearest], rounded.counts, len(table))
    return table.assign(count=sums.astype(int))


def labelled(
    table: pd.DataFrame, rows: Indices | None, labels: Sequence[str] | None
) -> pd.DataFrame:
    """With what each candidate is called."""
    rows = table["row"].to_numpy() if "row" in table else rows
    return table if labels is None or rows is None else table.assign(label=np.take(labels, rows))


def parameter_table(precisions: Mapping[str, Precision], values: Array | None) -> pd.DataFrame:
    (_, optimal), *others = precisions.items()
    columns = {"name": optimal.names, **({} if values is None else {"value": values})}
    columns |= {"variance": optimal.variances, "standard_deviation": optimal.standard_deviations}
    columns |= {f"{name}_standard_deviation": other.standard_deviations for name, other in others}
    return pd.DataFrame(columns)
