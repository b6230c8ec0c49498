"""A field that is measured everywhere. Its misfit is a UFL form, and needs no row for any point."""

from functools import cached_property
from typing import Any, Self

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.distributed.order import scrambled
from fem_inverse.distributed.routes import rounds
from fem_inverse.errors import InputError
from fem_inverse.fem.block_forms import Derivatives
from fem_inverse.fem.forms import MatrixForm, ScalarForm, VectorForm
from fem_inverse.fem.points import Sampler, cell_volumes, quadrature
from fem_inverse.fem.spaces import (
    bounding_box,
    cell_labels,
    components,
    load,
    owned_cells,
    value_components,
)
from fem_inverse.fem.transfer import Remote, share_mesh, warn_unless_covered
from fem_inverse.identification.data import FieldData
from fem_inverse.identification.field_observation import OfField, require_cover
from fem_inverse.identification.observation import Fit
from fem_inverse.parallel import global_any, global_sum
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import Pair, times

MOST_POINTS = 200_000  # of a `Fit`, beyond which it has those of some cells only
_ROUND = 20_000  # cells at a time


class WholeField(OfField):
    """`weights` and `noise` have one row if they are uniform, and else one a quadrature point.

    A function on another mesh is sampled once, and then takes one number for each such point.
    """

    scattered = False

    def __init__(self, model: Model, data: FieldData) -> None:
        super().__init__(model, data)
        self.mesh, source = self.space.mesh, data.function.function_space
        self._count = len(basix.make_quadrature(self.mesh.basix_cell(), self.degree)[1])
        self._rows = self._count * len(owned_cells(self.mesh))
        self.used, self._factor = int(global_sum(self.comm, self._rows)), 1.0
        self._baseline: PETSc.Vec | None = None
        self._u = self.block.function.copy()
        if share_mesh(source, self.space):
            own = data.function.collapse() if source.component() else data.function.copy()
            own.x.scatter_forward()
            self._hold(own, data.entries)
        else:
            require_cover(bounding_box(source.mesh), bounding_box(self.mesh))
            warn_unless_covered(data.function, self.space, "The measured field")
            self._hold(self._function(self._everywhere(Remote(data.function, data.entries))))
        if global_any(self.comm, ~np.isfinite(self._values_given())):
            raise InputError("The measured field is not finite everywhere. Use PointData for gaps.")
        self._take_weights(data, self._sampled)

    def _hold(self, measured: fem.Function, entries: list[int] | None = None) -> None:
        """Without `entries`, the function has the measured components at the quadrature points."""
        self._measured, self._entries = measured, entries
        self._sampler = None if entries is None else Sampler(measured, entries)

    def _values_given(self) -> Array:
        parts = components(self._measured.function_space)
        finite = np.isfinite(self._measured.x.array)
        if self._entries is None or finite.all():
            return self._measured.x.array
        return np.concatenate(
            [self._measured.x.array[parts[i].leaf.dofmap.list.ravel()] for i in self._entries]
        )

    def _everywhere(self, values_at: Any) -> Array:
        cells, values = owned_cells(self.mesh), np.empty((self._rows, len(self.which)))
        for own in rounds(self.comm, len(cells), _ROUND):
            points = quadrature(self.mesh, self.degree, cells[own])[2]
            values[self._count * own.start : self._count * own.stop] = values_at(points)
        return values

    def _sampled(self, value: Any) -> Array:
        if isinstance(value, int | float | np.number):
            return np.full((1, len(self.which)), float(value))
        return self._everywhere(self._at_places(value))

    @cached_property
    def _storage(self) -> fem.FunctionSpace:
        shape, cell = (len(self.which),), self.mesh.basix_cell()
        element = basix.ufl.quadrature_element(cell, shape, degree=self.degree)
        return fem.functionspace(self.mesh, element)

    def _coefficient(self, values: Array) -> Any:
        """What stands in a form for one row of values, or for a row at each quadrature point."""
        if not global_any(self.comm, len(values) != 1):
            return fem.Constant(self.mesh, values[0].astype(float))
        return self._function(values)

    def _function(self, values: Array) -> fem.Function:
        function = fem.Function(self._storage)
        nodes = self._storage.dofmap.list[: len(owned_cells(self.mesh))].ravel()
        function.x.array.reshape(-1, len(self.which))[nodes] = values
        return function

    def _measured_in(self, cells: Array, reference: Array) -> Array:
        if self._sampler is not None:
            return self._sampler(cells, reference)
        nodes = self._storage.dofmap.list[cells[:: self._count]].ravel()
        return np.asarray(self._measured.x.array.reshape(-1, len(self.which))[nodes])

    def integral(self, weights: Array) -> ufl.Form:
        """That of the weighted squares of the state minus the data. `load` sets the state."""
        w, u = self._coefficient(weights), _entries(self._u, self.which)
        d = _entries(self._measured, self._entries or range(len(u)))
        dx = ufl.dx(domain=self.mesh, degree=self.degree)
        return sum(w[i] * (u[i] - d[i]) ** 2 for i in range(len(u))) * dx

    def change(self, state: PETSc.Vec) -> PETSc.Vec:
        """The field's part of a state, less that of any baseline."""
        own = self.model.states.part(state, self.block)
        return own if self._baseline is None else own - self._baseline

    def load(self, field: PETSc.Vec) -> fem.Function:
        return load(self._u, field)

    @cached_property
    def _volumes(self) -> tuple[float, float]:
        """Of the mesh; and of where values count, summed over the components."""
        counted, volumes = (self.weights > 0).sum(axis=1), cell_volumes(self.mesh, self.degree)
        if not global_any(self.comm, len(counted) != 1):
            return (volume := global_sum(self.comm, volumes)), volume * float(counted[0])
        mask = self._coefficient(self.weights > 0)
        form = sum(mask[i] for i in range(len(self.which))) * ufl.dx(degree=self.degree)
        return global_sum(self.comm, volumes), ScalarForm(form).assemble()

    @cached_property
    def _squares(self) -> dict[bool, ScalarForm]:
        counts = 1.0 * (self.weights > 0)
        scaled = {} if self.noise is None else {True: counts / self.noise**2}
        return {key: ScalarForm(self.integral(w)) for key, w in ({False: counts} | scaled).items()}

    def squares(self, state: PETSc.Vec, parameter: PETSc.Vec, *, in_noise: bool = False) -> Array:
        self.load(self.change(state))
        return self._factor * np.array([self._squares[in_noise].assemble(), self._volumes[1]])

    def precisions(self) -> Array:
        assert self.noise is not None
        each = (
            self._rows
            / max(len(self.noise), 1)
            * np.array([self.noise.size, (self.noise**-2).sum()])
        )
        return np.asarray(self.comm.allreduce(each))

    def normalise(self) -> None:
        self._factor = 1 / self._volumes[0]

    def subtract(self, before: Self) -> None:
        cells, change = owned_cells(self.mesh), np.empty((self._rows, len(self.which)))
        for own in rounds(self.comm, len(cells), _ROUND):
            places = quadrature(self.mesh, self.degree, cells[own])[:2]
            rows = slice(self._count * own.start, self._count * own.stop)
            change[rows] = self._measured_in(*places) - before._measured_in(*places)
        self._hold(self._function(change))
        self._add_noise_of(before)

    def set_baseline(self, state: PETSc.Vec, parameter: PETSc.Vec) -> None:
        self._baseline = self.model.states.part(state, self.block)

    def fit(self, state: PETSc.Vec, parameter: PETSc.Vec) -> Fit:
        cells = owned_cells(self.mesh)
        if (step := -(-self.used // MOST_POINTS)) > 1:
            cells = cells[scrambled(cell_labels(self.mesh)[cells]) % step == 0]
        *places, points, _ = quadrature(self.mesh, self.degree, cells)
        predicted = Sampler(self.load(self.change(state)), self.which)(*places)
        return Fit(points, self.labels, self._measured_in(*places), predicted, False, self.case)

    def misfit(self, typical_noise: float) -> "FieldSquares":
        scaling = 1.0 if self.noise is None else (typical_noise / self.noise) ** 2
        return FieldSquares(self, self.integral(self._factor / 2 * self.weights * scaling))


def _entries(function: fem.Function, which: Any) -> list[Any]:
    """Some components of a function, in UFL."""
    indices, numbers = [*np.ndindex(function.ufl_shape)], value_components(function.function_space)
    return [function[indices[numbers.index(i)]] for i in which]


class FieldSquares:
    """The term of a `WholeField`. It is quadratic, so its derivatives are assembled once."""

    def __init__(self, observation: WholeField, form: ufl.Form) -> None:
        self.observation, self.form = observation, ScalarForm(form)
        u, derivatives = observation.load(observation.block.filled(0.0)), Derivatives(form)
        self.scale = self.form.assemble()
        self.at_zero = VectorForm(derivatives.first(u), u).assemble()
        self.mass = MatrixForm(derivatives.second(u, u)).assemble()

    def dual(self, field: PETSc.Vec) -> Pair:
        return self.observation.model.states.placed(field, self.observation.block), None

    def at(self, u: PETSc.Vec, m: PETSc.Vec, near: object = None) -> "_Expansion":
        return _Expansion(self, self.observation.change(u))


class _Expansion:
    matrix = None

    def __init__(self, term: FieldSquares, field: PETSc.Vec) -> None:
        self._term, self._field, self.observation = term, field, term.observation
        self.observation.load(field)
        self.value = term.form.assemble()

    @cached_property
    def derivative(self) -> Pair:
        return self._term.dual(times(self._term.mass, self._field) + self._term.at_zero)

    def hessian(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        own = self.observation.model.states.part(du, self.observation.block)
        return self._term.dual(times(self._term.mass, own))

    gauss_newton = hessian
