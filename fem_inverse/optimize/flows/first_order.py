"""Flows of first order, m' = D(m): along the gradient, Newton's direction, or their blend."""

from functools import partial

from petsc4py import PETSc

from fem_inverse.errors import optional_number
from fem_inverse.optimize.flows.directions import Direction
from fem_inverse.optimize.flows.integrators import ATOL, RTOL, Integrator
from fem_inverse.optimize.flows.trajectory import NO_STEP, Trajectory
from fem_inverse.optimize.line_search import descends, rounding
from fem_inverse.optimize.progress import Progress
from fem_inverse.optimize.protocol import Minimum
from fem_inverse.optimize.spectrum import Geometry

# The steps with which the integrators damp y' = -y most.
_BEST_STEP = {"euler": 1.0, "heun": 1.0, "rk4": 1.596, "adams": 0.1}


def flow(
    direction: str,
    /,
    progress: Progress,
    start: PETSc.Vec,
    *,
    hessian: str = "auto",
    product: str = "problem",
    integrator: str = "euler",
    step: float | None = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    threshold: float | None = None,
    eigenvalue: str = "smallest",
) -> Minimum:
    """Minimise by following the "gradient", "newton" or "blended" direction until it vanishes.

    With a `step` the equation is integrated as it stands, and may diverge. Without, each step is
    fitted to the curvature along the last one, and shortened until the objective falls.
    `rtol` and `atol` are those of the "adams" integrator, and `threshold` and `eigenvalue` those
    of the blend.
    """
    geometry = Geometry(progress.objective, product, hessian)
    force = Direction(direction, geometry, progress.bounds, threshold, eigenvalue)
    scheme, step = Integrator(integrator, rtol, atol), optional_number("step", step)
    path = Trajectory(force, progress, start)
    if step is not None:
        return path.follow(scheme, step)
    force.accuracy = scheme.accuracy
    return path.result or _descend(path, scheme)


def _descend(path: Trajectory, scheme: Integrator) -> Minimum:
    best = _BEST_STEP[scheme.name]
    h, rejections = best / path.direction.decay(path.here, "largest"), 0
    while path.result is None:
        here = path.here
        if found := path.attempt(scheme, h):
            y, there, h = found
            level = scheme.adaptive and there.value <= here.value + rounding(here)
            if level or descends(here, there):
                path.accept(y, there, h)
                decay = None if scheme.adaptive else path.direction.decay_along(here, there)
                h, rejections = best / decay if decay else 2 * h, 0
                continue
        if rejections == 30:
            return path.progress.end(NO_STEP)
        h, rejections = 0.4 * h, rejections + 1
        scheme.restart()
    return path.result


gradient_flow, newton_flow = partial(flow, "gradient"), partial(flow, "newton")
blended_flow = partial(flow, "blended")
