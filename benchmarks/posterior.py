"""Error bars: in forward solves, beside hIPPYlib, and in 3D. See docs/benchmarks.md.

The row `pixels` needs FEM_INVERSE_DATA.
"""

import os
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, process_time

import numpy as np
from common import HERE, legacy_fenics, main, measure, peak_memory, row

DATA = Path(os.environ.get("FEM_INVERSE_DATA", "."))
GAMMA, DELTA, NOISE = 0.1, 0.5, 0.005  # of hIPPYlib's tutorial on subsurface flow
STD, LENGTH = (4 * np.pi * GAMMA * DELTA) ** -0.5, (8 * GAMMA / DELTA) ** 0.5


def timed(task, repeats=3):
    """The least CPU time, and the result."""
    times = []
    for _ in range(repeats):
        began, found = process_time(), task()
        times.append(process_time() - began)
    return min(times), found


def forward(model):
    values = iter(1 + np.arange(9) / 10)
    return timed(lambda: model.at(next(values)), 9)[0]


def image():
    import fem_inverse as fi
    from fem_inverse.cases.case import load_case

    case = load_case(str(DATA.parent / "cases" / "posterior-pixels.toml"))
    setup = case.settings.set_up(fi.box([[0], [1]], 1).mesh.comm)
    (model,), prior = setup.models, fi.matern(1.0, 0.5, 0.3)
    minimiser, result = timed(lambda: fi.identify(model, setup.data, transform="log", prior=prior))
    laplace, found = timed(lambda: fi.posterior(result))
    sample = timed(lambda: found.sample(128))[0] / 128
    point = found._distribution.point
    columns = np.random.default_rng(0).normal(size=(point.m.size, 16))
    vectors = [*map(point.problem.blocks.filled, columns.T)]
    singly = timed(lambda: [*map(point.smoothing, vectors)])[0]
    block = timed(lambda: point.smoothing_columns(columns))[0]
    times = {"minimiser": minimiser, "laplace": laplace, "sample": sample}
    return times | {"singly": singly, "block": block, "forward": forward(model)}


def pixels():
    run = measure(__file__, "image")
    for key, name, target in [
        ("minimiser", "the minimiser", 55),
        ("laplace", "deviations, evidence and ten eigenvalues", 40),
        ("sample", "one sample", 0.1),
    ]:
        times = f"{run[key]:.3g} s against {run['forward']:.3g} s"
        row(f"Pixels: {name}, in forward solves", times, run[key] / run["forward"], at_most=target)
    times = f"{run['block']:.3g} s against {run['singly']:.3g} s"
    row(
        "16 Hessian actions in a block, against singly",
        times,
        run["singly"] / run["block"],
        at_least=3,
    )


def aquifer(dim, n, degree, **keywords):
    from dolfinx.fem import functionspace
    from ufl import dot, dx, exp, grad

    import fem_inverse as fi

    def residual(u, m, v):
        return exp(m) * dot(grad(u), grad(v)) * dx(degree=2 * degree)

    body = fi.box([[0] * dim, [1] * dim], n)
    V, Q = functionspace(body.mesh, ("P", degree)), functionspace(body.mesh, ("P", 1))
    held = body.dirichlet(["bottom", "top"] if dim == 2 else ["front", "back"], "y")
    return fi.Model(residual, state=V, parameter=Q, bcs=[held], **keywords)


def ours(folder):
    import fem_inverse as fi

    model, prior = aquifer(2, 64, 2), fi.matern(0.0, STD, LENGTH)
    fine, points = aquifer(2, 128, 2), np.random.default_rng(1).uniform(0.1, [0.9, 0.5], (50, 2))
    data = fi.simulate(fine, prior.sample(fine, 1)[0], points=points, noise=NOISE)
    result = fi.identify(model, data, prior=prior)
    seconds, found = timed(lambda: fi.posterior(result))
    nodes = found.std.function_space.tabulate_dof_coordinates()[:, :2]
    fields = np.c_[nodes, result.parameter.x.array, found.std.x.array]
    np.savez(Path(folder) / "ours.npz", points=points, fields=fields, values=found.eigenvalues)
    return {"seconds": seconds, "forward": forward(model)}


def subsurface():
    with TemporaryDirectory() as folder:
        own = measure(__file__, "ours", folder)
        peer = HERE / "peers" / "posterior.py", folder, GAMMA, DELTA, NOISE
        other = measure(*peer, python=legacy_fenics())
    times = f"{own['seconds']:.2f} s against {own['forward']:.3f} s"
    row(
        "Subsurface: eigenpairs and deviations, in forward solves",
        times,
        own["seconds"] / own["forward"],
        at_most=10,
    )
    seconds = other["pairs"] + other["variance"]
    times = f"{own['seconds']:.2f} s against {other['pairs']:.2f} + {other['variance']:.2f} s"
    row("The same, against hIPPYlib", times, seconds / own["seconds"], at_least=5)
    row("Its eigenvalues above 1 differ by", "", other["values"])
    row("Its deviations differ by", f"{other['exact']:.0e} by its exact method", other["std"])


def solid(n, count):
    """The deviations at some nodes, against conjugate gradients on the Gauss-Newton matrix."""
    import fem_inverse as fi
    from fem_inverse.optimize.krylov import conjugate_gradients

    model, prior = aquifer(3, int(n), 1), fi.matern(0.0, 0.5, 0.4)
    fine, random = aquifer(3, int(n) + 5, 1), np.random.default_rng(0)
    truth = "exp(-20 * ((x - 0.3)^2 + (y - 0.6)^2 + (z - 0.5)^2))"
    data = fi.simulate(fine, truth, points=random.random((int(count), 3)), noise=0.002)
    del fine
    result = fi.identify(model, data, prior=prior, tolerance=1e-6)
    began, found = perf_counter(), fi.posterior(result)
    seconds, GiB, point = perf_counter() - began, peak_memory() / 1024, found._distribution.point
    errors = []
    for node in random.integers(point.m.size, size=5):
        unit = point.problem.blocks.filled(np.arange(point.m.size) == node)
        column = conjugate_gradients(
            point.gauss_newton, unit, point.precondition, type(unit).dot, lambda _: 1e-3
        )[0]
        exact = (column.dot(unit) * result.regularization_weight) ** 0.5
        errors.append(abs(found.std.x.array[node] / exact - 1))
    assert result.converged and not found.warnings
    route = found.summary()["posterior"]["route"]
    times = f"{seconds:.0f} s after {result.timings['solve']:.0f} s"
    told = f"{route}, {len(found.eigenvalues)} modes, {times}"
    return {"told": told, "GiB": GiB, "error": max(errors), "values": point.m.size}


def volume():
    run = measure(__file__, "solid", 46, 2000)
    row(f"3D, {run['values']:,} values: peak memory in GiB", run["told"], run["GiB"], at_most=12)
    row("The largest error of five deviations", "", run["error"], at_most=0.01)


if __name__ == "__main__":
    rows = {"pixels": pixels} if "FEM_INVERSE_DATA" in os.environ else {}
    main(rows | {"subsurface": subsurface, "volume": volume}, globals())
