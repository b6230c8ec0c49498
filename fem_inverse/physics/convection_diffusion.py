"""Convection and diffusion with constant, unknown coefficients."""

from ufl import Form, as_vector, dot, grad
from ufl.core.expr import Expr

from fem_inverse.fem.expressions import Coefficient, expression
from fem_inverse.mesh.domain import Domain
from fem_inverse.pde.model import Model
from fem_inverse.physics.setting import lagrange_space


def convection_diffusion(
    domain: Domain, *, source: Coefficient = "exp(3*(x^2 + y^3))", degree: int = 1
) -> Model:
    """The model -q1 lap(u) + (q2, q3, ...).grad(u) = f, with u = 0 on the boundary.

    Its parameter is 1 + dim numbers: the diffusivity, and then the velocity. It is not stabilised,
    so keep the cell Peclet number below 1.

    Parameters
    ----------
    source : number, formula or UFL expression
        f.
    degree : int
        Of the Lagrange elements.
    """
    V = lagrange_space(domain, degree)
    dx = domain.dx(degree=2 * degree + 2)
    f = expression(domain.mesh, source, "The source")

    def residual(u: Expr, q: Expr, v: Expr) -> Form:
        velocity = as_vector([q[1 + axis] for axis in range(domain.dim)])
        return (q[0] * dot(grad(u), grad(v)) + dot(velocity, grad(u)) * v - f * v) * dx

    bcs = [domain.dirichlet("all", 0.0)]
    return Model(residual, state=V, parameter=1 + domain.dim, bcs=bcs, name="q")
