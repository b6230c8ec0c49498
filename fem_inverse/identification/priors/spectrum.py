"""How the data compare with a prior: H v = lam C^-1 v, for the Gauss-Newton matrix H."""

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.distributed.memory import ranks_memory
from fem_inverse.identification.priors.covariances import Covariances
from fem_inverse.linalg.lanczos import Columns, Lanczos
from fem_inverse.parallel import inform

NEGLIGIBLE = 0.02
"""The size of eigenvalues that are left out. They would lower a deviation by under 1 %."""

_BLOCK, _SEED = 32, 2**40
_SHARE, _MOST = 0.3, 8000  # of the memory, and vectors


def krylov_space(prior: Covariances, hessian: Columns, block: int = _BLOCK) -> Lanczos:
    """For A^-1 H A^-1 M, whose eigenvectors z give v = A^-1 M z and C^-1 v = A z. Collective."""

    def operator(z: Array) -> Array:
        return prior.unroot(hessian(prior.unroot(prior.mass(z))))

    room = int(_SHARE * ranks_memory(prior.comm) / 8 / prior.blocks.sizes[1])
    most = min(prior.size, _MOST, max(room, block))
    random = white_noise(prior, 0, min(block, most))
    return Lanczos(operator, prior.mass, random, most, prior.comm)


def white_noise(prior: Covariances, first: int, count: int) -> Array:
    """In the inner product of M."""
    return prior.unmass(prior.noise(_SEED, range(first, first + count)))


def informed_space(prior: Covariances, hessian: Columns) -> tuple[Lanczos, float]:
    """One with all eigenvalues that matter, if those fit; and the size of the next. Collective."""
    space, rest = krylov_space(prior, hessian), np.inf
    while rest > NEGLIGIBLE and not space.full:
        rest = space.extend()
        inform(prior.comm, "%d modes, of which the last weigh %.3g", len(space), rest)
    return space, 0.0 if len(space) == prior.size else rest


def leading_values(prior: Covariances, hessian: Columns, count: int = 10) -> Array:
    """The largest eigenvalues. Collective."""
    space, before = krylov_space(prior, hessian, count + 6), np.zeros(0)
    while True:
        rest, values = space.extend(), space.values()[:count]
        steady = len(before) == len(values) and np.allclose(before, values, 2e-3, 1e-9)
        if steady or space.full or not rest > 0:
            return values
        before = values
