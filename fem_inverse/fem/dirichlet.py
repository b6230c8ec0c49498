"""Dirichlet conditions, and the unknowns that they fix."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, require_choice
from fem_inverse.fem.expressions import FieldLike, entries, nodal_values
from fem_inverse.fem.internals import unwrapped
from fem_inverse.fem.spaces import (
    Component,
    cell_labels,
    components,
    global_indices,
    outside_mesh,
    owned_cells,
    sizes,
    subspaces,
)
from fem_inverse.parallel import concatenate, global_any, global_max, shared_comm
from fem_inverse.petsc.algebra import zeros


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """Prescribed values of the state on some facets. `Domain.dirichlet` makes one.

    A single value holds every component of the state, or of the first field of a mixed state.
    A sequence gives the components one by one, and None in it leaves one free.
    With `dim`, `facets` are entities of that dimension instead, such as pinned vertices.
    With `point`, the node nearest to it is held. `sub` leads to a part of the state: by the name of
    a block, and by the numbers of sub-spaces.
    """

    facets: Array
    value: FieldLike
    label: str = "the boundary"
    dim: int | None = None
    point: Array | None = None
    sub: tuple[str | int, ...] = ()


@dataclass(frozen=True, eq=False)
class FixedUnknowns:
    """Prescribed values of single unknowns, by their local indices."""

    dofs: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Piece:
    """The `rows` of this rank's state that one condition fixes in one component.

    The values are entry `entry` of the user's `source` at the nodes of `part`, whose unknowns begin
    at row `start`.
    """

    rows: Array
    values: Callable[[], Array]
    source: Any = None
    entry: int = 0
    part: Component | None = None
    start: int = 0

    @property
    def expression(self) -> Expr | None:
        return self.source if isinstance(self.source, Expr) else None


class Constraints:
    """The unknowns that some Dirichlet conditions fix. Where two overlap, the later one holds.

    `state` is a space, or the spaces of a state's blocks by name.
    """

    def __init__(
        self,
        state: fem.FunctionSpace | Mapping[str, fem.FunctionSpace],
        bcs: Sequence[Dirichlet | fem.DirichletBC],
    ) -> None:
        self._blocks = dict(state) if isinstance(state, Mapping) else {"": state}
        self.spaces, self.bcs = [*self._blocks.values()], tuple(bcs)
        self.comm = shared_comm(self.spaces[0].mesh.comm)
        self._sizes = tuple(np.sum([*map(sizes, self.spaces)], axis=0).tolist())
        self._first = next(k for k, V in self._blocks.items() if not V.ufl_element().is_real)
        self._pieces: list[Piece] = []
        for bc in bcs:
            if isinstance(bc, Dirichlet):
                self._add(bc)
            elif isinstance(bc, FixedUnknowns):
                self._keep(self._first, bc.dofs, bc.values.copy)
            elif isinstance(bc, fem.DirichletBC):
                self._add_native(bc)
            else:
                raise InputError(
                    f"bcs holds {bc!r}. Make each entry with domain.dirichlet or fem.dirichletbc."
                )
        rows = np.concatenate([[], *(piece.rows for piece in self._pieces)])
        self.fixed = np.unique(rows).astype(PETSc.IntType)

    def _keep(self, name: str, dofs: Array, values: Callable[[], Array], *source: Any) -> None:
        start = sum(sizes(V)[0] for V in self.spaces[: [*self._blocks].index(name)])
        owned = dofs < sizes(self._blocks[name])[0]
        piece = Piece(start + dofs[owned], lambda: values()[owned], *source)
        self._pieces.append(replace(piece, start=start))

    def _target(self, bc: Dirichlet) -> tuple[str, fem.FunctionSpace]:
        name, steps = self._first, list(bc.sub)
        if steps and isinstance(steps[0], str):
            on_cells = bc.dim == self.spaces[0].mesh.topology.dim  # as a start, which numbers have
            names = [
                k
                for k, V in self._blocks.items()
                if k and (on_cells or not V.ufl_element().is_real)
            ]
            require_choice("field of the state", name := str(steps.pop(0)), names)
        space = self._blocks[name]
        for step in steps:
            if step not in range(space.num_sub_spaces):
                raise InputError(
                    f"The condition on '{bc.label}' asks for sub-space {step!r}, but there are "
                    f"{space.num_sub_spaces}, counted from 0."
                )
            space = space.sub(step)
        return name, space

    def _add(self, bc: Dirichlet) -> None:
        name, space = self._target(bc)
        mesh, what, parts = space.mesh, f"The value on '{bc.label}'", components(space)
        primary = len(components(subspaces(space)[0]))
        values = entries(bc.value, primary, mesh)
        if not primary <= len(values) <= len(parts):
            raise InputError(f"{what} needs {primary} components, but has {len(values)}.")
        dim = mesh.topology.dim - 1 if bc.dim is None else bc.dim
        mesh.topology.create_connectivity(dim, mesh.topology.dim)
        for part, (value, entry) in zip(parts, values, strict=False):
            if value is None:
                continue
            if space.ufl_element().is_real:
                dofs = np.array([part.entry])
            elif bc.point is None:
                dofs = fem.locate_dofs_topological(part.leaf, dim, bc.facets)
            else:
                dofs = _nearest_node(part, sizes(self._blocks[name])[0], bc.point)
            if not global_any(mesh.comm, len(dofs)):
                raise InputError(
                    f"{what} fixes nothing: the element has no unknowns on those facets."
                )
            nodal = nodal_values(part, value, what, entry=entry, dofs=dofs)
            self._keep(name, *nodal, value, entry, part)

    def _add_native(self, bc: fem.DirichletBC) -> None:
        names = [k for k, V in self._blocks.items() if unwrapped(V).contains(bc.function_space)]
        if not names:
            raise InputError("A Dirichlet condition belongs to another space than the state's.")
        if len(names) > 1:
            raise InputError(
                f"A Dirichlet condition fits both {names[0]} and {names[1]}, which share a space. "
                "Give each its own, or use domain.dirichlet with sub."
            )
        dofs = bc.dof_indices()[0]
        work = np.zeros(len(global_indices(self._blocks[names[0]])))

        def values() -> Array:
            bc.set(work)
            return work[dofs]

        self._keep(names[0], dofs, values)

    def holding(self) -> Iterator[Piece]:
        """The pieces without the rows that a later one overrules. Their `values` fit no longer."""
        taken = np.zeros(self._sizes[0], dtype=bool)
        for piece in reversed(self._pieces):
            yield replace(piece, rows=piece.rows[~taken[piece.rows]])
            taken[piece.rows] = True

    def values(self) -> PETSc.Vec:
        """The present Dirichlet values, and zero at the free unknowns. Collective."""
        vector = zeros(self._sizes, self.comm)
        for piece in self._pieces:
            vector.array[piece.rows] = piece.values()
        return vector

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


def _nearest_node(part: Component, owned: int, point: Array) -> Array:
    """Its unknown, on the rank that owns it. No partition changes which of several it is."""
    mesh = part.leaf.mesh
    dofs, points, cells, _ = part.nodes(np.arange(owned))
    width = global_max(mesh.comm, mesh.h(mesh.topology.dim, owned_cells(mesh)))
    places = np.round(np.c_[np.linalg.norm(points - point, axis=1), points] / width, 9)
    keys = np.c_[places, cell_labels(mesh)[cells]]
    own = np.lexsort(keys.T[::-1])[:1]
    best = min(concatenate(mesh.comm, keys[own]).tolist())
    if best[0] > 1:
        raise outside_mesh(mesh, point)
    return np.asarray(dofs[own][(keys[own] == best).all(axis=1)])
