"""Loading MPI, PETSc and DOLFINx as a guest of the process, and checking that they fit.

Left alone, MPI's network layer and PETSc take the process's signals. A run under nohup then dies
at logout, a closed pipe ends a Jupyter kernel, and a pool's workers end in crash reports.
"""

import ctypes
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from math import inf
from typing import Any

from fem_inverse.errors import SetupError

DOLFINX_SERIES = ("0.11",)
"""The supported versions of DOLFINx, each with its patch releases."""

INSTALL = "in the checkout, run 'make install' or 'conda env create -f environment.yml'"
NO_DOLFINX = (
    f"fem_inverse needs DOLFINx {' or '.join(DOLFINX_SERIES)}, which is not installed. "
    f"To get it, {INSTALL}."
)

_SENT_FROM_OUTSIDE = signal.SIGHUP, signal.SIGPIPE, signal.SIGQUIT, signal.SIGTERM, signal.SIGURG
_SIGACTION_BYTES = 512  # more than any platform's struct sigaction


def has_dolfinx() -> bool:
    return find_spec("dolfinx") is not None


def load_mpi() -> None:
    """Start MPI, unless the program has. Raises what importing mpi4py raises."""
    if "mpi4py.MPI" in sys.modules:
        _take_signals_back()
    else:
        with _keeping_signals():
            import_module("mpi4py.MPI")


def load_petsc() -> None:
    """Start MPI and PETSc, or raise `SetupError`. The first call is collective on all ranks."""
    if not has_dolfinx():
        raise SetupError(NO_DOLFINX)
    with _explained():
        load_mpi()  # first, as the wheel of DOLFINx finds the MPI library only after this
        if "petsc4py.PETSc" not in sys.modules:
            import_module("petsc4py").init(["python", "-no_signal_handler"])


@cache
def load_dolfinx() -> None:
    """As `load_petsc`, and then DOLFINx, which must be what the package needs."""
    load_petsc()
    with _explained(), _keeping_signals():
        _require_supported()
        import_module("dolfinx.fem.petsc")


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except SetupError:
        raise
    except (ImportError, RuntimeError, OSError) as error:
        raise SetupError(
            f"DOLFINx is installed, but does not load with PETSc and MPI: {error}. "
            f"For a set that works together, {INSTALL}."
        ) from error


def _require_supported() -> None:
    import dolfinx
    import numpy as np
    from petsc4py import PETSc

    if ".".join(dolfinx.__version__.split(".")[:2]) not in DOLFINX_SERIES:
        raise SetupError(
            f"This is DOLFINx {dolfinx.__version__}, and fem_inverse supports only "
            f"{' and '.join(DOLFINX_SERIES)}. To get that, {INSTALL}."
        )
    for scalar in map(np.dtype, (PETSc.ScalarType, dolfinx.default_scalar_type)):
        if scalar != np.float64:
            kind = "complex numbers" if scalar.kind == "c" else "another precision"
            raise SetupError(
                f"This DOLFINx and its PETSc are built for {kind} ({scalar}), and fem_inverse "
                f"needs real numbers in double precision. To get that build, {INSTALL}."
            )


@contextmanager
def _keeping_signals() -> Iterator[None]:
    """Undo what the block does to signals. Unlike `signal.signal`, this works in any thread."""
    sigaction = ctypes.CDLL(None).sigaction
    actions = {n: ctypes.create_string_buffer(_SIGACTION_BYTES) for n in signal.valid_signals()}
    actions = {n: action for n, action in actions.items() if sigaction(n, None, action) == 0}
    try:
        yield
    finally:
        for number, action in actions.items():
            sigaction(number, action, None)


def _take_signals_back() -> None:
    """After the program's own import of MPI or DOLFINx, put back what Python believes to be set."""
    with suppress(ValueError):  # only the main thread may
        for number in _SENT_FROM_OUTSIDE:
            if (handler := signal.getsignal(number)) is not None:
                signal.signal(number, handler)


def meet(comm: Any, seconds: float = inf) -> bool:
    """A barrier that leaves the processor to those who still work. False if time runs out."""
    request, deadline = comm.Ibarrier(), time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True
