"""Output least squares: the distance between the model's state and the data."""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.terms import pair_sum
from fem_inverse.identification.observation import Prediction, Rows
from fem_inverse.identification.offsets import RigidMotion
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
        signal = observation.measured
        if offsets := observation.offsets:  # which may be far larger than the deformation
            offsets.weigh(observation.measure, self.scaling, width)
            if isinstance(offsets, RigidMotion):
                signal = signal + offsets.basis @ offsets.best(offsets.basis, signal)
        self.scale = self.total(self.scaling * signal)

    def total(self, residual: Array) -> float:
        clipped = np.clip(residual, -self.width, self.width)
        losses = clipped * (residual - clipped / 2)
        return global_sum(self.observation.comm, self.observation.measure * losses)

    def at(self, u: PETSc.Vec, m: PETSc.Vec, near: "Squares | None" = None) -> "Squares":
        offsets = self.observation.offsets
        return Squares(self, self.observation.at(u, m), near, offsets.basis if offsets else None)


class Squares:
    """With a `basis` of offsets, this is the least over their `numbers`."""

    matrix = None

    def __init__(
        self,
        misfit: LeastSquares,
        prediction: Prediction,
        near: "Squares | None",
        basis: Array | None,
    ) -> None:
        self._misfit, self.observation, self._prediction = misfit, misfit.observation, prediction
        residual = prediction.values - self.observation.baseline - self.observation.measured
        self._basis, self._inverses = basis, dict[bool, Array]()
        if basis is not None and self.observation.offsets:
            self.numbers = self.observation.offsets.best(basis, residual)
            residual = residual + basis @ self.numbers
        self._residual = misfit.scaling * residual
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

    def _weighted(self, change: Array, full: bool, pull: Array | float = 0.0) -> tuple[Array, Any]:
        """A change of the values, less what the offsets make up for, times the loss's curvature."""
        measure, offsets = self.observation.measure, self.observation.offsets
        weights = measure * self._misfit.scaling**2 * ~self._outlier if full else self.precision
        if self._basis is None or offsets is None:
            return weights * change, None
        if full not in self._inverses:
            self._inverses[full] = offsets.inverse(self._basis, weights)
        dc = -self._inverses[full] @ (offsets.moments(self._basis, weights * change) + pull)
        return weights * (change + self._basis @ dc), dc

    def followed(self, du: PETSc.Vec, dm: PETSc.Vec, pull: Array | float = 0.0) -> tuple[Pair, Any]:
        """`hessian`, and the change of the offsets, if their derivative also changes by `pull`."""
        weighted, dc = self._weighted(self._prediction.change(du, dm), True, pull)
        inner = self._prediction.curvature(self._slopes, du, dm)
        return pair_sum([(1, self._prediction.transposed(weighted)), (1, inner)]), dc

    def hessian(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        return self.followed(du, dm)[0]

    def gauss_newton(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        weighted, _ = self._weighted(self._prediction.change(du, dm), False)
        return self._prediction.transposed(weighted)
