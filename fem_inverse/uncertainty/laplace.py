"""The normal distribution whose precision is the Gauss-Newton matrix at the minimum.

A route gives the covariance of the fields while the few numbers stand still. The numbers then add
their own moves. Arrays hold this rank's rows of several vectors. All calls are collective.
"""

from collections.abc import Sequence
from functools import cached_property
from math import inf, log, pi

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.distributed.normals import keyed, normals
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError, SolveError
from fem_inverse.identification.jacobian import row_count
from fem_inverse.identification.likelihood import NumberSpread, log_normaliser
from fem_inverse.identification.priors.covariances import Covariances
from fem_inverse.identification.priors.spectrum import leading_values
from fem_inverse.identification.problem import ProblemPoint
from fem_inverse.io.accounts import listed
from fem_inverse.linalg.factors import factor_bytes
from fem_inverse.linalg.inverse_entries import has_inverse_entries
from fem_inverse.optimize.krylov import conjugate_gradients
from fem_inverse.parallel import global_any, global_sum, inform
from fem_inverse.petsc.algebra import masked
from fem_inverse.uncertainty.low_rank import LowRank
from fem_inverse.uncertainty.saddle import Saddle, saddle_bytes, suits_a_saddle

_FEW, _ENTRIES = 500, 100_000_000  # measured values, and their Jacobian's entries on a rank
# Unknowns times the bytes of a factor, up to which variances are exact: with MUMPS' entries of an
# inverse, and with a solve for each. Either takes some minutes.
_EXACT = {True: 2e14, False: 2e13}
_SAMPLES, _BLOCK = 1280, 32
NO_PRIOR = (
    "A regulariser gives a field no deviations and no samples, since those would grow as the mesh "
    "is refined. Identify it with prior=fi.matern(...), or ask for an interval."
)


class Laplace:
    """If it is `for_chains`, it also has an `energy`, and takes a Huber loss as a density."""

    def __init__(self, point: ProblemPoint, *, for_chains: bool = False) -> None:
        self.point, problem = point, point.problem
        self._blocks, self._comm, self._prior = problem.blocks, problem.comm, problem.prior
        self._in_fields = self._blocks.in_fields
        self.fields: LowRank | Saddle | None = None
        if self._prior and self._blocks.fields:
            self.fields = self._route(self._prior.fields, for_chains)
        self.numbers = NumberSpread(
            point, self.fields.times if self.fields else None, literal=for_chains
        )
        self.variance = self.numbers.noise.variance
        self._moves = self.numbers.moves @ self.numbers.root

    @property
    def has_deviations(self) -> bool:
        return bool(self.fields or not self._blocks.fields)

    def _hessian(self, x: Array) -> Array:
        free = ~self.point.problem.held[:, None] | self._in_fields[:, None]
        variance = self.point.problem.experiments.variance or 1.0
        return np.asarray(free * self.point.smoothing_columns(free * x) / variance)

    def _route(self, prior: Covariances, for_chains: bool) -> LowRank | Saddle:
        point, experiments = self.point, self.point.problem.experiments
        count, variance = row_count(experiments), experiments.variance
        assert variance is not None
        if count and count <= min(_FEW, _ENTRIES * self._comm.size / prior.size):
            return LowRank.of_rows(prior, point._rows / variance**0.5)
        if not for_chains and suits_a_saddle(point):
            try:
                return self._checked(Saddle(point, prior, variance), prior)
            except SolveError as error:
                inform(self._comm, "No sparse factorisation of the posterior: %s", error)
        return LowRank.by_lanczos(prior, self._hessian)

    def _checked(self, saddle: Saddle, prior: Covariances) -> Saddle:
        x = saddle.deviations(0, [0])
        dual = self._hessian(x) + prior.each(lambda part, own: part.precision(own), x)
        if not global_sum(self._comm, (saddle.times(dual) - x) ** 2) < 1e-6 * global_sum(
            self._comm, x**2
        ):
            raise SolveError("It is too ill-conditioned.")
        return saddle

    @cached_property
    def eigenvalues(self) -> Array:
        """Of the data's precision over the prior's. Numbers without a prior stand still."""
        prior = self._prior
        if prior is None:
            return np.zeros(0)
        if isinstance(self.fields, LowRank) and prior.size == prior.fields.size:
            values = self.fields.eigenvalues
        else:
            values = leading_values(prior, self._hessian, 10 if self.fields else prior.size)
        return np.pad(values, (0, max(min(10, prior.size) - len(values), 0)))

    @cached_property
    def evidence(self) -> float | None:
        """The log of the data's density. A number without a prior has the density 1."""
        numbers, blocks = self.numbers, self._blocks
        if self._prior is None or numbers.inverse.flat.size:
            return None
        roots = self._prior.each(
            lambda part, _: part.A.getDiagonal().array_r, 0.0 * self._in_fields
        )
        roots = blocks.gather_numbers(roots)[numbers.free]
        volume = np.linalg.slogdet(numbers.root)[1] + np.log(roots[roots > 0]).sum()
        volume += log(2 * pi) * np.count_nonzero(roots == 0) / 2
        volume -= self.fields.log_determinant / 2 if self.fields else 0.0
        point = self.point
        return float(volume - point.value / self.variance + log_normaliser(point, self.variance))

    def times(self, duals: Array) -> Array:
        """The covariance times some columns."""
        found = self._moves @ self._comm.allreduce(self._moves.T @ duals)
        return np.asarray(found + self.fields.times(duals) if self.fields else found)

    def variance_of(self, dual: Array) -> float:
        """That of a linear function of the unknowns."""
        if self.numbers.inverse.misses(self._comm.allreduce(dual @ self.numbers.moves)):
            return inf
        variance = global_sum(self._comm, dual * self.times(dual[:, None])[:, 0])
        return variance if self.has_deviations else variance + self._without_a_prior(dual)

    def _without_a_prior(self, dual: Array) -> float:
        point, load = self.point, self._blocks.filled(self._in_fields * dual)
        solution, steps, flat = conjugate_gradients(
            lambda x: masked(point.gauss_newton(x), self._in_fields),
            load,
            lambda x: masked(point.precondition(x), self._in_fields),
            type(load).dot,
            lambda _: 1e-5,
            max_iterations=1000,
        )
        return inf if flat or steps == 1000 else self.variance * solution.dot(load)

    def deviations(self, seed: int, samples: Sequence[int]) -> Array:
        """From the minimum, a column for each sample's number."""
        if not self.has_deviations:
            raise InputError(NO_PRIOR)
        self.require_determined("Samples")
        # Its symmetric root in the scaled numbers is the one that no rounding error turns.
        root, sizes = self.numbers.root, self.numbers.inverse.sizes
        left, _, right = np.linalg.svd(root * sizes[:, None]) if root.size else (root, 0, root)
        found = (
            self._moves @ (left @ right).T @ normals(keyed(2**41, range(len(root))), seed, samples)
        )
        return np.asarray(found + self.fields.deviations(seed, samples) if self.fields else found)

    def require_determined(self, subject: str) -> None:
        names = np.array(self._blocks.labels, str)[self.numbers.free]
        if self.numbers.inverse.flat.size:
            raise InputError(
                f"{subject} need a prior for {listed(names[self.numbers.inverse.undetermined])}, "
                "which the data do not determine. Give one by fi.gaussian."
            )
        if not self.variance > 0:
            raise InputError(f"{subject} need a noise, which the residuals do not show. State it.")

    def energy(self, x: Array) -> float:
        """x.P^-1 x / 2."""
        numbers = self._blocks.gather_numbers(x)[self.numbers.free]
        energy = float(numbers @ self.numbers.information @ numbers / self.variance / 2)
        if self.fields is None:
            return energy
        assert isinstance(self.fields, LowRank)
        return energy + self.fields.energy((x - self.numbers.moves @ numbers)[:, None])

    def variances(self) -> Array:
        """Of each unknown."""
        numbers = self.numbers
        found = np.square(self._moves).sum(axis=1) + (self._of_fields() if self.fields else 0.0)
        lost = np.zeros(len(numbers.free))
        lost[numbers.free] = numbers.inverse.undetermined
        return np.where(self._blocks.from_numbers(lost).array_r > 0, inf, found)

    def _of_fields(self) -> Array:
        assert self.fields and self._prior
        parts = self._prior.materns
        sparse = isinstance(self.fields, Saddle)
        factors = [
            saddle_bytes(self.point) if sparse else factor_bytes(p.block.space) for p in parts
        ]
        work = np.dot([part.block.sizes[1] for part in parts], factors)
        if work <= _EXACT[has_inverse_entries(self._comm)] and all(p.factorable for p in parts):
            inform(self._comm, "Finding the deviation at each node")
            found = self.fields.variances()
            if not global_any(self._comm, self._in_fields & ~(found > 0)):
                return found
        doubt(
            self._comm,
            "The deviations at the nodes come from %d samples, and each is off by about %.0f %%. "
            "Intervals of goals are not affected.",
            _SAMPLES,
            100 / (2 * _SAMPLES) ** 0.5,
        )
        blocks = (range(first, first + _BLOCK) for first in range(0, _SAMPLES, _BLOCK))
        squares = [np.square(self.fields.deviations(0, own)).mean(axis=1) for own in blocks]
        return np.asarray(np.mean(squares, axis=0))
