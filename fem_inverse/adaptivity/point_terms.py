"""The part F(s, q) of an objective or a goal that reads the state at points: s = B u.

No form can hold it. The numbers s and q, and derivatives by them, are alike on all ranks. All calls
are collective.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import extract_coefficients

from fem_inverse.arrays import Array
from fem_inverse.control.integrals import Integral, integrals_in
from fem_inverse.control.point_values import PointTerm, Reading
from fem_inverse.errors import InputError
from fem_inverse.fem.blocks import block
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.probes import probe_matrix
from fem_inverse.pde.model import Model
from fem_inverse.pde.user_forms import is_uniform
from fem_inverse.petsc.algebra import gather, scatter, times, transpose_times


class Quadratic(NamedTuple):
    """F at one point. Its derivatives are by s and q, one after the other."""

    value: float
    slopes: Array
    curvature: Callable[[Array], Array]


class AtPoints(Protocol):
    points: Array
    """The place of each s."""

    def matrix(self, space: fem.FunctionSpace) -> PETSc.Mat:
        """B, on any mesh and of any degree."""

    def at(self, s: Array, q: Array) -> Quadratic: ...


class Written:
    """An expression in point values of the state, and in the controls q."""

    def __init__(self, name: str, form: ufl.Form, q: fem.Function, count: int) -> None:
        numbers, mesh = integrals_in(form), q.function_space.mesh
        probes = [number.integral_of.probe for number in numbers]
        self.points = np.array([probe.point for probe in probes])
        self.matrix = partial(probe_matrix, probes=probes)
        both = block("z", len(numbers) + count, mesh, scalar=False)
        z, self._blocks = both.function, Blocks("z", [both], named=False)
        names = {number: z[k] for k, number in enumerate(numbers)}
        names |= {q: ufl.as_vector([*z][len(numbers) :])} if count else {}
        self._term = Integral(name, ufl.replace(form, names), self._blocks)

    def at(self, s: Array, q: Array) -> Quadratic:
        blocks, none = self._blocks, self._blocks.filled()
        here = self._term.at(none, blocks.from_numbers(np.r_[s, q]))

        def curvature(change: Array) -> Array:
            return blocks.gather_numbers(here.hessian(none, blocks.from_numbers(change))[1] or none)

        return Quadratic(here.value, blocks.gather_numbers(here.derivative[1] or none), curvature)


def apart(
    name: str, form: ufl.Form, model: Model, q: fem.Function, count: int, m: PETSc.Vec
) -> tuple[ufl.Form, Written | None]:
    """A form's integrals, and its terms in point values. m is the parameter, if it is known."""
    numbers, state = integrals_in(form), model.states.functions[0]
    if not all(isinstance(number.integral_of, Reading) for number in numbers):
        raise InputError(
            f"The {name} of adapt must be a sum of integrals, and no function of them."
        )
    if any(number.when for number in numbers):
        raise InputError("The keywords at and during of point_value are for a model with times.")
    known: dict[Any, Any] = {}
    for number in numbers:
        if number.integral_of.function is not state:
            there = PointTerm(number.integral_of, model.parameters, None).at(m, m)
            slopes = there.derivative[1] if count else None
            known[number] = fem.Constant(model.mesh, there.value)
            if slopes is not None:
                factors = fem.Constant(model.mesh, model.parameters.gather_numbers(slopes))
                known[number] = ufl.dot(factors, q)
    parts: tuple[list[Any], list[Any]] = [], []
    for integral in (ufl.replace(form, known) if known else form).integrals():
        reads = bool({*numbers} & {*extract_coefficients(integral)})
        if reads and not is_uniform(integral.integrand()):
            raise InputError(
                f"The {name} of adapt holds a point_value inside an integral. Give it a term of "
                "its own, as in: return u * dx, point_value(u, [0.5, 0.5])."
            )
        parts[reads].append(integral)
    return ufl.Form(parts[0]), Written(name, ufl.Form(parts[1]), q, count) if parts[1] else None


class Sampled:
    """Such a term on one space, at one state and control."""

    def __init__(self, term: AtPoints, matrix: PETSc.Mat, u: PETSc.Vec, q: Array) -> None:
        self.term, self._matrix, self.count = term, matrix, len(term.points)
        self.s = self.read(u)
        self.value, self.slopes, self._curvature = term.at(self.s, q)

    def read(self, u: PETSc.Vec) -> Array:
        return gather(times(self._matrix, u))

    def change(self, du: PETSc.Vec, dq: Array) -> Array:
        """That of `slopes`."""
        return self._curvature(np.r_[self.read(du), dq])

    def loads(self, slopes: Array) -> tuple[PETSc.Vec, Array]:
        """Derivatives by s and q, as derivatives by the state and q."""
        rows = scatter(slopes[: self.count], self._matrix.createVecLeft())
        return transpose_times(self._matrix, rows), slopes[self.count :]
