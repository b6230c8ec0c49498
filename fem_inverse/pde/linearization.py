"""The map from parameter to state, differentiated at one point.

With B = dF/dm, K = dF/du and G = dg/dm for the Dirichlet values, a change dm moves the fixed
unknowns by G dm, and the free ones by the solution of K du + (B + K G) dm = 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.linalg.solvers import LinearSolver
from fem_inverse.pde.dirichlet_values import DirichletValues
from fem_inverse.pde.operators import Curvature, Operators, finite
from fem_inverse.pde.steady import SteadyEquation
from fem_inverse.petsc.algebra import (
    Pair,
    as_vector,
    column_products,
    dense_matrix,
    times,
    total,
    transpose_times,
)


class Solution(ABC):
    """A state at one parameter, with its derivatives there. All calls are collective.

    Attributes
    ----------
    parameter, state : PETSc.Vec
        Do not change them.
    """

    parameter: PETSc.Vec
    state: PETSc.Vec

    @abstractmethod
    def solve_linearized(
        self, load: PETSc.Vec, *, transpose: bool = False, _rough: bool = False
    ) -> PETSc.Vec:
        """The x with (dF/du) x + load = 0 at the free unknowns, and 0 at the fixed ones.

        `_rough` matters only while the equation is `lagging`.
        """

    @abstractmethod
    def forcing(self, dm: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec | None]:
        """(B + K G) dm, and G dm unless G is zero."""

    @abstractmethod
    def pull_back(self, w: PETSc.Vec, dual: PETSc.Vec, *, once: bool = False) -> PETSc.Vec:
        """The transpose of `forcing`. With `once`, B is not assembled as a matrix for it."""

    @abstractmethod
    def curvature(self, w: PETSc.Vec, dual: PETSc.Vec) -> Callable[[PETSc.Vec, PETSc.Vec], Pair]:
        """The second derivative of the equations, weighted by their adjoint, on (du, dm)."""

    @abstractmethod
    def tangents(self, directions: Array) -> Array:
        """This rank's rows of `sensitivities`, from its rows of the directions."""

    @abstractmethod
    def cotangents(self, duals: Array) -> Array:
        """The transpose of `tangents`."""

    def sensitivities(self, directions: PETSc.Mat) -> PETSc.Mat:
        """`tangent` for each column of a dense matrix, by one block solve."""
        return dense_matrix(self.tangents(directions.getDenseArray(True)), self.state.comm)

    def there_and_back(
        self, directions: Array, middle: Callable[[PETSc.Vec, PETSc.Vec], Pair]
    ) -> Array:
        """For this rank's rows of several dm, the derivative by m that `middle(du, dm)` makes."""
        duals, explicit = self.tangents(directions), np.zeros(directions.shape, order="F")
        du, dm = self.state.duplicate(), self.parameter.duplicate()
        for j in range(directions.shape[1]):
            du.array[:], dm.array[:] = duals[:, j], directions[:, j]
            by_state, by_parameter = middle(du, dm)
            duals[:, j] = 0.0 if by_state is None else by_state.array_r
            explicit[:, j] = 0.0 if by_parameter is None else by_parameter.array_r
        PETSc.garbage_cleanup(dm.comm)
        return self.cotangents(duals) + explicit

    def at_times(self, times: Array | None) -> "Still":
        if times is not None:
            raise InputError("times are given, but the model is steady. Leave them out.")
        return Still(self)

    def tangent(self, dm: PETSc.Vec) -> PETSc.Vec:
        """The change of the state for a change `dm` of the parameter. One solve."""
        load, lift = self.forcing(dm)
        du = self.solve_linearized(finite(load), _rough=True)
        return du if lift is None else du + lift

    def cotangent(self, dual: PETSc.Vec) -> PETSc.Vec:
        """The transpose of `tangent`: from dG/du to the derivative of G(u(m)). One solve."""
        return self.pull_back(self.solve_linearized(dual, transpose=True, _rough=True), dual)

    def adjoint(self, dual: PETSc.Vec) -> "Adjoint":
        """The adjoint of a functional G(u) whose derivative here is `dual`. One solve."""
        return Adjoint(self, self.solve_linearized(dual, transpose=True), dual)


class Linearization(Solution):
    """The `Solution` of one equation, as `Model.at` makes it. One factorisation serves it all."""

    def __init__(
        self,
        equation: SteadyEquation[Operators],
        values: DirichletValues,
        parameter: PETSc.Vec,
        state: PETSc.Vec,
    ) -> None:
        self.equation, self.values, self._operators = equation, values, equation.operators
        self.parameter, self.state = parameter, state

    @property
    def solver(self) -> LinearSolver:
        """The solver of dF/du here. Use it at once: another point may take it over."""
        return self.equation.solver_at(self.state, self.parameter)

    @cached_property
    def dF_dm(self) -> PETSc.Mat:
        """B, with the rows of fixed unknowns still in it."""
        return self._operators.dF_dm(self.state, self.parameter)

    @cached_property
    def _lifting(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """G, and K with the rows and columns of fixed unknowns."""
        with self._operators.at(m=self.parameter):
            slopes = finite(self.values.slopes())
        return slopes, self._operators.jacobian(self.state, self.parameter)

    def solve_columns(
        self, loads: Array, *, transpose: bool = False, _rough: bool = False
    ) -> Array:
        """`solve_linearized` for this rank's rows of several loads, by one block solve."""
        loads = np.negative(loads, order="F")
        loads[self.equation.constraints.fixed] = 0.0
        return self.equation.inverse(self.solver, loads, transpose=transpose, rough=_rough)

    def solve_linearized(
        self, load: PETSc.Vec, *, transpose: bool = False, _rough: bool = False
    ) -> PETSc.Vec:
        column = self.solve_columns(load.array_r[:, None], transpose=transpose, _rough=_rough)
        return as_vector(column[:, 0], load)

    def forcing(self, dm: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec | None]:
        if not self.values:
            return times(self.dF_dm, dm), None
        G, K = self._lifting
        return times(self.dF_dm, dm) + times(K, lift := times(G, dm)), lift

    def _reaction(self, w: PETSc.Vec, dual: PETSc.Vec) -> PETSc.Vec:
        """The multiplier of the Dirichlet conditions."""
        return dual + transpose_times(self._lifting[1], w)

    def pull_back(self, w: PETSc.Vec, dual: PETSc.Vec, *, once: bool = False) -> PETSc.Vec:
        if once:
            inner = self._operators.gradient(self.state, self.parameter, w)
        else:
            inner = transpose_times(self.dF_dm, w)
        if not self.values:
            return inner
        return inner + transpose_times(self._lifting[0], self._reaction(w, dual))

    def pull_back_columns(self, w: Array, duals: Array) -> Array:
        """`pull_back` for this rank's rows of several adjoints and their loads."""
        inner = column_products(self.dF_dm, w, transpose=True)
        if not self.values:
            return inner
        G, K = self._lifting
        reactions = duals + column_products(K, w, transpose=True)
        return np.asarray(inner + column_products(G, reactions, transpose=True))

    def curvature(self, w: PETSc.Vec, dual: PETSc.Vec) -> Callable[[PETSc.Vec, PETSc.Vec], Pair]:
        second: Curvature = self._operators.curvature(self.state, self.parameter, w)
        reaction = self._reaction(w, dual) if self.values else None

        def apply(du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
            by_state, by_m = second.times(du, dm)
            if reaction is not None:
                with self._operators.at(m=self.parameter):
                    by_m = total([by_m, self.values.curvature(reaction, dm)])
            return by_state, by_m

        return apply

    def tangents(self, directions: Array) -> Array:
        loads = column_products(self.dF_dm, directions)
        if not self.values:
            return self.solve_columns(loads)
        G, K = self._lifting
        lifts = column_products(G, directions)
        return np.asarray(self.solve_columns(loads + column_products(K, lifts)) + lifts)

    def cotangents(self, duals: Array) -> Array:
        return self.pull_back_columns(self.solve_columns(duals, transpose=True), duals)


class Still:
    """A steady solution, with the calls of a trajectory at one time."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self.states = solution, [solution.state.array_r]

    def tangents(self, directions: Array) -> list[Array]:
        return [self.solution.tangents(directions)]

    def cotangents(self, duals: Array) -> Array:
        return self.solution.cotangents(duals[0])


class Adjoint:
    """The first and second derivatives of G(u(m)) at a point, through its adjoint `state`."""

    def __init__(self, point: Solution, state: PETSc.Vec, dual: PETSc.Vec) -> None:
        self._point, self.state, self.dual = point, state, dual

    @cached_property
    def derivative(self) -> PETSc.Vec:
        return self._point.pull_back(self.state, self.dual, once=True)

    @cached_property
    def curvature(self) -> Callable[[PETSc.Vec, PETSc.Vec], Pair]:
        return self._point.curvature(self.state, self.dual)

    def hessian(self, dm: PETSc.Vec, du: PETSc.Vec, dual: PETSc.Vec) -> PETSc.Vec:
        """The Hessian times `dm`, given du = tangent(dm) and dual = G''(u) du. One solve."""
        by_state, by_parameter = self.curvature(du, dm)
        action = self._point.cotangent(dual if by_state is None else dual + by_state)
        return action if by_parameter is None else action + by_parameter
