"""What the command needs from a task: settings that check and run themselves."""

from abc import abstractmethod
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from fem_inverse.cases.schema import Count, Table
from fem_inverse.doubts import collecting_doubts, with_doubts
from fem_inverse.io.accounts import collecting_accounts
from fem_inverse.io.checkpoints import CheckpointLike

if TYPE_CHECKING:
    from fem_inverse.results.base import Result

FORMAT = 1


@dataclass(frozen=True)
class Outcome:
    """A finished run."""

    result: "Result"
    """The task's result. It must have a `reason`, which says why it ended."""
    shown: Mapping[str, Any]
    """The few numbers that the command shows at the end."""
    settings: Mapping[str, Any]
    """The case as TOML values, with the defaults that were in effect."""
    setup_time: float
    """Seconds spent before the library call: reading, meshing and compiling."""


class Task(Table):
    """The top level of a case file. A subclass imports DOLFINx only inside its methods."""

    format: Count = FORMAT
    task: str

    @abstractmethod
    def check(self, comm: MPI.Intracomm) -> Mapping[str, Any]:
        """Set the problem up without solving it, and return facts about its size. Collective."""

    @abstractmethod
    def run(self, comm: MPI.Intracomm, checkpoint: CheckpointLike = None) -> Outcome:
        """Solve the problem. A long task keeps its progress in `checkpoint`. Collective."""

    def solve(self, comm: MPI.Intracomm, checkpoint: CheckpointLike = None) -> Outcome:
        """As `run`. The result's warnings and inputs include those from reading and meshing."""
        with collecting_doubts() as doubts, collecting_accounts() as accounts:
            outcome = self.run(comm, checkpoint)
        result = copy(with_doubts(outcome.result, doubts))
        vars(result)["inputs"] = tuple(accounts)
        return replace(outcome, result=result)
