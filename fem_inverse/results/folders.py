"""Result folders: choosing one, filling it without risk to what it held, and its summary."""

import json
import math
import os
import platform
import re
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_inverse.errors import InputError
from fem_inverse.parallel import collective_errors, from_root, logger, on_root
from fem_inverse.results.locks import LOCK, acquire

FORMAT = 2
SUMMARY, CASE, FIELDS = "summary.json", "case.toml", "fields.vtu"
STAGING = ".fem-inverse-staging"

_LIBRARIES = ("fem_inverse", "dolfinx", "ufl", "petsc4py", "mpi4py", "numpy", "scipy")


def check_destination(folder: str | Path, force: bool, comm: MPI.Intracomm) -> None:
    """Raise `InputError` unless a result can be saved in `folder`. Collective; creates nothing."""
    on_root(comm, lambda: _check(Path(folder), force))


def numbered(stem: str, parent: Path) -> dict[int, Path]:
    """The folders `parent/stem-N` that exist, by N."""
    matches = (re.fullmatch(rf"{re.escape(stem)}-(\d+)", path.name) for path in parent.glob("*"))
    return {int(match[1]): parent / match[0] for match in matches if match}


def numbered_folder(stem: str, comm: MPI.Intracomm, parent: Path) -> Path:
    """Create and return `parent/stem-001`, or the number after the highest there. Collective.

    Runs that start at the same moment get different folders.
    """

    def claim() -> Path:
        with writing(parent):
            _check(parent, force=True)
            parent.mkdir(parents=True, exist_ok=True)
            number = max(numbered(stem, parent), default=0)
            while True:
                number += 1
                folder = parent / f"{stem}-{number:03d}"
                with suppress(FileExistsError):
                    folder.mkdir()
                    return folder

    return from_root(comm, claim)


@contextmanager
def staged(folder: str | Path, comm: MPI.Intracomm, *, force: bool = False) -> Iterator[Path]:
    """Give a scratch folder, whose files move to `folder` once the block has succeeded.

    Collective; the block may communicate only as long as it fails on all ranks or none. If it
    fails on any, all ranks raise and `folder` stays as it was. With `force` the files of an earlier
    result are replaced or removed. Any other file stays, under a name ending in ``.bak`` if its own
    is needed.
    """
    folder = Path(comm.bcast(folder, root=0))
    with _Publication(folder, force) as publication:
        on_root(comm, publication.open)
        with collective_errors(comm), writing(folder):
            yield publication.new
        on_root(comm, publication.publish)


def summarise(
    task: str,
    comm: MPI.Intracomm,
    *,
    converged: bool,
    iterations: int,
    timings: Mapping[str, float],
    figures: Mapping[str, Any],
) -> dict[str, Any]:
    """The contents of ``summary.json``: what every task reports, and this task's `figures`."""
    versions = {
        name: getattr(sys.modules[name], "__version__", None)
        for name in _LIBRARIES
        if name in sys.modules
    }
    head = {"format": FORMAT, "task": task, "converged": bool(converged), "iterations": iterations}
    tail = {
        "ranks": comm.size,
        "timings": {"setup": 0.0, "solve": 0.0, "output": 0.0, **timings},
        "versions": {"python": platform.python_version(), **versions},
    }
    own = {key: value for key, value in figures.items() if key not in head and key not in tail}
    return _plain(head | own | tail)


def write_summary(stage: Path, summary: Mapping[str, Any]) -> None:
    """Write ``summary.json`` as strict JSON. Call it last: it lists the result's `files`."""
    files = sorted({SUMMARY, *(path.name for path in stage.iterdir())})
    text = json.dumps(_plain({**summary, "files": files}), indent=2, allow_nan=False)
    (stage / SUMMARY).write_text(text + "\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    """`value` in the types of JSON, with None for a number that is not finite."""
    match value:
        case np.ndarray() | np.generic():
            return _plain(value.tolist())
        case Mapping():
            return {str(key): _plain(item) for key, item in value.items()}
        case list() | tuple():
            return [_plain(item) for item in value]
        case float():
            return value if math.isfinite(value) else None
        case None | int() | str():
            return value
    return str(value)


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Turn a failure of the file system into a message about `folder`."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write results to '{folder}': {error.strerror or error}. "
            "Choose a folder that is writable and has free space."
        ) from error


def _check(folder: Path, force: bool) -> None:
    with writing(folder):
        nearest = next(path for path in (folder, *folder.parents) if _present(path))
        if not nearest.is_dir():
            cause = f"'{nearest}' is a file, not a folder"
        elif not os.access(nearest, os.W_OK | os.X_OK):
            cause = f"there is no permission to write in '{nearest}'"
        elif not force and nearest == folder and _occupied(folder):
            raise InputError(
                f"The folder '{folder}' is not empty. Choose another, or replace the result in it "
                "with --force (in Python, force=True)."
            )
        else:
            return
    raise InputError(f"Cannot write results to '{folder}': {cause}. Choose another folder.")


def _present(path: Path) -> bool:
    return path.is_symlink() or path.exists()


def _occupied(folder: Path) -> bool:
    interrupted = (folder / STAGING / "journal").exists()
    return interrupted or any(path.name not in (STAGING, LOCK) for path in folder.iterdir())


def _earlier_files(folder: Path) -> set[str]:
    """The files in `folder` that its summary lists as part of a result."""
    try:
        listed = json.loads((folder / SUMMARY).read_bytes())["files"]
        return {path.name for path in folder.iterdir() if path.name in listed and path.is_file()}
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def _flush(path: Path) -> None:
    """Put a file on the disk, so that a lack of space shows before anything is replaced."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class _Publication:
    """The replacement of a folder's result, as renames that a journal can undo.

    The folder itself is never renamed, as it may be a working folder or a mount point. The old
    summary leaves first and the new one arrives last, so a summary always vouches for a whole
    result. Only the rank that calls `open` touches the disk.
    """

    def __init__(self, folder: Path, force: bool) -> None:
        self.folder, self.force = folder, force
        self.work = folder / STAGING
        self.new, self.old, self.journal = (self.work / name for name in ("new", "old", "journal"))
        self._exits = ExitStack()

    def __enter__(self) -> "_Publication":
        return self

    def __exit__(self, *failure: object) -> None:
        with writing(self.folder):
            self._exits.close()

    def open(self) -> None:
        _check(self.folder, force=True)
        with writing(self.folder):
            self._exits.enter_context(acquire(self.folder))
            self._exits.callback(self._tidy)
            self._tidy()
            _check(self.folder, self.force)
            self.new.mkdir(parents=True)
            self.old.mkdir()

    def publish(self) -> None:
        with writing(self.folder):
            moves = self._moves()
            draft = self.work / "draft"
            names = [[str(path.relative_to(self.folder)) for path in move] for move in moves]
            draft.write_text(json.dumps(names), encoding="utf-8")
            for path in (*self.new.iterdir(), draft):
                _flush(path)
            draft.rename(self.journal)
            for source, target in moves:
                source.rename(target)
            self.journal.unlink()

    def _moves(self) -> list[tuple[Path, Path]]:
        arriving = sorted((path.name for path in self.new.iterdir()), key=SUMMARY.__eq__)
        leaving = sorted(_earlier_files(self.folder), key=SUMMARY.__ne__)
        moves = [(self.folder / name, self.old / name) for name in leaving]
        for name in arriving:
            if name not in leaving and _present(self.folder / name):
                spare = (self.folder / f"{name}.bak{number or ''}" for number in count())
                backup = next(path for path in spare if not _present(path))
                logger.warning("'%s' is not from an earlier result: kept as '%s'", name, backup)
                moves.append((self.folder / name, backup))
        return moves + [(self.new / name, self.folder / name) for name in arriving]

    def _tidy(self) -> None:
        """Undo an unfinished publication, ours or a killed run's, and remove the scratch files."""
        if self.journal.exists():
            for move in reversed(json.loads(self.journal.read_bytes())):
                source, target = (self.folder / name for name in move)
                if _present(target) and not _present(source):
                    target.rename(source)
            self.journal.unlink()
        shutil.rmtree(self.work, ignore_errors=True)
