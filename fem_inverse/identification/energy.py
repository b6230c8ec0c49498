"""The modified and the energy output least squares, which measure e = u - z by the PDE itself."""

from functools import cached_property
from typing import Any

from petsc4py import PETSc

from fem_inverse.errors import InputError, SolveError
from fem_inverse.identification.field_observation import OfField
from fem_inverse.identification.full_field import FullField
from fem_inverse.pde.linearization import Adjoint, Linearization
from fem_inverse.petsc.algebra import times, transpose_times


class Energy:
    """e.K(m) e / 2 for "mols", and e.E(m) e / 2 for "eols".

    E is K without its coupling of primal fields and multipliers, and with the multipliers' block
    negated. The two objectives are the same if there is no multiplier.
    """

    def __init__(self, observation: OfField, objective: str) -> None:
        self.observation, self.field = observation, FullField(observation, objective)
        self._term = (
            EnergyTerm if objective == "eols" and self.field.multiplier.sum() else ModifiedTerm
        )

    def at(self, parameter: PETSc.Vec, near: Any = None) -> "ModifiedTerm":
        return self._term(self.field, parameter)


class ModifiedTerm:
    """With B = dF/dm, the derivative is -B((u + z)/2)^T e and the Hessian B(u)^T K^-1 B(u)."""

    def __init__(self, field: FullField, parameter: PETSc.Vec) -> None:
        self._field, self._operators, self._sign = field, field.model.operators, field.sign
        self.point = field.model.at(parameter)
        if not self.point.solver.symmetric:
            raise InputError(
                f"The objective '{field.objective}' needs a symmetric weak form, and this one is "
                "not. Use 'ols' or 'ee'; for a saddle point, the other sign of the constraint "
                "may make it symmetric."
            )
        if field.sign > 0:
            _require_stable(self.point, round(field.multiplier.sum()))
        self.state: PETSc.Vec = self.point.state
        self._error = self.state - field.state
        self.dual = self._energy(self._error)
        self.value: float = self._error.dot(self.dual) / 2
        primal = field.primal * field.state
        self.scale: float = abs(primal.dot(self._energy(primal))) / 2

    def _energy(self, e: PETSc.Vec) -> PETSc.Vec:
        return self._sign * times(self.point.solver.matrix, e)

    def _pairing(self, a: PETSc.Vec, b: PETSc.Vec) -> PETSc.Vec:
        """The derivative of a.K(m) b in m."""
        m = self.point.parameter
        return self._operators.gradient(b, m, a) - self._operators.gradient(0.0 * b, m, a)

    @cached_property
    def explicit(self) -> PETSc.Vec:
        """The derivative at a frozen state."""
        return self._sign / 2 * self._pairing(self._error, self._error)

    @cached_property
    def derivative(self) -> PETSc.Vec:
        middle = (self.state + self._field.state) / 2
        return -self._sign * self._operators.gradient(middle, self.point.parameter, self._error)

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec:
        return -self._sign * transpose_times(self.point.dF_dm, self.point.tangent(dm))

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        return self.hessian(dm)

    def factors(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        matrix = self._sign * self.point.solver.matrix
        return matrix, self._field.dF_dm(self.point.dF_dm)


class EnergyTerm(ModifiedTerm):
    """Unlike the modified objective, this one needs an adjoint and need not be convex."""

    @cached_property
    def _blocks(self) -> tuple[tuple[float, PETSc.Vec], ...]:
        return (self._sign, self._field.primal), (-self._sign, self._field.multiplier)

    def _energy(self, e: PETSc.Vec) -> PETSc.Vec:
        matrix = self.point.solver.matrix
        first, second = (s * (part * times(matrix, part * e)) for s, part in self._blocks)
        return first + second

    @cached_property
    def explicit(self) -> PETSc.Vec:
        halves = [(sign / 2, part * self._error) for sign, part in self._blocks]
        first, second = (factor * self._pairing(e, e) for factor, e in halves)
        return first + second

    @cached_property
    def _adjoint(self) -> Adjoint:
        return self.point.adjoint(self.dual)

    @cached_property
    def derivative(self) -> PETSc.Vec:
        return self.explicit + self._adjoint.derivative

    @cached_property
    def _mixed(self) -> PETSc.Mat | None:
        """The derivative of E(m) e in m, or None if K does not depend on m."""
        matrices = []
        for sign, part in self._blocks:
            matrix = self._operators.curvature(
                self.state, self.point.parameter, part * self._error
            ).um
            if matrix is None:
                return None
            matrix.diagonalScale(sign * part)
            matrices.append(matrix)
        return matrices[0] + matrices[1]

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec:
        if self._mixed is None:
            return self.gauss_newton(dm)
        du = self.point.tangent(dm)
        action = self._adjoint.hessian(dm, du, self._energy(du) + times(self._mixed, dm))
        return action + transpose_times(self._mixed, du)

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        return super().hessian(dm)  # du.E du equals du.K du, as du keeps the constraint


def _require_stable(point: Linearization, multipliers: int) -> None:
    """Refuse a point where negative values of the parameter have made the energy indefinite.

    The objective has poles and false minima there. A line search steps back from this error.
    """
    if point.parameter.min()[1] > 0:
        return
    factorization = point.solver.ksp.pc
    if factorization.getType() == "cholesky" and factorization.getFactorSolverType() == "mumps":
        negative_pivots = factorization.getFactorMatrix().getMumpsInfog(12)
        if negative_pivots > multipliers:
            raise SolveError("The parameter is so negative that the model is unstable. Set lower.")
