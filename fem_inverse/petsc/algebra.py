"""Products that return new vectors, and small vectors and operators as arrays on every rank."""

from collections.abc import Callable, Iterable, Sequence
from types import SimpleNamespace

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy.sparse import csr_array

from fem_inverse.arrays import Array, Mask
from fem_inverse.errors import InputError
from fem_inverse.parallel import concatenate, global_any

type Sizes = tuple[int, int]  # on this rank, and on all
type Operator = Callable[[PETSc.Vec], PETSc.Vec]
"""A linear map that returns a new vector, and leaves its argument alone."""
type Pair = tuple[PETSc.Vec | None, PETSc.Vec | None]
"""A derivative by the state and by the parameter. None stands for zero."""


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


def whole(matrix: PETSc.Mat) -> Array:
    """A small sparse matrix as an array on every rank."""
    starts, columns, values = matrix.getValuesCSR()
    own = np.zeros((len(starts) - 1, matrix.size[1]))
    own[np.repeat(np.arange(len(own)), np.diff(starts)), columns] = values
    return concatenate(matrix.comm.tompi4py(), own)


def dense_matrix(rows: Array, comm: PETSc.Comm, columns: Sizes | None = None) -> PETSc.Mat:
    """The matrix of which this rank holds `rows`. Collective."""
    sizes = (len(rows), PETSc.DETERMINE), columns or (PETSc.DECIDE, rows.shape[1])
    matrix = PETSc.Mat().createDense(sizes, comm=comm).setUp()
    matrix.getDenseArray()[:] = rows
    matrix.assemble()
    return matrix


def sparse_matrix(
    rows: csr_array, sizes: tuple[Sizes, Sizes], comm: PETSc.Comm, block: int | None = None
) -> PETSc.Mat:
    """The matrix of which this rank holds `rows`, with all their columns. Collective."""
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(sizes, block, csr=csr, comm=comm)


def zero_columns(like: PETSc.Vec, count: int) -> PETSc.Mat:
    return dense_matrix(np.broadcast_to(0.0, (like.local_size, count)), like.comm)


def times(matrix: PETSc.Mat, vector: PETSc.Vec) -> PETSc.Vec:
    result = matrix.createVecLeft()
    matrix.mult(vector, result)
    return result


def transpose_times(matrix: PETSc.Mat, vector: PETSc.Vec) -> PETSc.Vec:
    result = matrix.createVecRight()
    matrix.multTranspose(vector, result)
    return result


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


def zeros(sizes: Sizes, comm: PETSc.Comm) -> PETSc.Vec:
    vector = PETSc.Vec().create(comm)
    vector.setSizes(sizes)
    vector.setType("standard")
    return vector


def filled(sizes: Sizes, comm: PETSc.Comm, values: ArrayLike) -> PETSc.Vec:
    """A new vector from this rank's entries."""
    vector = zeros(sizes, comm)
    vector.array[:] = values
    return vector


def checked_copy(value: PETSc.Vec, sizes: Sizes, comm: MPI.Intracomm, what: str) -> PETSc.Vec:
    """That of a user's vector, which must have these sizes. Collective."""
    if global_any(comm, value.sizes != sizes):
        raise InputError(f"{what} has {value.size} entries, but needs {sizes[1]}.")
    return filled(sizes, comm, value.array_r)


def join(parts: Sequence[PETSc.Vec]) -> PETSc.Vec:
    """One vector in which each rank has its entries of all parts. A lone part is not copied."""
    if len(parts) == 1:
        return parts[0]
    own = np.concatenate([part.array_r for part in parts])
    return filled((len(own), sum(part.size for part in parts)), parts[0].comm, own)


def selection(indices: Array, columns: Sizes, comm: PETSc.Comm, *, local: bool = True) -> PETSc.Mat:
    """The matrix whose rows pick these entries, of this rank's or of all. -1 picks none."""
    first = zeros(columns, comm).getOwnershipRange()[0] if local else 0
    starts, picked = np.concatenate([[0], np.cumsum(indices >= 0)]), indices[indices >= 0] + first
    csr = starts.astype(PETSc.IntType), picked.astype(PETSc.IntType), np.ones(len(picked))
    return PETSc.Mat().createAIJ(((len(indices), PETSc.DETERMINE), columns), csr=csr, comm=comm)


def identity(sizes: Sizes, comm: PETSc.Comm) -> PETSc.Mat:
    return selection(np.arange(sizes[0]), sizes, comm)


def zero_matrix(sizes: tuple[Sizes, Sizes], comm: PETSc.Comm, *, diagonal: bool) -> PETSc.Mat:
    """With `diagonal`, it has room for the entries that solvers and conditions put there."""
    rows = np.arange(sizes[0][0]) if diagonal else np.full(sizes[0][0], -1)
    matrix = selection(rows, sizes[1], comm)
    matrix.zeroEntries()
    return matrix


def block_matrix(
    parts: Sequence[Sequence[PETSc.Mat | None]], into: PETSc.Mat | None = None
) -> PETSc.Mat:
    """One sparse matrix, with its rows and columns in the order of `join`."""
    comm = next(part.comm for row in parts for part in row if part is not None)
    nest = PETSc.Mat().createNest(parts, comm=comm)
    whole = nest.convert("aij", PETSc.Mat())
    if into is not None:
        whole.copy(into, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        whole.destroy()
    nest.destroy()
    return into or whole


def block_diagonal(parts: Sequence[PETSc.Mat]) -> PETSc.Mat:
    """A lone part is not copied."""
    if len(parts) == 1:
        return parts[0]
    count = range(len(parts))
    return block_matrix([[parts[i] if i == j else None for j in count] for i in count])


def sandwich(left: PETSc.Mat | None, matrix: PETSc.Mat, right: PETSc.Mat | None) -> PETSc.Mat:
    """left^T matrix right, where None is the identity. With a dense factor it is not formed."""
    if right is not None:
        matrix = product(matrix, right)
    if left is not None:
        sparse = "aij" in left.getType()
        turned = left.transpose(PETSc.Mat()) if sparse else PETSc.Mat().createTranspose(left)
        matrix = product(turned, matrix)
    return matrix


def product(first: PETSc.Mat, second: PETSc.Mat) -> PETSc.Mat:
    """Formed if both are sparse, and else known by its action."""
    if all("aij" in factor.getType() for factor in (first, second)):
        return first.matMult(second)
    return shell(
        (first.sizes[0], second.sizes[1]),
        first.comm,
        lambda x: times(first, times(second, x)),
        multTranspose=lambda y: transpose_times(second, transpose_times(first, y)),
    )


def total(parts: Iterable[PETSc.Vec | None]) -> PETSc.Vec | None:
    """The sum, in which None stands for zero. A lone part is not copied."""
    given = [part for part in parts if part is not None]
    return sum(given[1:], given[0]) if given else None


def column_products(matrix: PETSc.Mat, columns: Array, *, transpose: bool = False) -> Array:
    """`times` or `transpose_times` for this rank's rows of several vectors.

    PETSc's product with a dense matrix crashes when a rank owns no entry.
    """
    vector, result = matrix.createVecs()[:: -1 if transpose else 1]
    images = np.empty((result.local_size, columns.shape[1]), order="F")
    multiply = matrix.multTranspose if transpose else matrix.mult
    for image, column in zip(images.T, columns.T, strict=True):
        vector.array[:] = column
        multiply(vector, result)
        image[:] = result.array_r
    return images


def triangle(rows: Array, comm: MPI.Intracomm) -> Array:
    """The square R of the QR decomposition of a tall matrix, of which this rank has `rows`."""
    count = rows.shape[1]
    own = np.linalg.qr(rows, mode="r") if len(rows) else rows
    return np.linalg.qr(np.vstack([concatenate(comm, own), np.zeros((count, count))]), mode="r")


def absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    """The moduli of the entries."""
    starts, columns, values = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(matrix.sizes, csr=(starts, columns, abs(values)), comm=matrix.comm)


def matrix_sum(parts: Iterable[tuple[float, PETSc.Mat | None]]) -> PETSc.Mat | None:
    """The sum of sparse matrices times factors. One with the factor 1 alone is not copied."""
    given = [(float(c), matrix) for c, matrix in parts if c and matrix is not None]
    if not given or (len(given) == 1 and given[0][0] == 1):
        return given[0][1] if given else None
    result = given[0][0] * given[0][1]
    for c, matrix in given[1:]:
        result.axpy(c, matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return result
