"""A residual F(u, m; v) and all its derivatives, assembled at given vectors."""

from dataclasses import dataclass
from functools import cached_property
from math import isfinite
from typing import Any

import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from fem_inverse.errors import SolveError
from fem_inverse.fem.forms import MatrixForm, VectorForm, derivative
from fem_inverse.fem.spaces import load


@dataclass(frozen=True)
class Curvature:
    """The second derivatives of F(u, m; w) in the state and the parameter; None where zero."""

    uu: PETSc.Mat | None
    um: PETSc.Mat | None
    mm: PETSc.Mat | None


class Operators:
    """Assembles at whatever vectors it is given, and knows no boundary conditions. Collective."""

    def __init__(self, form: ufl.Form, u: fem.Function, m: fem.Function) -> None:
        self.form, self.u, self.m = form, u, m
        self._w = u.copy()
        self._residual = VectorForm(form, u)
        self._jacobian = MatrixForm(derivative(form, u, ufl.TrialFunction(u.function_space)))

    @cached_property
    def _dF_dm(self) -> MatrixForm:
        return MatrixForm(derivative(self.form, self.m, ufl.TrialFunction(self.m.function_space)))

    @cached_property
    def _lagrangian(self) -> ufl.Form:
        return ufl.replace(self.form, {self.form.arguments()[0]: self._w})

    @cached_property
    def _gradient(self) -> VectorForm:
        test = ufl.TestFunction(self.m.function_space)
        return VectorForm(derivative(self._lagrangian, self.m, test), self.m)

    @cached_property
    def _second(self) -> list[MatrixForm]:
        def second(a: fem.Function, b: fem.Function) -> MatrixForm:
            first = derivative(self._lagrangian, a, ufl.TestFunction(a.function_space))
            return MatrixForm(derivative(first, b, ufl.TrialFunction(b.function_space)))

        return [second(self.u, self.u), second(self.u, self.m), second(self.m, self.m)]

    @cached_property
    def linear_in_state(self) -> bool:
        return _affine_in(self.form, self.u, self._jacobian.form)

    @cached_property
    def linear_in_parameter(self) -> bool:
        return _affine_in(self.form, self.m, self._dF_dm.form)

    @cached_property
    def switches_on_parameter(self) -> bool:
        """Whether the parameter stands in the condition of a `conditional`."""
        return _switches(self.form, self.m)

    def _load(self, u: PETSc.Vec, m: PETSc.Vec, w: Any = None) -> None:
        load(self.u, u)
        load(self.m, m)
        if w is not None:
            load(self._w, w)

    def residual(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec:
        self._load(u, m)
        return self._residual.assemble()

    def jacobian(self, u: PETSc.Vec, m: PETSc.Vec, into: PETSc.Mat | None = None) -> PETSc.Mat:
        """dF/du."""
        self._load(u, m)
        return self._jacobian.assemble(into)

    def dF_dm(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Mat:
        """dF/dm."""
        self._load(u, m)
        return self._dF_dm.assemble()

    def gradient(self, u: PETSc.Vec, m: PETSc.Vec, w: PETSc.Vec) -> PETSc.Vec:
        """(dF/dm)^T w, without the matrix."""
        self._load(u, m, w)
        return finite(self._gradient.assemble())

    def curvature(self, u: PETSc.Vec, m: PETSc.Vec, w: PETSc.Vec) -> Curvature:
        self._load(u, m, w)
        return Curvature(
            *(
                None if f.form.empty() else finite(f.assemble(), "second derivative")
                for f in self._second
            )
        )


def finite[T: (PETSc.Vec, PETSc.Mat)](value: T, name: str = "derivative by the parameter") -> T:
    if not isfinite(value.norm()):
        raise SolveError(
            f"The weak form's {name} is not finite here. A power, root or logarithm may be taken "
            "of zero: add a small number, as in (u**2 + 1e-12)**(n/2) for abs(u)**n."
        )
    return value


def _switches(form: ufl.Form, variable: fem.Function) -> bool:
    conditions = extract_type(form, ufl.classes.Condition)
    return any(variable in extract_coefficients(test) for test in conditions)


def _affine_in(form: ufl.Form, variable: fem.Function, slope: ufl.Form) -> bool:
    return not _switches(form, variable) and variable not in slope.coefficients()
