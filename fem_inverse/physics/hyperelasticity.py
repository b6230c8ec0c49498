"""Large strains of rubber and soft tissue, from a strain energy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import Form, Identity, as_matrix, derivative, det, dot, grad, inner, split, sqrt, tr
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fem_inverse.errors import InputError
from fem_inverse.fem.expressions import Coefficient, FieldLike
from fem_inverse.fem.layout import ByName
from fem_inverse.fem.spaces import bounding_box
from fem_inverse.linalg.nullspace import free_rigid_modes, require_resultant
from fem_inverse.mesh.domain import Domain
from fem_inverse.parallel import global_max
from fem_inverse.pde.material import Material
from fem_inverse.pde.model import Model
from fem_inverse.physics.setting import element
from fem_inverse.physics.solid import Body, LawConstants, require_held, require_plane

_INCOMPRESSIBLE = 1e7  # bulk over c10 + c01. With no compliance, a body held all round is singular.
_SPRING = 1e-7  # its pull at a displacement of the body's size, over the mean load


def hyperelasticity(
    domain: Domain,
    *,
    unknowns: str | Sequence[str] = "c10",
    energy: Callable[[Expr, Any], Expr] | None = None,
    plane: str | None = None,
    c10: Coefficient | None = None,
    c01: Coefficient | None = None,
    c20: Coefficient | None = None,
    c30: Coefficient | None = None,
    bulk: Coefficient | None = None,
    body_force: Coefficient | None = None,
    displacements: Mapping[str, FieldLike] | None = None,
    tractions: Mapping[str, Coefficient] | None = None,
    floating: bool = False,
    thickness: float | None = None,
    unit: str = "",
    degree: int = 2,
    mixed: bool | None = None,
    parameter_degree: int = 1,
    parameter_space: ByName[str] = "constant",
) -> Model:
    """A body of the energy W = c10 A + c01 B + c20 A^2 + c30 A^3 + bulk (J - 1)^2 / 2, or your own.

    A and B are the invariants of the shape's change, less 3. So c10 alone is the neo-Hookean law,
    c10 and c01 that of Mooney and Rivlin, and c10, c20 and c30 that of Yeoh. The mesh, the loads
    and the thickness are those of the unloaded body.

    Parameters
    ----------
    unknowns : sequence
        The names of the parameter.
    c10, c01, c20, c30, bulk : number or formula
        The known constants. Those that are neither known nor unknown are zero, but a body without
        bulk is incompressible.
    energy : callable
        ``energy(F, c)`` returns W in UFL, for the 3 x 3 deformation gradient and the constants, as
        in ``c.mu``. The `unknowns` may then have any names. Only with `mixed` is the term of bulk
        added to it.
    plane : "strain" or "stress"
        In 2D only, where plane strain is the default. In plane stress the sheet is incompressible.
    mixed : bool
        Whether the term of bulk is taken through a pressure, which avoids locking. For the built-in
        energy that is the default in 3D, and in plane strain unless bulk is an unknown.
    body_force, displacements, tractions, floating, thickness, unit, degree
        As in `elasticity`, and so are `parameter_degree` and `parameter_space`.
    """
    require_plane(domain, plane, ("strain", "stress"))
    known = {"c10": c10, "c01": c01, "c20": c20, "c30": c30, "bulk": bulk}
    constants = LawConstants(
        domain, known, unknowns, parameter_space, parameter_degree, any_name=energy is not None
    )
    if mixed is None:
        compressible = domain.dim == 2 and "bulk" in constants.unknowns
        mixed = energy is None and plane != "stress" and not compressible
    _check(constants, plane, mixed, own=energy is not None)
    require_held(displacements, floating)
    element(domain, degree)  # refuses any other degree
    body = Body(
        domain,
        degree,
        2 * degree,
        displacements=displacements,
        tractions=tractions,
        body_force=body_force,
        thickness=thickness,
    )
    spring = fem.Constant(domain.mesh, 0.0) if floating else 0

    def stored(state: Expr, c: Any) -> Expr:
        u, p = split(state) if mixed else (state, 0)
        F = _deformation(u, plane)
        J = 1 if plane == "stress" else det(F)
        W = _polynomial(F, J, c, constants) if energy is None else _checked(energy(F, c))
        if not mixed:
            return W + c.bulk * (J - 1) ** 2 / 2 if energy is None and plane != "stress" else W
        if "bulk" in constants:
            return W + p * (J - 1) - p**2 / (2 * c.bulk)
        shear = sum(c[name] for name in ("c10", "c01") if name in constants and energy is None)
        return W + p * (J - 1) - (0 if energy else p**2 / (2 * _INCOMPRESSIBLE * shear))

    def residual(state: Expr, c: Any, test: Expr) -> Form:
        u, v = (split(state)[0], split(test)[0]) if mixed else (state, test)
        work = expand_derivatives(derivative(stored(state, c), state, test))
        return body.balance(work + spring * dot(u, v), v)

    signed = ["c10"] * ("c01" not in constants) + ["c01"] * ("c10" not in constants)
    model = Model(
        constants.given_to(residual),
        state=body.space(pressure=mixed),
        parameter=constants.spaces,
        bcs=body.bcs,
        positive=constants.among(["bulk", *signed * (energy is None)]),
    )
    moduli = constants.unknowns if energy is None else ()
    model.material = Material(moduli, unit, thickness=body.thickness)
    if floating:
        spring.value = _tether(model, thickness or 1.0)  # type: ignore[union-attr]
    return model


def _deformation(u: Expr, plane: str | None) -> Expr:
    F = Identity(len(u)) + grad(u)
    if len(u) == 3:
        return F
    across = sqrt(det(F)) ** -2 if plane == "stress" else 1  # NaN if a cell is turned inside out
    return as_matrix([[F[0, 0], F[0, 1], 0], [F[1, 0], F[1, 1], 0], [0, 0, across]])


def _polynomial(F: Expr, J: Expr, c: Any, constants: LawConstants) -> Expr:
    C, shrink = F.T * F, J ** (-2 / 3)
    A = shrink * tr(C) - 3
    B = shrink**2 * (tr(C) ** 2 - inner(C, C)) / 2 - 3
    terms = {"c10": A, "c01": B, "c20": A**2, "c30": A**3}
    return sum(c[name] * term for name, term in terms.items() if name in constants)


def _checked(energy: Any) -> Expr:
    if not isinstance(energy, Expr) or energy.ufl_shape:
        raise InputError("energy(F, c) must return a scalar UFL expression, without a measure.")
    return energy


def _check(constants: LawConstants, plane: str | None, mixed: bool, *, own: bool) -> None:
    if plane == "stress" and (mixed or "bulk" in constants):
        raise InputError("In plane stress the sheet is incompressible. Leave bulk and mixed out.")
    if not (own or "c10" in constants or "c01" in constants):
        raise InputError("Without c10 or c01 the body has no stiffness at rest. Give one.")
    if not (own or mixed or plane == "stress" or "bulk" in constants):
        raise InputError(
            "An incompressible body needs the pressure. Give bulk, or leave mixed out."
        )
    constants.require_positive("bulk")


def _tether(model: Model, thickness: float) -> float:
    """The stiffness of a spring that is too weak to matter, but holds a floating body.

    No null space can be taken out instead, since loads of fixed direction resist a rotation.
    """
    modes = free_rigid_modes(model.states, model.constraints.fixed)
    if not modes.shape[1]:
        return 0.0
    rest, ones = model.states.filled(), model.parameters.filled(1.0)
    load = model.constraints.clear(model.operators.residual(rest, ones)).array_r
    require_resultant(model.comm, modes, load, "forces and moments")
    sides = np.ptp(bounding_box(model.mesh), axis=0)
    total = model.comm.allreduce(abs(load).sum()) / thickness
    if not global_max(model.comm, abs(load)) > 0:
        raise InputError("A floating hyperelastic body needs a traction. Hold it, or give one.")
    return float(_SPRING * total / (sides.prod() * sides.max()))
