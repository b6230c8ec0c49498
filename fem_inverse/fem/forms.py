"""Compiling UFL forms, and assembling them into PETSc objects."""

from collections.abc import Callable, Iterable
from copy import copy
from functools import cached_property
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import ufl
from dolfinx import fem, la
from mpi4py import MPI
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction

from fem_inverse import interrupts
from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.fem.compiler import compiled
from fem_inverse.fem.internals import create_matrix
from fem_inverse.fem.quadrature import without_lone_points
from fem_inverse.fem.spaces import new_vector
from fem_inverse.parallel import global_any, global_sum

Compiler = Callable[[ufl.Form], fem.Form]


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile a form, or fetch it from the cache. Collective."""
    comm, tagged = form.ufl_domain().ufl_cargo().comm, _sharing_tags(without_lone_points(form))
    if form.arguments() and extract_type(form, ufl.classes.Conditional):
        tagged = map_integrand_dags(_OneBranch(), tagged)
    if any(v.ufl_element().is_real for v in form.arguments()):
        tagged = map_integrand_dags(_OneSide(), tagged, ["interior_facet"])
    try:
        return compiled(
            comm,
            form.signature()[:16],
            lambda comm, options: fem.form(tagged, jit_options=options, jit_comm=comm),
        )
    except (ValueError, RuntimeError) as error:
        if not global_any(comm, "must be restricted" in str(error)):  # only rank 0 knows why
            raise
        raise InputError(
            "A term with dS does not say which side of the facet it means. Write avg(u), jump(u) "
            "or u('+')."
        ) from error


class _OneBranch(MultiFunction):
    """FFCx fails on a conditional with different test functions in its two branches."""

    expr = MultiFunction.reuse_if_untouched

    def conditional(self, whole: Any, test: Any, first: Any, second: Any) -> Any:
        if not (extract_arguments(first) and extract_arguments(second)):
            return self.expr(whole, test, first, second)
        return ufl.conditional(test, first, 0 * first) + ufl.conditional(test, 0 * second, second)


class _OneSide(MultiFunction):
    """UFL asks on which side of a facet the change of a number is meant, which is alike on both."""

    expr = MultiFunction.reuse_if_untouched

    def restricted(self, whole: Expr) -> Expr:
        return whole

    def argument(self, v: ufl.Argument) -> Expr:
        return v("+") if v.ufl_element().is_real else v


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


def compile_expression(expression: Expr, points: Array, comm: MPI.Intracomm) -> fem.Expression:
    """Compile an expression for evaluation at points of the reference cell. Collective."""
    return compiled(
        comm,
        "expressions",
        lambda comm, options: fem.Expression(expression, points, comm=comm, jit_options=options),
    )


def update_ghosts(owner: ufl.Form | Expr) -> None:
    """Of the functions in a form or an expression. Users may have set the owned entries only."""
    known = owner.coefficients() if isinstance(owner, ufl.Form) else extract_coefficients(owner)
    for function in known:
        function.x.scatter_forward()


def derivative(form: ufl.Form, variable: fem.Function, direction: Expr) -> ufl.Form:
    """The Gateaux derivative, carried out so that a vanishing one is an empty form."""
    if form.empty():
        return form
    return expand_derivatives(ufl.derivative(form, variable, direction))


def at_zero(form: ufl.Form, functions: Iterable[fem.Function]) -> ufl.Form:
    """What remains of a form when these are zero, which may be an empty form."""
    zero = {f: ufl.zero(*f.ufl_shape) for f in functions}
    return form if form.empty() else expand_derivatives(ufl.replace(form, zero))


def switching(*forms: ufl.Form) -> set[fem.Function]:
    """The functions that stand in the condition of a `conditional`."""
    tests = (test for form in forms for test in extract_type(form, ufl.classes.Condition))
    return {f for test in tests for f in extract_coefficients(test)}


class _Assembler:
    """A form that is compiled when it is first assembled. All calls are collective."""

    def __init__(self, form: ufl.Form, compiler: Compiler = compile_form) -> None:
        self.form, self._compiler = form, compiler

    @cached_property
    def compiled(self) -> fem.Form:
        return self._compiler(self.form)

    def _ready(self) -> fem.Form:
        update_ghosts(self.form)
        return self.compiled


class ScalarForm(_Assembler):
    def assemble(self) -> float:
        if self.form.empty():
            return 0.0
        return global_sum(self.compiled.mesh.comm, fem.assemble_scalar(self._ready()))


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
            fem.assemble_vector(work.array, self._ready())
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
            into = take_ownership(create_matrix(self.compiled))
        form = self._ready()
        with interrupts.held():  # a matrix that is left half assembled can never be used again
            dolfinx.fem.petsc.assemble_matrix(into, form)
            into.assemble()
        self._latest = into
        return into


def take_ownership(matrix: PETSc.Mat) -> PETSc.Mat:
    """A handle that frees a matrix from DOLFINx, which never lets go of the one it returns."""
    handle = copy(matrix)
    matrix.destroy()
    return handle


def values_of(known: fem.Constant | fem.Function) -> Array:
    """The numbers themselves, and no copy."""
    values: Array = known.value if isinstance(known, fem.Constant) else known.x.array
    return values
