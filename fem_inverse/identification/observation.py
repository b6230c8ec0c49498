"""Measurements tied to a model: what is compared with what, and how much each value counts."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from fem_inverse.arrays import Array, spatial_order
from fem_inverse.errors import InputError, real_array
from fem_inverse.fem.points import evaluation, evaluation_in_cells, quadrature
from fem_inverse.fem.spaces import (
    bounding_box,
    components,
    describe_box,
    global_indices,
    new_vector,
    subspaces,
)
from fem_inverse.fem.transfer import share_mesh, values_at, warn_unless_covered
from fem_inverse.identification.data import VECTOR, FieldData, PointData, component_index
from fem_inverse.io.formulas import Formula
from fem_inverse.parallel import collective_errors, gather_rows, global_any, global_sum, local_slice
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import times, transpose_times

Data = PointData | FieldData


@dataclass(frozen=True, eq=False)
class Fit:
    """One load case's data beside the model's values, at this rank's points (maybe none).

    Attributes
    ----------
    points : ndarray, shape (n, dim)
    names : tuple of str
        The k observed components.
    measured, predicted : ndarray, shape (n, k)
    scattered : bool
        False if the points are the quadrature points of data given as a whole field.
    """

    points: Array
    names: tuple[str, ...]
    measured: Array
    predicted: Array
    scattered: bool = True

    def gather(self, comm: MPI.Intracomm) -> Self:
        """All rows on rank 0, sorted by position, and none elsewhere. Collective."""
        points, measured, predicted = (
            gather_rows(comm, rows) for rows in (self.points, self.measured, self.predicted)
        )
        order = spatial_order(points)
        return replace(
            self, points=points[order], measured=measured[order], predicted=predicted[order]
        )


class Observation:
    """The measured values as rows of a distributed matrix on the state. Collective.

    A whole field is measured at the quadrature points. The arrays hold this rank's rows, with
    shape (points, components).

    Attributes
    ----------
    measure : ndarray, shape (points, 1)
        What each point stands for: 1/N, or its quadrature weight.
    noise : ndarray or None
    """

    def __init__(self, model: Model, data: Data) -> None:
        self.model, self.data, self.comm = model, data, model.comm
        self.names = _names(model, data)
        self.which = [component_index(name) for name in self.names]
        self.scattered = isinstance(data, PointData)
        if isinstance(data, PointData):
            self._at_points(data)
        else:
            self._everywhere(data)
        if not global_any(self.comm, self.weights):
            raise InputError(
                "The weights are zero at every point where the misfit is taken. For data on a "
                "boundary or in a thin region, use PointData."
            )

    def _at_points(self, data: PointData) -> None:
        points = _in_dimension(data, self.model.mesh.geometry.dim)
        mine = local_slice(self.comm, len(points))
        found = evaluation(self.model.state_space, points[mine], self.which)
        self.used = int(global_sum(self.comm, found.found))
        self.outside = len(points) - self.used
        self.dropped = data.dropped + self.outside
        if self.outside > self.used:
            corners = points.min(axis=0), points.max(axis=0)
            raise InputError(
                f"{self.outside} of the {len(points)} points of {data.source} lie outside the "
                f"mesh. The bounding box of the points is {describe_box(corners)}, "
                f"and that of the mesh is {describe_box(bounding_box(self.model.mesh))}. "
                "Give both in the same units and with the same origin."
            )
        rows = np.arange(len(points))[mine][found.found]
        self.matrix, self.points, self.measured = found.matrix, points[rows], data.values[rows]
        self.weights = data.weights[rows]
        self.noise = None if data.noise is None else data.noise[rows]
        self.measure = np.full((len(rows), 1), 1 / self.used)

    def _everywhere(self, data: FieldData) -> None:
        space, source = self.model.state_space, data.function.function_space
        degree = max(components(space)[i].element.embedded_superdegree for i in self.which)
        reference, self.points, weights = quadrature(space.mesh, 2 * degree)
        self.matrix = evaluation_in_cells(space, reference, self.which)
        if share_mesh(source, space):
            sample = evaluation_in_cells(source, reference, data.entries)
            values = times(sample, new_vector(source, data.function.x.array)).array_r.copy()
        else:
            _require_cover(bounding_box(source.mesh), bounding_box(space.mesh))
            warn_unless_covered(data.function, space, "The measured field")
            values = values_at(data.function, self.points, data.entries)
        self.measured, self.measure = values.reshape(-1, len(self.which)), weights[:, None]
        self.used, self.outside, self.dropped = int(global_sum(self.comm, len(weights))), 0, 0
        if global_any(self.comm, ~np.isfinite(values)):
            raise InputError("The measured field is not finite everywhere. Use PointData for gaps.")
        with collective_errors(self.comm):
            self.weights = self._sample(1.0 if data.weights is None else data.weights)
            self.noise = None if data.noise is None else self._sample(data.noise)
            if not (self.weights >= 0).all() or not (self.noise is None or (self.noise > 0).all()):
                raise InputError("noise must be positive, and weights must not be negative.")

    def _sample(self, value: Any) -> Array:
        function = value if callable(value) else Formula(value)
        values = real_array("noise or weights", function(self.points.T))
        return np.broadcast_to(np.atleast_2d(values).T, self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.measured.shape

    def predict(self, state: PETSc.Vec) -> Array:
        return times(self.matrix, state).array_r.reshape(self.shape).copy()

    def apply_transpose(self, values: Array) -> PETSc.Vec:
        """The transpose of `predict`."""
        rows = self.matrix.createVecLeft()
        rows.array[:] = values.ravel()
        return transpose_times(self.matrix, rows)

    def fit(self, state: PETSc.Vec) -> Fit:
        return Fit(self.points, self.names, self.measured, self.predict(state), self.scattered)


def _names(model: Model, data: Data) -> tuple[str, ...]:
    """The measured components. A third unnamed column is uz only if the state has one."""
    everything = len(components(model.state_space))
    first = len(components(subspaces(model.state_space)[0]))
    names = data.components
    if data.by_position and 1 < first < len(names) <= everything:
        names = (*names[:first], *(f"u{i}" for i in range(first, len(names))))
    for name in names:
        limit = first if name in VECTOR and first > 1 else everything
        if component_index(name) >= limit:
            raise InputError(
                f"The data hold the component {name}, but the model's state has only {limit}. "
                "Choose those to use with components."
            )
    return names


def _in_dimension(data: PointData, dim: int) -> Array:
    points = data.points
    extent = np.ptp(points, axis=0)
    if points.shape[1] < dim or (extent[dim:] > 1e-9 * extent.max()).any():
        raise InputError(
            f"The points of {data.source} have {points.shape[1]} coordinates, but the mesh has "
            f"{dim}. Name the coordinates with columns, where an empty name ignores one."
        )
    return points[:, :dim]


def _require_cover(data: Array, mesh: Array) -> None:
    slack = 0.05 * (mesh[1] - mesh[0])
    if (
        data.shape != mesh.shape
        or (data[0] > mesh[0] + slack).any()
        or (data[1] < mesh[1] - slack).any()
    ):
        raise InputError(
            f"The measured field covers {describe_box(data)}, but the mesh {describe_box(mesh)}. "
            "Use PointData for a part of the mesh."
        )


def load_cases(model: Any, data: Any) -> list[tuple[Model, Data]]:
    """Each model with its data, from one of each or from two lists."""
    models, sets = (list(x) if isinstance(x, list | tuple) else [x] for x in (model, data))
    sets = [FieldData(entry) if isinstance(entry, fem.Function) else entry for entry in sets]
    if not models or not all(isinstance(entry, Model) for entry in models):
        raise InputError("model must be a Model, or a list with one for each load case.")
    for entry in models:
        entry.require_parameter()
    if not all(isinstance(entry, PointData | FieldData) for entry in sets):
        raise InputError("data must be PointData (see read_points), FieldData or a function.")
    if len(models) != len(sets):
        raise InputError(f"There are {len(models)} models for {len(sets)} sets of data.")
    first = models[0].parameter_space
    for other in (entry.parameter_space for entry in models[1:]):
        same = other.mesh is first.mesh and other.ufl_element() == first.ufl_element()
        if not same or global_any(first.mesh.comm, global_indices(other) != global_indices(first)):
            raise InputError("Load cases must share their mesh and the element of their parameter.")
    return list(zip(models, sets, strict=True))
