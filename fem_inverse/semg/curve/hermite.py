"""Curves of cubic Hermite elements on [-1, 1], and the constraint that their speed be 1.

The unknowns are those of x, then y, then z: for each, the value and the slope at every knot.
"""

import numpy as np
from numpy.polynomial import legendre, polynomial
from petsc4py import PETSc
from scipy.interpolate import CubicHermiteSpline, PPoly

from fem_inverse.arrays import Array
from fem_inverse.petsc.algebra import dense_matrix


def vector(values: Array) -> PETSc.Vec:
    """An array as a vector of this rank alone."""
    return PETSc.Vec().createWithArray(np.ravel(values), comm=PETSc.COMM_SELF)


def matrix(values: Array) -> PETSc.Mat:
    """An array as a matrix of this rank alone."""
    return dense_matrix(values, PETSc.COMM_SELF)


def coefficients(m: PETSc.Vec) -> Array:
    """The unknowns with a column for each coordinate."""
    return np.array(m.array_r).reshape(3, -1).T


class Hermite:
    """The scalar space on equal elements."""

    def __init__(self, elements: int) -> None:
        self.knots = np.linspace(-1, 1, elements + 1)
        self.size = 2 * len(self.knots)
        unit = np.eye(self.size)
        self._basis = CubicHermiteSpline(self.knots, unit[::2], unit[1::2])
        places, weights = legendre.leggauss(5)  # exact for the product of two quartics
        self._places = self.spread((1 + places) / 2)
        self._weights = np.tile(weights / elements, elements)

    def spread(self, fractions: Array) -> Array:
        """The places at some fractions of every element."""
        return (self.knots[:-1, None] + np.diff(self.knots)[:, None] * fractions).ravel()

    def basis(self, tau: Array, derivative: int = 0) -> Array:
        """A row for each place, and a column for each unknown."""
        return self._basis(tau, derivative)

    def product(self, *derivatives: int) -> Array:
        """The sum of the L2 products of some derivatives of curves: (0, 1) gives that of H1."""
        return np.kron(np.eye(3), self.integral(self._basis, self._basis, *derivatives))

    def integral(self, first: PPoly, second: PPoly, *derivatives: int) -> Array:
        """The same between two sets of scalar functions on these elements."""
        pairs = ((first(self._places, n), second(self._places, n)) for n in derivatives)
        return np.sum([(a.T * self._weights) @ b for a, b in pairs], axis=0)

    def lagrange(self, degree: int) -> tuple[Array, PPoly]:
        """The nodes and the basis of the continuous polynomials of a degree."""
        fractions, count = np.linspace(0, 1, degree + 1), len(self.knots) - 1
        local = np.linalg.inv(polynomial.polyvander(fractions * 2 / count, degree))[::-1]
        pieces = np.zeros((degree + 1, count, degree * count + 1))
        for element in range(count):
            pieces[:, element, degree * element : degree * (element + 1) + 1] = local
        return np.append(self.spread(fractions[:-1]), 1), PPoly(pieces, self.knots)


class UnitSpeed:
    """G = |v'|^2 - 1 in H1. It is a continuous quartic, which its nodal values hold exactly."""

    def __init__(self, space: Hermite) -> None:
        nodes, self._quartics = space.lagrange(4)
        self._space, self._slopes = space, space.basis(nodes, 1)
        self.metric = matrix(space.integral(self._quartics, self._quartics, 0, 1))

    def values(self, m: PETSc.Vec) -> PETSc.Vec:
        return vector(((self._slopes @ coefficients(m)) ** 2).sum(axis=1) - 1)

    def jacobian(self, m: PETSc.Vec) -> PETSc.Mat:
        return matrix(self._jacobian(m))

    def curvature(self, m: PETSc.Vec, weights: PETSc.Vec) -> PETSc.Mat:
        return matrix(np.kron(np.eye(3), 2 * (self._slopes.T * weights.array_r) @ self._slopes))

    def tangents(self, m: PETSc.Vec) -> Array:
        """A basis of the changes that keep the speed.

        No bent cubic keeps it everywhere, so it is tested against the quadratics. They are as
        many as the ways to stretch the curve.
        """
        moments = self._space.integral(self._space.lagrange(2)[1], self._quartics, 0)
        return np.linalg.qr((moments @ self._jacobian(m)).T, "complete").Q[:, len(moments) :]

    def _jacobian(self, m: PETSc.Vec) -> Array:
        velocity = self._slopes @ coefficients(m)
        return 2 * (velocity[:, :, None] * self._slopes[:, None]).reshape(len(velocity), -1)
