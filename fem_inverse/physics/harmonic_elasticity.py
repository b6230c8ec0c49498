"""Time-harmonic shear waves in a viscoelastic body, as in MR elastography."""

from collections.abc import Mapping
from math import pi
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import Form, div, grad, inner, split, sym
from ufl.core.expr import Expr

from fem_inverse.errors import InputError, require_number
from fem_inverse.fem.expressions import Coefficient, FieldLike
from fem_inverse.fem.layout import ByName
from fem_inverse.fem.spaces import bounding_box
from fem_inverse.mesh.domain import Domain
from fem_inverse.pde.complex_model import ComplexModel
from fem_inverse.pde.material import Material, Wave
from fem_inverse.physics.solid import LawConstants, linear_body, require_plane

_LONG = 200  # the default length of a compression wave, over the body's size


def harmonic_elasticity(
    domain: Domain,
    *,
    frequency: float | None = None,
    density: float | None = None,
    plane: str | None = None,
    lam: float | None = None,
    storage: Coefficient | None = None,
    loss: Coefficient | None = None,
    body_force: Coefficient | None = None,
    displacements: Mapping[str, FieldLike] | None = None,
    tractions: Mapping[str, Coefficient] | None = None,
    unit: str = "",
    degree: int = 2,
    parameter_degree: int = 1,
    parameter_space: ByName[str] = "field",
) -> ComplexModel:
    """The model -div(2 G eps(u) + p I) = density omega^2 u, whose parameter is storage and loss.

    The motion is Re[u exp(+i omega t)] with omega = 2 pi frequency, and G = storage + i loss. The
    pressure is p = lambda div(u). With data on a grid, `identify` needs no `initial`.

    Parameters
    ----------
    frequency, density : float
        Both are needed. With Hz, kg/m^3 and a mesh in metres, the moduli are in Pa.
    plane : "strain" or "antiplane"
        In 2D only, where plane strain is the default. An antiplane wave has the one component uz,
        which solves -div(G grad uz) = density omega^2 uz.
    lam : float
        Lame's lambda, which is real. Keep it far above G for tissue. By default it is so large that
        a compression wave is 200 times as long as the body.
    storage, loss : number or formula
        One of the two, if it is known.
    displacements : mapping from boundary names
        u there: complex `PointData`, or any form that `Domain.dirichlet` takes.
    body_force, tractions, unit, degree, parameter_degree, parameter_space
        As in `elasticity`. The loads are real, or complex UFL.
    """
    require_plane(domain, plane, ("strain", "antiplane"))
    for name, value in ("frequency", frequency), ("density", density):
        if value is None:
            raise InputError(f"Harmonic elasticity needs the {name}. Give it.")
    wave = Wave(
        require_number("frequency", frequency),
        require_number("density", density),
        curl=plane != "antiplane",
    )
    if not (displacements or tractions or body_force is not None):
        raise InputError("Nothing shakes the body. Give a boundary a displacement or a traction.")
    if lam is not None and not wave.curl:
        raise InputError("An antiplane wave does not compress, so it has no lambda. Leave it out.")
    known = {"storage": storage, "loss": loss}
    unknowns = [name for name in known if known[name] is None]
    constants = LawConstants(domain, known, unknowns, parameter_space, parameter_degree)
    constants.require_positive("storage")
    body = linear_body(
        domain,
        degree,
        parameter_degree,
        displacements=displacements,
        tractions={name: _fitted(g, wave) for name, g in (tractions or {}).items()},
        body_force=_fitted(body_force, wave),
        shape=None if wave.curl else (),
    )
    size = np.ptp(bounding_box(domain.mesh), axis=0).max()
    lam = wave.density * (wave.frequency * _LONG * size) ** 2 if lam is None else lam
    compliance = fem.Constant(domain.mesh, 1 / require_number("lambda", lam))
    inertia = fem.Constant(domain.mesh, wave.density * (2 * pi * wave.frequency) ** 2)

    def antiplane(u: Expr, c: Any, v: Expr) -> Form:
        G = c.storage + 1j * c.loss
        return body.balance(G * inner(grad(u), grad(v)) - inertia * inner(u, v), v)

    def saddle_point(state: Expr, c: Any, test: Expr) -> Form:
        (u, p), (v, q), G = split(state), split(test), c.storage + 1j * c.loss
        shear = 2 * G * inner(sym(grad(u)), sym(grad(v))) - inertia * inner(u, v)
        return body.balance(shear + inner(p, div(v)) + inner(div(u) - compliance * p, q), v)

    model = ComplexModel(
        constants.given_to(saddle_point if wave.curl else antiplane),
        state=body.space(pressure=wave.curl),
        parameter=constants.spaces,
        bcs=body.bcs,
        positive=True,
    )
    model.material = Material(unknowns, unit or wave.unit, wave=wave)
    return model


def _fitted(load: Any, wave: Wave) -> Any:
    """The one component of an antiplane load may stand in a list."""
    return load[0] if not wave.curl and isinstance(load, list | tuple) and len(load) == 1 else load
