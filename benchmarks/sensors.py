"""Sensor placement beside a conic solver and beside one matrix product. See docs/benchmarks.md."""

import resource
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, process_time

import numpy as np
from common import HERE, main, measure, peer, row

PROBLEMS = {
    "Example 1, level 9": ("design", 0, 9),
    "Example 2, N = 5, level 6": ("design", 5, 6),
    "Blocks of ten rows": ("blocks",),
}


def example(modes, level):
    import fem_inverse as fi
    from fem_inverse.physics.log_diffusion import sine_modes

    square = fi.box([[0, 0], [1, 1]], 2 ** int(level), "triangle")
    if int(modes):
        return fi.sensitivities(fi.log_diffusion(square), 0.0, modes=sine_modes(int(modes)))
    return fi.sensitivities(fi.convection_diffusion(square), [3, 0.5, 0.25])


def design(modes, level, file=None):
    """The best of three solves, each followed by a dense product of the same matrix."""
    import fem_inverse as fi

    table, times = example(modes, level), []
    square = np.random.default_rng(0).random((len(table.names),) * 2)
    product = np.ones_like(table.rows)
    for _ in range(3):
        table.comm.Barrier()
        wall, cpu = perf_counter(), process_time()
        result = fi.place_sensors(table, cost=1.0)
        wall, middle = perf_counter() - wall, process_time()
        np.matmul(table.rows, square, out=product)
        times.append((middle - cpu, wall, process_time() - middle))
    assert result.converged and result.gap <= 1e-9
    if file:
        np.save(file, table.rows)
    best = dict(zip(("seconds", "wall", "product"), np.min(times, axis=0), strict=True))
    return {**best, "F": result.objective}


def blocks(file):
    """Twelve modes of a conductivity, from each node's series of ten times."""
    from dolfinx.fem import functionspace
    from ufl import dot, dx, exp, grad

    import fem_inverse as fi

    square = fi.box([[0, 0], [1, 1]], 128)
    V = functionspace(square.mesh, ("P", 1))
    model = fi.Model(
        lambda u, m, v: (fi.dt(u) * v + exp(m) * dot(grad(u), grad(v)) - 100 * v) * dx,
        state=V,
        parameter=V,
        bcs=[square.dirichlet("all", 0)],
        times=np.linspace(0, 0.2, 21),
    )
    modes = [f"cos({i}*pi*x) * cos({j}*pi*y)" for i in range(4) for j in range(3)]
    table, times = fi.sensitivities(model, 0.0, modes=modes, times=np.arange(1, 11) / 50), []
    for _ in range(3):
        began, result = process_time(), fi.place_sensors(table, cost=1.0)
        times.append(process_time() - began)
    assert result.converged and result.gap <= 1e-9
    np.save(file, table.rows)
    return {"seconds": min(times), "F": result.objective}


def whole_run(folder):
    import fem_inverse as fi

    fi.place_sensors(example(15, 8), cost=1.0).save(folder)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def compare():
    python = peer("cvxpy", ["cvxpy", "clarabel"])
    with TemporaryDirectory() as folder:
        for name, problem in PROBLEMS.items():
            file = Path(folder) / "rows.npy"
            ours = measure(__file__, *problem, file)
            other = measure(HERE / "peers" / "sensors.py", file, python=python)
            assert abs(other["F"] / ours["F"] - 1) < 1e-4
            times = f"{ours['seconds']:.3f} s against {other['seconds']:.1f} s ({other['form']})"
            row(name, times, other["seconds"] / ours["seconds"], at_least=100)
        peak = measure(__file__, "whole_run", Path(folder) / "result")
    one, two = (measure(__file__, "design", 15, 8, ranks=ranks) for ranks in (1, 2))
    times = f"{one['seconds']:.2f} s against {one['product']:.3f} s"
    row("N = 15, level 8, in dense products", times, one["seconds"] / one["product"], at_most=10)
    row("Its peak memory in GiB", "from the mesh to the report", peak, at_most=1.5)
    row("Two ranks", f"{two['wall']:.2f} s against {one['wall']:.2f} s", one["wall"] / two["wall"])


if __name__ == "__main__":
    main({"all": compare}, globals())
