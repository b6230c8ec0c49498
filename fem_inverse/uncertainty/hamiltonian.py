"""Hamiltonian Monte Carlo around a normal approximation, whose own motion is a rotation.

After Beskos, Pinski, Sanz-Serna and Stuart (2011). Positions are this rank's entries of the
distance from the most probable one. All calls are collective.
"""

from collections.abc import Callable, Sequence
from math import ceil, exp, inf, log, sqrt
from typing import Any, NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.uncertainty.walls import Walls

type Potential = Callable[[Array], tuple[float, Array] | None]
"""Minus the log density and its derivative, or None where the density is zero."""

WARM_UP = 200
"""Iterations of each chain that tune it, and are not kept."""

_ACCEPTANCE = 0.75
_ANGLE = 1.5  # of a trajectory, for a target as wide as its approximation
_WINDOWS = 30, 70, 130  # the iterations after which the widths are compared
_MOST_STEPS = 150
_SHARES = 1, 1, 0.4  # of the step, in turn. Without short ones, a chain sticks in a narrow tail.


class Normal(Protocol):
    """With the covariance P."""

    def times(self, duals: Array) -> Array: ...

    def deviations(self, seed: int, samples: Sequence[int]) -> Array: ...

    def energy(self, x: Array) -> float: ...


class _Place(NamedTuple):
    x: Array
    potential: float
    force: Array  # P U' - (x - centre), which vanishes if the approximation is exact


class Chain:
    """Its course depends on the seed and its `number` alone.

    Attributes
    ----------
    tuning : dict
        All numbers that it needs to go on, beside `x` and `spreads`.
    spreads : ndarray
        The sums of x, its square and that of the velocity, over a window of the warm-up.
    """

    def __init__(
        self,
        potential: Potential,
        normal: Normal,
        walls: Walls,
        seed: int,
        number: int,
        comm: MPI.Intracomm,
    ) -> None:
        self._potential, self._normal, self._walls, self._comm = potential, normal, walls, comm
        self._seed = int(np.random.default_rng([seed, number]).integers(2**62))
        self.tuning: dict[str, Any] = {"step": 0.7, "angle": _ANGLE, "since": 0}
        self.tuning |= {"iteration": 0, "gradients": 0, "accepted": 0.0}
        start = normal.deviations(self._seed, [0])[:, 0]
        self.spreads = np.zeros((3, len(start)))
        places = (self._place(walls.inside(share * start)) for share in (1, 0.5, 0.1, 0))
        self._here = next(place for place in places if place is not None)

    @property
    def x(self) -> Array:
        return self._here.x

    @property
    def potential(self) -> float:
        return self._here.potential

    def move_to(self, x: Array) -> None:
        self._here = self._place(x) or _Place(x, inf, x)

    def _place(self, x: Array) -> _Place | None:
        self.tuning["gradients"] += 1
        if (found := self._potential(x)) is None:
            return None
        return _Place(
            x, found[0], self._normal.times(found[1][:, None])[:, 0] - x + self._walls.centre
        )

    def advance(self) -> None:
        tuning = self.tuning
        tuning["iteration"] = k = tuning["iteration"] + 1
        random = np.random.default_rng([self._seed, k])
        velocity = self._normal.deviations(self._seed, [k])[:, 0]
        angle = tuning["angle"] * random.uniform(0.7, 1.3)
        count = ceil(angle / tuning["step"] / _SHARES[k % 3] / random.uniform(0.8, 1.2))
        end, chance = self._trajectory(velocity, angle / count, min(count, _MOST_STEPS))
        if random.random() < chance:
            self._here = end
        if k <= WARM_UP:
            self._tune(chance, velocity)
        else:
            tuning["accepted"] += chance

    def _trajectory(self, v: Array, h: float, steps: int) -> tuple[_Place, float]:
        """Its end, and the chance to accept that."""
        here, energy = self._here, self._here.potential + self._normal.energy(v)
        for _ in range(steps):
            moved = self._walls.rotated(here.x, v - h / 2 * here.force, h)
            there = moved and self._place(moved[0])
            if not (moved and there and there.potential < energy + 1000):
                return self._here, 0.0
            here, v = there, moved[1] - h / 2 * there.force
        change = here.potential + self._normal.energy(v) - energy
        return here, exp(-max(change, 0.0)) if change < inf else 0.0

    def _tune(self, chance: float, velocity: Array) -> None:
        """The step by Robbins and Monro, and the angle by how much wider the target is."""
        tuning, k = self.tuning, self.tuning["iteration"]
        gain = 1 / sqrt(k if k < _WINDOWS[-1] else 3 * k - 2 * _WINDOWS[-1])
        tuning["step"] = exp(min(log(tuning["step"]) + 2 * gain * (chance - _ACCEPTANCE), 0.3))
        self.spreads += [self.x, self.x**2, velocity**2]
        if k in _WINDOWS:
            mean, square, usual = self.spreads / (k - tuning["since"])
            ratios = (square - mean**2)[usual > 0] / usual[usual > 0]
            total, count = self._comm.allreduce(np.array([np.square(ratios).sum(), len(ratios)]))
            tuning["angle"] = _ANGLE * max((total / max(count, 1)) ** 0.25, 1.0)
            tuning["since"], self.spreads = k, 0 * self.spreads
