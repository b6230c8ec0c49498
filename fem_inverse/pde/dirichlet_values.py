"""Dirichlet values g(m) that depend on the parameter, and their derivatives."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import csr_array
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.core.expr import Expr

from fem_inverse.arrays import AXES
from fem_inverse.errors import InputError
from fem_inverse.fem.blocks import Block, BoundaryField
from fem_inverse.fem.dirichlet import Constraints, Dirichlet, Piece
from fem_inverse.fem.expressions import formula_expression, is_sequence
from fem_inverse.fem.forms import compile_expression, update_ghosts
from fem_inverse.fem.internals import unwrapped
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.spaces import cell_unknowns, global_indices, sizes
from fem_inverse.fem.time import Moving, Time
from fem_inverse.io.formulas import Formula
from fem_inverse.parallel import global_any
from fem_inverse.pde.user_forms import names_of, wants_time
from fem_inverse.petsc.algebra import block_matrix, sandwich, sparse_matrix, transpose_times


def bound_condition(
    bc: Any, parameters: Blocks, t: Time | None = None, *, continuous: bool = True
) -> Any:
    """A condition in which each formula that names t or a block of the parameter has become UFL.

    Each function of t has become one of points. It is for a `continuous` state, unless each node
    belongs to one cell.
    """
    if not isinstance(bc, Dirichlet):
        return bc
    symbols: dict[str, Expr] = {} if t is None else {"t": t}
    for f in parameters.functions:
        if f.name in AXES or (f.name in ("e", "pi") and not parameters.named):
            continue
        symbols[f.name] = f[0] if f.ufl_shape == (1,) else f
        symbols |= {f"{f.name}[{i}]": f[i] for i in range(len(f) if len(f.ufl_shape) == 1 else 0)}

    def bound(value: Any) -> Any:
        if is_sequence(value):
            return [*map(bound, value)]
        if t is not None and callable(value) and not isinstance(value, Expr):
            return _in_time(value, t, bc.label)
        if isinstance(value, str) and parameters.named:
            for name in {*"xyz"} & {*parameters.names} & {*re.findall(r"\w+", value)}:
                raise InputError(
                    f"In the formula '{value}', {name} could be the coordinate or the parameter. "
                    "Give the parameter another name."
                )
        if isinstance(value, str) and (formula := Formula(value, [*symbols])).names:
            value = _by_component(formula, symbols, parameters.blocks[0])
        if isinstance(value, Expr) and continuous:
            for block in parameters:
                if block.function in extract_coefficients(value):
                    _require_values(block, bc)
        return value

    return replace(bc, value=bound(bc.value))


def _in_time(function: Callable[..., Any], t: Time, label: str) -> Callable[..., Any]:
    """A callable of points, which follows the time if it has an argument t."""
    names = names_of(function)
    if "t" not in names or "t" in getattr(function, "keywords", ()):  # which a partial has fixed
        return function
    if names[0] == "t":
        raise InputError(
            f"The value on '{label}' is a function of t. Give it the points first, as in "
            "lambda x, t: np.sin(t)."
        )
    return Moving(function if wants_time(function, 1) else lambda x, t: function(x, t=t), t)


def _by_component(formula: Formula, symbols: dict[str, Expr], any_block: Block) -> Expr:
    """A formula in vectors is applied to each of their components."""
    shapes = {symbols[name].ufl_shape for name in formula.names} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise InputError(f"The formula '{formula.text}' mixes shapes. Give one for each component.")
    if not shapes:
        return formula_expression(any_block.mesh, formula, symbols)
    rows = (
        {
            name: symbols[name][i] if symbols[name].ufl_shape else symbols[name]
            for name in formula.names
        }
        for i in range(shapes.pop()[0])
    )
    return ufl.as_vector([formula_expression(any_block.mesh, formula, row) for row in rows])


def _require_values(block: Block, bc: Dirichlet) -> None:
    if not block.is_continuous:
        raise InputError(
            f"The value on '{bc.label}' uses {block.name}, which jumps at the nodes. Use numbers "
            "or a continuous field there."
        )
    if not isinstance(block, BoundaryField) or bc.dim is not None or bc.point is not None:
        return
    if global_any(block.comm, ~np.isin(bc.facets, block.kind.facets)):
        raise InputError(
            f"The value on '{bc.label}' uses {block.name}, which lies on '{block.kind.label}' only."
        )


class DirichletValues:
    """The derivatives of g at the parameter that its functions hold. All calls are collective."""

    def __init__(self, constraints: Constraints, states: Blocks, parameters: Blocks) -> None:
        self._states, self._parameters = states, parameters
        self._pieces = [
            piece
            for piece in constraints.holding()
            if piece.expression is not None
            and set(extract_coefficients(piece.expression)) & set(parameters.functions)
        ]
        natives = [unwrapped(bc.g) for bc in constraints.bcs if isinstance(bc, fem.DirichletBC)]
        self._in_natives = [f.name for f in parameters.functions if unwrapped(f) in natives]

    def __bool__(self) -> bool:
        """Whether any value depends on the parameter."""
        return bool(self._pieces or self._in_natives)

    @cached_property
    def _first(self) -> list[list["_Rows"]]:
        return self._by_function([piece.expression for piece in self._pieces])

    @cached_property
    def _direction(self) -> list[fem.Function]:
        return [f.copy() for f in self._parameters.functions]

    @cached_property
    def _second(self) -> list[list["_Rows"]]:
        pairs = list(zip(self._parameters.functions, self._direction, strict=True))
        return self._by_function(
            [sum(_derivative(piece.expression, *pair) for pair in pairs) for piece in self._pieces]
        )

    def _by_function(self, values: Sequence[Expr]) -> list[list["_Rows"]]:
        def rows(f: fem.Function) -> list[_Rows]:
            slopes = (
                (piece, _derivative(value, f, ufl.TestFunction(f.function_space)))
                for piece, value in zip(self._pieces, values, strict=True)
                if f in extract_coefficients(value)
            )
            # That of a step, such as sign(f), is zero and has no test function.
            return [_Rows(piece, slope) for piece, slope in slopes if extract_arguments(slope)]

        return [*map(rows, self._parameters.functions)]

    def _matrix(self, table: list[list["_Rows"]]) -> PETSc.Mat:
        for name in self._in_natives:
            raise InputError(
                f"A condition from fem.dirichletbc holds {name}, but has no derivative by it. Make "
                "that condition with domain.dirichlet."
            )
        parts = []
        for f, pieces in zip(self._parameters.functions, table, strict=True):
            shape = self._states.sizes, sizes(f.function_space)
            empty = csr_array((shape[0][0], shape[1][1]))
            own = sum((rows.evaluate(f.function_space, empty.shape) for rows in pieces), empty)
            parts.append(sparse_matrix(own, shape, self._states.comm))
        return sandwich(None, block_matrix([parts]), self._parameters.embedding)

    def slopes(self) -> PETSc.Mat:
        """dg/dm, with rows for all unknowns of the state."""
        return self._matrix(self._first)

    def curvature(self, reaction: PETSc.Vec, dm: PETSc.Vec) -> PETSc.Vec | None:
        """The second derivative of reaction.g(m), applied to `dm`. None if g is linear."""
        if not any(self._second):
            return None
        self._parameters.load(dm, self._direction, change=True)
        return transpose_times(self._matrix(self._second), reaction)


def _derivative(value: Expr, variable: fem.Function, direction: Expr) -> Expr:
    return expand_derivatives(ufl.derivative(value, variable, direction))


class _Rows:
    """An expression that is linear in a test function, at the nodes of one piece."""

    def __init__(self, piece: Piece, slope: Expr) -> None:
        assert piece.part is not None
        self._piece, self._slope, self._mesh = piece, slope, piece.part.leaf.mesh
        self._cells, self._places = piece.part.nodes(piece.rows - piece.start)[2:]
        self._compiled = compile_expression(slope, piece.part.points, self._mesh.comm)

    def evaluate(self, space: fem.FunctionSpace, shape: tuple[int, int]) -> csr_array:
        update_ghosts(self._slope)
        count, dofs = len(self._cells), cell_unknowns(space, self._cells)
        table = self._compiled.eval(self._mesh, self._cells)
        table = table.reshape(*table.shape[:2], self._compiled.value_size, dofs.shape[1])
        values = table[np.arange(count), self._places, self._piece.entry]
        rows = np.repeat(self._piece.rows, dofs.shape[1])
        return csr_array((values.ravel(), (rows, global_indices(space)[dofs].ravel())), shape)
