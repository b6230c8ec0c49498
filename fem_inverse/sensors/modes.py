"""From the user's modes, or a parameter's own entries, to the directions that are designed for.

All modes are sampled at the same nodes: without that, the sensitivities of 100 to 225 take 2.6
times as long.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.arrays import Array, as_xyz
from fem_inverse.errors import InputError, real_array
from fem_inverse.fem.blocks import BoundaryField, Field, RegionNumbers
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.spaces import cell_labels, components, sizes
from fem_inverse.io.formulas import Formula
from fem_inverse.parallel import collective_errors, concatenate
from fem_inverse.pde.model import Model
from fem_inverse.pde.modes import Modes
from fem_inverse.petsc.algebra import dense_matrix, zero_columns
from fem_inverse.sensors.sites import tidy

MAX_NODAL_VALUES = 1000


def modes_of(model: Model, origin: PETSc.Vec, modes: Sequence[Any] | None) -> Modes:
    """The given modes about a parameter, or else each of its entries. Collective."""
    if modes is None:
        return _entries(model, origin)
    if isinstance(modes, str | dict | ufl.core.expr.Expr) or not np.iterable(modes):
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
    blocks, order = model.parameters, []
    if (size := sum(field.sizes[1] for field in blocks.fields)) > MAX_NODAL_VALUES:
        raise InputError(
            f"The field {' with '.join(field.name for field in blocks.fields)} has {size} nodal "
            "values, and at most "
            f"{MAX_NODAL_VALUES} can be parameters. Give modes, such as ['1', 'x', 'y']; or give "
            "place_sensors a prior from fi.matern."
        )
    rows = np.arange(*origin.getOwnershipRange())
    for block in blocks:
        own = concatenate(model.comm, rows[blocks.slices[block]])
        order += own[_by_place(block) if isinstance(block, Field) else ...].tolist()
    directions = dense_matrix(rows[:, None] == order, origin.comm)
    return Modes(origin, directions, concatenate(model.comm, origin.array_r)[order])


def entry_names(blocks: Blocks) -> list[str] | None:
    """Those of the entries of named parameters, or of regions."""
    if not (blocks.named or isinstance(blocks.blocks[0], RegionNumbers)):
        return None
    return [
        name
        for block in blocks
        for name in getattr(block, "labels", None)
        or (f"{block.name}[{i}]" for i in range(block.sizes[1]))
    ]


def _by_place(field: Field) -> Array:
    """The field's unknowns by component, coordinates and cell, whatever the partition."""
    mesh, owned = field.mesh, sizes(field.space)[0]
    keys = np.empty((owned, mesh.geometry.dim + 2))
    for i, part in enumerate(components(field.space)):
        dofs, points, cells, _ = part.nodes(np.arange(owned))
        labels = cell_labels(mesh)[cells]
        keys[dofs] = np.column_stack([np.full(len(dofs), i), tidy(mesh, points), labels])
    own = keys[field.dofs] if isinstance(field, BoundaryField) else keys
    return np.lexsort(concatenate(field.comm, own).T[::-1])


class _Sampler:
    """`Model.vector` for hundreds of values: it finds the nodes of a scalar field only once."""

    def __init__(self, model: Model) -> None:
        self.model, self.points = model, None
        blocks, parts = model.parameters, components(model.parameter_space)
        if [*map(type, blocks)] == [Field] and len(parts) == 1 and parts[0].nodal:
            points = parts[0].nodes(np.arange(blocks.sizes[0]))[1]
            self.points = np.ascontiguousarray(as_xyz(points))

    def __call__(self, value: Any, what: str) -> Array:
        plain = callable(value) and not isinstance(value, ufl.core.expr.Expr)
        if self.points is None or not (plain or isinstance(value, str)):
            return np.array(self.model.parameters.vector(value, what, missing=0.0).array_r)
        with collective_errors(self.model.comm):
            if isinstance(value, str):
                return Formula(value)(self.points[: self.model.mesh.geometry.dim])
            values = real_array("A mode", value(self.points))
            if values.ndim and values.size != self.points.shape[1]:
                raise InputError(f"{what} must give one value a point, not shape {values.shape}.")
            return values.ravel()
