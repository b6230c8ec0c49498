"""Section IV of the paper on inverse stochastic optimal control: its searches on a planar reach."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from math import sqrt
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.optimize import global_search as search
from fem_inverse.parallel import from_root, shared_comm
from fem_inverse.plot import style
from fem_inverse.reproduce.findings import (
    OTHER_COMPUTER,
    Comparison,
    Finding,
    Row,
    Skipped,
    Tolerance,
)
from fem_inverse.results.contents import Picture
from fem_inverse.sensorimotor.box import BoxedObjective, box
from fem_inverse.sensorimotor.objective import Objective
from fem_inverse.sensorimotor.reach import PAPER_THETA, planar_reach
from fem_inverse.threads import limit_threads

SAMPLES, SUCCESS, GAMMAS = 10_000, -0.999, (0.6, 0.7, 0.8)
TABLE_I = {"adaptive filter": (-1.1, 2.9, -7.0), "strategy of its reference 14": (1.4, 5.7, -3.8)}
TABLE_II = {  # by upper bound and v, for each gamma: the mean starts, and the successes of 10 runs
    (2, 0.0): ((719.8, 10), (96.3, 9), (24.6, 7)),
    (2, 0.7): ((386.9, 10), (69.1, 9), (20.2, 5)),
    (2, 0.9): ((33.3, 3), (18.1, 1), (9.1, 1)),
    (20, 0.0): ((680.7, 10), (86.4, 8), (24.2, 3)),
    (20, 0.7): ((419.8, 10), (67.3, 7), (20.5, 1)),
    (20, 0.9): ((33.4, 0), (13.3, 1), (9.4, 2)),
}
MINUTES = {  # of Table II, likewise
    (2, 0.0): (258.2, 42.1, 24.1),
    (2, 0.7): (137.0, 36.8, 14.3),
    (2, 0.9): (15.8, 14.4, 9.1),
    (20, 0.0): (313.2, 78.2, 48.9),
    (20, 0.7): (173.9, 39.2, 15.6),
    (20, 0.9): (17.9, 9.4, 8.0),
}
SCATTER = {0.6: 42, 0.7: 15, 0.8: 6}  # the standard deviation of the starts between seeds, at v = 0
SOLVER = "it depends on the local solver, which in the paper is MATLAB's interior-point method"


class Experiment:
    """The searches from one seed's samples. They share every value and every local run."""

    def __init__(self, boxed: BoxedObjective, seed: int, comm: MPI.Intracomm) -> None:
        self.lower, self.upper = boxed.lower, boxed.upper
        self._boxed, self._seed, self._comm = boxed, seed, comm
        self._points = search.draw(boxed, SAMPLES, seed)
        values = search.evaluate(boxed, self._points, comm)
        self._values = dict(zip(map(bytes, self._points), values.tolist(), strict=True))
        self._minima: dict[bytes, tuple[Array, float]] = {}
        distances = search.nearest_better(self._points, values, comm)
        unit = search.threshold(self.lower, self.upper, 1.0)
        self.reach = np.where(np.isfinite(values), distances / unit, 0)  # the gamma that stops each

    def value(self, x: Array) -> float:
        return float(self._values[bytes(x)])

    def descend(self, x: Array) -> tuple[Array, float]:
        if bytes(x) not in self._minima:
            self._minima[bytes(x)] = self._boxed.descend(x)
        return self._minima[bytes(x)]

    def outcome(self, gamma: float, v: float) -> tuple[int, bool]:
        """The number of local starts, and whether one of them succeeds. Collective."""
        if v:
            options: dict[str, Any] = {"gamma": gamma, "v": v, "seed": self._seed}
            found = search.trlwaroa(self, samples=SAMPLES, comm=self._comm, **options)
            return len(found.runs), found.best.value <= SUCCESS
        starts = self._points[self.reach > gamma]  # known beforehand, so one success is enough
        succeeded = from_root(
            self._comm, lambda: any(self.descend(x)[1] <= SUCCESS for x in starts)
        )
        return len(starts), succeeded


def findings(comm: MPI.Intracomm, quick: bool) -> Iterator[Finding]:
    """Each table and figure in turn. Collective."""
    comm, seeds = shared_comm(comm), {2: 1} if quick else {2: 3, 20: 2}
    limit_threads()
    system = planar_reach()
    objective = Objective(system, from_root(comm, lambda: system.solve(PAPER_THETA).moments))
    landscapes = {upper: BoxedObjective(objective, box(system, None, upper, {})) for upper in seeds}
    from_root(comm, landscapes[2].compile)
    experiments = {  # with other seeds for each box, whose samples would else be scaled copies
        upper: [Experiment(landscapes[upper], upper + k, comm) for k in range(count)]
        for upper, count in seeds.items()
    }
    counts = " and ".join(f"{count} at b = {upper}" for upper, count in seeds.items())
    caption = f"{SAMPLES:,} samples below the upper bound b. Seeds: {counts}, for the paper's 10."

    starts, successes = _table_ii(experiments, (0.0,) if quick else (0.0, 0.7, 0.9))
    rule = " At v = 0 the tolerance is three standard errors, and no local solver has a part."
    yield Comparison("starts", "mean local starts (Table II)", starts, caption + rule)
    successes.append(_single_starts(landscapes[2], 10 if quick else 40, comm))
    rule = f" A success is J <= {SUCCESS}. Every row depends on the local solver."
    yield Comparison("successes", "success in % (Table II)", successes, caption + rule)
    yield Comparison("others", "other methods, and times (Tables I to III)", _others())
    reaches = {upper: [each.reach for each in some] for upper, some in experiments.items()}
    draw = partial(_starts_figure, reaches)
    yield Picture("starts", "local starts at v = 0", f"{caption} Each line is one seed.", draw)
    if quick:
        yield Skipped("Table II with v > 0, with b = 20, and with more than one seed")


def _table_ii(
    experiments: Mapping[int, Sequence[Experiment]], filters: Sequence[float]
) -> tuple[list[Row], list[Row]]:
    """The rows of the starts, and those of the successes."""
    starts, successes = [], []
    for (upper, v), cells in TABLE_II.items():
        for gamma, (count, good) in zip(GAMMAS, cells, strict=True):
            label, some = _cell(upper, v, gamma), experiments.get(upper)
            costly = ["a seed takes hundreds of local runs"] * ((gamma, v) == (0.6, 0.7))
            if costly or not some or v not in filters:
                starts.append(Row.not_run(label, count, *costly))
                successes.append(Row.not_run(label, 10 * good, *costly))
                continue
            mean, share = np.mean([each.outcome(gamma, v) for each in some], axis=0).tolist()
            error = SCATTER[gamma] * sqrt(1 / len(some) + 1 / 10)
            tolerance = Tolerance(relative=0.25) if v else Tolerance(absolute=round(3 * error))
            starts.append(Row(label, count, mean, tolerance, excuse=SOLVER if v else ""))
            successes.append(
                Row(label, 10 * good, 100 * share, Tolerance(absolute=10), excuse=SOLVER)
            )
    return starts, successes


def _cell(upper: int, v: float, gamma: float) -> str:
    return f"b = {upper}, v = {v:g}, gamma = {gamma}"


def _single_starts(boxed: BoxedObjective, count: int, comm: MPI.Intracomm) -> Row:
    """The paper's Algorithm 1 succeeds from 692 of 20,000 starts."""
    runs = search.multistart(boxed, max_starts=count, comm=comm).runs
    share = 100 * sum(run.value <= SUCCESS for run in runs) / count
    label = f"{count} single starts at b = 2 (Section IV-B)"
    return Row(label, 3.46, share, Tolerance(relative=0.25), excuse=SOLVER)


def _others() -> list[Row]:
    cited, unlisted = "the paper only cites this method", "the paper does not list these bounds"
    published = [
        *(
            (f"Table I, {strategy}, {which} change of the cost in %", value, cited)
            for strategy, values in TABLE_I.items()
            for which, value in zip(("mean", "largest", "least"), values, strict=True)
        ),
        *(
            (f"Table II, {_cell(*key, gamma)}, minutes", value, OTHER_COMPUTER)
            for key, values in MINUTES.items()
            for gamma, value in zip(GAMMAS, values, strict=True)
        ),
        ("Table III, TRLwARoA, minutes", 36.6, OTHER_COMPUTER),
        ("Table III, scatter search, minutes", 114.2, OTHER_COMPUTER),
        ("Table III, grid search, minutes", 1194.0, OTHER_COMPUTER),
        ("Table III, TRLwARoA, successes of 10", 10, f"{unlisted}, and {SOLVER}"),
        ("Table III, TRLwARoA, worst J", -0.9993, f"{unlisted}, and {SOLVER}"),
        ("Table III, scatter search, successes of 10", 8, cited),
        ("Table III, scatter search, worst J", -0.9986, cited),
        ("Table III, grid search, J", -0.9987, cited),
    ]
    return [Row(label, value, None, excuse=why) for label, value, why in published]


def _starts_figure(reaches: Mapping[int, Sequence[Array]]) -> Figure:
    figure, axes = style.panel(6.5, 4, yscale="log")
    gammas = np.linspace(0.55, 0.85, 61)
    for (upper, some), colour, marker in zip(reaches.items(), style.COLOURS, "os", strict=False):
        counts = np.array([(reach[:, None] > gammas).sum(axis=0) for reach in some])
        lines = axes.plot(gammas, counts.T, color=colour, linewidth=1)
        lines[0].set_label(f"computed, b = {upper}")
        paper = [count for count, _ in TABLE_II[upper, 0.0]]
        axes.plot(
            GAMMAS, paper, marker, color=colour, fillstyle="none", label=f"paper, b = {upper}"
        )
    style.chart(axes, "gamma", "local starts")
    axes.legend(frameon=False)
    return figure
