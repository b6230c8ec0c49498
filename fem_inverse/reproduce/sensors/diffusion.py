"""Example 2: where to measure for N x N modes of the logarithm of a diffusion coefficient."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.physics.log_diffusion import sine_modes, sine_prior
from fem_inverse.reproduce.findings import Comparison, Finding, Row, Skipped
from fem_inverse.reproduce.sensors.figures import convergence_figure, layouts_figure
from fem_inverse.results.contents import Picture

PRIOR_SCALE = 1e-5
COUNTS = {5: [(58, 30), (26, 10)], 15: [(630, 240), (38, 18)]}
"""Support points and clusters for each N, without the prior and with it."""


def example(comm: MPI.Intracomm, level: int, order: int) -> Any:
    """The sensitivities for order^2 modes on squares of side 2^-level. Collective."""
    domain = fi.box([[0, 0], [1, 1]], 2**level, comm=comm)
    return fi.sensitivities(fi.log_diffusion(domain), 0.0, modes=sine_modes(order))


def supports(comm: MPI.Intracomm, quick: bool) -> Iterator[Finding]:
    """How many sensors the optimal designs have."""
    rows, layouts, radius = [], {}, "a clustering radius of 4.5 cells"
    for order in [5] if quick else COUNTS:
        sensitivities = example(comm, 8, order)
        priors = {f"N = {order}": None, f"N = {order}, prior": sine_prior(order, PRIOR_SCALE)}
        for (name, prior), (points, clusters) in zip(priors.items(), COUNTS[order], strict=True):
            design = fi.place_sensors(sensitivities, cost=1.0, prior=prior)
            rows.append(Row(f"{name}, support points", points, len(design.support)))
            rows.append(Row(f"{name}, clusters", clusters, len(design.clusters), fitted=radius))
            layouts[name] = design.clusters
    for name, counts in zip(("N = 15", "N = 15, prior"), COUNTS[15] if quick else (), strict=False):
        labels = f"{name}, support points", f"{name}, clusters"
        rows += map(Row.not_run, labels, counts)
    caption = "Level 8 and cost 1. The paper's last count is for N = 15, misprinted as N = 10."
    yield Comparison("supports", "supports of Example 2 (Section 6.2)", rows, caption)
    caption = "The clusters. The area of a disc is its share of the mass."
    draw = partial(layouts_figure, layouts)
    yield Picture("supports", "designs of Example 2 (Figures 9 and 11)", caption, draw)
    if quick:
        yield Skipped("Example 2 with N = 15")


def path(comm: MPI.Intracomm) -> Iterator[Finding]:
    """Path-following beside point insertion."""
    solve = partial(fi.place_sensors, example(comm, 5, 5), cost=1.0, cluster_radius=0)
    runs = {
        "PDAP": solve(method="pdap"),
        "Multi-PDAP": solve(method="multi-pdap"),
        "path-following": solve(method="path-following", options={"epsilon": 1e-3}),
    }
    curves = {name: (run.history, runs["Multi-PDAP"].objective) for name, run in runs.items()}
    caption = (
        "N = 5 on level 5. An iteration of path-following is one epsilon, from 1e-3 on. The paper "
        "plots the residual against time, and prints no values."
    )
    draw = partial(convergence_figure, {"": curves})
    yield Picture("path", "path-following (Figures 8 and 12)", caption, draw)
