"""What an optimiser asks of an objective, and what it returns. All calls are collective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:  # case files are checked against the table of methods without PETSc
    from petsc4py import PETSc

HESSIANS = ("auto", "gauss-newton", "full")


class Point(Protocol):
    """An objective at one argument. It stays valid whatever else is evaluated.

    One that may have no curvature can add a `restraint`: a diagonal for Newton's step.
    One whose `precondition` inverts `gauss_newton` can say so by `exactly_preconditioned`.
    """

    @property
    def m(self) -> PETSc.Vec: ...

    @property
    def value(self) -> float: ...

    @property
    def resolution(self) -> float:
        """A difference of values that is rounding even where the value is zero."""

    @property
    def derivative(self) -> PETSc.Vec:
        """The partial derivatives: a dual vector, not a direction."""

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec:
        """The exact second derivative, applied to a direction."""

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        """An approximation of `hessian` that is never indefinite."""

    def precondition(self, dual: PETSc.Vec) -> PETSc.Vec:
        """A cheap, positive definite approximation of the inverse Hessian, of the right scale."""


def restrained_hessian(point: Point) -> Callable[[PETSc.Vec], PETSc.Vec]:
    """The exact Hessian, with the point's `restraint` if it has one."""
    restraint = getattr(point, "restraint", None)
    return point.hessian if restraint is None else lambda dm: point.hessian(dm) + restraint * dm


class Objective(Protocol):
    """A function on a space with an inner product."""

    def at(self, m: PETSc.Vec, near: Point | None = None) -> Point:
        """Evaluate at `m`, or raise `SolveError` where that is not possible.

        `near` is the previous iterate. It may speed up the work and shape the approximate
        Hessians, but changes neither the value nor its derivatives.
        """

    def metric(self, dm: PETSc.Vec) -> PETSc.Vec:
        """The matrix of the inner product, applied to a direction."""

    def riesz(self, dual: PETSc.Vec) -> PETSc.Vec:
        """The inverse of `metric`, which turns a derivative into a gradient."""


@dataclass(frozen=True, slots=True)
class Stopping:
    """When to stop.

    The run has converged once the estimated excess over the minimum, g.P(g)/2 with the point's
    preconditioner P, is below `tolerance` times the value. That test depends on neither units,
    mesh nor start. Alternatively, the gradient's norm has fallen by `gradient_tolerance`.
    Zero switches a test off.
    """

    tolerance: float = 1e-10
    gradient_tolerance: float = 0.0
    max_iterations: int = 200


@dataclass(frozen=True, slots=True)
class Iteration:
    """One row of the history. `step` and `inner_iterations` are those that led here."""

    iteration: int
    objective: float
    gradient_norm: float
    step: float
    inner_iterations: int


@dataclass(frozen=True, slots=True)
class Minimum[P: Point]:
    """The last iterate of a run, which is finite even if the run failed, and why it ended."""

    point: P
    converged: bool
    reason: str
    history: tuple[Iteration, ...]

    @property
    def iterations(self) -> int:
        return self.history[-1].iteration


Monitor = Callable[[Iteration, Point], bool | None]
"""Sees each iterate on every rank. Returning True on any rank ends the run."""
