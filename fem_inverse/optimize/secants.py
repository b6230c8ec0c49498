"""A limited memory of curvature, and the BFGS inverse Hessian that it defines."""

from collections import deque

import numpy as np
from petsc4py import PETSc
from scipy.linalg import solve_triangular

from fem_inverse.arrays import Array, Mask
from fem_inverse.errors import require_count
from fem_inverse.petsc.algebra import Operator, masked

# The share of a step's squared length that must lie in the free entries for it to count. If all
# steps count, a control on its bounds takes twice as long.
_WITHIN = 0.99
_CHUNK = 4096  # entries at a time


class Secants:
    """The latest pairs of a step s and the change y = H s of the derivative along it.

    They may be most of an inversion's memory, so each is held once: in a list until `inverse` is
    next called, and then in a row of two matrices, whose unused rows take no memory.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = require_count("memory", capacity)
        self._new: deque[tuple[Array, Array]] = deque(maxlen=self._capacity)
        self.clear()

    def __len__(self) -> int:
        return min(len(self._rows) + len(self._new), self._capacity)

    def add(self, step: PETSc.Vec, change: PETSc.Vec) -> None:
        self._new.append((step.array_r.copy(), change.array_r.copy()))

    def clear(self) -> None:
        self._new.clear()
        self._rows: deque[int] = deque()  # the oldest first
        self._pairs = np.empty((2, 0, 0))

    def _take_in(self) -> tuple[Array, Array]:
        if not self._rows:
            self._pairs = np.empty((2, self._capacity, len(self._new[0][0])))
        while self._new:
            full = len(self._rows) == self._capacity
            self._rows.append(row := self._rows.popleft() if full else len(self._rows))
            self._pairs[0, row], self._pairs[1, row] = self._new.popleft()
        return self._pairs[0, : len(self._rows)], self._pairs[1, : len(self._rows)]

    def inverse(
        self, initial: Operator, free: Mask, comm: PETSc.Comm, *, within: bool = False
    ) -> Operator:
        """The BFGS update of `initial` on the free entries, from the pairs stored now.

        It serves until the next call. This is the compact form of Byrd, Nocedal and Schnabel: two
        reductions an application, however many pairs there are. With `within`, only steps that lie
        within the free entries count: the change along another is not that of the free problem.
        """

        def plain(dual: PETSc.Vec) -> PETSc.Vec:
            return masked(initial(masked(dual, free)), free)

        if not len(self):
            return plain
        allreduce, (S, Y) = comm.tompi4py().allreduce, self._take_in()
        sums = np.zeros((len(S) + 3, len(S)))
        for start in range(0, len(free), _CHUNK):
            own = slice(start, start + _CHUNK)
            s, y = S[:, own] * free[own], Y[:, own] * free[own]
            sums += np.vstack([s @ y.T, *(np.einsum("ij,ij->i", A, A) for A in (s, y, S[:, own]))])
        products, lengths = np.split(allreduce(sums), [len(S)])
        convex = products.diagonal() > 1e-10 * np.sqrt(lengths[0]) * np.sqrt(lengths[1])
        convex &= lengths[0] >= within * _WITHIN * lengths[2]
        if not len(used := np.array([row for row in self._rows if convex[row]], dtype=int)):
            return plain
        scale = 1 / np.sqrt(products.diagonal()[used])
        triangle = np.triu(products[np.ix_(used, used)]) * np.outer(scale, scale)

        def along(A: Array, vector: Array) -> Array:
            return np.asarray(scale * allreduce(A @ vector)[used])

        def mixture(weights: Array, A: Array) -> Array:
            return np.asarray(np.bincount(used, scale * weights, len(A)) @ A * free)

        def updated(dual: PETSc.Vec) -> PETSc.Vec:
            a = solve_triangular(triangle, along(S, dual.array_r * free), check_finite=False)
            rest = dual.copy()
            rest.array[:] -= mixture(a, Y)
            result = plain(rest)
            b = a - along(Y, result.array_r)
            result.array[:] += mixture(
                solve_triangular(triangle, b, trans="T", check_finite=False), S
            )
            return result

        return updated
