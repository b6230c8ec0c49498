"""A function's unknowns by their places, so that any partition of the mesh can take them back."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy.spatial import KDTree

from fem_inverse.arrays import Array
from fem_inverse.fem.blocks import Block, Field
from fem_inverse.fem.spaces import (
    cell_geometry,
    components,
    geometry_element,
    load,
    new_vector,
    owned_cells,
)
from fem_inverse.parallel import gather_rows, global_any
from fem_inverse.petsc.algebra import gather, scatter, times, transpose_times


class Snapshots:
    """For the vectors of one space. All calls are collective.

    Each cell lists its unknowns, at their nodes drawn a little towards its centre. That tells the
    sides of a jump or a slit apart.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._space, self._comm = space, space.mesh.comm

    @property
    def possible(self) -> bool:
        """Whether the unknowns are values at nodes."""
        element = self._space.ufl_element()
        return not element.is_quadrature and all(part.nodal for part in components(self._space))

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
        return gather_rows(self._comm, self._local[1])

    def take(self, vector: PETSc.Vec) -> Array:
        """The values, on rank 0."""
        return gather_rows(self._comm, load(self._work, vector).x.array[self._local[0]])

    def restore(self, places: Array, values: Array) -> list[PETSc.Vec] | None:
        """A vector for each row of `values`, which all ranks hold, unless they do not fit."""
        unknowns, own = self._local
        if places.shape != (self._comm.allreduce(len(own)), own.shape[1]):
            return None
        distances, index = KDTree(places).query(own)
        if global_any(self._comm, distances > 1e-12 * abs(places[:, :-1]).max()):
            return None
        rows = np.zeros((len(values), len(self._work.x.array)))
        rows[:, unknowns] = values[:, index]
        return [new_vector(self._space, row) for row in rows]


class BlockSnapshots:
    """`Snapshots` of one block of a parameter."""

    def __init__(self, block: Block) -> None:
        self._block = block
        self._nodal = Snapshots(block.space) if isinstance(block, Field) else None
        self.possible = self._nodal is None or self._nodal.possible

    @property
    def places(self) -> Array:
        return np.zeros((0, 0)) if self._nodal is None else self._nodal.places

    def take(self, vector: PETSc.Vec) -> Array:
        embedding = self._block.embedding
        if self._nodal is None:
            return gather(vector)
        return self._nodal.take(times(embedding, vector) if embedding else vector)

    def restore(self, places: Array, values: Array) -> list[PETSc.Vec] | None:
        block = self._block
        if self._nodal is None:
            fits = not places.size and values.shape[1] == block.sizes[1]
            return [scatter(row, block.filled(0.0)) for row in values] if fits else None
        vectors = self._nodal.restore(places, values)
        if vectors is None or block.embedding is None:
            return vectors
        return [transpose_times(block.embedding, vector) for vector in vectors]
