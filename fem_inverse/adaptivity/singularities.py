"""What one more degree does not see of an error: that at corners, tips and measured points.

There a higher degree gains little, and only smaller cells help. So the solution of the higher
degree is found once more, with the cells at those vertices cut again and again. The goal's move is
part of the estimate. All calls are collective.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fem_inverse.adaptivity.kkt import KKTPoint
from fem_inverse.adaptivity.refined_mesh import RefinedMesh
from fem_inverse.arrays import Array
from fem_inverse.fem.spaces import accumulated, cell_geometry, owned_cells, sizes
from fem_inverse.parallel import concatenate, global_sum

_ALIKE = 1 - 1e-6  # for shares that differ only by rounding
_STANDS_OUT = 2.0  # times the mean share
_MATTERS = 0.02  # of the largest peak; and for all together, of the estimate
_SINGULAR = 0.3
_MOST = 32  # peaks
_DEPTH = 3  # refinements


class Peaks(NamedTuple):
    """Some vertices, and the sizes of their shares."""

    vertices: Array
    shares: Array

    def beside(self, points: Array) -> "Peaks":
        """With those at which a goal reads the state."""
        return Peaks(np.vstack([self.vertices, points]), np.r_[self.shares, np.zeros(len(points))])

    def singular(self, move: float, estimate: float) -> "Peaks":
        """The highest, if smaller cells there have moved the goal as a singularity does."""
        high = self.shares > _SINGULAR * self.shares.max(initial=0)
        high &= abs(move) > _SINGULAR * max(abs(estimate), self.shares[high].sum())
        return Peaks(self.vertices[high], self.shares[high])


def peaks(shares: fem.Function, estimate: float) -> Peaks:
    """The vertices whose shares stand out and top their neighbours', on every rank."""
    space, comm = shares.function_space, shares.function_space.mesh.comm
    (owned, count), corners = sizes(space), space.dofmap.list[owned_cells(space.mesh)]
    every = abs(shares.x.array)
    lower = corners[every[corners] < _ALIKE * every[corners].max(axis=1, keepdims=True)]
    topped = accumulated(shares.copy().x, np.bincount(lower, minlength=len(every)))[:owned] > 0
    high = ~topped & (every[:owned] > _STANDS_OUT * global_sum(comm, every[:owned]) / count)
    points = space.tabulate_dof_coordinates()[:owned, : space.mesh.geometry.dim]
    values, points = concatenate(comm, every[:owned][high]), concatenate(comm, points[high])
    least = max(np.sort(values)[-_MOST:].min(initial=np.inf), _MATTERS * values.max(initial=0))
    chosen = values >= _ALIKE * least
    chosen &= values[chosen].sum() > _MATTERS * abs(estimate)
    return Peaks(points[chosen], values[chosen])


def cells_at(mesh: Mesh, vertices: Array) -> Array:
    """This rank's cells whose bounding boxes hold one of these vertices, or other points."""
    corners = cell_geometry(mesh, owned_cells(mesh))
    low, high = corners.min(axis=1), corners.max(axis=1)
    middle, reach = (low + high) / 2, (high - low) * (0.5 + 1e-6)
    holds = [(abs(point - middle) <= reach).all(axis=1) for point in vertices]
    return np.flatnonzero(np.any(holds, axis=0)).astype(np.int32)


def graded(
    meshes: Sequence[RefinedMesh], vertices: Array, *, nested: bool = False
) -> list[RefinedMesh]:
    """With further meshes after the last, each with smaller cells at the vertices."""
    found = [*meshes]
    for _ in range(_DEPTH if len(vertices) else 0):
        found.append(found[-1].refined(cells_at(found[-1].mesh, vertices), nested=nested))
    return found


def deepened(point: KKTPoint, vertices: Array, free: Array) -> KKTPoint:
    """After one Newton step on a mesh that is graded towards the vertices."""
    return point.carried(graded([point.kkt.refined_mesh], vertices, nested=True)[1:]).stepped(free)
