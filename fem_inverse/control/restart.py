"""The progress of a run: its history, and the iterates of its last few minimisations."""

import json
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fem_inverse.control.point import ReducedPoint
from fem_inverse.errors import SolveError
from fem_inverse.fem.blocks import Block, BoundaryField, Field
from fem_inverse.fem.layout import Blocks
from fem_inverse.io.checkpoints import Checkpoint
from fem_inverse.multilevel.listed_places import from_places
from fem_inverse.multilevel.snapshots import Snapshots, has_snapshots
from fem_inverse.parallel import warn
from fem_inverse.petsc.algebra import gather, join, scatter, transpose_times

_KEPT = 6  # iterates in a checkpoint


class Restart:
    """A search for a weight or for multipliers makes several minimisations. Collective.

    It leaves a `note` of what it has learnt from each. Resumed, it takes the same course by these
    notes, and the last minimisation starts where it ended. Checkpoints before format 3 have no
    notes but every iterate, so that those which had converged end at once.

    `point` evaluates with a weight, to check that a checkpoint fits.
    """

    def __init__(
        self,
        task: str,
        blocks: Blocks,
        checkpoint: Checkpoint,
        point: Callable[[float, PETSc.Vec], ReducedPoint],
        limits: ArrayLike = (),
    ) -> None:
        self._limits = np.array(limits)  # of the constraints
        self._task, self._blocks, self._checkpoint = task, blocks, checkpoint
        self._comm = blocks.comm
        self.rows: list[dict[str, Any]] = []
        self._stages: list[tuple[float, float, PETSc.Vec | None]] = []  # weight, J and iterate
        self._notes: list[tuple[int, Any, Any]] = []  # the stage it follows, a subject, its text
        self._stage, self._recalled = -1, 0
        if checkpoint.path and not all(has_snapshots(each.space) for each in blocks.fields):
            warn(self._comm, "No checkpoint is kept, as the parameter has no nodal values.")
            self._checkpoint = Checkpoint()
        if (saved := self._checkpoint.load(self._comm, task)) is not None:
            self._recall(saved, point)

    @property
    def resumed(self) -> bool:
        return self._recalled > 0

    @property
    def next_has_ended(self) -> bool:
        """Whether the checkpoint's run had gone beyond the next minimisation."""
        return self._stage + 2 < self._recalled

    def note(self, subject: Any, text: Any) -> None:
        """Keep what the minimisations since the last note have shown, in the types of JSON."""
        earlier = [each for each in self._notes if each[0] < self._stage]
        self._notes = [*earlier, (self._stage, subject, text)]

    def replay(self, subject: Any = None) -> Any:
        """The next note, if it is on this subject and the checkpoint's run went on from it."""
        stage, about, text = next((n for n in self._notes if n[0] > self._stage), (0, None, None))
        if text is None or about != subject or stage + 1 >= self._recalled:
            return None
        self._stage = stage
        return text

    @property
    def iterate(self) -> PETSc.Vec | None:
        """That of the present minimisation, unless a checkpoint has not kept it."""
        return self._stages[self._stage][2]

    def _key(self, kind: str, block: Block) -> str:
        return f"{kind}.{block.name}" if self._blocks.named else kind

    @cached_property
    def _snapshots(self) -> dict[Block, Snapshots]:
        return {
            block: Snapshots(block.space, block.dofs if isinstance(block, BoundaryField) else None)
            for block in self._blocks.fields
        }

    def _iterates(self, saved: Any) -> Sequence[PETSc.Vec]:
        keys = {key for key in saved if key.startswith("iterates")}
        if keys != {self._key("iterates", block) for block in self._blocks}:
            names = ", ".join(sorted(key.partition(".")[2] or "one without a name" for key in keys))
            raise self._checkpoint.refusal(f"belongs to a problem with other parameters ({names})")
        parts = self._listed_fields(saved) if saved["format"] < 3 else self._fields(saved)
        for block in self._blocks.numbers:
            rows = saved[self._key("iterates", block)]
            if rows.shape[1:] != (block.sizes[1],):
                raise self._checkpoint.refusal()
            parts[block] = [scatter(row, block.filled(0.0)) for row in rows]
        return [*map(join, zip(*(parts[block] for block in self._blocks), strict=True))]

    def _fields(self, saved: Any) -> dict[Block, list[PETSc.Vec]]:
        blanks = {}
        for block in self._in_file:
            if not np.array_equal(
                saved[self._key("iterates", block)], self._snapshots[block].identity
            ):
                raise self._checkpoint.refusal()
            blanks[block] = [self._snapshots[block].blank() for _ in range(saved["kept"])]
        self._checkpoint.fill(self._comm, saved, [v for own in blanks.values() for v in own])
        return {block: [*map(self._snapshots[block].restore, own)] for block, own in blanks.items()}

    def _listed_fields(self, saved: Any) -> dict[Block, list[PETSc.Vec]]:
        parts: dict[Block, list[PETSc.Vec]] = {}
        for block in self._blocks.fields:
            places, values = (saved[self._key(kind, block)] for kind in ("places", "iterates"))
            if (vectors := from_places(block.space, places, values)) is None:
                raise self._checkpoint.refusal()
            embedding = block.embedding
            parts[block] = [transpose_times(embedding, v) if embedding else v for v in vectors]
        return parts

    @property
    def _in_file(self) -> list[Field]:
        return sorted(self._blocks.fields, key=lambda block: block.name)

    def _recall(self, saved: Any, point_at: Callable[[float, PETSc.Vec], ReducedPoint]) -> None:
        iterates = self._iterates(saved)
        if not np.array_equal(saved.get("limits", ()), self._limits):
            raise self._checkpoint.refusal("belongs to a problem with other constraints")
        weights, values = saved["weights"].tolist(), saved["objectives"].tolist()
        try:
            point = point_at(weights[-1], iterates[-1])
        except SolveError:
            raise self._checkpoint.refusal() from None
        gap = abs(point.record()["objective"] - values[-1])
        if not gap <= 1e-6 * abs(values[-1]) + 1e3 * point.resolution:
            raise self._checkpoint.refusal()
        dropped = [None] * (len(weights) - len(iterates))
        self._stages = list(zip(weights, values, [*dropped, *iterates], strict=True))
        self.rows, self._recalled = json.loads(str(saved["history"])), len(weights)
        self._notes = json.loads(str(saved.get("notes", "[]")))

    def begin(self, start: PETSc.Vec) -> PETSc.Vec:
        """The start of the next minimisation."""
        self._stage += 1
        if self._stage >= self._recalled:
            return start
        if self.iterate is None:  # other settings take another course, from the latest iterate
            self._stages[self._stage :], self._recalled = self._stages[-1:], self._stage + 1
            self._notes = [each for each in self._notes if each[0] < self._stage]
        return self.iterate

    def record(self, row: dict[str, Any], point: ReducedPoint) -> bool:
        """Take in an iterate, and tell whether it is new."""
        if row["iteration"] == 0 and self._stage < self._recalled:
            return False
        self.rows.append({**row, "iteration": len(self.rows)})
        stage = row.get("weight", 0.0), row["objective"], point.m
        self._stages[self._stage : self._stage + 1] = [stage]
        self.save()
        return True

    def save(self, *, now: bool = False) -> None:
        self._checkpoint.save(self._comm, self._task, self._contents, now=now)

    def _contents(self) -> dict[str, Any]:
        weights, values, every = zip(*self._stages, strict=True)
        iterates = [m for m in every[-_KEPT:] if m is not None]
        contents: dict[str, Any] = {
            "vectors": [],
            "weights": weights,
            "objectives": values,
            "history": json.dumps(self.rows, default=float),
            "notes": json.dumps(self._notes, default=lambda number: number.tolist()),
            "kept": len(iterates),
            **({"limits": self._limits} if self._limits.size else {}),
        }
        for block in self._blocks.numbers:
            rows = [gather(self._blocks.part(m, block)) for m in iterates]
            contents[self._key("iterates", block)] = np.array(rows)
        for field in self._in_file:
            snapshots = self._snapshots[field]
            contents[self._key("iterates", field)] = snapshots.identity
            contents["vectors"] += [snapshots.take(self._blocks.part(m, field)) for m in iterates]
        return contents
