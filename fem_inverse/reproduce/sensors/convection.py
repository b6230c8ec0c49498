"""Example 1: where to measure for three parameters of convection and diffusion."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.reproduce.findings import Comparison, Finding, Row, Skipped, Tolerance
from fem_inverse.reproduce.sensors.figures import convergence_figure, layouts_figure
from fem_inverse.results.contents import Picture
from fem_inverse.sensors.layout import Layout

BUDGET = 3e4
TRIANGLE = [[0.25, 0.25], [0.25, 0.75], [0.75, 0.5]]
TABLE_1 = {
    "A-optimal": (0.019, 5.627, 5.955, 11.601),
    "reference": (0.091, 7.388, 20.678, 28.157),
    "weighted": (0.023, 14.12, 3.831, 17.974),
}
WEIGHTS = 16089.525, 7327.937, 5245.116, 1337.423
NAMES = {"gcg": "GCG", "spinat": "SPINAT", "pdap": "PDAP", "multi-pdap": "Multi-PDAP"}


def example(comm: MPI.Intracomm, level: int) -> Any:
    """The sensitivities on squares of side 2^-level. Collective."""
    domain = fi.box([[0, 0], [1, 1]], 2**level, comm=comm)
    return fi.sensitivities(fi.convection_diffusion(domain), [3.0, 0.5, 0.25])


def search(sensitivities: Any, method: str, limit: int = 200, *, prune: bool = False) -> Any:
    """The A-optimal design at cost 1, from unit weights on the reference design's points."""
    return fi.place_sensors(
        sensitivities,
        cost=1.0,
        method=method,
        prune=prune,
        initial=Layout(TRIANGLE),
        max_iterations=limit,
    )


def variances(sensitivities: Any) -> Iterator[Finding]:
    """Table 1, and the designs behind it."""
    optimal = fi.place_sensors(sensitivities, budget=BUDGET)
    weighted = fi.place_sensors(sensitivities, budget=BUDGET, weights=[1, 1, 4])
    reference = Layout(TRIANGLE, BUDGET / 3)
    computed = optimal.variances, optimal.evaluate(reference).variances, weighted.variances
    labels = "variance of q1", "variance of q2", "variance of q3", "trace"
    rows = []
    for (name, published), values in zip(TABLE_1.items(), computed, strict=True):
        fitted = "points found by a search over the 1/8 grid" if name == "reference" else ""
        for label, printed, value in zip(labels, published, [*values, sum(values)], strict=True):
            tolerance = Tolerance(relative=2e-4, absolute=5e-4)
            rows.append(Row(f"{name}, {label}", printed, float(value), tolerance, fitted))
    caption = "Level 9, with a budget of 30000. The weighted design has W = diag(1, 1, 4)."
    yield Comparison("variances", "variances of three designs (Table 1)", rows, caption)

    rows = [Row("A-optimal, support points", 5, len(optimal.support))]
    found = sorted(weighted.clusters.weights, reverse=True)
    rows += [
        Row(f"weighted, weight {i + 1}", printed, float(weight), Tolerance(absolute=0.002))
        for i, (printed, weight) in enumerate(zip(WEIGHTS, found, strict=False))
    ]
    yield Comparison("designs", "the designs (Figures 1 and 2)", rows, caption)
    layouts = {"A-optimal": optimal.clusters, "reference": reference, "weighted": weighted.clusters}
    caption = "The area of a disc is its share of the budget."
    yield Picture("designs", "the designs of Table 1", caption, partial(layouts_figure, layouts))


def algorithms(sensitivities: Any, quick: bool) -> Iterator[Finding]:
    """The methods of point insertion, side by side."""
    limit = 100 if quick else 1000
    runs = {NAMES[method]: search(sensitivities, method) for method in ("pdap", "multi-pdap")}
    for method in ("gcg", "spinat"):
        runs[NAMES[method]] = search(sensitivities, method, limit)
        runs[f"{NAMES[method]}, pruned"] = search(sensitivities, method, limit, prune=True)
    most = {name: int(run.history["support"].max()) for name, run in runs.items()}
    start = "the paper does not give its first design"
    rows = [
        Row("PDAP, iterations", 12, runs["PDAP"].iterations, Tolerance(0.15), excuse=start),
        Row("GCG, pruned, largest support", 6, most["GCG, pruned"]),
        Row("SPINAT, pruned, largest support", 6, most["SPINAT, pruned"]),
    ]
    if quick:
        rows.append(Row.not_run("GCG, largest support", 60))
    else:
        rows.append(Row("GCG, largest support", 60, most["GCG"], Tolerance(0.15), excuse=start))
    caption = (
        "Level 9 and cost 1, from unit weights on the reference design. GCG and SPINAT end after "
        f"{limit} iterations, where the paper's take 20000."
    )
    yield Comparison("algorithms", "the algorithms (Section 6.1.3)", rows, caption)
    curves = {name: (run.history, runs["PDAP"].objective) for name, run in runs.items()}
    draw = partial(convergence_figure, {"": curves})
    yield Picture("algorithms", "the algorithms (Figure 4)", caption, draw)
    if quick:
        yield Skipped("GCG and SPINAT beyond 100 iterations")


def meshes(example: Callable[[int], Any], quick: bool) -> Iterator[Finding]:
    """The same convergence on every mesh."""
    curves: dict[str, Any] = {"GCG": {}, "PDAP": {}}
    for level in range(5, 8 if quick else 10):
        exact = search(example(level), "pdap")
        slow = search(example(level), "gcg", 100 if quick else 500)
        curves["GCG"][f"level {level}"] = slow.history, exact.objective
        curves["PDAP"][f"level {level}"] = exact.history, exact.objective
    caption = "Level k has squares of side 2^-k. The paper prints no values for this."
    draw = partial(convergence_figure, curves)
    yield Picture("meshes", "mesh independence (Figures 6 and 7)", caption, draw)
    if quick:
        yield Skipped("mesh independence on levels 8 and 9")
