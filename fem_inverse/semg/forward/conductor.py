"""The limb as a volume conductor: its mesh, its weak form, and a load for each electrode."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc
from scipy.spatial import KDTree
from ufl import dot, grad

from fem_inverse.arrays import Array
from fem_inverse.fem.forms import MatrixForm, VectorForm
from fem_inverse.fem.points import evaluation
from fem_inverse.fem.spaces import new_vector
from fem_inverse.mesh.domain import Domain
from fem_inverse.mesh.files import read_mesh
from fem_inverse.parallel import local_slice, shared_comm
from fem_inverse.petsc.algebra import transpose_times, zero_columns
from fem_inverse.semg.electrodes import Electrodes
from fem_inverse.semg.limb import SHAPE, Conductivity, Limb


@dataclass(frozen=True, eq=False)
class Conductor:
    """The responses solve `matrix` W = `loads`, with a column for each electrode."""

    domain: Domain
    space: fem.FunctionSpace
    matrix: PETSc.Mat
    loads: PETSc.Mat


def mesh_limb(limb: Limb, electrodes: Electrodes, size: float, comm: MPI.Intracomm) -> Domain:
    """With cells of about `size` under the electrodes, which are imprinted. Collective."""
    parameters = {name: getattr(limb, name) for name in SHAPE}
    parameters |= {"size": size, "electrodes": len(electrodes), "disc": electrodes.radius}
    for k, (x, y) in enumerate(electrodes.positions):
        parameters |= {f"x_{k}": x, f"y_{k}": y}
    return read_mesh("limb.geo", parameters=parameters, comm=comm)


def conductor(
    domain: Domain, sigma: Conductivity, discs: Array, degree: int, axis: Any = (1, 0, 0)
) -> Conductor:
    """By reciprocity, an electrode's response is the potential of a unit current through it.

    `discs` holds the centres (k, 3) of imprinted electrodes, or points (k, n, 3) that fill each.
    """
    V = fem.functionspace(domain.mesh, ("P", degree))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx, ds = domain.dx, domain.ds
    muscle = sigma.across * np.eye(3) + (sigma.along - sigma.across) * np.outer(axis, axis)
    a = fem.Constant(domain.mesh, sigma.skin) * w * v * ds("skin")
    for tissue, value in {"muscle": muscle, "fat": sigma.fat, "bone": sigma.bone}.items():
        if tissue in domain.regions:
            a += dot(fem.Constant(domain.mesh, value) * grad(w), grad(v)) * dx(tissue)
    if discs.ndim == 2:
        loads = _split(VectorForm(v * ds("electrodes"), fem.Function(V)).assemble(), V, discs)
    else:
        loads = _sampled(V, discs)
    return Conductor(domain, V, MatrixForm(a).assemble(), loads)


def _sampled(space: fem.FunctionSpace, discs: Array) -> PETSc.Mat:
    """The mean over each disc's points."""
    count, samples, _ = discs.shape
    mine = local_slice(space.mesh.comm, count * samples)
    values = evaluation(space, discs.reshape(-1, 3)[mine], [0], extend=True).matrix
    loads, weights = zero_columns(new_vector(space), count), values.createVecLeft()
    for k, column in enumerate(loads.getDenseArray().T):
        weights.array[:] = (np.arange(mine.start, mine.stop) // samples == k) / samples
        column[:] = transpose_times(values, weights).array_r
    return loads


def _split(load: PETSc.Vec, space: fem.FunctionSpace, centres: Array) -> PETSc.Mat:
    """A column for each disc, divided by its meshed area. No two discs share a node."""
    loads, used = zero_columns(load, len(centres)), np.flatnonzero(load.array_r)
    whose = KDTree(centres).query(space.tabulate_dof_coordinates()[used])[1]
    areas = shared_comm(space.mesh.comm).allreduce(
        np.bincount(whose, load.array_r[used], len(centres))
    )
    loads.getDenseArray()[used, whose] = load.array_r[used] / areas[whose]
    return loads
