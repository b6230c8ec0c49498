"""Halving every edge of a listed mesh, each rank in its own rows, before the mesh is partitioned.

DOLFINx's refinement depends on the partition, and takes no curved cells.
"""

from dataclasses import replace
from itertools import product

import basix
import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.distributed.order import Sorting
from fem_inverse.mesh.listing import Listing, equispaced_element, weighted_keys

# Each vertex of a child lies between two of its parent's. The cuts are those that gmsh makes.
_SIMPLICES = {
    "interval": ["00 01", "01 11"],
    "triangle": ["00 01 02", "01 12 02", "01 11 12", "02 12 22"],
    "tetrahedron": [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("01 02 03 13", "01 13 12 02", "02 03 13 23", "02 23 13 12"),
    ],
}


def halved(mesh: Listing) -> Listing:
    """Groups pass to the children, and curved cells keep their shape. Collective."""
    linear, children = equispaced_element(mesh.shape, 1), _children(mesh.shape)
    nodes = linear.tabulate(0, mesh.element.points)[0, :, :, 0] @ children
    steps = 2 * mesh.degree
    lattice, places = np.unique(
        np.rint(steps * nodes).reshape(-1, mesh.dim), axis=0, return_inverse=True
    )
    weights = linear.tabulate(0, lattice / steps)[0, :, :, 0]
    sorting = Sorting(
        mesh.comm, weighted_keys(mesh.vertices, np.rint(steps**3 * weights).astype(np.int64))
    )
    cells = sorting.numbers().reshape(len(mesh.cells), len(lattice))[:, places.ravel()]

    # Without rounding errors in the table, and term by term, so that no bit depends on the ranks.
    table = mesh.element.tabulate(0, lattice / steps)[0, :, :, 0]
    table = np.where(
        abs(512 * table - np.rint(512 * table)) < 1e-10, np.rint(512 * table) / 512, table
    )
    parents, x = mesh.coordinates(mesh.cells), np.zeros((len(cells), len(lattice), mesh.x.shape[1]))
    for k, column in enumerate(table.T):
        x += column[:, None] * parents[:, None, k]

    inside = np.zeros_like(mesh.boundaries[:, :1])
    sides = np.concatenate([mesh.boundaries, inside], axis=1)[:, _hosts(mesh.shape, children)]
    return replace(
        mesh,
        x=sorting.sort(x.reshape(-1, x.shape[2]))[sorting.firsts()],
        cells=cells.reshape(-1, mesh.cells.shape[1]),
        regions=np.repeat(mesh.regions, len(children), axis=0),
        boundaries=sides.reshape(len(cells) * len(children), *sides.shape[2:]),
    )


def _children(shape: basix.CellType) -> Array:
    """Their vertices in the reference cell, shape (children, vertices, dim)."""
    corners = np.asarray(basix.geometry(shape))
    if shape.name in _SIMPLICES:
        pairs = [
            [int(k) for k in pair] for child in _SIMPLICES[shape.name] for pair in child.split()
        ]
    else:
        pairs = [*map(list, product(range(len(corners)), repeat=2))]
    return np.asarray(corners[pairs].mean(axis=1).reshape(-1, *corners.shape))


def _hosts(shape: basix.CellType, children: Array) -> Array:
    """For each side of each child, the parent's side in which it lies, or else -1."""
    sides = np.array(basix.topology(shape)[-2])
    centres = children[:, sides].mean(axis=2)
    weights = equispaced_element(shape, 1).tabulate(0, centres.reshape(-1, centres.shape[2]))[
        0, :, :, 0
    ]
    within = weights[:, sides].sum(axis=2) > 1 - 1e-9
    return np.where(within.any(axis=1), within.argmax(axis=1), -1).reshape(centres.shape[:2])
