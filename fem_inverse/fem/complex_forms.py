"""The real and the imaginary part of complex UFL, each in real arithmetic."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.classes import Zero
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from fem_inverse.errors import InputError
from fem_inverse.fem.complex_fields import is_complex
from fem_inverse.fem.forms import values_of

type Parts = tuple[Any, Any]
"""A real and an imaginary part. The second is None where it vanishes."""

_MULTIPLIED = 8  # the highest power that is written as a product


class Splitter:
    """Gives each complex function and constant two real ones, which `update` keeps in step."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self.twins: dict[Any, Parts] = {}

    def expression(self, value: Expr, known: Mapping[Any, Parts] | None = None) -> Parts:
        """Both parts, with zero for one that vanishes. `known` are those of some terminals."""
        rules = _Rules(self, known or {})
        return _filled(map_expr_dag(rules, expand_derivatives(value), compress=False))

    def form(self, form: ufl.Form, known: Mapping[Any, Parts]) -> tuple[ufl.Form, ufl.Form]:
        integrals = [(i, self.expression(i.integrand(), known)) for i in form.integrals()]
        real, imaginary = (
            ufl.Form(
                [i.reconstruct(own[k]) for i, own in integrals if not isinstance(own[k], Zero)]
            )
            for k in (0, 1)
        )
        return real, imaginary

    def twin(self, known: Any) -> Parts:
        if known not in self.twins:
            if isinstance(known, fem.Constant):
                pair = [fem.Constant(self._mesh, np.zeros(known.ufl_shape)) for _ in range(2)]
            else:
                pair = [fem.Function(known.function_space, dtype=np.float64) for _ in range(2)]
            self.twins[known] = pair[0], pair[1]
            self.update()
        return self.twins[known]

    def update(self) -> None:
        for known, (real, imaginary) in self.twins.items():
            values = values_of(known)
            values_of(real)[...], values_of(imaginary)[...] = values.real, values.imag


def _filled(parts: Parts) -> Parts:
    a, b = parts
    return a, Zero(a.ufl_shape, a.ufl_free_indices, a.ufl_index_dimensions) if b is None else b


def _times(first: Parts, second: Parts) -> Parts:
    (a, b), (c, d), product = _filled(first), _filled(second), ufl.classes.Product
    return product(a, c) - product(b, d), product(a, d) + product(b, c)


def _over(first: Parts, second: Parts) -> Parts:
    c, d = second
    (a, b), size = (first, c) if d is None else (_times(first, (c, -d)), c**2 + d**2)
    return a / size, None if b is None else b / size


def _exp(z: Parts) -> Parts:
    a, b = _filled(z)
    return ufl.exp(a) * ufl.cos(b), ufl.exp(a) * ufl.sin(b)


def _ln(z: Parts) -> Parts:
    a, b = _filled(z)
    return ufl.ln(a**2 + b**2) / 2, ufl.atan2(b, a)


def _power(z: Parts, n: Parts) -> Parts:
    whole = n[1] is None and isinstance(n[0], ufl.classes.RealValue) and float(n[0]).is_integer()
    if not whole or abs(count := int(n[0])) > _MULTIPLIED:
        return _exp(_times(n, _ln(z)))
    product = reduce(_times, [z] * abs(count))
    return product if count > 0 else _over((ufl.as_ufl(1.0), None), product)


def _sin(z: Parts) -> Parts:
    return ufl.sin(z[0]) * ufl.cosh(z[1]), ufl.cos(z[0]) * ufl.sinh(z[1])


def _cos(z: Parts) -> Parts:
    return ufl.cos(z[0]) * ufl.cosh(z[1]), -ufl.sin(z[0]) * ufl.sinh(z[1])


def _sinh(z: Parts) -> Parts:
    return _sin(z[::-1])[::-1]


def _cosh(z: Parts) -> Parts:
    return _cos((-z[1], z[0]))


_NONLINEAR: dict[str, Callable[..., Parts]] = {
    "Product": _times,
    "Division": _over,
    "Power": _power,
    "Sqrt": lambda z: _power(z, (ufl.as_ufl(0.5), None)),
    "Abs": lambda z: (ufl.sqrt(z[0] ** 2 + z[1] ** 2), None),
    "Exp": _exp,
    "Ln": _ln,
    "Sin": _sin,
    "Cos": _cos,
    "Tan": lambda z: _over(_sin(z), _cos(z)),
    "Sinh": _sinh,
    "Cosh": _cosh,
    "Tanh": lambda z: _over(_sinh(z), _cosh(z)),
}


class _Rules(MultiFunction):
    """For an expression in indices, whose derivatives have been carried out."""

    def __init__(self, splitter: Splitter, known: Mapping[Any, Parts]) -> None:
        super().__init__()
        self._splitter, self._known = splitter, known

    def terminal(self, whole: Expr) -> Parts:
        if whole in self._known:
            return self._known[whole]
        return self._splitter.twin(whole) if is_complex(whole) else (whole, None)

    def complex_value(self, whole: Any) -> Parts:
        return ufl.as_ufl(whole.value().real), ufl.as_ufl(whole.value().imag)

    def conj(self, whole: Expr, z: Parts) -> Parts:
        return z[0], None if z[1] is None else -z[1]

    def real(self, whole: Expr, z: Parts) -> Parts:
        return z[0], None

    def imag(self, whole: Expr, z: Parts) -> Parts:
        return _filled(z)[1], None

    def variable(self, whole: Expr, z: Parts, label: Parts) -> Parts:
        return z

    def expr(self, whole: Any, *operands: Parts) -> Parts:
        if all(b is None for _, b in operands):
            return self.reuse_if_untouched(whole, *(a for a, _ in operands)), None
        if (name := type(whole).__name__) not in _NONLINEAR:
            raise InputError(
                f"The form applies {name} to a complex value. Apply it to real(...), imag(...) or "
                f"abs(...). Complex values may stand in {', '.join(_NONLINEAR).lower()}."
            )
        a, b = _NONLINEAR[name](*operands)
        return a, None if isinstance(b, Zero) else b

    def _linear(self, whole: Any, *operands: Parts) -> Parts:
        """Indices and conditions are the same for both parts."""
        real = whole._ufl_expr_reconstruct_(*(a for a, _ in operands))
        if all(b is None for _, b in operands):
            return real, None
        shared = ufl.classes.MultiIndex, ufl.classes.Condition
        others = (z[0] if isinstance(z[0], shared) else _filled(z)[1] for z in operands)
        imaginary = whole._ufl_expr_reconstruct_(*others)
        return real, None if isinstance(imaginary, Zero) else imaginary

    sum = indexed = index_sum = component_tensor = list_tensor = conditional = _linear
    restricted = cell_avg = facet_avg = _linear

    def grad(self, whole: Expr, z: Parts) -> Parts:
        dim = whole.ufl_shape[-1]
        a, b = (
            x if x is None else Zero((*x.ufl_shape, dim)) if isinstance(x, Zero) else ufl.grad(x)
            for x in z
        )
        return a, b
