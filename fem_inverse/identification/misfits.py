"""The misfits by name."""

from collections.abc import Callable, Sequence
from functools import partial
from math import sqrt

import numpy as np

from fem_inverse.errors import InputError
from fem_inverse.identification.energy import Energy
from fem_inverse.identification.equation_error import EquationError
from fem_inverse.identification.least_squares import LeastSquares
from fem_inverse.identification.observation import Observation
from fem_inverse.identification.terms import Misfit
from fem_inverse.parallel import global_sum

_OF_A_FIELD: dict[str, Callable[[Observation], Misfit]] = {
    "mols": partial(Energy, objective="mols"),
    "eols": partial(Energy, objective="eols"),
    "ee": EquationError,
}
OBJECTIVES = ("ols", *_OF_A_FIELD)


def choose_misfits(
    observations: Sequence[Observation], objective: str, width: float
) -> tuple[list[Misfit], float | None]:
    """One for each load case; and what turns their inverse Hessian into a covariance, if known."""
    noise = _typical_noise(observations)
    if objective != "ols":
        return [*map(_OF_A_FIELD[objective], observations)], None
    sets = [each for each in observations if each.scattered and each.noise is not None]
    share = len(sets) / (sum(each.used for each in sets) or 1)
    for each in sets:  # a reading counts by its noise, and not by the size of its set
        each.measure[:] = share
    variance = share * noise**2 if len(sets) == len(observations) else None
    return [LeastSquares(each, width, noise) for each in observations], variance


def _typical_noise(observations: Sequence[Observation]) -> float:
    """The noise level at which a value keeps its weight, so that the mean weight is 1."""
    known, comm = [o.noise for o in observations if o.noise is not None], observations[0].comm
    if not known:
        return 1.0
    if len(known) < len(observations):
        raise InputError("Give the noise of every load case, or of none.")
    precisions = np.concatenate([noise.ravel() ** -2.0 for noise in known])
    return sqrt(global_sum(comm, precisions.size) / global_sum(comm, precisions))
