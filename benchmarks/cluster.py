"""Each rank's memory in a 3D scalar inversion, from mesh to report. See docs/clusters.md.

python benchmarks/cluster.py [memory] [direct] [large]
"""

import resource
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from common import main, measure, row

RANKS = 4
TRUTH = "1 + 2*exp(-((x - 0.4)^2 + (y - 0.55)^2 + (z - 0.5)^2) / 0.2^2)"
SMALL, MEDIUM, LARGE = 24, 56, 125  # cells along each edge
KINDS = {"field": "a whole field", "voxels": "as many voxels as cubes", "sensors": "2000 sensors"}


def conductor(cells, solver):
    import fem_inverse as fi

    model = fi.diffusion(fi.box([[0, 0, 0], [1, 1, 1]], int(cells)), source=10, values={"all": 0})
    model.configure(solver=solver)
    return model


def peaks(model, began):
    """The most MiB that each rank has had in memory, with libraries and shared pages."""
    own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "peaks": model.comm.allgather(own / (2**20 if sys.platform == "darwin" else 2**10)),
        "unknowns": model.initial_state.size,
        "seconds": perf_counter() - began,
    }


def forward(cells, solver):
    began, model = perf_counter(), conductor(cells, solver)
    model.solve(TRUTH)
    return peaks(model, began)


def inversion(cells, solver, kind):
    """The data come from the inversion's own mesh, since a finer one would set the peak."""
    import numpy as np

    import fem_inverse as fi
    from fem_inverse.cases.tasks.identify import _pixels

    began, model = perf_counter(), conductor(cells, solver)
    points = None
    if kind == "voxels":
        points = _pixels(fi.Domain.of(model.mesh), [int(cells)] * 3)
    elif kind == "sensors":
        points = np.random.default_rng(0).random((2000, 3))
    data = fi.simulate(model, TRUTH, points=points, noise=1e-3)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(model.comm.bcast(scratch))
        result = fi.identify(
            model, data, initial=1.0, lower=0.1, weight=1e-6, tolerance=1e-6, continuation=False,
            checkpoint=folder / "checkpoint.npz",
        )  # fmt: skip
        result.save(folder / "out")
        files = [folder / "checkpoint.npz", *(folder / "out").iterdir()]
        sizes = {path.name: path.stat().st_size for path in files}
        model.comm.Barrier()
    assert result.converged and "parameter.png" in sizes
    solver = model.equation.solver
    counts = {"steps": result.iterations, "inner": result.details["inner_iterations"]}
    counts |= {"multigrid": solver.iterations / solver.solves}
    return peaks(model, began) | counts | {"checkpoint": sizes["checkpoint.npz"]}


def spread(run):
    return f"{min(run['peaks']):.0f} to {max(run['peaks']):.0f} MiB"


def compare(cells, solver, kinds):
    plain = measure(__file__, "forward", cells, solver, ranks=RANKS)
    for kind in kinds:
        run = measure(__file__, "inversion", cells, solver, kind, ranks=RANKS)
        name = f"{run['unknowns']:,} unknowns, {solver}, {KINDS[kind]}"
        worst = max(a / b for a, b in zip(run["peaks"], plain["peaks"], strict=True))
        row(f"{name}: over forward", f"{spread(run)}; forward {spread(plain)}", worst, at_most=2.5)
        each = f"checkpoint {run['checkpoint'] / run['unknowns']:.1f} bytes an unknown"
        row("The most over the least", each, max(run["peaks"]) / min(run["peaks"]), at_most=1.5)
    return run


def counts(run):
    return (
        f"{run['steps']} Newton and {run['inner']} CG steps, {run['multigrid']:.0f} multigrid "
        f"cycles a solve, {run['seconds']:.0f} s"
    )


def large():
    small = measure(__file__, "inversion", SMALL, "iterative", "field", ranks=RANKS)
    run = compare(LARGE, "auto", ["field"])
    row("The sum of the ranks' peaks, GiB", "", sum(run["peaks"]) / 2**10, at_most=12)
    both = f"{counts(run)}; with {small['unknowns']:,} unknowns {counts(small)}"
    row("CG steps over a small problem's", both, run["inner"] / small["inner"])


if __name__ == "__main__":
    rows = {
        "memory": lambda: compare(MEDIUM, "iterative", KINDS),
        "direct": lambda: compare(MEDIUM, "auto", ["field"]),
        "large": large,
    }
    main(rows, {"forward": forward, "inversion": inversion})
