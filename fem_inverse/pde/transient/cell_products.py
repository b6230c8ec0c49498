"""The sum over many levels of a form that is bilinear in an adjoint w and some variables z.

In each cell that sum depends on the matrix W = sum of w z^T alone. So the form is assembled once
for each row a of W, on the discontinuous copy of the space: with the a-th basis function of each
cell for w, and that row for z. This takes 3 assemblies on linear triangles, however long the run.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from scipy.sparse import csr_array

from fem_inverse.arrays import Array, Indices
from fem_inverse.fem.block_forms import BlockVector
from fem_inverse.fem.forms import derivative
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.spaces import cell_unknowns, global_indices, owned_cells
from fem_inverse.petsc.algebra import total

_BATCH, _TILE = 16, 128  # levels at a time, and their entries that fit in the fastest cache


def _broken(element: Any) -> Any:
    """The discontinuous copy of Lagrange elements, or None."""
    if element.is_mixed:
        parts = [*map(_broken, element.sub_elements)]
        return None if any(part is None for part in parts) else basix.ufl.mixed_element(parts)
    if element.is_real or element.is_quadrature or element.is_symmetric:
        return None
    if element.element_family != basix.ElementFamily.P or element.is_custom_element:
        return None
    return basix.ufl.element(
        basix.ElementFamily.P,
        element.cell_type,
        element.degree,
        element.lagrange_variant,
        discontinuous=True,
        shape=element.reference_value_shape or None,
    )


def has_cell_forms(forms: Sequence[ufl.Form], adjoint: Blocks) -> bool:
    kinds = {integral.integral_type() for form in forms for integral in form.integrals()}
    lone = len(adjoint) == 1 and _broken(adjoint.blocks[0].space.ufl_element()) is not None
    return lone and kinds <= {"cell", "exterior_facet"}


class CellForms:
    """The bilinear part of some forms, on the discontinuous space."""

    def __init__(
        self, forms: Sequence[ufl.Form], rows: Blocks, variables: Sequence[Blocks], adjoint: Blocks
    ) -> None:
        self.pattern = Pattern.of(adjoint)
        self.w = fem.Function(self.pattern.broken)
        self.z = {each: self.w.copy() for each in variables}
        pairs = [(each.functions[0], z) for each, z in self.z.items()]
        slopes = (sum((derivative(form, *p) for p in pairs), ufl.Form([])) for form in forms)
        copied = {adjoint.functions[0]: self.w}
        self._vector = BlockVector(
            [f if f.empty() else ufl.replace(f, copied) for f in slopes], rows
        )

    def assemble(self, products: Mapping[Blocks, Array]) -> PETSc.Vec:
        """From the W of each variable."""
        pattern, parts = self.pattern, []
        for basis, places in zip(pattern.copies.T, pattern.places, strict=True):
            self.w.x.array[:] = 0.0
            self.w.x.array[basis] = 1.0
            for each, z in self.z.items():
                z.x.array[pattern.copies] = products[each][places]
            parts.append(self._vector.assemble())
        return total(parts)


class Pattern:
    """The entries of W that a rank's cells need, row by row.

    Attributes
    ----------
    places : list of ndarray
        For each a, where each cell finds its row a among them.
    """

    _known: ClassVar[WeakKeyDictionary[Blocks, "Pattern"]] = WeakKeyDictionary()

    @classmethod
    def of(cls, adjoint: Blocks) -> "Pattern":
        if adjoint not in cls._known:
            cls._known[adjoint] = cls(adjoint.blocks[0].space)
        return cls._known[adjoint]

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.broken = fem.functionspace(space.mesh, _broken(space.ufl_element()))
        cells, self._dofmap = owned_cells(space.mesh), space.dofmap
        self.copies, unknowns = cell_unknowns(self.broken, cells), cell_unknowns(space, cells)
        (cells, size), count = unknowns.shape, len(global_indices(space))
        starts = size * np.arange(cells + 1)
        in_cells = csr_array((np.ones(unknowns.size), unknowns.ravel(), starts), (cells, count))
        numbers = (in_cells.T @ in_cells).tocsr().sorted_indices()
        numbers.data = np.arange(numbers.nnz, dtype=numbers.indptr.dtype)
        self.starts, self.columns = numbers.indptr, numbers.indices
        self.places = [
            numbers[row.repeat(size), unknowns.ravel()].reshape(cells, size) if cells else unknowns
            for row in unknowns.T
        ]
        self._batches: list[la.Vector] = []

    def side_by_side(self, which: int, levels: Sequence[Array | None]) -> Array:
        """With ghosts, and a column for each level. It is the same array for the same `which`."""
        if which == len(self._batches):
            self._batches.append(
                la.vector(self._dofmap.index_map, self._dofmap.index_map_bs * _BATCH)
            )
        columns = self._batches[which].array.reshape(-1, _BATCH)
        zero = np.zeros(self._dofmap.index_map.size_local * self._dofmap.index_map_bs)
        rows = [zero if level is None else level for level in levels]
        _compiled(_transpose)((*rows, *[zero] * (_BATCH - len(rows))), columns)
        self._batches[which].scatter_forward()
        return np.asarray(columns)


class CellProducts:
    """Sums W for some variables. All calls are collective."""

    def __init__(self, pattern: Pattern, variables: Sequence[Blocks]) -> None:
        self._pattern, self._levels = pattern, list[list[Array | None]]()
        self._sums = {each: np.zeros(len(pattern.columns)) for each in variables}

    def add(self, w: Array, value_of: Callable[[Blocks], Array | None]) -> None:
        self._levels.append([w, *map(value_of, self._sums)])
        if len(self._levels) == _BATCH:
            self.sums()

    def sums(self) -> dict[Blocks, Array]:
        if self._levels and self._sums:
            pattern, (w, *variables) = self._pattern, zip(*self._levels, strict=True)
            first = pattern.side_by_side(0, w)
            for W, z in zip(self._sums.values(), variables, strict=True):
                second = pattern.side_by_side(1, z)
                _compiled(_add_products)(W, pattern.starts, pattern.columns, first, second)
        self._levels = []
        return self._sums


def _transpose(rows: tuple[Array, ...], columns: Array) -> None:
    count = len(rows[0])
    for start in range(0, count, _TILE):
        for k in range(_BATCH):
            row = rows[k]
            for i in range(start, min(start + _TILE, count)):
                columns[i, k] = row[i]


def _add_products(W: Array, starts: Indices, columns: Indices, w: Array, z: Array) -> None:
    first, second = w.ravel(), z.ravel()
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            i, j, product = np.uint64(_BATCH * row), np.uint64(_BATCH * columns[entry]), 0.0
            for k in range(_BATCH):
                product += first[i + np.uint64(k)] * second[j + np.uint64(k)]
            W[entry] += product


@cache
def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    from fem_inverse.jit import kernel  # since numba is slow to import

    return kernel(fastmath={"reassoc", "contract"})(function)
