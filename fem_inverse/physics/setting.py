"""What the built-in models share: elements, quadrature and boundary loads."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem

from fem_inverse.errors import InputError, require_choice
from fem_inverse.fem.blocks import Kind
from fem_inverse.fem.expressions import expression
from fem_inverse.mesh.domain import Domain


def element(
    domain: Domain, degree: int, *, shape: tuple[int, ...] | None = None, lowest: int = 1
) -> Any:
    """The Lagrange element, which is discontinuous at degree 0."""
    if not isinstance(degree, Integral) or not lowest <= degree <= 6:
        raise InputError(f"The degree must be a whole number from {lowest} to 6, not {degree!r}.")
    return basix.ufl.element("P" if degree else "DG", domain.mesh.basix_cell(), degree, shape=shape)


def lagrange_space(domain: Domain, degree: int, *, lowest: int = 1) -> fem.FunctionSpace:
    return fem.functionspace(domain.mesh, element(domain, degree, lowest=lowest))


def parameter_kind(domain: Domain, name: str, space: str, degree: int) -> Kind:
    require_choice("parameter space", space, ("field", "constant", "regions"))
    if space != "regions":
        return 1 if space == "constant" else lagrange_space(domain, degree, lowest=0)
    kind, owned = domain.region_space(), domain.mesh.topology.index_map(domain.dim).size_local
    if rest := domain.mesh.comm.allreduce(
        owned - sum((c < owned).sum() for c in kind.cells.values())
    ):
        raise InputError(
            f"{rest} cells lie in no region, so they would have no {name}. Name them too."
        )
    return kind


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


def is_zero(coefficient: Any) -> bool:
    return isinstance(coefficient, Real) and coefficient == 0


def require_support(conditions: Mapping[str, Any] | None, what: str, other: str = "") -> None:
    if not conditions:
        raise InputError(
            f"No boundary has a prescribed {what}, so the system is singular. "
            f"Prescribe the {what} on at least one boundary.{other}"
        )
