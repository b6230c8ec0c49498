"""A vector for each level of a run: stored, recomputed from restarts, or made when it is read.

Arrays hold this rank's entries, and None stands for zero on all ranks. Reading is collective.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.pde.transient.timeline import Timeline

type Level = Array | None
type Step = Callable[[int, Any], tuple[Any, Any]]
"""From a level's number and what the level before hands on, to its entry and what it hands on."""

_TIDY = 32  # levels, after which PETSc frees what they have left


def combination(factors: Iterable[float], levels: Iterable[Level]) -> Level:
    """Never change the result, which may be one of the levels."""
    found = None
    for factor, level in zip(factors, levels, strict=False):
        if factor and level is not None:
            term = level if factor == 1 else factor * level
            found = term if found is None else found + term
    return found


def plus(*levels: Level) -> Level:
    return combination([1.0] * len(levels), levels)


def tidy(comm: MPI.Intracomm, n: int) -> None:
    if n % _TIDY == 0:
        PETSc.garbage_cleanup(comm)


class Sweep:
    """The entries of a recurrence over `count` levels, forwards or backwards.

    It holds those of one stretch of `span` levels, and a restart before each stretch that it has
    reached. So nothing is computed twice if the span is the count.
    """

    def __init__(
        self, step: Step, count: int, span: int, comm: MPI.Intracomm, *, backward: bool = False
    ) -> None:
        self._step, self._count, self._span, self._comm = step, count, span, comm
        self._way, self._entries = -1 if backward else 1, dict[int, Any]()
        self._restarts: dict[int, Any] = {(count - 1) // span if backward else 0: (None, None)}

    def __getitem__(self, n: int) -> Any:
        if n not in self._entries:
            first = last = n // self._span
            while first not in self._restarts:
                first -= self._way
            for stretch in range(first, last + self._way, self._way):
                self._fill(stretch)
        return self._entries[n]

    def _fill(self, stretch: int) -> None:
        self._entries, entries, handed = {}, {}, self._restarts[stretch]
        for n in range(self._count)[stretch * self._span :][: self._span][:: self._way]:
            entries[n], handed = self._step(n, handed)
            tidy(self._comm, n)
        self._entries, self._restarts[stretch + self._way] = entries, handed


class Series:
    """The state of a model in time, a change of it, or a derivative by it.

    It has as much of a vector's arithmetic as terms and their sums need.
    """

    __array_ufunc__ = None  # so that a NumPy number leaves the product to us
    stored = False
    """Whether all its levels are kept."""

    def __init__(
        self, timeline: Timeline, comm: MPI.Intracomm, level: Callable[[int], Level]
    ) -> None:
        self.timeline, self.comm, self._level = timeline, comm, level

    def __getitem__(self, n: int) -> Level:
        return self._level(n)

    def at(self, t: float) -> Level:
        (levels,), (shares,) = self.timeline.between(np.array([t]))
        return combination(shares[shares > 0], map(self._level, levels[shares > 0].tolist()))

    def __add__(self, other: "Series") -> "Series":
        return Series(self.timeline, self.comm, lambda n: plus(self[n], other[n]))

    def __rmul__(self, factor: float) -> "Series":
        return Series(
            self.timeline, self.comm, lambda n: combination([factor], [self[n]]) if factor else None
        )

    def dot(self, other: "Series") -> float:
        own = 0.0
        for n in range(self.timeline.count):
            if (first := self[n]) is not None and (second := other[n]) is not None:
                own += first @ second
        return float(self.comm.allreduce(own))


class March(Series):
    """One whose levels follow from the two before. `advance` gets a level's number and those.

    At most `span` of them are held at a time.
    """

    def __init__(
        self,
        timeline: Timeline,
        comm: MPI.Intracomm,
        advance: Callable[[int, tuple[Level, Level]], Level],
        span: int,
    ) -> None:
        def step(n: int, before: tuple[Level, Level]) -> tuple[Any, Any]:
            window = advance(n, before), *before
            return window, window[:2]

        self._windows = windows = Sweep(step, timeline.count, span, comm)
        super().__init__(timeline, comm, lambda n: windows[n][0])
        self.stored = span >= timeline.count

    def rate(self, j: int, n: int) -> Level:
        """The z_j of level n."""
        return combination(self.timeline.weights[n, j], self._windows[n])
