"""A model's parameter as a function of a few numbers."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array
from fem_inverse.fem.spaces import components, new_vector
from fem_inverse.io.formulas import Formula
from fem_inverse.parallel import collective_errors, concatenate
from fem_inverse.pde.model import Model
from fem_inverse.pde.operators import Curvature, Operators
from fem_inverse.petsc.algebra import dense_matrix, times, transpose_times
from fem_inverse.sensors.sites import tidy

MAX_NODAL_VALUES = 1000


@dataclass(frozen=True, eq=False)
class Modes:
    """The map from numbers q to the parameter ``origin + directions (q - nominal)``."""

    origin: PETSc.Vec
    directions: PETSc.Mat
    nominal: Array

    @property
    def columns(self) -> Array:
        return self.directions.getDenseArray(readonly=True)

    def parameter(self, numbers: Array) -> PETSc.Vec:
        m = self.origin.copy()
        m.array[:] += self.columns @ (numbers - self.nominal)
        return m

    def combined(self, mixture: Array) -> "Modes":
        """The modes of the numbers z with q = nominal + mixture z."""
        directions = dense_matrix(self.origin, mixture.shape[1])
        directions.getDenseArray()[:] = self.columns @ mixture
        return Modes(self.origin, directions, np.zeros(mixture.shape[1]))

    def model(self, model: Model) -> Model:
        """The same PDE with the numbers as its parameter. It compiles no form of its own."""
        reduced = copy(model)
        reduced.count, reduced.name, reduced.positive = len(self.nominal), "q", False
        numbers = basix.ufl.real_element(model.mesh.basix_cell(), (reduced.count,))
        reduced.parameter_space = fem.functionspace(model.mesh, numbers)
        reduced.operators = _ModalOperators(model.operators, self, reduced.parameter_space)
        reduced.configure(solver=model.solver, petsc_options=model.petsc_options)
        return reduced


def modes_of(model: Model, parameter: Any, modes: Sequence[Any] | None) -> Modes:
    """The given modes about a parameter, or else each of its entries. Collective."""
    origin = model.vector(parameter)
    with collective_errors(model.comm):
        if not np.isfinite(origin.array_r).all():
            raise InputError("The parameter must be finite.")
    if modes is None:
        return _entries(model, origin)
    if isinstance(modes, str | ufl.core.expr.Expr) or not np.iterable(modes):
        raise InputError(f"modes must be a list, such as ['1', 'x', 'y'], not {modes!r}.")
    if not (modes := list(modes)):
        raise InputError("modes is empty. Give at least one.")
    directions, sample = dense_matrix(origin, len(modes)), _Sampler(model)
    for k, (column, mode) in enumerate(zip(directions.getDenseArray().T, modes, strict=True)):
        column[:] = sample(mode, f"modes[{k}]")
    with collective_errors(model.comm):
        if not (finite := np.isfinite(directions.getDenseArray(True)).all(axis=0)).all():
            raise InputError(f"modes[{finite.argmin()}] is not finite at some nodes.")
    return Modes(origin, directions, np.zeros(len(modes)))


def _entries(model: Model, origin: PETSc.Vec) -> Modes:
    if model.count is None and origin.size > MAX_NODAL_VALUES:
        raise InputError(
            f"The field {model.name} has {origin.size} nodal values, and at most "
            f"{MAX_NODAL_VALUES} can be parameters. Give modes, such as ['1', 'x', 'y']."
        )
    order = np.arange(origin.size) if model.count else _by_place(model, origin.local_size)
    directions = dense_matrix(origin, origin.size)
    directions.getDenseArray()[:] = np.arange(*origin.getOwnershipRange())[:, None] == order
    return Modes(origin, directions, concatenate(model.comm, origin.array_r)[order])


def _by_place(model: Model, owned: int) -> Array:
    """The field's unknowns by component, coordinates and cell, whatever the partition."""
    keys = np.empty((owned, model.mesh.geometry.dim + 2))
    for i, part in enumerate(components(model.parameter_space)):
        dofs, points, cells, _ = part.nodes(np.arange(owned))
        labels = model.mesh.topology.original_cell_index[cells]
        keys[dofs] = np.column_stack([np.full(len(dofs), i), tidy(model.mesh, points), labels])
    return np.lexsort(concatenate(model.comm, keys).T[::-1])


class _Sampler:
    """`Model.vector` for hundreds of values: it finds the nodes of a scalar field only once."""

    def __init__(self, model: Model) -> None:
        self.model, self.points = model, None
        parts = components(model.parameter_space)
        if model.count is None and len(parts) == 1 and parts[0].nodal:
            points = parts[0].nodes(np.arange(new_vector(model.parameter_space).local_size))[1]
            self.points = np.ascontiguousarray(np.pad(points.T, ((0, 3 - points.shape[1]), (0, 0))))

    def __call__(self, value: Any, what: str) -> Array:
        plain = callable(value) and not isinstance(value, ufl.core.expr.Expr)
        if self.points is None or not (plain or isinstance(value, str)):
            return np.array(self.model.vector(value, what).array_r)
        with collective_errors(self.model.comm):
            if isinstance(value, str):
                return Formula(value)(self.points[: self.model.mesh.geometry.dim])
            values = real_array("A mode", value(self.points))
            if values.ndim and values.size != self.points.shape[1]:
                raise InputError(f"{what} must give one value a point, not shape {values.shape}.")
            return values.ravel()


class _Product:
    """The product of some matrices, as the context of a PETSc shell."""

    def __init__(self, factors: list[tuple[PETSc.Mat, bool]]) -> None:
        self.factors = factors  # from right to left, each with whether it is transposed

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        for matrix, transposed in self.factors:
            x = (transpose_times if transposed else times)(matrix, x)
        x.copy(y)

    def multTranspose(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        _Product([(matrix, not flag) for matrix, flag in self.factors[::-1]]).mult(shell, x, y)


class _ModalOperators(Operators):
    """The operators of a model, with the chain rule through the modes."""

    def __init__(self, inner: Operators, modes: Modes, space: fem.FunctionSpace) -> None:
        self.form, self.u, self.m = inner.form, inner.u, fem.Function(space, name="q")
        self.linear_in_state = inner.linear_in_state
        self.linear_in_parameter = inner.linear_in_parameter
        self._inner, self._modes = inner, modes
        self._comm, self._numbers = modes.origin.comm.tompi4py(), new_vector(space).sizes
        self._directions = PETSc.Mat().createDense(
            (modes.origin.sizes, self._numbers), comm=self._comm
        )
        self._directions.setUp()
        self._directions.getDenseArray()[:] = modes.columns
        self._directions.assemble()

    def _field(self, q: PETSc.Vec) -> PETSc.Vec:
        return self._modes.parameter(concatenate(self._comm, q.array_r))

    def _chained(self, matrix: PETSc.Mat, *, both: bool = False) -> PETSc.Mat:
        factors = [(self._directions, False), (matrix, False)] + both * [(self._directions, True)]
        shape = self._numbers if both else matrix.sizes[0], self._numbers
        return PETSc.Mat().createPython(shape, _Product(factors), comm=self._comm).setUp()

    def residual(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec:
        return self._inner.residual(u, self._field(m))

    def jacobian(self, u: PETSc.Vec, m: PETSc.Vec, into: PETSc.Mat | None = None) -> PETSc.Mat:
        return self._inner.jacobian(u, self._field(m), into)

    def dF_dm(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Mat:
        return self._chained(self._inner.dF_dm(u, self._field(m)))

    def gradient(self, u: PETSc.Vec, m: PETSc.Vec, w: PETSc.Vec) -> PETSc.Vec:
        return transpose_times(self._directions, self._inner.gradient(u, self._field(m), w))

    def curvature(self, u: PETSc.Vec, m: PETSc.Vec, w: PETSc.Vec) -> Curvature:
        second = self._inner.curvature(u, self._field(m), w)
        um = None if second.um is None else self._chained(second.um)
        mm = None if second.mm is None else self._chained(second.mm, both=True)
        return Curvature(second.uu, um, mm)
