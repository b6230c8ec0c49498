"""The ranks of the command, and how they end together whichever of them fails."""

import os
import sys
import time
from functools import cache
from typing import Any, NamedTuple, NoReturn

from fem_inverse.errors import SetupError
from fem_inverse.stack import load_mpi, meet

PATIENCE = 3.0  # seconds that a failed rank waits for the others


@cache
def _world() -> Any:
    """MPI's world, or None where MPI does not load: `doctor` must still be able to say so."""
    try:
        load_mpi()
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI.COMM_WORLD


def world() -> Any:
    """The communicator of all ranks."""
    if _world() is None:
        raise SetupError(
            "mpi4py cannot load an MPI library. Run 'fem-inverse doctor' for the cure."
        )
    return _world()


def is_root() -> bool:
    """Whether this is the rank that speaks."""
    return _world() is None or _world().rank == 0


class Failure(NamedTuple):
    """An exit status and its message."""

    status: int
    message: str


class Ending:
    """A meeting point on a spare communicator, which no unfinished collective call can block."""

    def __init__(self) -> None:
        self._comm = _world().Dup() if _world() is not None and _world().size > 1 else None

    def finish(self, status: int) -> NoReturn:
        """Exit with `status`, unless another rank has failed."""
        if self._comm is not None:
            meet(self._comm)
        self._leave(None, status)

    def fail(self, failure: Failure) -> NoReturn:
        """Exit on all ranks, by force if the others do not arrive soon."""
        if self._comm is not None and not meet(self._comm, PATIENCE):
            self._abort(failure)
        self._leave(failure, failure.status)

    def _leave(self, failure: Failure | None, status: int) -> NoReturn:
        failures = [failure] if self._comm is None else self._comm.allgather(failure)
        first = next(filter(None, failures), None)
        if first is not None and is_root():
            _report(first)
        sys.exit(first.status if first else status)

    def _abort(self, failure: Failure) -> NoReturn:
        """Of the ranks that have failed, the lowest speaks and ends the job."""
        comm: Any = self._comm
        notices = [comm.isend(None, dest=rank) for rank in range(comm.rank + 1, comm.size)]
        time.sleep(0.5)
        if any(comm.iprobe() for _ in range(10 * comm.size)):
            time.sleep(PATIENCE)
        _report(failure)
        time.sleep(0.3)  # The launcher drops output that it has not yet passed on.
        del notices
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())  # MPI adds its own message.
        _world().Abort(failure.status)
        os._exit(failure.status)


def _report(failure: Failure) -> None:
    sys.stdout.flush()
    sys.stderr.write(failure.message + "\n")
    sys.stderr.flush()
