"""The pipette with two pairs of holes. Its constants are fitted to the paper's Table 4."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.reproduce.electrode.algorithms import (
    costs,
    errors,
    not_run,
    picture,
    run_all,
    saving,
    steps,
)
from fem_inverse.reproduce.findings import Comparison, Finding, Row, Skipped, StandIn, Tolerance

START = [10.0, 20.0, 0.41, 0.30]
LOWER, UPPER = [1.0, 14.0, 0.05, 0.05], [12.0, 24.0, 1.0, 1.0]
STEPS_3 = {"mesh-adaptive": [4, 4, 3, 3, 3, 2, 2, 2], "fully-adaptive": [1] * 8}
ERRORS_3 = -10.0, -6.2, 0.38, 0.27, 0.11, 6.1e-2, 2.7e-2, 1.3e-2
NODES_3 = 2754, 3222, 3670, 6426, 12506, 26506, 57068, 95894
SECONDS_3 = {
    "mesh-adaptive": [34, 80, 128, 205, 335, 520, 831, 1313],
    "fully-adaptive": [17, 41, 70, 119, 197, 338, 575, 943],
}
# For each step, the values that it changes.
TABLE_4: dict[str, dict[str, float]] = {
    "step 0": {"J": 6214},
    "step 1a": {"m1": 4.8, "m2": 19.7, "J": 6021},
    "step 1b": {"s1": 0.39, "s2": 0.30, "J": 6020},
    "step 2a": {"m1": 5.1, "m2": 19.7, "J": 6020},
    "step 2b": {"s1": 0.38, "s2": 0.30, "J": 6019},
    "optimum": {"m1": 5.9, "m2": 19.7, "s1": 0.35, "s2": 0.30, "J": 6018},
}
_CONTROLS = "m1", "m2", "s1", "s2"
_TOLERANCES = {"m": Tolerance(absolute=0.5), "s": Tolerance(absolute=0.02), "J": Tolerance(0.03)}
_FITTED = "a box, region, tip, current and target fitted to Table 4"
_TITLE_3 = "the algorithms on the pipette (Table 3)"
_TITLE_4 = "positions and sizes in turn (Table 4)"
_UNKNOWN = "the paper's constants are not known"


def design(comm: MPI.Intracomm, start: Any, free: Any, **options: Any) -> Any:
    """Optimise the controls named in `free`. Equal bounds hold the others at the start."""
    lower, upper = (
        [b if name in free else q for name, q, b in zip(_CONTROLS, start, bound, strict=True)]
        for bound in (LOWER, UPPER)
    )
    return fi.Pipette().design(start, lower=lower, upper=upper, comm=comm, **options)


def algorithms(comm: MPI.Intracomm) -> Iterator[Finding]:
    """Table 3, where only the positions vary."""
    solve = partial(design, comm, START, ("m1", "m2"))
    exact = solve(degree=2, tolerance=2e-3).goal
    runs = run_all(partial(solve, kkt_tolerance=1e-7), exact, adaptive=7, uniform=3)
    ratio = saving(runs, "kkt_solves")
    rows = [
        Row("ratio of solves on the last meshes", 2 / 3, ratio, Tolerance(0.15), _FITTED, _UNKNOWN),
        *errors(runs, ERRORS_3, _UNKNOWN),
        *steps(runs, STEPS_3, partial(StandIn, excuse=_UNKNOWN)),
        *costs(runs, NODES_3, SECONDS_3),
    ]
    caption = "Only the positions vary. In brackets: the error, against quadratic elements."
    yield Comparison("pipette", _TITLE_3, rows, caption)
    yield picture("pipette", "the algorithms on the pipette", runs)


def alternation(comm: MPI.Intracomm) -> Iterator[Finding]:
    """Table 4: positions and sizes in turn, and then all at once."""
    control, rows = START, []
    for step, published in TABLE_4.items():
        result = design(comm, control, published, degree=2, tolerance=0.5)
        control = result.control.tolist()
        computed = dict(zip(_CONTROLS, control, strict=True), J=result.objective)
        rows += [
            Row(f"{step}, {name}", value, computed[name], _TOLERANCES[name[0]], _FITTED, _UNKNOWN)
            for name, value in published.items()
        ]
    caption = "Adaptive quadratic elements. The optimum is found with all four controls at once."
    yield Comparison("alternation", _TITLE_4, rows, caption)


def skipped() -> Iterator[Finding]:
    """Both tables, in a quick run."""
    rows = [*not_run(STEPS_3, ERRORS_3), *costs(None, NODES_3, SECONDS_3)]
    yield Comparison("pipette", _TITLE_3, rows)
    rows = [Row.not_run(f"{step}, {k}", x) for step, row in TABLE_4.items() for k, x in row.items()]
    yield Comparison("alternation", _TITLE_4, rows)
    yield Skipped("the pipette (Tables 3 and 4)")
