"""The Taylor test of an objective's derivatives."""

from dataclasses import dataclass
from math import inf, nan, sqrt

import numpy as np
from petsc4py import PETSc

from fem_inverse.errors import require_count, require_number
from fem_inverse.optimize.protocol import Objective
from fem_inverse.optimize.random_vectors import random_vector


@dataclass(frozen=True, slots=True)
class TaylorRates:
    """How fast the remainders of the Taylor expansion fall with the step.

    `gradient` is 2 if the derivative is right, and `hessian` is 3 if the Hessian is too. A rate
    is infinite where the expansion is exact, as the second is for a quadratic objective, and NaN
    where the objective is not finite. `asymmetry` is |a.Hb - b.Ha| for two directions, relative to
    the size of those terms.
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
    step, halvings = require_number("step", step), require_count("halvings", halvings, least=1)
    typical = m.norm(PETSc.NormType.INFINITY) or 1.0
    a, b = (random_vector(objective, m, [seed, k]) for k in range(2))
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
            return inf if np.isfinite(remainders).all() else nan
        return float(np.polyfit(np.log(steps[seen]), np.log(remainders[seen]), 1)[0])

    return TaylorRates(
        rate(first), rate(second), asymmetry, *(tuple(v.tolist()) for v in (steps, first, second))
    )
