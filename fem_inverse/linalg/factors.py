"""The size of a factor, and the direct solver that refuses one which cannot fit."""

from dataclasses import dataclass
from math import log2

import dolfinx.mesh
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.distributed.memory import VARIABLE, ranks_memory
from fem_inverse.errors import InputError
from fem_inverse.fem.complex_fields import half_of
from fem_inverse.fem.spaces import sizes, subspaces
from fem_inverse.linalg.solvers import direct
from fem_inverse.parallel import global_sum
from fem_inverse.petsc.options import Options

_ENTRIES_A_SOLVE = 20  # measured: 16 to 29 in 3D


def factor_bytes(space: fem.FunctionSpace) -> float:
    """An estimate of the Cholesky factor's size, by nested dissection of a compact body."""
    unknowns, dim = sizes(space)[1], space.mesh.topology.dim
    half = half_of(space)
    per_node = max(field.value_size for field in subspaces(half or space)) * (2 if half else 1)
    nodes = unknowns / per_node
    fill = 13 * nodes ** (1 / 3) if dim == 3 else 4 * log2(1 + nodes) if dim == 2 else 4
    return float(8 * per_node * unknowns * fill)


def compactness(mesh: dolfinx.mesh.Mesh) -> float:
    """How much a solid fills in, relative to a cube of as many cells. Collective.

    The fill follows the body's thickness, which is about its cells over its outer facets.
    """
    if mesh.topology.dim < 3:
        return 1.0
    mesh.topology.create_connectivity(2, 3)
    outer = global_sum(mesh.comm, len(dolfinx.mesh.exterior_facet_indices(mesh.topology)))
    cells, facets = (6, 12) if mesh.ufl_cell().is_simplex else (1, 6)  # of one cube
    of_a_cube = facets * (mesh.topology.index_map(3).size_global / cells) ** (2 / 3)
    return float(min(1.0, of_a_cube / max(outer, 1)))


@dataclass(frozen=True)
class Direct:
    """The strategy of a factorisation on a space. `cure` says what else would solve."""

    space: fem.FunctionSpace
    cure: str
    single: bool = False  # precision

    def __call__(self, ksp: PETSc.KSP, symmetric: bool) -> Options:
        self.require_memory(symmetric)
        options = direct(ksp, symmetric)
        # Left to choose its ordering, MUMPS takes METIS if it has it, which fills least in 3D.
        return {**options, "mat_mumps_icntl_7": 7} if self.space.mesh.topology.dim == 3 else options

    @property
    def price(self) -> float:
        """Of a factorisation in solves, which goes with the entries in each row of the factor."""
        return factor_bytes(self.space) / 8 / sizes(self.space)[1] / _ENTRIES_A_SOLVE

    def require_memory(self, symmetric: bool = True) -> None:
        mesh = self.space.mesh
        needed = factor_bytes(self.space) * (1 if symmetric else 2) / (2 if self.single else 1)
        memory = ranks_memory(mesh.comm)
        if needed > memory and (needed := needed * compactness(mesh)) > memory:
            ranks = f"{mesh.comm.size} ranks have" if mesh.comm.size > 1 else "this process has"
            raise InputError(
                f"The direct solver would need about {needed / 2**30:.3g} GiB for its factor of "
                f"{sizes(self.space)[1]:,} unknowns, but {ranks} {memory / 2**30:.3g} GiB. "
                f"{self.cure} a coarser mesh, or more machines. If there is more memory than that, "
                f"set {VARIABLE} to the GiB of each rank."
            )
