"""The heavy ball with friction, m'' + friction m' = gain D(m)."""

from collections import deque
from math import factorial, sqrt

import numpy as np
from petsc4py import PETSc

from fem_inverse.errors import optional_number
from fem_inverse.optimize.flows.directions import Direction, far_apart
from fem_inverse.optimize.flows.integrators import ATOL, RTOL, Integrator
from fem_inverse.optimize.flows.trajectory import NO_STEP, Trajectory
from fem_inverse.optimize.line_search import rounding
from fem_inverse.optimize.progress import Progress
from fem_inverse.optimize.protocol import Minimum
from fem_inverse.optimize.spectrum import Geometry

# Each integrator's order, and the friction and gain that put the roots of
# x^2 + friction x + gain on zeros of its stability polynomial.
_DEADBEAT = {"euler": (1, 2.0, 1.0), "heun": (2, 2.0, 2.0), "rk4": (4, 3.4589, 3.7813)}


def heavy_ball(
    progress: Progress,
    start: PETSc.Vec,
    *,
    hessian: str = "auto",
    product: str = "problem",
    direction: str = "gradient",
    integrator: str | None = None,
    step: float | None = None,
    friction: float | None = None,
    gain: float | None = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    threshold: float | None = None,
    eigenvalue: str = "smallest",
) -> Minimum:
    """Minimise by letting a ball roll from rest, driven by the direction of one of the flows.

    With a `step`, `friction` or `gain` the equation is integrated as it stands, by default with
    Euler steps of 1, and may diverge. With none, friction and gain follow the Hessian's spectrum,
    and a ball that climbs is stopped. The default integrator is then "semi-implicit", which is
    Polyak's method.
    """
    step, friction, gain = map(
        optional_number, ("step", "friction", "gain"), (step, friction, gain)
    )
    given = bool(step or friction or gain)
    if integrator is None:
        integrator = "euler" if given else "semi-implicit"
    scheme = Integrator(integrator, rtol, atol, "semi-implicit")
    geometry = Geometry(progress.objective, product, hessian)
    force = Direction(direction, geometry, progress.bounds, threshold, eigenvalue)
    path = Trajectory(force, progress, start, inertia=True)
    if not given:
        force.accuracy = scheme.accuracy
        return path.result or _self_tuned(path, scheme)
    h = step or 1.0
    if friction is None or gain is None:
        alpha, beta = best_friction_and_gain(integrator, *_decay_rates(path))
        alpha, beta = alpha / h, beta / h**2
        gain = gain or beta * min((friction or alpha) / alpha, 1.0) ** 2
        friction = friction or alpha * sqrt(gain / beta)
    path.friction, path.gain = friction, gain
    return path.follow(scheme, h)


def best_friction_and_gain(integrator: str, low: float, high: float) -> tuple[float, float]:
    """The friction and gain with which steps of 1 best damp all rates from `low` to `high`."""
    if integrator == "semi-implicit":
        root = sqrt(high) + sqrt(low)
        return 1 - ((sqrt(high) - sqrt(low)) / root) ** 2, 4 / root**2
    if integrator == "adams":
        return 2 * sqrt(low / high), 1 / high
    order, friction, gain = _DEADBEAT[integrator]
    if low == high:
        return friction, gain / high
    alpha, beta, rate = np.ix_(
        np.geomspace(0.01, 4, 60), np.geomspace(0.1, 6, 40) / high, np.geomspace(low, high, 16)
    )
    roots = -alpha / 2 + np.multiply.outer([-1, 1], np.sqrt(alpha**2 / 4 - beta * rate + 0j))
    growth = abs(np.polyval([1 / factorial(k) for k in range(order, -1, -1)], roots)).max((0, 3))
    i, j = np.unravel_index(growth.argmin(), growth.shape)
    return float(alpha.flat[i]), float(beta.flat[j])


def _decay_rates(path: Trajectory) -> tuple[float, float]:
    """An interval that holds the rates of the flow here, with a margin where it is estimated."""
    if path.direction.weight(path.here) == 1:
        return 1.0, 1.0
    low, high = sorted(path.direction.decay(path.here, end) for end in ("smallest", "largest"))
    return max(0.9 * low, 1e-8 * high), 1.1 * high


def _self_tuned(path: Trajectory, scheme: Integrator) -> Minimum:
    """Roll in stages, each with a friction and gain of its own.

    The objective may rise, but not above its values of the last period. A ball that would is
    stopped, and if that happens as it sets off, the next stage assumes a greater curvature.
    """
    caution, age, measured = 1.0, 0, None
    recent = deque([path.here.value])
    while path.result is None:
        if measured is not path.here:
            measured, (low, high) = path.here, _decay_rates(path)
        path.friction, gain = best_friction_and_gain(scheme.name, low, caution * high)
        period = 4 + min(int(2 * sqrt(high / low)), 50)
        recent = deque(recent, maxlen=period + 4)
        for count in range(period * (10 if scheme.adaptive else 1)):
            # Polyak's full gain would throw the stiff modes uphill from rest.
            from_rest = age == 0 and scheme.name == "semi-implicit"
            path.gain = gain / (2 - path.friction) if from_rest else gain
            found = path.attempt(scheme, 1.0)
            if found is None or found[1].value > max(recent) + rounding(path.here):
                caution *= 3 if age < 2 else 1
                path.y[1], age, recent = 0.0, 0, deque([path.here.value])
                scheme.restart()
                break
            path.accept(*found)
            recent.append(path.here.value)
            age += 1
            if path.result or (count % 2 and far_apart(path.here, measured)):
                caution = max(1.0, caution / 3)
                break
        else:
            caution = max(1.0, caution / 3)
        if caution > 1e14:
            return path.progress.end(NO_STEP)
    return path.result
