"""The sum over many levels of a form that is bilinear in an adjoint w and some variables z.

In each cell that sum depends on the matrix W = sum of w z^T alone. So the form is assembled once
for each row a of W, on the discontinuous copy of the space: with the a-th basis function of each
cell for w, and that row for z. This takes 3 assemblies on linear triangles, however long the run.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from fem_inverse.arrays import Array, Indices
from fem_inverse.fem.block_forms import BlockVector
from fem_inverse.fem.forms import derivative
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.spaces import owned_cells
from fem_inverse.petsc.algebra import total

_BATCH = 16  # levels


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


def _unknowns(space: fem.FunctionSpace) -> Indices:
    """Those of each owned cell."""
    nodes, size = space.dofmap.list[owned_cells(space.mesh)], space.dofmap.bs
    unrolled = size * nodes[:, :, None] + np.arange(size, dtype=nodes.dtype)
    return np.asarray(unrolled.reshape(len(nodes), size * nodes.shape[1]))


class CellForms:
    """The bilinear part of some forms, on the discontinuous space."""

    def __init__(
        self, forms: Sequence[ufl.Form], rows: Blocks, variables: Sequence[Blocks], adjoint: Blocks
    ) -> None:
        self.space = space = adjoint.blocks[0].space
        broken = fem.functionspace(space.mesh, _broken(space.ufl_element()))
        self.unknowns, self.copies, self.w = (
            _unknowns(space),
            _unknowns(broken),
            fem.Function(broken),
        )
        self.z = [self.w.copy() for _ in variables]
        pairs = [(each.functions[0], z) for each, z in zip(variables, self.z, strict=True)]
        slopes = (sum((derivative(form, *p) for p in pairs), ufl.Form([])) for form in forms)
        self.vector = BlockVector(
            [f if f.empty() else ufl.replace(f, {adjoint.functions[0]: self.w}) for f in slopes],
            rows,
        )
        self.spare: list[list[la.Vector]] = []

    def batches(self) -> list[la.Vector]:
        """For w and each z, with a column for each of some levels. Each takes communicators."""
        dofmap = self.space.dofmap
        size = dofmap.index_map_bs * _BATCH
        count = 1 + len(self.z)
        return (
            self.spare.pop()
            if self.spare
            else [la.vector(dofmap.index_map, size) for _ in range(count)]
        )


class CellProducts:
    """One sum. All calls are collective."""

    def __init__(self, forms: CellForms) -> None:
        self._forms, self._batches, self._count = forms, forms.batches(), 0
        self._columns = [batch.array.reshape(-1, _BATCH) for batch in self._batches]
        cells, size = forms.unknowns.shape
        self._products = np.zeros((len(forms.z), size, cells, size))

    def add(self, w: Array, variables: Sequence[Array | None]) -> None:
        for columns, level in zip(self._columns, [w, *variables], strict=True):
            columns[: len(w), self._count] = 0.0 if level is None else level
        self._count += 1
        if self._count == _BATCH:
            self._flush()

    def _flush(self) -> None:
        for columns, batch in zip(self._columns, self._batches, strict=True):
            columns[:, self._count :] = 0.0
            batch.scatter_forward()
        for products, z in zip(self._products, self._columns[1:], strict=True):
            _compiled()(products, self._forms.unknowns, self._columns[0], z)
        self._count = 0

    def assemble(self) -> PETSc.Vec:
        """Ends the sum."""
        forms, parts = self._forms, []
        if self._count:
            self._flush()
        forms.spare.append(self._batches)
        for a, basis in enumerate(forms.copies.T):
            forms.w.x.array[:] = 0.0
            forms.w.x.array[basis] = 1.0
            for z, products in zip(forms.z, self._products, strict=True):
                z.x.array[forms.copies] = products[a]
            parts.append(forms.vector.assemble())
        return total(parts)


def _add_products(products: Array, unknowns: Indices, w: Array, z: Array) -> None:
    for cell in range(unknowns.shape[0]):
        for a in range(unknowns.shape[1]):
            first = w[unknowns[cell, a]]
            for b in range(unknowns.shape[1]):
                second, product = z[unknowns[cell, b]], 0.0
                for k in range(_BATCH):
                    product += first[k] * second[k]
                products[a, cell, b] += product


@cache
def _compiled() -> Any:
    from fem_inverse.jit import kernel  # since numba is slow to import

    return kernel(fastmath={"reassoc", "contract"})(_add_products)
