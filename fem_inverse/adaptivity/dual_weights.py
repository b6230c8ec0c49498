"""The weights of the error estimate: approximations, one degree higher, of the fields' errors."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import interpolation_matrix
from petsc4py import PETSc

from fem_inverse.adaptivity.kkt import DiscreteKKT, KKTPoint, KKTVector
from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.fem.forms import take_ownership
from fem_inverse.fem.spaces import load, new_vector, subspaces
from fem_inverse.petsc.algebra import shell, times, transpose_times
from fem_inverse.petsc.options import raising_from_callbacks

type Dual = Callable[[KKTPoint], KKTVector]

WEIGHTS = ("bubble", "enriched", "patch")


def richer(element: Any) -> Any:
    """The Lagrange element of the next degree."""
    if element.is_mixed:
        return basix.ufl.mixed_element([richer(part) for part in element.sub_elements])
    if getattr(element, "element_family", None) != basix.ElementFamily.P:
        raise InputError(f"The error estimate needs a state of Lagrange elements, not {element}.")
    return basix.ufl.element(
        "P",
        element.cell_type,
        element.degree + 1,
        shape=element.reference_value_shape or None,
        discontinuous=element.discontinuous,
    )


class DualWeights:
    """Each method takes the point and its dual solution, and returns the weights for the two.

    `dual` gives the dual solution at any point. The weights live on `rich`. They vanish at the
    nodes of `base`, unless the rich forms are others. All calls are collective.
    """

    def __init__(self, base: DiscreteKKT, rich: DiscreteKKT) -> None:
        self._base, self._rich = base, rich
        self._stepped: tuple[KKTPoint, KKTPoint] | None = None

    def better(self, point: KKTPoint, free: Array) -> KKTPoint:
        """After one Newton step in the higher degree."""
        if self._stepped is None or self._stepped[0] is not point:
            start = KKTPoint(self._rich, self._rich.admit(_each(self._raised, point.w)))
            self._stepped = point, start.stepped(free)
        return self._stepped[1]

    def enriched(
        self, point: KKTPoint, z: KKTVector, free: Array, dual: Dual
    ) -> tuple[KKTVector, KKTVector]:
        """From the `better` point, and the dual solution there."""
        better = self.better(point, free)
        if self._base.forms.stabilised:
            w, z = _each(self._raised, point.w), _each(self._raised, z)
            return better.w.plus(w, -1), dual(better).plus(z, -1)

        def surplus(vector: PETSc.Vec) -> PETSc.Vec:
            return vector - self._raised(_interpolated(vector, self._rich, self._base))

        return _each(surplus, better.w), _each(surplus, dual(better))

    def bubble(
        self, point: KKTPoint, z: KKTVector, free: Array, dual: Dual
    ) -> tuple[KKTVector, KKTVector]:
        """Corrections from the added functions alone. Each sees the ones before it."""
        rich, forms = self._rich, self._rich.forms
        start = _each(self._raised, point.w), _each(self._raised, z)
        w, z = rich.admit(start[0]), _each(PETSc.Vec.copy, start[1])
        rich.put(w)
        matrix = rich.matrix(forms.a_u)
        for field, residual, product in (
            (w.u, forms.a, times),
            (w.lam, forms.L_u, transpose_times),
            (z.u, forms.M_lam, times),
            (z.lam, forms.M_u, transpose_times),
        ):
            rich.put(w, z)
            field -= self._on_bubbles(matrix, product, rich.load(residual))
        return w.plus(start[0], -1), z.plus(start[1], -1)

    def patch(
        self, point: KKTPoint, z: KKTVector, free: Array, dual: Dual
    ) -> tuple[KKTVector, KKTVector]:
        """The biquadratic interpolant on each patch of four cells, less the field."""
        refinement, work = self._base.refined_mesh.refinement, self._rich.scratch
        assert refinement is not None

        def surplus(vector: PETSc.Vec) -> PETSc.Vec:
            refinement.patch_interpolant(self._base.function(vector), work)
            return new_vector(self._rich.space, work.x.array) - self._raised(vector)

        return _each(surplus, point.w), _each(surplus, z)

    def _raised(self, vector: PETSc.Vec) -> PETSc.Vec:
        return _interpolated(vector, self._base, self._rich)

    def _on_bubbles(self, matrix: PETSc.Mat, product: Any, load: PETSc.Vec) -> PETSc.Vec:
        """A rough solve. On the bubbles the matrix is well conditioned on any mesh."""
        clear, (project, transposed) = self._rich.constraints.clear, self._projection
        operator = shell(
            matrix.sizes, load.comm, lambda x: clear(transposed(product(matrix, clear(project(x)))))
        )
        ksp, solution = PETSc.KSP().create(load.comm), load.duplicate()
        ksp.setOperators(operator, matrix)
        ksp.setType("gmres")
        ksp.pc.setType("jacobi")
        ksp.setTolerances(rtol=1e-2, atol=0.0, max_it=30)
        with raising_from_callbacks():
            ksp.solve(clear(transposed(load)), solution)
        ksp.destroy()
        operator.destroy()
        return clear(project(solution))

    @cached_property
    def _projection(self) -> tuple[Callable[[PETSc.Vec], PETSc.Vec], ...]:
        """A projection onto the functions that vanish at the base's nodes, and its transpose."""
        base, rich = self._base.space, self._rich.space
        if base.ufl_element().degree == 1 and not base.ufl_element().discontinuous:
            added, corners = np.ones(rich.dofmap.list.max(initial=0) + 1), base.dofmap.list.shape[1]
            added[rich.dofmap.list[:, :corners]] = 0.0
            mask = new_vector(rich, np.repeat(added, rich.dofmap.index_map_bs))
            return (lambda x: x * mask,) * 2
        up = take_ownership(interpolation_matrix(base, rich))
        down = take_ownership(interpolation_matrix(rich, base))
        up.assemble()
        down.assemble()
        return (
            lambda x: x - times(up, times(down, x)),
            lambda x: x - transpose_times(down, transpose_times(up, x)),
        )


def _each(action: Callable[[PETSc.Vec], PETSc.Vec], w: KKTVector) -> KKTVector:
    return KKTVector(action(w.u), w.q, action(w.lam))


def _interpolated(vector: PETSc.Vec, source: DiscreteKKT, target: DiscreteKKT) -> PETSc.Vec:
    given, result = load(source.scratch, vector), target.scratch
    for part, into in zip(_fields(given), _fields(result), strict=True):
        into.interpolate(part)
    return new_vector(target.space, result.x.array)


def _fields(function: fem.Function) -> list[fem.Function]:
    if not function.ufl_element().is_mixed:
        return [function]
    count = len(subspaces(function.function_space))
    return [field for i in range(count) for field in _fields(function.sub(i))]
