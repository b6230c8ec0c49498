"""The slit: both estimates under damping, and the three algorithms."""

from collections.abc import Iterator
from functools import partial
from math import floor, log10

import pandas as pd
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.reproduce.electrode import algorithms
from fem_inverse.reproduce.electrode.algorithms import Runs, rate, saving
from fem_inverse.reproduce.electrode.figures import damping_figure
from fem_inverse.reproduce.findings import Comparison, Finding, Row, Skipped, StandIn, Tolerance
from fem_inverse.results.contents import Picture

GOALS = {0.0: 0.4500392, 1.0: 0.4291178}
"""The exact goal for each reaction, from adaptive cubic elements."""

COLUMNS = "error", "iteration estimate", "mesh estimate", "effectivity"
TABLE_1 = {
    1: (-2.09e-1, -1.82e-1, 1.81e-4, 0.87),
    3: (-6.69e-2, -6.38e-2, 2.15e-4, 0.95),
    5: (-1.81e-2, -1.85e-2, 2.30e-4, 1.01),
    7: (-4.14e-3, -4.86e-3, 2.35e-4, 1.12),
    9: (-4.90e-4, -1.23e-3, 2.36e-4, 2.03),
    11: (4.33e-4, -3.08e-4, 2.37e-4, -0.16),
    13: (6.64e-4, -7.72e-5, 2.37e-4, 0.24),
    15: (7.22e-4, -1.93e-5, 2.37e-4, 0.30),
    17: (7.37e-4, -4.82e-6, 2.37e-4, 0.31),
    19: (7.41e-4, 2.46e-15, 2.37e-4, 0.32),
}
STEPS_2 = {"mesh-adaptive": [6, 4] + [5] * 9, "fully-adaptive": [3, 1] + [2] * 9}
ERRORS_2 = 1.3e-1, 6.1e-2, 3.4e-2, 1.8e-2, 9.3e-3, 5.9e-3, 2.6e-3, 1.7e-3, 7.0e-4, 4.4e-4, 3.2e-4
NODES_2 = 54, 102, 176, 358, 578, 742, 1880, 2232, 6498, 8186, 10024
SECONDS_2 = {
    "mesh-adaptive": [2, 5, 9, 13, 18, 28, 39, 65, 98, 138, 221],
    "fully-adaptive": [1, 3, 6, 9, 13, 20, 27, 44, 65, 91, 161],
}
RATIO = Tolerance(relative=0.15)


def damped_run(comm: MPI.Intracomm, cells: int) -> pd.DataFrame:
    """The columns of Table 1 on cells x cells squares. The paper counts the first step as 0."""
    history = fi.adapt(
        *fi.slit(cells=cells // 2, cell="quadrilateral", comm=comm),
        initial=1.0,
        weights="patch",
        damping=0.5,
        balance=0,
        max_refinements=0,
        max_iterations=20,
    ).history
    error = GOALS[0] - history["goal"]
    parts = history["iteration_estimate"], history["mesh_estimate"]
    return pd.DataFrame(dict(zip(COLUMNS, (error, *parts, sum(parts) / error), strict=True)))


def damped(comm: MPI.Intracomm, quick: bool) -> Iterator[Finding]:
    """Table 1. A quick run has only the iteration estimate, which hardly depends on the mesh."""
    cells = 128 if quick else 512
    table, rows = damped_run(comm, cells), []
    for iteration, values in TABLE_1.items():
        for column, printed in zip(COLUMNS, values, strict=True):
            if quick and column != "iteration estimate":
                rows.append(Row.not_run(f"iteration {iteration}, {column}", printed))
                continue
            unit = 0.01 if column == "effectivity" else 10.0 ** (floor(log10(abs(printed))) - 2)
            tolerance = Tolerance(relative=0.04) if quick else Tolerance(absolute=1.5 * unit)
            stray = "the printed value is that of a converged iterate, not of a damped step"
            label, value = f"iteration {iteration}, {column}", float(table[column][iteration])
            fitted = "the data, the mesh and the damping inferred from this table"
            rows.append(
                Row(label, printed, value, tolerance, fitted, stray * (abs(printed) < 1e-9))
            )
    caption = (
        f"Bilinear elements with h = 1/{cells}, patch weights and damping 0.5, from q = 1. "
        "The data, the mesh and the damping are inferred from the table."
    )
    yield Comparison("damped", "both estimates under damping (Table 1)", rows, caption)
    caption = "The error changes its sign where the two parts cancel."
    yield Picture("damped", "both estimates under damping", caption, partial(damping_figure, table))
    if quick:
        yield Skipped("the columns of Table 1 that need h = 1/512")


def compare(comm: MPI.Intracomm, reaction: float, adaptive: int = 13, uniform: int = 6) -> Runs:
    """The three algorithms with linear triangles, from 27 nodes."""
    problem = fi.slit(reaction=reaction, comm=comm)
    solve = partial(fi.adapt, *problem, initial=1.0, kkt_tolerance=1e-10)
    return algorithms.run_all(solve, GOALS[reaction], adaptive=adaptive, uniform=uniform)


def linear(comm: MPI.Intracomm, quick: bool) -> Iterator[Finding]:
    """Figures 6 to 8, of which the text gives the rates, the steps and the ratio of costs."""
    runs = compare(comm, 0.0, 10, 5) if quick else compare(comm, 0.0)
    slope = Tolerance(absolute=0.1)
    rows = [
        Row("global, rate in the nodes", -0.5, rate(runs["global"], 3), slope),
        Row("fully-adaptive, rate in the nodes", -1, rate(runs["fully-adaptive"], 6), slope),
        Row("ratio of solves on the last meshes", 2 / 3, saving(runs, "kkt_solves"), RATIO),
        Row(
            "ratio of times on the last meshes",
            131 / 193,
            comm.allreduce(saving(runs, "seconds"), MPI.MAX),
            RATIO,
            excuse="here one factorisation serves all steps on a mesh",
        ),
    ]
    published = {
        "mesh-adaptive": [None, None] + [2] * 12,
        "fully-adaptive": [None, None] + [1] * 12,
    }
    excuse = "the meshes differ, and the paper's Newton tolerance is not known"
    rows += algorithms.steps(runs, published, partial(Row, excuse=excuse))
    caption = "A ratio is fully adaptive over mesh-adaptive. In brackets: the true error."
    yield Comparison("linear", "the algorithms on the slit (Figures 6 to 8)", rows, caption)
    yield algorithms.picture("linear", "the algorithms on the slit", runs)


def nonlinear(comm: MPI.Intracomm, quick: bool = False) -> Iterator[Finding]:
    """Table 2."""
    title = "the nonlinear slit (Table 2)"
    if quick:
        rows = [*algorithms.not_run(STEPS_2, ERRORS_2), *algorithms.costs(None, NODES_2, SECONDS_2)]
        yield from (Comparison("nonlinear", title, rows), Skipped(title))
        return
    runs, excuse = compare(comm, 1.0), "the paper's nonlinearity is not known, and is u^2 here"
    ratio = saving(runs, "kkt_solves")
    rows = [
        Row("ratio of solves on the last meshes", 2 / 3, ratio, RATIO, "u^2 assumed", excuse),
        *algorithms.errors(runs, ERRORS_2, excuse),
        *algorithms.steps(runs, STEPS_2, partial(StandIn, excuse=excuse)),
        *algorithms.costs(runs, NODES_2, SECONDS_2),
    ]
    caption = "With the reaction u^2. In brackets: the true error."
    yield Comparison("nonlinear", title, rows, caption)
    yield algorithms.picture("nonlinear", "the algorithms on the nonlinear slit", runs)
