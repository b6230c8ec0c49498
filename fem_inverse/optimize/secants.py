"""A limited memory of curvature, and the BFGS inverse Hessian that it defines."""

from collections import deque

import numpy as np
from petsc4py import PETSc
from scipy.linalg import solve_triangular

from fem_inverse.arrays import Array, Mask
from fem_inverse.petsc.algebra import Operator, masked


class Secants:
    """The latest pairs of a step s and the change y = H s of the derivative along it."""

    def __init__(self, capacity: int) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=capacity)

    def __len__(self) -> int:
        return len(self._pairs)

    def add(self, step: PETSc.Vec, change: PETSc.Vec) -> None:
        self._pairs.append((step.array_r.copy(), change.array_r.copy()))

    def clear(self) -> None:
        self._pairs.clear()

    def inverse(self, initial: Operator, free: Mask, comm: PETSc.Comm) -> Operator:
        """The BFGS update of `initial` on the free entries, from the pairs stored now.

        This is the compact form of Byrd, Nocedal and Schnabel: two reductions an application,
        however many pairs there are.
        """

        def plain(dual: PETSc.Vec) -> PETSc.Vec:
            return masked(initial(masked(dual, free)), free)

        if not self._pairs:
            return plain
        allreduce = comm.tompi4py().allreduce
        S, Y = (np.array(rows) * free for rows in zip(*self._pairs, strict=True))
        products = allreduce(S @ Y.T)
        lengths = allreduce(np.array([np.einsum("ij,ij->i", A, A) for A in (S, Y)]))
        convex = products.diagonal() > 1e-10 * np.sqrt(lengths[0]) * np.sqrt(lengths[1])
        if not convex.any():
            return plain
        scale = 1 / np.sqrt(products.diagonal()[convex])
        S, Y = S[convex] * scale[:, None], Y[convex] * scale[:, None]
        triangle = np.triu(products[np.ix_(convex, convex)]) * np.outer(scale, scale)

        def updated(dual: PETSc.Vec) -> PETSc.Vec:
            a = solve_triangular(triangle, allreduce(S @ dual.array_r), check_finite=False)
            rest = dual.copy()
            rest.array[:] -= a @ Y
            result = plain(rest)
            b = a - allreduce(Y @ result.array_r)
            result.array[:] += solve_triangular(triangle, b, trans="T", check_finite=False) @ S
            return result

        return updated
