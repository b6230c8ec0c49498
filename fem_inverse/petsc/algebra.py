"""Products that return new vectors, and small vectors and operators as arrays on every rank."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fem_inverse.arrays import Array, Mask
from fem_inverse.parallel import concatenate

type Operator = Callable[[PETSc.Vec], PETSc.Vec]
"""A linear map that returns a new vector, and leaves its argument alone."""


def gather(vector: PETSc.Vec) -> Array:
    return concatenate(vector.comm.tompi4py(), vector.array_r)


def scatter(values: ArrayLike, like: PETSc.Vec) -> PETSc.Vec:
    vector = like.duplicate()
    vector.array[:] = np.asarray(values)[slice(*like.getOwnershipRange())]
    return vector


def dense(operator: Operator, like: PETSc.Vec) -> Array:
    """The matrix of an operator, from one application for each column."""
    columns = []
    for unit in np.eye(like.size):
        columns.append(gather(operator(scatter(unit, like))))
        PETSc.garbage_cleanup(like.comm)
    return np.column_stack(columns)


def dense_matrix(like: PETSc.Vec, columns: int) -> PETSc.Mat:
    """A matrix of zeros whose columns are distributed as `like` is."""
    matrix = PETSc.Mat().createDense((like.sizes, (PETSc.DECIDE, columns)), comm=like.comm)
    matrix.setUp()
    matrix.assemble()
    return matrix


def times(matrix: PETSc.Mat, vector: PETSc.Vec) -> PETSc.Vec:
    product = matrix.createVecLeft()
    matrix.mult(vector, product)
    return product


def transpose_times(matrix: PETSc.Mat, vector: PETSc.Vec) -> PETSc.Vec:
    product = matrix.createVecRight()
    matrix.multTranspose(vector, product)
    return product


def as_vector(values: Array, like: PETSc.Vec) -> PETSc.Vec:
    """A new vector from this rank's entries."""
    vector = like.duplicate()
    vector.array[:] = values
    return vector


def masked(vector: PETSc.Vec, keep: Mask) -> PETSc.Vec:
    """A copy in which the other entries are zero."""
    result = vector.copy()
    result.array[~keep] = 0.0
    return result
