"""How much memory the ranks have, and arrays that the ranks of a machine share."""

import math
import mmap
import os
import resource
import tempfile
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.distributed.routes import first_rows
from fem_inverse.errors import InputError
from fem_inverse.parallel import collective_errors, concatenate, global_any, global_sum, shared_comm

VARIABLE = "FEM_INVERSE_MEMORY"
SHARED_FROM = 2**20  # bytes; a smaller array is simply copied to each rank
_MESSAGE = 2**22  # bytes
_FOLDERS = "/dev/shm", None

_machines: dict[int, MPI.Intracomm] = {}


def machine_comm(comm: MPI.Intracomm) -> MPI.Intracomm:
    """Those ranks that share their memory with this one. Collective."""
    whole = shared_comm(comm)
    if id(whole) not in _machines:
        _machines[id(whole)] = whole.Split_type(MPI.COMM_TYPE_SHARED)  # type: ignore[assignment]
    return _machines[id(whole)]


def ranks_memory(comm: MPI.Intracomm) -> float:
    """The bytes that all ranks together may use. Collective."""
    neighbours = machine_comm(comm).size
    with collective_errors(comm):
        own = _stated() or min(_machine_memory() / neighbours, _process_limit())
    return global_sum(comm, own)


def _stated() -> float | None:
    if not (text := os.environ.get(VARIABLE)):
        return None
    with suppress(ValueError):
        if float(text) > 0:
            return float(text) * 2**30
    raise InputError(f"{VARIABLE} must be the GiB of each rank, such as 1.5, not '{text}'.")


def _process_limit() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


@cache
def _machine_memory(root: Path = Path("/")) -> float:
    """What is installed, or less where a container or a batch system has set a control group."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, kind, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if kind else "memory.max"
            for folder in (Path(group), *Path(group).parents) if kind in ("", "memory") else ():
                with suppress(OSError, ValueError):  # "max" is no number
                    limits.append(int((root / f"sys/fs/cgroup/{kind}{folder}" / name).read_text()))
    return min(limits)


def shared_concatenate(comm: MPI.Intracomm, part: Array) -> Array:
    """As `concatenate`, but a large array is in memory only once on each machine. Collective.

    A rank that writes to it gets its own copy of those pages, so it behaves as any other array.
    """
    comm, row = shared_comm(comm), part.itemsize * math.prod(part.shape[1:])
    starts = first_rows(comm, len(part)) * row
    if comm.size == 1 or starts[-1] < SHARED_FROM:
        return part if comm.size == 1 else concatenate(comm, part)
    machine, own = machine_comm(comm), np.ascontiguousarray(part).reshape(-1).view(np.uint8)
    with ExitStack() as stack:
        name = machine.bcast(_reserve(starts[-1], stack) if machine.rank == 0 else None)
        file = None
        with suppress(OSError, TypeError):
            file = stack.enter_context(Path(name).open("r+b", buffering=0))
        if global_any(comm, file is None) or file is None:
            return concatenate(comm, part)
        if machine.rank == 0:  # it lives on without a name, so that a kill leaves nothing behind
            Path(name).unlink()
        for sender in range(comm.size):
            for start in range(starts[sender], starts[sender + 1], _MESSAGE):
                piece = np.empty(min(_MESSAGE, starts[sender + 1] - start), dtype=np.uint8)
                if sender == comm.rank:
                    piece[:] = own[start - starts[sender] :][: len(piece)]
                comm.Bcast(piece, root=sender)
                if machine.rank == 0:
                    os.pwrite(file.fileno(), piece.data, start)
        machine.Barrier()
        pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, part.dtype).reshape(-1, *part.shape[1:])


def _reserve(size: int, stack: ExitStack) -> str | None:
    """A new file of that size, in memory if there is room, which `stack` removes."""
    for folder in _FOLDERS:
        with suppress(OSError, AttributeError):  # macOS cannot reserve space
            descriptor, name = tempfile.mkstemp(prefix="fem-inverse-", dir=folder)
            stack.callback(Path(name).unlink, missing_ok=True)
            stack.callback(os.close, descriptor)
            os.posix_fallocate(descriptor, 0, size)
            return name
    return None
