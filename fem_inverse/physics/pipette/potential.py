"""The potential of one design, resolved finely enough for its peak and its activated area."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from fem_inverse.arrays import Array
from fem_inverse.fem.forms import compile_form
from fem_inverse.mesh.domain import Domain
from fem_inverse.parallel import from_root, global_sum
from fem_inverse.physics.pipette.constants import Constants
from fem_inverse.physics.pipette.forms import control_problem
from fem_inverse.results.fields import gather_grid

# The four straight triangles between the six nodes of a quadratic one.
_QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]


@dataclass(frozen=True, eq=False)
class Potential:
    """Values on triangles of the right half, and figures of the whole. Alike on all ranks."""

    points: Array
    triangles: Array
    values: Array
    peak: float
    activated_area: float
    misfit: float


def potential(pipette: Constants, control: Array, domain: Domain) -> Potential:
    """Solve for a fixed design with quadratic elements. Collective."""
    model = control_problem(pipette, len(control) // 2, domain, degree=2).model
    u = model.solve(control) if len(control) else model.solve()
    squared = (u - fem.Constant(domain.mesh, pipette.target)) ** 2 * domain.dx("region")
    misfit = global_sum(model.comm, fem.assemble_scalar(compile_form(squared)))
    grid = gather_grid({"u": u})

    def measure() -> Potential:
        assert grid is not None
        points, values = grid.points[:, :2], grid.point_data["u"]
        triangles = grid.cells[:, _QUARTERS].reshape(-1, 3)
        x, y = points[triangles].mean(axis=1).T
        width, below, above = pipette.region
        inside = triangles[(x < width) & (-below < y) & (y < above)]
        area = 2 * area_above(points[inside], values[inside], pipette.threshold)
        return Potential(points, triangles, values, float(values.max()), area, misfit)

    return from_root(model.comm, measure)


def area_above(corners: Array, values: Array, level: float) -> float:
    """The exact area on which a function, linear on each triangle, exceeds `level`."""
    low, middle, high = np.sort(values - level, axis=1).T
    with np.errstate(divide="ignore", invalid="ignore"):
        one_above = high**2 / ((high - low) * (high - middle))
        two_above = 1 - low**2 / ((high - low) * (middle - low))
    fractions = np.select([high <= 0, low >= 0, middle <= 0], [0, 1, one_above], two_above)
    return float(fractions @ abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2)
