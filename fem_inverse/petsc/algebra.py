"""Products that return new vectors, and small vectors and operators as arrays on every rank."""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fem_inverse.arrays import Array, Mask
from fem_inverse.parallel import concatenate

type Sizes = tuple[int, int]  # on this rank, and on all
type Operator = Callable[[PETSc.Vec], PETSc.Vec]
"""A linear map that returns a new vector, and leaves its argument alone."""


def gather(vector: PETSc.Vec) -> Array:
    return concatenate(vector.comm.tompi4py(), vector.array_r)


def scatter(values: ArrayLike, like: PETSc.Vec) -> PETSc.Vec:
    return as_vector(np.asarray(values)[slice(*like.getOwnershipRange())], like)


def dense(operator: Operator, like: PETSc.Vec) -> Array:
    """The matrix of an operator, from one application for each column."""
    columns = []
    for unit in np.eye(like.size):
        columns.append(gather(operator(scatter(unit, like))))
        PETSc.garbage_cleanup(like.comm)
    return np.column_stack(columns)


def dense_matrix(rows: Array, comm: PETSc.Comm, columns: Sizes | None = None) -> PETSc.Mat:
    """The matrix of which this rank holds `rows`. Collective."""
    sizes = (len(rows), PETSc.DETERMINE), columns or (PETSc.DECIDE, rows.shape[1])
    matrix = PETSc.Mat().createDense(sizes, comm=comm).setUp()
    matrix.getDenseArray()[:] = rows
    matrix.assemble()
    return matrix


def zero_columns(like: PETSc.Vec, count: int) -> PETSc.Mat:
    return dense_matrix(np.broadcast_to(0.0, (like.local_size, count)), like.comm)


def times(matrix: PETSc.Mat, vector: PETSc.Vec) -> PETSc.Vec:
    product = matrix.createVecLeft()
    matrix.mult(vector, product)
    return product


def transpose_times(matrix: PETSc.Mat, vector: PETSc.Vec) -> PETSc.Vec:
    product = matrix.createVecRight()
    matrix.multTranspose(vector, product)
    return product


def as_vector(values: ArrayLike, like: PETSc.Vec) -> PETSc.Vec:
    """A new vector from this rank's entries."""
    vector = like.duplicate()
    vector.array[:] = values
    return vector


def masked(vector: PETSc.Vec, keep: Mask) -> PETSc.Vec:
    """A copy in which the other entries are zero."""
    result = vector.copy()
    result.array[~keep] = 0.0
    return result


def shell(
    sizes: tuple[Sizes, Sizes], comm: PETSc.Comm, mult: Operator, **more: Operator
) -> PETSc.Mat:
    """A matrix that is known by its products: `mult`, and maybe `multTranspose`."""
    context = {
        name: lambda _, x, y, product=product: product(x).copy(y)
        for name, product in {"mult": mult, **more}.items()
    }
    return PETSc.Mat().createPython(sizes, SimpleNamespace(**context), comm=comm).setUp()
