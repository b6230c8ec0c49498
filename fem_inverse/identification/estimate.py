"""An inverse problem at one point: its value, derivatives and preconditioner."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, SolveError, require_choice
from fem_inverse.fem.spaces import sizes
from fem_inverse.identification.preconditioners import (
    dense_inverse,
    factored_hessian,
    shifted_regularizer,
)
from fem_inverse.identification.regularization import Quadratic
from fem_inverse.identification.terms import MisfitTerm
from fem_inverse.linalg.iterative import strategy_for
from fem_inverse.petsc.algebra import Operator, dense, gather, scatter

if TYPE_CHECKING:
    from fem_inverse.identification.problem import InverseProblem

_FACTORABLE = {1: 10**7, 2: 10**6, 3: 40_000}  # unknowns, by dimension, for `factored_hessian`
_LARGEST_DENSE = 10_000


class ProblemPoint:
    """An `InverseProblem` at one point: the sum of its `terms` and its weighted `penalty`."""

    def __init__(
        self, problem: "InverseProblem", m: PETSc.Vec, near: "ProblemPoint | None"
    ) -> None:
        PETSc.garbage_cleanup(problem.comm)
        self.problem, self.m, self.parameter = problem, m, problem.parameter(m)
        before = near.terms if near else [None] * len(problem.misfits)
        self.terms: list[MisfitTerm] = [
            misfit.at(self.parameter, term)
            for misfit, term in zip(problem.misfits, before, strict=True)
        ]
        self.penalty: Any = problem.regularizer.at(m, near.penalty if near else None)
        self.misfit = sum(term.value for term in self.terms)
        self.value = self.misfit + problem.weight * self.penalty.value
        self.misfit_scale = sum(term.scale for term in self.terms)
        self.resolution = 1e-21 * self.misfit_scale

        # What was measured for the preconditioner is handed on until the iterates have moved away.
        self._anchor: PETSc.Vec = self.parameter
        self._curvature: float | None = None
        self._inverse: Operator | None = None
        if near and (self.parameter - near._anchor).norm() < 0.2 * near._anchor.norm():
            self._anchor, self._curvature = near._anchor, near._curvature
            constant = isinstance(problem.regularizer, Quadratic) and problem.model.count is None
            if constant and problem.weight == near.problem.weight:
                self._inverse = near._inverse

    def _chain(self, vector: PETSc.Vec) -> PETSc.Vec:
        """Times the derivative of the parameter by the unknown, which is diagonal."""
        return vector * self.parameter if self.problem.logarithmic else vector

    def _sum(self, part: Callable[[MisfitTerm], PETSc.Vec]) -> PETSc.Vec:
        first, *others = (part(term) for term in self.terms)
        return self._chain(sum(others, first))

    @cached_property
    def _misfit_derivative(self) -> PETSc.Vec:
        return self._sum(lambda term: term.derivative)

    @cached_property
    def derivative(self) -> PETSc.Vec:
        return self._misfit_derivative + self.problem.weight * self.penalty.derivative

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec:
        return self._hessian(dm, "hessian")

    def _hessian(self, dm: PETSc.Vec, method: str) -> PETSc.Vec:
        change = self._chain(dm)
        action = self._sum(lambda term: getattr(term, method)(change))
        if self.problem.logarithmic:
            action += self._misfit_derivative * dm
        return action + self.problem.weight * self.penalty.hessian(dm)

    def _misfit_gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        change = self._chain(dm)
        return self._sum(lambda term: term.gauss_newton(change))

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        return self._misfit_gauss_newton(dm) + self.problem.weight * self.penalty.gauss_newton(dm)

    @property
    def misfit_curvature(self) -> float:
        """The misfit's curvature along the problem's probe, here or nearby."""
        if self._curvature is None:
            self._curvature = abs(
                self.problem.probe.dot(self._misfit_gauss_newton(self.problem.probe))
            )
        return self._curvature

    def response_to_factor(self) -> float:
        """The misfit's curvature along a common factor on the parameter."""
        change = self.parameter / self._chain(self.problem.model.vector(1.0))
        return max(change.dot(self._misfit_gauss_newton(change)), 1e-300) if change.norm() else 0.0

    @cached_property
    def information(self) -> Array:
        """The misfit's Gauss-Newton matrix, on every rank. For a few numbers."""
        matrix = dense(self._misfit_gauss_newton, self.m)
        return np.asarray((matrix + matrix.T) / 2)

    @cached_property
    def insensitive(self) -> Array:
        """Which of a few numbers move the fit by rounding errors alone.

        Their `information` is tiny, and unlike a true one it is quite another a hair away.
        """
        curvatures = self.information.diagonal()
        sizes = np.ones(len(curvatures)) if self.problem.logarithmic else gather(self.m)
        tiny: Array = (curvatures * sizes**2 < 1e-14 * self.misfit_scale) & (
            curvatures * sizes**2 > 0
        )
        unsteady = np.zeros_like(tiny)
        for hair in (1e-9, -1e-9) if tiny.any() else ():
            beside = self.problem.at(self.m + scatter(hair * sizes, self.m), self)
            unsteady |= abs(beside.information.diagonal() - curvatures) > 1e-3 * curvatures
        return np.asarray(tiny & unsteady)

    def precondition(self, dual: PETSc.Vec) -> PETSc.Vec:
        if self._inverse is None:
            self._inverse = self._preconditioner()
        return self._inverse(dual)

    def _preconditioner(self) -> Operator:
        problem, model = self.problem, self.problem.model
        if model.count is not None:
            matrix = self.information + problem.weight * dense(self.penalty.gauss_newton, self.m)
            return dense_inverse(matrix, self.insensitive & (problem.weight == 0), self.m)
        affordable = sizes(model.state_space)[1] < _FACTORABLE[model.mesh.topology.dim]
        if problem.objective != "ols" and affordable:
            with suppress(SolveError):
                return self._factored_hessian()
        strategy = strategy_for(model.parameter_space)
        return shifted_regularizer(
            problem.mass,
            self.penalty.matrix,
            problem.weight,
            problem.probe,
            self.misfit_curvature,
            strategy,
        )

    def _factored_hessian(self) -> Operator:
        problem = self.problem
        factors = [term.factors() for term in self.terms]  # type: ignore[attr-defined]
        if problem.logarithmic:
            factors = [(gram, dF_dm.copy()) for gram, dF_dm in factors]
            for _, dF_dm in factors:
                dF_dm.diagonalScale(None, self.parameter)
        shift = 1e-8 * self.misfit_curvature / problem.probe.dot(problem.metric(problem.probe))
        return factored_hessian(
            factors, shift * problem.mass + problem.weight * self.penalty.matrix
        )

    def direct_derivative(self) -> PETSc.Vec:
        """`derivative` by the direct method: one solve for each entry of m, and no adjoint."""
        misfit = self._sum(lambda term: term.direct_derivative())
        return misfit + self.problem.weight * self.penalty.derivative

    def dense_hessian(self, method: str = "adjoint") -> Array:
        """The whole Hessian on every rank, in the order of the distributed vector `m`.

        For n unknowns and output least squares, the second-order "adjoint" method takes 2n solves,
        and the "hybrid" one takes n and holds the sensitivities of the state. For small problems.
        """
        require_choice("method", method, ("adjoint", "hybrid"))
        if self.m.size > _LARGEST_DENSE:
            raise InputError(f"A dense Hessian is limited to {_LARGEST_DENSE} unknowns.")
        if method == "hybrid" and self.problem.objective != "ols":
            raise InputError("The hybrid method is for the objective 'ols'.")
        name = "hybrid_hessian" if method == "hybrid" else "hessian"
        return dense(lambda dm: self._hessian(dm, name), self.m)
