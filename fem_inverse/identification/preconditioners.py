"""Approximate inverses of the Hessian, which keep iteration counts level under refinement."""

from collections.abc import Sequence
from math import sqrt

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.fem.spaces import bounding_box, components
from fem_inverse.linalg.solvers import LinearSolver, Strategy
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import Operator, as_vector, gather, scatter, times


def smooth_probe(model: Model) -> PETSc.Vec:
    """A slowly varying direction, along which the two terms of the objective are compared."""
    if model.count is not None:
        return model.vector(1.0)
    low, high = bounding_box(model.mesh)[:, :, None]
    sides = np.where(high - low > 1e-9 * (high - low).max(), high - low, np.inf)  # a flat surface

    def waves(x: Array) -> Array:
        phase = np.pi * (x[: len(low)] - low) / sides
        return np.asarray(np.cos(phase).sum(axis=0) + np.cos(2 * phase).prod(axis=0))

    return model.vector([waves] * len(components(model.parameter_space)))


def shifted_regularizer(
    mass: PETSc.Mat,
    regularizer: PETSc.Mat,
    weight: float,
    probe: PETSc.Vec,
    misfit_curvature: float,
    strategy: Strategy,
) -> Operator:
    """The inverse of weight * regularizer + shift * mass.

    With the wave number, the curvature of the misfit falls and that of the regulariser grows.
    The shift is a few times their level where they cross, which is the geometric mean of their
    curvatures along `probe`. The Hessian differs from this matrix in a number of modes that no
    mesh changes.
    """
    size = probe.dot(times(mass, probe))
    misfit, penalty = misfit_curvature / size, weight * probe.dot(times(regularizer, probe)) / size
    shift = max(min(5 * sqrt(misfit * penalty), misfit), 1e-6 * max(misfit, penalty)) or 1.0
    matrix = mass.copy()
    matrix.scale(shift)
    matrix.axpy(weight, regularizer, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return LinearSolver(matrix, strategy).solve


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
    system = PETSc.Mat().createNest(blocks, comm=regularizer.comm).convert("aij", PETSc.Mat())
    solver, load = LinearSolver(system), system.createVecLeft()
    tail = slice(load.local_size - regularizer.local_size[0], None)

    def inverse(dual: PETSc.Vec) -> PETSc.Vec:
        load.array[tail] = -dual.array_r
        return as_vector(solver.solve(load).array_r[tail], dual)

    inverse(regularizer.getDiagonal())  # a singular system fails here, and not in mid-run
    return inverse


def dense_inverse(matrix: Array, frozen: Array, like: PETSc.Vec) -> Operator:
    """The inverse of a semidefinite matrix, whatever the scales. It is zero on `frozen` numbers."""
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    scale[frozen] = np.inf
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    root = vectors / scale[:, None] / np.sqrt(np.maximum(values, 1e-10))
    return lambda dual: scatter(root @ (root.T @ gather(dual)), like)
