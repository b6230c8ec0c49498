"""Groups of ranks, each of which takes the next run when it is free.

A group claims a run by making a folder, which is atomic on network file systems too. No rank
dispatches, and no claim waits for a rank that is busy, as one-sided MPI calls may.
"""

import gc
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from fem_inverse import interrupts
from fem_inverse.errors import InputError, SetupError, SolveError, require_count
from fem_inverse.parallel import from_root, global_any, shared_comm
from fem_inverse.stack import load_dolfinx, meet
from fem_inverse.threads import one_thread

CLAIMS = ".fem-inverse-claims-"

_PATIENCE = 60.0  # seconds that a failed rank waits for the rest of its group


@dataclass
class Group:
    """The ranks that solve a run together. Methods are collective on `comm`."""

    comm: MPI.Intracomm
    spare: MPI.Intracomm
    """The same ranks, where no unfinished collective call of a run is in the way."""
    claim: Callable[[int], bool]
    _tidied: bool = False

    def runs(self, count: int) -> Iterator[int]:
        """The runs that this group gets, until none is left or a signal has come."""
        won = filter(self.claim, range(count))
        while not interrupts.requested(self.comm):
            index = from_root(self.comm, lambda: next(won, None))
            if index is None:
                return
            yield index

    def agree(self, error: str | None) -> str | None:
        """The first error of any rank, once all have left the run."""
        if not meet(self.spare, _PATIENCE if error else float("inf")):
            raise SolveError(
                f"One rank of a run has failed alone, and the others wait for it: {error} "
                "Go on with --resume and one rank per run, where this stops no other run."
            )
        return next(filter(None, self.spare.allgather(error)), None)

    def tidy(self) -> None:
        """Free what a run has left: its meshes hold communicators, of which MPI has few."""
        gc.collect()
        if not self._tidied:
            self._tidied = True
            gc.freeze()  # Searching the loaded libraries again takes longer than a small run.
        if petsc := sys.modules.get("petsc4py.PETSc"):
            petsc.garbage_cleanup(self.comm)


def check_group_size(size: int, comm: MPI.Intracomm) -> None:
    """Raise `InputError` unless the ranks fall into groups of that size."""
    if comm.size % require_count("The number of ranks per run", size, least=1):
        raise InputError(
            f"{comm.size} rank(s) cannot be split into groups of {size}. "
            f"Start a multiple of {size}, as with mpirun -n {size}, or use fewer ranks per run."
        )


@contextmanager
def grouped(comm: MPI.Intracomm, size: int, folder: Path | None) -> Iterator[Group]:
    """This rank's group, with its claims in `folder`. Collective; all ranks leave together."""
    with suppress(SetupError):  # PETSc starts on all ranks at once, even those with no run.
        load_dolfinx()
    number, groups = comm.rank // size, comm.size // size
    spare = MPI.Intracomm(shared_comm(comm).Split(number, comm.rank))
    claims = from_root(comm, lambda: _scratch(folder)) if groups > 1 else None
    shared = claims is not None and not global_any(comm, not claims.is_dir())

    def claim(index: int) -> bool:
        if claims is None or not shared:
            return index % groups == number
        try:
            (claims / str(index)).mkdir()
        except OSError:
            return False
        return True

    try:
        with one_thread():
            yield Group(shared_comm(spare), spare, claim)
    finally:
        gc.unfreeze()
    meet(shared_comm(comm))
    spare.Free()
    if claims is not None and comm.rank == 0:
        shutil.rmtree(claims, ignore_errors=True)


def _scratch(folder: Path | None) -> Path | None:
    with suppress(OSError):
        return Path(tempfile.mkdtemp(prefix=CLAIMS, dir=folder))
    return None
