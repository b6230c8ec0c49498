"""Pseudo-transient continuation: implicit Euler steps of the gradient flow that grow longer."""

from petsc4py import PETSc

from fem_inverse.arrays import Mask
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.checks import positive_or_none
from fem_inverse.optimize.flows.trajectory import NO_STEP, plunges
from fem_inverse.optimize.krylov import RecyclingCG
from fem_inverse.optimize.line_search import attempt, descends
from fem_inverse.optimize.progress import Progress
from fem_inverse.optimize.protocol import Minimum, Monitor, Objective, Point, Stopping
from fem_inverse.optimize.spectrum import Geometry
from fem_inverse.petsc.algebra import masked


def pseudo_transient(
    objective: Objective,
    start: PETSc.Vec,
    *,
    bounds: Bounds | None = None,
    stopping: Stopping | None = None,
    monitor: Monitor | None = None,
    hessian: str = "auto",
    product: str = "problem",
    step: float | None = None,
) -> Minimum:
    """Minimise by steps s from (H + M / dt) s = -g, where M is the matrix of the product.

    `step` is the first dt, which then grows as the gradient falls. A step that meets negative
    curvature or fails to lower the objective is tried again with a quarter of dt. From then on,
    and from the start if no `step` is given, dt at least doubles with each success.
    """
    geometry, step = Geometry(objective, product, hessian), positive_or_none("step", step)
    progress = Progress(objective, bounds, stopping, monitor, riesz=geometry.riesz)
    here = progress.start(start)
    if result := progress.record(here):
        return result
    dt = step or 10 / (abs(geometry.eigenpair(here, "largest", progress.free)[0]) or 1.0)
    solver, growth = _ImplicitStep(geometry, 1e-6 if step else 0.01), 0.0 if step else 2.0
    while True:
        before = solver.iterations
        for _ in range(60):
            if (move := solver.solve(here, progress.free, dt)) is not None:
                trial = progress.bounds.project(here.m + move)
                there = None if plunges(here.m, trial) else attempt(objective, trial, here)
                if there is not None and descends(here, there):
                    break
            dt, growth = dt / 4, 2.0
        else:
            return progress.end(NO_STEP)
        assert there is not None
        if result := progress.record(here := there, dt, solver.iterations - before):
            return result
        old, new = (row.gradient_norm for row in progress.history[-2:])
        dt = min(dt * max(old / new, growth), 1e100)


class _ImplicitStep:
    """Solves (H + M / dt) s = -g on the free entries, or gives None where that is indefinite."""

    def __init__(self, geometry: Geometry, rtol: float) -> None:
        self.geometry, self.rtol, self.iterations = geometry, rtol, 0

    def solve(self, point: Point, free: Mask, dt: float) -> PETSc.Vec | None:
        if self.geometry.product == "problem":
            return self._shifted_cg(point, free, dt)
        cg, curvature = RecyclingCG(memory=0), self.geometry.curvature(point)
        move = cg.solve(
            lambda dm: curvature(dm) + self.geometry.metric(dm) / dt,
            -point.derivative,
            point.precondition,
            free,
            self.rtol,
        )
        self.iterations += cg.iterations
        return None if cg.indefinite else move

    def _shifted_cg(self, point: Point, free: Mask, dt: float) -> PETSc.Vec | None:
        """CG where only the inverse of M is known. M times the direction has a recurrence too."""
        move, residual = 0.0 * point.m, masked(-point.derivative, free)
        direction, dual = self.geometry.gradient(point, residual, free), residual.copy()
        size = first = residual.dot(direction)
        for _ in range(300):
            if size <= self.rtol**2 * first:
                break
            action = masked(self.geometry.curvature(point)(direction), free) + dual / dt
            self.iterations += 1
            if not (curvature := direction.dot(action)) > 0:
                return None
            move.axpy(size / curvature, direction)
            residual.axpy(-size / curvature, action)
            smoothed = self.geometry.gradient(point, residual, free)
            size, before = residual.dot(smoothed), size
            direction.aypx(size / before, smoothed)
            dual.aypx(size / before, residual)
            PETSc.garbage_cleanup(point.m.comm)
        return move
