"""Normal random numbers that belong to keys, so that no partition changes them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from fem_inverse.arrays import Array
from fem_inverse.distributed.order import scrambled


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
    return scrambled(x).view(np.uint64)
