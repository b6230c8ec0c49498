"""The nodes of a mesh as places for sensors: which, how large, and next to which others."""

from math import factorial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from fem_inverse.arrays import Array, as_xyz, describe_box
from fem_inverse.errors import InputError, unknown
from fem_inverse.fem.points import cell_volumes
from fem_inverse.fem.spaces import Component, bounding_box, global_indices, new_vector, sizes
from fem_inverse.io.formulas import Formula
from fem_inverse.mesh.domain import Domain
from fem_inverse.parallel import collective_errors, global_any


class Sites(NamedTuple):
    """This rank's candidate places. `observer` reads the field there, or lists their unknowns."""

    observer: PETSc.Mat | Array
    points: Array
    volumes: Array
    spacing: Array
    neighbours: csr_array | None = None


def as_names(given: Any) -> list[str] | None:
    """The names of parts of the mesh in `given`, or None if it is anything else."""
    if isinstance(given, str | Integral):
        return [str(given)]
    several = isinstance(given, list | tuple | set) and any(isinstance(g, str) for g in given)
    return sorted(map(str, given)) if several else None


def measure(domain: Domain, names: list[str]) -> ufl.Measure:
    """The measure on some regions, or on some boundaries, or else on the whole mesh."""
    regions, boundaries = _sort(domain, names)
    if regions and boundaries:
        raise InputError(f"A mean is taken over regions or over boundaries, but {names} has both.")
    return domain.ds(*boundaries) if boundaries else domain.dx(*regions)


def tidy(mesh: Mesh, points: Array) -> Array:
    """Points without the rounding errors that depend on the cell they came from. Collective."""
    rounded: Array = points.round(13 - int(np.ceil(np.log10(np.abs(bounding_box(mesh)).max()))))
    return rounded + 0.0


def choose_nodes(
    domain: Domain, space: fem.FunctionSpace, part: Component, where: Any
) -> tuple[Array, Array]:
    """This rank's own unknowns of a component in a part of the mesh, and their points."""
    if not part.nodal:
        raise InputError("The state's element has no nodal values. Give candidates as points.")
    mesh = space.mesh
    dofs, points, _, _ = part.nodes()
    points, chosen = tidy(mesh, points), dofs < sizes(space)[0]
    named = isinstance(where, str) and (where in domain.regions or where in domain.boundaries)
    if isinstance(where, str) and not named and set(where) & set("<>="):
        chosen &= _holds(mesh, Formula(where), points.T)
    elif callable(where):
        chosen &= _holds(mesh, where, as_xyz(points))
    elif names := as_names(where):
        chosen &= np.isin(dofs, _named_dofs(domain, part, names))
    if not global_any(mesh.comm, chosen):
        raise InputError(
            f"The candidate region {getattr(where, '__name__', where)!r} is empty: it holds no "
            f"node. The mesh covers {describe_box(bounding_box(mesh))}. Choose a larger region, "
            "or give the candidates as points."
        )
    return dofs[chosen], points[chosen]


def node_sizes(space: fem.FunctionSpace, part: Component, dofs: Array) -> tuple[Array, Array]:
    """Each node's equal share of the cells around it, and their mean width. Collective."""
    mesh, dim = space.mesh, space.mesh.topology.dim
    volumes = cell_volumes(mesh, 1)
    widths = (volumes * (factorial(dim) if mesh.ufl_cell().is_simplex else 1)) ** (1 / dim)
    nodes, indices = part.leaf.dofmap.list[: len(volumes)], global_indices(space)

    def summed(per_cell: Array) -> Array:
        local = np.bincount(nodes.ravel(), np.repeat(per_cell, nodes.shape[1]), len(indices))
        sums = new_vector(space)
        sums.setValues(indices, local.astype(float), PETSc.InsertMode.ADD)
        sums.assemble()
        return np.array(sums.array_r[dofs])

    return summed(volumes) / nodes.shape[1], summed(widths) / summed(np.ones_like(widths))


def neighbours(part: Component, dofs: Array) -> csr_array:
    """Which of some local unknowns share a cell."""
    nodes = part.leaf.dofmap.list
    starts = np.arange(len(nodes) + 1) * nodes.shape[1]
    shape = len(nodes), nodes.max(initial=0) + 1
    cells = csr_array((np.ones(nodes.size, dtype=bool), nodes.ravel(), starts), shape)[:, dofs]
    return csr_array(cells.T @ cells)


def separations(points: Array) -> Array:
    """The distance from each point to the nearest one elsewhere, or zero if there is none."""
    distances = KDTree(np.unique(points, axis=0)).query(points, k=2)[0][:, 1]
    return np.where(np.isfinite(distances), distances, 0.0)


def _sort(domain: Domain, names: list[str]) -> tuple[list[str], list[str]]:
    """The regions among the names, and the boundaries."""
    for name in names:
        if name not in domain.regions and name not in domain.boundaries:
            raise unknown("region or boundary", name, [*domain.regions, *domain.boundaries])
    regions = [name for name in names if name in domain.regions]
    return regions, [name for name in names if name not in regions]


def _named_dofs(domain: Domain, part: Component, names: list[str]) -> Array:
    regions, boundaries = _sort(domain, names)
    found = []
    if regions:
        found.append(fem.locate_dofs_topological(part.leaf, domain.dim, domain.cells(*regions)))
    if boundaries:
        facets = domain.facets(*boundaries)
        found.append(fem.locate_dofs_topological(part.leaf, domain.dim - 1, facets))
    return np.concatenate(found)


def _holds(mesh: Mesh, condition: Any, x: Array) -> Array:
    with collective_errors(mesh.comm):
        flags = np.asarray(condition(x))
        if (
            flags.shape not in ((), x.shape[1:])
            or flags.dtype.kind not in "biuf"
            or (flags % 1.0).any()
        ):
            raise InputError(
                "A condition on the candidates must give true or false for each of the points, "
                "as 'x <= 0.5' or lambda x: x[0] <= 0.5 do."
            )
    return flags != 0
