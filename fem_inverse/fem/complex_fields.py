"""A complex field as a pair of real ones, in a mixed space of two equal halves."""

import basix.ufl
import numpy as np
from dolfinx import fem

from fem_inverse.arrays import Array
from fem_inverse.fem.spaces import components


def paired(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """Sub-space 0 holds the real part, and sub-space 1 the imaginary one. Collective."""
    return fem.functionspace(space.mesh, basix.ufl.mixed_element([space.ufl_element()] * 2))


def half_of(space: fem.FunctionSpace) -> fem.FunctionSpace | None:
    """The sub-space of the real part, if the space has two equal halves."""
    element = space.ufl_element()
    halves = element.sub_elements if element.is_mixed else []
    return space.sub(0) if len(halves) == 2 and halves[0] == halves[1] else None


def is_complex(value: object) -> bool:
    """Whether this is a function or a constant of DOLFINx with complex values."""
    return isinstance(value, fem.Function | fem.Constant) and np.dtype(value.dtype).kind == "c"


def as_complex(pair: fem.Function, space: fem.FunctionSpace) -> fem.Function:
    """A new function of complex values in `space`, of which `pair` has two. Collective."""
    whole = fem.Function(space, name=pair.name, dtype=np.complex128)
    for own, real, imaginary in _matching(space, pair.function_space):
        whole.x.array[own] = pair.x.array[real] + 1j * pair.x.array[imaginary]
    whole.x.scatter_forward()
    return whole


def as_pair(whole: fem.Function) -> fem.Function:
    """The inverse of `as_complex`. Collective."""
    pair = fem.Function(paired(whole.function_space), name=whole.name)
    whole.x.scatter_forward()
    for own, real, imaginary in _matching(whole.function_space, pair.function_space):
        values = whole.x.array[own]
        pair.x.array[real], pair.x.array[imaginary] = values.real, values.imag
    pair.x.scatter_forward()
    return pair


def _matching(space: fem.FunctionSpace, pair: fem.FunctionSpace) -> list[tuple[Array, ...]]:
    """For each component, the unknowns of all cells in the space and in the two halves."""
    parts = zip(*map(components, (space, pair.sub(0), pair.sub(1))), strict=True)
    return [tuple(part.leaf.dofmap.list for part in three) for three in parts]
