"""The progress of an identification: its history, and the latest iterate of each minimisation."""

import json
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.errors import SolveError
from fem_inverse.identification.problem import InverseProblem
from fem_inverse.io.checkpoints import Checkpoint
from fem_inverse.multilevel.snapshots import Snapshots
from fem_inverse.optimize.protocol import Point
from fem_inverse.parallel import warn


class Restart:
    """A search for the weight makes several minimisations. Resumed, each starts where it ended.

    So those that had converged end at once, and the search takes the same course. Collective.
    """

    def __init__(self, problem: InverseProblem, checkpoint: Checkpoint) -> None:
        self._problem, self._comm, self._checkpoint = problem, problem.comm, checkpoint
        self._snapshots = Snapshots(problem.model.parameter_space)
        self.rows: list[dict[str, Any]] = []
        self._stages: list[tuple[float, float, PETSc.Vec]] = []  # weight, objective, iterate
        self._stage, self._recalled = -1, 0
        if checkpoint.path and not self._snapshots.possible:
            warn(self._comm, "No checkpoint is kept, as the parameter has no nodal values.")
            self._checkpoint = Checkpoint()
        if (saved := self._checkpoint.load(self._comm, "identify")) is not None:
            self._recall(saved)

    @property
    def resumed(self) -> bool:
        return self._recalled > 0

    def _recall(self, saved: Any) -> None:
        iterates = self._snapshots.restore(saved["places"], saved["iterates"])
        if iterates is None:
            raise self._checkpoint.refusal()
        weights, values = saved["weights"].tolist(), saved["objectives"].tolist()
        try:
            point = self._problem.with_weight(weights[-1]).at(iterates[-1])
        except SolveError:
            raise self._checkpoint.refusal() from None
        if not abs(point.value - values[-1]) <= 1e-6 * abs(values[-1]) + 1e3 * point.resolution:
            raise self._checkpoint.refusal()
        self._stages = list(zip(weights, values, iterates, strict=True))
        self.rows, self._recalled = json.loads(str(saved["history"])), len(iterates)

    def begin(self, start: PETSc.Vec) -> PETSc.Vec:
        """The start of the next minimisation."""
        self._stage += 1
        return self._stages[self._stage][2] if self._stage < self._recalled else start

    def record(self, row: dict[str, Any], point: Point) -> bool:
        """Take in an iterate, and tell whether it is new."""
        if row["iteration"] == 0 and self._stage < self._recalled:
            return False
        self.rows.append({**row, "iteration": len(self.rows)})
        self._stages[self._stage : self._stage + 1] = [(row["weight"], point.value, point.m)]
        self.save()
        return True

    def save(self, *, now: bool = False) -> None:
        self._checkpoint.save(self._comm, "identify", self._contents, now=now)

    def _contents(self) -> dict[str, Any]:
        weights, values, iterates = zip(*self._stages, strict=True)
        return {
            "places": self._snapshots.places,
            "iterates": np.array([self._snapshots.take(m) for m in iterates]),
            "weights": weights,
            "objectives": values,
            "history": json.dumps(self.rows, default=float),
        }
