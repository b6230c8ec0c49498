"""The leading eigenpairs of a positive operator, by block Lanczos. Arrays hold this rank's rows."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI

from fem_inverse.arrays import Array

type Columns = Callable[[Array], Array]


class Lanczos:
    """For an `operator` that is self-adjoint in the inner product of `mass`. Collective.

    The space starts from the images of some random columns, and has room for `most` vectors.
    """

    def __init__(
        self, operator: Columns, mass: Columns, random: Array, most: int, comm: MPI.Intracomm
    ) -> None:
        self._operator, self._mass, self._comm, self._most = operator, mass, comm, most
        self._basis = np.empty((len(random), most), order="F")  # pages count once they are used
        self._matrix, self._next = np.zeros((0, 0)), operator(random)

    def __len__(self) -> int:
        return len(self._matrix)

    @property
    def full(self) -> bool:
        return len(self) == self._most

    def _inner(self, first: Array, second: Array) -> Array:
        return np.asarray(self._comm.allreduce(first.T @ self._mass(second)))

    def _beyond(self, columns: Array) -> Array:
        basis = self._basis[:, : len(self)]
        return np.asarray(columns - basis @ self._inner(basis, columns))

    def _orthonormal(self, columns: Array) -> Array:
        """Where the columns have lost rank, their rounding errors make new directions."""
        for _ in range(5):
            columns = self._beyond(columns)
            gram = self._inner(columns, columns)
            sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
            values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
            columns = columns @ (vectors / sizes[:, None] / np.sqrt(values.clip(1e-14)))
            if values[0] > 0.5 and sizes.min() > 0.5 and sizes.max() < 2:
                break
        return np.asarray(columns[:, values > 0.5])

    def extend(self) -> float:
        """Add a block, and return its largest Rayleigh quotient: about the size of what is left."""
        old, block = len(self), self._orthonormal(self._next[:, : self._most - len(self)])
        if not (count := block.shape[1]):
            return 0.0
        self._basis[:, old : old + count], images = block, self._operator(block)
        products = self._inner(self._basis[:, : old + count], images)
        self._matrix = np.pad(self._matrix, (0, count))
        self._matrix[:, old:], self._matrix[old:] = products, products.T
        self._next = images - self._basis[:, : old + count] @ products
        return float(np.linalg.eigvalsh(products[old:])[-1])

    def values(self) -> Array:
        """The present estimates, descending."""
        return np.linalg.eigvalsh(self._matrix)[::-1].clip(0)

    def remainder(self, white: Array) -> float:
        """What log det(1 + operator) has beyond the space, from columns of white noise."""
        probes = self._beyond(white)
        images = self._operator(probes)
        coupling = self._inner(self._basis[:, : len(self)], images)
        inside = np.linalg.solve(np.eye(len(self)) + self._matrix, coupling)
        trace = np.trace(self._inner(probes, images)) - np.vdot(coupling, inside)
        return max(float(trace) / white.shape[1], 0.0)

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The values, descending, and their orthonormal vectors. The space then grows no more."""
        values, rotation = np.linalg.eigh(self._matrix)
        basis, rotation = self._basis[:, : len(self)], np.ascontiguousarray(rotation[:, ::-1])
        for start in range(0, len(basis), 4096):
            basis[start : start + 4096] = basis[start : start + 4096] @ rotation
        return values[::-1].clip(0), basis
