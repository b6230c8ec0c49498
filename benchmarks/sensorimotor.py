"""The searches on the planar reach, beside differential evolution. See docs/benchmarks.md."""

import resource
from time import perf_counter, process_time

import numpy as np
from common import main, measure, row


def reach(steps=41):
    """The paper's problem from exact moments, with the kernels loaded."""
    from fem_inverse.sensorimotor.box import BoxedObjective, box
    from fem_inverse.sensorimotor.objective import Objective
    from fem_inverse.sensorimotor.reach import PAPER_THETA, planar_reach

    system = planar_reach(steps=steps, dt=0.41 / steps)
    objective = Objective(system, system.solve(PAPER_THETA).moments)
    boxed = BoxedObjective(objective, box(system, None, None, {}))
    boxed.compile()
    return boxed


def identified(method, seeds):
    """Whole calls of `identify`, with the polish and the verdict on each parameter."""
    from mpi4py import MPI

    from fem_inverse.sensorimotor import identify
    from fem_inverse.sensorimotor.reach import PAPER_THETA

    system, runs = reach().objective.system, []
    data = system.solve(PAPER_THETA).moments
    for seed in range(int(seeds)):
        MPI.COMM_WORLD.Barrier()
        wall, cpu = perf_counter(), process_time()
        result = identify(system, data, method=method, seed=seed)
        times = {"cpu": process_time() - cpu, "wall": perf_counter() - wall}
        runs.append({**times, "J": result.objective, "starts": result.local_starts})
    return runs


def arrivals(seeds):
    """The times until the default search has J <= -0.999999."""
    from fem_inverse.optimize.global_search import multistart

    boxed, times = reach(), []
    for seed in range(int(seeds)):
        start = process_time()
        found = multistart(boxed, seed=seed, target=-0.999999)
        times.append(process_time() - start)
        assert found.best.value <= -0.999999
    return times


def evolution(seconds, coordinates):
    """The best J + 1 of SciPy's default strategy in that time."""
    from scipy.optimize import Bounds, differential_evolution

    boxed = reach()
    value, bounds = boxed.value, (boxed.lower, boxed.upper)
    if coordinates == "logarithms":
        value, bounds = (
            lambda z: boxed.value(boxed.from_logs(z)[0]),
            map(boxed.to_logs, bounds),
        )
    end = process_time() + float(seconds)

    def late(intermediate_result):
        return process_time() > end

    found = differential_evolution(
        value, Bounds(*bounds), maxiter=10**6, tol=0, polish=False, callback=late, seed=0
    )
    return {"misfit": found.fun + 1, "values": found.nfev}


def per_round(*counts):
    """For each number of steps, the best time of a round of the gains, and of their derivatives."""
    from fem_inverse.sensorimotor.forward import Alternation
    from fem_inverse.sensorimotor.reach import PAPER_THETA

    landscapes, times = [reach(int(steps)) for steps in counts], []
    for boxed in 10 * landscapes:
        start = process_time()
        found = Alternation(boxed.objective.system.terms, np.array(PAPER_THETA), 1e-4)
        middle = process_time()
        boxed.objective.jacobian(found, boxed.free, 1)
        times.append(((middle - start) / found.rounds, process_time() - middle))
    return np.reshape(times, (10, len(counts), 2)).min(axis=0).T.tolist()


def many_samples():
    """A whole search. Its gamma keeps the local runs few, and has no part in the memory."""
    from fem_inverse.optimize.global_search import trlwaroa

    found = trlwaroa(reach(), samples=100_000, gamma=0.8)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {"peak": peak, "cpu": process_time(), "starts": len(found.runs)}


def speed():
    (paper,) = measure(__file__, "identified", "trlwaroa", 1)
    times = measure(__file__, "arrivals", 10)
    whole = np.mean([run["cpu"] for run in measure(__file__, "identified", "multistart", 10)])
    against = f"against {paper['cpu']:.1f} s and {paper['starts']} starts"
    mean, name = np.mean(times), "Default search to J <= -0.999999, against TRLwARoA"
    spread = f"{mean:.2f} s ({min(times):.2f} to {max(times):.2f})"
    row(name, f"{spread} {against}", paper["cpu"] / mean, at_least=20)
    row("The whole default call", f"{whole:.2f} s {against}", paper["cpu"] / whole)
    for coordinates in ("parameters", "logarithms"):
        other = measure(__file__, "evolution", paper["cpu"], coordinates)
        name = f"J + 1 of differential evolution in the {coordinates}, in TRLwARoA's time"
        row(name, f"{other['values']:,} values", other["misfit"])


def steps():
    counts = (41, 164, 656)
    gains, slopes = measure(__file__, "per_round", *counts)
    for name, times in {"gains": gains, "Jacobian": slopes}.items():
        measured = ", ".join(f"{1e3 * t:.2f} ms at {n}" for n, t in zip(counts, times, strict=True))
        exponent = np.polyfit(np.log(counts), np.log(times), 1)[0]
        row(f"Exponent of time in steps, a round of the {name}", measured, exponent, at_most=1.2)


def memory():
    run = measure(__file__, "many_samples")
    measured = f"{run['starts']} starts, {run['cpu']:.0f} s"
    row("Peak memory in GiB for 100,000 samples", measured, run["peak"], at_most=1)


def ranks():
    (one,), (two,) = (measure(__file__, "identified", "trlwaroa", 1, ranks=n) for n in (1, 2))
    assert one["starts"] == two["starts"]
    measured = f"{two['wall']:.1f} s against {one['wall']:.1f} s"
    row("TRLwARoA on two ranks", measured, one["wall"] / two["wall"], at_least=1.7)


ROWS = {"speed": speed, "steps": steps, "memory": memory, "ranks": ranks}


if __name__ == "__main__":
    main(ROWS, globals())
