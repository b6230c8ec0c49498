"""CG with a two-level preconditioner, for many loads on one positive definite matrix.

For the electrodes of a limb of 80,000 tetrahedra, PETSc's two-level CG on one load at a time takes
2.3 (P2) to 3.1 (P3) times as long, and hypre 6 to 10 times.
"""

from math import ceil

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError
from fem_inverse.linalg.block_products import BlockProducts, GaussSeidel
from fem_inverse.linalg.iterative import gamg
from fem_inverse.linalg.multigrid import fixed_rows, linear_prolongation
from fem_inverse.linalg.solvers import LinearSolver, Strategy
from fem_inverse.parallel import global_max
from fem_inverse.petsc.algebra import zero_columns
from fem_inverse.petsc.options import apply_options, raising_from_callbacks, reason_name

BLOCK_BYTES = 2**28  # on one rank; the solver holds six blocks
_TOLERANCE = 1e-7  # about the relative error in energy of a whole batch


def block_cg(
    matrix: PETSc.Mat,
    loads: PETSc.Mat,
    space: fem.FunctionSpace,
    coarse_strategy: Strategy | None,
    *,
    max_iterations: int = 500,
) -> tuple[Array, int]:
    """Solve on a scalar Lagrange space of degree 2 or more. Collective.

    The dense `loads` are taken in batches, and PETSc's CG treats a batch as one long vector. So
    they should be of like size. Without a `coarse_strategy`, the correction is one cycle of
    algebraic multigrid.

    Returns
    -------
    solutions : ndarray
        This rank's rows, with a column for each load.
    iterations : int
        The most that a batch took.
    """
    given, (rows, count) = loads.getDenseArray(readonly=True), (matrix.sizes[0], loads.size[1])
    width = batch_width(count, global_max(space.mesh.comm, rows[0]), rows[1])
    system = _TwoLevel(matrix, space, coarse_strategy, width)
    size = tuple(n * width for n in rows)
    operator = PETSc.Mat().createPython((size, size), system, comm=matrix.comm)
    operator.setUp()
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(operator)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=_TOLERANCE, atol=0.0, max_it=max_iterations)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(system)
    solution, load = operator.createVecs()
    solutions, iterations = np.empty(given.shape), 0
    try:
        for first in range(0, count, width):
            batch, filled = slice(first, first + width), min(width, count - first)
            load.zeroEntries()
            load.array.reshape(-1, width)[:, :filled] = given[:, batch]
            with raising_from_callbacks():
                ksp.solve(load, solution)
            _require_convergence(ksp)
            solutions[:, batch] = solution.array_r.reshape(-1, width)[:, :filled]
            iterations = max(iterations, ksp.getIterationNumber())
    finally:
        for large in (ksp, operator, solution, load):
            large.destroy()
    return solutions, iterations


def batch_width(loads: int, most_rows: float, all_rows: int) -> int:
    """So many loads fit `BLOCK_BYTES` on each rank, and one vector's indices on all."""
    widest = min(BLOCK_BYTES // (8 * most_rows), np.iinfo(PETSc.IntType).max // all_rows)
    return ceil(loads / ceil(loads / max(1, widest)))


def _require_convergence(ksp: PETSc.KSP) -> None:
    if (code := ksp.getConvergedReason()) < 0:
        raise SolveError(
            f"The iterative solver failed ({reason_name(PETSc.KSP.ConvergedReason, code)}) after "
            f"{ksp.getIterationNumber()} iterations. Check the mesh for flat cells and the "
            "coefficients for extreme values, or choose the direct solver."
        )


class _Cycle:
    """One cycle of algebraic multigrid for each column, in place of a solve."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        apply_options(self._ksp, {"ksp_type": "preonly", **gamg(symmetric=True)}, owner=self)

    def solve_many(self, loads: PETSc.Mat) -> PETSc.Mat:
        """Column by column: PETSc's cycle on a block crashes where a rank has no coarse row."""
        images, (image, load) = loads.duplicate(), self._ksp.getOperators()[0].createVecs()
        for found, given in zip(images.getDenseArray().T, loads.getDenseArray(True).T, strict=True):
            load.array[:] = given
            self._ksp.solve(load, image)
            found[:] = image.array_r
        return images


class _TwoLevel:
    """The matrix and its preconditioner on blocks: the context of a Mat and a PC of type "python".

    A Gauss-Seidel sweep, the Galerkin correction of degree 1, and the sweep backward.
    """

    def __init__(
        self, matrix: PETSc.Mat, space: fem.FunctionSpace, strategy: Strategy | None, width: int
    ) -> None:
        linear = fem.functionspace(space.mesh, ("P", 1))
        prolongation = linear_prolongation(linear, space, fixed_rows(matrix))
        coarse = matrix.ptap(prolongation)
        self._coarse = _Cycle(coarse) if strategy is None else LinearSolver(coarse, strategy)
        self._coarse_loads = zero_columns(prolongation.createVecRight(), width)
        self._coarse.solve_many(self._coarse_loads).destroy()  # fails here, not inside PETSc's CG
        self._fine = GaussSeidel(matrix, width)
        self._up = BlockProducts(prolongation, width)
        self._down = BlockProducts(prolongation.transpose(PETSc.Mat()), width)
        self._work = np.empty((matrix.local_size[0], width))

    def mult(self, operator: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        shape = self._work.shape
        out.zeroEntries()
        self._fine.add_product(1.0, vector.array_r.reshape(shape), out.array.reshape(shape))

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        load, x = (a.reshape(self._work.shape) for a in (residual.array_r, out.array))
        self._fine.forward(load, x, self._work)
        self._up.add_product(1.0, self._correction(self._work), x)
        self._fine.backward(load, x, self._work)

    def _correction(self, residual: Array) -> Array:
        block = np.zeros((self._coarse_loads.local_size[0], residual.shape[1]))
        self._down.add_product(1.0, residual, block)
        self._coarse_loads.getDenseArray()[:] = block
        solutions = self._coarse.solve_many(self._coarse_loads)
        block[:] = solutions.getDenseArray(readonly=True)
        solutions.destroy()
        return block
