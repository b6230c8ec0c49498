"""Normal random numbers that belong to keys, so that no partition changes them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from fem_inverse.arrays import Array


def keyed(*parts: ArrayLike) -> Array:
    """One key for each combination of some whole numbers, which broadcast together."""
    key = np.zeros(1, np.uint64)
    for part in parts:
        key = _mixed(key ^ np.asarray(part).astype(np.uint64))
    return key


def normals(keys: Array, seed: int, samples: Sequence[int]) -> Array:
    """A row for each key and a column for each sample's number. All are independent."""
    bits = _mixed(keyed(seed % 2**63, samples)[:, None] ^ keys)
    return np.asarray(ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52).T)


def _mixed(x: Array) -> Array:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    return np.asarray(x ^ (x >> np.uint64(31)))
