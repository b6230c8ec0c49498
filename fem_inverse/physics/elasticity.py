"""Isotropic linear elasticity with an unknown shear modulus."""

from collections.abc import Mapping

import basix.ufl
from dolfinx import fem
from ufl import Form, div, dot, grad, inner, split, sym
from ufl.core.expr import Expr

from fem_inverse.errors import InputError, require_choice
from fem_inverse.fem.expressions import Coefficient, FieldLike, expression
from fem_inverse.mesh.domain import Domain
from fem_inverse.pde.model import Model
from fem_inverse.physics.setting import element, loads, material_model, require_support, rule

_LOCKS_ABOVE = 0.45  # Poisson's ratio


def elasticity(
    domain: Domain,
    *,
    plane: str | None = None,
    poisson: float | None = None,
    lam: float | None = None,
    body_force: Coefficient | None = None,
    displacements: Mapping[str, FieldLike] | None = None,
    tractions: Mapping[str, Coefficient] | None = None,
    degree: int | None = None,
    mixed: bool | None = None,
    parameter_degree: int = 1,
    parameter_space: str = "field",
) -> Model:
    """The model -div(2 mu eps(u) + lambda div(u) I) = f, whose parameter is the shear modulus mu.

    Parameters
    ----------
    plane : "strain" or "stress"
        In 2D only, where plane strain is the default.
    poisson, lam : float
        Either Poisson's ratio, up to 0.5, or Lame's lambda. The one given is known and uniform.
    body_force : sequence
        f, with a number, formula or UFL expression for each component.
    displacements : mapping from boundary names
        u there, in any form that `Domain.dirichlet` takes.
    tractions : mapping from boundary names
        The force per area there. It is zero on all other boundaries.
    mixed : bool
        Whether to solve for p = lambda div(u) too, which avoids locking. That is the default with
        `lam` or a `poisson` above 0.45, except in plane stress, which does not lock.
    degree : int
        Of the displacement: by default 2 if mixed (Taylor-Hood), else 1. Degree 1 with a pressure
        is the Q1-Q0 pair, on quadrilaterals and hexahedra.
    parameter_space : "field", "constant" or "regions"
        Whether mu is a field, one number, or a number for each region of the domain.
    """
    _check(domain, plane, poisson, lam, mixed)
    require_support(displacements, "displacement")
    if mixed is None:
        mixed = plane != "stress" and (poisson is None or poisson > _LOCKS_ABOVE)
    degree = (2 if mixed else 1) if degree is None else degree
    mesh, shape = domain.mesh, (domain.dim,)
    dx = domain.dx(degree=rule(domain, degree, parameter_degree))
    f = expression(
        mesh, [0.0] * domain.dim if body_force is None else body_force, "body_force", shape
    )
    boundary_loads = loads(domain, tractions, "traction", shape, degree)
    known = fem.Constant(mesh, float(poisson if lam is None else lam))  # type: ignore[arg-type]

    def work(v: Expr) -> Form:
        return dot(f, v) * dx + sum(dot(g, v) * ds for g, ds in boundary_loads)

    def lame(mu: Expr) -> Expr:
        if lam is None:
            return 2 * mu * known / (1 - known if plane == "stress" else 1 - 2 * known)
        return 2 * mu * known / (known + 2 * mu) if plane == "stress" else known

    def compliance(mu: Expr) -> Expr:
        """1 / lambda, which stays finite at a Poisson's ratio of 0.5."""
        return (1 - 2 * known) / (2 * mu * known) if lam is None else 1 / known

    def shear(mu: Expr, u: Expr, v: Expr) -> Expr:
        return 2 * mu * inner(sym(grad(u)), sym(grad(v)))

    def displacement_only(u: Expr, mu: Expr, v: Expr) -> Form:
        return (shear(mu, u, v) + lame(mu) * div(u) * div(v)) * dx - work(v)

    def saddle_point(state: Expr, mu: Expr, test: Expr) -> Form:
        (u, p), (v, q) = split(state), split(test)
        return (shear(mu, u, v) + p * div(v) + q * div(u) - compliance(mu) * p * q) * dx - work(v)

    fields = element(domain, degree, shape=shape)
    if mixed:
        if degree == 1 and mesh.ufl_cell().is_simplex:
            raise InputError("With a pressure, degree 1 locks on this mesh. Use degree 2.")
        fields = basix.ufl.mixed_element([fields, element(domain, degree - 1, lowest=0)])
    V = fem.functionspace(mesh, fields)
    bcs = [domain.dirichlet(name, value) for name, value in (displacements or {}).items()]
    residual = saddle_point if mixed else displacement_only
    return material_model(
        residual, domain, "mu", parameter_space, parameter_degree, state=V, bcs=bcs
    )


def _check(
    domain: Domain, plane: str | None, poisson: float | None, lam: float | None, mixed: bool | None
) -> None:
    if domain.dim == 1:
        raise InputError("Elasticity needs a mesh in 2D or 3D.")
    if plane is not None:
        require_choice("plane", plane, ("strain", "stress"))
        if domain.dim == 3:
            raise InputError("plane is for 2D meshes, but this mesh is 3D. Leave it out.")
    if (poisson is None) == (lam is None):
        raise InputError("Elasticity needs either Poisson's ratio or lambda, and not both.")
    if poisson is not None and not -1 < poisson <= 0.5:
        raise InputError(f"Poisson's ratio must lie above -1 and at most at 0.5, not {poisson}.")
    if lam is not None and not 0 < lam < float("inf"):
        raise InputError(f"lambda must be positive and finite, not {lam}.")
    if mixed and (plane == "stress" or (poisson is not None and poisson <= 0)):
        raise InputError("mixed needs a positive lambda, and plane strain or 3D. Leave it out.")
    if mixed is False and poisson == 0.5 and plane != "stress":
        raise InputError("A Poisson's ratio of 0.5 needs the pressure. Leave mixed out.")
