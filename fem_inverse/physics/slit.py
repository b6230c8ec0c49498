"""Boundary control on a square with a slit, whose tip makes the state singular."""

from numbers import Real
from typing import Any

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl import Form, dot, grad, pi, sin
from ufl.core.expr import Expr

from fem_inverse.adaptivity.problem import ControlProblem
from fem_inverse.errors import InputError, require_choice, require_count, require_number
from fem_inverse.mesh.domain import Domain
from fem_inverse.mesh.partition import partitioner
from fem_inverse.parallel import shared_comm
from fem_inverse.pde.model import Model
from fem_inverse.physics.setting import lagrange_space

# The cells of one square, by its corners: lower left, lower right, upper left, upper right.
_CORNERS = {"triangle": [[0, 1, 3], [0, 2, 3]], "quadrilateral": [[0, 1, 2, 3]]}
_MAX_DIVISIONS = 2048


def slit(
    *,
    sigma: float = 1.0,
    alpha: float = 0.0,
    reaction: float = 0.0,
    slit_length: float = 0.5,
    degree: int = 1,
    cells: int = 4,
    cell: str = "triangle",
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> ControlProblem:
    """The slit problem of Carraro, Dörsam, Frei and Schwarz (arXiv 1706.00632). Collective.

    With w = sin(pi x) sin(pi y), on the unit square cut along x = 1/2 from the bottom::

        -sigma lap(u) + reaction u^2 = 2 pi^2 w
        sigma du/dn = -q^2 pi sin(pi x) on the top, and u = 0 on the other sides and the slit

    The objective is |u - w/sigma|^2 / 2 + alpha q^2 / 2, and the goal is q^2. Start from q = 1:
    q = 0 is a stationary point too.

    Parameters
    ----------
    slit_length : float
        Between 0 and 1.
    degree : int
        Of the Lagrange elements.
    cells : int
        Divisions of each side in the first mesh, an even number.
    cell : "triangle" or "quadrilateral"

    Examples
    --------
    >>> result = adapt(*slit(), initial=1.0, tolerance=1e-3)
    """
    values = [
        require_number("sigma", sigma),
        require_number("alpha", alpha, zero=True),
        require_number("reaction", reaction, zero=True),
    ]
    domain = slit_square(slit_length, cells, cell, comm)
    V = lagrange_space(domain, degree)
    conductivity, price, c = (fem.Constant(domain.mesh, value) for value in values)
    dx, ds = domain.dx(degree=2 * degree + 2), domain.ds("top", degree=2 * degree + 2)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    w = sin(pi * x) * sin(pi * y)

    def residual(u: Expr, q: Expr, v: Expr) -> Form:
        form = (conductivity * dot(grad(u), grad(v)) - 2 * pi**2 * w * v) * dx
        form += q[0] ** 2 * pi * sin(pi * x) * v * ds
        return form + c * u**2 * v * dx if reaction else form

    def objective(u: Expr, q: Expr) -> Any:
        misfit = (u - w / conductivity) ** 2 / 2 * dx
        return (misfit, price / 2 * q[0] ** 2) if alpha else misfit

    def goal(u: Expr, q: Expr) -> Any:
        return q[0] ** 2

    bcs = [domain.dirichlet(["left", "right", "bottom", "slit"], 0.0)]
    return ControlProblem(Model(residual, state=V, parameter=1, bcs=bcs, name="q"), objective, goal)


def slit_square(length: float, cells: int, cell: str, comm: MPI.Intracomm) -> Domain:
    """The unit square with the boundaries left, right, bottom, top and slit (both banks)."""
    if not (isinstance(length, Real) and 1e-6 <= length <= 1 - 1e-6):
        raise InputError(f"slit_length must lie between 0 and 1, such as 0.5, not {length!r}.")
    if require_count("cells", cells, least=2) % 2 or cells > _MAX_DIVISIONS:
        raise InputError(
            f"cells must be even, so that the slit lies on edges, and at most {_MAX_DIVISIONS}, "
            f"not {cells}."
        )
    require_choice("cell type", cell, _CORNERS)
    points, squares = _slit_grid(length, cells)
    corners = squares[:, _CORNERS[cell]].reshape(-1, len(_CORNERS[cell][0]))
    deal = partitioner(shared_comm(comm), len(corners))
    if comm.rank > 0:
        points, corners = points[:0], corners[:0]
    geometry = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(2,)))
    mesh = dolfinx.mesh.create_mesh(shared_comm(comm), corners, geometry, points, deal)

    def along(axis: int, value: float) -> Any:
        return dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[axis] == value)

    lines = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1), "slit": (0, 0.5)}
    boundaries = {name: along(*line) for name, line in lines.items()}
    return Domain.from_mesh(mesh, boundaries=boundaries)


def _slit_grid(length: float, n: int) -> tuple[Any, Any]:
    """The points, with those below the tip doubled, and the four corners of each square."""
    middle, tip = n // 2, int(np.clip(round(length * n), 1, n - 1))
    heights = np.interp(np.arange(n + 1), [0, tip, n], [0, length, 1])
    grid = np.stack(np.meshgrid(np.arange(n + 1) / n, heights), axis=-1)
    points = np.concatenate([grid.reshape(-1, 2), grid[:tip, middle]])

    node = np.arange((n + 1) ** 2, dtype=np.int64).reshape(n + 1, n + 1)
    from_right = node.copy()
    from_right[:tip, middle] = node.size + np.arange(tip)
    corners = [from_right[:-1, :-1], node[:-1, 1:], from_right[1:, :-1], node[1:, 1:]]
    return points, np.stack(corners, axis=-1).reshape(-1, 4)
