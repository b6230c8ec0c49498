"""Keeping other jobs out of a result folder for as long as one works in it."""

import fcntl
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from mpi4py import MPI

from fem_inverse.errors import InputError
from fem_inverse.parallel import logger, on_root

LOCK = ".fem-inverse-lock"

_held: set[tuple[int, int, Path]] = set()  # by process and thread


@contextmanager
def locked(folder: Path, comm: MPI.Intracomm) -> Iterator[None]:
    """Hold `folder` on rank 0, or raise `InputError` if another job does. Collective on entry."""
    with ExitStack() as stack:
        on_root(comm, lambda: stack.enter_context(acquire(folder)))
        yield


@contextmanager
def acquire(folder: Path) -> Iterator[None]:
    """As `locked`, for one process. Whoever holds the folder may claim it again.

    A folder that this makes is removed again if it stays empty. One that cannot be written to is
    not held, and that is for the writer to report. The lock dies with its process.
    """
    key = os.getpid(), threading.get_ident(), Path(os.path.realpath(folder))
    if key in _held:
        yield
        return
    folder = key[2]
    made = list(takewhile(lambda path: not os.path.lexists(path), (folder, *folder.parents)))
    descriptor = None
    try:
        descriptor = _lock(folder)
        _held.add(key)
        yield
    finally:
        _held.discard(key)
        if descriptor is not None:
            with suppress(OSError):
                (folder / LOCK).unlink()
            os.close(descriptor)
        with suppress(OSError):
            for path in made:
                path.rmdir()


def _lock(folder: Path) -> int | None:
    """The open lock file. Network file systems lock only files that are open for writing."""
    for _ in range(100):  # the last holder may be removing the file, and the folder with it
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except FileNotFoundError:
            continue
        except OSError:
            return None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise InputError(
                f"Another run is writing to '{folder}'. Wait, or choose another folder."
            ) from None
        except OSError:
            logger.debug("The file system of '%s' has no locks", folder)
            return descriptor
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), (folder / LOCK).stat()):
                return descriptor
        os.close(descriptor)
    return None
