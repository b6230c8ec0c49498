"""A term as a function of the parameter alone, with the state that solves the model."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.terms import Expansion, Term
from fem_inverse.pde.linearization import Adjoint, Solution
from fem_inverse.pde.load_cases import LoadCases
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import Pair, matrix_sum, total

_BLOCK = 64  # columns that are solved for at a time


class ReducedValue(Protocol):
    """At one parameter, with the derivatives that `optimize.protocol.Point` describes."""

    @property
    def value(self) -> float: ...

    @property
    def derivative(self) -> PETSc.Vec: ...

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec: ...

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec: ...

    @property
    def state(self) -> PETSc.Vec: ...


class ReducedFunction(Protocol):
    def at(self, parameter: PETSc.Vec, near: Any = None) -> ReducedValue:
        """`near` is what it returned at the iterate before, or None."""


class Reduced:
    """One adjoint serves the whole term. All calls are collective."""

    def __init__(self, model: Model | LoadCases, term: Term) -> None:
        self.model, self.term = model, term

    def at(self, parameter: PETSc.Vec, near: "Solved | None" = None) -> "Solved":
        point = self.model.at(parameter, guess=near.state if near else None)
        return Solved(point, self.term.at(point.state, parameter, near and near.expansion))


class Solved:
    def __init__(self, point: Solution, expansion: Expansion) -> None:
        self.point, self.expansion = point, expansion
        self.state, self.value = point.state, expansion.value

    def _filled(self, pair: Pair) -> tuple[PETSc.Vec, PETSc.Vec]:
        return pair[0] or 0.0 * self.state, pair[1] or 0.0 * self.point.parameter

    @cached_property
    def adjoint(self) -> Adjoint:
        return self.point.adjoint(self._filled(self.expansion.derivative)[0])

    @cached_property
    def derivative(self) -> PETSc.Vec:
        return total([self.adjoint.derivative, self.expansion.derivative[1]])

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec:
        du = self.point.tangent(dm)
        dual, explicit = self._filled(self.expansion.hessian(du, dm))
        return self.adjoint.hessian(dm, du, dual) + explicit

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        dual, explicit = self._filled(self.expansion.gauss_newton(self.point.tangent(dm), dm))
        return self.point.cotangent(dual) + explicit

    def gauss_newton_columns(self, directions: Array) -> Array:
        """`gauss_newton` for this rank's rows of several directions, by two block solves."""
        return self.point.there_and_back(directions, self.expansion.gauss_newton)

    def gauss_newton_matrix(self) -> Array:
        """The whole of it on every rank, for a term of the state alone. One solve a column."""
        m = self.point.parameter
        first, last = m.getOwnershipRange()
        tangents = np.empty((self.state.local_size, m.size), order="F")
        lower, du, zero = np.zeros((m.size, m.size)), self.state.duplicate(), 0.0 * m
        for start in range(0, m.size, _BLOCK):
            end = min(start + _BLOCK, m.size)
            columns = self.point.tangents(np.eye(last - first, end - start, first - start))
            tangents[:, start:end] = columns
            for column in columns.T:
                du.array[:] = column
                column[:] = self._filled(self.expansion.gauss_newton(du, zero))[0].array_r
            lower[start:end, :end] = columns.T @ tangents[:, :end]
            PETSc.garbage_cleanup(m.comm)
        lower = m.comm.tompi4py().allreduce(lower)
        return np.asarray(np.tril(lower) + np.tril(lower, -1).T)


class OverCases:
    """The sum of a term for each load case, as one term of their stacked state."""

    def __init__(self, cases: LoadCases, terms: Sequence[Term]) -> None:
        self.cases, self.terms = cases, terms

    def at(self, u: PETSc.Vec, m: PETSc.Vec, near: "_Cases | None" = None) -> "_Cases":
        before = near.parts if near else [None] * len(self.terms)
        states = self.cases.split(u)
        parts = [t.at(x, m, own) for t, x, own in zip(self.terms, states, before, strict=True)]
        return _Cases(self.cases, u, parts)


class _Cases:
    def __init__(self, cases: LoadCases, u: PETSc.Vec, parts: Sequence[Expansion]) -> None:
        self._cases, self._u, self.parts = cases, u, parts
        self.value = sum(part.value for part in parts)

    def _merged(self, pairs: Sequence[Pair]) -> Pair:
        return self._cases.merge([p[0] for p in pairs], self._u), total(p[1] for p in pairs)

    @cached_property
    def derivative(self) -> Pair:
        return self._merged([part.derivative for part in self.parts])

    def hessian(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        changes = zip(self.parts, self._cases.split(du), strict=True)
        return self._merged([part.hessian(own, dm) for part, own in changes])

    def gauss_newton(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        changes = zip(self.parts, self._cases.split(du), strict=True)
        return self._merged([part.gauss_newton(own, dm) for part, own in changes])

    @property
    def matrix(self) -> PETSc.Mat | None:
        return matrix_sum((1.0, part.matrix) for part in self.parts)
