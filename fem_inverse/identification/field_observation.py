"""The observation of a field of the state: at points, on a boundary, or everywhere."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array, require_choice
from fem_inverse.fem.points import boundary_quadrature, evaluation, evaluation_at, quadrature
from fem_inverse.fem.spaces import (
    bounding_box,
    components,
    describe_box,
    new_vector,
    owned_cells,
    subspaces,
)
from fem_inverse.fem.transfer import share_mesh, values_at, warn_unless_covered
from fem_inverse.identification.data import VECTOR, FieldData, PointData, component_index
from fem_inverse.identification.observation import Fit, LinearObservation
from fem_inverse.io.formulas import Formula
from fem_inverse.mesh.domain import Domain
from fem_inverse.parallel import collective_errors, concatenate, global_any, global_sum, local_slice
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import times


class FieldObservation(LinearObservation):
    """A whole field is measured at the quadrature points. `searches` keeps those for points."""

    def __init__(
        self, model: Model, data: PointData | FieldData, searches: dict[Any, Any] | None = None
    ) -> None:
        super().__init__(model)
        states = model.states
        if data.of is not None:
            require_choice("field of the state", data.of, [each.name for each in states.fields])
        self.data, self.block = data, states.fields[0] if data.of is None else states[data.of]
        self.space, self.scattered = self.block.space, isinstance(data, PointData)
        self.names = _names(self.space, data)
        self.which = [component_index(name) for name in self.names]
        if isinstance(data, PointData):
            self._at_points(data, {} if searches is None else searches)
        else:
            self._everywhere(data)
        if len(states) > 1:
            self.matrix = self.matrix.matMult(states.restriction(self.block))
        if not global_any(self.comm, self.weights):
            raise InputError(
                "The weights are zero at every point where the misfit is taken. For data on a "
                "boundary, give FieldData its where; in a thin region, use PointData."
            )

    def fit(self, state: PETSc.Vec, parameter: PETSc.Vec) -> Fit:
        """The components of a named field take its name in place of u."""
        field = self.block.name if self.model.states.named else "u"
        names = tuple(name.replace("u", field, 1) for name in self.names)
        return replace(super().fit(state, parameter), names=names)

    def _at_points(self, data: PointData, searches: dict[Any, Any]) -> None:
        points = _in_dimension(data, self.model.mesh.geometry.dim)
        mine = local_slice(self.comm, len(points))
        self.key = points.tobytes(), (*self.which,), self.block.name
        if (search := (self.key, id(self.space))) not in searches:
            searches[search] = evaluation(self.space, points[mine], self.which)
        found = searches[search]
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
        self.on_boundary = data.where is not None
        space, source = self.space, data.function.function_space
        degree = max(components(space)[i].element.embedded_superdegree for i in self.which)
        if data.where is None:
            rule, self.points, weights = quadrature(space.mesh, 2 * degree)
            cells = owned_cells(space.mesh)
            cells, reference = np.repeat(cells, len(rule)), np.tile(rule, (len(cells), 1))
        else:
            domain, names = Domain.of(space.mesh), np.atleast_1d(data.where).tolist()
            domain.ds(*names)  # refuses a boundary inside the mesh
            cells, reference, self.points, weights = boundary_quadrature(
                space.mesh, domain.facets(*names), 2 * degree
            )
        self.matrix, self.key = evaluation_at(space, cells, reference, self.which), id(self)
        if share_mesh(source, space):
            sample = evaluation_at(source, cells, reference, data.entries)
            values = times(sample, new_vector(source, data.function.x.array)).array_r.copy()
        else:
            if data.where is None:
                _require_cover(bounding_box(source.mesh), bounding_box(space.mesh))
                warn_unless_covered(data.function, space, "The measured field")
            else:
                every = concatenate(self.comm, self.points)
                _require_cover(bounding_box(source.mesh), np.array([every.min(0), every.max(0)]))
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
        return np.broadcast_to(np.atleast_2d(values).T, self.measured.shape)


def _names(space: fem.FunctionSpace, data: PointData | FieldData) -> tuple[str, ...]:
    """The measured components. A third unnamed column is uz only if the state has one."""
    everything = len(components(space))
    first = len(components(subspaces(space)[0]))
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
    slack = 0.05 * (mesh[1] - mesh[0]) + 1e-9 * abs(mesh).max()
    if (
        data.shape != mesh.shape
        or (data[0] > mesh[0] + slack).any()
        or (data[1] < mesh[1] - slack).any()
    ):
        raise InputError(
            f"The measured field covers {describe_box(data)}, but the mesh {describe_box(mesh)}. "
            "Use PointData for a part of the mesh."
        )
