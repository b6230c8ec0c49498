"""Few enough cells or points for a picture, from those of all ranks. All calls are collective."""

from dataclasses import replace

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh, exterior_facet_indices
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.distributed.order import Sorting, global_quantile, position_keys, scrambled
from fem_inverse.fem.spaces import accumulated, owned_cells
from fem_inverse.parallel import concatenate, gather_rows, global_box, global_sum
from fem_inverse.results.grids import Grid

MOST_MARKS = 50_000
_MOST_NODES = {1: 20_000, 2: 40_000, 3: 12_000}  # by the dimension of the cells
_FACINGS = 27
_CHUNK = 100_000  # cells at a time

# The simplices into which each of VTK's cells is cut, by its corners.
_CUTS = {
    "interval": ["01"],
    "triangle": ["012"],
    "quadrilateral": ["012", "023"],
    "tetrahedron": ["0123"],
    "hexahedron": ["0126", "0236", "0376", "0746", "0456", "0516"],
    "prism": ["0123", "1234", "2345"],
    "pyramid": ["0124", "0234"],
}
_SIMPLICES = {2: 3, 3: 5, 4: 10}  # VTK's types, by their corners


def thinned_grid(part: Grid, shape: str, facing: Array, comm: MPI.Intracomm) -> Grid | None:
    """A coarse grid of simplices on rank 0, from each rank's `part` with its own points.

    The corners in each box of a lattice merge into one of them, and the cells that keep their shape
    stay (Rossignac and Borrel, 1993). So it has true values, and cells larger than a box survive.
    Only corners that are `facing` the same way merge, which keeps thin walls and narrow gaps.
    """
    cuts = np.array([[*map(int, cut)] for cut in _CUTS[shape]])
    corners = np.flatnonzero(np.bincount(part.cells[:, : cuts.max() + 1].ravel(), minlength=1))
    boxes, offsets = _lattice(
        part.points[corners], _MOST_NODES[cuts.shape[1] - 1], cuts.shape[1] - 1, comm
    )
    boxes = _FACINGS * boxes + facing[corners]
    box_of = np.zeros(len(part.points), dtype=np.int64)
    box_of[corners] = boxes

    values = [part.points, *part.point_data.values()]
    ties = np.column_stack([offsets, position_keys(comm, part.points[corners])])
    numbers, (points, *at_points) = _firsts(
        comm, boxes[:, None], ties, [v[corners] for v in values]
    )

    simplices, origins = [np.zeros((0, cuts.shape[1]), dtype=np.int64)], [np.zeros(0, dtype=int)]
    for start in range(0, len(part.cells), _CHUNK):
        own = np.sort(box_of[part.cells[start : start + _CHUNK][:, cuts]], axis=2)
        whole = (np.diff(own, axis=2) != 0).all(axis=2)
        simplices.append(own[whole])
        origins.append(start + np.nonzero(whole)[0])
    kept = np.concatenate(origins)
    ties = position_keys(comm, part.points[part.cells[kept, : cuts.max() + 1]].mean(axis=1))
    cells, on_cells = _firsts(
        comm, np.vstack(simplices), ties, [v[kept] for v in part.cell_data.values()]
    )
    if comm.rank != 0:
        return None
    return replace(
        part,
        points=points,
        cells=np.searchsorted(numbers[:, 0], cells),
        cell_types=np.full(len(cells), _SIMPLICES[cuts.shape[1]], dtype=np.uint8),
        point_data=dict(zip(part.point_data, at_points, strict=True)),
        cell_data=dict(zip(part.cell_data, on_cells, strict=True)),
    )


def facings(mesh: Mesh) -> Array:
    """For each vertex of each owned cell, a number for the rough direction of its outer normal."""
    dim, topology = mesh.topology.dim, mesh.topology
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    facets = exterior_facet_indices(topology)
    pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, facets)
    cells, sides = pairs.reshape(-1, 2).T
    vertices = topology.connectivity(dim, 0).array.reshape(
        len(mesh.geometry.dofmaps[0]), len(basix.geometry(mesh.basix_cell()))
    )
    work = la.vector(topology.index_map(0), 3)
    sums = np.zeros((len(work.array) // 3, 3))
    for side, corners in enumerate(basix.topology(mesh.basix_cell())[dim - 1]):
        own = cells[sides == side]
        x = mesh.geometry.x[mesh.geometry.dofmaps[0][own]]
        edges = np.linalg.qr((x[:, corners[1:dim]] - x[:, corners[:1]]).mT)[0]
        out = (x[:, corners[0]] - x.mean(axis=1))[..., None]
        normals = (out - edges @ (edges.mT @ out)).mT
        np.add.at(
            sums,
            vertices[own][:, corners],
            normals / np.linalg.norm(normals, axis=2, keepdims=True),
        )
    sums = accumulated(work, sums.ravel()).reshape(-1, 3)
    signs = np.sign(sums) * (abs(sums) > 0.41 * np.linalg.norm(sums, axis=1, keepdims=True) + 1e-9)
    return np.asarray(((signs + 1) @ [9, 3, 1]).astype(np.int8)[vertices[: len(owned_cells(mesh))]])


def _lattice(points: Array, most: int, dim: int, comm: MPI.Intracomm) -> tuple[Array, Array]:
    """Each point's box, of about `most` that hold any, and how far it is from its centre."""
    low, high = global_box(comm, points)
    sides = np.where(high - low > 1e-9 * (high - low).max(), high - low, 0.0)
    spacing = sides.max() / most ** (1 / dim)
    for _ in range(8):
        steps = np.clip(np.rint(sides / spacing), 2 * (sides > 0), 2**19)
        places = (points - low) * (steps / np.where(sides > 0, sides, 1.0))
        nearest = np.floor(places + 0.5 + 1e-7)
        boxes = np.ravel_multi_index(tuple(nearest.astype(int).T), (steps + 1).astype(int))
        filled = global_sum(comm, Sorting(comm, np.unique(boxes)[:, None]).firsts())
        if filled > 0.7 * most:
            break
        spacing *= max(filled / most, 0.1) ** (1 / dim)
    # A point on the bounding box comes first, so that the picture fills it.
    gaps = np.rint(1e6 * abs(places - nearest)) * np.where(
        (nearest == 0) | (nearest == steps), 1e3, 1
    )
    return boxes, gaps.sum(axis=1).astype(np.int64)


def _firsts(
    comm: MPI.Intracomm, keys: Array, ties: Array, columns: list[Array]
) -> tuple[Array, list[Array]]:
    """On rank 0 the distinct keys in order, and for each the rows of the least of its `ties`."""
    for _ in range(2):  # first this rank's, and then those of all
        order = np.lexsort([*ties.T[::-1], *keys.T[::-1]])
        new = np.ones(len(order), dtype=bool)
        new[1:] = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
        keys, ties, *columns = (
            gather_rows(comm, rows[order[new]]) for rows in (keys, ties, *columns)
        )
    return keys, columns


def thinned_rows(points: Array, comm: MPI.Intracomm) -> Array:
    """Which of this rank's points to draw: about `MOST_MARKS` in all, or all if there are no more.

    Of points in space these are a slab through the middle. A grid keeps every so many lines.
    """
    rows = np.arange(len(points))
    if (count := global_sum(comm, len(rows))) <= MOST_MARKS or not points.shape[1]:
        return rows
    keys, sides = position_keys(comm, points), np.ptp(global_box(comm, points), axis=0)
    axes = np.flatnonzero(sides > 1e-9 * sides.max())
    if len(axes) == 3:
        normal = 2 - int(sides[::-1].argmin())
        depths = abs(keys[:, normal] - global_quantile(comm, keys[:, normal], 0.5))
        rows = rows[depths <= global_quantile(comm, depths, 0.7 / count ** (1 / 3))]
        count, axes = global_sum(comm, len(rows)), np.delete(axes, normal)
    if count <= MOST_MARKS:
        return rows
    lines = [_few_distinct(comm, keys[rows, axis], int(20 * count**0.5)) for axis in axes]
    if len(axes) == 2 and all(len(own) for own in lines):
        step = int(np.ceil((count / MOST_MARKS) ** 0.5))
        places = (np.searchsorted(own, keys[rows, a]) for own, a in zip(lines, axes, strict=True))
        return rows[np.all([own % step == 0 for own in places], axis=0)]
    lots = scrambled(scrambled(keys[rows] + np.arange(keys.shape[1])).sum(axis=1))
    return rows[lots % int(np.ceil(count / MOST_MARKS)) == 0]


def _few_distinct(comm: MPI.Intracomm, values: Array, most: int) -> Array:
    """The distinct values of all ranks, or none if there are more than `most`."""
    distinct = np.unique(concatenate(comm, np.unique(values)[: most + 1]))
    return distinct if len(distinct) <= most else distinct[:0]
