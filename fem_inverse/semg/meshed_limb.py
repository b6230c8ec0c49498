"""A limb of the user's own shape, and coordinates along its skin."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import dolfinx.mesh
import numpy as np
from dolfinx.geometry import compute_distance_gjk
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array, require_number
from fem_inverse.fem.spaces import owned_cells
from fem_inverse.mesh.domain import Domain
from fem_inverse.mesh.files import read_mesh
from fem_inverse.parallel import concatenate, global_any
from fem_inverse.semg.electrodes import Electrodes
from fem_inverse.semg.limb import Conductivity, as_conductivity
from fem_inverse.semg.placement import SNAP, require_apart, require_near

TISSUES = ("muscle", "fat", "bone")
_SAMPLES = 32  # of each disc


@dataclass(frozen=True, eq=False, init=False)
class MeshedLimb:
    """Tetrahedra in metres, with the regions muscle and maybe fat and bone, and the boundary skin.

    Parameters
    ----------
    mesh : path or Domain
    axis : array_like
        The direction of the muscle's fibres.
    snap : float
        How far an electrode, given as a point in space, may be moved to reach the skin.
    """

    mesh: Any
    axis: Array
    snap: float
    conductivity: Conductivity

    def __init__(
        self,
        mesh: str | os.PathLike[str] | Domain,
        *,
        axis: ArrayLike = (1, 0, 0),
        snap: float = SNAP,
        conductivity: Conductivity | Mapping[str, float] | None = None,
    ) -> None:
        along = real_array("The limb's axis", axis)
        if along.shape != (3,) or not 0 < np.linalg.norm(along) < np.inf:
            raise InputError(f"The limb's axis must be a direction of 3 numbers, not {axis!r}.")
        vars(self).update(
            mesh=mesh,
            axis=along / np.linalg.norm(along),
            snap=require_number("snap", snap),
            conductivity=as_conductivity(conductivity),
        )

    def domain(self, comm: MPI.Intracomm) -> Domain:
        """The mesh, checked. Collective."""
        given = isinstance(self.mesh, Domain)
        domain = self.mesh if given else read_mesh(self.mesh, straight=True, comm=comm)
        mesh = domain.mesh
        if mesh.topology.cell_name() != "tetrahedron" or mesh.geometry.cmaps[0].degree > 1:
            raise InputError("The limb's mesh must be of tetrahedra with straight edges.")
        if "muscle" not in domain.regions or "skin" not in domain.boundaries:
            raise InputError(
                "The limb's mesh needs a physical volume 'muscle' and a physical surface 'skin'. "
                f"It has: {', '.join([*domain.regions, *domain.boundaries])}."
            )
        cells = np.concatenate([domain.cells(name) for name in TISSUES if name in domain.regions])
        counts = np.bincount(cells, minlength=len(owned_cells(mesh)))[owned_cells(mesh)]
        if global_any(mesh.comm, counts != 1):
            raise InputError("Each cell of the limb must be in just one of: muscle, fat, bone.")
        return domain


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinates along the skin under a grid: a cylinder fitted to it, and a quadratic bulge.

    The rows of `frame` are the axis and the directions across and outwards. `origin` lies on the
    cylinder's axis. The bulge is constant beyond `extent`, the corners of the grid.
    """

    frame: Array
    origin: Array
    radius: Array
    bulge: Array
    extent: Array

    @classmethod
    def fitted(cls, axis: Array, outward: Array, centres: Array, skin: Array) -> Self:
        out = outward - axis * (outward @ axis)
        if np.linalg.norm(out) < 0.1 * np.linalg.norm(outward):
            raise InputError("The limb's axis points out of the skin. Give the fibres' direction.")
        out /= np.linalg.norm(out)
        frame, middle = np.array([axis, np.cross(out, axis), out]), centres.mean(axis=0)
        _, y, z = frame @ (skin - middle).T
        # The circle k (y^2 + z^2) + b y + c + z = 0, which tends to a line as k falls to 0.
        k, b, c = np.linalg.lstsq(np.c_[y**2 + z**2, y, 1 + 0 * y], -z)[0]
        k = max(k, 0.05)
        radius = np.sqrt(1 + b**2 - 4 * k * c) / (2 * k)
        origin = middle - [0, b, 1] @ frame / (2 * k)
        plain = cls(frame, origin, radius, np.zeros(6), np.zeros((2, 2)))
        x, y, depth = plain.from_space(skin).T
        bulge = np.linalg.lstsq(_powers(x, y), -depth, rcond=1e-8)[0]
        return cls(frame, origin, radius, bulge, np.array([[x.min(), x.max()], [y.min(), y.max()]]))

    @property
    def axis(self) -> Array:
        return np.asarray(self.frame[0])

    def _skin(self, x: Array, y: Array) -> Array:
        return self.radius + _powers(x.clip(*self.extent[0]), y.clip(*self.extent[1])) @ self.bulge

    def to_space(self, places: ArrayLike) -> Array:
        """From x and y along the skin and the depth below it, to points. Shapes (..., 3)."""
        x, y, depth = np.moveaxis(np.asarray(places, dtype=float), -1, 0)
        angle, r = y / self.radius, self._skin(x, y) - depth
        return self.origin + np.stack([x, r * np.sin(angle), r * np.cos(angle)], -1) @ self.frame

    def from_space(self, points: ArrayLike) -> Array:
        """The inverse of `to_space`."""
        x, across, out = np.moveaxis((np.asarray(points) - self.origin) @ self.frame.T, -1, 0)
        y = self.radius * np.arctan2(across, out)
        return np.stack([x, y, self._skin(x, y) - np.hypot(across, out)], axis=-1)


def _powers(x: Array, y: Array) -> Array:
    return np.stack([1 + 0 * x, x, y, x * x, x * y, y * y], axis=-1)


def place_on_mesh(
    limb: MeshedLimb, domain: Domain, electrodes: Electrodes
) -> tuple[Chart, Array, Array]:
    """The chart, each electrode's centre on the skin, and points that fill its disc. Collective."""
    if electrodes.positions.shape[1] != 3:
        raise InputError("On your own mesh, give the electrodes as points: x, y and z.")
    skin = _Skin(domain)
    centres, normals = skin.nearest(electrodes.positions)
    distances = np.linalg.norm(centres - electrodes.positions, axis=1)
    require_near(electrodes.names, distances, limb.snap)
    require_apart(electrodes.names, centres, electrodes.radius)

    def discs(radius: float) -> Array:
        """A sunflower pattern, in opposite pairs so that its mean is the centre."""
        turn = np.arange(_SAMPLES // 2) + 0.5
        flat = radius * np.sqrt(turn / len(turn)) * np.exp(1j * np.pi * (3 - 5**0.5) * turn)
        first = np.cross(normals, np.eye(3)[abs(normals).argmin(axis=1)])
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        offsets = flat.real[:, None, None] * first + flat.imag[:, None, None] * np.cross(
            normals, first
        )
        points = (centres + np.concatenate([offsets, -offsets])).transpose(1, 0, 2)
        return skin.nearest(points.reshape(-1, 3))[0].reshape(points.shape)

    around = discs(max(electrodes.radius, 0.006)).reshape(-1, 3)
    outward = normals.mean(axis=0) if np.linalg.norm(normals.mean(axis=0)) > 0.2 else normals[0]
    return Chart.fitted(limb.axis, outward, centres, around), centres, discs(electrodes.radius)


class _Skin:
    """Its triangles, on every rank."""

    def __init__(self, domain: Domain) -> None:
        mesh, owned = domain.mesh, domain.mesh.topology.index_map(2).size_local
        facets = domain.facets("skin")[domain.facets("skin") < owned]
        corners = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, 2, facets)]
        links = mesh.topology.connectivity(2, 3)
        inside = dolfinx.mesh.compute_midpoints(mesh, 3, links.array[links.offsets[facets]])
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals *= np.sign((normals * (corners[:, 0] - inside)).sum(axis=1, keepdims=True))
        self._corners, self._normals = (concatenate(mesh.comm, x) for x in (corners, normals))
        self._tree = KDTree(self._corners.mean(axis=1))

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """The nearest points of the skin, and the outward normals around them."""
        near = self._tree.query(points, k=range(1, min(12, len(self._corners)) + 1))[1]
        gaps = np.array(
            [
                [compute_distance_gjk(self._corners[k], point[None]) for k in triangles]
                for point, triangles in zip(np.ascontiguousarray(points), near, strict=True)
            ]
        )
        best = gaps[np.arange(len(points)), np.linalg.norm(gaps, axis=2).argmin(axis=1)]
        normals = self._normals[near[:, :6]].sum(axis=1)
        return points + best, normals / np.linalg.norm(normals, axis=1, keepdims=True)
