"""Measurements tied to a model: what is compared with what, and how much each value counts."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_inverse.arrays import Array, spatial_order
from fem_inverse.identification.offsets import Offsets
from fem_inverse.parallel import gather_rows, global_sum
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
        False if the points are the quadrature points of data given as a whole field. Of a large
        mesh they are those of some cells only.
    case : int
        The number of the load case. Readings and functionals have no places, and their `points`
        have no columns.
    on_boundary : bool
        Whether a field was measured on boundaries only.
    reaction : bool
        Whether it is a force on a held boundary.
    times : ndarray, shape (n,), or None
        For a model in time, that of each row.
    """

    points: Array
    names: tuple[str, ...]
    measured: Array
    predicted: Array
    scattered: bool = True
    case: int = 0
    on_boundary: bool = False
    reaction: bool = False
    times: Array | None = None

    @property
    def _arrays(self) -> dict[str, Array]:
        names = "points", "measured", "predicted", "times"
        return {name: own for name in names if (own := getattr(self, name)) is not None}

    def gather(self, comm: MPI.Intracomm) -> Self:
        """All rows on rank 0, sorted by position and time, and none elsewhere. Collective."""
        arrays: Any = {name: gather_rows(comm, rows) for name, rows in self._arrays.items()}
        whole = replace(self, **arrays)
        if whole.times is not None:
            whole = whole.rows(np.argsort(whole.times, kind="stable"))
        return whole.rows(spatial_order(whole.points)) if whole.points.shape[1] else whole

    def rows(self, which: Array | slice) -> Self:
        arrays: Any = {name: rows[which] for name, rows in self._arrays.items()}
        return replace(self, **arrays)


class Prediction(Protocol):
    """The model's values for an observation at one state and parameter, with their derivatives."""

    values: Array

    def change(self, du: PETSc.Vec, dm: PETSc.Vec) -> Array: ...

    def transposed(self, weights: Array) -> Pair:
        """The derivative of the sum of the values times `weights`."""

    def curvature(self, weights: Array, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        """The change of `transposed`."""


class Observation(ABC):
    """One measurement of one load case. All calls are collective.

    Attributes
    ----------
    given
        The user's data.
    weights, noise : ndarray
        For this rank's points, with a column for each component.
    used, dropped, outside : int
        Numbers of points on all ranks.
    offsets : Offsets or None
        What the instrument has added to the values, which is fitted too.
    """

    given: Any
    case: int
    names: tuple[str, ...]
    weights: Array
    noise: Array | None
    used: int
    offsets: Offsets | None = None
    scattered, on_boundary, reaction = True, False, False
    dropped = outside = 0

    def __init__(self, model: Model) -> None:
        self.model, self.comm = model, model.comm

    @property
    def labels(self) -> tuple[str, ...]:
        """What tables and figures call the components."""
        return self.names

    @abstractmethod
    def fit(self, state: PETSc.Vec, parameter: PETSc.Vec) -> Fit: ...

    @abstractmethod
    def squares(self, state: PETSc.Vec, parameter: PETSc.Vec, *, in_noise: bool = False) -> Array:
        """Over the values that count: the sum of measure times residual squared, and of measure."""

    @abstractmethod
    def precisions(self) -> Array:
        """The number of all values, and the sum of their inverse variances."""

    @abstractmethod
    def normalise(self) -> None:
        """Make the misfit a mean, and no integral."""

    @abstractmethod
    def subtract(self, before: Self) -> None:
        """Make this the change from an earlier measurement at the same places."""

    @abstractmethod
    def set_baseline(self, state: PETSc.Vec, parameter: PETSc.Vec) -> None:
        """Compare the data with the model's change from this state."""

    def _add_noise_of(self, before: "Observation") -> None:
        self.weights = self.weights * (before.weights > 0)
        if before.noise is not None:
            self.noise = np.hypot(before.noise, 0.0 if self.noise is None else self.noise)


class Rows(Observation):
    """One with a row for each point or reading. The arrays hold this rank's rows.

    Attributes
    ----------
    measure : ndarray, shape (points, 1)
        What each point stands for: 1/N, or its quadrature weight.
    baseline : ndarray or float
        The model's values at a baseline, if a change is measured.
    order : ndarray
        For scattered data, the number of each row in the user's table.
    """

    points: Array
    measured: Array
    measure: Array
    order: Array
    baseline: Array | float = 0.0
    times: Array | None = None

    @abstractmethod
    def at(self, state: PETSc.Vec, parameter: PETSc.Vec) -> Prediction: ...

    def predict(self, state: PETSc.Vec, parameter: PETSc.Vec) -> Array:
        values = self.at(state, parameter).values - self.baseline
        if self.offsets is None:
            return np.asarray(values)
        return np.asarray(values + self.offsets.basis @ self.fitted_offsets(state, parameter))

    def fitted_offsets(self, state: PETSc.Vec, parameter: PETSc.Vec) -> Array:
        assert self.offsets is not None
        values = self.at(state, parameter).values - self.baseline
        return self.offsets.numbers(state, values - self.measured)

    def residual(self, state: PETSc.Vec, parameter: PETSc.Vec, *, in_noise: bool = False) -> Array:
        """Fit minus data."""
        residual = self.predict(state, parameter) - self.measured
        return np.asarray(residual / self.noise if in_noise else residual)

    def squares(self, state: PETSc.Vec, parameter: PETSc.Vec, *, in_noise: bool = False) -> Array:
        residual, counts = self.residual(state, parameter, in_noise=in_noise), self.weights > 0
        measure = np.broadcast_to(self.measure, residual.shape)[counts]
        return np.array([global_sum(self.comm, measure * r) for r in (residual[counts] ** 2, 1)])

    def precisions(self) -> Array:
        assert self.noise is not None
        return np.array([global_sum(self.comm, own) for own in (self.noise.size, self.noise**-2.0)])

    def normalise(self) -> None:
        self.measure = self.measure / global_sum(self.comm, self.measure)

    def subtract(self, before: Self) -> None:
        self.measured = self.measured - before.measured
        self._add_noise_of(before)

    def set_baseline(self, state: PETSc.Vec, parameter: PETSc.Vec) -> None:
        self.baseline = self.at(state, parameter).values

    def fit(self, state: PETSc.Vec, parameter: PETSc.Vec) -> Fit:
        arrays = self.points, self.labels, self.measured, self.predict(state, parameter)
        kind = self.scattered, self.case, self.on_boundary, self.reaction
        return Fit(*arrays, *kind, self.times).rows(self.kept)

    @property
    def kept(self) -> Array | slice:
        """The rows that hold a measurement."""
        return slice(None)


class LinearObservation(Rows):
    """The values are a distributed `matrix` times the state. Those with one `key` have the same."""

    matrix: PETSc.Mat
    key: Hashable

    def apply(self, state: PETSc.Vec) -> Array:
        return times(self.matrix, state).array_r.reshape(self.measured.shape).copy()

    def transposed(self, weights: Array, state: PETSc.Vec) -> PETSc.Vec:
        """The transpose of `apply`, for a state like this one."""
        rows = self.matrix.createVecLeft()
        rows.array[:] = weights.ravel()
        return transpose_times(self.matrix, rows)

    def at(self, state: PETSc.Vec, parameter: PETSc.Vec) -> Prediction:
        return _Linear(self, state, self.apply(state))


@dataclass
class _Linear:
    observation: LinearObservation
    state: PETSc.Vec
    values: Array

    def change(self, du: PETSc.Vec, dm: PETSc.Vec) -> Array:
        return self.observation.apply(du)

    def transposed(self, weights: Array) -> Pair:
        return self.observation.transposed(weights, self.state), None

    def curvature(self, weights: Array, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        return None, None
