"""Antiplane shear waves in time, in a viscous solid with an unknown modulus."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike
from ufl import Form, dot, grad, sqrt
from ufl.core.expr import Expr

from fem_inverse.fem.expressions import Coefficient, FieldLike
from fem_inverse.fem.time import dt
from fem_inverse.mesh.domain import Domain
from fem_inverse.pde.model import Model
from fem_inverse.physics.formulas import Known, formula_model
from fem_inverse.physics.setting import is_zero, lagrange_space


def shear_waves(
    domain: Domain,
    *,
    times: ArrayLike,
    source: Coefficient = 0.0,
    values: Mapping[str, FieldLike] | None = None,
    fluxes: Mapping[str, Coefficient] | None = None,
    absorbing: str | Sequence[str] | Mapping[str, bool] = (),
    modulus: Coefficient = "mu",
    viscosity: Coefficient = 0.0,
    density: Coefficient = 1.0,
    unknowns: str | Sequence[str] = "mu",
    degree: int = 2,
    parameter_degree: int = 1,
    parameter_space: str | Mapping[str, str] = "field",
    **keywords: Any,
) -> Model:
    """The model density u_tt = div(modulus grad u + viscosity grad u_t) + source.

    u is the displacement across the plane. In mm, ms and kPa, the density of water is 1. By
    default the parameter is the shear modulus mu. The other keywords are as in `diffusion`.

    Parameters
    ----------
    fluxes : mapping from boundary names
        The traction there. All other boundaries are free, and reflect.
    absorbing : names of boundaries
        Those through which waves leave. One that arrives at a slant is reflected in part.
    """
    if isinstance(absorbing, Mapping):
        absorbing = [name for name, chosen in absorbing.items() if chosen]
    outlets = [absorbing] if isinstance(absorbing, str) else absorbing
    exact, fine = 2 * degree + parameter_degree, 2 * degree + 3

    def residual(u: Expr, v: Expr, known: Known) -> Form:
        mu, rho = known(modulus, "The modulus"), known(density, "The density")
        stress = mu * grad(u)
        if not is_zero(viscosity):
            stress += known(viscosity, "The viscosity") * grad(dt(u))
        form = (rho * dt(dt(u)) * v + dot(stress, grad(v))) * domain.dx(degree=exact)
        form -= known(source, "The source") * v * domain.dx(degree=fine)
        if outlets:
            form += sqrt(rho * mu) * dt(u) * v * domain.ds(*outlets, degree=exact)
        for name, flux in (fluxes or {}).items():
            form -= known(flux, f"The flux on '{name}'") * v * domain.ds(name, degree=fine)
        return form

    return formula_model(
        residual,
        domain,
        unknowns,
        parameter_space,
        parameter_degree,
        (modulus, viscosity, density),
        state=lagrange_space(domain, degree),
        bcs=[domain.dirichlet(name, value) for name, value in (values or {}).items()],
        times=times,
        **keywords,
    )
