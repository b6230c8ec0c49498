"""A residual F(u, m; v) and all its derivatives, assembled at given vectors."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import isfinite

from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError
from fem_inverse.fem.forms import values_of
from fem_inverse.pde.weak_form import WeakForm
from fem_inverse.petsc.algebra import Pair, times, total, transpose_times

type Loads = Sequence[tuple[fem.Constant | fem.Function, Array]]
"""The values that some constants and functions have in one load case."""


@dataclass(frozen=True)
class Curvature:
    """The second derivatives of F(u, m; w) in the state and the parameter; None where zero."""

    uu: PETSc.Mat | None
    um: PETSc.Mat | None
    mm: PETSc.Mat | None

    def times(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        by_state = self.uu and times(self.uu, du), self.um and times(self.um, dm)
        by_parameter = self.um and transpose_times(self.um, du), self.mm and times(self.mm, dm)
        return total(by_state), total(by_parameter)


class Operators:
    """Assembles at whatever vectors it is given, and knows no boundary conditions. Collective."""

    def __init__(self, forms: WeakForm, loads: Loads = ()) -> None:
        self.forms, self.loads = forms, loads

    @property
    def linear_in_state(self) -> bool:
        return self.forms.linear_in_state

    @contextmanager
    def at(
        self, u: PETSc.Vec | None = None, m: PETSc.Vec | None = None, w: PETSc.Vec | None = None
    ) -> Iterator[None]:
        """A block in which forms see these vectors, and the loads of this case."""
        states = self.forms.states
        for blocks, vector in (states, u), (self.forms.parameters, m):
            if vector is not None:
                blocks.load(vector)
        if w is not None:
            states.load(w, self.forms.adjoint)
        before = [values_of(known).copy() for known, _ in self.loads]
        try:
            for known, values in self.loads:
                values_of(known)[...] = values
            yield
        finally:
            for (known, _), values in zip(self.loads, before, strict=True):
                values_of(known)[...] = values

    def residual(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec:
        with self.at(u, m):
            return self.forms.residual.assemble()

    def jacobian(self, u: PETSc.Vec, m: PETSc.Vec, into: PETSc.Mat | None = None) -> PETSc.Mat:
        """dF/du."""
        with self.at(u, m):
            return self.forms.jacobian.assemble(into)

    def dF_dm(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Mat:
        """dF/dm."""
        with self.at(u, m):
            return self.forms.dF_dm.assemble()

    def gradient(self, u: PETSc.Vec, m: PETSc.Vec, w: PETSc.Vec) -> PETSc.Vec:
        """(dF/dm)^T w, without the matrix."""
        with self.at(u, m, w):
            return finite(self.forms.gradient.assemble())

    def state_gradient(self, u: PETSc.Vec, m: PETSc.Vec, w: PETSc.Vec) -> PETSc.Vec:
        """(dF/du)^T w, without the matrix."""
        with self.at(u, m, w):
            return self.forms.state_gradient.assemble()

    def curvature(self, u: PETSc.Vec, m: PETSc.Vec, w: PETSc.Vec) -> Curvature:
        with self.at(u, m, w):
            parts = [None if form.empty else form.assemble() for form in self.forms.curvature]
        return Curvature(*(part and finite(part, "second derivative") for part in parts))


def finite[T: (PETSc.Vec, PETSc.Mat)](
    value: T, name: str = "derivative by the parameter", of: str = "weak form"
) -> T:
    formed = value.getType() != "python"
    if formed and not isfinite(value.norm()):
        raise SolveError(
            f"The {of}'s {name} is not finite here. A power, root or logarithm may be taken "
            "of zero: add a small number, as in (u**2 + 1e-12)**(n/2) for abs(u)**n."
        )
    return value
