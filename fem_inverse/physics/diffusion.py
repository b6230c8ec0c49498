"""Scalar diffusion, steady or in time, with unknown coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

from ufl import Form, SpatialCoordinate, dot, grad
from ufl.core.expr import Expr

from fem_inverse.errors import InputError
from fem_inverse.fem.expressions import Coefficient, FieldLike
from fem_inverse.fem.spaces import bounding_box
from fem_inverse.fem.time import dt
from fem_inverse.mesh.domain import Domain
from fem_inverse.pde.model import Model
from fem_inverse.physics.formulas import Known, formula_model
from fem_inverse.physics.setting import is_zero, lagrange_space, require_support, rule


def diffusion(
    domain: Domain,
    *,
    source: Coefficient = 0.0,
    values: Mapping[str, FieldLike] | None = None,
    fluxes: Mapping[str, Coefficient] | None = None,
    conductivity: Coefficient = "a",
    capacity: Coefficient | None = None,
    reaction: Coefficient = 0.0,
    axisymmetric: bool = False,
    unknowns: str | Sequence[str] = "a",
    degree: int = 1,
    parameter_degree: int = 1,
    parameter_space: str | Mapping[str, str] = "field",
    **keywords: Any,
) -> Model:
    """The model capacity du/dt - div(conductivity grad u) + reaction u = source.

    By default it is steady, and its parameter is the conductivity a. Each coefficient, source and
    boundary value is a number, UFL, or a formula in x, y, z, t and the `unknowns`.

    Parameters
    ----------
    values : mapping from boundary names
        u there, in any form that `Domain.dirichlet` takes.
    fluxes : mapping from boundary names
        conductivity du/dn there, with the outward normal. It is zero on all other boundaries.
    capacity
        For a model with `times`; 1 by default.
    axisymmetric : bool
        Whether x is the distance from an axis, so that each integral has the weight x.
    unknowns : str or sequence of str
        The names in the formulas that are the parameter. One string makes a lone parameter, unless
        it is constant. Those of a list go by name, as in ``result.parameter["a"]``.
    degree, parameter_degree : int
        Of the Lagrange elements of u and of the unknown fields. Degree 0 is constant on each cell.
    parameter_space : "field", "constant" or "regions", or a mapping of them by name
        Whether an unknown is a field, one number, or a number for each region of the domain.
        One that a mapping leaves out is a field.
    keywords
        Those of `Model`, such as `times`, `scheme` and `initial_state`.
    """
    steady = keywords.get("times") is None
    if steady and capacity is not None:
        raise InputError("capacity is for a model in time. Give times too, or leave it out.")
    if steady and is_zero(reaction):
        require_support(values, "value")
    if axisymmetric:
        low, high = bounding_box(domain.mesh)[:, 0]
        if domain.dim == 3 or low < -1e-9 * (high - low):  # a mesher rounds the nodes on the axis
            raise InputError(
                "An axisymmetric mesh has one or two axes, and its radius x is not negative."
            )
    r = SpatialCoordinate(domain.mesh)[0] if axisymmetric else 1
    plain = steady and is_zero(reaction)
    exact = rule(domain, degree, parameter_degree) if plain else 2 * degree + parameter_degree
    dx, fine = domain.dx(degree=exact + axisymmetric), 2 * degree + 3

    def residual(u: Expr, v: Expr, known: Known) -> Form:
        inside = known(conductivity, "The conductivity") * dot(grad(u), grad(v))
        if not steady:
            inside += known(1.0 if capacity is None else capacity, "The capacity") * dt(u) * v
        if not is_zero(reaction):
            inside += known(reaction, "The reaction") * u * v
        form = r * inside * dx - r * known(source, "The source") * v * domain.dx(degree=fine)
        for name, flux in (fluxes or {}).items():
            form -= r * known(flux, f"The flux on '{name}'") * v * domain.ds(name, degree=fine)
        return form

    return formula_model(
        residual,
        domain,
        unknowns,
        parameter_space,
        parameter_degree,
        (conductivity, capacity),
        state=lagrange_space(domain, degree),
        bcs=[domain.dirichlet(name, value) for name, value in (values or {}).items()],
        **keywords,
    )
