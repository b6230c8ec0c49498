"""The rows of an adaptive run, and what its last two meshes say about the estimate."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from math import nan
from typing import Any, NamedTuple, Self

_ROUNDING = 1e-9  # relative to the goal
_AGREEMENT = 0.3  # of the goal's move between two meshes, by which their estimates may miss it
_UNSEEN_PER_MOVE = 2.0  # a refinement removes about a third of an error, and leaves twice that


class NumberError(NamedTuple):
    """That of a fitted number. The tolerance is in units of its `scale`."""

    mesh: float
    iteration: float
    margin: float
    scale: float
    std: float

    @staticmethod
    def worst(numbers: Sequence["NumberError"]) -> int:
        sizes = [(abs(own.mesh) + abs(own.iteration) + own.margin) / own.scale for own in numbers]
        return sizes.index(max(sizes))


@dataclass(frozen=True, slots=True)
class Iteration:
    """One row of the history: the iterate after a Newton step. An estimate not made is NaN.

    The goal of a fit is the least accurate of its `numbers`.
    """

    iteration: int
    refinement: int
    nodes: int
    objective: float
    goal: float
    residual: float
    mesh_estimate: float
    iteration_estimate: float
    kkt_solves: int
    seconds: float
    control: tuple[float, ...]
    margin: float = 0.0
    numbers: tuple[NumberError, ...] = ()

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        numbers = tuple(NumberError(*own) for own in stored.get("numbers", ()))
        return replace(cls(**stored), numbers=numbers)

    def stored(self) -> dict[str, Any]:
        return {key: own for key, own in asdict(self).items() if key != "numbers" or own}

    def about(self, numbers: Sequence[NumberError]) -> Self:
        """With the goal that is the worst of these."""
        if not (numbers and self.numbers):
            return self
        own = self.numbers[k := NumberError.worst(numbers)]
        parts = {"mesh_estimate": own.mesh, "iteration_estimate": own.iteration}
        return replace(self, goal=self.control[k], margin=own.margin, **parts)  # type: ignore[arg-type]

    @property
    def scale(self) -> float:
        """The unit of the tolerance."""
        return self.numbers[NumberError.worst(self.numbers)].scale if self.numbers else 1.0

    @property
    def error(self) -> float:
        """What is compared with the tolerance."""
        return abs(self.mesh_estimate) + abs(self.iteration_estimate) + self.margin


@dataclass(frozen=True, slots=True)
class Move:
    """The goal's change between the last two meshes, and what their estimates foretold.

    `rows` are the last ones of those meshes. On the first mesh both numbers are NaN.
    """

    rows: tuple[Iteration, ...]
    moved: float = nan
    foretold: float = nan

    @classmethod
    def last(cls, history: Sequence[Iteration]) -> Self:
        rows = tuple({row.refinement: row for row in history}.values())[-2:]
        if len(rows) < 2:
            return cls(rows)
        before, now = rows[0].about(rows[1].numbers), rows[1]
        moved = now.goal + now.iteration_estimate - before.goal - before.iteration_estimate
        return cls(rows, moved, before.mesh_estimate - now.mesh_estimate)

    @property
    def unforeseen(self) -> float:
        return abs(self.moved - self.foretold)

    @property
    def as_foretold(self) -> bool:
        return self.unforeseen <= _AGREEMENT * abs(self.moved)

    @property
    def growing(self) -> bool:
        """Whether the estimate grows as the goal follows it, as before a layer is resolved."""
        before, now = (self.rows[k].about(self.rows[-1].numbers).mesh_estimate for k in (0, -1))
        alike = before * now > 0 and self.moved * now > 0
        return alike and abs(now) > max(abs(before), _ROUNDING * abs(self.rows[-1].goal))

    def hints_at_more_than(self, error: float) -> bool:
        """Whether the unforeseen move is a part of a larger error that no estimate sees."""
        return _UNSEEN_PER_MOVE * (self.unforeseen - sum(row.margin for row in self.rows)) > error

    def belies_the_estimates(self, tolerance: float) -> bool:
        """Whether they are small beside the unforeseen move, and that matters."""
        rounding = _ROUNDING * abs(self.rows[-1].goal)
        return self.unforeseen > max(tolerance, rounding, 2 * max(row.error for row in self.rows))
