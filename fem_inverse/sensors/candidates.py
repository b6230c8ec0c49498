"""The places where a sensor could stand, and what it would see there."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy.sparse import csr_array

from fem_inverse.arrays import Array, Indices
from fem_inverse.parallel import concatenate, local_slice, shared_comm
from fem_inverse.petsc.algebra import dense_matrix
from fem_inverse.sensors.design import Design, DesignProblem
from fem_inverse.sensors.readings import condensed, depth, scaled


def as_matrix(rows: Array, comm: MPI.Intracomm) -> PETSc.Mat:
    """That of `Candidates`, from this rank's rows."""
    rows = condensed(rows)
    shape = len(rows), depth(rows) * rows.shape[-1]
    return dense_matrix(rows.reshape(shape, order="F"), shared_comm(comm))


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidates:
    """One row of sensitivities for each candidate, or several. Each rank holds its own.

    Attributes
    ----------
    matrix : PETSc.Mat
        Dense, with one column a parameter. A candidate's index is its global row. Where it
        has several rows, which are at most n, each parameter has a column for each.
    names : tuple of str
        Of the parameters.
    volumes : ndarray, shape (rows,)
        The part of the region that each of this rank's candidates stands for.
    points : ndarray, shape (rows, dim), optional
    spacing : ndarray, shape (rows,), optional
        The distance from each to its neighbours in the mesh.
    neighbours : sparse array, shape (rows, rows), optional
        Which of this rank's candidates share a cell. Symmetric, with its diagonal.
    prices : ndarray, shape (rows,), optional
        What a unit of weight takes from the budget at each.
    labels : tuple of str, optional
        What all candidates are called.
    """

    matrix: PETSc.Mat
    names: tuple[str, ...]
    volumes: Array
    points: Array | None = None
    spacing: Array | None = None
    neighbours: csr_array | None = None
    prices: Array | None = None
    labels: tuple[str, ...] | None = None

    @classmethod
    def from_rows(cls, rows: Array, comm: MPI.Intracomm, **known: Any) -> Self:
        """Share out an array that every rank holds, in order. Collective."""
        mine = rows[local_slice(comm, len(rows))]
        defaults: dict[str, Any] = {
            "names": tuple(f"q{i + 1}" for i in range(rows.shape[-1])),
            "volumes": np.full(len(mine), 1 / len(rows)),
        }
        return cls(matrix=as_matrix(mine, comm), **(defaults | known))

    @property
    def comm(self) -> MPI.Intracomm:
        return shared_comm(self.matrix.comm.tompi4py())

    @property
    def rows(self) -> Array:
        """This rank's rows, as a read-only view in column-major order: (k, n) or (k, r, n)."""
        rows, n = self.matrix.getDenseArray(readonly=True), len(self.names)
        several = rows.shape[1] > n
        return rows.reshape(len(rows), rows.shape[1] // n, n, order="F") if several else rows

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of all candidates, and of the parameters."""
        return self.matrix.size[0], len(self.names)

    def design(self, problem: DesignProblem, index: Indices, weights: Array) -> Design:
        """Collective."""
        prices = None if self.prices is None else self.take(index, self.prices)
        return Design(problem, index, self.take(index), weights, prices)

    def for_the_money(self) -> Self:
        """The candidates whose weights are what is spent on them, and which so cost alike."""
        if self.prices is None:
            return self
        rows = scaled(self.prices**-0.5, self.rows)
        return replace(self, matrix=as_matrix(rows, self.comm), prices=None)

    @property
    def first(self) -> int:
        """The index of this rank's first row."""
        return int(self.matrix.getOwnershipRange()[0])

    def take(self, index: ArrayLike, values: Array | None = None) -> Array:
        """The rows at some indices, or the entries of another per-candidate array. Collective."""
        values = self.rows if values is None else values
        mine, local = owned(self, index)
        order = np.argsort(concatenate(self.comm, mine))
        return concatenate(self.comm, values[local])[order]


def owned(candidates: Candidates, index: ArrayLike) -> tuple[Indices, Indices]:
    """The places in `index` of the candidates that this rank has, and its own numbers for them."""
    first, end = candidates.matrix.getOwnershipRange()
    index = np.asarray(index, dtype=np.int64)
    mine = np.flatnonzero((first <= index) & (index < end))
    return mine, index[mine] - first
