"""Why a file cannot be read: its name, damage, too little memory, or a missing library."""

import importlib
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fem_inverse.errors import FemInverseError, InputError, SetupError

AGAIN = "Copy or export it again."
_NO_MEMORY = (
    "There is not enough memory to read it. Use a machine with more, or save only the part that "
    "is needed."
)


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before the message of an `InputError`, unless it begins with it."""
    try:
        yield
    except InputError as error:
        if not str(error).startswith(str(Path(path)).partition("#")[0]):
            error.args = (f"{path}: {error}",)
        raise error from None
    except MemoryError:
        raise InputError(f"{path}: {_NO_MEMORY}") from None


@contextmanager
def parsing(kind: str, cure: str = "Save it again, or export it as CSV.") -> Iterator[None]:
    """Explain the failure of a format's library, which can raise anything on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FemInverseError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a library in Rust raises no `Exception` when it panics
        if isinstance(error, MemoryError) or "allocate memory" in str(error):
            raise InputError(_NO_MEMORY) from None
        reason = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(f"It is damaged or not {kind} ({reason}). {cure}") from None


def library(module: str, purpose: str) -> Any:
    """A module that only some users need."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SetupError(
            f"Reading {purpose} needs {module} ({error}). Run: pip install "
            f"{module.replace('_', '-')}"
        ) from None
