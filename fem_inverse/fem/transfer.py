"""Carrying functions from one mesh to another."""

from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array, describe_box
from fem_inverse.distributed.routes import rounds
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError
from fem_inverse.fem.internals import unwrapped
from fem_inverse.fem.points import Sampler
from fem_inverse.fem.search import Locator
from fem_inverse.fem.spaces import (
    bounding_box,
    cell_centres,
    cell_geometry,
    components,
    load,
    new_vector,
)
from fem_inverse.parallel import global_any, global_max, global_sum

_INWARDS = 1e-8  # of the way to its cell's centre, by which a node on a jump is moved
_ROUND = 200_000  # points of each rank that travel at a time
_GAP = 0.15  # of a cell's width: how far a curved boundary may bulge beyond its chords


def values_at(function: fem.Function, points: Array, which: Sequence[int]) -> Array:
    """Some components at this rank's points, shape (n, components). Collective.

    A point outside the mesh takes the value at the rim of a near cell.
    """
    return Remote(function, which)(points)


class Remote:
    """`values_at`, for one set of points after another."""

    def __init__(self, function: fem.Function, which: Sequence[int]) -> None:
        self._locator, self._sample = (
            Locator(function.function_space.mesh),
            Sampler(function, which),
        )

    def __call__(self, points: Array) -> Array:
        values = []
        for own in rounds(self._locator.comm, len(points), _ROUND):
            located = self._locator.locate(points[own], extend=True)
            values.append(located.route.back(self._sample(located.cells, located.reference)))
        return np.vstack(values)


def interpolate(
    function: fem.Function, space: fem.FunctionSpace, entries: Mapping[int, int] | None = None
) -> PETSc.Vec:
    """The interpolant of a function in a space on any mesh. Collective.

    `entries` says for components of the space which of the function's they take; the others are
    zero. By default the function gives the leading ones.
    """
    source = function.function_space
    entries = entries or {i: i for i in range(len(components(source)))}
    targets, vector = components(space), new_vector(space)
    whole = entries == {i: i for i in range(len(targets))}
    if whole and (unwrapped(source) is unwrapped(space) or _both_real(source, space)):
        return new_vector(space, function.x.array)
    if not global_any(space.mesh.comm, function.x.array):
        return vector
    near = share_mesh(source, space)
    alike = source.ufl_element() == space.ufl_element() and not space.ufl_element().is_mixed
    if near and whole and (alike or not targets[0].nodal):
        result, given = fem.Function(space), new_vector(source, function.x.array)
        result.interpolate(load(function.copy(), given))
        return new_vector(space, result.x.array)
    jumps = not all(part.continuous for part in components(source))
    for element in dict.fromkeys(targets[i].leaf.ufl_element() for i in entries):
        which = [i for i in entries if targets[i].leaf.ufl_element() == element]
        target, taken = targets[which[0]], [entries[i] for i in which]
        _, points, cells, places = target.nodes(np.arange(vector.local_size))
        # A node of one cell takes that cell's side of a jump. One that cells share is searched
        # for, so that the partition does not choose its side.
        if near and not (jumps and target.continuous):
            values = Sampler(function, taken)(cells, target.points[places])
        else:
            if jumps and not target.continuous:
                points = points + _INWARDS * (cell_geometry(space.mesh, cells).mean(1) - points)
            values = values_at(function, points, taken)
        rows = np.array([targets[i].leaf.dofmap.list[cells, places] for i in which])
        vector.array[rows] = values.reshape(len(cells), len(which)).T
    return vector


def share_mesh(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    return unwrapped(first.mesh) is unwrapped(second.mesh)


def _both_real(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    if second.ufl_element().is_real and not first.ufl_element().is_real:
        raise InputError("A field is given where a few numbers are needed.")
    return bool(second.ufl_element().is_real)


def require_transferable(function: fem.Function) -> None:
    if any(part.leaf.ufl_element().is_quadrature for part in components(function.function_space)):
        raise InputError(
            f"The function '{function.name}' lies on quadrature points, and cannot be carried to "
            "another mesh. Use a discontinuous Lagrange element for it."
        )


def warn_unless_covered(function: fem.Function, space: fem.FunctionSpace, what: str) -> None:
    """Doubt a function that is needed further outside its mesh than a curved boundary explains."""
    source, mesh = function.function_space, space.mesh
    if share_mesh(source, space) or source.ufl_element().is_real:
        return
    if source.mesh.geometry.dim != mesh.geometry.dim:
        raise InputError(
            f"{what} lies on a mesh in {source.mesh.geometry.dim}D, and the model on one in "
            f"{mesh.geometry.dim}D."
        )
    centres, locator = cell_centres(mesh), Locator(source.mesh)
    gap = _GAP * global_max(mesh.comm, source.mesh.h(source.mesh.topology.dim, locator.cells))
    distances = (
        locator.locate(centres[own], extend=True).distance
        for own in rounds(mesh.comm, len(centres), _ROUND)
    )
    outside = global_sum(mesh.comm, [(own > gap).sum() for own in distances])
    if outside:
        doubt(
            mesh.comm,
            "%s is given on a mesh that does not cover the model's: %.3g %% of the cells lie "
            "outside it, and take the value at its rim. It spans %s, and the model %s. Check the "
            "units and the origin.",
            what,
            100 * outside / global_sum(mesh.comm, len(centres)),
            describe_box(bounding_box(source.mesh)),
            describe_box(bounding_box(mesh)),
        )
