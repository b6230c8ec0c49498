"""What it gains to move one sensor of a design elsewhere. Nothing here communicates."""

from collections.abc import Iterator
from itertools import repeat
from math import inf

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.sensors.criteria import Determinant, LogDeterminant
from fem_inverse.sensors.design import Design
from fem_inverse.sensors.readings import flat, squared_norms


def move_merits(design: Design, unit: float, targets: Array, prices: Array | None) -> Array:
    """The relative gain of moving the weight `unit` from each point (columns) to each target.

    For smoothed E the gain is only an upper bound, and a change of price counts to first order.
    """
    assert design.value is not None and design.root is not None
    z, old = (rows @ (np.sqrt(unit) * design.root) for rows in (targets, design.rows))
    volume = isinstance(design.problem.criterion, Determinant | LogDeterminant)
    factor = None if volume else design.value.factor.T / np.sqrt(design.value.psi)
    merits = (_of_rows if z.ndim == 2 else _of_blocks)(z, old, factor)
    if prices is None or design.prices is None:
        return merits
    size = 1.0 if isinstance(design.problem.criterion, LogDeterminant) else design.value.psi
    slope = design.weights @ design.gains / size * unit / design.mass
    return np.asarray(merits - slope * (prices[:, None] - design.prices))


def _of_rows(z: Array, old: Array, factor: Array | None) -> Array:
    """The move changes M by rank two. Without a `factor`, the determinant counts."""
    gained, kept, cross = 1 + squared_norms(z)[:, None], 1 - squared_norms(old), z @ old.T
    ratio = gained * kept + cross**2  # of the determinants
    if factor is None:
        return np.asarray(ratio - 1)
    y, lost = z @ factor, old @ factor
    fall = kept * squared_norms(y)[:, None] + 2 * cross * (y @ lost.T)
    fall -= gained * squared_norms(lost)
    return np.divide(fall, ratio, out=np.full(ratio.shape, -inf), where=ratio > 1e-12)


def _of_blocks(z: Array, old: Array, factor: Array | None) -> Array:
    """The same for sensors with several rows, by Woodbury's formula."""
    signs, merits = np.repeat([1.0, -1.0], z.shape[1]), np.full((len(z), len(old)), -inf)
    weighted = repeat(None) if factor is None else _grams(z @ factor, old @ factor)
    for column, gram, seen in zip(merits.T, _grams(z, old), weighted, strict=False):
        ratio = np.linalg.det(core := gram + np.diag(signs)) * signs.prod()
        if seen is None:
            column[:] = ratio - 1
        else:
            regular = ratio > 1e-12
            column[regular] = np.einsum("kii->k", np.linalg.solve(core[regular], seen[regular]))
    return merits


def _grams(new: Array, lost: Array) -> Iterator[Array]:
    """For each lost sensor, the products among its rows and those of each new one."""
    own = new @ new.mT
    for block in lost:
        cross = (flat(new) @ block.T).reshape(own.shape)
        yield np.block([[own, cross], [cross.mT, np.broadcast_to(block @ block.T, own.shape)]])
