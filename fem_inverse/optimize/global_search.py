"""Global search on a box, by local runs from random starts.

The paper is Karg, Hess, Varga and Hohmann, Bi-Level-Based Inverse Stochastic Optimal Control.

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
from fem_inverse.optimize.restart import Restart
from fem_inverse.parallel import collective_errors, concatenate, inform, local_slice, shared_comm

MOST_SAMPLES = 1_000_000
_FEWEST_STARTS, _REPEATS = 16, 3
_CHUNK = 500  # samples for each rank, between looks at the clock
_AHEAD = 64  # local runs that each rank makes at a time, if none depends on an earlier one
_BLOCK = 2_000_000  # distances at a time


class BoxObjective(Protocol):
    """An objective on a box, with a local solver. Neither method may communicate."""

    lower: Array
    upper: Array

    def value(self, x: Array) -> float:
        """Infinity or NaN where there is none."""

    def descend(self, x: Array) -> tuple[Array, float]:
        """A local minimum and its value."""


@dataclass(frozen=True, eq=False)
class LocalRun:
    """A local run from the sample of that number."""

    sample: int
    start: Array
    x: Array
    value: float


@dataclass(frozen=True, eq=False)
class GlobalMinimum:
    """The local runs in the order of their samples, and why there were no more."""

    runs: tuple[LocalRun, ...]
    converged: bool
    reason: str

    def __post_init__(self) -> None:
        if not isfinite(self.best.value):
            raise SolveError(
                f"The objective is not finite from any of {len(self.runs)} starts. Narrow the box."
            )

    @property
    def best(self) -> LocalRun:
        return min(self.runs, key=lambda run: run.value)


def multistart(
    objective: BoxObjective,
    *,
    seed: int = 0,
    target: float = -inf,
    max_starts: int = 200,
    same: Callable[[float, float], bool] | None = None,
    checkpoint: CheckpointLike = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> GlobalMinimum:
    """Start from each sample in turn: the paper's Algorithm 1.

    It ends early at a value below `target`, or, after 16 starts, once `same(value, best)` has held
    three times. With neither, it makes all `max_starts`.
    """
    points = draw(objective, require_count("max_starts", max_starts, least=1), seed)
    restart = _restart(objective, points, checkpoint, comm)
    runs: list[LocalRun] = []
    for run in _runs(objective, points, range(len(points)), lambda k: True, restart, comm, 1):
        runs.append(run)
        best = min(each.value for each in runs)
        if best < target:
            return GlobalMinimum(tuple(runs), True, "the objective reached its target")
        found = sum(same(each.value, best) for each in runs) if same and isfinite(best) else 0
        if len(runs) >= _FEWEST_STARTS and found >= _REPEATS:
            return GlobalMinimum(tuple(runs), True, f"the best optimum was found {found} times")
    planned = same is None and target == -inf
    return _ended(runs, planned, f"the limit of {max_starts} starts was reached", restart, comm)


def trlwaroa(
    objective: BoxObjective,
    *,
    samples: int = 10_000,
    gamma: float = 0.7,
    v: float = 0.0,
    seed: int = 0,
    checkpoint: CheckpointLike = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> GlobalMinimum:
    """Threshold random linkage with approximated regions of attraction: Algorithm 2.

    A sample starts a run unless an earlier, better one lies within `threshold`, or it is nearer
    to an earlier run's minimum than `v` times that run's own start was.
    """
    gamma, v = require_number("gamma", gamma, zero=True), require_number("v", v, zero=True)
    points = draw(objective, require_count("samples", samples, least=1), seed)
    restart = _restart(objective, points, checkpoint, comm)
    values = _values(objective, points, restart, comm)
    radius = threshold(objective.lower, objective.upper, gamma)
    apart = nearest_better(points, values, comm) > radius
    runs: list[LocalRun] = []

    def unexplored(k: int) -> bool:
        return not v or all(
            np.linalg.norm(points[k] - run.x) >= v * np.linalg.norm(run.start - run.x)
            for run in runs
        )

    chosen = np.flatnonzero(apart & np.isfinite(values)).tolist() or [0]
    for run in _runs(objective, points, chosen, unexplored, restart, comm, 1 if v else _AHEAD):
        runs.append(run)  # before the next is asked for, since `unexplored` looks at it
    return _ended(runs, True, f"all {samples} samples were considered", restart, comm)


def draw(objective: BoxObjective, count: int, seed: int) -> Array:
    """Uniform points of the box. The first ones do not depend on `count`."""
    lower, upper = objective.lower, objective.upper
    if not (len(lower) and np.isfinite([lower, upper]).all() and (lower < upper).all()):
        raise InputError("The box is empty or unbounded. Give each upper bound above its lower.")
    if count > MOST_SAMPLES:
        raise InputError(f"{count} samples are too many: the limit is {MOST_SAMPLES}.")
    random = np.random.default_rng(require_count("seed", seed))
    return random.uniform(lower, upper, (count, len(lower)))


def evaluate(objective: BoxObjective, points: Array, comm: MPI.Intracomm) -> Array:
    """The values at all points, with infinity where there is none."""
    with collective_errors(comm):
        own = np.array([objective.value(x) for x in points[local_slice(comm, len(points))]], float)
    return concatenate(comm, np.fmin(own, inf))


def _values(objective: BoxObjective, points: Array, restart: Restart, comm: MPI.Intracomm) -> Array:
    inform(comm, "Ranking %d samples", len(points))
    while len(chunk := points[len(restart.values) :][: _CHUNK * comm.size]):
        restart.values = np.append(restart.values, evaluate(objective, chunk, comm))
        _save_and_stop(restart, comm, nothing_to_show=True)
    return restart.values[: len(points)]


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
    return np.sqrt(shared_comm(comm).allreduce(squares).clip(min=0))


def threshold(lower: Array, upper: Array, gamma: float) -> float:
    """The paper's equation (19)."""
    return gamma * exp((lgamma(len(lower) / 2 + 1) + np.log(upper - lower).sum()) / len(lower))


def _restart(
    objective: BoxObjective, points: Array, checkpoint: CheckpointLike, comm: MPI.Intracomm
) -> Restart:
    file = Checkpoint.of(checkpoint)
    probe = np.append(points[0], objective.value(points[0]) if file.path else 0.0)
    return Restart(file, probe, comm)


def _save_and_stop(restart: Restart, comm: MPI.Intracomm, *, nothing_to_show: bool) -> bool:
    """Save the progress, and tell whether to stop."""
    stop = interrupts.requested(comm)
    restart.save(now=stop)
    if stop and nothing_to_show:
        raise KeyboardInterrupt
    return stop


def _ended(
    runs: Sequence[LocalRun], converged: bool, reason: str, restart: Restart, comm: MPI.Intracomm
) -> GlobalMinimum:
    if _save_and_stop(restart, comm, nothing_to_show=not runs):
        converged, reason = False, interrupts.REASON
    restart.save(now=not converged)
    return GlobalMinimum(tuple(runs), converged, reason)


def _runs(
    objective: BoxObjective,
    points: Array,
    samples: Sequence[int],
    wanted: Callable[[int], bool],
    restart: Restart,
    comm: MPI.Intracomm,
    batch: int,
) -> Iterator[LocalRun]:
    """The runs in order. Each rank makes `batch` ahead, and one no longer wanted is discarded."""
    waiting, least, stop = iter(samples), inf, False
    batch = batch * comm.size if comm.size > 1 else 1
    while not stop and (ahead := list(islice(filter(wanted, waiting), batch))):
        mine = [k for k in ahead if k not in restart.minima][comm.rank :: comm.size]
        with collective_errors(comm):
            own = {
                k: objective.descend(points[k].copy()) for k in mine if not interrupts.received()
            }
        for part in shared_comm(comm).allgather(own):
            restart.minima |= part
        stop = _save_and_stop(restart, comm, nothing_to_show=False)
        for k in filter(wanted, takewhile(restart.minima.__contains__, ahead)):
            x, value = restart.minima[k]
            value = value if value < inf else inf
            least = min(least, value)
            inform(comm, "Sample %5d  value = %.8g  best = %.8g", k, value, least)
            yield LocalRun(k, points[k], x, value)
