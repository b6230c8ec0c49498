"""A model's state and its derivatives by a few numbers, evaluated where sensors stand."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array, describe_box
from fem_inverse.errors import InputError, SolveError, require_choice
from fem_inverse.fem.blocks import Field
from fem_inverse.fem.forms import MatrixForm, ScalarForm
from fem_inverse.fem.points import evaluation
from fem_inverse.fem.spaces import bounding_box, components, subspaces
from fem_inverse.mesh.domain import Domain
from fem_inverse.parallel import concatenate, global_any, local_slice
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import (
    as_vector,
    column_products,
    dense_matrix,
    times,
    transpose_times,
)
from fem_inverse.sensors import sites
from fem_inverse.sensors.matrices import as_points, parameter_names
from fem_inverse.sensors.modes import entry_names, modes_of


class Response:
    """The finite element side of `Sensitivities`. All calls are collective."""

    def __init__(
        self,
        model: Model,
        parameter: Any,
        modes: Sequence[Any] | None,
        component: int | str | None,
        names: Sequence[str] | None,
        domain: Domain | None,
        time: float | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model must be a Model, not {type(model).__name__}.")
        model.require_parameter()
        if domain is not None and getattr(domain, "mesh", None) is not model.mesh:
            raise InputError("domain must be the Domain of the model's own mesh.")
        self.model, self.comm = model, model.comm
        self.time = time if time is not None or model.times is None else float(model.times[-1])
        self.domain = domain or Domain.of(model.mesh)
        self.field, self.component = _component(model, component)
        self.modes = modes_of(model, parameter, modes)
        if names is None and modes is None:
            names = entry_names(model.parameters)
        self.names = parameter_names(names, len(self.modes.nominal))
        self.own_numbers = modes is None and not model.parameters.fields

    @cached_property
    def point(self) -> Any:
        """The model's linearisation at the nominal numbers."""
        return self.model.at(self.modes.origin).at_time(self.time)

    @cached_property
    def table(self) -> PETSc.Mat:
        """The derivative of each unknown of the measured field by each number."""
        point, rows = self.point, self.model.states.slices[self.field]
        try:
            return dense_matrix(point.tangents(self.modes.columns)[rows], self.comm)
        except SolveError:
            if self.model.run:
                raise
            ones = as_vector(1.0, point.state)
            wrong = ~np.isfinite(transpose_times(point.dF_dm, ones).array_r)
            if not global_any(self.comm, wrong):
                raise
        first = self.model.parameters.gather_numbers(wrong).argmax() if self.own_numbers else 0
        raise InputError(
            "The sensitivities are not finite: the weak form has no derivative by "
            f"{self.names[first] if self.own_numbers else self.model.name} at this parameter, as "
            "with a square root at zero. Choose another nominal parameter."
        )

    def candidates(self, where: Any) -> dict[str, Any]:
        """The attributes of `Candidates`, for nodes in a part of the mesh or for given points."""
        on_nodes = where is None or callable(where) or sites.as_names(where)
        return {"names": self.names} | (self._nodes(where) if on_nodes else self._points(where))

    def _nodes(self, where: Any) -> dict[str, Any]:
        space = self.field.space
        part = components(space)[self.component]
        dofs, points = sites.choose_nodes(self.domain, space, part, where)
        volumes, spacing = sites.node_sizes(space, part, dofs)
        matrix = self.table
        if global_any(self.comm, len(dofs) < matrix.local_size[0]):
            matrix = dense_matrix(matrix.getDenseArray(readonly=True)[dofs], self.comm)
        return {
            "matrix": matrix,
            "points": points,
            "volumes": volumes,
            "spacing": spacing,
            "neighbours": sites.neighbours(part, dofs),
        }

    def _points(self, given: Any) -> dict[str, Any]:
        points = as_points(given, self.model.mesh.geometry.dim)
        if len(points) == 0:
            raise InputError("The list of candidates is empty. Give at least one point.")
        mine = local_slice(self.comm, len(points))
        return {
            "matrix": dense_matrix(self._applied(self.observer(points)), self.comm),
            "points": points[mine],
            "volumes": np.full(len(points), 1 / len(points))[mine],
            "spacing": sites.separations(points)[mine],
        }

    def observer(self, given: Any) -> PETSc.Mat:
        """The matrix from the state to its measured values, with the points shared out in order."""
        mesh = self.model.mesh
        points = as_points(given, mesh.geometry.dim)
        mine = points[local_slice(self.comm, len(points))]
        found = evaluation(self.field.space, mine, [self.component])
        if len(outside := points[~concatenate(self.comm, found.found)]):
            raise InputError(
                f"The point {outside[0].tolist()} lies outside the mesh ({len(outside)} of "
                f"{len(points)} do), whose bounding box is {describe_box(bounding_box(mesh))}. "
                "Move it into the mesh, or leave it out."
            )
        return found.matrix

    def sensitivities_at(self, points: Any) -> Array:
        return concatenate(self.comm, self._applied(self.observer(points)))

    def values_at(self, points: Array, numbers: Array | None) -> Array:
        observer, point = self.observer(points), self.point
        if numbers is not None:
            point = self.model.at(self.modes.parameter(numbers), guess=point.state).at_time(
                self.time
            )
        return concatenate(
            self.comm, times(observer, self.model.states.part(point.state, self.field)).array_r
        )

    def mean_products(self, region: Any) -> Array:
        names = [] if region is None else sites.as_names(region)
        if names is None:
            rows = self.sensitivities_at(region)
            if len(rows) == 0:
                raise InputError("The region is empty. Give at least one point.")
            return np.asarray(rows.T @ rows / len(rows))
        space, measure = self.field.space, sites.measure(self.domain, names)
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        entry = list(np.ndindex(u.ufl_shape))[self.component]
        mass = MatrixForm(u[entry] * v[entry] * measure).assemble()
        products = self.comm.allreduce(self.table.getDenseArray(True).T @ self._applied(mass))
        return np.asarray((products + products.T) / (2 * ScalarForm(1 * measure).assemble()))

    def _applied(self, matrix: PETSc.Mat) -> Array:
        """This rank's rows of a product with the table."""
        return column_products(matrix, self.table.getDenseArray(True))


def _component(model: Model, given: int | str | None) -> tuple[Field, int]:
    """The measured field, and the place in it. Of named ones, "p" or "u.x" chooses any."""
    fields = {each.name: each for each in model.states.fields if model.states.named}
    name, _, rest = str(given).partition(".")
    if name not in fields:
        if isinstance(given, str) and len(fields) > 1 and given.removeprefix("u") not in [*"xyz"]:
            require_choice("field of the state", name, fields)
        return model.states.fields[0], _place(model.state_space, given)
    return fields[name], _place(fields[name].space, int(rest) if rest.isdecimal() else rest or None)


def _place(space: fem.FunctionSpace, given: int | str | None) -> int:
    count = len(components(space))
    if given is None and count == 1:
        return 0
    first = len(components(subspaces(space)[0]))
    axes = list("xyz"[:first]) if first > 1 else []
    if isinstance(given, str) and given.lower().removeprefix("u") in axes:
        return axes.index(given.lower().removeprefix("u"))
    if isinstance(given, Integral) and not isinstance(given, bool) and 0 <= int(given) < count:
        return int(given)
    if count == 1:
        raise InputError(f"The state is a scalar, with no component {given!r}. Leave it out.")
    choices = ", ".join(map(repr, [*axes, *range(count)]))
    raise InputError(
        f"The state has {count} components, and component must say which one a sensor measures: "
        f"one of {choices}, not {given!r}."
    )
