"""A misfit as a likelihood, and the standard errors that follow. All calls are collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf, nan, pi, sqrt
from typing import Any, Self

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.distributed.order import global_median
from fem_inverse.fem.blocks import RegionNumbers
from fem_inverse.fem.layout import Blocks
from fem_inverse.identification.least_squares import LeastSquares
from fem_inverse.identification.problem import ProblemPoint
from fem_inverse.io.accounts import listed
from fem_inverse.linalg.lanczos import Columns
from fem_inverse.parallel import global_any, global_max, global_sum
from fem_inverse.petsc.algebra import Operator, as_vector
from fem_inverse.standard_errors import StandardErrors, covariance_of, inverted

_STEPS, _GAIN = 200, 1e-4  # of conjugate gradients; the share of a variance that a step still adds
MEDIAN_SIZE = 0.6745  # the median of the modulus of a standard normal number
ACTIVE = "A bound is active"


def _squares(point: ProblemPoint) -> list[LeastSquares]:
    return [each for each in point.problem.experiments.squares if isinstance(each, LeastSquares)]


def free_values(point: ProblemPoint, fitted: int) -> int:
    """How many values were measured, less the instrument's offsets and so many fitted numbers."""
    counts = [global_sum(point.problem.comm, each.scaling > 0) for each in _squares(point)]
    offsets = [own.basis.shape[2] for o in point.problem.observations if (own := o.offsets)]
    return int(sum(counts)) - sum(offsets) - fitted


@dataclass(frozen=True)
class Noise:
    """The objective over `variance` is minus the log of the posterior.

    `level` is the noise of a value of weight 1, if it was estimated from so many degrees of
    `freedom`. Sets of data that count alike in spite of their sizes are `uneven`. `outliers` is the
    share of the values beyond the width of a Huber loss.
    """

    variance: float
    level: float | None = None
    freedom: float = inf
    uneven: bool = False
    outliers: float = 0.0

    @classmethod
    def at(cls, point: ProblemPoint, fitted: int, *, literal: bool) -> Self:
        """Unless a Huber loss is taken as a `literal` density, its variance is Huber's estimate."""
        problem, stated = point.problem, point.problem.experiments.variance
        if stated and not problem.robust:
            return cls(stated)
        comm, total, outliers, shares, sizes = problem.comm, 0.0, 0.0, [], []
        for each in _squares(point):
            own = each.observation
            residual = each.scaling * own.residual(point.states[own.case], point.parameter)
            total += global_sum(comm, residual.clip(-each.width, each.width) ** 2)
            outliers += global_sum(comm, abs(residual) > each.width)
            shares.append(global_max(comm, own.measure))
            sizes.append(abs(residual[each.scaling > 0]))
        share, freedom = (
            outliers / max(free_values(point, 0), 1),
            free_values(point, fitted) - outliers,
        )
        if stated and (literal or problem.prior):
            return cls(stated, outliers=share)
        square = total / freedom if freedom > 0 else nan
        level = (
            global_median(comm, np.concatenate(sizes)) / MEDIAN_SIZE
            if problem.robust
            else sqrt(square)
        )
        return cls(
            square * min(shares),
            None if stated else level,
            freedom,
            min(shares) < max(shares),
            share,
        )


def log_normaliser(point: ProblemPoint, variance: float) -> float:
    """That of the likelihood: the sum of log(W / 2 pi) / 2 over the measured values."""
    weights = [(e.observation.measure * e.scaling**2 / variance).ravel() for e in _squares(point)]
    return global_sum(point.problem.comm, [np.log(w[w > 0] / 2 / pi).sum() for w in weights]) / 2


def by_columns(operator: Operator, like: PETSc.Vec) -> Columns:
    def apply(columns: Array) -> Array:
        found = np.empty(columns.shape, order="F")
        for image, column in zip(found.T, columns.T, strict=True):
            image[:] = operator(as_vector(column, like)).array_r
        PETSc.garbage_cleanup(like.comm)
        return found

    return apply


class NumberSpread:
    """How far the few numbers can move, while the fields follow them at the least cost.

    Attributes
    ----------
    free : ndarray
        Which numbers are not held.
    moves : ndarray
        This rank's rows of the unknowns' change, with a column for each of those.
    information : ndarray
        The objective's curvature among the moves.
    root : ndarray
        Their covariance is ``root @ root.T``, but along the flat directions of `inverse`.
    """

    def __init__(
        self, point: ProblemPoint, precondition: Columns | None = None, *, literal: bool = False
    ) -> None:
        problem, blocks = point.problem, point.problem.blocks
        self._point, self._comm, self.settled = point, problem.comm, True
        self.free = ~blocks.gather_numbers(problem.held)
        self._penalties = by_columns(point.penalty_curvature, point.m)
        shape = len(self.free), point.m.local_size
        self.moves, pulls = (
            np.reshape([own.array_r for own in vectors], shape).T[:, self.free]
            for vectors in (point._units, point._columns)
        )
        pulls = pulls + self._penalties(self.moves)
        self.information = self._inner(self.moves, pulls)
        sizes = np.sqrt(self.information.diagonal().clip(0))
        if blocks.fields and self.free.any():
            self._let_fields_follow(pulls, sizes, precondition)
        seen = ~point.frozen[self.free] if blocks.numbers else np.ones(0, bool)
        self.inverse = inverted(self.information * np.outer(seen, seen), sizes=sizes)
        self.noise = Noise.at(point, self.inverse.root.shape[1], literal=literal)
        self.root: Array = self.inverse.root * sqrt(self.noise.variance)
        if self.noise.uneven and not blocks.fields and self.root.size:
            self.root = self._sandwich()

    def _inner(self, first: Array, second: Array) -> Array:
        return np.asarray(self._comm.allreduce(first.T @ second))

    def _let_fields_follow(self, pulls: Array, sizes: Array, precondition: Columns | None) -> None:
        """Block conjugate gradients, until no combination of the numbers gains variance."""
        point, blocks = self._point, self._point.problem.blocks
        fields = blocks.in_fields[:, None]
        precondition = precondition or by_columns(point.precondition, point.m)
        steps = images = np.zeros((len(fields), 0))
        gains = [inf]
        for _ in range(_STEPS):
            steps = (fresh := fields * precondition(fields * pulls)) - steps @ self._inner(
                images, fresh
            )
            images = point.smoothing_columns(steps) + self._penalties(steps)
            root = inverted(self._inner(steps, images), 1e-12).root
            steps, images = steps @ root, images @ root
            lengths = self._inner(steps, pulls)
            self.moves, pulls = self.moves - steps @ lengths, pulls - images @ lengths
            self.information = self._inner(self.moves, pulls)
            gains.append(np.square(lengths @ inverted(self.information, sizes=sizes).root).sum())
            if not lengths.size or sum(gains[-3:]) < _GAIN:
                return
        self.settled = False

    def _sandwich(self) -> Array:
        """H^-1 V H^-1 with the variance V of the gradient, as the weights are not the noise's."""
        point, root = self._point, self.inverse.root
        with _measures_squared(point):
            spread = point.problem.at(point.m, point).information[np.ix_(self.free, self.free)]
        values, vectors = np.linalg.eigh(root.T @ spread @ root)
        least = min(global_max(self._comm, each.observation.measure) for each in _squares(point))
        return np.asarray(root @ vectors * np.sqrt(values.clip(0) * self.noise.variance / least))

    def standard_errors(self) -> StandardErrors:
        point, blocks = self._point, self._point.problem.blocks
        slopes, covariance = blocks.gather_numbers(point._slope), np.zeros([len(self.free)] * 2)
        own = covariance_of(slopes[self.free, None] * self.root, self.inverse.undetermined)
        covariance[np.ix_(self.free, self.free)] = own
        return StandardErrors(
            blocks.labels,
            blocks.gather_numbers(point.parameter),
            covariance,
            places=places_of(blocks),
            caveats=self.caveats(),
            logarithmic=blocks.gather_numbers(point.problem.in_logarithm),
            freedom=self.noise.freedom,
        )

    def caveats(self, *, bounds: bool = True) -> list[str]:
        problem, found = self._point.problem, active_bounds(self._point) * bounds
        if problem.prior is None and self._point.stiffness is not None:
            found.append(
                "The regulariser is no prior, so the error bars leave out its bias, and may be far "
                "too narrow. Give a prior in its place."
            )
        if self.noise.outliers > 0.5:
            found.append(
                f"{self.noise.outliers:.0%} of the values lie beyond huber_width, so the error "
                "bars are rough. Make it about 1.3 times the noise."
            )
        elif not self.noise.freedom > 0:
            found.append("The values are too few to estimate their noise. State it for error bars.")
        if self.noise.level is not None and any(each.reaction for each in problem.observations):
            found.append(
                "The error bars take each force to be as uncertain, for its size, as one measured "
                "point is. State the noise of all data."
            )
        if not self.settled:
            found.append("The error bars have not converged, and are too narrow.")
        return found


@contextmanager
def _measures_squared(point: ProblemPoint) -> Iterator[None]:
    before = {each.observation: each.observation.measure for each in _squares(point)}
    try:
        for observation, measure in before.items():
            observation.measure = measure**2
        yield
    finally:
        for observation, measure in before.items():
            observation.measure = measure


def active_bounds(point: ProblemPoint, *, fields: bool = True) -> list[str]:
    """A sentence on what lies at a bound, if anything does."""
    problem, blocks = point.problem, point.problem.blocks
    low, high = problem.bounds.arrays
    at = (point.m.array_r <= low) | (point.m.array_r >= high)
    names = [
        each.name for each in blocks.fields if global_any(blocks.comm, at[blocks.slices[each]])
    ]
    names = (
        names * fields
        + np.array(blocks.labels, str)[blocks.gather_numbers(at & ~problem.held)].tolist()
    )
    return at_bounds(names)


def at_bounds(names: list[str]) -> list[str]:
    sentence = f"{ACTIVE} for {listed(names)}. The error bars ignore it, and may be wrong."
    return [sentence] if names else []


def places_of(blocks: Blocks) -> dict[Any, Any]:
    """Where each number stands among all, in the shape in which users get the parameter."""
    places: dict[Any, Any] = {}
    first = 0
    for block in blocks.numbers:
        own = [*range(first, first := first + block.sizes[1])]
        if isinstance(block, RegionNumbers):
            places[block.name] = dict(zip(block.regions, own, strict=True))
        elif blocks.named:
            places[block.name] = own if block.function.ufl_shape else own[0]
        else:
            places[block.name] = dict(enumerate(own))
    return places if blocks.named else places[blocks.names[0]]
