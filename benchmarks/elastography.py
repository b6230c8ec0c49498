"""Elastography beside dolfinx-adjoint, and how it scales. See docs/benchmarks.md."""

from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, process_time

import numpy as np
from common import HERE, dolfinx_adjoint, main, measure, row

PEER = HERE / "peers" / "elastography.py"
SQUARES = ((0.2, 0.2, 0.2), (0.5, 0.6, 0.6), (0.3, 0.2, 0.6), (0.1, 0.6, 0.2))
SETTINGS = {"initial": 1.0, "lower": 0.05, "weight": 1e-6}


def tissue(n):
    import fem_inverse as fi

    return fi.elasticity(
        fi.box([[0, 0], [1, 1]], n, "quadrilateral"),
        lam=1e6,
        body_force=["1 + 0.1*x**2", "0.1*y"],
        displacements={"top": 0},
        tractions=dict.fromkeys(("left", "right", "bottom"), ("0.5 + x**2", 0)),
    )


def squares(x):
    """The thesis' second elastic example."""
    inside = sum(
        s * (np.maximum(abs(x[0] - a - 0.1), abs(x[1] - b - 0.1)) < 0.1 + 1e-9)
        for s, a, b in SQUARES
    )
    return 1 + inside * np.sin(np.pi * x[0])


def make_data(folder):
    """The displacement on 160 x 160 cells, at the nodes of each mesh of the benchmark."""
    from fem_inverse.fem.transfer import values_at

    state = tissue(160).solve(squares)
    for n in (16, 64, 128):
        nodes = np.indices((2 * n + 1,) * 2).reshape(2, -1).T / (2 * n)
        np.save(
            Path(folder) / f"{n}.npy", values_at(state, nodes, [0, 1]).reshape(2 * n + 1, -1, 2)
        )


def load(n, folder):
    model, image = tissue(n), np.load(Path(folder) / f"{n}.npy")
    from dolfinx import fem  # after MPI, which the model has loaded

    z = fem.Function(fem.functionspace(model.mesh, ("P", 2, (2,))))
    z.interpolate(lambda x: image[*np.rint(2 * n * x[:2]).astype(int)].T)
    return model, z


def invert(folder, n, target):
    """Until J is at the target, or with the default tolerance if that is 0."""
    import fem_inverse as fi

    fi.identify(*load(16, folder), **SETTINGS, max_iterations=1)  # compiles the forms
    model, z = load(int(n), folder)
    model.comm.Barrier()
    wall, cpu = perf_counter(), process_time()
    result = fi.identify(
        model, z, **SETTINGS, callback=lambda step: step.objective <= float(target)
    )
    return {"seconds": process_time() - cpu, "wall": perf_counter() - wall, "J": result.objective}


def hessian(folder, n):
    import fem_inverse as fi

    problem = fi.InverseProblem(*load(int(n), folder), weight=SETTINGS["weight"])
    point = problem.at(problem.vector(1.0))
    bend, direction = point.m.dot(point.hessian(point.m)), point.m.duplicate()
    began = process_time()
    for _ in range(10):
        direction.setRandom()
        point.hessian(direction)
    return {"seconds": (process_time() - began) / 10, "J": point.value, "bend": bend}


def plain_gauss_newton(problem, m):
    """The textbook method: CG with the mass preconditioner, until the gradient fell by 1e-8."""
    from fem_inverse.linalg.solvers import LinearSolver
    from fem_inverse.optimize.bounds import Bounds
    from fem_inverse.optimize.krylov import RecyclingCG
    from fem_inverse.optimize.line_search import line_search

    riesz, bounds, cg = LinearSolver(problem.mass).solve, Bounds(0.05 * m), RecyclingCG(memory=0)
    here, norms = problem.at(m), []
    while True:
        g = here.derivative
        norms.append(g.dot(riesz(g)) ** 0.5)
        if norms[-1] <= 1e-8 * norms[0]:
            return here.value, len(norms) - 1, cg.iterations
        forcing = min(0.5, (norms[-1] / norms[0]) ** 0.5)
        step = cg.solve(here.gauss_newton, -g, riesz, bounds.free(here.m, g), forcing)
        here = line_search(problem, here, step, bounds)[0]


def pixels():
    """Two discs in a noisy image of 64 x 64 pixels."""
    import fem_inverse as fi

    discs = "1 + 1.5*((x-0.65)^2 + (y-0.66)^2 < 0.12^2) - 0.6*((x-0.3)^2 + (y-0.35)^2 < 0.13^2)"
    centres = (np.indices((64, 64)).reshape(2, -1).T + 0.5) / 64
    data = fi.simulate(tissue(150), discs, points=centres, noise=0.005)
    settings = {**SETTINGS, "weight": 1e-7}
    fi.identify(tissue(4), data, **settings)  # compiles the forms
    models, began = (tissue(40), tissue(40)), process_time()
    ours = fi.identify(models[0], data, **settings)
    middle = process_time()
    problem = fi.InverseProblem(models[1], data, weight=settings["weight"])
    value, steps, inner = plain_gauss_newton(problem, problem.vector(1.0))
    assert abs(ours.objective / value - 1) < 1e-8
    return {"ours": middle - began, "plain": process_time() - middle, "steps": steps, "cg": inner}


def compare():
    python, ours = dolfinx_adjoint(), {}
    with TemporaryDirectory() as folder:
        measure(__file__, "make_data", folder)
        for n in (64, 128):
            data = Path(folder) / f"{n}.npy"
            full = measure(__file__, "invert", folder, n, 0)
            target = 1.001 * full["J"]
            ours[n] = measure(__file__, "invert", folder, n, target)
            first = measure(PEER, "lbfgsb", n, data, target, "inf", python=python)
            second = measure(PEER, "newton-cg", n, data, target, first["seconds"], python=python)
            name, best = min(
                (
                    pair
                    for pair in (("L-BFGS-B", first), ("Newton-CG", second))
                    if pair[1]["J"] <= target
                ),
                key=lambda pair: pair[1]["seconds"],
            )
            times = f"{ours[n]['seconds']:.2f} s against {best['seconds']:.1f} s ({name})"
            ratio = best["seconds"] / ours[n]["seconds"]
            row(f"Inversion, n = {n}", times, ratio, at_least={64: 10, 128: 30}[n])
            times = f"{full['seconds']:.2f} s against the same"
            row(
                "The same, but ours to its default tolerance",
                times,
                best["seconds"] / full["seconds"],
            )

            own, other = (
                measure(__file__, "hessian", folder, n),
                measure(PEER, "hessian", n, data, python=python),
            )
            assert all(abs(own[key] / other[key] - 1) < 1e-6 for key in ("J", "bend"))
            times = f"{own['seconds']:.3f} s against {other['seconds']:.2f} s"
            row(f"Hessian action, n = {n}", times, other["seconds"] / own["seconds"], at_least=10)

        row(
            "Four times the unknowns",
            "the two inversions",
            ours[128]["seconds"] / ours[64]["seconds"],
            at_most=5.5,
        )


def two_ranks():
    with TemporaryDirectory() as folder:
        measure(__file__, "make_data", folder)
        target = 1.001 * measure(__file__, "invert", folder, 128, 0)["J"]
        turns = [
            [measure(__file__, "invert", folder, 128, target, ranks=n)["wall"] for n in (1, 2)]
            for _ in range(2)
        ]
    one, two = np.min(turns, axis=0)
    row("Two ranks, n = 128", f"{two:.2f} s against {one:.2f} s", one / two, at_least=1.5)


def textbook():
    result = measure(__file__, "pixels")
    times = "{ours:.2f} s against {plain:.2f} s ({steps} Newton, {cg} CG steps)".format(**result)
    row(
        "Pixel image, against plain Gauss-Newton",
        times,
        result["plain"] / result["ours"],
        at_least=1,
    )


if __name__ == "__main__":
    main({"peer": compare, "ranks": two_ranks, "textbook": textbook}, globals())
