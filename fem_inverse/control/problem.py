"""`ReducedProblem`: any objective of a model, as a function of its unknowns alone."""

from collections.abc import Sequence
from copy import copy
from typing import Self

from petsc4py import PETSc

from fem_inverse.control.integrals import Functional, as_term
from fem_inverse.control.objective_point import ObjectivePoint
from fem_inverse.control.reduced import Reduced
from fem_inverse.control.terms import Combination, Outer, Term
from fem_inverse.control.unknowns import Unknowns
from fem_inverse.errors import InputError
from fem_inverse.fem.layout import ByName
from fem_inverse.optimize.protocol import Point
from fem_inverse.pde.model import Model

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

    def at(self, m: PETSc.Vec, near: Point | None = None) -> ObjectivePoint:
        return ObjectivePoint(
            self, self.reduced, m.copy(), near if isinstance(near, ObjectivePoint) else None
        )
