"""Products and Gauss-Seidel sweeps of a PETSc matrix with many vectors at once.

A block is a C-ordered array of this rank's rows, with a column for each vector, so that one pass
over the matrix serves them all. PETSc's dense matrices are ordered by column, and it has no sweep
for them.
"""

import numba
import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fem_inverse.arrays import Array, Indices
from fem_inverse.jit import kernel


class BlockProducts:
    """An AIJ matrix, for blocks of `width` columns. Every method is collective."""

    def __init__(self, matrix: PETSc.Mat, width: int) -> None:
        self._border, self._coupling, foreign = _coupling(matrix)
        starts, columns, self._values = matrix.getDiagonalBlock().getValuesCSR()
        # Unsigned indices spare the compiled loops a test for negative ones.
        self._starts, self._columns = starts, columns.view(f"u{columns.itemsize}")
        self._comm, self._size = matrix.comm, tuple(n * width for n in matrix.sizes[1])
        self._ghosts = PETSc.Vec().createSeq(len(foreign) * width, comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createBlock(width, foreign, comm=PETSc.COMM_SELF)
        layout = PETSc.Vec().createMPI(self._size, comm=self._comm)
        self._scatter = PETSc.Scatter().create(layout, wanted, self._ghosts, None)
        layout.destroy()

    def add_product(self, factor: float, x: Array, out: Array) -> None:
        """out += factor A x."""
        _add_rows(self._starts[:-1], self._starts[1:], self._columns, self._values, factor, x, out)
        out[self._border] += factor * self._from_other_ranks(x)

    def _from_other_ranks(self, x: Array) -> Array:
        """What their unknowns add to the border rows of A x."""
        vector = PETSc.Vec().createWithArray(x, self._size, comm=self._comm)
        self._scatter.scatter(vector, self._ghosts)
        vector.destroy()
        return np.asarray(self._coupling @ self._ghosts.array_r.reshape(-1, x.shape[1]))


class GaussSeidel(BlockProducts):
    """Sweeps within each rank, for a positive definite matrix. The two are each other's adjoint.

    Rows that couple to other ranks are damped, so that the sweeps converge on any partition
    (l1 Gauss-Seidel).
    """

    def __init__(self, matrix: PETSc.Mat, width: int) -> None:
        super().__init__(matrix, width)
        self._pivots = matrix.getDiagonal().array_r.copy()
        self._pivots[self._border] += abs(self._coupling).sum(axis=1) / 2
        self._diagonal = _diagonal_places(self._starts, self._columns)

    def forward(self, load: Array, x: Array, residual: Array) -> None:
        """Sweep from zero into `x`, and give load - A x, for the cost of one product."""
        entries = self._columns, self._values
        x[:] = 0
        _sweep(self._starts, self._diagonal, *entries, self._pivots, load, x, False)
        np.multiply(self._pivots[:, None], x, out=residual)
        _add_rows(self._diagonal, self._starts[1:], *entries, -1.0, x, residual)
        residual[self._border] -= self._from_other_ranks(x)

    def backward(self, load: Array, x: Array, work: Array) -> None:
        """Improve `x` by a sweep from the last row to the first."""
        work[:] = load
        work[self._border] -= self._from_other_ranks(x)
        entries = self._columns, self._values
        _sweep(self._starts, self._starts[1:], *entries, self._pivots, work, x, True)


def _coupling(matrix: PETSc.Mat) -> tuple[Indices, scipy.sparse.csr_array, Indices]:
    """The rows with entries in other ranks' columns, those entries, and those columns."""
    starts, columns, values = matrix.getValuesCSR()
    first, last = matrix.getOwnershipRangeColumn()
    outside = np.flatnonzero((columns < first) | (columns >= last))
    border, i = np.unique(np.searchsorted(starts, outside, "right") - 1, return_inverse=True)
    foreign, j = np.unique(columns[outside], return_inverse=True)
    entries = scipy.sparse.csr_array((values[outside], (i, j)), (len(border), len(foreign)))
    return border, entries, foreign


@kernel()
def _diagonal_places(starts: Indices, columns: Indices) -> Indices:
    places = starts[:-1].copy()
    for i in range(len(places)):
        places[i] += np.searchsorted(columns[starts[i] : starts[i + 1]], i)
    return places


@numba.njit(fastmath={"contract"}, inline="always")
def _row_times(
    first: int, last: int, columns: Indices, values: Array, x: Array, out: Array
) -> None:
    """The entries first to last, times x. Four at a time, which saves most stores to `out`."""
    for c in range(len(out)):
        out[c] = 0.0
    rest = last - (last - first) % 4
    for k in range(first, rest, 4):
        a0, a1, a2, a3 = values[k], values[k + 1], values[k + 2], values[k + 3]
        j0, j1, j2, j3 = columns[k], columns[k + 1], columns[k + 2], columns[k + 3]
        for c in range(len(out)):
            out[c] += a0 * x[j0, c] + a1 * x[j1, c] + a2 * x[j2, c] + a3 * x[j3, c]
    for k in range(rest, last):
        a0, j0 = values[k], columns[k]
        for c in range(len(out)):
            out[c] += a0 * x[j0, c]


@kernel(fastmath={"contract"})
def _add_rows(
    first: Indices,
    last: Indices,
    columns: Indices,
    values: Array,
    factor: float,
    x: Array,
    out: Array,
) -> None:
    row = np.empty(x.shape[1])
    for i in range(len(out)):
        _row_times(first[i], last[i], columns, values, x, row)
        for c in range(len(row)):
            out[i, c] += factor * row[c]


@kernel(fastmath={"contract"})
def _sweep(
    first: Indices,
    last: Indices,
    columns: Indices,
    values: Array,
    pivots: Array,
    load: Array,
    x: Array,
    backward: bool,
) -> None:
    row = np.empty(x.shape[1])
    for step in range(len(x)):
        i = len(x) - 1 - step if backward else step
        _row_times(first[i], last[i], columns, values, x, row)
        scale = 1 / pivots[i]
        for c in range(len(row)):
            x[i, c] += scale * (load[i, c] - row[c])
