"""The impulse responses of a limb's electrodes, and the signals that a fibre causes."""

import os
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array, require_choice, require_count, require_number
from fem_inverse.fem.spaces import cell_geometry, global_indices, owned_cells
from fem_inverse.io.archives import Arrays
from fem_inverse.mesh.domain import Domain
from fem_inverse.mesh.files import find_mesh
from fem_inverse.parallel import concatenate, from_root, inform, on_root, shared_comm
from fem_inverse.progress import in_progress
from fem_inverse.semg.electrodes import Electrodes
from fem_inverse.semg.fibre import Fibre
from fem_inverse.semg.forward.block_solvers import SOLVERS, solve_block
from fem_inverse.semg.forward.conductor import Conductor, conductor, mesh_limb
from fem_inverse.semg.forward.store import Store, first_location, location, read, write
from fem_inverse.semg.forward.table import OutsideMuscle, Table
from fem_inverse.semg.limb import SHAPE, Limb
from fem_inverse.semg.meshed_limb import Chart, MeshedLimb, place_on_mesh
from fem_inverse.semg.placement import place
from fem_inverse.semg.signals import Signals, checked_times
from fem_inverse.semg.source import Source, nodes, wave_matrix
from fem_inverse.threads import limit_threads

# What determines the responses of a cylinder, and of a user's mesh.
_ANATOMY = SHAPE, ("axis", "snap")


@dataclass(frozen=True, eq=False, kw_only=True)
class Responses:
    """What each electrode measures [ohm] of a current at any point of the muscle.

    Every rank of `comm` holds all of it, and no method communicates.

    Attributes
    ----------
    electrodes : Electrodes
        With their positions along the skin.
    size : float
        Of the cells under the electrodes.
    cells, unknowns : int
        Of the whole limb's mesh.
    seconds : float
        The time that it took to compute or load them.
    """

    comm: MPI.Intracomm
    limb: Limb | Chart
    electrodes: Electrodes
    table: Table
    size: float | None
    cells: int
    unknowns: int
    seconds: float

    def at(self, points: ArrayLike) -> Array:
        """The responses at points of the muscle: a row a point, and a column an electrode."""
        given = real_array("points", points)
        if given.size % 3 or (given.squeeze().ndim > 1 and given.squeeze().shape[-1] != 3):
            raise InputError(f"points must be rows of x, y and z, not of the shape {given.shape}.")
        try:
            return self.table.evaluate(given.reshape(-1, 3))[0]
        except OutsideMuscle as error:
            raise InputError(str(error)) from None

    def simulate(
        self, fibre: Fibre, source: Source, times: ArrayLike, *, noise: float = 0.0, seed: int = 0
    ) -> Signals:
        """The signals of a motor unit, with normal noise of `noise` times their RMS."""
        t, noise = checked_times(times), require_number("noise", noise, zero=True)
        y = wave_matrix(source, t, fibre.lengths) @ self.at(fibre.at(nodes(fibre.lengths)))
        random = np.random.default_rng(require_count("seed", seed))
        y += noise * np.sqrt(np.mean(y**2)) * random.standard_normal(y.shape)
        return Signals(t, y, self.electrodes.names)


@in_progress
def impulse_responses(
    limb: Limb | MeshedLimb,
    electrodes: Electrodes,
    *,
    degree: int = 2,
    size: float | None = None,
    solver: str = "auto",
    store: bool | str | os.PathLike[str] = True,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Responses:
    """Mesh the limb and solve for every electrode's response, or load them. Collective.

    Parameters
    ----------
    degree : 1, 2 or 3
        Of the elements. With 1 the signals are wrong by 10 % and more.
    size : float
        Of a cylinder's cells under the electrodes. By default 1.2 mm, and more under a large grid.
    solver : "auto", "direct" or "iterative"
    store : bool or path
        The folder in which responses are kept. True is one in the user's cache.
    """
    began, comm = perf_counter(), shared_comm(comm)
    limit_threads()
    require_choice("solver", solver, SOLVERS)
    if require_count("degree", degree, least=1) > 3:
        raise InputError(f"degree must be 1, 2 or 3, not {degree}.")
    if not isinstance(electrodes, Electrodes):
        raise InputError(
            f"electrodes must be Electrodes, not {type(electrodes).__name__}. Make them by "
            "Electrodes(positions, radius)."
        )
    if isinstance(limb, Limb):
        electrodes = place(limb, electrodes)
        area = np.prod(np.ptp(electrodes.positions, axis=0) + 0.008)
        usual = 0.0012 * max(1.0, np.sqrt(area / 0.005))
        size = usual if size is None else require_number("size", size)
        mesh = "limb.geo"
    elif not isinstance(limb, MeshedLimb):
        raise InputError(f"limb must be a Limb or a MeshedLimb, not {type(limb).__name__}.")
    elif size is not None:
        raise InputError("size is for the mesh of a cylinder. Your own mesh is used as it is.")
    elif isinstance(mesh := limb.mesh, Domain):
        store, comm = False, shared_comm(mesh.mesh.comm)

    path, arrays = None, None
    if store:
        path = from_root(
            comm, lambda: _place_in(store, find_mesh(mesh), limb, electrodes, degree, size)
        )
        arrays = from_root(comm, lambda: read(path))
    if arrays is None:
        arrays = _compute(limb, electrodes, degree, size, solver, comm)
        on_root(comm, lambda: write(path, arrays) if path else None)
    else:
        inform(comm, "Responses from %s", path)

    table = Table(degree, arrays["corners"], arrays["rows"], arrays["values"])
    table.evaluate(table.corners[:1].mean(axis=1))  # builds its tree now, and not in a fit
    chart = {entry.name: arrays.get(entry.name) for entry in fields(Chart)}
    return Responses(
        comm=comm,
        limb=limb if isinstance(limb, Limb) else Chart(**chart),  # type: ignore[arg-type]
        electrodes=Electrodes(arrays["positions"], electrodes.radius, electrodes.names),
        table=table,
        size=size,
        cells=int(arrays["cells"]),
        unknowns=int(arrays["unknowns"]),
        seconds=perf_counter() - began,
    )


def _place_in(
    store: Store, mesh: Path, limb: Any, electrodes: Electrodes, degree: int, size: float | None
) -> Path:
    """The file that holds the responses, or is to. Names and the solver do not change them."""
    facts = {name: getattr(limb, name) for name in _ANATOMY[isinstance(limb, MeshedLimb)]}
    facts |= {"degree": int(degree), "size": size}
    facts |= {"positions": electrodes.positions, "disc": electrodes.radius}
    tissues = asdict(limb.conductivity)
    path = location(store, mesh, facts | {"conductivity": [*tissues.values()]})
    if not os.access(path, os.F_OK):
        for solver in "auto", "direct", "iterative":
            if earlier := first_location(
                store, mesh, facts | {"conductivity": tissues, "solver": solver}
            ):
                return earlier
    return path


def _compute(
    limb: Limb | MeshedLimb,
    electrodes: Electrodes,
    degree: int,
    size: float | None,
    solver: str,
    comm: MPI.Intracomm,
) -> Arrays:
    if isinstance(limb, Limb):
        assert size is not None
        inform(comm, "Meshing the limb")
        domain, known = mesh_limb(limb, electrodes, size, comm), {"positions": electrodes.positions}
        discs = limb.to_space(np.pad(electrodes.positions, ((0, 0), (0, 1))))
    else:
        domain = limb.domain(comm)
        chart, centres, discs = place_on_mesh(limb, domain, electrodes)
        known = {"positions": chart.from_space(centres)[:, :2], **vars(chart)}
    inform(comm, "Solving for %d responses on %s", len(electrodes), domain)
    problem = conductor(domain, limb.conductivity, discs, degree, limb.axis)
    sizes = {
        "cells": domain.mesh.topology.index_map(3).size_global,
        "unknowns": problem.matrix.size[0],
    }
    arrays = {name: np.asarray(value) for name, value in (known | sizes).items()}
    return arrays | _gathered(problem, solve_block(problem, solver))


def _gathered(problem: Conductor, solutions: Array) -> Arrays:
    """The muscle's part of the solutions, on every rank."""
    mesh, space = problem.domain.mesh, problem.space
    cells = np.intersect1d(problem.domain.cells("muscle"), owned_cells(mesh))
    unknowns = concatenate(mesh.comm, global_indices(space)[space.dofmap.list[cells]])
    used, rows = np.unique(unknowns, return_inverse=True)
    first, last = problem.matrix.getOwnershipRange()
    values = concatenate(mesh.comm, solutions[used[(used >= first) & (used < last)] - first])
    corners = concatenate(mesh.comm, cell_geometry(mesh, cells))
    return {
        "corners": corners,
        "rows": rows.astype(np.int32),
        "values": np.ascontiguousarray(values),
    }
