"""The misfit's Gauss-Newton matrix on a coarse mesh, which preconditions the finer ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.unknowns import differ
from fem_inverse.errors import SolveError
from fem_inverse.identification.problem import InverseProblem
from fem_inverse.linalg.factors import factor_bytes
from fem_inverse.petsc.algebra import absolute, as_vector, gather, product, transpose_times

_MOVED = 0.25  # the relative change of the parameter after which the matrix is made again
# Unknowns of the parameter. With fewer, CG gains nothing: an image on 40 x 40 cells takes 3.0 s
# with 121 of them, and 2.6 s with none.
FEWEST, _LARGEST = 200, 1200
_BUDGET = 15  # solves on the finest mesh that the matrix may cost
_COLUMN, _VALUE = 0.35, 10  # the work of a column in a block, per entry, and of a measured value


def is_affordable(coarse: InverseProblem, fine: InverseProblem) -> bool:
    """Work is counted in entries of a factor, which a solve reads."""
    values = sum(o.used * len(o.names) for o in fine.observations if o.scattered)
    observing = _VALUE * values / len(fine.experiments.models)
    small, large = (factor_bytes(each.model.state_space) / 8 for each in (coarse, fine))
    count = coarse.blocks.sizes[1]
    cheap = count <= _LARGEST and count * (_COLUMN * small + observing) <= _BUDGET * (
        large + observing
    )
    return cheap and not coarse.model.iterative


class CoarseHessian:
    """It is dense, and every rank holds it. All calls are collective."""

    def __init__(self, problem: InverseProblem, start: PETSc.Vec) -> None:
        self.problem, self.start = problem, start
        self._known: tuple[PETSc.Vec, Array] | None = None

    def at(self, m: PETSc.Vec) -> Array:
        """The matrix at `m`, or an earlier one if the parameter has hardly moved."""
        parameter = self.problem.parameter(m)
        if self._known is None or differ(self.problem.blocks, self._known[0], parameter, _MOVED):
            point = self.problem.at(m)
            slopes, matrix = gather(point.chain(as_vector(1.0, m))), _summed(point.terms)
            if not np.isfinite(matrix).all():
                raise SolveError("The coarse mesh's Hessian is not finite.")
            self._known = parameter, matrix * np.outer(slopes, slopes)
        return self._known[1]


def _summed(terms: Sequence[Any]) -> Array:
    return np.asarray(sum(term.gauss_newton_matrix() for term in terms))


class CoarseSpace:
    """A `CoarseHessian` as a finer mesh sees it, through the prolongations from it upwards."""

    def __init__(self, hessian: CoarseHessian, prolongations: Sequence[PETSc.Mat]) -> None:
        self._hessian, blocks = hessian, hessian.problem.blocks
        self.prolongation, *further = prolongations
        for matrix in further:
            self.prolongation = product(matrix, self.prolongation)
        self._mean = absolute(self.prolongation)
        ones = as_vector(1.0, self._mean.createVecLeft())
        self._shares = transpose_times(self._mean, ones).array_r.copy()
        fields = blocks.in_fields
        self.used = gather(blocks.filled(fields & (self._shares > 1e-8))) > 0

    def restricted(self, vector: PETSc.Vec, elsewhere: PETSc.Vec | None = None) -> PETSc.Vec:
        """Local means, and zero or `elsewhere` at the unknowns that reach no finer one."""
        sums = transpose_times(self._mean, vector)
        means = 0.0 * sums if elsewhere is None else elsewhere.copy()
        np.divide(sums.array_r, self._shares, out=means.array, where=self._shares > 1e-8)
        return means

    def curvature(self, m: PETSc.Vec) -> Array:
        return self._hessian.at(self.restricted(m, self._hessian.start))
