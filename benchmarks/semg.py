"""The 65 impulse responses of a limb, beside the paper's solver. See docs/benchmarks.md.

Each row runs alone too: python benchmarks/semg.py speed, memory or ranks.
"""

import resource
from time import perf_counter, process_time

import numpy as np
from common import main, measure, row

SIZES = {"80k": 0.00118, "180k": 0.000855}  # of the cells under the electrodes
SAMPLE = 8  # electrodes that the paper's solver is timed on


def setting():
    from fem_inverse import semg

    return semg.Limb(bone_offset=-0.015), semg.Electrodes.grid()


def timed(comm, task):
    """The answer, and the CPU and wall seconds."""
    comm.Barrier()
    cpu, wall = process_time(), perf_counter()
    answer = task()
    comm.Barrier()
    return answer, {"cpu": process_time() - cpu, "wall": perf_counter() - wall}


def one_at_a_time(problem, exact):
    """CPU seconds of CG with incomplete Cholesky: the set-up, and a sample scaled to all."""
    from petsc4py import PETSc

    loads = problem.loads.getDenseArray(readonly=True)
    solution, load = problem.matrix.createVecs()
    ksp = PETSc.KSP().create(problem.matrix.comm)
    ksp.setOperators(problem.matrix)
    ksp.setType("cg")
    ksp.pc.setType("icc")
    ksp.setTolerances(rtol=1e-8)
    began = process_time()
    ksp.setUp()
    ready = process_time()
    for k in np.linspace(0, loads.shape[1] - 1, SAMPLE).round().astype(int):
        load.array[:] = loads[:, k]
        ksp.solve(load, solution)
        assert np.linalg.norm(solution.array_r - exact[:, k]) < 1e-5 * np.linalg.norm(exact[:, k])
    return ready - began + (process_time() - ready) * loads.shape[1] / SAMPLE


def solves(peer=""):
    """The times of assembly and of each solver in P2, once a coarse run has loaded the code."""
    from mpi4py import MPI

    from fem_inverse.semg.forward.block_solvers import SOLVERS, solve_block
    from fem_inverse.semg.forward.conductor import conductor, mesh_limb

    (limb, electrodes), comm = setting(), MPI.COMM_WORLD
    centres = limb.to_space(np.pad(electrodes.positions, ((0, 0), (0, 1))))
    coarse, domain = (mesh_limb(limb, electrodes, size, comm) for size in (0.004, SIZES["80k"]))
    solve_block(conductor(coarse, limb.conductivity, centres, 2), "iterative")
    problem, assembly = timed(comm, lambda: conductor(domain, limb.conductivity, centres, 2))
    times = {"assembly": assembly, "cells": domain.mesh.topology.index_map(3).size_global}
    for solver in SOLVERS[1:]:
        solutions, times[solver] = timed(comm, lambda s=solver: solve_block(problem, s))
    return times | ({"paper": one_at_a_time(problem, solutions)} if peer else {})


def whole_run():
    from fem_inverse import semg

    responses = semg.impulse_responses(*setting(), degree=3, size=SIZES["180k"], store=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    sizes = {"cells": responses.cells, "unknowns": responses.unknowns}
    return {"peak": peak, "cpu": process_time(), **sizes}


def speed():
    times = measure(__file__, "solves", "peer")
    for solver in ("direct", "iterative"):
        ours, paper = times[solver]["cpu"], times["paper"]
        name = f"P2 on {times['cells']:,} tetrahedra, {solver}"
        row(name, f"{ours:.1f} s against {paper:.1f} s", paper / ours, at_least=6)


def memory():
    run = measure(__file__, "whole_run")
    name = f"P3 on {run['cells']:,} tetrahedra, peak memory in GiB"
    row(name, f"{run['unknowns']:,} unknowns in {run['cpu']:.0f} s", run["peak"], at_most=6)


def ranks():
    one, two = (measure(__file__, "solves", ranks=count) for count in (1, 2))
    for solver in ("direct", "iterative"):
        serial, parallel = (t["assembly"]["wall"] + t[solver]["wall"] for t in (one, two))
        name = f"Two ranks, assembly and {solver} solve"
        row(name, f"{parallel:.1f} s against {serial:.1f} s", serial / parallel)


ROWS = {"speed": speed, "memory": memory, "ranks": ranks}


if __name__ == "__main__":
    main(ROWS, globals())
