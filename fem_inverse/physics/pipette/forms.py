"""The potential around a pipette and its distance from the target, on half of the tissue."""

from math import cos, gamma, radians, tan
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl import Form, dot, exp, grad
from ufl.core.expr import Expr

from fem_inverse.adaptivity.problem import ControlProblem
from fem_inverse.errors import InputError, require_number
from fem_inverse.fem.quadrature import custom_rule
from fem_inverse.mesh.domain import Domain
from fem_inverse.mesh.files import read_mesh
from fem_inverse.pde.model import Model
from fem_inverse.physics.pipette.constants import Constants
from fem_inverse.physics.pipette.network import shares
from fem_inverse.physics.setting import lagrange_space

MAX_WALL_FACETS = 20_000


def tissue(pipette: Constants, size: float, comm: MPI.Intracomm, refine: int = 0) -> Domain:
    """The right half of the tissue, with cells of `size` at the pipette. Collective."""
    if require_number("size", size) < (least := pipette.box[2] / MAX_WALL_FACETS):
        raise InputError(f"size = {size:g} makes too fine a mesh. Use at least {least:g}.")
    parameters = {name: getattr(pipette, name) for name in ("tip_radius", "wall", "angle")}
    for name in "box", "region":
        keys = f"{name}_width", f"{name}_below", f"{name}_above"
        parameters |= dict(zip(keys, getattr(pipette, name), strict=True))
    return read_mesh(
        "pipette.geo", parameters={**parameters, "size": size}, refine=refine, comm=comm
    )


def summed_rule(pieces: int = 8) -> dict[str, Any]:
    """Four Gauss points on each piece of a facet, so that a hole may be shorter than the facet."""
    points, weights = basix.make_quadrature(basix.CellType.interval, 7)
    points = np.concatenate([(points + i) / pieces for i in range(pieces)])
    return custom_rule(points, np.tile(weights, pieces) / pieces)


def profile(distance: Expr, radius: Expr) -> Expr:
    """A hole's smoothed flux at a distance along the wall from its centre. Its integral is 1."""
    return exp(-((distance / radius) ** 4)) / (2 * gamma(5 / 4) * radius)


def squared_norm(mesh: Any, counted: Any) -> Any:
    """The goal |q|^2, of those controls whose entry in `counted` is true."""
    mask = fem.Constant(mesh, np.asarray(counted, dtype=float))
    return lambda u, q: sum(mask[i] * q[i] ** 2 for i in range(len(counted)))


def control_problem(pipette: Constants, pairs: int, domain: Domain, degree: int) -> ControlProblem:
    """The forms for so many pairs of holes. By symmetry the objective is twice the half's."""
    mesh, V = domain.mesh, lagrange_space(domain, degree)
    current, target, sigma, tip_radius, wall, alpha = (
        fem.Constant(mesh, getattr(pipette, name))
        for name in ("current", "target", "sigma", "tip_radius", "wall", "alpha")
    )
    slope, cosine = (fem.Constant(mesh, f(radians(pipette.angle))) for f in (tan, cos))
    y = ufl.SpatialCoordinate(mesh)[1]
    dx, d_tip, d_wall = domain.dx(), domain.ds("tip"), domain.ds("wall")(metadata=summed_rule())

    def residual(u: Expr, q: Expr, v: Expr) -> Form:
        m, s = [q[k] for k in range(pairs)], [q[pairs + k] for k in range(pairs)]
        tip, *holes = (current * share for share in shares(m, s, tip_radius, wall, slope))
        form = sigma * dot(grad(u), grad(v)) * dx - tip / (2 * tip_radius) * v * d_tip
        g = sum(holes[k] * profile((y - m[k]) / cosine, s[k]) for k in range(pairs))
        return form - g * v * d_wall if pairs else form

    def objective(u: Expr, q: Expr) -> Any:
        misfit = (u - target) ** 2 * domain.dx("region")
        return (misfit, alpha / 2 * dot(q, q)) if pairs and pipette.alpha else misfit

    bcs = [domain.dirichlet("box", 0.0)]
    if not pairs:
        return ControlProblem(
            Model(lambda u, v: residual(u, None, v), state=V, bcs=bcs), None, objective
        )
    model = Model(residual, state=V, parameter=2 * pairs, bcs=bcs, name="q")
    return ControlProblem(model, objective, squared_norm(mesh, [True] * 2 * pairs))
