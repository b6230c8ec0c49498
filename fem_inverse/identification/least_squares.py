"""Output least squares: the distance between the model's state and the data."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.terms import pair_sum
from fem_inverse.identification.observation import Prediction, Rows
from fem_inverse.parallel import global_sum
from fem_inverse.petsc.algebra import Pair


class LeastSquares:
    """The sum of measure * rho(r) over the scaled residuals r.

    rho(r) is r^2 / 2 up to |r| = `width`, and goes on linearly (Huber). Residuals are scaled by
    the root of their weight, and by `typical_noise` over their own.
    """

    def __init__(self, observation: Rows, width: float, typical_noise: float) -> None:
        self.observation, self.width = observation, width
        self.scaling = np.sqrt(observation.weights)
        if observation.noise is not None:
            self.scaling = self.scaling * typical_noise / observation.noise
        self.scale = self.total(self.scaling * observation.measured)

    def total(self, residual: Array) -> float:
        clipped = np.clip(residual, -self.width, self.width)
        losses = clipped * (residual - clipped / 2)
        return global_sum(self.observation.comm, self.observation.measure * losses)

    def at(self, u: PETSc.Vec, m: PETSc.Vec, near: "Squares | None" = None) -> "Squares":
        return Squares(self, self.observation.at(u, m), near)


class Squares:
    matrix = None

    def __init__(
        self, misfit: LeastSquares, prediction: Prediction, near: "Squares | None"
    ) -> None:
        self._misfit, self.observation, self._prediction = misfit, misfit.observation, prediction
        predicted = prediction.values - self.observation.offset
        self._residual = misfit.scaling * (predicted - self.observation.measured)
        self.value = misfit.total(self._residual)

        # Beyond the width, rho'' = 0 is useless far from the minimum, and the rho'/r of iterative
        # reweighting converges slowly near it. So rho'/width is carried along as an unknown of
        # its own (a primal-dual method), which leads from the second to the first.
        excess = np.maximum(abs(self._residual) / misfit.width, 1.0)
        self._outlier = excess > 1
        self._force: Array = np.zeros_like(excess)
        if near is not None:
            change = near._curvature * (self._residual - near._residual)
            slope = np.clip(near._residual, -misfit.width, misfit.width) + change
            self._force = np.clip(slope / misfit.width, -1.0, 1.0)
        self._curvature: Array = (
            1 - self._outlier * self._force * np.sign(self._residual)
        ) / excess

    @cached_property
    def _slopes(self) -> Array:
        clipped = np.clip(self._residual, -self._misfit.width, self._misfit.width)
        return np.asarray(self.observation.measure * self._misfit.scaling * clipped)

    @cached_property
    def derivative(self) -> Pair:
        return self._prediction.transposed(self._slopes)

    @cached_property
    def precision(self) -> Array:
        """What each value weighs in `gauss_newton`."""
        return np.asarray(self.observation.measure * self._misfit.scaling**2 * self._curvature)

    def hessian(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        weights = self.observation.measure * self._misfit.scaling**2 * ~self._outlier
        outer = self._prediction.transposed(weights * self._prediction.change(du, dm))
        return pair_sum([(1, outer), (1, self._prediction.curvature(self._slopes, du, dm))])

    def gauss_newton(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        return self._prediction.transposed(self.precision * self._prediction.change(du, dm))
