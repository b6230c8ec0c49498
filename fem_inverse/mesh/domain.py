"""A mesh with named boundaries and regions, and the box as the simplest one."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from numbers import Integral
from typing import Any, Self
from weakref import WeakKeyDictionary

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import CellType, Mesh, MeshTags
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array, Indices
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError, finite_array, real_array, require_choice
from fem_inverse.fem.blocks import BoundarySpace, RegionSpace
from fem_inverse.fem.dirichlet import Dirichlet
from fem_inverse.fem.expressions import FieldLike, is_sequence
from fem_inverse.fem.spaces import accumulated, bounding_box, components
from fem_inverse.mesh.conditions import is_condition, meeting
from fem_inverse.mesh.grading import Spacing, graded_nodes
from fem_inverse.mesh.partition import partitioner
from fem_inverse.parallel import concatenate, shared_comm

type Name = str | int
type Groups = Mapping[str, tuple[int, ...]]

MAX_CELLS = 50_000_000
"""For each rank, the most cells of a box or a refinement. More is taken for a typing error."""

# For each dimension: the low and the high side along each axis.
_SIDES = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}
# For each dimension: the cell types, default first, and how many fill one division of a box.
_CELLS = {
    1: {"interval": 1},
    2: {"triangle": 2, "quadrilateral": 1},
    3: {"tetrahedron": 6, "hexahedron": 1},
}

# The names outlive their `Domain`, which refers to the mesh and would keep it alive here.
_NAMES: WeakKeyDictionary[Mesh, tuple[MeshTags, MeshTags, Groups, Groups]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False)
class Domain:
    """A mesh whose groups of facets (`boundaries`) and of cells (`regions`) have names.

    Groups may overlap: each combination of groups that occurs has a tag value of its own, and
    `boundaries` and `regions` map a name to the values that make it up. The boundary "all" is
    the whole exterior. Methods communicate only where they say so.
    """

    mesh: Mesh
    facet_tags: MeshTags
    cell_tags: MeshTags
    boundaries: Groups
    regions: Groups

    def __post_init__(self) -> None:
        _NAMES[self.mesh] = self.facet_tags, self.cell_tags, self.boundaries, self.regions

    @classmethod
    def of(cls, mesh: Mesh) -> Self:
        """A mesh with the names that it was given last, or else those of a box. Collective."""
        return cls(mesh, *_NAMES[mesh]) if mesh in _NAMES else cls.from_mesh(mesh)

    @classmethod
    def from_mesh(
        cls,
        mesh: Mesh,
        *,
        boundaries: Mapping[str, Indices] | None = None,
        regions: Mapping[str, Indices] | None = None,
    ) -> Self:
        """Name the parts of a DOLFINx mesh. Collective.

        Parameters
        ----------
        boundaries, regions : mapping, optional
            Local indices of the facets and of the cells in each group, with the same names on
            every rank. Groups that are empty on all ranks are left out. Without `boundaries`,
            the sides of the bounding box that have facets are named as in `box`.
        """
        if boundaries and "all" in boundaries:
            raise InputError("The boundary 'all' is the whole exterior. Choose another name.")
        dim = mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        mesh.topology.create_connectivity(dim, dim)
        exterior = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        facets = {**(boundaries or _sides(mesh, exterior)), "all": exterior}
        facet_tags, facet_groups = _tag(mesh, dim - 1, facets)
        cell_tags, cell_groups = _tag(mesh, dim, regions or {})
        return cls(mesh, facet_tags, cell_tags, facet_groups, cell_groups)

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return int(self.mesh.topology.dim)

    def dx(self, *names: Name, degree: int | None = None) -> ufl.Measure:
        """The measure on the union of the regions, or on all cells, of quadrature `degree`."""
        return self._measure("dx", self.cell_tags, _values("region", self.regions, names), degree)

    def ds(self, *names: Name, degree: int | None = None) -> ufl.Measure:
        """The measure on the exterior facets of the boundaries, or on the whole exterior."""
        exterior = self._exterior
        for name in names:
            if exterior.isdisjoint(_values("boundary", self.boundaries, [name])):
                raise InputError(
                    f"The boundary '{name}' lies inside the mesh, so it cannot carry a boundary "
                    "load or flux. Choose a boundary on the outside, or integrate with dS."
                )
        values = exterior.intersection(_values("boundary", self.boundaries, names))
        return self._measure("ds", self.facet_tags, values, degree)

    def dS(self, *names: Name, degree: int | None = None) -> ufl.Measure:
        """The measure on the interior facets of the boundaries, or on all interior facets."""
        values = _values("boundary", self.boundaries, names)
        if names and values <= self._exterior:
            doubt(
                self.mesh.comm,
                "dS is zero on %s, where all facets lie on the outside of the mesh. Integrate "
                "with ds.",
                ", ".join(f"'{name}'" for name in names),
            )
        return self._measure("dS", self.facet_tags, values, degree)

    def facets(self, *names: Name) -> Indices:
        """Sorted local indices of the boundaries' facets, or the exterior's, with ghosts."""
        values = _values("boundary", self.boundaries, names) if names else self._exterior
        return _find(self.facet_tags, values)

    def cells(self, *names: Name) -> Indices:
        """Sorted local indices of the regions' cells, or of all cells, with ghosts."""
        if names:
            return _find(self.cell_tags, _values("region", self.regions, names))
        index_map = self.mesh.topology.index_map(self.dim)
        return np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)

    def dirichlet(
        self,
        where: Name | Sequence[Name] | Callable[[Array], ArrayLike] | None = None,
        value: FieldLike = 0.0,
        *,
        point: ArrayLike | None = None,
        sub: str | int | Sequence[str | int] = (),
    ) -> Dirichlet:
        """Prescribe the state on one boundary or several, where a condition holds, or at a point.

        Parameters
        ----------
        where
            Names of boundaries; or a condition, as the formula "x < 0.5" or a callable of points
            with shape (3, n). It picks the exterior facets all of whose vertices meet it or, if
            there are none, whatever else does. A condition makes this call collective.
        value
            A number, a formula, a UFL expression, a callable of x or `PointData`; or a sequence
            with one of these for each component, where None leaves the component free. A formula
            may use the names of the model's parameters.
        point : array_like, shape (dim,)
            In place of `where`. The node nearest to it is held.
        sub
            The part of the state to hold: the number of a sub-space, the name of a block, or a
            sequence that leads further down.
        """
        path = (sub,) if isinstance(sub, str | int | np.integer) else tuple(sub)
        if point is None and is_sequence(where) and any(isinstance(x, float) for x in where):
            where, point = None, where
        if point is not None:
            place = np.atleast_1d(finite_array("point", point))
            if where is not None or place.shape != (self.mesh.geometry.dim,):
                raise InputError(
                    f"Give either where, or a point of {self.mesh.geometry.dim} coordinates."
                )
            return Dirichlet(self.facets()[:0], value, f"{place.tolist()}", point=place, sub=path)
        if callable(where) or (isinstance(where, str) and is_condition(where, self.boundaries)):
            dim, entities = meeting(self.mesh, where)
            label = where if isinstance(where, str) else "the condition"
            return Dirichlet(entities, value, label, None if dim == self.dim - 1 else dim, sub=path)
        names = _names(where, "A Dirichlet condition")
        return Dirichlet(self.facets(*names), value, label=", ".join(names), sub=path)

    def boundary_space(
        self, where: Name | Sequence[Name], element: Any = ("P", 1)
    ) -> BoundarySpace:
        """The space of a parameter that has unknowns on some boundaries only. Collective.

        `element` is as in ``dolfinx.fem.functionspace``: continuous Lagrange, or of degree 0 for a
        value on each cell that touches the boundary.
        """
        names = _names(where, "A boundary space")
        space = fem.functionspace(self.mesh, element)
        chosen = space.ufl_element()
        cellwise = chosen.embedded_superdegree == 0 and not (chosen.is_real or chosen.is_mixed)
        if not (cellwise or chosen in ufl.H1) or not all(p.nodal for p in components(space)):
            raise InputError(
                f"A boundary space needs a continuous Lagrange element, or degree 0, not {chosen}."
            )
        return BoundarySpace(space, self.facets(*names), self.ds(*names), ", ".join(names))

    def region_space(self, *names: Name) -> RegionSpace:
        """The space of a parameter with one number for each of these regions, or all. Collective.

        It is zero in other cells. The regions must not overlap.
        """
        tags = {str(n): _values("region", self.regions, [n]) for n in names or self.regions}
        if not tags:
            raise InputError("The mesh has no named regions. Give Domain.from_mesh its regions.")
        for first, second in combinations(tags, 2):
            if tags[first] & tags[second]:
                raise InputError(
                    f"The regions '{first}' and '{second}' overlap, so a cell would have two "
                    "numbers. Name regions that do not."
                )
        cells = {name: self.cells(name) for name in tags}
        return RegionSpace(fem.functionspace(self.mesh, ("DG", 0)), cells)

    def __repr__(self) -> str:
        count = self.mesh.topology.index_map(self.dim).size_global
        return (
            f"Domain({count} {self.mesh.topology.cell_name()} cells, "
            f"boundaries={list(self.boundaries)}, regions={list(self.regions)})"
        )

    @property
    def _exterior(self) -> set[int]:
        """The tag values of the exterior facets, of which a closed surface has none."""
        return set(self.boundaries.get("all", ()))

    def _measure(
        self, kind: str, tags: MeshTags, values: Iterable[int], degree: int | None
    ) -> ufl.Measure:
        return ufl.Measure(
            kind,
            domain=self.mesh,
            subdomain_id=tuple(sorted(values)) or "everywhere",
            subdomain_data=tags,
            metadata=None if degree is None else {"quadrature_degree": degree},
        )


def box(
    corners: ArrayLike,
    cells: int | Sequence[int],
    cell: str | None = None,
    *,
    spacing: Spacing | Sequence[Spacing] = "uniform",
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Domain:
    """A mesh of an interval, a rectangle or a cuboid. Collective.

    The sides are left and right (x), bottom and top (y in 2D, z in 3D), and front and back
    (y in 3D).

    Parameters
    ----------
    corners : array_like, shape (2, dim)
        The lowest and the highest corner, such as ``[[0, 0], [1, 1]]``.
    cells : int or sequence of int
        Divisions along every axis, or along each. Each rank may get up to `MAX_CELLS` cells.
    cell : str, optional
        "interval", "triangle" or "tetrahedron" by default; "quadrilateral" or "hexahedron".
    spacing : "uniform", "geometric" or float, or one for each axis
        A number is the factor by which each cell is longer than the one before. With "geometric"
        the coordinates themselves grow by one factor, as suits the distance from a well.
    """
    points = _corners(corners)
    dim = points.shape[1]
    divisions = _divisions(cells, dim)
    cell = next(iter(_CELLS[dim])) if cell is None else cell
    require_choice(f"{dim}D cell type", cell, _CELLS[dim])
    count = math.prod(divisions) * _CELLS[dim][cell]
    if count > MAX_CELLS * comm.size:
        raise InputError(
            f"cells = {divisions} makes {count:,} cells, and the limit is {MAX_CELLS:,} for each "
            "rank. Use fewer, or more ranks."
        )
    if np.any((points[1] - points[0]) / divisions < 1e-12 * np.abs(points).max(axis=0)):
        raise InputError(
            f"The cells of the box {points.tolist()} are too small to tell apart so far from the "
            "origin. Move the origin nearer to the box."
        )
    nodes = graded_nodes(points, divisions, spacing)
    deal = partitioner(shared_comm(comm), count)
    if dim == 1:
        mesh = dolfinx.mesh.create_interval(comm, divisions[0], points[:, 0], partitioner=deal)
    else:
        create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
        mesh = create(comm, list(points), divisions, CellType[cell], partitioner=deal)
    for axis, own in nodes.items():
        x, (low, high) = mesh.geometry.x[:, axis], points[:, axis]
        x[:] = own[np.rint((x - low) / (high - low) * divisions[axis]).astype(int)]
    return Domain.from_mesh(mesh)


def _corners(corners: ArrayLike) -> Array:
    points = real_array("The corners of a box", corners).copy()
    if points.shape == (2,):
        points = points[:, None]
    if points.shape not in [(2, 1), (2, 2), (2, 3)] or not np.isfinite(points).all():
        raise InputError(
            "A box needs two corners of 1, 2 or 3 finite coordinates, such as [[0, 0], [1, 1]], "
            f"not {corners!r}."
        )
    if np.any(points[0] >= points[1]):
        raise InputError(
            f"The box {points.tolist()} is empty. Give the lowest corner and then the highest, "
            "such as [[xmin, ymin], [xmax, ymax]]."
        )
    return points


def _divisions(cells: Any, dim: int) -> list[int]:
    counts = list(cells) if isinstance(cells, Iterable) else [cells] * dim
    whole = all(isinstance(n, int | np.integer) and not isinstance(n, bool) for n in counts)
    if len(counts) != dim or not whole or min(counts) < 1:
        raise InputError(
            "cells must be a positive whole number, or one for each axis of the box, such as "
            f"{[16] * dim}, not {cells!r}."
        )
    return [int(n) for n in counts]


def _sides(mesh: Mesh, exterior: Indices) -> dict[str, Indices]:
    """Those of the exterior facets that lie on each side of the bounding box."""
    corners = bounding_box(mesh)
    x = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, mesh.topology.dim - 1, exterior)]
    rounding = 8 * np.finfo(x.dtype).eps * np.abs(corners).max(axis=0)
    tolerance = 1e-9 * (corners[1] - corners[0]) + rounding
    return {
        name: exterior[np.all(np.abs(x[..., axis] - end) <= tolerance[axis], axis=1)]
        for axis, names in enumerate(_SIDES[mesh.geometry.dim])
        for name, end in zip(names, corners[:, axis], strict=True)
    }


def _tag(mesh: Mesh, dim: int, groups: Mapping[str, Indices]) -> tuple[MeshTags, Groups]:
    """Give each combination of groups one tag value, the same on any number of ranks."""
    # One rank that lists an entity is enough: its owner and all its ghosts then learn of it.
    flags = la.vector(mesh.topology.index_map(dim), dtype=np.int32)
    member = np.zeros((len(flags.array), len(groups)), dtype=bool)
    for column, name in enumerate(groups):
        member[groups[name], column] = True
        member[:, column] = accumulated(flags, member[:, column]) > 0
    entities = np.flatnonzero(member.any(axis=1)).astype(np.int32)
    local, inverse = np.unique(member[entities], axis=0, return_inverse=True)
    combinations = np.unique(concatenate(shared_comm(mesh.comm), local), axis=0)
    value_of = {row.tobytes(): value for value, row in enumerate(combinations, start=1)}
    values = np.array([value_of[row.tobytes()] for row in local], dtype=np.int32)[inverse.ravel()]
    parts = {
        name: tuple((np.flatnonzero(column) + 1).tolist())
        for name, column in zip(groups, combinations.T, strict=True)
    }
    tags = dolfinx.mesh.meshtags(mesh, dim, entities, values)
    return tags, {str(name): parts[name] for name in groups if parts[name]}


def _names(where: Any, what: str) -> list[str]:
    if where is None or not (names := [where] if isinstance(where, str | Integral) else [*where]):
        raise InputError(f"{what} needs a boundary. Name one, such as 'all'.")
    return [*map(str, names)]


def _values(kind: str, groups: Groups, names: Sequence[Name]) -> set[int]:
    for name in names:
        require_choice(kind, str(name), groups)
    return {value for name in names for value in groups[str(name)]}


def _find(tags: MeshTags, values: set[int]) -> Indices:
    return tags.indices[np.isin(tags.values, list(values))]
