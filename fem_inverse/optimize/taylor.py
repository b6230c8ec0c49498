"""The Taylor test of an objective's derivatives."""

from dataclasses import dataclass
from functools import partial
from math import inf, sqrt

import numpy as np
from petsc4py import PETSc

from fem_inverse.optimize.protocol import Objective
from fem_inverse.petsc.algebra import as_vector


@dataclass(frozen=True, slots=True)
class TaylorRates:
    """How fast the remainders of the Taylor expansion fall with the step.

    `gradient` is 2 if the derivative is right, and `hessian` is 3 if the Hessian is too. A rate
    is infinite where the expansion is exact, as the second is for a quadratic objective.
    `asymmetry` is |a.Hb - b.Ha| for two directions, relative to the size of those terms.
    """

    gradient: float
    hessian: float
    asymmetry: float
    steps: tuple[float, ...]
    gradient_remainders: tuple[float, ...]
    hessian_remainders: tuple[float, ...]


def taylor_test(
    objective: Objective,
    m: PETSc.Vec,
    direction: PETSc.Vec | None = None,
    *,
    step: float = 0.02,
    halvings: int = 3,
    seed: int = 0,
) -> TaylorRates:
    """Check the derivative and the Hessian at `m` against values nearby. Collective.

    The default direction is random, with entries in proportion to those of `m`. For an
    `InverseProblem` it is the same field on any number of ranks.
    """
    typical = m.norm(PETSc.NormType.INFINITY) or 1.0
    draw = getattr(objective, "random_vector", partial(_random_vector, m))
    a, b = (draw(np.random.default_rng([seed, k])) for k in range(2))
    for vector in a, b:
        vector.array[:] *= np.where(m.array_r == 0, typical, abs(m.array_r))
    a = a if direction is None else direction

    here = objective.at(m)
    Ha, Hb = here.hessian(a), here.hessian(b)
    slope, curvature = here.derivative.dot(a), a.dot(Ha)
    size = max(abs(a.dot(Hb)), sqrt(abs(curvature * b.dot(Hb))))
    asymmetry = abs(a.dot(Hb) - b.dot(Ha)) / size if size else 0.0

    steps = step / 2.0 ** np.arange(halvings + 1)
    changes = np.array([objective.at(m + float(h) * a).value - here.value for h in steps])
    first = abs(changes - steps * slope)
    second = abs(changes - steps * slope - steps**2 * curvature / 2)
    noise = 1e-11 * max(abs(here.value), float(abs(changes).max())) + here.resolution

    def rate(remainders: np.ndarray) -> float:
        seen = remainders > noise
        if seen.sum() < 2:
            return inf
        return float(np.polyfit(np.log(steps[seen]), np.log(remainders[seen]), 1)[0])

    return TaylorRates(
        rate(first), rate(second), asymmetry, *(tuple(v.tolist()) for v in (steps, first, second))
    )


def _random_vector(like: PETSc.Vec, random: np.random.Generator) -> PETSc.Vec:
    """Entries between 0 and 1 that depend on their global index, and not on who owns them."""
    random.bit_generator.advance(like.getOwnershipRange()[0])  # type: ignore[attr-defined]
    return as_vector(random.random(like.local_size), like)
