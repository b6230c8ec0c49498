"""Global search on a box, by local runs from random starts.

All ranks draw the same points and share out the work. Decisions are made in the order of the
samples, so a seed gives the same result on any number of ranks. All calls are collective.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, takewhile
from math import exp, inf, isfinite, lgamma
from typing import Protocol

import numpy as np
from mpi4py import MPI

from fem_inverse import interrupts
from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, SolveError, require_count, require_number
from fem_inverse.io.checkpoints import Checkpoint, CheckpointLike
from fem_inverse.optimize.restart import Journal
from fem_inverse.parallel import concatenate, inform, lasting, share, together

MOST_SAMPLES = 1_000_000
_FEWEST_STARTS, _REPEATS = 16, 3
_CHUNK = 500  # samples for each rank, between looks at the clock
_BLOCK = 2_000_000  # distances at a time


class Landscape(Protocol):
    """An objective on a box, with a local solver. Neither method may communicate."""

    lower: Array
    upper: Array

    def value(self, x: Array) -> float:
        """Infinity or NaN where there is none."""

    def descend(self, x: Array) -> tuple[Array, float]:
        """A local minimum and its value."""


@dataclass(frozen=True, eq=False)
class Run:
    """A local run from the sample of that number."""

    sample: int
    start: Array
    x: Array
    value: float


@dataclass(frozen=True, eq=False)
class Search:
    """The local runs in the order of their samples, and why there were no more."""

    runs: tuple[Run, ...]
    converged: bool
    reason: str

    def __post_init__(self) -> None:
        if not isfinite(self.best.value):
            raise SolveError(
                f"The objective is not finite from any of {len(self.runs)} starts. Narrow the box."
            )

    @property
    def best(self) -> Run:
        return min(self.runs, key=lambda run: run.value)


def multistart(
    landscape: Landscape,
    *,
    seed: int = 0,
    target: float = -inf,
    max_starts: int = 200,
    same: Callable[[float, float], bool] | None = None,
    checkpoint: CheckpointLike = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Search:
    """Start from each sample in turn: the paper's Algorithm 1.

    It ends early at a value below `target`, or, after 16 starts, once `same(value, best)` has held
    three times. With neither, it makes all `max_starts`.
    """
    points = draw(landscape, require_count("max_starts", max_starts, least=1), seed)
    journal = _journal(landscape, points, checkpoint, comm)
    runs: list[Run] = []
    for run in _runs(landscape, points, range(len(points)), lambda k: True, journal, comm, 1):
        runs.append(run)
        best = min(each.value for each in runs)
        if best < target:
            return Search(tuple(runs), True, "the objective reached its target")
        found = sum(same(each.value, best) for each in runs) if same and isfinite(best) else 0
        if len(runs) >= _FEWEST_STARTS and found >= _REPEATS:
            return Search(tuple(runs), True, f"the best optimum was found {found} times")
    planned = same is None and target == -inf
    return _ended(runs, planned, f"the limit of {max_starts} starts was reached", journal, comm)


def trlwaroa(
    landscape: Landscape,
    *,
    samples: int = 10_000,
    gamma: float = 0.7,
    v: float = 0.0,
    seed: int = 0,
    checkpoint: CheckpointLike = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Search:
    """Threshold random linkage with approximated regions of attraction: Algorithm 2.

    A sample starts a run unless an earlier, better one lies within `threshold`, or it is nearer
    to an earlier run's minimum than `v` times that run's own start was.
    """
    gamma, v = require_number("gamma", gamma, zero=True), require_number("v", v, zero=True)
    points = draw(landscape, require_count("samples", samples, least=1), seed)
    inform(comm, "Ranking %d samples", samples)
    journal = _journal(landscape, points, checkpoint, comm)
    while (done := len(journal.values)) < samples:
        more = evaluate(landscape, points[done : done + _CHUNK * comm.size], comm)
        journal.values = np.append(journal.values, more)
        _keep(journal, comm, nothing_to_show=True)
    values = journal.values[:samples]
    apart = nearest_better(points, values, comm) > threshold(
        landscape.lower, landscape.upper, gamma
    )
    runs: list[Run] = []

    def unexplored(k: int) -> bool:
        return not v or all(
            np.linalg.norm(points[k] - run.x) >= v * np.linalg.norm(run.start - run.x)
            for run in runs
        )

    chosen = np.flatnonzero(apart & np.isfinite(values)).tolist() or [0]
    for run in _runs(landscape, points, chosen, unexplored, journal, comm, 1 if v else 64):
        runs.append(run)  # before the next is asked for, since `unexplored` looks at it
    return _ended(runs, True, f"all {samples} samples were considered", journal, comm)


def draw(landscape: Landscape, count: int, seed: int) -> Array:
    """Uniform points of the box. The first ones do not depend on `count`."""
    lower, upper = landscape.lower, landscape.upper
    if not (len(lower) and np.isfinite([lower, upper]).all() and (lower < upper).all()):
        raise InputError("The box is empty or unbounded. Give each upper bound above its lower.")
    if count > MOST_SAMPLES:
        raise InputError(f"{count} samples are too many: the limit is {MOST_SAMPLES}.")
    random = np.random.default_rng(require_count("seed", seed))
    return random.uniform(lower, upper, (count, len(lower)))


def evaluate(landscape: Landscape, points: Array, comm: MPI.Intracomm) -> Array:
    """The values at all points, with infinity where there is none."""
    with together(comm):
        own = np.array([landscape.value(x) for x in points[share(comm, len(points))]], dtype=float)
    return concatenate(comm, np.where(np.isnan(own), inf, own))


def nearest_better(points: Array, values: Array, comm: MPI.Intracomm) -> Array:
    """Each point's distance from the nearest earlier one of a lower value, or infinity."""
    centred = points - points.mean(axis=0)
    sizes, squares = (centred**2).sum(axis=1), np.zeros(len(points))
    step = max(1, min(256, _BLOCK // len(points)))
    for first in range(comm.rank * step, len(points), comm.size * step):
        rows = slice(first, min(first + step, len(points)))
        block = -2 * centred[rows] @ centred[: rows.stop].T
        block += sizes[: rows.stop]
        block[values[: rows.stop] >= values[rows, None]] = inf
        block[:, rows][np.triu_indices(len(block))] = inf
        squares[rows] = block.min(axis=1) + sizes[rows]
    return np.sqrt(lasting(comm).allreduce(squares).clip(min=0))


def threshold(lower: Array, upper: Array, gamma: float) -> float:
    """The paper's equation (19)."""
    return gamma * exp((lgamma(len(lower) / 2 + 1) + np.log(upper - lower).sum()) / len(lower))


def _journal(
    landscape: Landscape, points: Array, checkpoint: CheckpointLike, comm: MPI.Intracomm
) -> Journal:
    file = Checkpoint.of(checkpoint)
    probe = np.append(points[0], landscape.value(points[0]) if file.path else 0.0)
    return Journal(file, probe, comm)


def _keep(journal: Journal, comm: MPI.Intracomm, *, nothing_to_show: bool) -> bool:
    """Save the progress, and tell whether to stop."""
    stop = interrupts.requested(comm)
    journal.save(now=stop)
    if stop and nothing_to_show:
        raise KeyboardInterrupt
    return stop


def _ended(
    runs: Sequence[Run], converged: bool, reason: str, journal: Journal, comm: MPI.Intracomm
) -> Search:
    if _keep(journal, comm, nothing_to_show=not runs):
        converged, reason = False, interrupts.REASON
    journal.save(now=not converged)
    return Search(tuple(runs), converged, reason)


def _runs(
    landscape: Landscape,
    points: Array,
    samples: Sequence[int],
    wanted: Callable[[int], bool],
    journal: Journal,
    comm: MPI.Intracomm,
    batch: int,
) -> Iterator[Run]:
    """The runs in order. Each rank makes `batch` ahead, and one no longer wanted is discarded."""
    waiting, least, stop = iter(samples), inf, False
    batch = batch * comm.size if comm.size > 1 else 1
    while not stop and (ahead := list(islice(filter(wanted, waiting), batch))):
        mine = [k for k in ahead if k not in journal.minima][comm.rank :: comm.size]
        with together(comm):
            own = {
                k: landscape.descend(points[k].copy()) for k in mine if not interrupts.received()
            }
        for part in lasting(comm).allgather(own):
            journal.minima |= part
        stop = _keep(journal, comm, nothing_to_show=False)
        for k in filter(wanted, takewhile(journal.minima.__contains__, ahead)):
            x, value = journal.minima[k]
            value = value if value < inf else inf
            least = min(least, value)
            inform(comm, "Sample %5d  value = %.8g  best = %.8g", k, value, least)
            yield Run(k, points[k], x, value)
