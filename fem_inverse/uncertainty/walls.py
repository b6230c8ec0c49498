"""The exact motion in a normal distribution that bounds cut off (Pakman and Paninski, 2014)."""

from collections.abc import Callable
from functools import lru_cache
from math import cos, inf, sin

import numpy as np
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.parallel import global_any

_MOST_BOUNCES, _KEPT = 10_000, 500


class Walls:
    """Arrays hold this rank's entries, and `times` applies the covariance. Calls are collective."""

    def __init__(
        self,
        centre: Array,
        low: Array,
        high: Array,
        times: Callable[[Array], Array],
        comm: MPI.Intracomm,
    ) -> None:
        self.centre, self._low, self._high, self._comm = centre, low, high, comm
        below, above = (np.flatnonzero(np.isfinite(side) & (low < high)) for side in (low, high))
        self._rows, self._signs = np.r_[below, above], np.repeat([-1, 1], [len(below), len(above)])
        self._heights = self._signs * (np.r_[low[below], high[above]] - centre[self._rows])
        self._any = global_any(comm, len(self._rows))

        @lru_cache(_KEPT)
        def column(rank: int, row: int) -> Array:
            """The covariance's, over its diagonal entry."""
            unit = (np.arange(len(centre)) == row) * float(rank == comm.rank)
            found = times(unit[:, None])[:, 0]
            return np.asarray(found / comm.allreduce(found @ unit))

        self._column = column

    def inside(self, x: Array) -> Array:
        return np.asarray(x.clip(self._low, self._high))

    def rotated(self, x: Array, v: Array, angle: float) -> tuple[Array, Array] | None:
        """The place and the velocity after that angle, or None if they are caught in a corner."""
        y = x - self.centre
        for _ in range(_MOST_BOUNCES):
            hit, rank, row = self._next_hit(y, v) if self._any else (inf, 0, 0)
            t = min(hit, angle)
            y, v, angle = cos(t) * y + sin(t) * v, cos(t) * v - sin(t) * y, angle - t
            if t < hit:
                return self.inside(y + self.centre), v
            speed = self._comm.bcast(v[row] if rank == self._comm.rank else None, root=rank)
            v = v - 2 * speed * self._column(rank, row)
        return None

    def _next_hit(self, y: Array, v: Array) -> tuple[float, int, int]:
        """When a wall is first crossed outwards, on which rank, and in which of its rows."""
        a, b = self._signs * y[self._rows], self._signs * v[self._rows]
        reach = np.hypot(a, b)
        near = np.flatnonzero(reach > np.maximum(self._heights, 0))
        rising = np.arctan2(b[near], a[near]) - np.arccos(
            (self._heights[near] / reach[near]).clip(-1)
        )
        angles = np.where(b[near] > 0, rising.clip(0), rising + 2 * np.pi)
        own = (angles.min(), int(self._rows[near[angles.argmin()]])) if len(near) else (inf, 0)
        return min(self._comm.allgather((float(own[0]), self._comm.rank, own[1])))
