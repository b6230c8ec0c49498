"""The planar reach of a hand with muscles of second order, after Todorov (2005)."""

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.errors import InputError, real_array, require_number
from fem_inverse.sensorimotor.parameters import Cost, Noise, Parameter
from fem_inverse.sensorimotor.system import System

STATES = ("x", "y", "vx", "vy", "fx", "fy", "gx", "gy", "target_x", "target_y")
_COSTS = 1, 1, 0.04, 0.04, 4e-4, 4e-4, 1e-5 / 42, 1e-5 / 42
_SENSING = 0.02, 0.02, 0.2, 0.2, 1, 1
PAPER_THETA = *_COSTS, *[0] * 8, *_SENSING, 0.5, 0.1


def planar_reach(
    target: ArrayLike = (0.1, 0.1),
    steps: int = 41,
    *,
    dt: float = 0.01,
    mass: float = 1.0,
    tau: float = 0.04,
) -> System:
    """A reach from rest at the origin, with the paper's 24 parameters. In SI units.

    Position, velocity and force are observed with noise, and the control drives the force through
    two filters of time constant `tau`. Position and velocity are measured.
    """
    goal = real_array("target", target)
    if goal.shape != (2,) or not 0 < np.linalg.norm(goal) < np.inf:
        raise InputError(f"The target must be two numbers, away from the origin, not {target!r}.")
    dt, mass = require_number("dt", dt), require_number("mass", mass)
    if require_number("tau", tau) < dt:
        raise InputError(f"The step dt = {dt:g} must not exceed the time constant tau = {tau:g}.")
    lag = dt / tau
    axis = np.diag([1, 1, 1 - lag, 1 - lag, 1]) + np.diag([dt, dt / mass, lag, 0], 1)
    A, B = np.kron(axis, np.eye(2)), np.kron([[0], [0], [0], [lag], [0]], np.eye(2))
    H, errors = np.eye(6, 10), np.eye(6, 10) - np.eye(6, 10, 8)

    def entry(k: int, size: int) -> ArrayLike:
        return np.diag(np.eye(size)[k])

    parameters: list[Parameter] = [
        *(
            Cost(f"cost_{STATES[k]}", terminal=np.outer(e, e), floor=1e-6)
            for k, e in enumerate(errors)
        ),
        *(
            Cost(f"effort_{STATES[k]}", control=entry(k, 2), lower=1e-10, floor=1e-10)
            for k in range(2)
        ),
        *(
            Noise(f"process_{STATES[k]}", process=entry(k, 10), floor=1e-5 * 10 ** (k // 2))
            for k in range(8)
        ),
        *(
            Noise(f"sensing_{STATES[k]}", sensing=entry(k, 6), lower=1e-10, floor=1e-4)
            for k in range(6)
        ),
        Noise("control_noise", control=[B, B @ [[0, 1], [-1, 0]]], floor=1e-2),
        Noise("state_noise", state=[H], floor=1e-2),
    ]
    # Across a reach along one axis the mean hardly changes, so there is no variance to account for.
    least = 0.15 * np.linalg.norm(goal)
    across = [name for name, part in zip("xy", goal, strict=True) if abs(part) < least]
    return System(
        A,
        B,
        H,
        steps=steps,
        start=np.r_[np.zeros(8), goal],
        parameters=parameters,
        measured={name: k for k, name in enumerate(STATES[:4])},
        dt=dt,
        weights={f"mean_{kind}{name}": 0.0 for name in across for kind in ("", "v")},
    )
