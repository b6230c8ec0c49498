"""The heat equation in time, beside dolfinx-adjoint and bare solves. See docs/benchmarks.md."""

import gc
import tracemalloc
from time import process_time

import numpy as np
from common import HERE, dolfinx_adjoint, main, measure, row

N, STEPS = 128, 100


def heat(steps, **keywords):
    from dolfinx.fem import functionspace
    from ufl import dot, dx, exp, grad

    import fem_inverse as fi

    def residual(u, m, v):
        return (fi.dt(u) * v + exp(m) * dot(grad(u), grad(v)) - v) * dx(degree=2)

    square = fi.box([[0, 0], [1, 1]], N)
    V, held = functionspace(square.mesh, ("P", 1)), [square.dirichlet("all", 0)]
    keywords |= {"times": np.linspace(0, 0.1, steps + 1), "scheme": "euler"}
    model = fi.Model(residual, state=V, parameter=V, bcs=held, **keywords)
    problem = fi.ReducedProblem(model, lambda u: fi.integral(u**2 / 2 * dx, at="end"))
    return problem, problem.vector("x*y/2"), problem.vector("1 + x - 2*x*y")


def evaluate(problem, m, d):
    """The times of value and gradient and of a Hessian action, and the three along d."""
    problem.at(1.01 * m)  # so that the factor is not that of m
    began, point = process_time(), problem.at(m)
    values, middle = [point.value, point.derivative.dot(d)], process_time()
    values.append(point.hessian(d).dot(d))
    return middle - began, process_time() - middle, values


def substitutions(solver):
    """The time of as many bare solves with its factor."""
    load, found = solver.arbitrary_load(), solver.arbitrary_load()
    began = process_time()
    for _ in range(2 * STEPS):
        solver.ksp.solve(load, found)
    return process_time() - began


def ours():
    problem, m, d = heat(STEPS)
    runs = [(*evaluate(problem, m, d), substitutions(*problem.model.solvers)) for _ in range(6)]
    gradient, hessian, values, bare = zip(*runs[1:], strict=True)
    return {
        "gradient": min(gradient),
        "hessian": min(hessian),
        "values": values[0],
        "bare": min(bare),
    }


def speed():
    own = measure(__file__, "ours")
    other = measure(HERE / "peers" / "transient.py", N, STEPS, python=dolfinx_adjoint())
    for key, name in ("gradient", "Value and gradient"), ("hessian", "A Hessian action"):
        times = f"{own[key]:.3f} s against {other[key]:.2f} s with {other['solver']}"
        row(f"{name}, against dolfinx-adjoint", times, other[key] / own[key], at_least=15)
        times = f"{own[key]:.3f} s against {own['bare']:.3f} s"
        row(f"{name}, over its back-substitutions", times, own[key] / own["bare"], at_most=2)
    row(
        "The values differ by",
        "",
        abs(np.divide(own["values"], other["values"]) - 1).max(),
        at_most=1e-8,
    )


def recomputed(steps, memory):
    """The memory is the peak of all NumPy arrays that are made, which is where states are."""
    problem, m, d = heat(int(steps), memory=float(memory))
    seconds = min(sum(evaluate(problem, m, d)[:2]) for _ in range(2))
    gc.collect()
    tracemalloc.start()
    problem.at(m).hessian(d)
    return {"seconds": seconds, "MiB": tracemalloc.get_traced_memory()[1] / 2**20}


def memory():
    short, long = (measure(__file__, "recomputed", steps, 0) for steps in (STEPS, 10 * STEPS))
    stored = measure(__file__, "recomputed", 10 * STEPS, 1)
    for key, name, target in ("MiB", "memory", 4), ("seconds", "time", 12):
        told = f"{long[key]:.3g} against {short[key]:.3g} {key}"
        row(
            f"Recomputed, ten times the steps: {name}", told, long[key] / short[key], at_most=target
        )
        told = f"{long[key]:.3g} against {stored[key]:.3g} {key}"
        row(f"Those recomputed, against stored: {name}", told, long[key] / stored[key])


if __name__ == "__main__":
    main({"speed": speed, "memory": memory}, globals())
