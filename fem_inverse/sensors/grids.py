"""A regular layout, to compare a design with."""

import numpy as np
from scipy.spatial import KDTree

from fem_inverse.arrays import Array
from fem_inverse.parallel import global_box
from fem_inverse.sensors.candidates import Candidates

_ROUNDS = 20


def regular_points(candidates: Candidates, count: int) -> Array:
    """A lattice over the candidates' box, bent to where they are. Collective."""
    points, comm = candidates.points, candidates.comm
    assert points is not None
    low, high = global_box(comm, points)
    centres = low + _lattice(high - low, count) * (high - low)
    for turn in range(_ROUNDS):  # of Lloyd's method
        nearest, sums = KDTree(centres).query(points)[1], np.zeros((count, 1 + len(low)))
        np.add.at(sums, nearest, candidates.volumes[:, None] * np.c_[np.ones(len(points)), points])
        sums = comm.allreduce(sums)
        if turn == 0 and sums[:, 0].max() < 2 * sums[:, 0].min():
            break
        np.divide(sums[:, 1:], sums[:, :1], out=centres, where=sums[:, :1] > 0)
    return np.asarray(centres)


def _lattice(sides: Array, count: int) -> Array:
    """In the unit box, in layers whose numbers of points differ by at most one."""
    if len(sides) == 1:
        return (np.arange(count)[:, None] + 0.5) / count
    wide = sides > 1e-9 * sides.max()
    step = (sides[wide].prod() / count) ** (1 / wide.sum()) if wide.any() else 1.0
    layers = int(np.clip(round(sides[-1] / step), 1, count))
    counts = np.diff(np.rint(np.linspace(0, count, layers + 1))).astype(int)
    return np.vstack(
        [
            np.c_[_lattice(sides[:-1], own), np.full(own, (k + 0.5) / layers)]
            for k, own in enumerate(counts)
        ]
    )
