"""Running DOLFINx's just-in-time compiler: with the right C compiler, and a cache that works."""

import fcntl
import logging
import os
import shlex
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import dolfinx
from mpi4py import MPI

from fem_inverse import interrupts
from fem_inverse.environment import compiler, own_compiler
from fem_inverse.errors import SetupError
from fem_inverse.parallel import collective_errors, from_root, global_any, shared_comm, warn

type Build[T] = Callable[[MPI.Intracomm, dict[str, Any]], T]
"""Compiles something, given the ranks that share the cache, and DOLFINx's `jit_options`."""

_ROOM = 8 * 2**20  # bytes that the files of a large form take


def compiled[T](comm: MPI.Intracomm, key: str, build: Build[T]) -> T:
    """What `build` makes, with the part `key` of the form cache. Collective.

    If the user's cache is full or read-only, each machine compiles in its temporary folder.
    """
    comm, home = shared_comm(comm), dolfinx.jit.get_options()["cache_dir"] / "fem_inverse"
    try:
        return _build_in(home / key, comm, build)
    except Exception as error:
        if global_any(comm, interrupts.received()):  # which has ended the C compiler
            raise
        if (obstacle := from_root(comm, lambda: _obstacle(home / key))) is None:
            _explain(error, comm)
            raise
    with collective_errors(comm):
        spare = _spare_cache()
        if second := _obstacle(spare / key):
            raise SetupError(
                f"Cannot write to the form cache {home} ({obstacle}), nor to {spare} ({second}). "
                "Set XDG_CACHE_HOME to a folder that you can write to and that has free space."
            )
    _warn_of_cache(comm.py2f(), home, obstacle, spare)
    machine = MPI.Intracomm(comm.Split_type(MPI.COMM_TYPE_SHARED))
    try:
        return _build_in(spare / key, shared_comm(machine), build)
    except Exception as error:
        _explain(error, comm)
        raise
    finally:
        machine.Free()


def _build_in[T](folder: Path, comm: MPI.Intracomm, build: Build[T]) -> T:
    with ExitStack() as stack:
        writable = from_root(comm, lambda: stack.enter_context(_exclusive(folder)))
        stack.enter_context(_borrowing_the_process())
        # A read-only cache may hold the form, but nobody is about to finish it there.
        return build(comm, {"cache_dir": folder, "timeout": 600 if writable else 1})


@contextmanager
def _exclusive(folder: Path) -> Iterator[bool]:
    """Hold a folder alone, cleared of what a failed compilation has left. False if read-only."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("ab")
    except OSError:
        yield False
        return
    with lock:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
            for source in folder.glob("libffcx_*.c"):
                if not source.with_suffix(".c.cached").exists():
                    source.unlink()
        yield True


@contextmanager
def _borrowing_the_process() -> Iterator[None]:
    """Name the environment's compiler, and put back the log handlers that a failed FFCx keeps."""
    handlers = logging.root.handlers.copy()
    own = None if os.environ.get("CC") else own_compiler()
    if own:
        os.environ["CC"] = shlex.join(own)
    try:
        yield
    finally:
        logging.root.handlers = handlers
        if own:
            del os.environ["CC"]


def _obstacle(folder: Path) -> str | None:
    """Why a form cannot be compiled in this folder, or None if it can."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for remnant in folder.glob("libffcx_*.failed"):
            remnant.unlink(missing_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(os.urandom(_ROOM))  # which no file system compresses
            probe.flush()
            os.fsync(probe.fileno())
    except OSError as error:
        return error.strerror or str(error)
    return None


def _spare_cache() -> Path:
    """A temporary folder that lasts between runs, and that nobody else can put code into."""
    try:
        folder = Path(tempfile.gettempdir(), f"fem-inverse-forms-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        private = status.st_uid == os.getuid() and not status.st_mode & 0o022
        return folder if private else Path(tempfile.mkdtemp(prefix="fem-inverse-forms-"))
    except OSError as error:
        raise SetupError(
            f"Neither the form cache nor a temporary folder can be written to: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder that you can write to."
        ) from None


@cache
def _warn_of_cache(handle: int, home: Path, obstacle: str, spare: Path) -> None:
    warn(
        MPI.Intracomm(MPI.Comm.f2py(handle)),
        "Cannot write to the form cache %s: %s. Forms are compiled in %s. To choose the place, "
        "set XDG_CACHE_HOME.",
        home,
        obstacle,
        spare,
    )


def _explain(error: Exception, comm: MPI.Intracomm) -> None:
    """Raise `SetupError` if the machine is to blame for a failed compilation, and not the form."""
    command = shlex.split(compiler())[0]
    if not shutil.which(command):
        raise SetupError(
            f"Compiling a form needs a C compiler, and '{command}' is not found. On Debian or "
            "Ubuntu, run: sudo apt-get install gcc libc6-dev. Or name yours in the variable CC."
        ) from error
    scratch = Path(os.environ.get("TMPDIR") or tempfile.gettempdir())
    if obstacle := from_root(comm, lambda: _obstacle(scratch)):
        raise SetupError(
            f"The C compiler cannot write to {scratch}: {obstacle}. Set TMPDIR to a folder that "
            "you can write to."
        ) from error
