"""Diffusion whose coefficient is known by its logarithm, and sine modes for that field."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from ufl import Form, dot, exp, grad
from ufl.core.expr import Expr

from fem_inverse.arrays import Array
from fem_inverse.errors import require_count, require_number
from fem_inverse.mesh.domain import Domain
from fem_inverse.pde.model import Model
from fem_inverse.physics.setting import lagrange_space


def log_diffusion(domain: Domain, *, degree: int = 1) -> Model:
    """The model -div(exp(m) grad u) = 0, whose parameter is the field m.

    u = x on the boundaries "left" and "right", and there is no flux through the others. `degree`
    is that of the Lagrange elements of u and m.
    """
    V = lagrange_space(domain, degree)
    dx = domain.dx(degree=3 * degree - 1)

    def residual(u: Expr, m: Expr, v: Expr) -> Form:
        return exp(m) * dot(grad(u), grad(v)) * dx

    bcs = [domain.dirichlet(["left", "right"], "x")]
    return Model(residual, state=V, parameter=V, bcs=bcs, name="m")


def sine_modes(count: int) -> list[Callable[[Array], Array]]:
    """The functions sin(pi i x) sin(pi j y) for i, j = 1 to `count`, with j running fastest."""
    return [partial(_sine, i, j) for i, j in _frequencies(count)]


def sine_prior(count: int, scale: float) -> Array:
    """The diagonal of a precision for `sine_modes`: scale (pi^2 (i^2 + j^2) + 10)^2."""
    scale = require_number("The scale of the prior", scale, zero=True)
    return np.array([scale * (np.pi**2 * (i**2 + j**2) + 10) ** 2 for i, j in _frequencies(count)])


def _sine(i: int, j: int, x: Array) -> Array:
    return np.sin(np.pi * i * x[0]) * np.sin(np.pi * j * x[1])


def _frequencies(count: int) -> list[tuple[int, int]]:
    count = require_count("The count of modes", count, least=1)
    return list(product(range(1, count + 1), range(1, count + 1)))
