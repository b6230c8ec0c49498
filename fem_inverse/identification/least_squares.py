"""Output least squares: the distance between the model's state and the data."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.identification.observation import Observation
from fem_inverse.parallel import global_sum
from fem_inverse.pde.linearization import Adjoint


class LeastSquares:
    """The sum of measure * rho(r) over the scaled residuals r.

    rho(r) is r^2 / 2 up to |r| = `width`, and goes on linearly (Huber). Residuals are scaled by
    the root of their weight, and by `typical_noise` over their own.
    """

    def __init__(self, observation: Observation, width: float, typical_noise: float) -> None:
        self.observation, self.width = observation, width
        self.scaling = np.sqrt(observation.weights)
        if observation.noise is not None:
            self.scaling = self.scaling * typical_noise / observation.noise
        self.scale = self.total(self.scaling * observation.measured)

    def total(self, residual: Array) -> float:
        clipped = np.clip(residual, -self.width, self.width)
        losses = clipped * (residual - clipped / 2)
        return global_sum(self.observation.comm, self.observation.measure * losses)

    def at(
        self, parameter: PETSc.Vec, near: "LeastSquaresTerm | None" = None
    ) -> "LeastSquaresTerm":
        return LeastSquaresTerm(self, parameter, near)


class LeastSquaresTerm:
    def __init__(
        self, misfit: LeastSquares, parameter: PETSc.Vec, near: "LeastSquaresTerm | None"
    ) -> None:
        self._misfit, self._observation = misfit, misfit.observation
        self.point = self._observation.model.at(parameter, guess=near.state if near else None)
        self.state: PETSc.Vec = self.point.state
        self._residual = misfit.scaling * (
            self._observation.predict(self.state) - self._observation.measured
        )
        self.value, self.scale = misfit.total(self._residual), misfit.scale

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
    def dual(self) -> PETSc.Vec:
        width = self._misfit.width
        slopes = self._misfit.scaling * np.clip(self._residual, -width, width)
        return self._observation.apply_transpose(self._observation.measure * slopes)

    @cached_property
    def adjoint(self) -> Adjoint:
        return self.point.adjoint(self.dual)

    @property
    def derivative(self) -> PETSc.Vec:
        return self.adjoint.derivative

    def _weigh(self, du: PETSc.Vec, curvature: Array) -> PETSc.Vec:
        weights = self._observation.measure * self._misfit.scaling**2 * curvature
        return self._observation.apply_transpose(weights * self._observation.predict(du))

    def state_hessian(self, du: PETSc.Vec) -> PETSc.Vec:
        return self._weigh(du, ~self._outlier)

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec:
        du = self.point.tangent(dm)
        return self.adjoint.hessian(dm, du, self.state_hessian(du))

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        return self.point.cotangent(self._weigh(self.point.tangent(dm), self._curvature))
