"""Adaptive Newton on the slit beside dolfinx-adjoint on uniform meshes. See docs/benchmarks.md."""

from math import ceil
from time import process_time
from unittest.mock import patch

import numpy as np
from common import HERE, dolfinx_adjoint, main, measure, row

EXACT, ERROR, SHARP = 0.4500392, 2.6e-3, 2e-6
DEGREES = 2, 3, 4


def adaptive():
    """The better of two runs, from making the mesh to the first balanced iterate within ERROR."""
    import fem_inverse as fi

    def reached(step):
        balanced = abs(step.iteration_estimate) <= 0.1 * abs(step.mesh_estimate)
        return balanced and abs(EXACT - step.goal) <= ERROR

    times = []
    for _ in range(2):
        began = process_time()
        result = fi.adapt(*fi.slit(), initial=1.0, max_refinements=20, callback=reached)
        times.append(process_time() - began)
    assert abs(EXACT - result.goal) <= ERROR
    return {"seconds": min(times), "nodes": result.nodes}


def progress(degree):
    """The nodes, time and true error of each mesh, from the better of two runs.

    They go on well beyond SHARP, and a mesh is charged with the largest error from it onwards, so
    an error that only passes through zero does not count.
    """
    import fem_inverse as fi

    def record(step):
        meshes[step.refinement] = step.nodes, process_time() - began, abs(EXACT - step.goal)
        last = [*meshes.values()][-3:]
        return len(last) == 3 and all(error <= SHARP for *_, error in last)

    runs = []
    for _ in range(2):
        meshes, began = {}, process_time()
        fi.adapt(*fi.slit(degree=int(degree)), initial=1.0, tolerance=1e-9, callback=record)
        runs.append([*meshes.values()])
    nodes, seconds, errors = np.transpose(min(runs, key=lambda run: run[-1][1]))
    assert errors[-3:].max() <= SHARP
    errors = np.maximum.accumulate(errors[::-1])[::-1]
    return np.column_stack([nodes, seconds, errors]).tolist()


def reference():
    """The goal by two high degrees, each to an estimated error of 1e-9, beside EXACT."""
    import fem_inverse as fi

    goals = [fi.adapt(*fi.slit(degree=k), initial=1.0, tolerance=1e-9).goal for k in (4, 5)]
    return {"goals": goals, "differences": [goal - EXACT for goal in goals]}


def coarsest(cell):
    """The coarsest uniform mesh that reaches ERROR, found from an error proportional to h."""
    import fem_inverse as fi

    tried, n = {}, 64
    while n not in tried:
        problem = fi.slit(cells=n, cell=cell)
        result = fi.adapt(*problem, initial=0.67, method="global", max_refinements=0)
        tried[n] = {"n": n, "nodes": result.nodes, "goal": result.goal}
        n = 2 * ceil(n * abs(EXACT - result.goal) / ERROR / 2)
    return tried[min(n for n, mesh in tried.items() if abs(EXACT - mesh["goal"]) <= ERROR)]


def growth():
    """Nodes, time so far and calls of the form compiler, cached or not, after each mesh."""
    import fem_inverse as fi  # isort: skip
    from ffcx.codegeneration import jit

    meshes = {}

    def record(step):
        calls = forms.call_count + expressions.call_count
        meshes[step.refinement] = step.nodes, process_time() - began, calls
        return step.nodes >= 250_000  # the next mesh would be far beyond 300,000

    with (
        patch.object(jit, "compile_forms", wraps=jit.compile_forms) as forms,
        patch.object(jit, "compile_expressions", wraps=jit.compile_expressions) as expressions,
    ):
        adapt, problem = fi.adapt, fi.slit()  # the import is not timed
        began = process_time()
        adapt(*problem, initial=1.0, max_refinements=30, callback=record)
    return list(meshes.values())


def uniform(mesh, cell):
    """The peer's run, by the faster of its methods."""
    python, script = dolfinx_adjoint(), HERE / "peers" / "slit.py"
    runs = [
        measure(script, method, mesh["n"], cell, mesh["goal"], python=python)
        for method in ("lbfgsb", "newton")
    ]
    return min(runs, key=lambda run: run["seconds"])


def sharpest(mesh, repeats=3):
    """Our best degree beside the peer on its `mesh`. They take turns, and the fastest counts."""
    ours, allowed = [], np.inf
    for _ in range(repeats):
        allowed = min(allowed, uniform(mesh, "quadrilateral")["seconds"])
        for degree in DEGREES:
            meshes = measure(__file__, "progress", degree)
            nodes, seconds, error = next(each for each in meshes if each[2] <= SHARP)
            ours.append((seconds, degree, nodes, error))
    seconds, degree, nodes, error = min(ours)
    times = (
        f"{seconds:.2f} s to {error:.1e} with {nodes:.0f} nodes of degree {degree} against "
        f"{allowed:.2f} s"
    )
    name = f"Error {SHARP}, against {ERROR} on uniform quadrilaterals"
    row(name, times, allowed / seconds, at_least=1)


def compare():
    meshes = {cell: measure(__file__, "coarsest", cell) for cell in ("triangle", "quadrilateral")}
    sharpest(meshes["quadrilateral"])
    for cell, mesh in meshes.items():
        ours, other = measure(__file__, "adaptive"), uniform(mesh, cell)
        times = (
            f"{ours['seconds']:.3f} s with {ours['nodes']} nodes against "
            f"{other['seconds']:.2f} s with {mesh['nodes']} ({other['method']})"
        )
        row(f"Error {ERROR}, against uniform {cell}s", times, other["seconds"] / ours["seconds"])
    nodes, seconds, calls = np.transpose(measure(__file__, "growth"))
    large = nodes > 10_000
    exponent = np.polyfit(np.log(nodes[large]), np.log(seconds[large]), 1)[0]
    times = f"{seconds[-1]:.1f} s to {nodes[-1]:.0f} nodes"
    row("Exponent of time in nodes, from 10,000", times, exponent, at_most=1.2)
    assert calls[0] > 0
    first = f"{calls[0]:.0f} on the first"
    row("Forms compiled after the first mesh", first, calls[-1] - calls[0], at_most=0)


if __name__ == "__main__":
    main({"all": compare}, globals())
