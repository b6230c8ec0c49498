"""What the built-in models share: elements, quadrature and boundary loads."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem

from fem_inverse.errors import InputError
from fem_inverse.fem.expressions import expression
from fem_inverse.mesh.domain import Domain


def element(
    domain: Domain, degree: int, *, shape: tuple[int, ...] | None = None, lowest: int = 1
) -> Any:
    """The Lagrange element, which is discontinuous at degree 0."""
    if not isinstance(degree, Integral) or not lowest <= degree <= 6:
        raise InputError(f"The degree must be a whole number from {lowest} to 6, not {degree!r}.")
    return basix.ufl.element("P" if degree else "DG", domain.mesh.basix_cell(), degree, shape=shape)


def lagrange(domain: Domain, degree: int, *, lowest: int = 1) -> fem.FunctionSpace:
    return fem.functionspace(domain.mesh, element(domain, degree, lowest=lowest))


def rule(domain: Domain, degree: int, parameter_degree: int) -> int:
    """The quadrature degree that is exact for m grad(u).grad(v), and for u v, on affine cells."""
    lost = 2 if domain.mesh.ufl_cell().is_simplex else 0
    return max(2 * degree - lost + parameter_degree, 2 * degree)


def loads(
    domain: Domain, given: Mapping[str, Any] | None, what: str, shape: tuple[int, ...], degree: int
) -> list[tuple[Any, ufl.Measure]]:
    """Each boundary's load with its measure."""
    return [
        (
            expression(domain.mesh, value, f"The {what} on '{name}'", shape),
            domain.ds(name, degree=2 * degree + 3),
        )
        for name, value in (given or {}).items()
    ]


def require_support(conditions: Mapping[str, Any] | None, what: str) -> None:
    if not conditions:
        raise InputError(
            f"No boundary has a prescribed {what}, so the system is singular. "
            f"Prescribe the {what} on at least one boundary."
        )
