"""The fields' covariance from one sparse factorisation, for data that inform many modes.

With K = dF/du, B = dF/dm and the observation O of each load case, the first block of the inverse of

    [ 0   A   0        B^T ]
    [ A  -M   0        0   ]
    [ 0   0   O^T W O  K^T ]
    [ B   0   K        0   ]

is (H + C^-1)^-1. Arrays hold this rank's rows of several vectors. All calls are collective.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.distributed.memory import ranks_memory
from fem_inverse.distributed.normals import keyed, normals
from fem_inverse.identification.observation import LinearObservation
from fem_inverse.identification.priors.covariances import Covariances
from fem_inverse.identification.problem import ProblemPoint
from fem_inverse.linalg.factors import Direct, factor_bytes
from fem_inverse.linalg.inverse_entries import Factor
from fem_inverse.parallel import global_sum
from fem_inverse.petsc.algebra import (
    as_vector,
    block_diagonal,
    block_matrix,
    column_products,
    join,
    matrix_sum,
    sandwich,
    selection,
    zero_matrix,
)

_SHARE = 0.2  # of the memory, for the factor
_MOST_CASES = 4  # since the work grows with their cube


def saddle_bytes(point: ProblemPoint) -> float:
    """About the size of the factor, which goes with the square of the unknowns at a node."""
    spaces = [own.state_space for own in point.problem.experiments.models]
    spaces += [block.space for block in point.problem.blocks.fields if block.embedding is None]
    return float(sum(2 * factor_bytes(space) ** 0.5 for space in spaces) ** 2)


def suits_a_saddle(point: ProblemPoint) -> bool:
    problem, models = point.problem, point.problem.experiments.models
    plain = all(isinstance(o, LinearObservation) and not o.offsets for o in problem.observations)
    special = any(m.run or m.iterative or m.nullspace or m.dirichlet_values for m in models)
    fits = saddle_bytes(point) < _SHARE * ranks_memory(problem.comm)
    return plain and fits and not special and len(models) <= _MOST_CASES


class Saddle:
    """The objective over `variance` is minus the log of the posterior."""

    route = "sparse"

    def __init__(self, point: ProblemPoint, prior: Covariances, variance: float) -> None:
        problem, blocks, self._prior = point.problem, point.problem.blocks, prior
        self._rows = np.flatnonzero(blocks.in_fields)
        A, M = (block_diagonal([getattr(part, name) for part in prior.parts]) for name in "AM")
        chain = selection(self._rows, blocks.sizes, blocks.comm).transpose()
        chain.diagonalScale(point._slope)
        strategy = Direct(problem.model.state_space, "Use")
        matrix: list[list[Any]] = [[None] * (2 + 2 * len(point.states)) for _ in range(2)]
        matrix[0][1], matrix[1][0], matrix[1][1] = A, A, -M
        # These scales give all blocks but the data's the size 1, whatever the units.
        scales = [(of_z := as_vector(M.getDiagonal().array_r ** -0.5, M.createVecLeft()))]
        scales.insert(0, 1 / (of_z * A.getDiagonal()))
        known = sum(Factor(part.A, part.strategy).log_determinant for part in prior.materns)
        self._noise: list[tuple[int, PETSc.Mat, Array]] = []
        for case, (solution, squares) in enumerate(point.by_case()):
            K, B = solution.solver.matrix.copy(), solution.dF_dm.matMult(chain)
            free = as_vector(1.0, solution.state)
            free.array[solution.equation.constraints.fixed] = 0.0
            B.diagonalScale(free)
            roots = [self._weighted(each, free, variance) for each in squares]
            for root, each in zip(roots, squares, strict=True):
                rows, width = each.observation.order[:, None], len(each.observation.names)
                keys = keyed(len(self._noise), rows, np.arange(width)).ravel()
                self._noise.append((2 + 2 * case, root, keys))
            u, p = 2 + 2 * case, 3 + 2 * case
            matrix += [[None] * len(matrix[0]) for _ in range(2)]
            matrix[u][u] = matrix_sum((1.0, sandwich(root, root, None)) for root in roots)
            matrix[p][0], matrix[p][u] = B, K
            matrix[0][p], matrix[u][p] = (own.transpose(PETSc.Mat()) for own in (B, K))
            even, scaled = as_vector(1 / solution.solver.row_scale, free), B.copy()
            scaled.diagonalScale(even, scales[0])
            size = scaled.norm(PETSc.NormType.INFINITY) or 1.0
            scales += [even * size, even / size]
            known += Factor(K, strategy).log_determinant
        S, scale = block_matrix(matrix), join(scales)
        S.diagonalScale(scale, scale)
        # In parallel, PETSc hands MUMPS only those rows that store their diagonal.
        S = matrix_sum([(1.0, S), (1.0, zero_matrix(S.sizes, S.comm, diagonal=True))])
        self._scale, self._starts = (
            scale.array_r.copy(),
            np.cumsum([0, *(s.local_size for s in scales)]),
        )
        self._factor = Factor(S, strategy, room=200)
        known += global_sum(blocks.comm, np.log(self._scale))
        self.log_determinant = self._factor.log_determinant - 2 * known

    @staticmethod
    def _weighted(squares: Any, free: PETSc.Vec, variance: float) -> PETSc.Mat:
        """W^1/2 O."""
        root = squares.observation.matrix.copy()
        weights = np.sqrt(squares.precision.ravel().clip(0) / variance)
        root.diagonalScale(as_vector(weights, root.createVecLeft()), free)
        return root

    def _solved(self, loads: Sequence[tuple[int, Array]]) -> Array:
        """The first block, for loads on some blocks by their number."""
        count = loads[0][1].shape[1]
        whole, found = np.zeros((len(self._scale), count), order="F"), len(self._rows)
        for number, load in loads:
            whole[self._starts[number] : self._starts[number + 1]] += load
        scale, first = self._scale[:, None], np.zeros((self._prior.blocks.sizes[0], count))
        first[self._rows] = scale[:found] * self._factor.solve_columns(scale * whole)[:found]
        return first

    def times(self, duals: Array) -> Array:
        return self._solved([(0, duals[self._rows])])

    def deviations(self, seed: int, samples: Sequence[int]) -> Array:
        loads = [
            (number, column_products(root, normals(keys, seed, samples), transpose=True))
            for number, root, keys in self._noise
        ]
        return self._solved([(1, self._prior.noise(seed, samples)[self._rows]), *loads])

    def variances(self) -> Array:
        count, found = len(self._rows), np.zeros(self._prior.blocks.sizes[0])
        found[self._rows] = self._factor.inverse_diagonal(count) * self._scale[:count] ** 2
        return found
