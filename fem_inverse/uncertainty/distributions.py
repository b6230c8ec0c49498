"""What a posterior answers, from a normal approximation or from draws. All calls are collective."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.identification.likelihood import places_of
from fem_inverse.standard_errors import StandardErrors, band, quantiles
from fem_inverse.uncertainty.goals import Goal, Interval
from fem_inverse.uncertainty.laplace import Laplace

_BLOCK = 32
_SOLVED = 1000  # draws for which a goal of the state is evaluated


class Nodal(NamedTuple):
    """This rank's entries. `std` is that of the unknown, and the rest is of the parameter."""

    mean: Array
    std: Array
    lower: Array
    upper: Array


class Approximation:
    def __init__(self, laplace: Laplace) -> None:
        self.laplace, self.point = laplace, laplace.point
        self._freedom = laplace.numbers.noise.freedom

    def nodal(self, level: float) -> Nodal | None:
        if not self.laplace.has_deviations:
            return None
        value, std = self.point.parameter.array_r.copy(), np.sqrt(self.laplace.variances())
        logarithmic = self.point.problem.in_logarithm
        ends = band(value, std * self.point._slope.array_r, logarithmic, level, self._freedom)
        return Nodal(value, std, *ends)

    def standard_errors(self) -> StandardErrors:
        return self.laplace.numbers.standard_errors()

    def unknowns(self, count: int, seed: int) -> Iterator[Array]:
        for first in range(0, count, _BLOCK):
            numbers = range(first, min(first + _BLOCK, count))
            yield from self.point.m.array_r + self.laplace.deviations(seed, numbers).T

    def interval(self, goal: Goal, level: float) -> Interval:
        value, slope = goal.linearised(self.point)
        std = float(np.sqrt(np.maximum(self.laplace.variance_of(slope), 0.0)))
        return Interval(value, std, *map(float, band(value, std, False, level, self._freedom)))


class Draws:
    """`draws` has this rank's entries of the unknowns, with the shape (chains, draws, entries)."""

    def __init__(self, laplace: Laplace, draws: Array, watched: Array) -> None:
        self.laplace, self.point = laplace, laplace.point
        self._problem, blocks = self.point.problem, self.point.problem.blocks
        self._draws = draws.reshape(draws.shape[0] * draws.shape[1], draws.shape[2])
        logarithmic = blocks.gather_numbers(self._problem.in_logarithm)
        self.numbers = _exponential(watched[..., : len(blocks.labels)], logarithmic)

    def nodal(self, level: float) -> Nodal:
        values = _exponential(self._draws, self._problem.in_logarithm)
        return Nodal(values.mean(axis=0), self._draws.std(axis=0), *quantiles(values, level))

    def standard_errors(self) -> StandardErrors:
        blocks, draws = self._problem.blocks, np.concatenate(self.numbers)
        moving = np.ptp(draws, axis=0) > 0
        covariance = np.atleast_2d(np.cov(draws.T)) * np.outer(moving, moving)
        mean = draws.mean(axis=0)
        return StandardErrors(
            blocks.labels, mean, covariance, places=places_of(blocks), draws=draws
        )

    def unknowns(self, count: int, seed: int) -> Iterator[Array]:
        if count > len(self._draws):
            raise InputError(f"The chains have only {len(self._draws)} draws. Ask for fewer.")
        yield from self._draws[np.random.default_rng(seed).permutation(len(self._draws))[:count]]

    def interval(self, goal: Goal, level: float) -> Interval:
        draws = self._draws[:: 1 + (len(self._draws) - 1) // _SOLVED if goal.of_state else 1]
        problem, near = self._problem, self.point.states[goal.case]
        values = np.array(
            [goal.at(problem.parameter(problem.blocks.filled(m)), near) for m in draws]
        )
        return Interval(*map(float, (values.mean(), values.std(), *quantiles(values, level))))


def _exponential(values: Array, where: Array) -> Array:
    return np.asarray(np.exp(values, out=values.copy(), where=where))
