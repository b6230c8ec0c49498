"""The equation error: how badly the data, put in place of the state, solve the PDE."""

from functools import cached_property
from typing import Any

import ufl
from petsc4py import PETSc

from fem_inverse.errors import SolveError
from fem_inverse.fem.forms import MatrixForm
from fem_inverse.fem.spaces import subspaces
from fem_inverse.identification.field_observation import OfField
from fem_inverse.identification.full_field import FullField
from fem_inverse.linalg.iterative import has_multigrid, strategy_for
from fem_inverse.linalg.solvers import LinearSolver
from fem_inverse.petsc.algebra import times, transpose_times


class EquationError:
    """r.G^-1 r / 2, with the residual r = F(z, m) and the Gram matrix G of H1.

    Where the multipliers are not measured, the error is minimised over them too. G is then
    bordered by the constraint, which is the pressure-free form. No PDE is solved.
    """

    def __init__(self, observation: OfField) -> None:
        self.observation, self.field = observation, FullField(observation, "ee")
        field, model = self.field, observation.model
        zero = model.parameters.filled()
        self.dF_dm = model.operators.dF_dm(field.state, zero)
        self.dF_dm.diagonalScale(field.primal)
        self.offset = field.primal * model.operators.residual(field.state, zero)
        self.scale: float | None = None  # that of the first point evaluated
        try:
            self._factorize(slack=1.0 if field.complete else 0.0)
        except SolveError:  # the multiplier is not unique, as in a body that is held all around
            self._factorize(slack=1e-8)

    def _factorize(self, slack: float) -> None:
        field, model = self.field, self.field.model
        self.gram = _gram(field, slack)
        system = self.gram.copy()
        if not field.complete:
            border = field.matrix.copy()
            border.diagonalScale(field.primal, field.multiplier)
            system = system + border + border.transpose(PETSc.Mat())
        model.constraints.eliminate(system)
        solver = (
            "iterative" if model.iterative and has_multigrid(model.state_space) else model.solver
        )
        self.solver = LinearSolver(system, strategy_for(model.state_space, solver))
        self.solver.solve(self.offset)

    def at(self, parameter: PETSc.Vec, near: Any = None) -> "EquationErrorTerm":
        return EquationErrorTerm(self, parameter)


def _gram(field: FullField, slack: float) -> PETSc.Mat:
    """The H1 product of the primal fields, minus `slack` times the L2 product of the others."""
    space = field.model.state_space
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    degree = 2 * max(part.ufl_element().embedded_superdegree for part in subspaces(space))
    dx = ufl.dx(degree=degree)
    gram = MatrixForm((ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * dx).assemble()
    gram.diagonalScale(field.primal, field.primal)
    if slack and field.multiplier.sum():
        mass = MatrixForm(ufl.inner(u, v) * dx).assemble()
        mass.diagonalScale(field.multiplier, field.multiplier)
        gram.axpy(-slack, mass)
    return gram


class EquationErrorTerm:
    def __init__(self, misfit: EquationError, parameter: PETSc.Vec) -> None:
        self._misfit, self._parameter, field = misfit, parameter, misfit.field
        response = times(misfit.dF_dm, parameter)
        self._riesz = misfit.solver.solve(misfit.offset + response)
        # Equal to r.y, but free of the cancellation that a large pressure gradient causes there.
        signed = (field.primal - field.multiplier) * self._riesz
        self.value: float = signed.dot(times(misfit.gram, self._riesz)) / 2
        if misfit.scale is None:
            misfit.scale = abs(response.dot(misfit.solver.solve(response))) / 2
        self.scale: float = misfit.scale

    @cached_property
    def state(self) -> PETSc.Vec:
        return self._misfit.field.model.at(self._parameter).state

    @cached_property
    def derivative(self) -> PETSc.Vec:
        return transpose_times(self._misfit.dF_dm, self._riesz)

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec:
        dF_dm = self._misfit.dF_dm
        return transpose_times(dF_dm, self._misfit.solver.solve(times(dF_dm, dm)))

    gauss_newton = hessian

    def factors(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        return self._misfit.solver.matrix, self._misfit.dF_dm
