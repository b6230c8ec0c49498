"""Kernels compiled by numba, which need no writable cache and let Ctrl-C through."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, update_wrapper
from typing import Any

import numba
from mpi4py import MPI

from fem_inverse import interrupts
from fem_inverse.parallel import warn


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """As `numba.njit`, for a function that only Python calls, with positional arguments."""
    return partial(_Kernel, options=options)


class _Kernel:
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self._cached = None
        self._plain = numba.njit(**options)(function)
        with suppress(RuntimeError):  # there is no folder to write to
            self._cached = numba.njit(cache=True, **options)(function)
        self._ready: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        # Compiling takes long, so a signal may cut it short.
        self._ready = self._ready or self._compiled(tuple(map(numba.typeof, arguments)))
        with interrupts.held():  # numba turns an exception in its wrapper into SystemError
            return self._ready(*arguments)

    def _compiled(self, signature: tuple[Any, ...]) -> Any:
        if self._cached is not None:
            with suppress(OSError):  # the cache is full or unreadable
                self._cached.compile(signature)
                return self._cached
        _warn_of_cache()
        self._plain.compile(signature)
        return self._plain


@cache
def _warn_of_cache() -> None:
    warn(
        MPI.COMM_WORLD,
        "Compiled kernels cannot be kept, so each run compiles them again. To save that time, set "
        "NUMBA_CACHE_DIR to a folder that you can write to.",
    )
