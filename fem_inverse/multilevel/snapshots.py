"""A function's unknowns by their places, so that any partition of the mesh can take them back."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy.spatial import KDTree

from fem_inverse.arrays import Array
from fem_inverse.fem.spaces import (
    cell_geometry,
    components,
    geometry_element,
    load,
    new_vector,
    owned_cells,
)
from fem_inverse.parallel import concatenate, gather_rows, global_any


class Snapshots:
    """For the vectors of one space. All calls are collective.

    Each cell lists its unknowns, at their nodes drawn a little towards its centre. That tells the
    sides of a jump or a slit apart.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._space, self._comm = space, space.mesh.comm
        self._numbers = space.ufl_element().is_real

    @property
    def possible(self) -> bool:
        """Whether the unknowns are numbers, or values at nodes."""
        element = self._space.ufl_element()
        nodal = not element.is_quadrature and all(part.nodal for part in components(self._space))
        return self._numbers or nodal

    def _components(self) -> Iterator[tuple[Array, Array]]:
        """The local unknowns of the owned cells, and their places with the component's number."""
        mesh, cells = self._space.mesh, owned_cells(self._space.mesh)
        corners = cell_geometry(mesh, cells)
        for number, part in enumerate(components(self._space)):
            nodes = 0.9 * part.element.points + 0.1 * part.element.points.mean(axis=0)
            points = geometry_element(mesh).tabulate(0, nodes)[0, :, :, 0] @ corners
            points = points.reshape(-1, mesh.geometry.dim)
            yield part.leaf.dofmap.list[cells].ravel(), np.c_[points, np.full(len(points), number)]

    @cached_property
    def _local(self) -> tuple[Array, Array]:
        unknowns, places = zip(*self._components(), strict=True)
        return np.concatenate(unknowns), np.concatenate(places)

    @cached_property
    def _work(self) -> fem.Function:
        return fem.Function(self._space)

    @cached_property
    def places(self) -> Array:
        """Where the values of `take` belong, on rank 0."""
        return np.zeros((0, 0)) if self._numbers else gather_rows(self._comm, self._local[1])

    def take(self, vector: PETSc.Vec) -> Array:
        """The values, on rank 0."""
        if self._numbers:
            return concatenate(self._comm, vector.array_r)
        return gather_rows(self._comm, load(self._work, vector).x.array[self._local[0]])

    def restore(self, places: Array, values: Array) -> list[PETSc.Vec] | None:
        """A vector for each row of `values`, which all ranks hold, unless they do not fit."""
        blank = new_vector(self._space)
        if self._numbers:
            if places.size or values.shape[1] != blank.size:
                return None
            return [new_vector(self._space, row[blank.getOwnershipRange()[0] :]) for row in values]
        unknowns, own = self._local
        if places.shape != (self._comm.allreduce(len(own)), own.shape[1]):
            return None
        distances, index = KDTree(places).query(own)
        if global_any(self._comm, distances > 1e-12 * abs(places[:, :-1]).max()):
            return None
        rows = np.zeros((len(values), len(self._work.x.array)))
        rows[:, unknowns] = values[:, index]
        return [new_vector(self._space, row) for row in rows]
