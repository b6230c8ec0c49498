"""A term of a steady state as one of a trajectory: at some time, or integrated over times."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, finite_array
from fem_inverse.fem.time import Time
from fem_inverse.pde.transient.series import Level, Series, combination, tidy
from fem_inverse.pde.transient.timeline import Timeline
from fem_inverse.petsc.algebra import Pair, matrix_sum, total


class When(NamedTuple):
    """An interval, whose open ends are those of the run. With `instant`, just its end."""

    start: float | None
    stop: float | None
    instant: bool

    @classmethod
    def of(cls, at: Any, during: Any) -> "When | None":
        if at is not None and during is not None:
            raise InputError("Give at or during, and not both.")
        if isinstance(at, str) and at == "end":
            return cls(None, None, True)
        if isinstance(during, str) and during == "all":
            return cls(None, None, False)
        if at is not None:
            if isinstance(at, str) or np.ndim(at):
                raise InputError(f'at must be one time or "end", not {at!r}.')
            return cls(None, float(finite_array("at", at)), True)
        if during is None:
            return None
        try:
            start, stop = map(float, () if isinstance(during, str) else during)
        except (TypeError, ValueError):
            start = stop = np.nan
        if not start < stop:
            raise InputError(
                f'during must be "all", or two numbers, a start and a later end, not {during!r}.'
            )
        return cls(start, stop, False)

    def rule(self, timeline: Timeline) -> tuple[Array, Array]:
        """Times and weights. An interval takes the trapezoidal rule on the steps."""
        times = timeline.times
        ends = np.array(
            [times[k] if own is None else own for k, own in ((0, self.start), (-1, self.stop))]
        )
        timeline.require_within(ends[self.instant :], "The time of an integral")
        if self.instant:
            return ends[1:], np.ones(1)
        nodes = np.unique(times.clip(*ends))
        return nodes, np.convolve(np.diff(nodes), [0.5, 0.5])


class InTime:
    """`term` is an `Integral`, whose forms may hold the time t. All calls are collective."""

    def __init__(self, term: Any, when: When, t: Time) -> None:
        self.term, self.when, self.t = term, when, t
        self.reads, self.has_kinks = term.reads, term.has_kinks

    def at(self, u: Series, m: PETSc.Vec, near: object = None) -> "_Expansion":
        return _Expansion(self, u, m)


class _Expansion:
    def __init__(self, owner: InTime, u: Series, m: PETSc.Vec) -> None:
        self._nodes = nodes = _Nodes(owner, u, m)
        self.value = float(sum(weight * nodes.steady(k).value for k, weight in nodes))

    @cached_property
    def derivative(self) -> Pair:
        nodes = self._nodes
        return nodes.pair(lambda k: nodes.steady(k).derivative, keep=True)

    def _second(self, name: str, du: Series, dm: PETSc.Vec) -> Pair:
        nodes = self._nodes

        def of(k: int) -> Pair:
            change = nodes.vector(du, k)  # first, since reading it may move t
            return getattr(nodes.steady(k), name)(change, dm)

        return nodes.pair(of)

    def hessian(self, du: Series, dm: PETSc.Vec) -> Pair:
        return self._second("hessian", du, dm)

    def gauss_newton(self, du: Series, dm: PETSc.Vec) -> Pair:
        return self._second("gauss_newton", du, dm)

    @cached_property
    def matrix(self) -> PETSc.Mat | None:
        found = None
        for k, weight in self._nodes if self._nodes.reads_parameter else ():
            found = matrix_sum([(1.0, found), (weight, self._nodes.steady(k).matrix)])
        return found


class _Nodes:
    """The times at which a trajectory is read, by their numbers k."""

    def __init__(self, owner: InTime, u: Series, m: PETSc.Vec) -> None:
        self._owner, self._u, self._m = owner, u, m
        self._times, self._weights = owner.when.rule(u.timeline)
        self.reads_state, self.reads_parameter = (owner.term.reads(i) for i in (0, 1))
        self._at_level: dict[int, dict[int, float]] = {}
        levels, shares = u.timeline.between(self._times)
        for k, side in zip(*np.nonzero(shares), strict=True):
            self._at_level.setdefault(levels[k, side], {})[k] = shares[k, side] * self._weights[k]

    def __iter__(self) -> Iterator[tuple[int, float]]:
        for k, weight in enumerate(self._weights):
            yield k, weight
            tidy(self._u.comm, k + 1)

    def vector(self, series: Series, k: int) -> PETSc.Vec:
        level = series.at(self._times[k]) if self.reads_state else None
        return self._owner.term.states.filled(0.0 if level is None else level)

    def steady(self, k: int) -> Any:
        """The term there. Use it at once, while t stands."""
        state = self.vector(self._u, k)
        self._owner.t.set(self._times[k])
        return self._owner.term.at(state, self._m)

    def pair(self, of: Callable[[int], Pair], *, keep: bool = False) -> Pair:
        """The weighted sum of a pair at each time. Its first is made as it is read."""
        kept: dict[int, Level] = {}

        def level(n: int) -> Level:
            if n in kept or not (nodes := self._at_level.get(n)):
                return kept.get(n)
            duals = (of(k)[0] for k in nodes)
            found = combination(nodes.values(), (x and np.array(x.array_r) for x in duals))
            if keep and (self._u.stored or len(self._times) == 1):
                kept[n] = found
            return found

        by_parameter = None
        for k, weight in self if self.reads_parameter else ():
            own = of(k)[1]
            by_parameter = total([by_parameter, own and float(weight) * own])
        return Series(
            self._u.timeline, self._u.comm, level
        ) if self.reads_state else None, by_parameter
