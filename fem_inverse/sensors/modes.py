"""From the user's modes, or a parameter's own entries, to the directions that are designed for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array
from fem_inverse.fem.spaces import components, new_vector
from fem_inverse.io.formulas import Formula
from fem_inverse.parallel import collective_errors, concatenate
from fem_inverse.pde.model import Model
from fem_inverse.pde.modes import Modes
from fem_inverse.petsc.algebra import dense_matrix, zero_columns
from fem_inverse.sensors.sites import tidy

MAX_NODAL_VALUES = 1000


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
    directions, sample = zero_columns(origin, len(modes)), _Sampler(model)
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
    directions = dense_matrix(np.arange(*origin.getOwnershipRange())[:, None] == order, origin.comm)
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
