"""Whether a residual is noise, or has a pattern that a finer fit could take up."""

from math import sqrt
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_inverse.arrays import Array, spatial_order
from fem_inverse.parallel import concatenate

_GATHERED = 50_000  # rows; of more, hardly any has its neighbour on another rank


def leaves_only_noise(point: Any) -> bool:
    """Whether no residual resembles its neighbour's, in space or in time. Collective."""
    comm, sums = point.problem.comm, np.zeros((2, 3))
    for each in point.problem.experiments.main:
        if not each.scattered or each.used < 20 or not each.points.shape[1]:
            return False
        own = np.sqrt(each.weights) * each.residual(point.states[each.case], point.parameter)
        rows = [np.sign(own), each.points] + ([] if each.times is None else [each.times[:, None]])
        if each.used <= _GATHERED:
            rows = [concatenate(comm, part)[: None if comm.rank == 0 else 0] for part in rows]
        signs, points, *times = rows
        if len(points) < 2:
            continue
        sums[0] += _resemblance(signs, points, *times)
        if times:
            sums[1] += _resemblance(signs, times[0], points)
    sums = comm.allreduce(sums)
    tests = [product < min(0.3, 3 / sqrt(n)) * square for product, square, n in sums if n]
    return bool(tests) and all(tests)


def _resemblance(signs: Array, places: Array, groups: Array | None = None) -> Array:
    """Over the rows with a neighbour in their group: products with it, squares, and the count."""
    apart = 2 * np.linalg.norm(np.ptp(places, axis=0)) or 1.0
    if groups is not None:
        places = np.c_[places, apart * np.unique(groups, axis=0, return_inverse=True)[1].ravel()]
    order = spatial_order(places)  # which decides between neighbours that are equally near
    places, signs = places[order], signs[order]
    distance, nearest = (own[:, 1] for own in KDTree(places).query(places, k=2))
    own, other = signs[distance < 0.75 * apart], signs[nearest[distance < 0.75 * apart]]
    return np.array([(own * other).sum(), (own**2).sum(), own.size])
