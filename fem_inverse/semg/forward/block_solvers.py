"""Solving for the responses of all electrodes at once."""

from functools import partial

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.distributed.memory import ranks_memory
from fem_inverse.errors import require_choice
from fem_inverse.linalg.block_cg import block_cg
from fem_inverse.linalg.factors import factor_bytes
from fem_inverse.linalg.iterative import strategy_for
from fem_inverse.linalg.multigrid import has_linear_level
from fem_inverse.linalg.solvers import LinearSolver, Strategy
from fem_inverse.parallel import inform
from fem_inverse.petsc.options import Options
from fem_inverse.semg.forward.conductor import Conductor

SOLVERS = ("auto", "direct", "iterative")
FACTOR_LIMIT = 2 * 2**30  # bytes; "auto" factorises up to here


def solve_block(conductor: Conductor, solver: str = "auto") -> Array:
    """This rank's rows of the responses, with a column for each electrode. Collective.

    "direct" factorises once. "iterative" is CG with a correction of degree 1, or with algebraic
    multigrid if the degree is 1 already. "auto" factorises if the factor fits into 2 GiB and a
    quarter of the memory. Otherwise it uses CG, and factorises the matrix of degree 1 if that fits.
    """
    require_choice("solver", solver, SOLVERS)
    space, matrix, loads = conductor.space, conductor.matrix, conductor.loads
    limit = min(FACTOR_LIMIT, ranks_memory(space.mesh.comm) / 4) if solver == "auto" else 0
    if factor_bytes(space) <= limit:
        solver = "direct"
    if solver == "direct":
        return _solutions(
            conductor, partial(_cholesky, strategy_for(space, "direct"), loads.size[1])
        )
    if not has_linear_level(space):
        return _solutions(conductor, strategy_for(space, "iterative"))
    linear = fem.functionspace(space.mesh, ("P", 1))
    coarse = partial(_cholesky, strategy_for(linear, "direct"), loads.size[1])
    solutions, iterations = block_cg(
        matrix, loads, space, coarse if factor_bytes(linear) <= limit else None
    )
    inform(space.mesh.comm, "Responses: %d iterations of CG", iterations)
    return solutions


def _cholesky(direct: Strategy, columns: int, ksp: PETSc.KSP, symmetric: bool) -> Options:
    """Where MUMPS factorises: without pivoting, and with one pass for all columns."""
    ksp.getOperators()[0].setOption(PETSc.Mat.Option.SPD, symmetric)
    return {**direct(ksp, symmetric), "mat_mumps_icntl_14": 20, "mat_mumps_icntl_27": columns}


def _solutions(conductor: Conductor, strategy: Strategy) -> Array:
    solver = LinearSolver(conductor.matrix, strategy)
    solutions = solver.solve_many(conductor.loads)
    solver.ksp.destroy()  # in parallel, PETSc would free the factor only much later
    rows = np.array(solutions.getDenseArray(readonly=True), order="C")
    solutions.destroy()
    return rows
