"""`ComplexModel`: a PDE with a complex state, solved in real arithmetic."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from numbers import Number
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, require_choice
from fem_inverse.fem.complex_fields import as_complex, is_complex, paired
from fem_inverse.fem.complex_forms import Splitter
from fem_inverse.fem.dirichlet import Dirichlet
from fem_inverse.fem.expressions import FieldLike, entries, is_sequence
from fem_inverse.fem.layout import ByName
from fem_inverse.fem.quadrature import fix_quadrature
from fem_inverse.fem.spaces import components
from fem_inverse.linalg.factors import Direct
from fem_inverse.pde.checks import first_field
from fem_inverse.pde.load_table import cases_of
from fem_inverse.pde.model import Model
from fem_inverse.petsc.options import Options


class ComplexModel(Model):
    """A `Model` whose state is complex, as that of a time-harmonic wave is.

    Write the residual as for a complex build of DOLFINx, with ``1j``, ``inner`` and complex
    constants or functions. It is split into real and imaginary parts here. The parameter is real,
    so write a complex one as ``m.a + 1j * m.b``. States come back as complex functions in `state`,
    and data must be complex too. The solver is the direct one.

    Parameters
    ----------
    residual, parameter
        As in `Model`, whose other keywords apply too.
    state : FunctionSpace
        Scalar, vector or mixed.
    bcs : sequence, or callable of m that returns one
        From ``Domain.dirichlet``, with values that may be complex. Formulas are real, so give two
        for a complex one, as in ``{"real": "cos(x)", "imaginary": "sin(x)"}``.

    Examples
    --------
    >>> def residual(u, m, v):
    ...     return (m.storage + 1j * m.loss) * inner(grad(u), grad(v)) * dx - k * inner(u, v) * dx
    >>> model = ComplexModel(residual, state=V, parameter={"storage": Q, "loss": Q}, bcs=[shaken])
    """

    def __init__(
        self,
        residual: Callable[..., ufl.Form],
        *,
        state: fem.FunctionSpace,
        bcs: Dirichlet | Sequence[Dirichlet] | Callable[[Any], Sequence[Dirichlet]] = (),
        initial_state: FieldLike = 0.0,
        **keywords: Any,
    ) -> None:
        if isinstance(state, Mapping):
            raise InputError("A complex state needs one function space, which may be a mixed one.")
        if keywords.get("times") is not None:
            raise InputError(
                "A complex model cannot have times. Write its two parts as a real Model."
            )
        self._space = first_field(state)
        self._splitter = Splitter(state.mesh)
        self._stand_in = fem.Function(state)

        @wraps(residual)
        def real_residual(u: Expr, *rest: Any) -> Any:
            """Re F(vr) - Im F(vi), whose minus keeps a symmetric matrix symmetric."""
            *m, v = rest
            test = ufl.TestFunction(state)
            if not isinstance(form := residual(self._stand_in, *m, test), ufl.Form):
                return form
            form, known = fix_quadrature(form), {self._stand_in: ufl.split(u)}
            first, second = (
                self._splitter.form(form, known | {test: (w, None)}) for w in ufl.split(v)
            )
            return first[0] - second[1]

        start: Any = initial_state
        if not isinstance(start, Number) or start != 0:
            start = self._parts(start)
            start = [
                _picked(*e)
                for own in start
                for e in entries(own, len(components(state)), state.mesh)
            ]
        super().__init__(
            real_residual,
            state=paired(state),
            bcs=(lambda m: self._conditions(bcs(m))) if callable(bcs) else self._conditions(bcs),
            initial_state=start,
            **keywords,
        )

    def configure(self, *, solver: str = "auto", petsc_options: Options | None = None) -> None:
        if solver == "iterative":
            raise InputError(
                "A complex model needs the direct solver: the matrix of a wave is indefinite, and "
                "multigrid fails on it. Leave the solver out, or use a coarser mesh."
            )
        if not petsc_options:
            Direct(self.state_space, "Waves have no iterative solver, so use").require_memory()
        super().configure(solver=solver, petsc_options=petsc_options)

    def _conditions(self, bcs: Dirichlet | Sequence[Dirichlet]) -> list[Dirichlet]:
        bcs = [*bcs] if isinstance(bcs, Iterable) else [bcs]
        if not all(isinstance(bc, Dirichlet) for bc in bcs):
            raise InputError("Make each condition of a complex model with domain.dirichlet.")
        return [
            replace(bc, value=value, sub=(half, *bc.sub))
            for bc in bcs
            for half, value in enumerate(self._parts(bc.value))
        ]

    def _parts(self, value: Any) -> tuple[Any, Any]:
        """Those of a value in any form that a condition takes."""
        if is_sequence(value):
            real, imaginary = zip(*map(self._parts, value), strict=True)
            return [*real], [*imaginary]
        if isinstance(value, Mapping):
            for key in value:
                require_choice("part of a complex value", key, ("real", "imaginary"))
            return value.get("real", 0.0), value.get("imaginary", 0.0)
        if isinstance(value, Expr):
            return self._splitter.expression(value)
        if isinstance(value, Number):
            return complex(value).real, complex(value).imag  # type: ignore[call-overload]
        if callable(value):
            if getattr(value, "complex", True) is False:
                raise lacks_imaginary(value)
            return Part(value, imaginary=False), Part(value, imaginary=True)
        return value, None if value is None else 0.0

    def real_part(self, write: Callable[[Any], Any]) -> Any:
        """That of a form or of several, which `write` returns for the complex state."""
        known = {self._stand_in: ufl.split(self.states.functions[0])}

        def real(term: Any) -> Any:
            if isinstance(term, list | tuple):
                return type(term)(map(real, term))
            if isinstance(term, ufl.Form):
                return self._splitter.form(fix_quadrature(term), known)[0]
            return self._splitter.expression(term, known)[0] if isinstance(term, Expr) else term

        return real(write(self._stand_in))

    def load_cases(self, loads: Mapping[fem.Constant | fem.Function, Any]) -> list[Self]:
        given = {}
        for load, rows in loads.items() if isinstance(loads, Mapping) else ():
            if not is_complex(load):
                given[load] = rows
            elif isinstance(load, fem.Constant):
                given |= zip(self._splitter.twin(load), (np.real(rows), np.imag(rows)), strict=True)
            else:
                parts = self._parts(cases_of(load, rows))
                given |= zip(self._splitter.twin(load), parts, strict=True)
        return super().load_cases(given)

    def at(self, parameter: ByName[FieldLike], *, guess: PETSc.Vec | None = None) -> Any:
        self._splitter.update()
        return super().at(parameter, guess=guess)

    def function(self, state: PETSc.Vec) -> fem.Function:
        return as_complex(self.states.present(state), self._space)


def lacks_imaginary(data: Any) -> InputError:
    name = data.components[0]
    return InputError(
        f"The model is complex, but {getattr(data, 'source', 'the measured field')} holds the real "
        f"{name} without an imaginary part. Give complex values, or the columns {name}_re and "
        f"{name}_im. If that part is in a file of its own, give it as data.imaginary."
    )


@dataclass(frozen=True)
class Part:
    """The real or the imaginary part of a callable of points."""

    whole: Callable[[Array], Any]
    imaginary: bool

    def __call__(self, x: Array) -> Array:
        return np.asarray((np.imag if self.imaginary else np.real)(self.whole(x)))


def _picked(value: Any, entry: int) -> Any:
    """One component of a value."""
    if isinstance(value, Expr):
        return value[[*np.ndindex(value.ufl_shape)][entry]] if value.ufl_shape else value
    return (lambda x: np.atleast_2d(value(x))[entry]) if callable(value) else value
