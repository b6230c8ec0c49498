"""`point_value`, and the term that reads one number of a function at a point."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fem_inverse.control.in_time import When
from fem_inverse.errors import InputError, finite_array
from fem_inverse.fem.blocks import block
from fem_inverse.fem.internals import mesh_of
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.probes import Probe, probe_matrix
from fem_inverse.fem.spaces import new_vector, sizes, value_components
from fem_inverse.fem.time import depends_on_time, rates
from fem_inverse.pde.user_forms import as_integral
from fem_inverse.petsc.algebra import Pair, as_vector, transpose_times


class Reading(NamedTuple):
    function: fem.Function
    probe: Probe


def number_for(source: ufl.Form | Reading, mesh: Mesh, when: When | None = None) -> fem.Function:
    """A symbol that stands for the value of a form or a reading."""
    number = block("integral", 1, mesh, scalar=True).function
    number.integral_of, number.when = source, when
    return number


def point_value(
    expression: Expr,
    point: ArrayLike,
    *,
    at: float | str | None = None,
    during: tuple[float, float] | str | None = None,
) -> Expr:
    """The value of an expression at a point, as a number to go on calculating with in UFL.

    It may hold the state, the parameter, their first derivatives and x. Where cells meet, a
    derivative is the mean of theirs.

    Parameters
    ----------
    at, during
        For a model in time, as in `integral`: the time at which the expression is taken, or the
        times over which it is integrated. It may then hold t.

    Examples
    --------
    >>> def goal(u, q):
    ...     return point_value(u.dx(0), [0.75, 0.75])
    """
    if not isinstance(expression, Expr) or extract_arguments(expression):
        raise InputError(
            "point_value needs first an expression without a measure, such as u or u.dx(0), and "
            "then the point."
        )
    plain, when = apply_derivatives(apply_algebra_lowering(expression)), When.of(at, during)
    place = tuple(finite_array("point", point).ravel().tolist())
    gradients = extract_type(plain, ufl.classes.Grad)
    if any(own.ufl_operands[0] in gradients for own in gradients):
        raise InputError("point_value takes first derivatives, and no higher ones.")
    names: dict[Any, Any] = {}
    for function in extract_coefficients(plain):
        if not function.ufl_element().is_real:
            _require_dimension(place, function.function_space.mesh.geometry.dim)
            names[function] = _numbers(function, place, [None], function.ufl_shape)
            if (slope := ufl.grad(function)) in gradients:
                names[slope] = _numbers(function, place, range(len(place)), slope.ufl_shape)
    for x in extract_type(plain, ufl.classes.GeometricQuantity):
        if not isinstance(x, ufl.SpatialCoordinate):
            raise InputError(f"A point has no {type(x).__name__}. Write its value in numbers.")
        _require_dimension(place, len(x))
        names[x] = ufl.as_vector(place)
    value = ufl.replace(plain, names)
    if when is None:
        return value
    readings = {*extract_coefficients(value)} - {*extract_coefficients(plain)}
    if _only_readings_change(value) and (when.instant or _is_linear(value, readings)):
        for number in readings:
            number.when = when
        return value
    return _step_by_step(value, expression, when)


def _only_readings_change(value: Expr) -> bool:
    """Whether it holds neither t nor numbers of the state."""
    return not (depends_on_time(value) or any(map(rates, extract_coefficients(value))))


def _is_linear(value: Expr, numbers: set[fem.Function]) -> bool:
    """Whether it is a sum of multiples of them, and so may be taken of their integrals."""
    slopes = (expand_derivatives(ufl.derivative(value, number)) for number in numbers)
    if any(numbers & {*extract_coefficients(slope)} for slope in slopes):
        return False
    return isinstance(ufl.replace(value, dict.fromkeys(numbers, ufl.zero())), ufl.classes.Zero)


def _step_by_step(value: Expr, expression: Expr, when: When) -> Expr:
    """The value of an expression, with each entry as a form that is assembled at each time."""
    if not (domains := extract_domains(expression)):
        raise InputError(f"point_value got the plain number {expression}. Use that as it is.")
    mesh = mesh_of(ufl.inner(expression, expression) * ufl.dx(domain=domains[0]))
    entries = [value[i] for i in np.ndindex(value.ufl_shape)] if value.ufl_shape else [value]
    forms = (as_integral(entry, mesh) for entry in entries)
    numbers = [ufl.zero() if form.empty() else number_for(form, mesh, when) for form in forms]
    return _shaped(numbers, value.ufl_shape)


def _require_dimension(point: tuple[float, ...], dim: int) -> None:
    if len(point) != dim:
        raise InputError(f"point_value needs one point of {dim} coordinates, not {[*point]}.")


def _numbers(function: fem.Function, point: Any, axes: Any, shape: Any) -> Expr:
    space = function.function_space
    probes = (Probe(point, int(k), axis) for k in value_components(space) for axis in axes)
    return _shaped([number_for(Reading(function, probe), space.mesh) for probe in probes], shape)


def _shaped(numbers: Sequence[Expr], shape: tuple[int, ...]) -> Expr:
    entries = np.empty(len(numbers), dtype=object)
    for k, number in enumerate(numbers):
        entries[k] = number
    return ufl.as_tensor(entries.reshape(shape).tolist()) if shape else numbers[0]


class PointTerm:
    """A `Reading` of the state, of the parameter or of a known function. Collective."""

    has_kinks = False

    def __init__(self, reading: Reading, parameters: Blocks, states: Blocks | None) -> None:
        self.states, (self._function, probe) = states, reading
        if self._function.function_space.mesh is not parameters.blocks[0].mesh:
            raise InputError("point_value reads a function of another mesh than the model's.")
        matrix = probe_matrix(self._function.function_space, [probe])
        self._row = transpose_times(matrix, as_vector(1.0, matrix.createVecLeft()))
        self._owners = [
            own if own is not None and self._function in {*own.functions} else None
            for own in (states, parameters)
        ]
        by_state, by_parameter = (own and self._pulled_back(own) for own in self._owners)
        self._derivative = by_state, by_parameter

    def _pulled_back(self, blocks: Blocks) -> PETSc.Vec:
        parts = [
            self._row.array_r if own is self._function else np.zeros(sizes(own.function_space)[0])
            for own in blocks.functions
        ]
        whole = as_vector(np.concatenate(parts), blocks.embedded(blocks.filled()))
        return whole if blocks.embedding is None else transpose_times(blocks.embedding, whole)

    def reads(self, variable: int) -> bool:
        return self._owners[variable] is not None

    def at(self, u: PETSc.Vec, m: PETSc.Vec, near: object = None) -> "_Linear":
        for blocks, vector in zip(self._owners, (u, m), strict=True):
            if blocks is not None:
                blocks.load(vector)
        values = new_vector(self._function.function_space, self._function.x.array)
        return _Linear(float(self._row.dot(values)), self._derivative)


@dataclass(frozen=True)
class _Linear:
    value: float
    derivative: Pair
    matrix: None = None

    def hessian(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        return None, None

    gauss_newton = hessian
