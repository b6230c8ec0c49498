"""Newton's method on the optimality system of one mesh, with its safeguards."""

from math import inf, sqrt

import numpy as np

from fem_inverse.adaptivity.kkt import KKTPoint, KKTVector
from fem_inverse.adaptivity.problem import Controls
from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError
from fem_inverse.optimize.box_step import BoxStep, box_step
from fem_inverse.optimize.line_search import ARMIJO, backtrack
from fem_inverse.optimize.progress import STALLED

_RESOLVED = 1e-11  # the relative error of an iterate that has converged


class Newton:
    """Steps on one mesh from `point`, which is always the latest iterate. Collective.

    Attributes
    ----------
    regular : bool
        Whether the last step was Newton's own, so that the error estimates can be trusted.
    """

    def __init__(
        self, point: KKTPoint, controls: Controls, damping: float, *, feasible: bool = False
    ) -> None:
        self.point, self._controls, self._damping = point, controls, damping
        self.steps, self.regular = 0, False
        self._feasible = feasible  # whether state and adjoint are solved for the control
        self._size = self._error = inf
        self._planned: tuple[KKTPoint, BoxStep] | None = None
        self._turn, self._opening = 0, 0.0  # the group that moves, and the size of its first step

    def plan(self, group: Array | None = None) -> BoxStep:
        """The step of the control from the present point, of all entries or only of a group."""
        if group is not None and len(self._controls.groups) > 1:
            return self._box_step(group)
        if self._planned is None or self._planned[0] is not self.point:
            self._planned = self.point, self._box_step(None)
        return self._planned[1]

    def _box_step(self, group: Array | None) -> BoxStep:
        point, limits = self.point, self._controls
        low, high = limits.lower - point.w.q, limits.upper - point.w.q
        if group is not None:
            low, high = np.where(group, low, 0), np.where(group, high, 0)
        escape = 1e-3 * abs(point.objective) or 1e-3
        return box_step(point.hessian, point.reduced[1], low, high, limits.caps, escape)

    @property
    def residual(self) -> float:
        """The Euclidean norm of the residual, without the controls that a bound holds."""
        b = self.point.residual
        return sqrt(b.u.dot(b.u) + b.lam.dot(b.lam) + np.sum(b.q[self.plan().free] ** 2))

    def converged(self, tolerance: float | None) -> bool:
        """By the residual; or else, free of units, by the error that the last step has left."""
        plan = self.plan()
        if plan.indefinite:
            return False
        if tolerance is not None:
            return self.residual <= tolerance and self._relative(plan.step) <= 1e-3
        joint = len(self._controls.groups) == 1 or self._relative(plan.step) ** 2 <= _RESOLVED
        return self._error <= _RESOLVED and joint

    def advance(self) -> None:
        """Take a step. Raises `SolveError` if none can be found."""
        plan, step, size = self._propose()
        self.regular = not (plan.indefinite or plan.capped or size > min(1, 2 * self._size))
        moved = self._attempt(step) if self.regular else None
        if moved is None:
            self.regular = False
            if not self._feasible:
                kkt, w = self.point.kkt, self.point.w
                self.point = kkt.with_adjoint(kkt.solve_state(w.q, w.u))
                plan, step, size = self._propose()
            moved = self._backtrack(step)
        self.point, self._feasible, self.steps = moved, not self.regular, self.steps + 1
        self._size, self._error = size, size * (1 - self._damping + size)
        self._opening = self._opening or size
        if len(self._controls.groups) > 1 and size <= max(1e-2 * self._opening, _RESOLVED):
            self._turn, self._opening, self._size = self._turn + 1, 0.0, inf

    def _propose(self) -> tuple[BoxStep, KKTVector, float]:
        point, groups = self.point, self._controls.groups
        plan = self.plan(groups[self._turn % len(groups)])
        step = point.complete(point.residual, point.reduced[0], plan.step)
        change = step.u.norm()
        size = change and change / max(point.w.u.norm(), 1e-3 * change)
        return plan, step, max(size, self._relative(plan.step))

    def _relative(self, dq: Array) -> float:
        """A control's step relative to the control, or by its effect on the objective if less."""
        point = self.point
        curvature = abs(point.hessian.diagonal())
        reach = sqrt(abs(point.objective)) / np.sqrt(np.where(curvature > 0, curvature, inf))
        return float(
            np.max(abs(dq) / (abs(point.w.q) + reach + 1e-30 * abs(dq)).clip(min=1e-300), initial=0)
        )

    def _moved(self, step: KKTVector, length: float) -> KKTVector:
        w, limits = self.point.w.plus(step, length), self._controls
        q = w.q.clip(limits.lower, limits.upper)
        for bound in limits.lower, limits.upper:  # which a step reaches only to rounding
            q = np.where(abs(q - bound) <= 1e-14 * (abs(q) + abs(step.q)), bound, q)
        return KKTVector(w.u, q, w.lam)

    def _attempt(self, step: KKTVector) -> KKTPoint | None:
        try:
            point = KKTPoint(self.point.kkt, self._moved(step, self._damping)).checked()
            point.hessian, point.reduced  # noqa: B018 (fail here, where there is a way back)
        except SolveError:
            return None
        return point

    def _backtrack(self, step: KKTVector) -> KKTPoint:
        """Armijo's rule on the objective, with the state solved for each trial."""
        here, kkt = self.point, self.point.kkt
        if not step.q.any():
            return here
        decrease = min(float(here.reduced[1] @ step.q), 0.0)

        def trial(t: float) -> KKTPoint | None:
            moved = self._moved(step, t * self._damping)
            w = kkt.solve_state(moved.q, moved.u)
            allowed = ARMIJO * t * self._damping * decrease + 1e-12 * abs(here.objective)
            return kkt.with_adjoint(w) if kkt.objective(w) - here.objective <= allowed else None

        if (found := backtrack(trial, trials=50)) is None:
            raise SolveError(STALLED)
        return found
