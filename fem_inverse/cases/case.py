"""A case: loaded from its name or file, and run into a result folder."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI
from pydantic import ValidationError

from fem_inverse.cases.overrides import Override
from fem_inverse.cases.schema import Finder, complaint
from fem_inverse.cases.source import find_case, parse
from fem_inverse.cases.task import FORMAT, Task
from fem_inverse.cases.tasks.adapt import Adapt
from fem_inverse.cases.tasks.identify import Identify
from fem_inverse.cases.tasks.minimize import Minimize
from fem_inverse.cases.tasks.semg import Semg
from fem_inverse.cases.tasks.sensorimotor import Sensorimotor
from fem_inverse.cases.tasks.sensors import Sensors
from fem_inverse.errors import InputError, unknown
from fem_inverse.io.text import read_text
from fem_inverse.parallel import collective_errors, from_root

RESULTS = Path("results")
TASKS: dict[str, type[Task]] = {
    "identify": Identify,
    "minimize": Minimize,
    "sensors": Sensors,
    "adapt": Adapt,
    "semg": Semg,
    "sensorimotor": Sensorimotor,
}


@dataclass(frozen=True)
class Case:
    """Validated settings, with the text they came from and the files they name."""

    path: Path
    text: str
    settings: Task
    files: Mapping[str, Path]
    patterns: Mapping[str, Sequence[str]]
    """For each pattern in the text, the keys of `files` that it matches."""


def load_case(name: str, changes: Sequence[str] = (), comm: MPI.Intracomm = MPI.COMM_WORLD) -> Case:
    """Read a built-in case or a file, apply table.key=VALUE changes and validate. Collective."""
    path, text = read_case(name, comm)
    with collective_errors(comm):
        return validate_case(path, text, [Override.parse(change) for change in changes])


def read_case(name: str, comm: MPI.Intracomm) -> tuple[Path, str]:
    """The path and the text of a built-in case or a file. Collective."""
    path = from_root(comm, lambda: find_case(name))
    return path, from_root(comm, lambda: _text_of(path))


def _text_of(path: Path) -> str:
    try:
        return read_text(path)
    except InputError:
        if path.suffix.lower() == ".toml":
            raise
        raise InputError(
            f"{path} is no case, which is text in TOML. For the lines that put data or a mesh in "
            f"one, run: fem-inverse inspect {shlex.quote(str(path))}"
        ) from None


def validate_case(path: Path, text: str, overrides: Sequence[Override]) -> Case:
    document: dict[str, Any] = {"task": "identify"} | parse(text, path)
    version = document.get("format")
    if isinstance(version, int | float) and version > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this version reads format {FORMAT}. "
            "Upgrade fem-inverse."
        )
    tasks = [document["task"], *(change.value for change in overrides if change.key == "task")]
    schema = TASKS.get(str(tasks[-1]))
    if schema is None:
        raise InputError(f"{path}: {unknown('task', tasks[-1], TASKS)}")
    for change in overrides:
        change.apply(document, schema)
    finder = Finder(path.absolute().parent)
    try:
        settings = schema.model_validate(document, context=finder)
    except ValidationError as failure:
        key, message = complaint(schema, failure)
        typed = any(f"{key}.".startswith(f"{change.key}.") for change in overrides)
        place = f"--set {key}" if typed else f"{path}, {key}" if key else path
        raise InputError(f"{place}: {message}") from None
    return Case(path, text, settings, finder.found, finder.patterns)
