"""Approximate inverses of the Hessian, which keep iteration counts level under refinement."""

from collections.abc import Mapping, Sequence
from math import sqrt
from typing import Protocol

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from fem_inverse.arrays import Array, Mask
from fem_inverse.control.unknowns import Unknowns
from fem_inverse.errors import SolveError
from fem_inverse.fem.blocks import Block, Field
from fem_inverse.fem.layout import Blocks
from fem_inverse.linalg.factors import Direct
from fem_inverse.linalg.iterative import algebraic, is_worth_a_factor
from fem_inverse.linalg.solvers import LinearSolver, direct
from fem_inverse.parallel import global_sum
from fem_inverse.petsc.algebra import (
    Operator,
    as_vector,
    block_matrix,
    gather,
    masked,
    sandwich,
    scatter,
    times,
    transpose_times,
    whole,
)

# Beyond a coarse space the shift is this share of the curvature of its basis functions. Within it,
# so much of the shift is left. CG's steps change by a tenth at a third or thrice these values.
_BEYOND, _LEFT = 0.4, 3e-3
_ALIKE = 2.0  # the factor by which a coarse curvature along the probe may be off


def shifted_inverse(
    unknowns: Unknowns, stiffness: PETSc.Mat | None, curvatures: Mapping[Field, float]
) -> Operator:
    """The inverse of stiffness + shift * mass, with a shift for each field.

    With the wave number, the curvature that passes through the state falls, and that of a
    regulariser grows. The shift is a few times their level where they cross, which is the geometric
    mean of their curvatures along the probe. The Hessian differs from this matrix in a number of
    modes that no mesh changes.
    """
    return _shifted(unknowns, stiffness, _shifts(unknowns, stiffness, curvatures)).solve


def _shifts(
    unknowns: Unknowns, stiffness: PETSc.Mat | None, curvatures: Mapping[Field, float]
) -> Array:
    shifts: dict[Block, float] = {}
    for block, curvature in curvatures.items():
        size, penalty = _along_probe(unknowns, stiffness, block)
        misfit = curvature / size
        shifts[block] = max(min(5 * sqrt(misfit * penalty), misfit), 1e-6 * max(misfit, penalty))
    return unknowns.blocks.spread(shifts.get(block) or 1.0 for block in unknowns.blocks)


class Coarse(Protocol):
    """Few unknowns that span the slowly varying fields, of which those that are `used` count."""

    prolongation: PETSc.Mat
    used: Mask

    def restricted(self, vector: PETSc.Vec) -> PETSc.Vec: ...

    def curvature(self, m: PETSc.Vec) -> Array:
        """The dense matrix of the curvature that passes through the state, near the unknown m."""


def two_level_inverse(
    unknowns: Unknowns,
    stiffness: PETSc.Mat | None,
    curvatures: Mapping[Field, float],
    coarse: Coarse,
    m: PETSc.Vec,
) -> Operator:
    """`shifted_inverse`, with its part in a coarse space replaced by the inverse Hessian there.

    That is S + P (H^-1 - (P^T S^-1 P)^-1) P^T, which is positive definite for any P. It takes the
    modes that the data determine best out of CG's way.
    """
    P, used, blocks = coarse.prolongation, coarse.used, unknowns.blocks

    def projected(matrix: PETSc.Mat | None) -> Array:
        return np.zeros(()) if matrix is None else whole(sandwich(P, matrix, P))[used][:, used]

    def prolonged(values: Array) -> PETSc.Vec:
        entries = np.zeros(len(used))
        entries[used] = values
        return times(P, scatter(entries, P.createVecRight()))

    G, shifts = coarse.curvature(m)[used][:, used], _shifts(unknowns, stiffness, curvatures)
    for block, curvature in curvatures.items():
        probe = gather(coarse.restricted(unknowns.only([block], unknowns.probe)))[used]
        if not curvature / _ALIKE <= probe @ G @ probe <= _ALIKE * curvature:
            raise SolveError("The coarse mesh does not resolve this model.")
    finest = prolonged(G.diagonal() / projected(unknowns.mass).diagonal())
    for block in blocks.fields:
        own, level = blocks.slices[block], blocks.part(finest, block).sum() / block.sizes[1]
        shifts[own] = np.minimum(shifts[own], _BEYOND * level if level > 0 else np.inf)
    solver = _shifted(unknowns, stiffness, shifts)
    shifted, R = projected(solver.matrix), projected(stiffness)
    correction = _inverse(R + G + _LEFT * (shifted - R)) - _inverse(shifted)

    def apply(dual: PETSc.Vec) -> PETSc.Vec:
        return solver.solve(dual) + prolonged(correction @ gather(transpose_times(P, dual))[used])

    return apply


def _inverse(matrix: Array) -> Array:
    """Of one that is positive, but singular where the coarse mesh is locally the finer."""
    try:
        factor = scipy.linalg.cho_factor(matrix + np.diag(1e-10 * matrix.diagonal()))
    except (ValueError, np.linalg.LinAlgError) as error:
        raise SolveError("The coarse mesh's Hessian is not positive.") from error
    return np.asarray(scipy.linalg.cho_solve(factor, np.eye(len(matrix))))


def _along_probe(unknowns: Unknowns, matrix: PETSc.Mat | None, block: Block) -> tuple[float, float]:
    """The probe's mass in one block, and the matrix's curvature for each unit of that."""
    probe = unknowns.only([block], unknowns.probe)
    size = probe.dot(unknowns.metric(probe))
    return size, 0.0 if matrix is None else max(probe.dot(times(matrix, probe)) / size, 0.0)


def _shifted(unknowns: Unknowns, stiffness: PETSc.Mat | None, shifts: Array) -> LinearSolver:
    matrix = unknowns.mass.copy()
    matrix.diagonalScale(unknowns.blocks.filled(shifts))
    if stiffness is not None:
        matrix.axpy(1.0, stiffness, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    PETSc.garbage_cleanup(unknowns.comm)  # the last preconditioner makes room for this one
    spaces = [block.space for block in unknowns.blocks.fields if block.embedding is None]
    if unknowns.model.iterative or not all(map(is_worth_a_factor, spaces)):
        if own := unknowns.shifted_solver(shifts):
            own.matrix = matrix
        return own or LinearSolver(matrix, algebraic)
    return LinearSolver(matrix, Direct(spaces[0], "Use") if spaces else direct)


def diagonal_scale(matrix: Array) -> Array:
    """What to divide rows and columns by, so that the diagonal holds only 1, -1 and 0."""
    return np.sqrt(np.where(matrix.diagonal() != 0, abs(matrix.diagonal()), 1.0))


def dense_inverse(matrix: Array, frozen: Array) -> Array:
    """The inverse of a matrix's modulus, whatever the scales. It is zero on `frozen` numbers."""
    scale = diagonal_scale(matrix)
    scale[frozen] = np.inf
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    root = vectors / scale[:, None] / np.sqrt(np.maximum(abs(values), 1e-10))
    return np.asarray(root @ root.T)


def balanced(
    blocks: Blocks, inverse: Array, columns: Sequence[PETSc.Vec], smoother: Operator | None
) -> Operator:
    """Q + (I - Q H) S (I - H Q), where Q is the `inverse` among the few numbers (Mandel, 1993).

    `columns` are the Hessian's for the numbers, and S is the `smoother` on the fields.
    """
    H = np.column_stack([column.array_r for column in columns])
    fields = blocks.in_fields

    def apply(dual: PETSc.Vec) -> PETSc.Vec:
        numbers = inverse @ blocks.gather_numbers(dual)
        if smoother is None:
            return blocks.from_numbers(numbers)
        smooth = masked(smoother(as_vector(fields * (dual.array_r - H @ numbers), dual)), fields)
        numbers -= inverse @ blocks.comm.allreduce(smooth.array_r @ H)
        return smooth + blocks.from_numbers(numbers)

    return apply


def low_rank_inverse(unknowns: Unknowns, stiffness: PETSc.Mat | None, rows: Array) -> Operator:
    """The inverse of stiffness + J^T J by Woodbury's formula. `rows` are this rank's of J^T.

    A regulariser may be singular, so it gets a shift: far below its own curvature, but large enough
    for the formula to keep seven digits.
    """
    blocks, comm = unknowns.blocks, unknowns.comm
    shifts = 1e-9 * np.einsum("ij,ij->i", rows, rows) / unknowns.mass.getDiagonal().array_r
    for block in blocks.fields:
        own = shifts[blocks.slices[block]]
        own[:] = max(global_sum(comm, own), 1e-4 * _along_probe(unknowns, stiffness, block)[1])
    solver = _shifted(unknowns, stiffness, np.where(shifts > 0, shifts, 1.0))
    images = solver.solve_columns(rows)
    small = scipy.linalg.lu_factor(np.eye(rows.shape[1]) + comm.allreduce(rows.T @ images))

    def apply(dual: PETSc.Vec) -> PETSc.Vec:
        result = solver.solve(dual)
        mixture = scipy.linalg.lu_solve(small, comm.allreduce(result.array_r @ rows))
        result.array[:] -= images @ mixture
        return result

    return apply


def factored_hessian(
    factors: Sequence[tuple[PETSc.Mat, PETSc.Mat]], regularizer: PETSc.Mat
) -> Operator:
    """The inverse of R + sum of A^T G^-1 A over the pairs (G, A), by one sparse factorisation.

    That Hessian is dense, but it is the Schur complement of [[G, A], [A^T, -R]].
    """
    count = len(factors)
    blocks: list[list[PETSc.Mat | None]] = [[None] * (count + 1) for _ in range(count + 1)]
    for i, (gram, dF_dm) in enumerate(factors):
        blocks[i][i], blocks[i][count] = gram, dF_dm
        blocks[count][i] = dF_dm.transpose(PETSc.Mat())
    blocks[count][count] = -regularizer
    system = block_matrix(blocks)
    solver, load = LinearSolver(system), system.createVecLeft()
    tail = slice(load.local_size - regularizer.local_size[0], None)

    def inverse(dual: PETSc.Vec) -> PETSc.Vec:
        load.array[tail] = -dual.array_r
        return as_vector(solver.solve(load).array_r[tail], dual)

    inverse(regularizer.getDiagonal())  # a singular system fails here, and not in mid-run
    return inverse
