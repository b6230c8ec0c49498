"""Compiling UFL forms, and assembling them into PETSc objects."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import ufl
from dolfinx import fem, la
from mpi4py import MPI
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements

from fem_inverse import interrupts
from fem_inverse.errors import InputError
from fem_inverse.parallel import lasting, total
from fem_inverse.pde.compiler import compiled
from fem_inverse.pde.spaces import Array, new_vector

Compiler = Callable[[ufl.Form], fem.Form]


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile a form, or fetch it from the cache. Collective."""
    comm, tagged = form.ufl_domain().ufl_cargo().comm, _sharing_tags(form)
    return compiled(
        comm,
        form.signature()[:16],
        lambda comm, options: fem.form(tagged, jit_options=options, jit_comm=comm),
    )


def _sharing_tags(form: ufl.Form) -> ufl.Form:
    """DOLFINx wants one set of tags for each kind of integral, also on a plain dx beside them."""
    tags: dict[str, Any] = {}
    for integral in form.integrals():
        kind, own = integral.integral_type(), integral.subdomain_data()
        if own is not None and tags.setdefault(kind, own) is not own:
            raise InputError(f"The {kind} integrals use different MeshTags. Give all the same.")
    if all(i.subdomain_data() is tags.get(i.integral_type()) for i in form.integrals()):
        return form
    return ufl.Form(
        [i.reconstruct(subdomain_data=tags.get(i.integral_type())) for i in form.integrals()]
    )


def compile_expression(expression: Any, points: Array, comm: MPI.Intracomm) -> fem.Expression:
    """Compile an expression for evaluation at points of the reference cell. Collective."""
    return compiled(
        comm,
        "expressions",
        lambda comm, options: fem.Expression(expression, points, comm=comm, jit_options=options),
    )


def derivative(form: ufl.Form, variable: Any, direction: Any) -> ufl.Form:
    """The Gateaux derivative, carried out so that a vanishing one is an empty form."""
    if form.empty():
        return form
    return expand_derivatives(ufl.derivative(form, variable, direction))


def fix_quadrature(form: ufl.Form) -> ufl.Form:
    """Give each integral a quadrature degree of its own, which its derivatives then inherit.

    Left to itself, UFL picks another rule for each derivative, which is then not the derivative
    of what was assembled. Its estimate for a nonlinear term is also often needlessly high.
    """
    integrals = []
    for integral in expand_derivatives(form).integrals():
        metadata, elements = integral.metadata(), extract_elements(integral)
        chosen = {"quadrature_degree", "quadrature_rule"} & metadata.keys()
        if not chosen and not any(element.has_custom_quadrature for element in elements):
            geometry = integral.ufl_domain().ufl_coordinate_element()
            curvature = (geometry.embedded_superdegree - 1) * geometry.reference_value_size
            highest = max((element.embedded_superdegree for element in elements), default=1)
            degree = min(estimate_total_polynomial_degree(integral), 3 * highest + 6) + curvature
            integral = integral.reconstruct(metadata={**metadata, "quadrature_degree": degree})
        integrals.append(integral)
    return ufl.Form(integrals)


class _Assembler:
    """A form that is compiled when it is first assembled. All calls are collective."""

    def __init__(self, form: ufl.Form, compiler: Compiler = compile_form) -> None:
        self.form, self._compiler = form, compiler

    @cached_property
    def compiled(self) -> fem.Form:
        return self._compiler(self.form)


class ScalarForm(_Assembler):
    def assemble(self) -> float:
        if self.form.empty():
            return 0.0
        return total(self.compiled.mesh.comm, fem.assemble_scalar(self.compiled))


class VectorForm(_Assembler):
    """A linear form. `like` is any function of its test space."""

    def __init__(
        self, form: ufl.Form, like: fem.Function, compiler: Compiler = compile_form
    ) -> None:
        super().__init__(form, compiler)
        self._work = like.copy()  # a copy shares communicators, where a new function takes two

    def assemble(self) -> PETSc.Vec:
        """A new vector with the form's present value."""
        work = self._work.x
        work.array[:] = 0.0
        if not self.form.empty():
            fem.assemble_vector(work.array, self.compiled)
            work.scatter_reverse(la.InsertMode.add)
        return new_vector(self._work.function_space, work.array)


class MatrixForm(_Assembler):
    _latest: PETSc.Mat | None = None

    def assemble(self, into: PETSc.Mat | None = None) -> PETSc.Mat:
        """The form's present value, in a new matrix or in one that an earlier call returned."""
        if into is not None:
            into.zeroEntries()
        elif self._latest is not None:
            into = self._latest.duplicate()
        else:
            pattern = fem.create_sparsity_pattern(self.compiled)
            pattern.finalize()
            comm = lasting(self.compiled.mesh.comm)
            into = adopted(dolfinx.cpp.la.petsc.create_matrix(comm, pattern))
        form = self.compiled
        with interrupts.held():  # a matrix that is left half assembled can never be used again
            dolfinx.fem.petsc.assemble_matrix(into, form)
            into.assemble()
        self._latest = into
        return into


def adopted(matrix: PETSc.Mat) -> PETSc.Mat:
    """A handle that frees a matrix from DOLFINx, which never lets go of the one it returns."""
    handle = copy(matrix)
    matrix.destroy()
    return handle


def dense_matrix(like: PETSc.Vec, columns: int) -> PETSc.Mat:
    """A matrix of zeros whose columns are distributed as `like` is."""
    matrix = PETSc.Mat().createDense((like.sizes, (PETSc.DECIDE, columns)), comm=like.comm)
    matrix.setUp()
    matrix.assemble()
    return matrix


def times(matrix: PETSc.Mat, vector: PETSc.Vec) -> PETSc.Vec:
    product = matrix.createVecLeft()
    matrix.mult(vector, product)
    return product


def transpose_times(matrix: PETSc.Mat, vector: PETSc.Vec) -> PETSc.Vec:
    product = matrix.createVecRight()
    matrix.multTranspose(vector, product)
    return product
