"""The derivatives of a form by named blocks: as UFL, and assembled over the blocks' vectors."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.fem.forms import MatrixForm, VectorForm, derivative
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.spaces import sizes
from fem_inverse.petsc.algebra import block_matrix, join, sandwich, transpose_times, zero_matrix


class Derivatives:
    """Those of a scalar form by the functions in it. Each is derived once.

    This is the one place where objectives, terms and Lagrangians are differentiated. `known` are
    first derivatives that exist already, as the residual is that of a Lagrangian by its adjoint.
    """

    def __init__(self, form: ufl.Form, known: dict[fem.Function, ufl.Form] | None = None) -> None:
        self.form = form
        self._forms: dict[tuple[fem.Function, ...], ufl.Form] = {
            (f,): first for f, first in (known or {}).items()
        }

    def first(self, f: fem.Function) -> ufl.Form:
        """The linear form whose test function changes f."""
        if (f,) not in self._forms:
            self._forms[f,] = derivative(self.form, f, ufl.TestFunction(f.function_space))
        return self._forms[f,]

    def second(self, f: fem.Function, g: fem.Function) -> ufl.Form:
        """The bilinear form whose test function changes f, and whose trial function changes g."""
        if (f, g) not in self._forms:
            self._forms[f, g] = derivative(self.first(f), g, ufl.TrialFunction(g.function_space))
        return self._forms[f, g]

    def vector(self, rows: Blocks, functions: Sequence[Any] | None = None) -> "BlockVector":
        """The derivative by some blocks, or by `functions` of the same spaces."""
        return BlockVector([*map(self.first, functions or rows.functions)], rows)

    def matrix(
        self, rows: Blocks, columns: Blocks, functions: Sequence[Any] | None = None
    ) -> "BlockMatrix":
        """The derivative of `vector` by the blocks `columns`."""
        tests = functions or rows.functions
        forms = [[self.second(f, g) for g in columns.functions] for f in tests]
        return BlockMatrix(forms, rows, columns)


class BlockVector:
    """A linear form for each block, assembled at the functions' present values. Collective."""

    def __init__(self, forms: Sequence[ufl.Form], rows: Blocks) -> None:
        self.forms, self._rows = list(forms), rows
        self._parts = [VectorForm(*pair) for pair in zip(forms, rows.functions, strict=True)]
        self.empty = all(form.empty() for form in forms)

    def assemble(self) -> PETSc.Vec:
        whole, embedding = join([part.assemble() for part in self._parts]), self._rows.embedding
        return whole if embedding is None else transpose_times(embedding, whole)


class BlockMatrix:
    """A bilinear form for each pair of blocks, assembled into one matrix. Collective."""

    def __init__(self, forms: Sequence[Sequence[ufl.Form]], rows: Blocks, columns: Blocks) -> None:
        self.forms, self._rows, self._columns = [f for row in forms for f in row], rows, columns
        self._parts = [[*map(MatrixForm, row)] for row in forms]
        self._work: dict[MatrixForm, PETSc.Mat] = {}
        self.empty = all(form.empty() for form in self.forms)

    def assemble(self, into: PETSc.Mat | None = None) -> PETSc.Mat:
        """In a new matrix, or for blocks without an embedding in one that an earlier call gave."""
        if len(self.forms) == 1 and not self.empty:
            whole = self._parts[0][0].assemble(into)
        else:
            for part in (part for row in self._parts for part in row if not part.form.empty()):
                self._work[part] = part.assemble(self._work.get(part))
            parts = [[self._work.get(p) or self._zeros[p] for p in row] for row in self._parts]
            whole = block_matrix(parts, into)
        return sandwich(self._rows.embedding, whole, self._columns.embedding)

    @cached_property
    def _zeros(self) -> dict[MatrixForm, PETSc.Mat]:
        return {
            part: zero_matrix(
                (sizes(f.function_space), sizes(g.function_space)), self._rows.comm, diagonal=f is g
            )
            for f, row in zip(self._rows.functions, self._parts, strict=True)
            for g, part in zip(self._columns.functions, row, strict=True)
            if part.form.empty()
        }
