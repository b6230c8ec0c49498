"""Pseudo-transient continuation: implicit Euler steps of the gradient flow that grow longer."""

from petsc4py import PETSc

from fem_inverse.arrays import Mask
from fem_inverse.errors import optional_number
from fem_inverse.optimize.flows.trajectory import NO_STEP, plunges
from fem_inverse.optimize.krylov import conjugate_gradients
from fem_inverse.optimize.line_search import attempt, descends
from fem_inverse.optimize.progress import Progress
from fem_inverse.optimize.protocol import Minimum, Point
from fem_inverse.optimize.spectrum import Geometry
from fem_inverse.petsc.algebra import masked


def pseudo_transient(
    progress: Progress,
    start: PETSc.Vec,
    *,
    hessian: str = "auto",
    product: str = "problem",
    step: float | None = None,
) -> Minimum:
    """Minimise by steps s from (H + M / dt) s = -g, where M is the matrix of the product.

    `step` is the first dt, which then grows as the gradient falls. A step that meets negative
    curvature or fails to lower the objective is tried again with a quarter of dt. From then on,
    and from the start if no `step` is given, dt at least doubles with each success.
    """
    objective, step = progress.objective, optional_number("step", step)
    geometry = Geometry(objective, product, hessian)
    progress.riesz = geometry.riesz
    here = progress.start(start)
    if result := progress.record(here):
        return result
    dt = step or 10 / (abs(geometry.eigenpair(here, "largest", progress.free)[0]) or 1.0)
    rtol, growth = (1e-6, 0.0) if step else (0.01, 2.0)
    while True:
        inner = 0
        for _ in range(60):
            move, count, indefinite = _implicit_step(geometry, here, progress.free, dt, rtol)
            inner += count
            if not indefinite:
                trial = progress.bounds.project(here.m + move)
                there = None if plunges(here.m, trial) else attempt(objective, trial, here)
                if there is not None and descends(here, there):
                    break
            dt, growth = dt / 4, 2.0
        else:
            return progress.end(NO_STEP)
        assert there is not None
        if result := progress.record(here := there, dt, inner):
            return result
        old, new = (row.gradient_norm for row in progress.history[-2:])
        dt = min(dt * max(old / new, growth), 1e100)


def _implicit_step(
    geometry: Geometry, point: Point, free: Mask, dt: float, rtol: float
) -> tuple[PETSc.Vec, int, bool]:
    """Solve (H + M / dt) s = -g on the free entries. The problem's M is known by its inverse."""
    inverse_only, hessian = geometry.product == "problem", geometry.curvature(point)

    def operator(dm: PETSc.Vec) -> PETSc.Vec:
        PETSc.garbage_cleanup(dm.comm)
        return masked(hessian(dm) if inverse_only else hessian(dm) + geometry.metric(dm) / dt, free)

    return conjugate_gradients(
        operator,
        masked(-point.derivative, free),
        lambda dual: masked(point.precondition(dual), free),
        PETSc.Vec.dot,
        lambda _: rtol,
        shift=inverse_only / float(dt),
    )
