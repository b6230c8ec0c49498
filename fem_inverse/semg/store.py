"""Responses on disk, each in a file named after all that determines it. For one rank to use."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.environment import cache_home
from fem_inverse.io.archives import Arrays, read_archive, write_archive
from fem_inverse.io.includes import includes
from fem_inverse.parallel import logger

FORMAT = 1


def location(store: bool | str | os.PathLike[str], mesh: Path, facts: Mapping[str, Any]) -> Path:
    """The file for a mesh or its script, and for the other things that determine the responses."""
    folder = cache_home() / "fem_inverse" / "responses" if isinstance(store, bool) else Path(store)
    with mesh.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    for included in includes(mesh):
        digest.update(included.read_bytes())
    digest.update(json.dumps(facts, sort_keys=True, default=np.ndarray.tolist).encode())
    return folder.expanduser() / f"{digest.hexdigest()[:32]}.npz"


def read(path: Path) -> Arrays | None:
    """The stored arrays, or None if there are none or the file is damaged."""
    if not os.access(path, os.F_OK):  # which also holds in a folder that cannot be entered
        return None
    arrays = read_archive(path) or {}
    if arrays.pop("format", None) == FORMAT and arrays.pop("key", None) == path.stem:
        return arrays
    logger.warning("The stored responses %s cannot be used, and are computed again.", path)
    return None


def write(path: Path, arrays: Arrays) -> None:
    """A failure costs only the next run's time."""
    try:
        write_archive(path, {"format": FORMAT, "key": path.stem, **arrays})
    except OSError as error:
        logger.warning("The responses cannot be stored in %s: %s.", path.parent, error.strerror)
