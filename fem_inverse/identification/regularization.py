"""Regularisers, without their weight: L2, H1 and total variation."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.fem.gradients import Gradient
from fem_inverse.parallel import global_sum
from fem_inverse.petsc.algebra import times, transpose_times


def _gram(gradient: Gradient, blocks: Array) -> PETSc.Mat:
    """G^T D G, where D has one block, times its quadrature weight, for each point."""
    matrix, width = gradient.matrix, gradient.width
    rows = matrix.getOwnershipRange()[0] + np.arange(matrix.local_size[0], dtype=PETSc.IntType)
    columns = np.repeat(rows.reshape(-1, width), width, axis=0).ravel()
    starts = np.arange(len(rows) + 1, dtype=PETSc.IntType) * width
    values = (gradient.weights[:, None, None] * blocks).ravel()
    shape = (matrix.sizes[0], matrix.sizes[0])
    return (
        PETSc.Mat().createAIJ(shape, csr=(starts, columns, values), comm=matrix.comm).ptap(matrix)
    )


class Quadratic:
    """(m - reference).R(m - reference) / 2, with the mass matrix or the stiffness matrix as R."""

    def __init__(self, matrix: PETSc.Mat, reference: PETSc.Vec) -> None:
        self.matrix, self.reference = matrix, reference

    @classmethod
    def h1(cls, gradient: Gradient, reference: PETSc.Vec) -> "Quadratic":
        return cls(_gram(gradient, np.eye(gradient.width)), reference)

    def at(self, m: PETSc.Vec, near: object = None) -> "QuadraticTerm":
        return QuadraticTerm(self.matrix, m - self.reference)


class QuadraticTerm:
    def __init__(self, matrix: PETSc.Mat, offset: PETSc.Vec) -> None:
        self.matrix = matrix
        self.derivative = times(matrix, offset)
        self.value = max(offset.dot(self.derivative) / 2, 0.0)

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec:
        return times(self.matrix, dm)

    gauss_newton = hessian


class TotalVariation:
    """The integral of sqrt(|grad(m - reference)|^2 + epsilon^2)."""

    def __init__(self, gradient: Gradient, reference: PETSc.Vec, epsilon: float) -> None:
        self.gradient, self.reference, self.epsilon = gradient, reference, epsilon

    def at(self, m: PETSc.Vec, near: "VariationTerm | None" = None) -> "VariationTerm":
        return VariationTerm(self, m, near)


class VariationTerm:
    """The exact Hessian nearly vanishes across an edge, and Newton's method creeps.

    So `gauss_newton` carries the unit normal of the level lines along as an unknown of its own,
    after Chan, Golub and Mulet (1999). It tends to the exact Hessian as the iterates converge.
    """

    def __init__(self, owner: TotalVariation, m: PETSc.Vec, near: "VariationTerm | None") -> None:
        self._gradient = gradient = owner.gradient
        slopes = times(gradient.matrix, m - owner.reference).array_r
        self._slopes: Array = slopes.reshape(-1, gradient.width).copy()
        self._length: Array = np.sqrt((self._slopes**2).sum(axis=1) + owner.epsilon**2)[:, None]
        self._unit: Array = self._slopes / self._length
        self.value = global_sum(m.comm.tompi4py(), gradient.weights @ self._length)
        self._normal: Array = np.zeros_like(self._slopes)
        if near is not None:
            along = (near._unit * (self._slopes - near._slopes)).sum(axis=1, keepdims=True)
            normal = (self._slopes - near._normal * along) / near._length
            self._normal = normal / np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), 1.0)

    @cached_property
    def derivative(self) -> PETSc.Vec:
        rows = self._gradient.matrix.createVecLeft()
        rows.array[:] = (self._gradient.weights[:, None] * self._unit).ravel()
        return transpose_times(self._gradient.matrix, rows)

    def _curvature(self, normal: Array) -> PETSc.Mat:
        outer = normal[:, :, None] * self._unit[:, None, :]
        blocks = np.eye(self._gradient.width) - (outer + outer.transpose(0, 2, 1)) / 2
        return _gram(self._gradient, blocks / self._length[:, :, None])

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return self._curvature(self._normal)

    @cached_property
    def _exact(self) -> PETSc.Mat:
        return self._curvature(self._unit)

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec:
        return times(self._exact, dm)

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        return times(self.matrix, dm)
