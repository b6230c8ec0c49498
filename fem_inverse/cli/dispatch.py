"""From the arguments to a command, and from what it raises to a status and a message."""

import errno
import io
import sys
import traceback
from contextlib import redirect_stdout

import typer

from fem_inverse import interrupts
from fem_inverse.cli.commands import app
from fem_inverse.cli.ranks import Failure, is_root
from fem_inverse.errors import FemInverseError

INTERRUPTED = 130

_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS


def dispatch() -> int:
    """Run the command that the arguments name, and return its exit status."""
    arguments = sys.argv[1:] or ["--help"]
    repeated_help = "--help" in arguments and not is_root()
    with redirect_stdout(io.StringIO() if repeated_help else sys.stdout):
        command = typer.main.get_command(app)
        status = command.main(arguments, prog_name="fem-inverse", standalone_mode=False) or 0
    if status == INTERRUPTED:  # as Typer reports it
        raise KeyboardInterrupt
    return status


def verdict(error: BaseException) -> Failure:
    """How the command ends after this exception."""
    # A signal may surface as any error: from an import that it cut, or a child that it ended.
    if isinstance(error, KeyboardInterrupt) or interrupts.received():
        return Failure(INTERRUPTED, "Interrupted. A run or sweep goes on with --resume.")
    if isinstance(error, FemInverseError):
        return Failure(2, f"Error: {error}")
    if isinstance(error, MemoryError):
        return Failure(2, "Error: Out of memory. Use a coarser mesh or fewer points.")
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        return Failure(
            2,
            f"Error: Cannot write {error.filename or 'a temporary file'}: {error.strerror}. Make "
            "room, or set TMPDIR and XDG_CACHE_HOME to folders that have some.",
        )
    if hasattr(error, "format_message"):  # Typer's usage errors have no public class.
        command = getattr(getattr(error, "ctx", None), "command_path", "fem-inverse")
        return Failure(2, f"Error: {error.format_message()}\nSee '{command} --help'.")
    return Failure(1, "".join(traceback.format_exception(error)).rstrip())
