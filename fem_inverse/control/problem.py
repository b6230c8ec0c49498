"""`ReducedProblem`: any objective of a model, as a function of its unknowns alone."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.integrals import Functional, as_term
from fem_inverse.control.point import ReducedPoint
from fem_inverse.control.reduced import Reduced
from fem_inverse.control.terms import Combination, Outer, Term
from fem_inverse.control.unknowns import Unknowns
from fem_inverse.errors import InputError
from fem_inverse.fem.blocks import Field
from fem_inverse.fem.layout import ByName
from fem_inverse.optimize.protocol import Point
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import times

type TermLike = Functional | Term | Sequence[Functional | Term]


class ReducedProblem(Unknowns):
    """The objective that `minimize` minimises, for a Taylor test or an optimiser of your own.

    The arguments are those of `minimize`. The unknown is the parameter, or its logarithm; `vector`
    and `parameter` convert. All calls are collective.

    Examples
    --------
    >>> problem = ReducedProblem(model, lambda u, q: (u - 1) ** 2 * dx + 1e-3 * q**2 * dx)
    >>> point = problem.at(problem.vector(1.0))
    >>> point.value, point.derivative, point.hessian(direction)
    """

    def __init__(
        self, model: Model, objective: TermLike, *, transform: ByName[str | None] = None
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model must be a Model, not {type(model).__name__}.")
        model.require_parameter()
        super().__init__(model, transform)
        self.objective = as_term("objective", objective, model)
        self.reduced = Reduced(model, Combination([self.objective]))

    def combined(self, others: Sequence[Term], outer: Outer) -> Self:
        """The problem of an `outer` function of the objective and other terms."""
        twin = copy(self)
        twin.reduced = Reduced(self.model, Combination([self.objective, *others], outer))
        return twin

    def at(self, m: PETSc.Vec, near: Point | None = None) -> "ObjectivePoint":
        return ObjectivePoint(self, m.copy(), near if isinstance(near, ObjectivePoint) else None)


class ObjectivePoint(ReducedPoint):
    """A general objective has no Gauss-Newton Hessian: it may be linear in the state.

    So its preconditioner is made from the full one, and the part of the Hessian that is known to be
    positive gets the curvature that it lacks as a multiple of the mass.
    """

    def __init__(
        self, problem: ReducedProblem, m: PETSc.Vec, near: "ObjectivePoint | None"
    ) -> None:
        super().__init__(problem, [problem.reduced], m, near)
        self.solved = self.terms[0]
        self.objective, *self.others = (part.value for part in self.solved.expansion.parts)
        self._size: float = near._size if near else abs(self.value)
        self.resolution = 1e-21 * self._size
        if near and self._is_near and self.stiffness is near.stiffness:
            self._smoother = near._smoother

    def record(self) -> dict[str, Any]:
        return {"objective": self.objective}

    @cached_property
    def stiffness(self) -> PETSc.Mat | None:
        """The objective's own second derivative by the parameter, unless that looks negative."""
        matrix, unknowns = self.solved.expansion.matrix, self.unknowns
        if matrix is None or matrix.getDiagonal().min()[1] < 0:
            return None
        if unknowns.logarithmic:
            matrix = matrix.copy()
            matrix.diagonalScale(self._slope, self._slope)
        floor = -1e-12 * matrix.norm(PETSc.NormType.INFINITY)
        ways = unknowns.probe, unknowns.blocks.filled(1.0)
        return matrix if all(x.dot(times(matrix, x)) >= floor * x.dot(x) for x in ways) else None

    def smoothing(self, dm: PETSc.Vec) -> PETSc.Vec:
        action = self.hessian(dm)
        return action if self.stiffness is None else action - times(self.stiffness, dm)

    @cached_property
    def _damping(self) -> PETSc.Vec:
        unknowns, shifts = self.unknowns, []
        for block in unknowns.blocks:
            probe = unknowns.only([block], unknowns.probe)
            known = probe.dot(super().smoothing(probe))
            wanted = self.curvature(block)
            wanted += probe.dot(times(self.stiffness, probe)) if self.stiffness else 0.0
            shifts.append(max(wanted - known, 0.0) / probe.dot(unknowns.metric(probe)))
        return unknowns.blocks.filled(unknowns.blocks.spread(shifts))

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        return super().smoothing(dm) + self._damping * self.unknowns.metric(dm)

    def doubtful(self, movable: Array) -> tuple[list[Field], Array]:
        return self.unknowns.blocks.fields, np.asarray(movable)
