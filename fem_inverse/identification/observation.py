"""Measurements tied to a model: what is compared with what, and how much each value counts."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_inverse.arrays import Array, spatial_order
from fem_inverse.parallel import gather_rows
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import Pair, times, transpose_times


@dataclass(frozen=True, eq=False)
class Fit:
    """One measurement beside the model's values, at this rank's points (maybe none).

    Attributes
    ----------
    points : ndarray, shape (n, dim)
    names : tuple of str
        The k observed components.
    measured, predicted : ndarray, shape (n, k)
    scattered : bool
        False if the points are the quadrature points of data given as a whole field.
    case : int
        The number of the load case. Readings and functionals have no places, and their `points`
        have no columns.
    on_boundary : bool
        Whether a field was measured on boundaries only.
    """

    points: Array
    names: tuple[str, ...]
    measured: Array
    predicted: Array
    scattered: bool = True
    case: int = 0
    on_boundary: bool = False

    def gather(self, comm: MPI.Intracomm) -> Self:
        """All rows on rank 0, sorted by position, and none elsewhere. Collective."""
        points, measured, predicted = (
            gather_rows(comm, rows) for rows in (self.points, self.measured, self.predicted)
        )
        order = spatial_order(points) if points.shape[1] else np.arange(len(points))
        return replace(
            self, points=points[order], measured=measured[order], predicted=predicted[order]
        )


class Prediction(Protocol):
    """The model's values for an observation at one state and parameter, with their derivatives."""

    values: Array

    def change(self, du: PETSc.Vec, dm: PETSc.Vec) -> Array: ...

    def transposed(self, weights: Array) -> Pair:
        """The derivative of the sum of the values times `weights`."""

    def curvature(self, weights: Array, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        """The change of `transposed`."""


class Observation(ABC):
    """The arrays hold this rank's rows, with shape (points, components). Calls are collective.

    Attributes
    ----------
    given
        The user's data.
    measure : ndarray, shape (points, 1)
        What each point stands for: 1/N, or its quadrature weight.
    offset : ndarray or float
        The model's values at a baseline, if a change is measured.
    used, dropped, outside : int
        Numbers of points on all ranks.
    """

    given: Any
    case: int
    names: tuple[str, ...]
    points: Array
    measured: Array
    weights: Array
    noise: Array | None
    measure: Array
    used: int
    offset: Array | float = 0.0
    scattered, on_boundary = True, False
    dropped = outside = 0

    def __init__(self, model: Model) -> None:
        self.model, self.comm = model, model.comm

    @abstractmethod
    def at(self, state: PETSc.Vec, parameter: PETSc.Vec) -> Prediction: ...

    def predict(self, state: PETSc.Vec, parameter: PETSc.Vec) -> Array:
        return np.asarray(self.at(state, parameter).values - self.offset)

    def fit(self, state: PETSc.Vec, parameter: PETSc.Vec) -> Fit:
        predicted, kept = self.predict(state, parameter), self.kept
        arrays = self.measured[kept], predicted[kept]
        return Fit(
            self.points[kept], self.names, *arrays, self.scattered, self.case, self.on_boundary
        )

    @property
    def kept(self) -> Array | slice:
        """The rows that hold a measurement."""
        return slice(None)


class LinearObservation(Observation):
    """The values are a distributed `matrix` times the state. Those with one `key` have the same."""

    matrix: PETSc.Mat
    key: Hashable

    def apply(self, state: PETSc.Vec) -> Array:
        return times(self.matrix, state).array_r.reshape(self.measured.shape).copy()

    def at(self, state: PETSc.Vec, parameter: PETSc.Vec) -> Prediction:
        return _Linear(self, self.apply(state))


@dataclass
class _Linear:
    observation: LinearObservation
    values: Array

    def change(self, du: PETSc.Vec, dm: PETSc.Vec) -> Array:
        return self.observation.apply(du)

    def transposed(self, weights: Array) -> Pair:
        rows = self.observation.matrix.createVecLeft()
        rows.array[:] = weights.ravel()
        return transpose_times(self.observation.matrix, rows), None

    def curvature(self, weights: Array, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        return None, None
