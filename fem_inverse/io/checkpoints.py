"""The file from which an interrupted run goes on."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from time import monotonic
from typing import Any

from mpi4py import MPI

from fem_inverse.errors import InputError
from fem_inverse.io.archives import Arrays, read_archive, write_archive
from fem_inverse.parallel import from_root, global_any, inform, logger, on_root

FORMAT = 2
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
        if self.path is None or not self.path.exists():
            return None
        arrays = read_archive(self.path)
        if arrays is None or not {"format", "task", "case"} <= arrays.keys():
            raise self.refusal("is damaged, or is no checkpoint")
        if arrays["format"] > FORMAT:
            raise self.refusal(f"has format {arrays['format']}, and needs a newer fem-inverse")
        if arrays["task"] != task or (self._case and arrays["case"] != self._case):
            raise self.refusal("belongs to another case, or the case's files have changed")
        return arrays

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
        """Write, if it is time. All ranks call `contents`, and what rank 0 gets is kept."""
        if self.path is None or not (now or global_any(comm, monotonic() >= self._due)):
            return
        began = monotonic()
        arrays = {"format": FORMAT, "task": task, "case": self._case, **contents()}
        on_root(comm, lambda: self._write(arrays))
        self._due = monotonic() + max(_PAUSE, _THRIFT * (monotonic() - began))

    def _write(self, arrays: Mapping[str, Any]) -> None:
        """A failure must not end the run, whose result may yet be saved."""
        assert self.path is not None
        try:
            write_archive(self.path, arrays)
        except OSError as error:
            if not self._warned:
                logger.warning(
                    "The checkpoint %s cannot be written: %s.", self.path, error.strerror
                )
            self._warned = True
