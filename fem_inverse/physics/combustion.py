"""A steady flame: convection, diffusion and an Arrhenius reaction."""

from ufl import Form, SpatialCoordinate, cos, dot, exp, grad, pi
from ufl.core.expr import Expr

from fem_inverse.errors import InputError
from fem_inverse.fem.expressions import Coefficient, expression
from fem_inverse.mesh.domain import Domain
from fem_inverse.pde.model import Model
from fem_inverse.physics.setting import lagrange_space


def combustion(
    domain: Domain,
    *,
    velocity: Coefficient = (40, 0),
    c: float = 0.2,
    d: float = 0.24,
    degree: int = 1,
) -> Model:
    """The model -lap(u) + velocity.grad(u) + D exp(-E / (d - u)) u (c - u) = 0.

    Its parameter is the two numbers (D, E), such as (1000, 0.15), and its domain is the box
    (0, 2) x (0, 1). Fuel enters on the boundary "left" with u = c cos^2(pi y / 2), and there is no
    diffusive flux through the others. It is not stabilised: the default velocity needs cells
    smaller than 1/20.
    """
    if domain.dim != 2:
        raise InputError(f"The combustion model needs a 2D mesh, not one in {domain.dim}D.")
    V, mesh = lagrange_space(domain, degree), domain.mesh
    dx = domain.dx(degree=2 * degree + 2)
    alpha = expression(mesh, velocity, "The velocity", (2,))
    fuel, limit = expression(mesh, c, "c"), expression(mesh, d, "d")
    if not 0 < c < d:
        raise InputError(f"The combustion model needs 0 < c < d, not c = {c} and d = {d}.")

    def residual(u: Expr, q: Expr, v: Expr) -> Form:
        D, E = q[0], q[1]
        reaction = D * exp(-E / (limit - u)) * u * (fuel - u)
        return (dot(grad(u), grad(v)) + dot(alpha, grad(u)) * v + reaction * v) * dx

    inflow = fuel * cos(pi * SpatialCoordinate(mesh)[1] / 2) ** 2
    return Model(residual, state=V, parameter=2, bcs=[domain.dirichlet("left", inflow)], name="q")
