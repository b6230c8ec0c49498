"""The history of a run and the decision to end it, the same for every optimiser."""

from math import isfinite, sqrt

from petsc4py import PETSc

from fem_inverse import interrupts
from fem_inverse.errors import SolveError
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.protocol import Iteration, Minimum, Monitor, Objective, Point, Stopping
from fem_inverse.parallel import global_any
from fem_inverse.petsc.algebra import Operator, masked

HALTED = "stopped by the callback"
STALLED = "the line search found no lower value"
UNBOUNDED = "the objective falls without limit"
_ABYSS = 1e40  # times the first value
_CREEP = 20, 1e-4, 1e-8  # so many steps, each shorter than this, that gain a smaller fraction


def exhausted(limit: int) -> str:
    return f"the limit of {limit} iterations was reached"


class Progress:
    """What an optimiser is given: the `objective`, its `bounds`, and a place to `record` iterates.

    After each, `free`, `slope` and `excess` describe it. Gradients are measured by `riesz`.
    """

    def __init__(
        self,
        objective: Objective,
        bounds: Bounds | None,
        stopping: Stopping | None,
        monitor: Monitor | None,
    ) -> None:
        self.objective, self._monitor = objective, monitor
        self.bounds, self.stopping = bounds or Bounds(), stopping or Stopping()
        self.riesz: Operator = objective.riesz
        self.history: list[Iteration] = []

    def start(self, m: PETSc.Vec) -> Point:
        point = self.objective.at(self.bounds.project(m))
        if not isfinite(point.value):
            raise SolveError("The objective is not finite at the starting point.")
        return point

    def record(
        self, point: Point, step: float = 0.0, inner: int = 0, drift: PETSc.Vec | None = None
    ) -> Minimum | None:
        """Take in an iterate, and return the result if it is the last.

        `drift` is how far a method with momentum would still coast. It too must be negligible.
        """
        PETSc.garbage_cleanup(point.m.comm)
        self.point, self.free = point, self.bounds.free(point.m, point.derivative)
        self.slope = masked(point.derivative, self.free)
        norm, self.excess = self._measure(self.slope)
        self.history.append(Iteration(len(self.history), point.value, norm, step, inner))
        halted = self._monitor is not None and global_any(
            point.m.comm.tompi4py(), bool(self._monitor(self.history[-1], point))
        )
        reason = self._convergence(norm, self.excess)
        if reason and drift is not None:
            coasted = masked(point.gauss_newton(drift), self.free)
            reason = self._convergence(*self._measure(coasted))
        if reason:
            return self.end(reason, converged=True)
        if point.value < -_ABYSS * next((abs(i.objective) for i in self.history if i.objective), 0):
            return self.end(UNBOUNDED)
        if interrupts.requested(point.m.comm.tompi4py()):
            return self.end(interrupts.REASON)
        if halted:
            return self.end(HALTED)
        if len(self.history) > self.stopping.max_iterations:
            return self.end(exhausted(self.stopping.max_iterations))
        return None

    def end(self, reason: str, *, converged: bool = False) -> Minimum:
        return Minimum(self.point, converged, reason, tuple(self.history))

    @property
    def creeping(self) -> bool:
        """Whether a line search has long found only tiny steps, as it does along a kink."""
        count, length, gain = _CREEP
        last = self.history[-count:]
        tiny = len(last) == count and all(row.step < length for row in last)
        return tiny and last[0].objective - last[-1].objective < gain * abs(last[0].objective)

    @property
    def needed_reduction(self) -> float:
        """The factor by which the gradient must still fall."""
        norm, goal = self.history[-1].gradient_norm, self.history[0].gradient_norm
        by_gradient = self.stopping.gradient_tolerance * goal / norm if norm else 1.0
        return max(by_gradient, sqrt(self._allowed_excess / self.excess) if self.excess else 1.0)

    @property
    def _allowed_excess(self) -> float:
        tolerance = self.stopping.tolerance
        return tolerance and tolerance * abs(self.point.value) + self.point.resolution

    def _measure(self, slope: PETSc.Vec) -> tuple[float, float]:
        norm = sqrt(abs(slope.dot(self.riesz(slope))))
        return norm, abs(slope.dot(self.point.precondition(slope))) / 2

    def _convergence(self, norm: float, excess: float) -> str | None:
        if norm <= self.stopping.gradient_tolerance * self.history[0].gradient_norm:
            return "the gradient fell below its tolerance"
        if excess <= self._allowed_excess:
            return "the objective is within its tolerance of the minimum"
        return None
