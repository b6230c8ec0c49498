"""Poisson control without and with bounds, beside cashocs. See docs/benchmarks.md."""

from math import inf
from time import process_time

from common import HERE, Stopwatch, best, legacy_fenics, main, measure, row

BOUNDS = {"lower": "50*(x - 1)", "upper": "50*x"}


def control(n, bounded, least=0):
    """With default settings, noting when J comes within each share of `least`."""
    import numpy as np
    from dolfinx.fem import Function, functionspace
    from ufl import dot, dx, grad

    import fem_inverse as fi

    def residual(u, q, v):
        return (dot(grad(u), grad(v)) - q * v) * dx

    def objective(u, q):
        return ((u - wanted) ** 2 + 1e-6 * q**2) / 2 * dx

    for cells in 4, int(n):  # the first compiles the forms
        square = fi.box([[0, 0], [1, 1]], cells)
        V, held = functionspace(square.mesh, ("P", 1)), square.dirichlet("all", 0)
        wanted = Function(V)
        wanted.interpolate(lambda x: np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
        began, watch = process_time(), Stopwatch(float(least))
        model = fi.Model(residual, state=V, parameter=V, bcs=[held])
        bounds = BOUNDS if int(bounded) else {}
        found = fi.minimize(model, objective, initial=0, **bounds, callback=watch)
    return {"times": watch.times, "seconds": process_time() - began, "J": found.objective}


def compare():
    python, script = legacy_fenics(), HERE / "peers" / "control.py"
    for n in 64, 128:
        for bounded, name in enumerate((f"n = {n}, no bounds", f"n = {n}, bounds")):
            least = measure(__file__, "control", n, bounded)["J"]
            problem = n, bounded, least
            ours, other = best((__file__, "control", *problem), (script, *problem, "lbfgs"), python)
            newton = measure(script, *problem, "newton", python=python)
            for share, own in ours["times"].items():
                theirs, method = min(
                    (each["times"].get(share, inf), method)
                    for each, method in ((other, "L-BFGS"), (newton, "Newton"))
                )
                stalls = f"a stall {min(other['J'], newton['J']) / least - 1:.1e} above"
                times = f"{theirs:.2f} s ({method})" if theirs < inf else stalls
                times = f"{own:.3f} s against {times}"
                row(f"{name}, to within {share}", times, theirs / own, at_least=3)
            row(f"{name}, ours to its default tolerance", f"J = {least:.9e}", ours["seconds"])


if __name__ == "__main__":
    main({"all": compare}, globals())
