"""What the constrained optimiser asks of a problem. All calls are collective.

The objective may be an integral that is known only by a rule of quadrature, with a rougher rule
beside it that estimates the error. An exact objective reports no error and ignores the tolerances.
Matrices are gathered and factorised by LAPACK, so the unknowns should number hundreds.
"""

from typing import Protocol

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.parallel import concatenate


class InexactPoint(Protocol):
    """An objective at one argument, by one rule. Each error is the fine result less the rough."""

    @property
    def m(self) -> PETSc.Vec: ...

    @property
    def points(self) -> int:
        """The size of the rule."""

    @property
    def value(self) -> float: ...

    @property
    def value_error(self) -> float: ...

    @property
    def derivative(self) -> PETSc.Vec: ...

    @property
    def derivative_error(self) -> PETSc.Vec: ...

    @property
    def hessian(self) -> PETSc.Mat:
        """Symmetric. It may be approximate or indefinite."""


class InexactObjective[E: InexactPoint](Protocol):
    """Each call refines its rule until an error is below `tolerance`, or as far as it can.

    `at` and `compare` raise `SolveError` where there is no value.
    """

    @property
    def metric(self) -> PETSc.Mat:
        """The inner product of the unknowns."""

    def at(self, m: PETSc.Vec, tolerance: float, near: E | None = None) -> E:
        """Bound the error of the value. `near` is an earlier estimate, whose work may be reused."""

    def sharpen(self, here: E, direction: PETSc.Vec, tolerance: float) -> E:
        """Bound the error of the slope in a direction. Return `here` if nothing was refined."""

    def compare(self, here: E, m: PETSc.Vec, tolerance: float) -> tuple[E, E]:
        """Estimates at `here` and at `m` by one rule. Bound the error of their difference."""


class Constraint(Protocol):
    """The equations G(m) = 0. The multiplier lies in the same space as G."""

    @property
    def metric(self) -> PETSc.Mat:
        """The inner product of that space."""

    def values(self, m: PETSc.Vec) -> PETSc.Vec: ...

    def jacobian(self, m: PETSc.Vec) -> PETSc.Mat: ...

    def curvature(self, m: PETSc.Vec, weights: PETSc.Vec) -> PETSc.Mat:
        """The Hessian of the sum of the values times `weights`."""


def gather_matrix(matrix: PETSc.Mat) -> Array:
    """A small matrix of any type as an array, the same on every rank."""
    if "dense" not in matrix.getType():
        matrix = matrix.convert("dense", PETSc.Mat())
    rows = matrix.getDenseArray(readonly=True)
    return np.array(rows) if matrix.comm.size == 1 else concatenate(matrix.comm.tompi4py(), rows)
