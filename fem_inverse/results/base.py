"""The base of every task's result, which lets it save, plot and show itself."""

import gc
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from mpi4py import MPI

from fem_inverse.errors import InputError
from fem_inverse.io.accounts import Account
from fem_inverse.io.tables import write_table
from fem_inverse.parallel import logger, on_root
from fem_inverse.results.contents import Contents, Files, Picture
from fem_inverse.results.folders import (
    CASE,
    FIELDS,
    check_destination,
    staged,
    summarise,
    write_summary,
)
from fem_inverse.results.images import png
from fem_inverse.results.stored import from_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(ABC):
    """A task's result. A subclass supplies the attributes below, `key_figures` and `gather`."""

    task: ClassVar[str]
    title: ClassVar[str]

    comm: MPI.Intracomm
    converged: bool
    iterations: int
    timings: Mapping[str, float]
    warnings: Sequence[str] = ()
    """Plain sentences that say why the answer may be wrong. A sound run has none."""
    inputs: Sequence[Account] = ()
    """How the user's files were understood."""
    _extendable: bool = False
    """Whether its checkpoint is worth keeping, although it has converged."""

    @abstractmethod
    def key_figures(self) -> dict[str, Any]:
        """The task's own entries of the summary. Does not communicate."""

    @abstractmethod
    def gather(self) -> Contents | None:
        """The pictures, tables and fields on rank 0, and None elsewhere. Collective."""

    def _gather_for_saving(self) -> tuple[Contents | None, Files]:
        """Also the files that are too large for `gather`, which then leaves out their tables."""
        return self.gather(), {}

    def summary(self) -> dict[str, Any]:
        """The entries of ``summary.json``. Does not communicate."""
        return summarise(
            self.task,
            self.comm,
            converged=self.converged,
            iterations=self.iterations,
            timings=self.timings,
            figures={"warnings": list(self.warnings), **self.key_figures()},
        )

    def save(
        self,
        folder: str | Path,
        *,
        force: bool = False,
        case: str | None = None,
        setup_time: float = 0.0,
        figures: bool = True,
    ) -> Path:
        """Write the result folder, and return its path. Collective.

        Parameters
        ----------
        folder : str or Path
            Where to write. It must be empty or absent, unless `force` is set.
        force : bool
            Replace an earlier result. Other files in the folder are kept.
        case : str, optional
            The text to save as ``case.toml``.
        setup_time : float
            Seconds spent before the task was called, to add to ``timings.setup``.
        figures : bool
            Whether to draw the figures.
        """
        start = perf_counter()
        folder = Path(self.comm.bcast(folder, root=0)).expanduser()
        check_destination(folder, force, self.comm)
        contents, large = self._gather_for_saving()
        with staged(folder, self.comm, force=force) as stage:
            for name, write in large.items():
                write(stage / name)
            if contents is not None:
                summary = self.summary()
                summary["timings"]["setup"] += setup_time
                kept = contents if figures else replace(contents, pictures=())
                self._write(stage, kept, summary, case, start)
        return folder

    def plot(self) -> "Figure | None":
        """The main Matplotlib figure on rank 0, and None elsewhere. Collective."""
        contents = self.gather()
        return on_root(self.comm, lambda: contents.pictures[0].draw() if contents else None)

    def __reduce__(self) -> str | tuple[Any, ...]:
        """Pickle the stored form, since meshes and communicators cannot leave their process."""
        if self.comm.size > 1:
            raise InputError(
                f"A result on {self.comm.size} ranks cannot be pickled. Call its save(folder) on "
                "all ranks, and open that with read_result."
            )
        with TemporaryDirectory(prefix="fem-inverse-") as scratch:
            folder = self.save(scratch, figures=False)
            return from_memory, ({path.name: path.read_bytes() for path in folder.iterdir()},)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy of the numbers, tables and functions. The mesh and the model are shared."""
        twin = copy(self)
        vars(twin).update({name: _copied(value, memo) for name, value in vars(self).items()})
        return twin

    def _repr_html_(self) -> str:
        from fem_inverse.results.report import card

        # A notebook may show a result on one rank alone, so nothing is gathered from others.
        contents = self.gather() if self.comm.size == 1 else None
        images = _drawn(contents.pictures[:1] if contents else [])
        return card(self.title, self.summary(), images, contents.answer if contents else "")

    def _write(
        self,
        stage: Path,
        contents: Contents,
        summary: dict[str, Any],
        case: str | None,
        start: float,
    ) -> None:
        from fem_inverse.results.report import report

        for name, table in contents.tables.items():
            write_table(stage / f"{name}.csv", {str(key): table[key].to_numpy() for key in table})
        if contents.grid is not None and not contents.grid.thinned_from:
            contents.grid.write(stage / FIELDS)
        if case is not None:
            (stage / CASE).write_text(case, encoding="utf-8")
        images = _drawn(contents.pictures)
        for picture, image in images:
            (stage / f"{picture.name}.png").write_bytes(image)
        summary["timings"]["output"] = perf_counter() - start
        page = report(self.title, summary, images, contents, case, self.inputs)
        (stage / "report.html").write_text(page, encoding="utf-8")
        write_summary(stage, summary)


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    if type(value) in (tuple, list):
        return type(value)(_copied(entry, memo) for entry in value)
    if hasattr(value, "function_space"):
        function = value.copy()
        function.name = value.name
        return function
    plain = isinstance(value, np.ndarray | pd.DataFrame | dict)
    return deepcopy(value, memo) if plain else value


def _drawn(pictures: Sequence[Picture]) -> list[tuple[Picture, bytes]]:
    """Each picture with its PNG. One that cannot be drawn must not cost the user the numbers."""
    # Each figure is freed as a whole, and the collector is spared its searches through all else.
    images, collecting = [], gc.isenabled()
    gc.disable()
    try:
        for picture in pictures:
            try:
                images.append((picture, png(picture.draw())))
            except Exception as error:
                logger.warning("The figure '%s' could not be drawn: %r", picture.name, error)
            gc.collect(0)
    finally:
        if collecting:
            gc.enable()
    return images
