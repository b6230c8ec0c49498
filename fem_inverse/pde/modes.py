"""A parameter that is a linear map of a few numbers, and the model of those numbers."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.fem.spaces import sizes
from fem_inverse.parallel import concatenate
from fem_inverse.pde.model import Model
from fem_inverse.pde.operators import Curvature, Operators
from fem_inverse.petsc.algebra import dense_matrix, shell, times, transpose_times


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
        directions = dense_matrix(self.columns @ mixture, self.origin.comm)
        return Modes(self.origin, directions, np.zeros(mixture.shape[1]))


class ModalModel(Model):
    """The same PDE with the modes' numbers as its parameter. It compiles no form of its own."""

    def __init__(self, model: Model, modes: Modes) -> None:
        vars(self).update(vars(model))
        self._set_parameter(len(modes.nominal), "q", positive=False)
        self.operators = _ModalOperators(model.operators, modes, self.parameter_space)
        self.configure(solver=model.solver, petsc_options=model.petsc_options)


class _ModalOperators(Operators):
    """The operators of a model, with the chain rule through the modes."""

    def __init__(self, inner: Operators, modes: Modes, space: fem.FunctionSpace) -> None:
        self.form, self.u, self.m = inner.form, inner.u, fem.Function(space, name="q")
        self.linear_in_state = inner.linear_in_state
        self.linear_in_parameter = inner.linear_in_parameter
        self._inner, self._modes = inner, modes
        self._comm, self._numbers = modes.origin.comm.tompi4py(), sizes(space)
        self._directions = dense_matrix(modes.columns, self._comm, self._numbers)

    def _field(self, q: PETSc.Vec) -> PETSc.Vec:
        return self._modes.parameter(concatenate(self._comm, q.array_r))

    def _chained(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """The product of a matrix and the modes."""
        return shell(
            (matrix.sizes[0], self._numbers),
            self._comm,
            lambda dq: times(matrix, times(self._directions, dq)),
            multTranspose=lambda w: transpose_times(self._directions, transpose_times(matrix, w)),
        )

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
        mm = (
            None
            if second.mm is None
            else self._chained(PETSc.Mat().createTranspose(self._chained(second.mm)))
        )
        return Curvature(second.uu, um, mm)
