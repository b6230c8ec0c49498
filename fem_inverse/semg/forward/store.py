"""Responses on disk, each in a file named after all that determines it. For one rank to use."""

import hashlib
import json
import os
import re
from codecs import BOM_UTF8
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.environment import cache_home
from fem_inverse.io.archives import Arrays, read_archive, write_archive
from fem_inverse.io.includes import includes
from fem_inverse.parallel import logger

type Store = bool | str | os.PathLike[str]

FORMAT = 1

_FIRST_LIMB = Path(__file__).with_name("first_limb.geo")  # its bytes name old files: never edit it
_GEO_WORD = re.compile(rb'//[^\r\n]*|/\*.*?\*/|("[^"\n]*"|[\w.]+|\S)', re.S)


def location(store: Store, mesh: Path, facts: Mapping[str, Any]) -> Path:
    """The file for a mesh or its script, and for the other things that determine the responses."""
    parts = [_meaning(path) for path in (mesh, *includes(mesh))]
    numbers = {name: np.asarray(value, dtype=float) + 0.0 for name, value in facts.items()}
    return _path(store, hashlib.sha256("".join(parts).encode()), numbers)


def first_location(store: Store, mesh: Path, facts: Mapping[str, Any]) -> Path | None:
    """The file in which the first release has kept these responses, if it has.

    Its name is a digest of the mesh's bytes, and overlooks what a script includes.
    """
    for source in [mesh, _FIRST_LIMB] if _meaning(mesh) == _meaning(_FIRST_LIMB) else [mesh]:
        with source.open("rb") as file:
            path = _path(store, hashlib.file_digest(file, "sha256"), facts)
        if os.access(path, os.F_OK):
            changed = any(other.stat().st_mtime > path.stat().st_mtime for other in includes(mesh))
            return None if changed else path
    return None


def _path(store: Store, digest: Any, facts: Mapping[str, Any]) -> Path:
    folder = cache_home() / "fem_inverse" / "responses" if isinstance(store, bool) else Path(store)
    digest.update(json.dumps(facts, sort_keys=True, default=_plain).encode())
    return folder.expanduser() / f"{digest.hexdigest()[:32]}.npz"


def _plain(numbers: Any) -> Any:
    return numbers.tolist()


def _meaning(path: Path) -> str:
    """A digest of a file. That of a gmsh script is blind to comments, spaces and line ends."""
    if path.suffix.lower() != ".geo":
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    words = _GEO_WORD.findall(path.read_bytes().removeprefix(BOM_UTF8))
    return hashlib.sha256(b" ".join(filter(None, words))).hexdigest()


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
