"""The folder of a sweep, whose ``sweep.json`` says which study its runs belong to."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import prod
from pathlib import Path
from typing import Any

from fem_inverse.cases.inputs import Inputs
from fem_inverse.cases.running import CHECKPOINT, require_same_inputs, require_same_settings
from fem_inverse.errors import InputError
from fem_inverse.io.archives import remove_archive
from fem_inverse.results.folders import STAGING, SUMMARY, writing
from fem_inverse.results.locks import LOCK, acquire
from fem_inverse.results.stored import read_result
from fem_inverse.sweeps.scheduling import CLAIMS
from fem_inverse.sweeps.study import Study, folder_name

FORMAT = 1
PLAN = "sweep.json"

_DRAFT = ".sweep.json.part"
_LOCKS = LOCK, ".sweep.lock"  # a killed sweep of the first release leaves the second


@contextmanager
def occupied(
    folder: Path, study: Study, identity: str, *, force: bool, resume: bool
) -> Iterator[None]:
    """Make `folder` ready for the study, and keep other sweeps out of it. For one rank."""
    plan = {"format": FORMAT, "fingerprint": identity, "vary": dict(study.vary)}
    with acquire(folder):
        _prepare(folder, plan, force=force, resume=resume)
        if resume:
            _require_same_runs(folder, study)
        yield


def _require_same_runs(folder: Path, study: Study) -> None:
    """Before any run goes on, so that no table mixes the results of other settings or files."""
    known: dict[frozenset[Path], Inputs] = {}
    for index in range(len(study)):
        if (home := folder / folder_name(index, len(study))).is_dir():
            case = study.case(index)
            require_same_settings(home, case)
            files = frozenset(case.files.values())
            known[files] = known.get(files) or Inputs.beside(files)
            require_same_inputs(home, known[files])


def _prepare(folder: Path, plan: dict[str, Any], *, force: bool, resume: bool) -> None:
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    earlier = _read_plan(folder)
    if not force:
        _refuse_other_work(folder, plan, earlier, resume=resume)
    with writing(folder):
        for claims in folder.glob(f"{CLAIMS}*"):
            shutil.rmtree(claims)
        if force and earlier:
            for index in range(earlier["runs"]):
                _remove_result(folder / folder_name(index, earlier["runs"]))
            _remove_result(folder, keep_lock=True)
        if force or not earlier:
            with (folder / _DRAFT).open("w", encoding="utf-8") as file:
                json.dump(plan, file, indent=2)
                file.flush()
                os.fsync(file.fileno())
            if not earlier and (folder / PLAN).exists():
                (folder / PLAN).rename(folder / f"{PLAN}.bak")
            (folder / _DRAFT).replace(folder / PLAN)


def _read_plan(folder: Path) -> dict[str, Any] | None:
    try:
        plan: dict[str, Any] = json.loads((folder / PLAN).read_bytes())
        newer = plan["format"] > FORMAT
        plan["runs"] = prod(map(len, plan["vary"].values()))
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    if newer:
        raise InputError(f"{folder / PLAN} has format {plan['format']}. Upgrade fem-inverse.")
    return plan


def _refuse_other_work(
    folder: Path, plan: dict[str, Any], earlier: dict[str, Any] | None, *, resume: bool
) -> None:
    if earlier is None:
        if not {path.name for path in folder.iterdir()} - {_DRAFT, *_LOCKS}:
            return
        cause = "is not empty, and holds no sweep. Choose another"
    elif not resume:
        cause = "holds a sweep. Go on with --resume, choose another"
    elif list(earlier["vary"].items()) != list(plan["vary"].items()):
        cause = f"holds a sweep of other keys or values, listed in its {PLAN}. Choose another"
    elif earlier.get("fingerprint") != plan["fingerprint"]:
        cause = "holds a sweep of another case, or the case's files have changed. Choose another"
    else:
        return
    raise InputError(
        f"The folder '{folder}' {cause}, or start anew in it with --force (in Python, force=True)."
    )


def _remove_result(folder: Path, *, keep_lock: bool = False) -> None:
    """Remove the files that a run has made, and the folder too if it holds no others."""
    if not folder.is_dir():
        return
    with suppress(InputError):
        for name in sorted(read_result(folder).files, key=SUMMARY.__ne__):
            (folder / Path(name).name).unlink(missing_ok=True)
    remove_archive(folder / CHECKPOINT)
    if not keep_lock:
        (folder / LOCK).unlink(missing_ok=True)
    shutil.rmtree(folder / STAGING, ignore_errors=True)
    with suppress(OSError):
        folder.rmdir()
