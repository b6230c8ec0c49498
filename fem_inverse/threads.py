"""How many threads BLAS and OpenMP may take, so that parallel processes do not fight for cores."""

import multiprocessing
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module

from mpi4py import MPI
from threadpoolctl import threadpool_limits


def limit_threads() -> None:
    """Give a rank of an MPI job, or a pool's worker, one thread, unless the user has chosen."""
    _limit(os.getpid())


@cache
def _limit(process: int) -> None:
    one_of_many = MPI.COMM_WORLD.size > 1 or multiprocessing.parent_process() is not None
    _set(1 if one_of_many else None)


@contextmanager
def one_thread() -> Iterator[None]:
    """A block with one thread, unless the user has chosen a number."""
    with _set(1):
        yield


def _set(default: int | None) -> threadpool_limits:
    import_module("scipy.linalg")  # a limit reaches only the libraries that are loaded
    if os.environ.get("OMP_NUM_THREADS"):  # which every library reads itself
        return threadpool_limits(None)
    # An OpenBLAS that is built with OpenMP, as conda-forge's is, ignores its own variable.
    chosen = (os.environ.get(f"{name}_NUM_THREADS", "") for name in ("OPENBLAS", "MKL"))
    return threadpool_limits(next((int(n) for n in chosen if n.isdecimal() and int(n)), default))
