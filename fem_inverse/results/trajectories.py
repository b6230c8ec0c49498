"""A trajectory for files and pictures. All calls are collective."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.io import XDMFFile

from fem_inverse.arrays import Array
from fem_inverse.parallel import global_box
from fem_inverse.pde.transient.trajectory import Trajectory
from fem_inverse.results.fields import Fields, parts_of
from fem_inverse.results.grids import Grid

_SHOWN = 6
_MOST_FRAMES, _MOST_VALUES = 250, 50_000_000  # in a file


class Frames(NamedTuple):
    """A field at some times. `titles` has those by the names in the grid."""

    grid: Grid | None
    titles: Mapping[str, str]


def _fields(state: Any, name: str) -> Iterator[tuple[str, fem.Function]]:
    for key, value in state.items() if isinstance(state, dict) else [("", state)]:
        if isinstance(value, fem.Function):
            yield from parts_of(f"{name}_{key}" if key else name, value)


def _evenly(trajectory: Trajectory, most: int) -> Array:
    """The numbers of some steps, with the first and the last."""
    return np.unique(np.linspace(0, len(trajectory) - 1, most).round().astype(int))


def _titles(times: Array) -> list[str]:
    """With four digits, or as many more as tell the times apart."""
    for digits in range(4, 18):
        titles = [f"t = {t:.{digits}g}" for t in times]
        if len(set(titles)) == len(titles):
            break
    return titles


def frames(trajectory: Trajectory, name: str) -> dict[str, Frames]:
    """Of each field, by a name that begins with this one. A uniform start is left out."""
    starts = dict(_fields(trajectory[0], name))
    ends = (
        global_box(own.function_space.mesh.comm, own.x.array[:, None]) for own in starts.values()
    )
    flat = not any([*map(np.ptp, ends)])
    states = {
        k: dict(_fields(trajectory[k], name)) for k in _evenly(trajectory, _SHOWN + flat)[flat:]
    }
    titles = dict(
        zip((f"step_{k}" for k in states), _titles(trajectory.times[[*states]]), strict=True)
    )
    return {
        key: Frames(Fields({f"step_{k}": own[key] for k, own in states.items()}).gather(), titles)
        for key in starts
    }


def write_series(path: Path, trajectory: Trajectory) -> None:
    """An XDMF file, with its ``.h5`` file beside it. The values are at the nodes of the mesh."""
    nodal = {name: _on_the_mesh(name, own) for name, own in _fields(trajectory[0], "state")}
    mesh = next(iter(nodal.values())).function_space.mesh
    size = sum(own.x.index_map.size_global * own.x.block_size for own in nodal.values())
    with XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        for k in _evenly(trajectory, int(np.clip(_MOST_VALUES // size, _SHOWN, _MOST_FRAMES))):
            for name, own in _fields(trajectory[k], "state"):
                nodal[name].interpolate(own)
                file.write_function(nodal[name], float(trajectory.times[k]))


def _on_the_mesh(name: str, like: fem.Function) -> fem.Function:
    mesh = like.function_space.mesh
    cellwise = like.ufl_element().embedded_superdegree == 0
    kind = ("DG", 0) if cellwise else ("P", mesh.geometry.cmaps[0].degree)
    return fem.Function(fem.functionspace(mesh, (*kind, like.ufl_shape)), name=name)
