"""Sending rows to other ranks, and their answers back. All calls are collective."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from fem_inverse.arrays import Array, Indices
from fem_inverse.parallel import global_max, shared_comm


class Route:
    """Takes each of this rank's rows to its destination. They arrive in the order of the ranks.

    Attributes
    ----------
    count : int
        How many rows arrive here.
    """

    def __init__(self, comm: MPI.Intracomm, destinations: Indices) -> None:
        self._comm = shared_comm(comm)
        self._order = np.argsort(destinations, kind="stable") if comm.size > 1 else None
        self._outgoing = np.bincount(destinations, minlength=comm.size)
        self._incoming = np.empty_like(self._outgoing)
        self._comm.Alltoall(self._outgoing, self._incoming)
        self.count = int(self._incoming.sum())

    def send(self, rows: Array) -> Array:
        """The rows that arrive here."""
        if self._order is None:
            return rows
        return self._exchange(rows[self._order], self._outgoing, self._incoming)

    def back(self, answers: Array) -> Array:
        """From an answer to each row that has arrived, the answer to each that was sent."""
        if self._order is None:
            return answers
        received = self._exchange(answers, self._incoming, self._outgoing)
        result = np.empty_like(received)
        result[self._order] = received
        return result

    def _exchange(self, rows: Array, sent: Array, received: Array) -> Array:
        width = int(np.prod(rows.shape[1:]))
        result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result


class Lookup:
    """Fetches rows by their numbers from an array of which each rank has `count`, in order."""

    def __init__(self, comm: MPI.Intracomm, count: int, numbers: Indices) -> None:
        starts = first_rows(comm, count)
        self._route = Route(comm, np.searchsorted(starts, numbers, side="right") - 1)
        self._wanted = self._route.send(numbers) - starts[comm.rank]

    def __call__(self, rows: Array) -> Array:
        return self._route.back(rows[self._wanted])


def first_rows(comm: MPI.Intracomm, count: int) -> Array:
    """The number of each rank's first row, and last that of all rows, if this rank has `count`."""
    return np.cumsum([0, *shared_comm(comm).allgather(int(count))])


def evenly(comm: MPI.Intracomm, count: int) -> Route:
    """The route that gives all ranks equal shares of the rows, and keeps their order."""
    starts = first_rows(comm, count)
    return Route(comm, (starts[comm.rank] + np.arange(count)) * comm.size // max(starts[-1], 1))


def rounds(comm: MPI.Intracomm, count: int, size: int) -> Iterator[slice]:
    """This rank's `count` rows in pieces of at most `size`: as many on each rank, and some."""
    for start in range(0, max(int(global_max(comm, count)), 1), size):
        yield slice(min(start, count), min(start + size, count))
