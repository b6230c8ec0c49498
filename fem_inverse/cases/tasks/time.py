"""The [time] table."""

from math import ceil, log2
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from fem_inverse.arrays import Array
from fem_inverse.cases.schema import Count, NamedExpression, NonNegative, Positive, Table, about

_MOST_STEPS = 1_000_000


class Time(Table):
    """The steps of a built-in model in time."""

    start: float | None = about("The time of the initial state; 0")
    end: float | None = about("The last step is shortened to meet it")
    step: Positive | None = about("The length of the first")
    double_every: Count | None = about("After so many steps they become twice as long; never")
    times: Annotated[list[float], Field(min_length=2)] | None = about(
        "In place of those four: the start, and the end of each step"
    )
    scheme: Literal["sdirk2", "bdf2", "midpoint", "euler", "newmark"] | None = about(
        "By default the first, and for waves the last"
    )
    initial_state: NamedExpression | None = about("A formula, which may use the unknowns; 0")
    initial_velocity: NamedExpression | None = about("The same, for waves")
    memory: NonNegative | None = about("GiB for a trajectory. A longer one is recomputed")
    excludes: ClassVar = {
        "times": ("start", "end", "step", "double_every"),
        **dict.fromkeys(("start", "end", "step", "double_every"), ("times",)),
    }

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.times is None:
            if self.end is None or self.step is None:
                raise ValueError("Give end and step, or a list of times.")
            if self.end <= (self.start or 0):
                raise ValueError(f"end must lie after the start, {self.start or 0:g}.")
            if (count := self._most_steps) > _MOST_STEPS:
                raise ValueError(
                    f"This makes {count:,} steps, and the limit is {_MOST_STEPS:,}. Give a longer "
                    "step, or double_every."
                )
        return self

    @property
    def _most_steps(self) -> int:
        assert self.end is not None and self.step is not None
        equal = min((self.end - (self.start or 0)) / self.step, 1e300)
        every = self.double_every
        return min(ceil(equal), every * ceil(log2(1 + equal / every)) if every else ceil(equal))

    def _times(self) -> Array:
        if self.times is not None:
            return np.array(self.times)
        assert self.end is not None and self.step is not None
        start, count = self.start or 0.0, self._most_steps
        lengths = 2.0 ** (np.arange(count) // (self.double_every or count))
        ends = start + self.step * lengths.cumsum()
        return np.r_[start, ends[ends < self.end - 1e-6 * self.step * lengths], self.end]

    def keywords(self, finer: int = 0) -> dict[str, Any]:
        """Those of `Model`, with each step halved `finer` times."""
        times = self._times()
        places = np.arange((len(times) - 1) * 2**finer + 1) / 2**finer
        given = self.given("scheme", "initial_state", "initial_velocity", "memory")
        return given | {"times": np.interp(places, np.arange(len(times)), times)}
