"""The history of a search for a design and the decision to end it, alike for all algorithms."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter

from mpi4py import MPI

from fem_inverse import interrupts
from fem_inverse.optimize.progress import HALTED, exhausted
from fem_inverse.parallel import global_any, inform
from fem_inverse.sensors.design import Design

STUCK = "the weights could not be improved"
_ROUNDING = 1e-13  # the least gap that can be asked for, relative to the objective
_NOISE = 1e-6  # the widest relative gap that may be put down to rounding


@dataclass(frozen=True, slots=True)
class Iteration:
    """One row of the history. The gap is NaN where only some candidates were looked at."""

    iteration: int
    objective: float
    gap: float
    support: int
    mass: float
    seconds: float


@dataclass(frozen=True, eq=False)
class CertifiedDesign:
    """The last design of a search, with a bound on its objective minus the optimum."""

    design: Design
    gap: float
    converged: bool
    reason: str
    history: tuple[Iteration, ...]


@dataclass
class Progress:
    """Records iterates, which must be the same on all ranks.

    The tolerance on the gap is absolute for an objective above 1, and relative below.
    """

    comm: MPI.Intracomm
    tolerance: float = 1e-9
    max_iterations: int = 200
    callback: Callable[[Iteration], bool | None] | None = None
    history: list[Iteration] = field(default_factory=list)
    began: float = field(default_factory=perf_counter)

    def allowed(self, design: Design) -> float:
        """The gap at which the search has converged."""
        return max(self.tolerance * min(1.0, design.size), _ROUNDING * design.size)

    def record(self, design: Design, gap: float) -> str | None:
        """Take in an iterate. Returns why the search must end unconverged, if it must."""
        count, support = len(self.history), int((design.weights > 0).sum())
        row = Iteration(count, design.objective, gap, support, design.mass, self.seconds)
        self.history.append(row)
        if count <= 50 or count % 100 == 0:
            bound = f"  gap = {gap:.2e}" if gap == gap else ""
            inform(
                self.comm, "%4d  F = %.10g  support = %d%s", count, row.objective, support, bound
            )
        if interrupts.requested(self.comm):
            return interrupts.REASON
        if self.callback is not None and global_any(self.comm, bool(self.callback(row))):
            return HALTED
        if count >= self.max_iterations:
            return exhausted(self.max_iterations)
        return None

    @property
    def seconds(self) -> float:
        return perf_counter() - self.began

    def end(self, design: Design, gap: float, reason: str = "") -> CertifiedDesign:
        """The result, with the certified `gap` of `design`. `reason` counts if that is too wide."""
        converged = gap <= self.allowed(design)
        reason = "the gap fell below its tolerance" if converged else reason
        return CertifiedDesign(design.support(), gap, converged, reason, tuple(self.history))

    def stall(self, design: Design, gap: float) -> CertifiedDesign:
        """The result of a search that gets no further."""
        if self.allowed(design) < gap <= _NOISE * design.size:
            reason = "the gap is as narrow as rounding allows"
            return CertifiedDesign(design.support(), gap, True, reason, tuple(self.history))
        return self.end(design, gap, STUCK)
