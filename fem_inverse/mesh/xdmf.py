"""Meshes and tags from XDMF files, of which each rank reads its own rows."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import basix
import dolfinx.mesh
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError
from fem_inverse.io.xdmf import Grid, Run, describe
from fem_inverse.mesh.listing import (
    MOST_TAGS,
    NO_TAGS,
    Group,
    Listing,
    Tagged,
    equispaced_element,
    require_finite_nodes,
    spanned_axes,
    tag_name,
)
from fem_inverse.parallel import (
    collective_errors,
    concatenate,
    from_root,
    global_any,
    global_box,
    local_slice,
)

_UNMARKED = 2**63  # legacy FEniCS gives the largest number to what has no tag


class _Set(NamedTuple):
    """This rank's rows of some tagged elements, and the values that occur on any rank."""

    name: str
    vertices: Array
    values: Array
    tags: list[int]


def read_xdmf(
    file: Path, others: Sequence[Path], comm: MPI.Intracomm
) -> tuple[Listing, Tagged, Tagged]:
    """The mesh, with the tagged cells and facets of its file and of the `others`. Collective."""
    (grids, names), *further = from_root(comm, lambda: [*map(describe, [file, *others])])
    whole = [grid for grid in grids if grid.geometry and any(run.cells for run in grid.runs)]
    main = max(whole, key=_dimension, default=None)
    if main is None or _dimension(main) == 0:
        raise InputError("it holds no mesh. If it holds tags, give it as tags= beside the mesh.")
    dim = _dimension(main)
    with collective_errors(comm):
        x = main.coordinates(local_slice(comm, main.points))
        require_finite_nodes(x)
    mesh = _listing(main, x, comm)

    sources = [grid for grid in grids if grid is main or _has_nodes(grid, main, x, comm)]
    if any(grid not in sources and _dimension(grid) == dim for grid in whole):
        doubt(comm, "%s holds several meshes. The first, '%s', is read.", file, main.name)
    for path, (own, labels) in zip(others, further, strict=True):
        own = [grid for grid in own if grid.on_cells]
        if not own:
            raise InputError(f"'{path}' holds no tags. Save it with an array of them on its cells.")
        if not all(_has_nodes(grid, main, x, comm) for grid in own):
            raise InputError(f"'{path}' has other nodes than the mesh. Save both with all nodes.")
        sources, names = sources + own, names | labels
    sides = basix.topology(mesh.shape)[-2]
    cells, facets = (
        _tagged([each for grid in sources for each in _sets(grid, d, width, comm)], d, width, names)
        for d, width in ((dim, mesh.vertices.shape[1]), (dim - 1, len(sides[0])))
    )
    return mesh, cells, facets


def _dimension(part: Grid | Run) -> int:
    if isinstance(part, Grid):
        return max((_dimension(run) for run in part.runs if run.cells), default=0)
    return len(basix.topology(basix.CellType[part.shape])) - 1


def _shares(runs: Sequence[Run], comm: MPI.Intracomm) -> Iterator[tuple[Run, slice]]:
    """This rank's rows of each run, if the ranks share all of them out in order."""
    mine, start = local_slice(comm, sum(run.cells for run in runs)), 0
    for run in runs:
        yield run, slice(*(min(max(end - start, 0), run.cells) for end in (mine.start, mine.stop)))
        start += run.cells


def _listing(grid: Grid, x: Array, comm: MPI.Intracomm) -> Listing:
    dim = _dimension(grid)
    runs = [run for run in grid.runs if _dimension(run) == dim]
    if len(kinds := sorted({f"{run.shape} of {run.nodes} nodes" for run in runs})) > 1:
        raise InputError(f"it has mixed cell types ({' and '.join(kinds)}). Mesh with one type.")
    with collective_errors(comm):
        cells = np.vstack([grid.nodes(run, rows) for run, rows in _shares(runs, comm)])
        if len(wrong := cells[(cells < 0) | (cells >= grid.points)]):
            raise InputError(
                f"a cell has the node {wrong[0]}, but there are {grid.points}, which count from 0. "
                "Export it again."
            )
    shape, nodes = basix.CellType[runs[0].shape], runs[0].nodes
    degree = next(p for p in (1, 2, 3) if equispaced_element(shape, p).dim == nodes)
    order = cell_perm_vtk(dolfinx.mesh.CellType[shape.name], nodes)
    low, high = global_box(comm, x)
    return Listing.of(comm, shape, degree, x[:, : spanned_axes(low, high, dim)], cells[:, order])


def _has_nodes(grid: Grid, main: Grid, x: Array, comm: MPI.Intracomm) -> bool:
    """Whether a grid counts the nodes as the mesh does."""
    if not grid.geometry or grid.points != main.points:
        return not grid.geometry
    with collective_errors(comm):
        own = grid.coordinates(local_slice(comm, grid.points))[:, : main.axes]
    gaps = abs(own - x[:, : own.shape[1]])
    return not global_any(comm, gaps > 1e-6 * abs(x).max(initial=0.0))


def _sets(grid: Grid, dim: int, width: int, comm: MPI.Intracomm) -> Iterator[_Set]:
    """Each array of a few whole numbers on the grid's elements of that dimension."""
    runs = [run for run in grid.runs if _dimension(run) == dim]
    shares, vertices = [*_shares(runs, comm)], None
    for name, data in grid.on_cells.items() if runs else ():
        if name.lower().startswith(NO_TAGS):
            continue
        with collective_errors(comm):
            parts = [data.read(run.first + s.start, run.first + s.stop) for run, s in shares]
            if any(len(basix.topology(basix.CellType[run.shape])[0]) != width for run in runs):
                raise InputError(f"the tags '{name}' are on elements that the mesh does not have.")
            if vertices is None:
                vertices = np.vstack([grid.nodes(run, s)[:, :width] for run, s in shares])
        distinct = np.unique(values := np.concatenate(parts))
        tags = np.unique(concatenate(comm, distinct[: MOST_TAGS + 1]))
        if len(tags) <= MOST_TAGS and (np.isfinite(tags) & (tags == np.round(tags))).all():
            yield _Set(name, vertices, values, [int(tag) for tag in tags if tag < _UNMARKED])


def _tagged(sets: list[_Set], dim: int, width: int, names: Mapping[tuple[int, int], str]) -> Tagged:
    """A tag goes by its number. Where there are several sets, it goes by its set's name too."""
    groups, start, several = [], 0, len({each.name for each in sets}) > 1
    for name, _, values, tags in sets:
        for tag in tags:
            own = tag_name(name, tag, tags) if several else ""
            rows = start + np.flatnonzero(values == tag)
            groups.append(Group(tag, names.get((dim, tag), own), rows))
        start += len(values)
    return Tagged(np.vstack([np.zeros((0, width), int), *(each.vertices for each in sets)]), groups)
