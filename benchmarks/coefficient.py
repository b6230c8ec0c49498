"""A log coefficient from 300 readings, beside hIPPYlib. See docs/benchmarks.md."""

from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
from common import HERE, Stopwatch, best, legacy_fenics, main, measure, peak_memory, row

ALPHA = {2: 2e-6, 3: 4e-6}
SIZES = (2, 64), (2, 128), (3, 10), (3, 16)


def conductor(dim, n):
    from dolfinx.fem import functionspace
    from ufl import dot, dx, exp, grad

    import fem_inverse as fi

    def residual(u, m, v):
        return (exp(m) * dot(grad(u), grad(v)) - v) * dx(degree=4)

    body = fi.box([[0] * dim, [1] * dim], n)
    V, Q = functionspace(body.mesh, ("P", 2)), functionspace(body.mesh, ("P", 1))
    held = body.dirichlet(["bottom", "top"] if dim == 2 else ["front", "back"], "y")
    return lambda: fi.Model(residual, state=V, parameter=Q, bcs=[held])


def readings(dim):
    import fem_inverse as fi

    def truth(x):
        first, second = (
            np.exp(-20 * ((x[:dim].T - centre[:dim]) ** 2).sum(axis=1))
            for centre in ([0.3, 0.65, 0.5], [0.7, 0.3, 0.5])
        )
        return 1.5 * first - second

    random = np.random.default_rng(0)
    points = 0.05 + 0.9 * random.random((300, dim))
    exact = fi.simulate(conductor(dim, {2: 160, 3: 20}[dim])(), truth, points=points).values
    return np.c_[points, exact.ravel() + 0.002 * random.standard_normal(300)]


def make_data(folder):
    for dim in ALPHA:
        np.save(Path(folder) / f"{dim}.npy", readings(dim))


def invert(dim, n, table, least, out):
    """With default settings, noting when J comes within each share of `least`."""
    import fem_inverse as fi

    dim, table = int(dim), np.load(table)
    data = fi.PointData(table[:, :dim], table[:, dim])
    fi.identify(conductor(dim, 4)(), data, initial=0.0, weight=ALPHA[dim])  # compiles the forms
    model = conductor(dim, int(n))
    began, watch = process_time(), Stopwatch(float(least))
    result = fi.identify(model(), data, initial=0.0, weight=ALPHA[dim], callback=watch)
    seconds, m = process_time() - began, result.parameter
    np.save(out, np.c_[m.function_space.tabulate_dof_coordinates()[:, :dim], m.x.array])
    return {"times": watch.times, "seconds": seconds, "J": result.objective, "MiB": peak_memory()}


def field(path):
    table = np.load(path)
    return table[np.lexsort(table[:, :-1].round(9).T), -1]


def compare():
    python = legacy_fenics()
    with TemporaryDirectory() as name:
        folder = Path(name)
        measure(__file__, "make_data", folder)
        files = folder / "ours.npy", folder / "other.npy"
        for dim, n in SIZES:
            problem, name = (dim, n, folder / f"{dim}.npy"), f"{dim}D, n = {n}"
            least = measure(__file__, "invert", *problem, 0, files[0])["J"]
            peer = HERE / "peers" / "coefficient.py", *problem, ALPHA[dim], least, files[1]
            ours, other = best((__file__, "invert", *problem, least, files[0]), peer, python)
            for share, own in ours["times"].items():
                theirs = other["times"].get(share, np.inf)
                times = f"{own:.2f} s against {theirs:.2f} s"
                row(f"{name}, to within {share}", times, theirs / own, at_least=5)
            times = f"{ours['seconds']:.2f} s against the same"
            row(f"{name}, ours to its default tolerance", times, theirs / ours["seconds"])
            sizes = f"{ours['MiB']:.0f} MiB against {other['MiB']:.0f} MiB"
            row(f"{name}, peak memory", sizes, ours["MiB"] / other["MiB"], at_most=1)
            first, second = map(field, files)
            apart = np.linalg.norm(first - second) / np.linalg.norm(first)
            values = f"J = {least:.9e}, and {other['J'] / least - 1:.0e} more"
            row(f"{name}, the fields differ by", values, apart)


if __name__ == "__main__":
    main({"all": compare}, globals())
