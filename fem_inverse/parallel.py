"""Collective helpers. All ranks must call each, unless it says that it does not communicate."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import FemInverseError

logger = logging.getLogger("fem_inverse")

_shared: list[MPI.Intracomm] = []


def shared_comm(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A communicator with the ranks of `comm` that is never freed, the same one on each call.

    PETSc objects are created on it, and Python objects are sent through it. A mesh frees its own
    communicator when it dies. Objects that still wait there for PETSc's collective garbage
    collection would then leak, and mpi4py deadlocks if that happens while an exception unwinds.
    """
    for known in _shared:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _shared.append(comm.Dup())
    return _shared[-1]


@contextmanager
def collective_errors(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block itself must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    report = None
    if failure is not None:
        ours = isinstance(failure, FemInverseError)
        report = (type(failure), str(failure)) if ours else (RuntimeError, repr(failure))
    reports = [entry for entry in shared_comm(comm).allgather(report) if entry is not None]
    if failure is not None:
        raise failure
    if reports:
        kind, message = reports[0]
        raise kind(message)


def on_root[T](comm: MPI.Intracomm, task: Callable[[], T]) -> T | None:
    """Run `task` on rank 0, where its value is returned. Its failure is raised on every rank."""
    with collective_errors(comm):
        return task() if comm.rank == 0 else None


def from_root[T](comm: MPI.Intracomm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give its value or its failure to every rank."""
    if comm.size == 1:
        return task()
    return shared_comm(comm).bcast(on_root(comm, task), root=0)


def local_slice(comm: MPI.Intracomm, count: int) -> slice:
    """This rank's part of `count` items, split in order and evenly. Does not communicate."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def concatenate(comm: MPI.Intracomm, part: ArrayLike) -> Array:
    """The ranks' arrays joined along their first axis, in rank order, on every rank."""
    own = np.asarray(part)
    return np.concatenate(shared_comm(comm).allgather(own) if comm.size > 1 else [own])


def global_any(comm: MPI.Intracomm, flags: ArrayLike) -> bool:
    """Whether any of the flags is set on any rank."""
    return bool(shared_comm(comm).allreduce(bool(np.any(flags)), op=MPI.LOR))


def global_sum(comm: MPI.Intracomm, values: ArrayLike) -> float:
    """The sum of all values on all ranks."""
    return float(shared_comm(comm).allreduce(float(np.asarray(values).sum())))


def global_max(comm: MPI.Intracomm, values: ArrayLike) -> float:
    """The maximum of all values on all ranks: NaN if any is, and minus infinity without any."""
    local = np.max(np.asarray(values, dtype=float), initial=-np.inf)
    return float(shared_comm(comm).allreduce(float(local), op=np.maximum))  # MPI.MAX may lose NaN


def global_box(comm: MPI.Intracomm, points: Array) -> Array:
    """The lowest and the highest corner around all ranks' points (n, dim), shape (2, dim)."""
    corners = [points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)]
    ranks = concatenate(comm, [corners])
    return np.array([ranks[:, 0].min(axis=0), ranks[:, 1].max(axis=0)], dtype=np.float64)


def inform(comm: MPI.Intracomm, message: str, *arguments: object) -> None:
    """Log progress once, on rank 0. Does not communicate."""
    if comm.rank == 0:
        logger.info(message, *arguments)


def warn(comm: MPI.Intracomm, message: str, *arguments: object) -> None:
    """Log a warning once, on rank 0. Does not communicate."""
    if comm.rank == 0:
        logger.warning(message, *arguments)


def gather_rows(comm: MPI.Intracomm, rows: Array) -> Array:
    """The ranks' rows, joined on rank 0. Every other rank gets no row. Collective."""
    parts = shared_comm(comm).gather(rows, root=0)
    return rows[:0] if parts is None else np.concatenate(parts)


lasting, together = shared_comm, collective_errors  # their earlier names
