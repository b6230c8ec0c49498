"""The places where a sensor could stand, and what it would see there."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy.sparse import csr_array

from fem_inverse.arrays import Array
from fem_inverse.parallel import concatenate, local_slice, shared_comm
from fem_inverse.petsc.algebra import dense_matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidates:
    """One row of sensitivities for each candidate. Each rank holds its own rows.

    Attributes
    ----------
    matrix : PETSc.Mat
        Dense, with one column a parameter. A candidate's index is its global row.
    names : tuple of str
        Of the parameters.
    volumes : ndarray, shape (rows,)
        The part of the region that each of this rank's candidates stands for.
    points : ndarray, shape (rows, dim), optional
    spacing : ndarray, shape (rows,), optional
        The distance from each to its neighbours in the mesh.
    neighbours : sparse array, shape (rows, rows), optional
        Which of this rank's candidates share a cell. Symmetric, with its diagonal.
    """

    matrix: PETSc.Mat
    names: tuple[str, ...]
    volumes: Array
    points: Array | None = None
    spacing: Array | None = None
    neighbours: csr_array | None = None

    @classmethod
    def from_rows(cls, rows: Array, comm: MPI.Intracomm, **known: Any) -> Self:
        """Share out an array that every rank holds, in order. Collective."""
        mine = rows[local_slice(comm, len(rows))]
        defaults: dict[str, Any] = {
            "names": tuple(f"q{i + 1}" for i in range(rows.shape[1])),
            "volumes": np.full(len(mine), 1 / len(rows)),
        }
        return cls(matrix=dense_matrix(mine, shared_comm(comm)), **(defaults | known))

    @property
    def comm(self) -> MPI.Intracomm:
        return shared_comm(self.matrix.comm.tompi4py())

    @property
    def rows(self) -> Array:
        """This rank's rows, as a read-only view in column-major order."""
        return self.matrix.getDenseArray(readonly=True)

    @property
    def first(self) -> int:
        """The index of this rank's first row."""
        return int(self.matrix.getOwnershipRange()[0])

    def take(self, index: ArrayLike, values: Array | None = None) -> Array:
        """The rows at some indices, or the entries of another per-candidate array. Collective."""
        values = self.rows if values is None else values
        local = np.asarray(index, dtype=np.int64) - self.first
        mine = np.flatnonzero((local >= 0) & (local < len(values)))
        order = np.argsort(concatenate(self.comm, mine))
        return concatenate(self.comm, values[local[mine]])[order]
