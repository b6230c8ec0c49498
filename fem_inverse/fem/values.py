"""A user's value of a field, as the vector of its unknowns."""

from numbers import Real

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.fem.expressions import FieldLike, entries, nodal_values
from fem_inverse.fem.spaces import components, new_vector, sizes, value_components
from fem_inverse.fem.transfer import interpolate, warn_unless_covered
from fem_inverse.parallel import global_any, shared_comm
from fem_inverse.petsc.algebra import checked_copy


def field_vector(
    space: fem.FunctionSpace, value: FieldLike, what: str, among: Array | None = None
) -> PETSc.Vec:
    """The unknowns of a field that is given in any of the forms of `FieldLike`. Collective.

    A formula or a callable need have values only at the unknowns `among`.
    """
    if isinstance(value, PETSc.Vec):
        return checked_copy(value, sizes(space), shared_comm(space.mesh.comm), what)
    if isinstance(value, fem.Function):
        if value.ufl_shape != tuple(space.value_shape):
            raise InputError(f"{what} has shape {value.ufl_shape}, not {space.value_shape}.")
        if value.dtype != np.float64:
            raise InputError(f"{what} must be real and in double precision, not {value.dtype}.")
        warn_unless_covered(value, space, what)
        return interpolate(value, space)
    vector = new_vector(space)
    if isinstance(value, Real) and float(value) == 0:
        return vector
    parts = components(space)
    values = entries(value, len(parts), space.mesh)
    owners = range(len(parts)) if len(values) == len(parts) else value_components(space)
    if len(values) != len(owners):
        raise InputError(
            f"{what} needs {len(parts)} components, but has {len(values)}."
            + " An array is read as components. Put nodal values into a DOLFINx function."
            * isinstance(value, np.ndarray)
        )
    given: dict[int, Array] = {}
    for number, (item, entry) in zip(owners, values, strict=True):
        dofs, nodal = nodal_values(parts[number], item, what, entry=entry, dofs=among)
        owned = dofs < vector.local_size
        vector.array[dofs[owned]] = found = nodal()[owned]
        if number in given and global_any(space.mesh.comm, _differ(given[number], found, vector)):
            raise InputError(f"{what} must be a symmetric tensor, as its space is.")
        given[number] = found
    return vector


def _differ(first: Array, second: Array, whole: PETSc.Vec) -> bool:
    return not np.allclose(first, second, 0, 1e-10 * whole.norm(PETSc.NormType.INFINITY))
