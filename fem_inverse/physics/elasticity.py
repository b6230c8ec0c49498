"""Isotropic linear elasticity, with an unknown shear modulus or other constants."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from ufl import Form, div, grad, inner, split, sym
from ufl.core.expr import Expr

from fem_inverse.errors import InputError, optional_number
from fem_inverse.fem.expressions import Coefficient, FieldLike
from fem_inverse.fem.layout import ByName
from fem_inverse.mesh.domain import Domain
from fem_inverse.pde.material import Material
from fem_inverse.pde.model import Model
from fem_inverse.physics.solid import (
    POISSON,
    LawConstants,
    let_float,
    linear_body,
    require_held,
    require_plane,
)

_LOCKS_ABOVE = 0.45  # Poisson's ratio


def elasticity(
    domain: Domain,
    *,
    unknowns: str | Sequence[str] = "mu",
    plane: str | None = None,
    young: Coefficient | None = None,
    poisson: float | None = None,
    lam: float | None = None,
    body_force: Coefficient | None = None,
    displacements: Mapping[str, FieldLike] | None = None,
    tractions: Mapping[str, Coefficient] | None = None,
    floating: bool = False,
    thickness: float | None = None,
    unit: str = "",
    degree: int | None = None,
    mixed: bool | None = None,
    parameter_degree: int = 1,
    parameter_space: ByName[str] = "field",
) -> Model:
    """The model -div(2 mu eps(u) + lambda div(u) I) = f, whose parameter is mu or other constants.

    Parameters
    ----------
    unknowns : sequence of "mu", "young", "poisson" and "lam"
        The names of the parameter; the shear modulus mu alone by default. With the known ones they
        are young and poisson, mu and poisson, or mu and lam. An unknown poisson stays below 0.5.
        mu alone is a lone parameter if `parameter_space` is "field" or "regions". All others go by
        name, as in ``result.parameter["young"]``.
    plane : "strain" or "stress"
        In 2D only, where plane strain is the default.
    young : number or formula
        Young's modulus, where it is known.
    poisson, lam : float
        Poisson's ratio up to 0.5, and Lame's lambda, where they are known.
    body_force : sequence
        f, with a number, formula or UFL expression for each component.
    displacements : mapping from boundary names
        u there, in any form that `Domain.dirichlet` takes.
    tractions : mapping from boundary names
        The force per area there. It is zero on all other boundaries.
    floating : bool
        Whether the body may be free to move, under loads that balance. Its data then need
        ``rigid_motion=True``.
    thickness : float
        Of a plate, by which its reactions are multiplied; 1 by default.
    unit : str
        Of the moduli, such as "MPa", for the report.
    mixed : bool
        Whether to solve for a pressure too, which avoids locking. That is the default unless
        `poisson` is known and at most 0.45, and except in plane stress, which does not lock.
        With an unknown poisson and `degree` 1 it is off too.
    degree : int
        Of the displacement: by default 2 if mixed (Taylor-Hood), else 1. Degree 1 with a pressure
        is the Q1-Q0 pair, on quadrilaterals and hexahedra.
    parameter_space : "field", "constant" or "regions", or a mapping by name
        Whether an unknown is a field, one number, or a number for each region of the domain.
        A mapping must name every unknown.
    """
    require_plane(domain, plane, ("strain", "stress"))
    known = {"mu": None, "young": young, "poisson": poisson, "lam": lam}
    constants = LawConstants(domain, known, unknowns, parameter_space, parameter_degree)
    _check(constants, plane, poisson, lam, mixed)
    require_held(displacements, floating)
    if mixed is None:
        mixed = plane != "stress" and (poisson is None or poisson > _LOCKS_ABOVE)
        mixed = mixed and not (degree == 1 and "poisson" in constants.unknowns)
    body = linear_body(
        domain,
        (2 if mixed else 1) if degree is None else degree,
        parameter_degree,
        displacements=displacements,
        tractions=tractions,
        body_force=body_force,
        thickness=thickness,
    )

    def mu(c: Any) -> Expr:
        return c.mu if "mu" in constants else c.young / (2 * (1 + c.poisson))

    def lame(c: Any) -> Expr:
        if "lam" in constants:
            return 2 * mu(c) * c.lam / (c.lam + 2 * mu(c)) if plane == "stress" else c.lam
        return 2 * mu(c) * c.poisson / (1 - c.poisson if plane == "stress" else 1 - 2 * c.poisson)

    def shear(c: Any, u: Expr, v: Expr) -> Expr:
        return 2 * mu(c) * inner(sym(grad(u)), sym(grad(v)))

    def displacement_only(u: Expr, c: Any, v: Expr) -> Form:
        return body.balance(shear(c, u, v) + lame(c) * div(u) * div(v), v)

    def saddle_point(state: Expr, c: Any, test: Expr) -> Form:
        """p is lambda div(u), or the mean stress if lambda might pass through zero."""
        (u, p), (v, q), work = split(state), split(test), 0
        if "lam" in constants:
            compliance = 1 / c.lam
        elif "poisson" in constants.unknowns:
            compliance = 3 * (1 - 2 * c.poisson) / (2 * mu(c) * (1 + c.poisson))
            work = -2 / 3 * mu(c) * div(u) * div(v)
        else:
            compliance = (1 - 2 * c.poisson) / (2 * mu(c) * c.poisson)
        return body.balance(work + shear(c, u, v) + p * div(v) + q * div(u) - compliance * p * q, v)

    residual = constants.given_to(saddle_point if mixed else displacement_only)
    moduli = constants.among(["mu", "young", "lam"])
    state: dict[str, Any] = {"state": body.space(pressure=mixed), "bcs": body.bcs}
    if constants.unknowns != ["mu"] or not isinstance(parameter_space, str):
        model = Model(residual, parameter=constants.spaces, positive=moduli, **state)
    elif parameter_space == "constant":
        model = Model(residual, parameter=constants.spaces, name="mu", positive=True, **state)
    else:
        lone = lambda u, mu, v: residual(u, {"mu": mu}, v)  # noqa: E731
        model = Model(lone, parameter=constants.spaces["mu"], name="mu", positive=True, **state)
    limits = dict.fromkeys(constants.among(["poisson"]), POISSON)
    model.material = Material(moduli, unit, limits, thickness=body.thickness)
    if floating:
        let_float(model)
    return model


def _check(
    constants: LawConstants,
    plane: str | None,
    poisson: float | None,
    lam: float | None,
    mixed: bool | None,
) -> None:
    if ("poisson" in constants) == ("lam" in constants):
        raise InputError("Elasticity needs either Poisson's ratio or lambda, and not both.")
    if ("mu" in constants) == ("young" in constants) or (
        "young" in constants and "lam" in constants
    ):
        raise InputError("Elasticity needs young and poisson, mu and poisson, or mu and lambda.")
    constants.require_positive("young")
    if poisson is not None and not (isinstance(poisson, Real) and -1 < poisson <= 0.5):
        raise InputError(
            f"Poisson's ratio must be a number, above -1 and at most at 0.5, not {poisson!r}."
        )
    optional_number("lambda", lam)
    if mixed and (plane == "stress" or (poisson is not None and poisson <= 0)):
        raise InputError("mixed needs a positive lambda, and plane strain or 3D. Leave it out.")
    if mixed is False and poisson == 0.5 and plane != "stress":
        raise InputError("A Poisson's ratio of 0.5 needs the pressure. Leave mixed out.")
