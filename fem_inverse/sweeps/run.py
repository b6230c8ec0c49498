"""A parameter study: one case, run for every combination of the values of some keys."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

from fem_inverse import interrupts
from fem_inverse.cases.case import RESULTS
from fem_inverse.cases.running import as_changes, check_saving, run_case
from fem_inverse.errors import FemInverseError, InputError
from fem_inverse.parallel import from_root, inform, logger, on_root, shared_comm
from fem_inverse.progress import in_progress
from fem_inverse.results.folders import check_destination, numbered_folder
from fem_inverse.results.stored import read_result
from fem_inverse.sweeps.folder import occupied
from fem_inverse.sweeps.result import FAILED, PENDING, Row, Sweep, summary_row
from fem_inverse.sweeps.scheduling import Group, check_group_size, grouped
from fem_inverse.sweeps.study import Study, folder_name


@in_progress
def sweep(
    case: str | os.PathLike[str],
    vary: Mapping[str, Iterable[object]],
    changes: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    resume: bool = False,
    ranks_per_run: int = 1,
    figures: bool = True,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Sweep:
    """Run a case for every combination of the varied values. Collective.

    All runs are validated before the first starts. One that fails is recorded, and the rest go on.

    Parameters
    ----------
    case : str or path
        A built-in name or a TOML file, of any task.
    vary : mapping
        The values of each key, as in ``{"regularization.weight": [1e-7, 1e-6]}``.
    changes : mapping, optional
        Keys and values that all runs share.
    out : str or path, optional
        The folder for ``results.csv``, the report and each run's result. Without it nothing is
        saved.
    force, resume : bool
        Replace the sweep in `out`, or go on with it.
    ranks_per_run : int
        The size of the groups that take runs as they become free. It must divide ``comm.size``.
    figures : bool
        Whether each run's folder gets its figures, which take longer than a small run does.

    Returns
    -------
    Sweep
        With the same `table` on every rank.
    """
    check_saving(out, force=force, resume=resume)
    study = Study.of(os.fspath(case), vary, as_changes(changes), comm)
    folder = None if out is None else Path(from_root(comm, lambda: out)).expanduser()
    options = Options(force=force, resume=resume, ranks_per_run=ranks_per_run, figures=figures)
    return run_study(study, folder, options, comm)


@dataclass(frozen=True)
class Options:
    """The keywords of `sweep`. With `numbered`, a study without a folder gets one in results/."""

    force: bool
    resume: bool
    ranks_per_run: int
    figures: bool
    numbered: bool = False


def run_study(study: Study, folder: Path | None, options: Options, comm: MPI.Intracomm) -> Sweep:
    """Validate the runs, solve them, and save the sweep if it has a folder. Collective."""
    start = perf_counter()
    check_group_size(options.ranks_per_run, comm)
    identity = study.validate(comm)
    if folder is None and options.numbered:
        folder = numbered_folder(f"{study.path.stem}-sweep", comm, RESULTS)
    with ExitStack() as stack:
        if folder is not None:
            check_destination(folder, True, comm)
            held = occupied(folder, study, identity, force=options.force, resume=options.resume)
            on_root(comm, lambda: stack.enter_context(held))
        ready = perf_counter()
        rows: dict[int, Row] = {}
        stop = None
        with grouped(comm, options.ranks_per_run, folder) as group, interrupts.deferred():
            try:
                for index in group.runs(len(study)):
                    rows[index] = _attempt(study, index, folder, options, group)
                    inform(group.comm, "%s: %s", study.name(index), rows[index]["status"])
            except KeyboardInterrupt as interrupt:
                if comm.size > 1:  # The others may be anywhere in a run.
                    raise
                stop = interrupt
        with interrupts.deferred():
            for part in shared_comm(comm).allgather(rows if group.comm.rank == 0 else {}):
                rows |= part
            earlier = folder if options.resume else None
            table = from_root(comm, lambda: _completed(rows, len(study), earlier))
            timings = {"setup": ready - start, "solve": perf_counter() - ready}
            result = Sweep(study, table, folder, timings, comm)
            if folder is not None:
                result.save(folder, force=True, case=result.case)
    if stop is not None:
        raise stop
    return result


def _attempt(study: Study, index: int, folder: Path | None, options: Options, group: Group) -> Row:
    """One run's row of the table, whatever becomes of the run."""
    row: Row = {}
    error, solved = None, True
    try:
        with _quiet():
            case = study.case(index)
            if folder is None:
                outcome: Any = case.settings.solve(group.comm)
                summary = outcome.result.summary()
                summary["timings"]["setup"] += outcome.setup_time
            else:
                outcome, home = run_case(
                    case,
                    folder / folder_name(index, len(study)),
                    force=not options.resume,
                    resume=options.resume,
                    figures=options.figures,
                    comm=group.comm,
                )
                summary = from_root(group.comm, lambda: read_result(home).summary())
        row, solved, outcome = summary_row(summary), outcome is not None, None
    except FemInverseError as failure:
        error = str(failure)
    except (Exception, SystemExit) as failure:
        logger.debug("%s has failed", study.name(index), exc_info=True)
        error = f"{type(failure).__name__}: {failure}"
    error = group.agree(error)
    if solved:
        group.tidy()
    if error is not None and interrupts.requested(group.comm):  # it has ended gmsh or the compiler
        return {"status": PENDING}
    return row if error is None else {"status": FAILED, "failure": " ".join(error.split())}


def _completed(rows: Mapping[int, Row], count: int, earlier: Path | None) -> list[Row]:
    """A row for every run. One that was not reached this time keeps its earlier result."""

    def unreached(index: int) -> Row:
        if earlier is not None:
            with suppress(InputError):
                return summary_row(read_result(earlier / folder_name(index, count)).summary())
        return {"status": PENDING}

    return [rows.get(index) or unreached(index) for index in range(count)]


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep a run's iterations out of the log, but not its warnings."""

    def matters(record: logging.LogRecord) -> bool:
        return record.levelno != logging.INFO

    logger.addFilter(matters)
    try:
        yield
    finally:
        logger.removeFilter(matters)
