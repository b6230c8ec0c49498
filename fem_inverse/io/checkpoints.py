"""The file from which an interrupted run goes on: distributed vectors, then an archive."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from fem_inverse.errors import InputError
from fem_inverse.io.archives import Arrays, new_draft, read_archive, remove_drafts, write_archive
from fem_inverse.parallel import from_root, global_any, inform, on_root, warn

if TYPE_CHECKING:
    from petsc4py import PETSc

FORMAT = 4
_PAUSE, _THRIFT = 1.0, 20  # between writes: seconds, and multiples of the time that one takes

type CheckpointLike = Checkpoint | str | os.PathLike[str] | None


class Checkpoint:
    """A file that holds a run's progress. Without a path it keeps nothing. Methods are collective.

    `case` stands for the settings, if they are known. A file made with others is refused.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None, case: str = "") -> None:
        self.path, self._case = None if path is None else Path(path).expanduser(), case
        self._due, self._warned = 0.0, False

    @classmethod
    def of(cls, given: CheckpointLike) -> "Checkpoint":
        return given if isinstance(given, Checkpoint) else cls(given)

    def load(self, comm: MPI.Intracomm, task: str) -> Arrays | None:
        """What was saved last, on every rank, or None if there is no file."""
        arrays = from_root(comm, lambda: self._read(task)) if self.path else None
        if arrays is not None:
            inform(comm, "Going on from %s", self.path)
        return arrays

    def _read(self, task: str) -> Arrays | None:
        assert self.path is not None
        remove_drafts(self.path)
        if not self.path.exists():
            return None
        arrays = read_archive(self.path)
        if arrays is None or not {"format", "task", "case"} <= arrays.keys():
            raise self.refusal("is damaged, or is no checkpoint")
        if arrays["format"] > FORMAT:
            raise self.refusal(f"has format {arrays['format']}, and needs a newer fem-inverse")
        if arrays["task"] != task or (self._case and arrays["case"] != self._case):
            raise self.refusal("belongs to another case, or the case's files have changed")
        return arrays

    def fill(self, comm: MPI.Intracomm, saved: Arrays, vectors: Sequence["PETSc.Vec"]) -> None:
        """Read the vectors that were saved beside these arrays into some of the same sizes."""
        from fem_inverse.io.vectors import checksums, read_vectors

        assert self.path is not None
        if not vectors:
            return
        with suppress(InputError):
            read_vectors(self.path, comm, vectors)
        if checksums(comm, vectors).tolist() != saved["checksums"].tolist():
            raise self.refusal("is damaged, or not every rank can read it")

    def refusal(self, cause: str = "belongs to another problem or mesh") -> InputError:
        return InputError(
            f"The checkpoint {self.path} {cause}. Go on with what it was made for, or start anew "
            "by removing it (with the command, --force)."
        )

    def save(
        self,
        comm: MPI.Intracomm,
        task: str,
        contents: Callable[[], Mapping[str, Any]],
        *,
        now: bool = False,
    ) -> None:
        """Write, if it is time. All ranks call `contents`, and what rank 0 gets is kept.

        Its entry "vectors" may be a list of distributed ones. A failure must not end the run, whose
        result may yet be saved.
        """
        if self.path is None or not (now or global_any(comm, monotonic() >= self._due)):
            return
        began = monotonic()
        arrays = {"format": FORMAT, "task": task, "case": self._case, **contents()}
        try:
            _write(self.path, comm, arrays.pop("vectors", ()), arrays)
        except InputError as error:
            if not self._warned:
                warn(comm, "The checkpoint %s cannot be written: %s", self.path, error)
            self._warned = True
        self._due = monotonic() + max(_PAUSE, _THRIFT * (monotonic() - began))


def _write(path: Path, comm: MPI.Intracomm, vectors: Any, arrays: dict[str, Any]) -> None:
    """The last checkpoint stays until all ranks have written their parts of the new one."""
    draft = from_root(comm, lambda: _attempt(new_draft, path))
    try:
        if vectors:
            from fem_inverse.io.vectors import checksums, write_vectors

            write_vectors(draft, comm, vectors)
            arrays["checksums"] = checksums(comm, vectors)
        on_root(comm, lambda: _attempt(write_archive, path, arrays, draft))
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                draft.unlink()


def _attempt[T](step: Callable[..., T], *arguments: Any) -> T:
    try:
        return step(*arguments)
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
