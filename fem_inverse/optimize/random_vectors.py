"""Random arguments of an objective, which are the same on any number of ranks."""

import numpy as np
from petsc4py import PETSc

from fem_inverse.optimize.protocol import Objective
from fem_inverse.petsc.algebra import as_vector


def random_vector(objective: Objective, like: PETSc.Vec, seed: int | list[int]) -> PETSc.Vec:
    """Entries between 0 and 1, drawn by their global index. Collective.

    A mesh's numbering depends on its partition, so an objective may draw them itself.
    """
    random = np.random.default_rng(seed)
    if draw := getattr(objective, "random_vector", None):
        return draw(random)
    random.bit_generator.advance(like.getOwnershipRange()[0])  # type: ignore[attr-defined]
    return as_vector(random.random(like.local_size), like)
