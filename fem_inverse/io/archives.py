"""Named arrays in one NumPy file with a checksum, which is written whole or not at all."""

import hashlib
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from fem_inverse.arrays import Array

type Arrays = dict[str, Array]


def write_archive(path: Path, contents: Mapping[str, Any]) -> None:
    """Raises `OSError` if that fails, and then leaves an earlier file as it was."""
    arrays: dict[str, Any] = {name: np.asarray(value) for name, value in contents.items()}
    partial = path.with_name(f".{path.name}.{uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            np.savez(file, checksum=_checksum(arrays), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def read_archive(path: Path) -> Arrays | None:
    """The arrays, or None if the file is damaged."""
    with suppress(Exception), np.load(path, allow_pickle=False) as file:  # it can raise almost any
        arrays = dict(file)
        if str(arrays.pop("checksum")) == _checksum(arrays):
            return arrays
    return None


def remove_archive(path: Path) -> None:
    """Remove the file, and what a killed writer has left of it."""
    for leftover in path, *path.parent.glob(f".{path.name}.*.partial"):
        leftover.unlink(missing_ok=True)


def _checksum(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode())
        digest.update(np.ascontiguousarray(array).ravel().view(np.uint8).data)
    return digest.hexdigest()
