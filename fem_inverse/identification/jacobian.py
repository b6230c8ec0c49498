"""The whole Jacobian of a few readings, from one block solve for all load cases.

Each reading has one adjoint, whatever the load. So r readings of L independent loads take r solves,
and give r L rows.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.control.reduced import Reduced, Solved
from fem_inverse.identification.experiments import Experiments
from fem_inverse.identification.observation import LinearObservation
from fem_inverse.parallel import concatenate
from fem_inverse.pde.load_cases import LoadCases
from fem_inverse.petsc.algebra import column_products

_SOLVES = 40  # for each independent load: about as many as CG needs for one step
_ROWS = 1500
_ENTRIES = 40_000_000  # on each rank


def few_readings(experiments: Experiments) -> bool:
    """Whether the Jacobian is cheaper than the iterations of CG that it spares."""
    parameters, (solves, rows, loads) = experiments.models[0].parameters, _counts(experiments)
    # With an iterative solver, each column costs a whole solve.
    if any(model.iterative for model in experiments.models) or not (rows and parameters.fields):
        return False
    fits = rows * parameters.sizes[1] <= _ENTRIES * parameters.comm.size
    return solves <= _SOLVES * loads and rows <= _ROWS and fits


def row_count(experiments: Experiments) -> int:
    """That of `weighted_rows`, or 0 for data that have none."""
    return _counts(experiments)[1]


def _counts(experiments: Experiments) -> tuple[int, int, int]:
    """The solves that the Jacobian takes, its rows, and the independent loads."""
    observations = experiments.observations
    linear = [o for o in observations if isinstance(o, LinearObservation) and o.scattered]
    plain = all(isinstance(misfit, Reduced) for misfit in experiments.misfits)
    plain = plain and not any(model.run for model in experiments.models)
    if not plain or len(linear) < sum(map(len, experiments.data)) or any(o.offsets for o in linear):
        return 0, 0, 0
    solves = rows = loads = 0
    for group, misfit in zip(experiments.groups, experiments.misfits, strict=True):
        mixing = _mixing(misfit)
        loads += mixing.shape[1]
        for alike in _by_matrix([each for each in linear if each.case in group]):
            count, cases = alike[0].matrix.size[0], [group.index(each.case) for each in alike]
            solves += count
            rows += count * int(mixing[cases].any(axis=0).sum())
    return solves, rows, loads


def _mixing(misfit: Any) -> Array:
    return misfit.model.mixing if isinstance(misfit.model, LoadCases) else np.eye(1)


def _by_matrix(observations: Sequence[LinearObservation]) -> list[list[LinearObservation]]:
    sets: dict[Hashable, list[LinearObservation]] = {}
    for each in observations:
        sets.setdefault(each.key, []).append(each)
    return [*sets.values()]


def weighted_rows(experiments: Experiments, terms: Sequence[Solved]) -> Array:
    """This rank's rows of J^T, where J^T J is the Gauss-Newton matrix. Collective."""
    groups = zip(experiments.groups, experiments.misfits, terms, strict=True)
    return np.hstack([rows for each in groups for rows in _rows(*each)])


def _rows(group: list[int], misfit: Any, term: Any) -> Iterator[Array]:
    points = term.point.points if len(group) > 1 else [term.point]
    cases = term.expansion.parts if len(group) > 1 else [term.expansion]
    squares = {part.observation: part for case in cases for part in case.parts}
    for alike in _by_matrix([*squares]):
        matrix, comm = alike[0].matrix, alike[0].comm
        first, last = matrix.getOwnershipRange()
        duals = column_products(matrix, np.eye(last - first, matrix.size[0], first), transpose=True)
        adjoints = points[0].solve_columns(duals, transpose=True)
        mixing = _mixing(misfit)[[group.index(each.case) for each in alike]]
        used = np.flatnonzero(mixing.any(axis=0))
        jacobians = np.array([points[j].pull_back_columns(adjoints, duals).T for j in used])
        # For each reading, the cases together weigh the independent loads by a small matrix.
        weights = concatenate(comm, np.array([squares[each].precision.ravel() for each in alike]).T)
        grams = np.einsum("ik,kj,kl->ijl", weights, mixing[:, used], mixing[:, used], optimize=True)
        values, vectors = np.linalg.eigh(grams)
        roots = vectors * np.sqrt(values.clip(0))[:, None]
        rows = roots.mT @ jacobians.transpose(1, 0, 2)
        yield rows.reshape(rows.shape[0] * rows.shape[1], rows.shape[2]).T
