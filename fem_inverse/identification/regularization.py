"""Regularisers as UFL forms: L2, H1 and total variation, for each block of the parameter."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from fem_inverse.control.terms import Expansion, Term
from fem_inverse.errors import InputError
from fem_inverse.fem.block_forms import Derivatives
from fem_inverse.fem.blocks import Block, Field
from fem_inverse.fem.forms import MatrixForm, ScalarForm, VectorForm
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.spaces import Component, components, load, value_components
from fem_inverse.parallel import global_any
from fem_inverse.petsc.algebra import (
    Pair,
    identity,
    matrix_sum,
    sandwich,
    times,
    total,
    transpose_times,
    zeros,
)


class Slopes:
    """The entries of a field's gradient, and the `measure` on which they lie.

    For a field that is constant on each cell, they are difference quotients between the centres of
    neighbouring cells, and each facet stands for its area times their distance.
    """

    def __init__(self, block: Field) -> None:
        self._block, space, mesh = block, block.space, block.mesh
        parts, self._distance = components(space), None
        if all(part.nodal and (part.continuous or _nonconforming(part)) for part in parts):
            degree = 2 * max(part.element.degree for part in parts) - 2 * mesh.ufl_cell().is_simplex
            self._degree, self._measure = degree, block.measure(degree=degree)
            return
        if len(parts) > 1 or space.dofmap.list.shape[1] > 1:
            raise InputError(
                "The regularisations 'h1' and 'tv' need a continuous Lagrange parameter, or a "
                "scalar one that is constant on each cell of the mesh. Change the element of "
                f"{block.name}, or use 'l2'."
            )
        ghosts = mesh.topology.index_map(mesh.topology.dim).num_ghosts
        if mesh.comm.size > 1 and not global_any(mesh.comm, ghosts):
            raise InputError("A cellwise parameter needs a mesh with ghost cells (shared_facet).")
        centres = fem.Function(fem.functionspace(mesh, ("DG", 0, (mesh.geometry.dim,))))
        centres.x.array[:] = components(centres.function_space)[0].nodes()[1].ravel()
        self._distance = ufl.sqrt(ufl.inner(ufl.jump(centres), ufl.jump(centres)))
        self._measure = ufl.dS(domain=mesh, degree=0 if mesh.ufl_cell().is_simplex else 2)

    def __call__(self, f: Expr) -> list[Expr]:
        if self._distance is not None:
            return [ufl.jump(f) / self._distance]
        entries = dict(
            zip(value_components(self._block.space), np.ndindex(f.ufl_shape), strict=True)
        )
        return [slope for index in entries.values() for slope in self._block.grad(f[index])]

    def integral(self, integrand: Expr) -> ufl.Form:
        return (integrand if self._distance is None else integrand * self._distance) * self._measure

    def storage(self) -> fem.FunctionSpace:
        """A space with a diagonal mass matrix, whose functions hold one value for each slope."""
        mesh, shape = self._block.mesh, (len(self(self._block.function)),)
        if self._distance is not None:  # one unknown on each facet
            return fem.functionspace(mesh, ("RT" if mesh.topology.dim > 1 else "P", 1))
        if self._block.embedding is not None:  # quadrature elements have no values on facets
            return fem.functionspace(mesh, ("DG", 0, shape))
        element = basix.ufl.quadrature_element(mesh.basix_cell(), shape, degree=self._degree)
        return fem.functionspace(mesh, element)

    def stored(self, w: Expr) -> list[Expr]:
        """The values of a function of `storage`."""
        if self._distance is None:
            return [*w]
        normal = ufl.FacetNormal(self._block.mesh)
        return [(ufl.dot(w, normal) if w.ufl_shape else w * normal[0])("+")]


def _nonconforming(part: Component) -> bool:
    """Whether cells share nodes without being continuous, as those of Crouzeix and Raviart do."""
    return not (part.leaf.ufl_element().is_quadrature or part.element.discontinuous)


def _dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    return sum(a * b for a, b in zip(first, second, strict=True))


class Quadratic:
    """m.R m / 2, for the matrix R of a bilinear form."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix

    @classmethod
    def h1(cls, block: Field) -> "Quadratic":
        slopes, space = Slopes(block), block.space
        form = slopes.integral(
            _dot(slopes(ufl.TrialFunction(space)), slopes(ufl.TestFunction(space)))
        )
        return cls(block.restricted(MatrixForm(form).assemble()))

    def at(self, u: object, m: PETSc.Vec, near: object = None) -> Expansion:
        return _QuadraticExpansion(self.matrix, m)


class _QuadraticExpansion:
    def __init__(self, matrix: PETSc.Mat, m: PETSc.Vec) -> None:
        self.matrix, self.derivative = matrix, (None, slope := times(matrix, m))
        self.value = max(m.dot(slope) / 2, 0.0)

    def hessian(self, du: object, dm: PETSc.Vec) -> Pair:
        return None, times(self.matrix, dm)

    gauss_newton = hessian


class TotalVariation:
    """The integral of sqrt(|grad m|^2 + epsilon^2).

    Its exact Hessian nearly vanishes across an edge, and Newton's method creeps. So `gauss_newton`
    treats the unit normal n of the level lines as an unknown of its own, after Chan, Golub and
    Mulet (1999). It tends to the exact Hessian as the iterates converge.
    """

    def __init__(self, block: Field, epsilon: float) -> None:
        self.block, slopes = block, Slopes(block)
        self.blocks = blocks = Blocks("parameter", [block], named=False)
        self.before, storage = block.function.copy(), slopes.storage()
        self.normal, smoothing = fem.Function(storage), fem.Constant(block.mesh, epsilon**2)
        g, old, n = slopes(block.function), slopes(self.before), slopes.stored(self.normal)
        length, old_length = (ufl.sqrt(_dot(own, own) + smoothing) for own in (g, old))

        # Newton's update of n, cut back to unit length.
        along = (_dot(old, g) - _dot(old, old)) / old_length
        new = [(a - b * along) / old_length for a, b in zip(g, n, strict=True)]
        v, w = (slopes.stored(f(storage)) for f in (ufl.TestFunction, ufl.TrialFunction))
        size = ufl.sqrt(ufl.max_value(_dot(new, new), 1.0))
        self.update = VectorForm(slopes.integral(_dot(new, v) / size), self.normal)
        self.mass = MatrixForm(slopes.integral(_dot(w, v))).assemble().getDiagonal()
        self.mass.array[self.mass.array < 1e-24 * self.mass.max()[1]] = np.inf  # off the measure

        p, q = slopes(ufl.TrialFunction(block.space)), slopes(ufl.TestFunction(block.space))
        across = (_dot(n, p) * _dot(g, q) + _dot(n, q) * _dot(g, p)) / (2 * length)
        self.primal_dual = MatrixForm(slopes.integral((_dot(p, q) - across) / length))
        derivatives = Derivatives(slopes.integral(length))
        self.form, self.first = ScalarForm(derivatives.form), derivatives.vector(blocks)
        self.second = derivatives.matrix(blocks, blocks)

    def at(self, u: object, m: PETSc.Vec, near: "_Variation | None" = None) -> Expansion:
        return _Variation(self, m, (near.m, near.normal) if near else None)


class _Variation:
    def __init__(self, term: TotalVariation, m: PETSc.Vec, before: Pair | None) -> None:
        self._term, self.m, self._before = term, m, before
        self.value = self._loaded().form.assemble()

    def _loaded(self) -> TotalVariation:
        self._term.blocks.load(self.m)
        return self._term

    @cached_property
    def normal(self) -> PETSc.Vec:
        term = self._loaded()
        if self._before is None:
            return zeros(term.mass.sizes, term.block.comm)
        term.blocks.load(self._before[0], [term.before])
        load(term.normal, self._before[1])
        return term.update.assemble() / term.mass

    @cached_property
    def derivative(self) -> Pair:
        return None, self._loaded().first.assemble()

    @cached_property
    def _exact(self) -> PETSc.Mat:
        return self._loaded().second.assemble()

    @cached_property
    def matrix(self) -> PETSc.Mat:
        load(self._term.normal, self.normal)
        term = self._loaded()
        return term.block.restricted(term.primal_dual.assemble())

    def hessian(self, du: object, dm: PETSc.Vec) -> Pair:
        return None, times(self._exact, dm)

    def gauss_newton(self, du: object, dm: PETSc.Vec) -> Pair:
        return None, times(self.matrix, dm)


class Part(NamedTuple):
    """A term on one block, or on all if that is None, times a factor."""

    block: Block | None
    term: Term
    factor: float


class Regularizer:
    """The sum of some parts, of stretch * (m - reference). All calls are collective."""

    def __init__(
        self, blocks: Blocks, parts: Sequence[Part], reference: PETSc.Vec, stretch: PETSc.Vec | None
    ) -> None:
        self.parts, self.reference = parts, reference
        self.quadratic = all(isinstance(part.term, Quadratic) for part in parts)
        self.maps: list[PETSc.Mat | None] = []  # from m - reference to each part's argument
        for block, _, _ in parts:
            matrix = None if block is None or len(blocks) == 1 else blocks.restriction(block)
            if stretch is not None:
                matrix = matrix or identity(blocks.sizes, blocks.comm)
                matrix.diagonalScale(None, stretch)
            self.maps.append(matrix)
        self.constant_matrix: PETSc.Mat | None = None

    def at(self, m: PETSc.Vec, near: "Regularization | None" = None) -> "Regularization":
        return Regularization(self, m - self.reference, near)


class Regularization:
    """A `Regularizer` at one unknown, without its weight."""

    def __init__(
        self, owner: Regularizer, offset: PETSc.Vec, near: "Regularization | None"
    ) -> None:
        self._owner, self._zero = owner, 0.0 * offset
        before = near._parts if near else [None] * len(owner.parts)
        self._parts: list[Expansion] = [
            part.term.at(None, x, own)
            for part, x, own in zip(owner.parts, self._arguments(offset), before, strict=True)
        ]
        self.value = sum(
            p.factor * own.value for p, own in zip(owner.parts, self._parts, strict=True)
        )

    def _arguments(self, dm: PETSc.Vec) -> list[PETSc.Vec]:
        return [dm if A is None else times(A, dm) for A in self._owner.maps]

    def _gathered(self, pairs: Sequence[Pair]) -> PETSc.Vec:
        rows = zip(self._owner.parts, self._owner.maps, (pair[1] for pair in pairs), strict=True)
        duals = (
            p.factor * (transpose_times(A, x) if A else x) for p, A, x in rows if x is not None
        )
        return total(duals) or self._zero.copy()

    @cached_property
    def derivative(self) -> PETSc.Vec:
        return self._gathered([part.derivative for part in self._parts])

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec:
        pairs = zip(self._parts, self._arguments(dm), strict=True)
        return self._gathered([part.hessian(None, x) for part, x in pairs])

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        pairs = zip(self._parts, self._arguments(dm), strict=True)
        return self._gathered([part.gauss_newton(None, x) for part, x in pairs])

    @cached_property
    def matrix(self) -> PETSc.Mat | None:
        """Of `gauss_newton`, without a user's terms that have none."""
        owner = self._owner
        if owner.constant_matrix is not None:
            return owner.constant_matrix
        rows = zip(owner.parts, owner.maps, (part.matrix for part in self._parts), strict=True)
        matrix = matrix_sum((p.factor, own and sandwich(A, own, A)) for p, A, own in rows)
        owner.constant_matrix = matrix if owner.quadratic else None
        return matrix
