"""Scalar diffusion with an unknown coefficient."""

from collections.abc import Mapping

from ufl import Form, dot, grad
from ufl.core.expr import Expr

from fem_inverse.fem.expressions import Coefficient, FieldLike, expression
from fem_inverse.mesh.domain import Domain
from fem_inverse.pde.model import Model
from fem_inverse.physics.setting import lagrange, loads, material_model, require_support, rule


def diffusion(
    domain: Domain,
    *,
    source: Coefficient = 0.0,
    values: Mapping[str, FieldLike] | None = None,
    fluxes: Mapping[str, Coefficient] | None = None,
    degree: int = 1,
    parameter_degree: int = 1,
    parameter_space: str = "field",
) -> Model:
    """The model -div(a grad u) = f, whose parameter is the coefficient a.

    Parameters
    ----------
    source : number, formula or UFL expression
        f.
    values : mapping from boundary names
        u there, in any form that `Domain.dirichlet` takes.
    fluxes : mapping from boundary names
        a du/dn there, with the outward normal. It is zero on all other boundaries.
    degree, parameter_degree : int
        Of the Lagrange elements of u and a. A parameter of degree 0 is constant on each cell.
    parameter_space : "field", "constant" or "regions"
        Whether a is a field, one number, or a number for each region of the domain.
    """
    require_support(values, "value")
    V = lagrange(domain, degree)
    dx = domain.dx(degree=rule(domain, degree, parameter_degree))
    f = expression(domain.mesh, source, "The source")
    boundary_loads = loads(domain, fluxes, "flux", (), degree)

    def residual(u: Expr, a: Expr, v: Expr) -> Form:
        form = a * dot(grad(u), grad(v)) * dx - f * v * domain.dx(degree=2 * degree + 3)
        return form - sum(g * v * ds for g, ds in boundary_loads)

    bcs = [domain.dirichlet(name, value) for name, value in (values or {}).items()]
    return material_model(
        residual, domain, "a", parameter_space, parameter_degree, state=V, bcs=bcs
    )
