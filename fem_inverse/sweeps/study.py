"""The plan of a sweep: which keys take which values, and the case of each run."""

import hashlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, islice
from math import prod
from pathlib import Path
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from fem_inverse.cases.case import Case, read_case, validate_case
from fem_inverse.cases.inputs import sha256
from fem_inverse.cases.overrides import Override
from fem_inverse.cases.running import as_toml, fingerprint
from fem_inverse.cases.source import TypedText
from fem_inverse.errors import InputError
from fem_inverse.parallel import collective_errors, local_slice, shared_comm

MAX_RUNS = 100_000

_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)
_EXAMPLE = "as in --vary regularization.weight=1e-7,1e-6,1e-5"


def parse_vary(options: Iterable[str]) -> dict[str, list[TypedText]]:
    """Read table.key=V1,V2,... Commas inside brackets, braces or quotes do not split."""
    vary: dict[str, list[TypedText]] = {}
    for option in options:
        key, _, text = (part.strip() for part in option.partition("="))
        values, depth = [""], 0
        for token in _TOKEN.findall(text):
            depth += (token in "([{") - (token in ")]}")
            if token == "," and depth == 0:
                values.append("")
            else:
                values[-1] += token
        if depth or not key or not all(value.strip() for value in values):
            cause = "its brackets do not match" if depth else "a key or a value is missing"
            raise InputError(
                f"Cannot read --vary '{option}': {cause}. Write table.key=V1,V2,..., {_EXAMPLE}."
            )
        if key in vary:
            raise InputError(f"{key} is varied twice. Give all its values in one --vary.")
        vary[key] = [TypedText(value.strip()) for value in values]
    return vary


def folder_name(index: int, count: int) -> str:
    """The folder of a run. Names count from 1, and sort in order."""
    return f"run-{index + 1:0{max(3, len(str(count)))}d}"


@dataclass(frozen=True)
class Study:
    """A case's text, the changes that all runs share, and the varied values as TOML.

    Runs are numbered from 0, and the last key varies fastest.
    """

    path: Path
    text: str
    changes: Sequence[str]
    vary: Mapping[str, Sequence[str]]

    @classmethod
    def of(
        cls, case: str, vary: Mapping[str, Any], changes: Sequence[str], comm: MPI.Intracomm
    ) -> Self:
        """Read the case once, so that editing its file changes no later run. Collective."""
        if not isinstance(vary, Mapping) or not vary:
            raise InputError(f"A sweep needs keys to vary, each with a list of values, {_EXAMPLE}.")
        listed = {key: _listed(key, values) for key, values in vary.items()}
        if prod(map(len, listed.values())) > MAX_RUNS:
            raise InputError(
                f"The sweep has more than {MAX_RUNS:,} runs, which is the limit. "
                "Vary fewer values, or split it."
            )
        spelt = {key: [as_toml(key, value) for value in listed[key]] for key in listed}
        _refuse_clashes(spelt, changes)
        return cls(*read_case(case, comm), changes, spelt)

    def __len__(self) -> int:
        return prod(map(len, self.vary.values()))

    def varied(self, index: int) -> dict[str, str]:
        """The TOML value of each key in one run."""
        places = np.unravel_index(index, [len(values) for values in self.vary.values()])
        return {key: self.vary[key][int(k)] for key, k in zip(self.vary, places, strict=True)}

    def name(self, index: int) -> str:
        """The run, as messages call it."""
        values = ", ".join(f"{key}={value}" for key, value in self.varied(index).items())
        return f"Run {index + 1} of {len(self)} ({values})"

    def case(self, index: int) -> Case:
        """The validated case of one run. Does not communicate."""
        own = (f"{key}={value}" for key, value in self.varied(index).items())
        return validate_case(self.path, self.text, [*map(Override.parse, (*self.changes, *own))])

    def validate(self, comm: MPI.Intracomm) -> str:
        """Validate every run, and return a fingerprint of them all. Collective."""
        runs, digest = range(len(self))[local_slice(comm, len(self))], cache(sha256)
        with collective_errors(comm):
            own = "".join(self._fingerprint(index, digest) for index in runs)
        return hashlib.sha256("".join(shared_comm(comm).allgather(own)).encode()).hexdigest()[:32]

    def _fingerprint(self, index: int, digest: Callable[[Path], str]) -> str:
        try:
            return fingerprint(self.case(index), digest)
        except (InputError, OSError) as error:
            message = str(error)
            for key in self.vary:
                message = message.replace(f"--set {key}", f"--vary {key}")
            raise InputError(f"{self.name(index)}: {message}") from None


def _listed(key: str, values: Any) -> list[Any]:
    """The values, of which one more than the limit is enough to refuse them."""
    is_list = np.iterable(values) and not isinstance(values, str | bytes | Mapping | set)
    listed = list(islice(values, MAX_RUNS + 1)) if is_list else []
    if not listed:
        raise InputError(f"{key} needs a list of at least one value to vary, not {values!r}.")
    return listed


def _refuse_clashes(vary: Mapping[str, Sequence[str]], changes: Sequence[str]) -> None:
    """A value that a later one replaces would be reported, and have no effect."""
    varied = [Override.parse(f"{key}={values[0]}").key for key, values in vary.items()]
    for earlier, later in combinations(varied, 2):
        if f"{earlier}.".startswith(f"{later}."):
            raise InputError(f"{earlier} is varied twice. Give all its values in one --vary.")
    for fixed in (Override.parse(change).key for change in changes):
        if any(f"{fixed}.".startswith(f"{key}.") for key in varied):
            raise InputError(f"{fixed} is both set and varied. Leave out one of the two.")
