"""A plate of wood or of a fibre composite, in plane stress."""

from collections.abc import Mapping, Sequence
from typing import Any

from ufl import Form, as_matrix, cos, grad, pi, sin, sqrt, sym
from ufl.core.expr import Expr

from fem_inverse.errors import InputError
from fem_inverse.fem.expressions import Coefficient, FieldLike
from fem_inverse.fem.layout import ByName
from fem_inverse.mesh.domain import Domain
from fem_inverse.pde.material import Material
from fem_inverse.pde.model import Model
from fem_inverse.physics.solid import LawConstants, let_float, linear_body, require_held


def orthotropic_plate(
    domain: Domain,
    *,
    unknowns: str | Sequence[str] | None = None,
    e1: Coefficient | None = None,
    e2: Coefficient | None = None,
    g12: Coefficient | None = None,
    nu12: Coefficient | None = None,
    angle: Coefficient | None = None,
    body_force: Coefficient | None = None,
    displacements: Mapping[str, FieldLike] | None = None,
    tractions: Mapping[str, Coefficient] | None = None,
    floating: bool = False,
    thickness: float | None = None,
    unit: str = "",
    degree: int = 2,
    parameter_degree: int = 1,
    parameter_space: ByName[str] = "constant",
) -> Model:
    """An orthotropic plate that is loaded in its plane, whose parameter is some of its constants.

    Parameters
    ----------
    unknowns : sequence
        Their names. By default those of e1, e2, g12 and nu12 that are not given.
    e1, e2, g12 : number or formula
        Young's modulus along the fibres and across them, and the shear modulus.
    nu12 : number or formula
        The contraction across the fibres over the stretch along them, under a pull along them.
    angle : number or formula
        From the x-axis to the fibres, anticlockwise in degrees; 0 unless it is given or unknown.
    body_force, displacements, tractions, floating, thickness, unit, degree
        As in `elasticity`, and so are `parameter_degree` and `parameter_space`.
    """
    if domain.dim != 2:
        raise InputError("An orthotropic plate needs a mesh in 2D.")
    known = {"e1": e1, "e2": e2, "g12": g12, "nu12": nu12}
    names = [name for name in known if known[name] is None] if unknowns is None else unknowns
    constants = LawConstants(
        domain, known | {"angle": angle}, names, parameter_space, parameter_degree
    )
    for name in (name for name in known if name not in constants):
        raise InputError(f"The orthotropic plate needs {name}. Give it, or make it an unknown.")
    constants.require_positive("e1", "e2", "g12")
    require_held(displacements, floating)
    body = linear_body(
        domain,
        degree,
        parameter_degree,
        displacements=displacements,
        tractions=tractions,
        body_force=body_force,
        thickness=thickness,
    )

    def residual(u: Expr, c: Any, v: Expr) -> Form:
        turn = c.angle * pi / 180 if "angle" in constants else 0
        fibres = as_matrix([[cos(turn), sin(turn)], [-sin(turn), cos(turn)]])
        e, d = (fibres * sym(grad(w)) * fibres.T for w in (u, v))
        stable = sqrt(1 - c.nu12**2 * c.e2 / c.e1) ** 2  # NaN where no such material can be
        along = (c.e1 * e[0, 0] + c.nu12 * c.e2 * e[1, 1]) / stable
        across = c.e2 * (c.nu12 * e[0, 0] + e[1, 1]) / stable
        return body.balance(along * d[0, 0] + across * d[1, 1] + 4 * c.g12 * e[0, 1] * d[0, 1], v)

    moduli = constants.among(["e1", "e2", "g12"])
    model = Model(
        constants.given_to(residual),
        state=body.space(),
        parameter=constants.spaces,
        bcs=body.bcs,
        positive=moduli,
    )
    model.material = Material(moduli, unit, thickness=body.thickness)
    if floating:
        let_float(model)
    return model
