"""Explicit integrators of y' = rate(y) within a set of admissible states.

A state is an array of this rank's entries, with one row for the position and perhaps one for the
velocity. PETSc's TS has no Adams method and SciPy's is serial, and neither projects its stages.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError, optional_number, require_choice
from fem_inverse.parallel import global_max

State = Array
INTEGRATORS = ("euler", "heun", "rk4", "adams")
RTOL, ATOL = 1e-3, 1e-6  # of a step of Adams


class System(Protocol):
    comm: MPI.Intracomm

    def rate(self, y: State) -> State:
        """The derivative by time. Raises `SolveError` where there is none."""

    def project(self, y: State) -> State:
        """The nearest admissible state."""


def euler(system: System, y: State, h: float) -> State:
    return y + h * system.rate(y)


def heun(system: System, y: State, h: float) -> State:
    first = system.rate(y)
    return y + h / 2 * (first + system.rate(system.project(y + h * first)))


def rk4(system: System, y: State, h: float) -> State:
    k = [system.rate(y)]
    for fraction in (0.5, 0.5, 1.0):
        k.append(system.rate(system.project(y + fraction * h * k[-1])))
    return y + h / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3])


def semi_implicit(system: System, y: State, h: float) -> State:
    """Euler's step for the velocity, and then with the new velocity for the position."""
    velocity = y[1] + h * system.rate(y)[1]
    return np.array([y[0] + h * velocity, velocity])


_SCHEMES: dict[str, Callable[[System, State, float], State]] = {
    "euler": euler,
    "heun": heun,
    "rk4": rk4,
    "semi-implicit": semi_implicit,
}


class Integrator:
    """A one-step method, or the Adams-Bashforth-Moulton pair with steps of its own choice."""

    def __init__(self, name: str, rtol: float, atol: float, *others: str) -> None:
        require_choice("integrator", name, (*INTEGRATORS, *others))
        self.name, self.adaptive = name, name == "adams"
        self.rtol = optional_number("rtol", rtol) or RTOL
        self.atol = optional_number("atol", atol) or ATOL
        self.restart()

    @property
    def accuracy(self) -> float:
        """The relative error of the rates that a flow can bear while it tunes itself."""
        return min(self.rtol, 0.01) if self.adaptive else 0.01

    def restart(self) -> None:
        """Forget the past, since the next step does not continue it."""
        self._rates: list[State] = []
        self._times, self._step = np.zeros(1), 0.0

    def advance(self, system: System, y: State, h: float) -> tuple[State, float]:
        """The next state and the step to it. For Adams `h` is only the first step to try."""
        if not self.adaptive:
            return system.project(_SCHEMES[self.name](system, y, h)), h
        self._rates = [system.rate(y), *self._rates][: len(self._times)]
        h = self._step or h
        for rejections in range(40):
            try:
                new, error = self._adams(system, y, h)
            except SolveError:
                error = np.inf
            factor = 0.8 * max(error, 1e-10) ** (-1 / (len(self._times) + 1))
            if error <= 1:
                self._times = np.append(0.0, self._times - h)[:3]
                self._step = h * min(factor, 1.0 if rejections else 2.0)
                return new, h
            h *= max(0.2, factor)
            if rejections == 2:  # a kink, as at a bound, makes the past useless
                self._rates, self._times = self._rates[:1], self._times[:1]
        raise SolveError("no step is short enough for rtol and atol")

    def _adams(self, system: System, y: State, h: float) -> tuple[State, float]:
        """A step of order up to four, and its error as a multiple of what is allowed."""

        def integral(times: Array, rates: list[State]) -> State:
            powers = np.vander(times / h, increasing=True).T
            weights = np.linalg.solve(powers, h / np.arange(1, len(times) + 1))
            return system.project(y + np.tensordot(weights, rates, 1))

        predicted = integral(self._times, self._rates)
        new = integral(np.append(h, self._times), [system.rate(predicted), *self._rates])
        error = abs(new - predicted)
        absolute = global_max(system.comm, error / (self.atol + self.rtol * abs(new)))
        # The error must also be small beside the move, or the state would hover around its
        # equilibrium at the distance of the tolerance.
        move = 0.2 * global_max(system.comm, abs(new - y)) + 1e-14 * global_max(system.comm, abs(y))
        ratio = max(absolute, global_max(system.comm, error) / move if move else 0.0)
        if ratio <= 1:
            system.rate(new)  # a step to where the flow cannot go on is no step
        return new, ratio
