"""A case, run into a result folder, and taken up again after a break."""

import hashlib
import json
import os
import tomllib
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import cache, partial
from itertools import islice
from math import inf
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from mpi4py import MPI

from fem_inverse import interrupts
from fem_inverse.cases.case import RESULTS, Case, load_case
from fem_inverse.cases.inputs import Inputs, sha256
from fem_inverse.cases.source import TypedText, file_named
from fem_inverse.cases.task import Outcome
from fem_inverse.errors import InputError
from fem_inverse.io.archives import Arrays, read_archive, remove_archive
from fem_inverse.io.checkpoints import Checkpoint
from fem_inverse.parallel import from_root, on_root, warn
from fem_inverse.progress import in_progress
from fem_inverse.results.folders import CASE, SUMMARY, check_destination, numbered, numbered_folder
from fem_inverse.results.locks import locked
from fem_inverse.results.stored import read_result

CHECKPOINT = "checkpoint.npz"
_LIMITS = ("max_iterations", "max_refinements", "max_unknowns", "max_starts")
_MARK = "# fingerprint: "  # begins the first line of a result's case.toml
_INPUTS = "# inputs: "  # begins the second, if the run has used files that the case does not name


@in_progress
def run(
    case: str | os.PathLike[str],
    changes: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    resume: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Any:
    """Solve a case, and return its task's result. Collective.

    Parameters
    ----------
    case : str or path
        A built-in name or a TOML file.
    changes : mapping, optional
        New values by dotted key, as in ``{"regularization.weight": 1e-6}``.
    out : str or path, optional
        The result folder. Without it nothing is saved.
    force, resume : bool
        Replace the run in `out`, or go on with it. If it has converged already, `resume` returns
        its `StoredResult`.
    """
    check_saving(out, force=force, resume=resume)
    loaded = load_case(os.fspath(case), as_changes(changes), comm)
    if out is None:
        return loaded.settings.solve(comm).result
    folder = Path(from_root(comm, lambda: out)).expanduser()
    outcome, _ = run_case(loaded, folder, force=force, resume=resume, comm=comm)
    return outcome.result if outcome else read_result(folder)


def check_saving(out: object, *, force: bool, resume: bool) -> None:
    """Refuse options that contradict each other."""
    if force and resume:
        raise InputError("--resume and --force exclude each other: go on, or start anew.")
    if resume and out is None:
        raise InputError("resume=True needs out, the folder to go on in.")


def as_changes(changes: Mapping[str, Any] | None) -> list[str]:
    """Python's keys and values as the table.key=VALUE of the command line."""
    if not isinstance(changes, Mapping | None):
        raise InputError(
            f"changes must map keys to values, as in {{'data.noise': 0.01}}, not {changes!r}."
        )
    return [f"{key}={as_toml(key, value)}" for key, value in (changes or {}).items()]


def as_toml(key: str, value: object) -> str:
    """The value of `key` as one line of TOML. Text from the command line stays as it is."""
    match value:
        case TypedText():
            return str(value)
        case np.ndarray() | np.generic():
            return as_toml(key, value.tolist())
        case os.PathLike():
            return as_toml(key, os.fspath(value))
        case bool() | str():
            return json.dumps(value, ensure_ascii=False)
        case int() | float():
            return repr(value)
        case list() | tuple() | range():
            return f"[{', '.join(as_toml(key, entry) for entry in value)}]"
        case Mapping():
            pairs = (f"{as_toml(key, str(k))} = {as_toml(key, v)}" for k, v in value.items())
            return f"{{{', '.join(pairs)}}}"
    raise InputError(
        f"{key} cannot be {value!r}. A case holds numbers, text, booleans, lists and tables."
    )


def run_case(
    case: Case,
    folder: Path | None = None,
    *,
    force: bool = False,
    resume: bool = False,
    figures: bool = True,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> tuple[Outcome | None, Path]:
    """Solve a case, and save it in `folder` or a new numbered one under results/. Collective.

    With `resume`, a run in `folder`, or else the case's latest, goes on. If that has converged
    already, there is no outcome.
    """
    check_saving(folder or RESULTS, force=force, resume=resume)
    digest = cache(sha256)
    identity = from_root(comm, lambda: fingerprint(case, digest))
    inputs = from_root(comm, lambda: Inputs.beside(case.files.values()))
    given = folder or (from_root(comm, lambda: latest_folder(case.path.stem)) if resume else None)
    with ExitStack() as claims:
        if given:
            claims.enter_context(locked(given, comm))
            if resume:
                on_root(comm, lambda: _refuse_record(case, given, identity))
            if from_root(comm, lambda: _is_done(given, case, identity, inputs, force, resume)):
                return None, given
        check_destination(given or RESULTS, force or resume or given is None, comm)
        earlier = from_root(comm, lambda: _stamp(given))
        growing = from_root(comm, lambda: fingerprint(case, digest, any_samples=True))
        progress = _Progress(case.path.stem, given, growing, inputs, resume, claims)
        with inputs.recording():
            outcome = case.settings.solve(comm, progress)
        marks = f"{_MARK}{identity}\n" + (f"{_INPUTS}{inputs}\n" if inputs.digests else "")
        text = marks + tomli_w.dumps(outcome.settings, multiline_strings=True)
        with interrupts.deferred():
            home, result = progress.folder(comm), outcome.result
            if from_root(comm, lambda: _stamp(home)) not in (earlier, None):
                home = _elsewhere(home, comm)
            save = partial(
                result.save,
                home,
                force=True,
                case=text,
                setup_time=outcome.setup_time,
                figures=figures,
            )
            if result.comm.size < comm.size:  # each rank has a whole result of its own
                on_root(comm, save)
            else:
                save()
            if (result.converged and not result._extendable) or not progress.current:
                on_root(comm, lambda: remove_archive(home / CHECKPOINT))
    return outcome, home


def _stamp(folder: Path | None) -> bytes | None:
    """What tells the result in a folder from any other."""
    with suppress(OSError):
        return (folder / SUMMARY).read_bytes() if folder else None
    return None


def _elsewhere(folder: Path, comm: MPI.Intracomm) -> Path:
    """A new folder inside one that another job has taken, as it can where locks do not work."""
    other = numbered_folder("other-run", comm, folder)
    warn(comm, "Another run has saved its result in '%s'. This one goes to '%s'.", folder, other)
    return other


class _Progress(Checkpoint):
    """The checkpoint in a run's folder.

    The folder and the file are made at the first iterate, so bad input leaves nothing.
    """

    def __init__(
        self,
        stem: str,
        folder: Path | None,
        identity: str,
        inputs: Inputs,
        resume: bool,
        claims: ExitStack,
    ) -> None:
        super().__init__((folder or RESULTS) / CHECKPOINT, identity)
        self._stem, self._folder, self._inputs, self._claims = stem, folder, inputs, claims
        self.current = resume  # whether a checkpoint in the folder is this run's

    def folder(self, comm: MPI.Intracomm) -> Path:
        if self._folder is None:
            self._folder = numbered_folder(self._stem, comm, RESULTS)
            self._claims.enter_context(locked(self._folder, comm))
        return self._folder

    def load(self, comm: MPI.Intracomm, task: str) -> Arrays | None:
        return super().load(comm, task) if self.current else None

    def save(
        self,
        comm: MPI.Intracomm,
        task: str,
        contents: Callable[[], Mapping[str, Any]],
        *,
        now: bool = False,
    ) -> None:
        self.path, self.current = self.folder(comm) / CHECKPOINT, True
        super().save(comm, task, lambda: {**contents(), "inputs": str(self._inputs)}, now=now)


def fingerprint(case: Case, digest: Callable[[Path], str], *, any_samples: bool = False) -> str:
    """A digest of the settings and of their files' contents. Limits may change in a resumed run.

    `digest` is `sha256`, which a caller with several fingerprints to take caches. With
    `any_samples`, posterior.samples may change too, as it may for a checkpoint.
    """
    contents = {str(path): digest(path) for path in case.files.values()}

    def essence(value: object) -> Any:
        if isinstance(value, dict):
            kept = {k: essence(v) for k, v in value.items() if k not in _LIMITS}
            return {k: v for k, v in kept.items() if v != {}}
        if isinstance(value, list):
            return [essence(entry) for entry in value]
        if isinstance(value, str) and (named := file_named(value, contents)):
            path, _, part = named
            return contents[path] + part
        return value

    # Without defaults, so that a key added by a later version changes no fingerprint.
    given = case.settings.model_dump(by_alias=True, exclude_none=True, exclude_defaults=True)
    if any_samples:
        given.get("posterior", {}).pop("samples", None)
    settings = json.dumps(essence(given), sort_keys=True, default=str)
    return hashlib.sha256(settings.encode()).hexdigest()[:32]


def latest_folder(stem: str) -> Path:
    """The highest numbered folder of that name under results/."""
    if not (found := numbered(stem, RESULTS)):
        raise InputError(f"{RESULTS} holds no run of '{stem}' to resume. Name its folder by --out.")
    return found[max(found)]


def _refuse_record(case: Case, folder: Path, identity: str) -> None:
    """A folder's case.toml spells out the defaults, and so has another fingerprint than its run."""
    if case.path.resolve() != (folder / CASE).resolve():
        return
    mark = case.path.read_bytes().partition(b"\n")[0].decode(errors="replace").strip()
    saved = read_archive(folder / CHECKPOINT) if (folder / CHECKPOINT).exists() else None
    started = str((saved or {}).get("case", mark.removeprefix(_MARK)))
    if mark == _MARK + started and started != identity:
        raise InputError(
            f"{case.path} is the record of this run, and cannot resume it. Repeat the command that "
            "started the run, with the same case and --set changes, and add --resume."
        )


def _is_done(
    folder: Path, case: Case, identity: str, inputs: Inputs, force: bool, resume: bool
) -> bool:
    """Whether this case has converged there. Refuses what would lose another run's work."""
    unfinished = (folder / CHECKPOINT).exists()
    if unfinished and not (force or resume):
        raise InputError(
            f"The folder '{folder}' holds a run that can go on. Add --resume, or start anew "
            "with --force."
        )
    if not resume:
        return False
    result = None if unfinished or not (folder / SUMMARY).exists() else read_result(folder)
    if result and not (result.case or "").startswith(_MARK + identity):
        raise _another_case(folder)
    require_same_settings(folder, case)
    require_same_inputs(folder, inputs)
    return bool(result and result.converged) and not _refines_further(folder, case)


def _another_case(folder: Path) -> InputError:
    return InputError(
        f"The result in '{folder}' belongs to another case, or the case's files have changed. "
        "Choose another folder, or replace it with --force."
    )


def _finished_case(folder: Path) -> dict[str, Any]:
    """The tables of the case that has converged in `folder` and cannot go on. Else none."""
    with suppress(InputError, ValueError):
        if not (folder / CHECKPOINT).exists() and (result := read_result(folder)).converged:
            return tomllib.loads(result.case or "")
    return {}


def _refines_further(folder: Path, case: Case) -> bool:
    """Without a tolerance, adapt.max_refinements is the number to make, and so may ask for more."""
    then, now = (own.get("adapt", {}) for own in (_finished_case(folder), case.settings.written()))
    made, wanted = (own.get("max_refinements", inf) for own in (then, now))
    return "tolerance" not in now and wanted > made


def require_same_settings(folder: Path, case: Case) -> None:
    """Refuse a finished run in `folder`, if it differs in what the fingerprint leaves out."""
    then = _finished_case(folder)
    if then and _beyond_fingerprint(then) != _beyond_fingerprint(case.settings.written()):
        raise _another_case(folder)


def _beyond_fingerprint(tables: Mapping[str, Any]) -> tuple[set[str], list[dict[str, Any]]]:
    """The tables that change a task even if empty, and a user's options, whatever their names."""
    models = tables.get("model", {}), *tables.get("load_cases", ())
    return tables.keys() & {"posterior", "source"}, [own.get("options", {}) for own in models]


def require_same_inputs(folder: Path, inputs: Inputs) -> None:
    """Refuse to go on with the run in `folder`, if a file that it has used has changed since."""
    listed = "{}"
    if (folder / CHECKPOINT).exists():
        listed = str((read_archive(folder / CHECKPOINT) or {}).get("inputs", listed))
    else:
        with suppress(OSError), (folder / CASE).open(encoding="utf-8") as file:
            lines = [line for line in islice(file, 2) if line.startswith(_INPUTS)]
            listed = lines[0].removeprefix(_INPUTS) if lines else listed
    try:
        changed = inputs.changed(dict(json.loads(listed)))
    except (TypeError, ValueError):
        changed = [CASE]
    if changed:
        raise InputError(
            f"The run in '{folder}' used {', '.join(changed[:5])}, which has changed since or is "
            "gone. Choose another folder, or start anew with --force."
        )
