"""Some models' states and their derivatives by a few numbers, evaluated where sensors stand."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.arrays import Array, describe_box
from fem_inverse.distributed.memory import ranks_memory
from fem_inverse.errors import InputError, SolveError, finite_array
from fem_inverse.fem.forms import MatrixForm, ScalarForm
from fem_inverse.fem.points import evaluation, evaluation_at
from fem_inverse.fem.spaces import bounding_box, components
from fem_inverse.identification.experiments import alike_models
from fem_inverse.mesh.domain import Domain
from fem_inverse.parallel import concatenate, global_any, local_slice
from fem_inverse.pde.modes import Modes
from fem_inverse.petsc.algebra import as_vector, column_products, transpose_times
from fem_inverse.sensors import sites
from fem_inverse.sensors.matrices import as_points
from fem_inverse.sensors.measured import measured_components
from fem_inverse.sensors.readings import flat

_SHARE = 0.3  # of the memory, for the table


class Response:
    """The finite element side of `Sensitivities`. All calls are collective.

    A sensor is read in each load case, at each time, for each component. Arrays of readings have
    the axes (place, case, time, component), and then maybe one for the numbers.
    """

    modes: Modes
    names: tuple[str, ...]
    own_numbers = False
    """Whether the numbers are the model's own."""

    def __init__(
        self, model: Any, origin: Any, component: Any, when: Any, domain: Domain | None
    ) -> None:
        self.models = alike_models(model)
        self.model = model = self.models[0]
        if domain is not None and getattr(domain, "mesh", None) is not model.mesh:
            raise InputError("domain must be the Domain of the model's own mesh.")
        if len({(each.run is None, each.state_space.ufl_element()) for each in self.models}) > 1:
            raise InputError("The load cases need one element, and all or none of them times.")
        self.comm, self.domain = model.comm, domain or Domain.of(model.mesh)
        self.field, self.which = measured_components(model, component)
        self.origin, self._rows = model.vector(origin), model.states.slices[self.field]
        if global_any(self.comm, ~np.isfinite(self.origin.array_r)):
            raise InputError("The parameter must be finite.")
        self.times = None if when is None else finite_array("times", when).ravel()
        if when is None and model.times is not None:
            self.times = model.times[-1:]
        self.shape = len(self.models), 1 if self.times is None else len(self.times), len(self.which)
        if not self.shape[1]:
            raise InputError("times is empty. Give at least one.")

    @cached_property
    def points(self) -> list[Any]:
        """Each load case at the nominal numbers, as it is at the times."""
        return [model.at(self.origin).at_times(self.times) for model in self.models]

    @property
    def state(self) -> Any:
        """The measured field of the first load case, at the last time."""
        return self.field.field(self.field.filled(self.points[0].states[-1][self._rows]))

    def tangents(self, directions: Array) -> list[Array]:
        """For each load case and time, this rank's rows of the measured field's changes."""
        return [own[self._rows] for point in self.points for own in point.tangents(directions)]

    def cotangents(self, duals: Sequence[Array]) -> Array:
        """The transpose of `tangents`."""
        shape = len(duals), self.model.states.sizes[0], duals[0].shape[1]
        whole = np.zeros(shape)
        whole[:, self._rows] = duals
        parts = zip(self.points, np.split(whole, len(self.points)), strict=True)
        return np.asarray(sum(point.cotangents(own) for point, own in parts))

    @cached_property
    def table(self) -> list[Array]:
        """The `tangents` of the modes."""
        size = 8 * self.field.sizes[1] * self.shape[0] * self.shape[1] * len(self.names)
        if size > _SHARE * ranks_memory(self.comm):
            raise InputError(
                f"The sensitivities would take {size / 2**30:.3g} GiB. Use fewer times, load cases "
                "or modes, or a coarser mesh."
            )
        try:
            return self.tangents(self.modes.columns)
        except SolveError:
            if self.model.run:
                raise
            point = self.points[0].solution
            slopes = transpose_times(point.dF_dm, as_vector(1.0, point.state)).array_r
            if not global_any(self.comm, wrong := ~np.isfinite(slopes)):
                raise
        first = self.model.parameters.gather_numbers(wrong).argmax() if self.own_numbers else 0
        raise InputError(
            "The sensitivities are not finite: the weak form has no derivative by "
            f"{self.names[first] if self.own_numbers else self.model.name} at this parameter, as "
            "with a square root at zero. Choose another nominal parameter."
        )

    def sites(self, where: Any) -> sites.Sites:
        """Nodes in a part of the mesh, or given points."""
        if not (where is None or callable(where) or sites.as_names(where)):
            points = as_points(where, self.model.mesh.geometry.dim)
            if len(points) == 0:
                raise InputError("The list of candidates is empty. Give at least one point.")
            mine, shares = (
                local_slice(self.comm, len(points)),
                np.full(len(points), 1 / len(points)),
            )
            spacing = sites.separations(points)
            return sites.Sites(self.observer(points), points[mine], shares[mine], spacing[mine])
        space = self.field.space
        part = components(space)[self.which[0]]
        dofs, points = sites.choose_nodes(self.domain, space, part, where)
        observer = dofs
        if len(self.which) > 1:
            cells, places = part.nodes(dofs)[2:]
            observer = evaluation_at(space, cells, part.points[places], self.which)
        sizes = sites.node_sizes(space, part, dofs)
        return sites.Sites(observer, points, *sizes, sites.neighbours(part, dofs))

    def observer(self, given: Any) -> PETSc.Mat:
        """The matrix from the field to its measured values, with the points shared out in order."""
        mesh = self.model.mesh
        points = as_points(given, mesh.geometry.dim)
        found = evaluation(
            self.field.space, points[local_slice(self.comm, len(points))], self.which
        )
        if len(outside := points[~concatenate(self.comm, found.found)]):
            raise InputError(
                f"The point {outside[0].tolist()} lies outside the mesh ({len(outside)} of "
                f"{len(points)} do), whose bounding box is {describe_box(bounding_box(mesh))}. "
                "Move it into the mesh, or leave it out."
            )
        return found.matrix

    def read(self, observer: PETSc.Mat | Array, fields: Sequence[Array]) -> Array:
        """At this rank's places, from columns of the field in each load case at each time."""
        parts = [
            column_products(observer, own)
            if isinstance(observer, PETSc.Mat)
            else own.T[:, observer].T
            for own in fields
        ]
        stacked = parts[0][None] if len(parts) == 1 else np.array(parts)
        cases, count, width = self.shape
        shape = cases, count, len(parts[0]) // width, width, stacked.shape[-1]
        return np.moveaxis(stacked.reshape(shape), 2, 0)

    def spread(self, observer: PETSc.Mat | Array, readings: Array) -> list[Array]:
        """The transpose of `read`."""
        count, found = readings.shape[-1], []
        for case, k in np.ndindex(self.shape[:2]):
            own = readings[:, case, k].reshape(-1, count)
            if isinstance(observer, PETSc.Mat):
                found.append(column_products(observer, own, transpose=True))
            else:
                found.append(np.zeros((self.field.sizes[0], count)))
                found[-1][observer] = own
        return found

    def sensitivities_at(self, points: Any) -> Array:
        """On every rank, as `values_at`."""
        return concatenate(self.comm, self.read(self.observer(points), self.table))

    def values_at(self, points: Array, numbers: Array | None) -> Array:
        runs = self.points
        if numbers is not None:
            m, pairs = self.modes.parameter(numbers), zip(self.models, runs, strict=True)
            runs = [
                model.at(m, guess=own.solution.state).at_times(self.times) for model, own in pairs
            ]
        fields = [state[self._rows, None] for run in runs for state in run.states]
        return concatenate(self.comm, self.read(self.observer(points), fields))[..., 0]

    def mean_products(self, region: Any) -> Array:
        names = [] if region is None else sites.as_names(region)
        if names is None:
            if len(rows := self.sensitivities_at(region)) == 0:
                raise InputError("The region is empty. Give at least one point.")
            return np.asarray(flat(rows).T @ flat(rows) / len(flat(rows)))
        space, measure = self.field.space, sites.measure(self.domain, names)
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        entries = [[*np.ndindex(u.ufl_shape)][k] for k in self.which]
        mass = MatrixForm(sum(u[entry] * v[entry] for entry in entries) * measure).assemble()
        products = self.comm.allreduce(
            sum(own.T @ column_products(mass, own) for own in self.table)
        )
        volume = np.prod(self.shape) * ScalarForm(1 * measure).assemble()
        return np.asarray((products + products.T) / (2 * volume))
