"""The map from parameter to state, differentiated at one point."""

from functools import cached_property

from petsc4py import PETSc

from fem_inverse.linalg.solvers import LinearSolver
from fem_inverse.pde.operators import Curvature, Operators, finite
from fem_inverse.pde.steady import SteadyEquation
from fem_inverse.petsc.algebra import times, transpose_times, zero_columns


class Linearization:
    """The state at one parameter, with its derivatives there. `Model.at` makes one.

    One factorisation serves the state and all derivatives. All calls are collective.

    Attributes
    ----------
    parameter, state : PETSc.Vec
        Do not change them.
    """

    def __init__(
        self, equation: SteadyEquation[Operators], parameter: PETSc.Vec, state: PETSc.Vec
    ) -> None:
        self.equation, self._constraints = equation, equation.constraints
        self.parameter, self.state = parameter, state

    @property
    def solver(self) -> LinearSolver:
        """The solver of dF/du here. Use it at once: another point may take it over."""
        return self.equation.solver_at(self.state, self.parameter)

    @cached_property
    def dF_dm(self) -> PETSc.Mat:
        """dF/dm, with the rows of fixed unknowns still in it."""
        return self.equation.operators.dF_dm(self.state, self.parameter)

    def solve_linearized(self, load: PETSc.Vec, *, transpose: bool = False) -> PETSc.Vec:
        """The x with (dF/du) x + load = 0 at the free unknowns, and 0 at the fixed ones."""
        return self.solver.solve(self._constraints.clear(-load), transpose=transpose)

    def tangent(self, dm: PETSc.Vec) -> PETSc.Vec:
        """The change of the state for a change `dm` of the parameter. One solve."""
        return self.solve_linearized(finite(times(self.dF_dm, dm)))

    def cotangent(self, dual: PETSc.Vec) -> PETSc.Vec:
        """The transpose of `tangent`: from dG/du to the derivative of G(u(m)). One solve."""
        return transpose_times(self.dF_dm, self.solve_linearized(dual, transpose=True))

    def sensitivities(self, directions: PETSc.Mat) -> PETSc.Mat:
        """`tangent` for each column of a dense matrix, by one block solve."""
        loads = zero_columns(self.state, directions.size[1])
        columns, dm = loads.getDenseArray(), self.parameter.duplicate()
        # Not matMult, which crashes when a rank owns no entry of the parameter.
        for column, direction in zip(columns.T, directions.getDenseArray(True).T, strict=True):
            dm.array[:] = -direction
            column[:] = self._constraints.clear(times(self.dF_dm, dm)).array_r
        return self.solver.solve_many(loads)

    def adjoint(self, dual: PETSc.Vec) -> "Adjoint":
        """The adjoint of a functional G(u) whose derivative here is `dual`. One solve."""
        return Adjoint(self, self.solve_linearized(dual, transpose=True))


class Adjoint:
    """The first and second derivatives of G(u(m)) at a point, through its adjoint `state`."""

    def __init__(self, point: Linearization, state: PETSc.Vec) -> None:
        self._point, self._operators = point, point.equation.operators
        self.state = state

    @cached_property
    def derivative(self) -> PETSc.Vec:
        return self._operators.gradient(self._point.state, self._point.parameter, self.state)

    @cached_property
    def curvature(self) -> Curvature:
        return self._operators.curvature(self._point.state, self._point.parameter, self.state)

    def hessian(self, dm: PETSc.Vec, du: PETSc.Vec, dual: PETSc.Vec) -> PETSc.Vec:
        """The Hessian times `dm`, given du = tangent(dm) and dual = G''(u) du. One solve."""
        second, load = self.curvature, dual.copy()
        if second.uu is not None:
            load += times(second.uu, du)
        if second.um is not None:
            load += times(second.um, dm)
        action = self._point.cotangent(load)
        if second.um is not None:
            action += transpose_times(second.um, du)
        if second.mm is not None:
            action += times(second.mm, dm)
        return action
