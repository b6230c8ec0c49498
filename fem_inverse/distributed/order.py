"""Sorting and numbering the rows of all ranks. Whatever takes a communicator is collective."""

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.distributed.routes import Route, first_rows
from fem_inverse.parallel import concatenate, global_max, global_sum

_SAMPLES = 64  # of each rank's keys, from which their shares are chosen


class Sorting:
    """Sorts rows by integer keys (n, k), the first column first. Equal ones keep their order.

    Each rank gets about as many rows, with those of equal keys together.

    Attributes
    ----------
    keys : ndarray
        Those of this rank's share, sorted.
    """

    def __init__(self, comm: MPI.Intracomm, keys: Array) -> None:
        self._comm, self._route = comm, Route(comm, _shares(comm, keys))
        keys = self._route.send(keys)
        self._order = np.lexsort(keys.T[::-1])
        self.keys: Array = keys[self._order]

    def sort(self, rows: Array) -> Array:
        """This rank's share of the sorted rows."""
        return self._route.send(rows)[self._order]

    def unsort(self, rows: Array) -> Array:
        """The inverse of `sort`."""
        arrived = np.empty_like(rows)
        arrived[self._order] = rows
        return self._route.back(arrived)

    def firsts(self) -> Array:
        """Which of the sorted rows are the first with their key. Does not communicate."""
        new = np.ones(len(self.keys), dtype=bool)
        new[1:] = (self.keys[1:] != self.keys[:-1]).any(axis=1)
        return new

    def numbers(self) -> Array:
        """For each of the given rows, how many distinct keys come before its own."""
        new = self.firsts()
        return self.unsort(first_rows(self._comm, new.sum())[self._comm.rank] + new.cumsum() - 1)


def _shares(comm: MPI.Intracomm, keys: Array) -> Array:
    """The rank for each key, by a sample sort."""
    if comm.size == 1:
        return np.zeros(len(keys), dtype=np.int32)
    step = 1 + int(global_sum(comm, len(keys))) // (_SAMPLES * comm.size**2)
    # As big-endian bytes without a sign, rows compare like words.
    unsigned = np.ascontiguousarray(keys.astype(np.int64).view(np.uint64) ^ np.uint64(2**63), ">u8")
    words = unsigned.view(f"S{8 * keys.shape[1]}").ravel()
    samples = np.sort(concatenate(comm, words[::step]))
    splits = samples[np.arange(1, comm.size) * len(samples) // comm.size] if len(samples) else words
    return np.searchsorted(splits, words, side="right")


def position_keys(comm: MPI.Intracomm, points: Array) -> Array:
    """Keys that sort points by x, then y, then z, and are blind to rounding errors."""
    size = global_max(comm, abs(points).max(initial=0.0)) or 1.0
    return np.floor(1e11 / size * points + 1 / np.pi).astype(np.int64)


def scrambled(numbers: ArrayLike) -> Array:
    """Integers of 64 bits that look random, and differ where the given ones do.

    This is the output function of SplitMix64 (Steele, Lea and Flood, 2014).
    """
    bits = np.asarray(numbers).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return (bits ^ (bits >> np.uint64(31))).view(np.int64)


def global_quantile(comm: MPI.Intracomm, values: Array, share: float) -> float:
    """The value that stands nearest to this share of the way through all ranks' sorted values."""
    own = np.sort(np.asarray(values, dtype=np.float64))
    place, bits = int(share * (global_sum(comm, len(own)) - 1) + 0.5), abs(own).view(np.int64)
    bits = np.where(own < 0, -bits, bits)  # which sort as the numbers do
    low, high = -(2**63) + 1, 2**63 - 1
    while low < high:
        middle = (low + high) // 2
        reached = global_sum(comm, np.searchsorted(bits, middle, side="right")) > place
        low, high = (low, middle) if reached else (middle + 1, high)
    return float(np.copysign(np.int64(abs(low)).view(np.float64), low))


def global_median(comm: MPI.Intracomm, values: Array) -> float:
    return (global_quantile(comm, values, 0.5) - global_quantile(comm, -values, 0.5)) / 2
