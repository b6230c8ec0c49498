"""A flow as a system of ordinary differential equations, and its integration as it stands."""

import numpy as np
from petsc4py import PETSc

from fem_inverse.errors import SolveError
from fem_inverse.optimize.flows.directions import Direction
from fem_inverse.optimize.flows.integrators import Integrator, State
from fem_inverse.optimize.line_search import rounding
from fem_inverse.optimize.progress import Progress
from fem_inverse.optimize.protocol import Minimum, Point
from fem_inverse.parallel import global_any
from fem_inverse.petsc.algebra import as_vector

NO_STEP = "no step of the flow lowers the objective"

_BLOW_UP = 1e6  # a change of the objective, relative to its first value, that means divergence
_PATIENCE = 50  # steps above that value that mean the same


def plunges(m: PETSc.Vec, trial: PETSc.Vec) -> bool:
    """Whether a step more than halves an entry of a positive vector.

    Near zero a coefficient meets poles of the objective, among which a descent gets stuck. A little
    slack lets short steps reach a minimiser that has negative entries.
    """
    return bool(m.min()[1] > 0 and (trial - 0.5 * m).min()[1] < -0.01 * m.max()[1])


class Trajectory:
    """m' = D(m), or m'' + friction m' = gain D(m) for a state with a velocity.

    `here` is the latest iterate, `y` its state, and `result` is set once it is the last.
    """

    def __init__(
        self, direction: Direction, progress: Progress, start: PETSc.Vec, *, inertia: bool = False
    ) -> None:
        self.direction, self.progress, self.comm = direction, progress, start.comm.tompi4py()
        progress.riesz = direction.geometry.riesz
        self.friction = self.gain = 1.0
        self.here = self._latest = self.progress.start(start)
        self.y = np.zeros((1 + inertia, start.local_size))
        self.y[0] = self.here.m.array_r
        self._known: list[tuple[Point, State]] = []
        self._counted = 0
        self.result = self.progress.record(self.here)

    def point(self, y: State) -> Point:
        """The objective at a state's position. Raises `SolveError` unless all is finite."""
        if global_any(self.comm, ~(abs(y) < 1e100)):
            raise SolveError("the state is out of range")
        m = as_vector(y[0], self.here.m)
        for known in (self.here, self._latest):
            if known.m.equal(m):
                return known
        point = self.progress.objective.at(m, self.here)
        if not np.isfinite(point.value):
            raise SolveError("the objective is not finite")
        self._latest = point
        return point

    def rate(self, y: State) -> State:
        point = self.point(y)
        force = next((force for known, force in self._known if known is point), None)
        if force is None:
            force = self.direction(point).array_r.copy()
            self._known = [(p, f) for p, f in self._known if p is self.here] + [(point, force)]
        return np.array(
            [force] if len(y) == 1 else [y[1], self.gain * force - self.friction * y[1]]
        )

    def project(self, y: State) -> State:
        """Clip the position. What runs into a bound loses its velocity."""
        (lower, upper), y = self.progress.bounds.arrays, y.copy()
        y[0] = np.clip(y[0], lower, upper)
        y[1:] *= ~(((y[0] <= lower) & (y[1:] < 0)) | ((y[0] >= upper) & (y[1:] > 0)))
        return y

    def attempt(self, integrator: Integrator, h: float) -> tuple[State, Point, float] | None:
        """The next state, its point and the step to it; None if that step is unsafe."""
        try:
            y, h = integrator.advance(self, self.y, h)
            if plunges(self.here.m, as_vector(y[0], self.here.m)):
                return None
            return y, self.point(y), h
        except SolveError:
            return None

    def accept(self, y: State, point: Point, h: float) -> None:
        self.y, self.here = y, point
        drift = as_vector(y[1] / self.friction, point.m) if len(y) > 1 else None
        inner = self.direction.cg.iterations - self._counted
        self._counted += inner
        self.result = self.progress.record(point, h, inner, drift)

    def follow(self, integrator: Integrator, h: float) -> Minimum:
        """Integrate with no safeguard, until the flow comes to rest or is seen to diverge.

        An exact flow from rest never rises above its start, so one that stays there has diverged.
        """
        first, ceiling = self.here.value, self.here.value + rounding(self.here)
        reach, above = _BLOW_UP * max(abs(first), self.progress.excess), 0

        def diverged(sign: str) -> Minimum:
            cure = "shorten the step, or leave the flow to tune itself"
            return self.progress.end(f"the flow diverged ({sign}); {cure}")

        while self.result is None:
            try:
                y, taken = integrator.advance(self, self.y, h)
                point = self.point(y)
                if abs(point.value - first) > reach:
                    return diverged(f"the objective went from {first:.3g} to {point.value:.3g}")
                if not np.isfinite(point.derivative.norm()):
                    return diverged("the gradient is not finite")
            except SolveError as error:
                return diverged(str(error).rstrip("."))
            self.accept(y, point, taken)
            above = above + 1 if point.value > ceiling else 0
            if above == _PATIENCE or (above and self.result and self.result.converged):
                return diverged("the objective stays above its first value")
        return self.result
