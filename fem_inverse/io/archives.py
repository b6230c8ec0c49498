"""Named arrays in one NumPy file with a checksum, which is written whole or not at all."""

import glob
import hashlib
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.lib.npyio import NpzFile

from fem_inverse.arrays import Array

type Arrays = dict[str, Array]


def write_archive(path: Path, contents: Mapping[str, Any], draft: Path | None = None) -> None:
    """Raises `OSError` if that fails, and then leaves an earlier file as it was.

    The archive follows what the `draft` holds already. Readers of zip files skip that.
    """
    arrays: dict[str, Any] = {name: np.asarray(value) for name, value in contents.items()}
    draft = draft or new_draft(path)
    try:
        with draft.open("r+b") as file:
            file.seek(0, os.SEEK_END)
            np.savez(file, checksum=_checksum(arrays), **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def new_draft(path: Path) -> Path:
    """A new, empty file that is to take the place of `path`."""
    draft = path.with_name(f".{path.name}.{uuid4().hex}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft.touch()
    return draft


def read_archive(path: Path) -> Arrays | None:
    """The arrays, or None if the file is damaged."""
    with suppress(Exception), path.open("rb") as file:  # it can raise almost any
        arrays = dict(NpzFile(file, allow_pickle=False))
        if str(arrays.pop("checksum")) == _checksum(arrays):
            return arrays
    return None


def remove_archive(path: Path) -> None:
    remove_drafts(path)
    path.unlink(missing_ok=True)


def remove_drafts(path: Path) -> None:
    """Remove what killed writers have left."""
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        with suppress(OSError):
            leftover.unlink()


def _checksum(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode())
        digest.update(np.ascontiguousarray(array).ravel().view(np.uint8).data)
    return digest.hexdigest()
