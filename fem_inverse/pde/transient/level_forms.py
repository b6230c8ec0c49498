"""Forms that are needed at every level of a run, and are assembled as seldom as they allow.

Their variables are blocks whose values change from level to level. All calls are collective.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.fem.block_forms import BlockVector, Derivatives
from fem_inverse.fem.forms import at_zero, switching
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.time import depends_on_time
from fem_inverse.pde.transient.cell_products import CellForms, CellProducts, has_cell_forms
from fem_inverse.pde.transient.series import Level, plus

type Sources = Mapping[Blocks, Callable[[int], Level]]
"""For each variable, its value at a level."""
type Setting = Callable[[int], AbstractContextManager[None]]
"""The block in which forms see a level's time, and all that is alike at each level."""


class Product:
    """A matrix, for arrays of this rank's entries."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix, (self._right, self._left) = matrix, matrix.createVecs()

    def times(self, x: Level, *, transpose: bool = False) -> Level:
        if x is None:
            return None
        given, image = (self._left, self._right) if transpose else (self._right, self._left)
        given.array[:] = x
        (self.matrix.multTranspose if transpose else self.matrix.mult)(given, image)
        return np.array(image.array_r)


def _load_level(variables: Iterable[Blocks], sources: Sources, n: int) -> None:
    """All are read first, since reading may recompute levels with the same functions."""
    for blocks, value in [(blocks, sources[blocks](n)) for blocks in variables]:
        blocks.load(blocks.filled(0.0 if value is None else value))


def _holds(forms: Iterable[ufl.Form], blocks: Blocks) -> bool:
    return any({*form.coefficients()} & {*blocks.functions} for form in forms)


class LevelForm:
    """The derivative of a scalar form by the blocks `rows`.

    Attributes
    ----------
    variables : list of Blocks
        Those of the given ones on which it depends.
    affine : bool
        Whether it is its `rest` plus `slopes` times the variables, which are alike at all levels.
    """

    def __init__(self, scalar: Derivatives, rows: Blocks, variables: Sequence[Blocks]) -> None:
        self.rows, self.whole = rows, scalar.vector(rows)
        self.variables = [each for each in variables if _holds(self.whole.forms, each)]
        self.slopes = {each: scalar.matrix(rows, each) for each in self.variables}
        slopes = [form for each in self.slopes.values() for form in each.forms]
        switches = switching(*self.whole.forms)
        self.linear = not any(
            _holds(slopes, each) or switches & {*each.functions} for each in self.variables
        )
        self.affine = self.linear and not depends_on_time(*slopes)

    @cached_property
    def rest(self) -> BlockVector:
        """What remains when all variables are zero."""
        functions = [f for each in self.variables for f in each.functions]
        return BlockVector([at_zero(form, functions) for form in self.whole.forms], self.rows)

    @cached_property
    def rest_changes(self) -> bool:
        return depends_on_time(*self.rest.forms)


class AtLevels:
    """A `LevelForm` in one setting."""

    def __init__(self, form: LevelForm, setting: Setting) -> None:
        self._form, self._setting = form, setting
        self._slopes: dict[Blocks, Product] | None = None
        self._rest: Array | None = None

    def __call__(self, n: int, sources: Sources) -> Level:
        if not self._form.affine:
            _load_level(self._form.variables, sources, n)
            with self._setting(n):
                return np.array(self._form.whole.assemble().array_r)
        slopes = self.slopes(n, sources).items()
        return plus(self._rest_at(n), *(matrix.times(sources[each](n)) for each, matrix in slopes))

    def _rest_at(self, n: int) -> Level:
        if not self._form.rest.empty and (self._rest is None or self._form.rest_changes):
            with self._setting(n):
                self._rest = np.array(self._form.rest.assemble().array_r)
        return self._rest

    def slopes(self, n: int, sources: Sources) -> dict[Blocks, Product]:
        if self._slopes is not None:
            return self._slopes
        _load_level(() if self._form.linear else self._form.variables, sources, n)
        with self._setting(n):
            found = {each: Product(form.assemble()) for each, form in self._form.slopes.items()}
        self._slopes = found if self._form.affine else None
        return found


class _Parts(NamedTuple):
    bilinear: CellForms | None
    rest: BlockVector


class SummedForm(LevelForm):
    """One that is linear in an `adjoint`, and of which only the sum over the levels is needed."""

    def __init__(
        self, scalar: Derivatives, rows: Blocks, variables: Sequence[Blocks], adjoint: Blocks
    ) -> None:
        super().__init__(scalar, rows, variables)
        self.adjoint = adjoint

    @cached_property
    def parts(self) -> _Parts:
        """The terms that need no assembly at each level, and the others."""
        forms = self.whole.forms
        if self.affine and self.variables and has_cell_forms(forms, self.adjoint):
            return _Parts(CellForms(forms, self.rows, self.variables, self.adjoint), self.rest)
        return _Parts(None, self.whole)


class LevelSum:
    """That of a `SummedForm` in one setting.

    `known` are the `products` of an earlier sum with the same adjoint.
    """

    def __init__(
        self, form: SummedForm, setting: Setting, sources: Sources, known: Mapping[Blocks, Array]
    ) -> None:
        self._form, self._setting, self._sources, self.products = form, setting, sources, {**known}
        self._bilinear, self._rest = form.parts
        wanted = [each for each in form.variables if each not in known]
        self._products = self._bilinear and CellProducts(self._bilinear.pattern, wanted)
        self._variables = [] if self._bilinear else form.variables
        self._each_level = bool(self._variables) or depends_on_time(*self._rest.forms)
        self._sum = form.rows.filled()
        self._adjoints: Level = None

    def add(self, n: int, w: Level) -> None:
        if w is None:
            return
        if self._products:
            self._products.add(w, lambda each: self._sources[each](n))
        if self._each_level:
            self._add_rest(n, w)
        elif not self._rest.empty:
            self._adjoints = plus(self._adjoints, w)

    def _add_rest(self, n: int, w: Array) -> None:
        adjoint = self._form.adjoint
        _load_level([*self._variables, adjoint], {**self._sources, adjoint: lambda _: w}, n)
        with self._setting(n):
            self._sum += self._rest.assemble()

    def total(self) -> PETSc.Vec:
        if self._adjoints is not None:
            self._add_rest(0, self._adjoints)
        if not (self._bilinear and self._products):
            return self._sum
        self.products |= self._products.sums()
        with self._setting(0):
            return self._sum + self._bilinear.assemble(self.products)
