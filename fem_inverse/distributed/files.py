"""One file, to which each rank writes its own part."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.distributed.routes import first_rows
from fem_inverse.errors import InputError
from fem_inverse.parallel import collective_errors, shared_comm

_PIECE = 2**28  # bytes in one call, whose count may have 32 bits


def write_sections(path: Path, comm: MPI.Intracomm, sections: Iterable[bytes | Array]) -> None:
    """Write a new file by MPI-IO. Each section is all ranks' parts of it, in order. Collective."""
    comm, end = shared_comm(comm), 0
    with reporting(path, comm):
        if comm.rank == 0:
            path.write_bytes(b"")
    with mpi_name(path, comm, "r+b") as name:
        with reporting(path, comm):
            file = MPI.File.Open(comm, name, MPI.MODE_WRONLY)
        try:
            for section in sections:
                own = _bytes(section)
                starts = end + first_rows(comm, len(own))
                end = int(starts[-1])
                with reporting(path, comm):
                    for at in range(0, len(own), _PIECE):
                        _write(file, int(starts[comm.rank]) + at, own[at : at + _PIECE])
        finally:
            with suppress(MPI.Exception):
                file.Close()


def _bytes(section: bytes | Array) -> Array:
    if isinstance(section, bytes):
        return np.frombuffer(section, np.uint8)
    return np.ascontiguousarray(section).reshape(-1).view(np.uint8)


def _write(file: MPI.File, offset: int, data: Array) -> None:
    file.Write_at(offset, data, status := MPI.Status())
    if status.Get_count() != len(data):
        raise OSError("only a part was written")


@contextmanager
def reporting(path: Path, comm: MPI.Intracomm) -> Iterator[None]:
    """Raise a failure to use the file on every rank. The block must not communicate."""
    with collective_errors(comm):
        try:
            yield
        except (OSError, MPI.Exception) as error:
            cause = getattr(error, "strerror", None) or str(error).strip().splitlines()[0]
            raise InputError(
                f"Not every rank can use {path}: {cause}. Choose a folder that all ranks see, and "
                "that has free space."
            ) from None


@contextmanager
def mpi_name(path: Path, comm: MPI.Intracomm, mode: str) -> Iterator[str]:
    """A name that MPI and PETSc take as it is, for a file that all ranks can open. Collective.

    They read a colon as the end of a file system's name, and ${...} as a variable. So such a file
    is reached through its descriptor.
    """
    with ExitStack() as stack:
        with reporting(path, comm):
            descriptor = stack.enter_context(path.open(mode)).fileno()
        alias, plain = Path(f"/proc/self/fd/{descriptor}"), re.fullmatch(r"[ -#%-9;-~]*", str(path))
        yield str(path if plain or not alias.exists() else alias)
        if "+" in mode:
            with reporting(path, comm):
                os.fsync(descriptor)
