"""The paper's three algorithms side by side, on any of its problems."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fem_inverse.reproduce.electrode.figures import algorithms_figure
from fem_inverse.reproduce.findings import OTHER_COMPUTER, Row, StandIn
from fem_inverse.results.contents import Picture

type Runs = Mapping[str, pd.DataFrame]


def run_all(solve: Callable[..., Any], exact: float, *, adaptive: int, uniform: int) -> Runs:
    """Each algorithm's table of meshes after so many refinements, with the true `error`."""
    counts = {"global": uniform, "mesh-adaptive": adaptive, "fully-adaptive": adaptive}
    runs = {}
    for algorithm, count in counts.items():
        meshes = solve(method=algorithm, max_refinements=count).meshes
        runs[algorithm] = meshes.assign(error=exact - meshes["goal"])
    return runs


def steps(
    runs: Runs, published: Mapping[str, Sequence[int | None]], row: Callable[..., Row]
) -> Iterator[Row]:
    """The Newton steps on each mesh. `row` makes those rows for which the paper has a count."""
    for algorithm, meshes in runs.items():
        printed = dict(enumerate(published.get(algorithm, ())))
        for i, mesh in enumerate(meshes.itertuples()):
            label = f"{algorithm}, steps on mesh {i + 1} ({mesh.nodes} nodes, {mesh.error:.1e})"
            if printed.get(i) is None:
                yield Row(label, None, mesh.steps, excuse="the paper prints no count")
            else:
                yield row(label, printed[i], mesh.steps)


def costs(
    runs: Runs | None, nodes: Sequence[int], seconds: Mapping[str, Sequence[int]]
) -> Iterator[Row]:
    """The size of each mesh that the paper lists, and the time until it is finished."""
    for i, printed in enumerate(nodes):
        own = None if runs is None else int(runs["fully-adaptive"]["nodes"].iloc[i])
        yield StandIn(f"unknowns on mesh {i + 1}", printed, own, excuse="the meshes differ")
    for algorithm, times in seconds.items():
        for i, printed in enumerate(times, 1):
            yield Row(f"{algorithm}, seconds to mesh {i}", printed, None, excuse=OTHER_COMPUTER)


def not_run(steps: Mapping[str, Sequence[int]], errors: Sequence[float]) -> Iterator[Row]:
    """The rows of `errors` and `steps`, in a quick run."""
    for i, error in enumerate(errors, 1):
        yield Row.not_run(f"fully-adaptive, error on mesh {i}", error)
    for algorithm, counts in steps.items():
        yield from (
            Row.not_run(f"{algorithm}, steps on mesh {i}", n) for i, n in enumerate(counts, 1)
        )


def errors(runs: Runs, published: Sequence[float], excuse: str) -> Iterator[Row]:
    """The fully adaptive algorithm's error on each mesh that the paper lists."""
    for i, (printed, error) in enumerate(
        zip(published, runs["fully-adaptive"]["error"], strict=False)
    ):
        yield StandIn(f"fully-adaptive, error on mesh {i + 1}", printed, error, excuse=excuse)


def rate(meshes: pd.DataFrame, count: int) -> float:
    """The exponent of the error in the nodes, over the last `count` meshes."""
    last = meshes.tail(count)
    return float(np.polyfit(np.log(last["nodes"]), np.log(last["error"].abs()), 1)[0])


def saving(runs: Runs, column: str, count: int = 3) -> float:
    """What the fully adaptive algorithm spends on the last meshes, over the mesh-adaptive one."""
    fully, mesh = (
        runs[name][column].diff().tail(count).sum() for name in ("fully-adaptive", "mesh-adaptive")
    )
    return float(fully / mesh)


def picture(name: str, title: str, runs: Runs) -> Picture:
    caption = "The two adaptive algorithms make nearly the same meshes, at different costs."
    return Picture(name, title, caption, partial(algorithms_figure, runs))
