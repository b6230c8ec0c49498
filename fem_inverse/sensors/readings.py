"""Arrays with an entry for each sensor: its one row (k, n), or its several rows (k, r, n)."""

import numpy as np

from fem_inverse.arrays import Array


def flat(rows: Array) -> Array:
    """All rows, sensor by sensor."""
    return rows.reshape(-1, rows.shape[-1])


def depth(rows: Array) -> int:
    """The rows of each sensor."""
    return int(rows.shape[1]) if rows.ndim == 3 else 1


def scaled(factors: Array, rows: Array) -> Array:
    """With a factor for each sensor."""
    return np.asarray(factors.reshape(-1, *[1] * (rows.ndim - 1)) * rows)


def squared_norms(rows: Array) -> Array:
    return np.einsum("ij,ij->i" if rows.ndim == 2 else "ikj,ikj->i", rows, rows)


def products(rows: Array) -> Array:
    """For each sensor its information, of the shape (n, n)."""
    blocks = rows.reshape(len(rows), depth(rows), rows.shape[-1])
    return np.asarray(blocks.mT @ blocks)


def condensed(rows: Array) -> Array:
    """At most n rows for each sensor, with the same information."""
    if depth(rows) <= rows.shape[-1]:
        return rows
    return np.linalg.qr(rows, mode="r") if len(rows) else rows[:, : rows.shape[-1]]
