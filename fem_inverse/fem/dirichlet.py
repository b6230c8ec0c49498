"""Dirichlet conditions, and the unknowns that they fix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.fem.expressions import FieldLike, entries, nodal_values
from fem_inverse.fem.internals import unwrapped
from fem_inverse.fem.spaces import components, new_vector, sizes, subspaces
from fem_inverse.parallel import global_any


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """Prescribed values of the state on some facets. `Domain.dirichlet` makes one.

    A single value holds every component of the state, or of the first field of a mixed state.
    A sequence gives the components one by one, and None in it leaves one free.
    With `dim`, `facets` are entities of that dimension instead, such as pinned vertices.
    """

    facets: Array
    value: FieldLike
    label: str = "the boundary"
    dim: int | None = None


@dataclass(frozen=True, eq=False)
class FixedUnknowns:
    """Prescribed values of single unknowns, by their local indices."""

    dofs: Array
    values: Array


class Constraints:
    """The unknowns that some Dirichlet conditions fix. Where two overlap, the later one holds."""

    def __init__(
        self, space: fem.FunctionSpace, bcs: Sequence[Dirichlet | fem.DirichletBC]
    ) -> None:
        self.space, self.bcs = space, tuple(bcs)
        self._pieces: list[tuple[Array, Callable[[], Array]]] = []
        index_map = space.dofmap.index_map
        self._length = (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs
        for bc in bcs:
            if isinstance(bc, Dirichlet):
                self._add(bc)
            elif isinstance(bc, FixedUnknowns):
                self._pieces.append((bc.dofs, bc.values.copy))
            elif isinstance(bc, fem.DirichletBC):
                self._add_native(bc)
            else:
                raise InputError(
                    f"bcs holds {bc!r}. Make each entry with domain.dirichlet or fem.dirichletbc."
                )
        fixed = np.zeros(self._length, dtype=bool)
        for dofs, _ in self._pieces:
            fixed[dofs] = True
        self.fixed = np.flatnonzero(fixed[: sizes(space)[0]]).astype(PETSc.IntType)

    def _add(self, bc: Dirichlet) -> None:
        mesh, what = self.space.mesh, f"The value on '{bc.label}'"
        parts = components(self.space)
        primary = len(components(subspaces(self.space)[0]))
        values = entries(bc.value, primary, mesh)
        if not primary <= len(values) <= len(parts):
            raise InputError(f"{what} needs {primary} components, but has {len(values)}.")
        dim = mesh.topology.dim - 1 if bc.dim is None else bc.dim
        mesh.topology.create_connectivity(dim, mesh.topology.dim)
        for part, (value, entry) in zip(parts, values, strict=False):
            if value is not None:
                dofs = fem.locate_dofs_topological(part.leaf, dim, bc.facets)
                if not global_any(mesh.comm, len(dofs)):
                    raise InputError(
                        f"{what} fixes nothing: the element has no unknowns on those facets."
                    )
                self._pieces.append(nodal_values(part, value, what, entry=entry, dofs=dofs))

    def _add_native(self, bc: fem.DirichletBC) -> None:
        if not unwrapped(self.space).contains(bc.function_space):
            raise InputError("A Dirichlet condition belongs to another space than the state's.")
        dofs, work = bc.dof_indices()[0], np.zeros(self._length)

        def values() -> Array:
            bc.set(work)
            return work[dofs]

        self._pieces.append((dofs, values))

    def values(self) -> PETSc.Vec:
        """The present Dirichlet values, and zero at the free unknowns."""
        local = np.zeros(self._length)
        for dofs, values in self._pieces:
            local[dofs] = values()
        return new_vector(self.space, local)

    def impose(self, vector: PETSc.Vec, values: PETSc.Vec) -> PETSc.Vec:
        """Overwrite the fixed entries of `vector` by those of `values`, in place."""
        vector.array[self.fixed] = values.array_r[self.fixed]
        return vector

    def clear(self, vector: PETSc.Vec) -> PETSc.Vec:
        """Zero the fixed entries, in place."""
        vector.array[self.fixed] = 0.0
        return vector

    def eliminate(self, matrix: PETSc.Mat, diagonal: float = 1.0) -> PETSc.Mat:
        """Replace the fixed rows and columns by those of the identity, in place."""
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        matrix.zeroRowsColumns(self.fixed + matrix.getOwnershipRange()[0], diagonal)
        return matrix
