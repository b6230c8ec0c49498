"""The fields' covariance as the prior's, less the modes that the data inform.

With the eigenpairs (lam, Z) of `priors.spectrum`, it is A^-1 (M - M Z D Z^T M) A^-1, where
D = lam / (1 + lam). Arrays hold this rank's rows of several vectors. All calls are collective.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.doubts import doubt
from fem_inverse.identification.priors.covariances import Covariances, Matern
from fem_inverse.identification.priors.spectrum import NEGLIGIBLE, informed_space, white_noise
from fem_inverse.linalg.inverse_entries import Factor, by_units, has_inverse_entries
from fem_inverse.linalg.lanczos import Columns
from fem_inverse.petsc.algebra import matrix_sum

_BLOCK, _PROBES = 64, 32


class LowRank:
    """`remainder` is the sum of log(1 + lam) over the modes that are left out."""

    def __init__(
        self, route: str, prior: Covariances, values: Array, Z: Array, remainder: float = 0.0
    ) -> None:
        self.route, self._prior, self.eigenvalues, self._Z = route, prior, values, Z
        self.log_determinant = float(np.log1p(values).sum() + remainder)

    @classmethod
    def of_rows(cls, prior: Covariances, rows: Array) -> Self:
        """Exactly, from the columns of G^T W^1/2."""
        Y = prior.unroot(rows)
        values, vectors = np.linalg.eigh(prior.comm.allreduce(Y.T @ prior.mass(Y)))
        kept = np.flatnonzero(values > max(1e-8, 1e-14 * values[-1]))[::-1]
        return cls("few values", prior, values[kept], Y @ (vectors[:, kept] / values[kept] ** 0.5))

    @classmethod
    def by_lanczos(cls, prior: Covariances, hessian: Columns) -> Self:
        space, rest = informed_space(prior, hessian)
        if rest > NEGLIGIBLE:
            doubt(
                prior.comm,
                "The data inform more than the %d modes that there is room for. The deviations "
                "may be up to %.3g times too large, and the evidence is too low. Use a coarser "
                "parameter, or more memory.",
                len(space),
                (1 + 4 * rest) ** 0.5,
            )
        remainder = space.remainder(white_noise(prior, _BLOCK, _PROBES)) if rest else 0.0
        return cls("lanczos", prior, *space.pairs, remainder)

    def _along(self, dual: Array, factors: Array) -> Array:
        return np.asarray(
            self._Z @ (factors[:, None] * self._prior.comm.allreduce(self._Z.T @ dual))
        )

    def times(self, duals: Array) -> Array:
        prior, informed = self._prior, self.eigenvalues / (1 + self.eigenvalues)
        y = prior.mass(prior.unroot(duals))
        return prior.unroot(y - prior.mass(self._along(y, informed)))

    def deviations(self, seed: int, samples: Sequence[int]) -> Array:
        prior, lost = self._prior, 1 - (1 + self.eigenvalues) ** -0.5
        y = prior.noise(seed, samples)
        return prior.unroot(y - prior.mass(self._along(y, lost)))

    def energy(self, x: Array) -> float:
        """x.P^-1 x / 2, for one column."""
        y = self._prior.root(x)
        z = self._prior.unmass(y) + self._along(y, self.eigenvalues)
        return float(self._prior.comm.allreduce(np.vdot(y, z)) / 2)

    def variances(self) -> Array:
        prior, roots = self._prior, np.sqrt(self.eigenvalues / (1 + self.eigenvalues))
        found = prior.each(lambda part, _: prior_variances(part), np.empty(len(self._Z)))
        for start in range(0, len(roots), _BLOCK):
            own = slice(start, start + _BLOCK)
            found -= np.square(prior.unroot(prior.mass(self._Z[:, own])) * roots[own]).sum(axis=1)
        return found


def prior_variances(prior: Matern) -> Array:
    """The diagonal of A^-1 M A^-1, which is the derivative of that of (A - e M)^-1 by e."""
    count, (_, kappa, gamma) = prior.block.sizes[0], prior.factors
    if not has_inverse_entries(prior.block.comm):
        return by_units(
            prior.block.comm, count, count, lambda e: (y := prior.unroot(e)) * prior.mass(y)
        )
    e = 1e-4 * gamma * kappa**2
    above, below = (
        Factor(matrix_sum([(1, prior.A), (shift, prior.M)]), prior.strategy).inverse_diagonal(count)
        for shift in (-e, e)
    )
    return np.asarray((above - below) / (2 * e))
