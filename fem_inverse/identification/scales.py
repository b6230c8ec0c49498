"""The typical sizes of a parameter's components, which may have different units."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array
from fem_inverse.fem.spaces import component_labels, components, new_vector, subspaces
from fem_inverse.pde.model import Model


def typical_sizes(model: Model, **values: Any) -> list[float] | None:
    """For each component, the size of the first value that has one. None if all are alike.

    The entries of a tensor share their size. Collective.
    """
    count = _labels(model)[1]
    sizes = np.zeros(count)
    for name, value in values.items():
        if value is None or count == 1:
            continue
        sizes = np.where(sizes > 0, sizes, _peaks(model, model.vector(value, name)))
    first = 0
    for field in subspaces(model.parameter_space) if model.count is None else ():
        entries = sizes[first : (first := first + len(components(field)))]
        if len(field.value_shape) > 1:
            entries[:] = entries.max()
    sizes[sizes == 0] = sizes.max()
    return None if sizes.min() == sizes.max() else sizes.tolist()


def stretch(model: Model, scale: Any) -> PETSc.Vec:
    """For each unknown, the factor that gives its component the size of the largest."""
    labels, count = _labels(model)
    sizes = real_array("scale", scale).ravel()
    if len(sizes) != count or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise InputError(f"scale must be {count} positive numbers, one a component, not {scale!r}.")
    return new_vector(model.parameter_space, (sizes.max() / sizes)[labels])


def rounding_of(model: Model, start: PETSc.Vec, *bounds: PETSc.Vec | None) -> Array:
    """For each unknown, the rounding error of formulas for the start and the bounds. Collective."""
    uneven = [v for v in bounds if v is not None and v.max()[1] > v.min()[1] and not model.count]
    peaks = np.max([_peaks(model, vector) for vector in (start, *uneven)], axis=0)
    return np.asarray(1e-13 * peaks[_labels(model)[0]])


def _peaks(model: Model, vector: PETSc.Vec) -> Array:
    """The largest finite size in each component."""
    labels, count = _labels(model)
    peaks = np.zeros(count)
    np.maximum.at(peaks, labels, np.nan_to_num(abs(vector.array_r), posinf=0.0))
    return np.asarray(np.max(model.comm.allgather(peaks), axis=0))


def _labels(model: Model) -> tuple[Array, int]:
    space = model.parameter_space
    if model.count is not None:
        return np.arange(*new_vector(space).getOwnershipRange()), model.count
    return component_labels(space), len(components(space))
