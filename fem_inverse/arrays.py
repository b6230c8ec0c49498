"""The types of NumPy arrays, and an order of points that rounding errors do not change."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type Indices = NDArray[np.integer]
type Mask = NDArray[np.bool_]

AXES = ("x", "y", "z")


def spatial_order(points: Array) -> Array:
    """The order that sorts points (n, dim) by x, then y, then z, blind to rounding errors."""
    return np.lexsort([levels(column)[1] for column in points.T[::-1]])


def as_xyz(points: Array) -> Array:
    """Points of the shape (n, dim) in the shape (3, n), as DOLFINx gives them to a callable."""
    return np.pad(points.T, ((0, 3 - points.shape[1]), (0, 0)))


def describe_box(corners: Iterable[Iterable[float]]) -> str:
    """The lowest and the highest corner as text, such as "[0, 1] x [0, 2]"."""
    return " x ".join(f"[{low:g}, {high:g}]" for low, high in zip(*corners, strict=True))


def levels(values: Array) -> tuple[Array, Array]:
    """The sorted distinct values, up to rounding errors, and the index of each value in them."""
    distinct, index = np.unique(values, return_inverse=True)
    tolerance = 1e-12 * np.abs(distinct).max(initial=0.0)
    starts = np.diff(distinct, prepend=-np.inf) > tolerance
    return distinct[starts], (np.cumsum(starts) - 1)[index]
