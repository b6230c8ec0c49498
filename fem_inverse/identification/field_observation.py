"""The observation of a field of the state, with a row for each point."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fem_inverse.arrays import Array, describe_box
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError, real_array, require_choice
from fem_inverse.fem.complex_fields import half_of
from fem_inverse.fem.points import Sampler, boundary_quadrature, evaluation_at, quadrature
from fem_inverse.fem.search import Locator
from fem_inverse.fem.spaces import bounding_box, components, owned_cells, subspaces
from fem_inverse.fem.transfer import Remote, share_mesh, values_at, warn_unless_covered
from fem_inverse.identification.data import FieldData, PointData
from fem_inverse.identification.observation import LinearObservation, Observation
from fem_inverse.identification.offsets import offsets_of
from fem_inverse.io.dialects import VECTOR
from fem_inverse.io.formulas import Formula
from fem_inverse.io.points.roles import component_index, in_parts
from fem_inverse.mesh.domain import Domain
from fem_inverse.parallel import (
    collective_errors,
    global_any,
    global_box,
    global_max,
    global_sum,
    local_slice,
)
from fem_inverse.pde.complex_model import ComplexModel, lacks_imaginary
from fem_inverse.pde.model import Model

OUTSIDE = "Points dropped as they lie outside the mesh: %d"
_FEWEST = 4  # points, from which their extent tells of their unit
_GRADED = 0.1  # a ratio of cell sizes


class OfField(Observation):
    """What all observations of a field share. `which` are its measured components."""

    def __init__(self, model: Model, data: PointData | FieldData) -> None:
        super().__init__(model)
        states = model.states
        if data.of is not None:
            require_choice("field of the state", data.of, [each.name for each in states.fields])
        self.data, self.block = data, states.fields[0] if data.of is None else states[data.of]
        self.space = self.block.space
        if data.complex:
            self.names, self.which = _complex_names(self.space, data)
        elif isinstance(model, ComplexModel):
            raise lacks_imaginary(data)
        else:
            self.names = _names(self.space, data.components, data.by_position)
            self.which = [component_index(name) for name in self.names]

    @property
    def labels(self) -> tuple[str, ...]:
        """The components of a named field take its name in place of u."""
        field = self.block.name if self.model.states.named else "u"
        return tuple(name.replace("u", field, 1) for name in self.names)

    @property
    def degree(self) -> int:
        """Of the quadrature for data that are given as a function."""
        parts = components(self.space)
        return int(2 * max(parts[i].element.embedded_superdegree for i in self.which))

    def _take_weights(self, data: FieldData, sampled: Callable[[Any], Array]) -> None:
        self.weights = sampled(1.0 if data.weights is None else data.weights)
        self.noise = None if data.noise is None else sampled(data.noise)
        sound = (self.weights >= 0).all() and (self.noise is None or (self.noise > 0).all())
        if global_any(self.comm, not sound):
            raise InputError("noise must be positive, and weights must not be negative.")
        self._require_weights()

    def _require_weights(self) -> None:
        if not global_any(self.comm, self.weights):
            raise InputError(
                "The weights are zero at every point where the misfit is taken. For data on a "
                "boundary, give FieldData its where; in a thin region, use PointData."
            )

    def _at_places(self, value: Any) -> Callable[[Array], Array]:
        """Weights or noise as a function of this rank's points, which is collective."""
        if isinstance(value, fem.Function):
            remote = Remote(value, range(len(components(value.function_space))))
        else:
            function = value if callable(value) else Formula(value)

        def sampled(points: Array) -> Array:
            if isinstance(value, fem.Function):
                values = remote(points)
            else:
                with collective_errors(self.comm):
                    values = np.atleast_2d(real_array("noise or weights", function(points.T))).T
            shape = len(points), len(self.which)
            if global_any(
                self.comm, [n not in (1, m) for n, m in zip(values.shape, shape, strict=False)]
            ):
                raise InputError("noise and weights need one value at a point, or one a component.")
            return np.broadcast_to(values, shape)

        return sampled


class FieldObservation(OfField, LinearObservation):
    """At points, or at the quadrature points of a boundary or of the mesh.

    Each row lies on the rank of its cell. `searches` keeps what another load case may need again.

    Attributes
    ----------
    found, route
        Which of this rank's slice of scattered points lie in the mesh, and the way to their rows.
    """

    def __init__(
        self, model: Model, data: PointData | FieldData, searches: dict[Any, Any] | None = None
    ) -> None:
        super().__init__(model, data)
        self.scattered = isinstance(data, PointData)
        if isinstance(data, PointData):
            self._at_points(data, {} if searches is None else searches)
        else:
            self._at_quadrature_points(data)
        if len(model.states) > 1:
            self.matrix = self.matrix.matMult(model.states.restriction(self.block))

    def _at_points(self, data: PointData, searches: dict[Any, Any]) -> None:
        count, mine = len(data.points), local_slice(self.comm, len(data.points))
        _require_all_rows(data, self.comm)
        points = _in_dimension(data, mine, self.model.mesh.geometry.dim, self.comm)
        digests = self.comm.allgather(hashlib.sha256(points.tobytes()).digest())
        self.key = b"".join(digests), (*self.which,), self.block.name
        if (search := (self.key, id(self.space))) not in searches:
            located = Locator(self.space.mesh).locate(points)
            matrix = evaluation_at(self.space, located.cells, located.reference, self.which)
            searches[search] = located.found, located.route, matrix, np.unique(located.cells)
        self.found, self.route, self.matrix, cells = searches[search]
        self.used = int(global_sum(self.comm, self.found))
        self.outside = count - self.used
        self.dropped = data.dropped + self.outside
        if self.outside > self.used:
            raise InputError(
                f"{self.outside} of the {count} points of {data.source} lie outside the mesh. The "
                f"bounding box of the points is {describe_box(global_box(self.comm, points))}, "
                f"and that of the mesh is {describe_box(bounding_box(self.model.mesh))}. "
                "Give both in the same units and with the same origin, or place the data with "
                "scale, shift and flip."
            )
        if (count if data.times is None else len(np.unique(data.points, axis=0))) >= _FEWEST:
            _doubt_units(data.source, global_box(self.comm, points), self.model.mesh, cells)
        self.points, self.measured, self.weights = (
            self.route.send(rows[self.found])
            for rows in (points, data.values[mine], data.weights[mine])
        )
        self.noise = None if data.noise is None else self.route.send(data.noise[mine][self.found])
        self.order = self.route.send(np.arange(mine.start, mine.stop)[self.found])
        self.measure = np.full((len(self.points), 1), 1 / self.used)
        self._require_weights()
        self.offsets = offsets_of(self.comm, data, self.points)

    def _at_quadrature_points(self, data: FieldData) -> None:
        self.on_boundary = data.where is not None
        mesh, source = self.space.mesh, data.function.function_space
        if data.where is None:
            cells, reference, self.points, weights = quadrature(
                mesh, self.degree, owned_cells(mesh)
            )
        else:
            domain, names = Domain.of(mesh), np.atleast_1d(data.where).tolist()
            domain.ds(*names)  # refuses a boundary inside the mesh
            rule = boundary_quadrature(mesh, domain.facets(*names), self.degree)
            cells, reference, self.points, weights = rule
        self.matrix, self.key = evaluation_at(self.space, cells, reference, self.which), id(self)
        if share_mesh(source, self.space):
            self.measured = Sampler(data.function, data.entries)(cells, reference)
        else:
            needed = global_box(self.comm, self.points) if self.on_boundary else bounding_box(mesh)
            require_cover(bounding_box(source.mesh), needed)
            if not self.on_boundary:
                warn_unless_covered(data.function, self.space, "The measured field")
            self.measured = values_at(data.function, self.points, data.entries)
        self.measure, self.used = weights[:, None], int(global_sum(self.comm, len(weights)))
        if global_any(self.comm, ~np.isfinite(self.measured)):
            raise InputError("The measured field is not finite everywhere. Use PointData for gaps.")
        self._take_weights(data, lambda value: self._at_places(value)(self.points))


def _complex_names(
    space: fem.FunctionSpace, data: PointData | FieldData
) -> tuple[tuple[str, ...], list[int]]:
    """With their places in the state. A lone uz is the scalar of an antiplane wave."""
    if (half := half_of(space)) is None:
        raise InputError(
            f"The data are complex ({', '.join(data.components)}), but the model is real. Use a "
            "ComplexModel, or harmonic elasticity; or choose one part with columns."
        )
    stems, size = [name[:-3] for name in data.components[::2]], len(components(half))
    if size == 1 and stems == ["uz"]:
        return data.components, [0, 1]
    names = _names(half, tuple(stems), data.by_position)
    return in_parts(names), [component_index(name) + k for name in names for k in (0, size)]


def _names(space: fem.FunctionSpace, names: tuple[str, ...], by_position: bool) -> tuple[str, ...]:
    """The measured components. A third unnamed column is uz only if the state has one."""
    everything = len(components(space))
    first = len(components(subspaces(space)[0]))
    if by_position and 1 < first < len(names) <= everything:
        names = (*names[:first], *(f"u{i}" for i in range(first, len(names))))
    for name in names:
        limit = first if name in VECTOR and first > 1 else everything
        if component_index(name) >= limit:
            raise InputError(
                f"The data hold the component {name}, but the model's state has only {limit}. "
                "Choose those to use with components."
            )
    return names


def _require_all_rows(data: PointData, comm: MPI.Intracomm) -> None:
    sample = data.points[:: 1 + len(data.points) // 16]
    counts, sums = zip(*comm.allgather((len(data.points), abs(sample).sum())), strict=True)
    cure = "Give every rank all rows, or give PointData comm= if each passes its own."
    if len(set(counts)) > 1:
        raise InputError(f"The ranks have from {min(counts)} to {max(counts)} data points. {cure}")
    if np.ptp(sums) > 1e-9 * max(sums):
        doubt(comm, "The ranks have different data points, so only some are used. %s", cure)


def _doubt_units(source: str, data: Array, mesh: Mesh, cells: Array) -> None:
    """Warn of points in a speck of the mesh, or in a tenth of it that tenfold would fill it.

    A mesh that is far finer in their `cells` was made for them.
    """
    whole = bounding_box(mesh)
    size, tenfold = np.linalg.norm(np.ptp(whole, axis=0)), 10 * data
    share = np.linalg.norm(np.ptp(data, axis=0)) / size
    fits = (abs(tenfold - tenfold.clip(*whole)) <= 0.05 * size).all()
    if not 0 < share < (0.11 if fits else 0.02):
        return
    here, anywhere = (
        global_max(mesh.comm, mesh.h(mesh.topology.dim, own)) for own in (cells, owned_cells(mesh))
    )
    if here > _GRADED * anywhere:
        doubt(
            mesh.comm,
            "The points of %s fill a tiny part of the mesh: their bounding box is %s, and that of "
            "the mesh is %s. Are both in the same units? If not, give the data a scale.",
            source,
            describe_box(data),
            describe_box(whole),
        )


def _in_dimension(data: PointData, rows: slice, dim: int, comm: MPI.Intracomm) -> Array:
    points = data.points[rows]
    extent = np.ptp(global_box(comm, points), axis=0)
    if points.shape[1] < dim or (extent[dim:] > 1e-9 * extent.max()).any():
        raise InputError(
            f"The points of {data.source} have {points.shape[1]} coordinates, but the mesh has "
            f"{dim}. Give dim, or name them with columns, where an empty name ignores one."
        )
    return points[:, :dim]


def require_cover(data: Array, mesh: Array) -> None:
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
