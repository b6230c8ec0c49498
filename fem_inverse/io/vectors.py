"""Distributed vectors at the start of a file, by PETSc's viewer. All calls are collective."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.distributed.files import mpi_name, reporting
from fem_inverse.distributed.order import scrambled
from fem_inverse.errors import last_line
from fem_inverse.parallel import concatenate

_PREFIX = "fem_inverse_vectors_"


def write_vectors(path: Path, comm: MPI.Intracomm, vectors: Sequence[PETSc.Vec]) -> None:
    """Fill an existing file. A failure raises `InputError`."""
    header = 2 * np.dtype(PETSc.IntType).itemsize
    with _viewer(path, comm, "w") as viewer:
        # On a full disk rank 0 alone would fail to write a header, and the others would hang.
        with reporting(path, comm):
            if comm.rank == 0 and hasattr(os, "posix_fallocate"):
                with path.open("r+b") as file:
                    os.posix_fallocate(file.fileno(), 0, sum(header + 8 * v.size for v in vectors))
        for vector in vectors:
            with _reporting(path, comm):
                vector.view(viewer)


def read_vectors(path: Path, comm: MPI.Intracomm, vectors: Sequence[PETSc.Vec]) -> None:
    """Give the vectors the values in the file, however the ranks share them."""
    with _viewer(path, comm, "r") as viewer:
        for vector in vectors:
            with _reporting(path, comm):
                vector.load(viewer)


def checksums(comm: MPI.Intracomm, vectors: Sequence[PETSc.Vec]) -> Array:
    """A number for each vector, which does not depend on the ranks."""
    own = [
        scrambled(v.array_r.view(np.int64) ^ scrambled(np.arange(*v.getOwnershipRange()))).sum()
        for v in vectors
    ]
    return np.asarray(concatenate(comm, np.array([own], dtype=np.int64)).sum(axis=0))


@contextmanager
def _viewer(path: Path, comm: MPI.Intracomm, mode: str) -> Iterator[PETSc.Viewer]:
    options = PETSc.Options(_PREFIX)
    with mpi_name(path, comm, "rb" if mode == "r" else "r+b") as name:
        viewer = PETSc.Viewer().createMPIIO(name, mode, comm)
        try:
            options["viewer_binary_skip_info"] = True
            viewer.setOptionsPrefix(_PREFIX)
            with _reporting(path, comm):
                viewer.setUp()
            yield viewer
        finally:
            del options["viewer_binary_skip_info"]
            with suppress(PETSc.Error):
                viewer.destroy()


@contextmanager
def _reporting(path: Path, comm: MPI.Intracomm) -> Iterator[None]:
    with reporting(path, comm):
        try:
            yield
        except PETSc.Error as error:
            raise OSError(last_line(error)) from error
