"""A result folder, opened again."""

import io
import json
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
from mpi4py import MPI

from fem_inverse.errors import InputError
from fem_inverse.results.folders import CASE, FIELDS, FORMAT, SUMMARY, staged

_TEXT = dict.fromkeys(("name", "channel", "trial", "motor_unit", "label", "series"), str)


@dataclass(frozen=True, eq=False, repr=False)
class StoredResult:
    """What any task or sweep has saved. The entries of its summary are attributes too.

    A result that is pickled, as by a worker of a process pool, arrives as one of these. It then
    holds its files in memory, without the figures, and its `folder` is None.

    Attributes
    ----------
    tables : dict of DataFrame
        By the names of their files, such as "history".
    fields : pyvista.UnstructuredGrid or None
    case : str or None
        The text of the case file.
    """

    folder: Path | None
    _summary: dict[str, Any]
    _memory: dict[str, bytes] | None = None

    def summary(self) -> dict[str, Any]:
        """The entries of ``summary.json``."""
        return dict(self._summary)

    @property
    def warnings(self) -> list[str]:
        """Why the answer may be wrong. A result of format 1 has not kept any."""
        return list(self._summary.get("warnings", []))

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        names = (name for name in self._summary["files"] if name.endswith(".csv"))
        options: dict[str, Any] = {"dtype": _TEXT, "keep_default_na": False, "na_values": [""]}
        return {Path(n).stem: pd.read_csv(io.BytesIO(self._bytes(n)), **options) for n in names}

    @cached_property
    def fields(self) -> Any:
        if not self._holds(FIELDS):
            return None
        import pyvista

        if self._memory is None:
            return pyvista.read(self._file(FIELDS))
        with TemporaryDirectory() as scratch:
            Path(scratch, FIELDS).write_bytes(self._bytes(FIELDS))
            return pyvista.read(Path(scratch, FIELDS))

    @cached_property
    def case(self) -> str | None:
        if not self._holds(CASE):
            return None
        return io.TextIOWrapper(io.BytesIO(self._bytes(CASE)), "utf-8").read()

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> Path:
        """Write the result's files into a folder, and return its path. Does not communicate.

        The folder must be empty or absent, unless `force` is set to replace an earlier result.
        """
        path = Path(folder).expanduser()
        with staged(path, MPI.COMM_SELF, force=force) as stage:
            for name in self._summary["files"]:
                (stage / Path(name).name).write_bytes(self._bytes(name))
        return path

    def _holds(self, name: str) -> bool:
        return name in self._summary["files"]

    def _bytes(self, name: str) -> bytes:
        return self._file(name).read_bytes() if self._memory is None else self._memory[name]

    def _file(self, name: str) -> Path:
        assert self.folder is not None
        path = self.folder / Path(name).name
        if not path.is_file():
            raise InputError(f"The result {self.folder} has lost its file {path.name}.")
        return path

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["_summary"][name]
        except KeyError:
            raise AttributeError(
                f"A stored result has no '{name}'. See its summary(), tables and fields."
            ) from None

    def _repr_html_(self) -> str:
        shown = {k: v for k, v in self._summary.items() if not isinstance(v, dict | list)}
        return str(pd.Series(shown, dtype=object).to_frame(str(self.folder or self.task)).to_html())

    def __repr__(self) -> str:
        place = self.folder or "in memory"
        return f"<StoredResult {place}: {self.task}, converged={self.converged}>"


def read_result(folder: str | os.PathLike[str]) -> StoredResult:
    """Open a result folder. Does not communicate, and needs no DOLFINx."""
    path = Path(folder).expanduser()
    path = path.parent if path.name == SUMMARY else path
    try:
        summary = json.loads((path / SUMMARY).read_bytes())
        newer, _ = summary["format"] > FORMAT, summary["files"]
    except OSError as error:
        raise InputError(f"{path} holds no result: {SUMMARY}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path / SUMMARY} is damaged, or is not that of a result.") from None
    if newer:
        raise InputError(
            f"{path} has format {summary['format']}, and this version reads format {FORMAT}. "
            "Upgrade fem-inverse."
        )
    return StoredResult(path, summary)


def from_memory(files: dict[str, bytes]) -> StoredResult:
    """The result that consists of these files, by name."""
    return StoredResult(None, json.loads(files[SUMMARY]), files)
