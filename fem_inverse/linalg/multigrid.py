"""Preconditioners for Lagrange spaces, made from the function space and the matrix alone."""

from itertools import combinations

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import interpolation_matrix
from petsc4py import PETSc

from fem_inverse.fem.forms import MatrixForm, take_ownership
from fem_inverse.fem.spaces import bounding_box, global_indices, new_vector, sizes
from fem_inverse.parallel import shared_comm
from fem_inverse.petsc.algebra import sparse_matrix, times, transpose_times

_SCHUR_SCALE = 4.0  # inv(diag A) falls short of inv(A); iterations hardly vary from 2 to 10


def has_linear_level(space: fem.FunctionSpace) -> bool:
    """Whether multigrid goes to degree 1 on the same mesh, before it coarsens algebraically."""
    element = space.ufl_element()
    return bool(element.degree > 1 and not element.discontinuous)


def attach_rigid_modes(matrix: PETSc.Mat, space: fem.FunctionSpace) -> None:
    """Tell GAMG what coarse levels must represent: constants, and a displacement's rotations."""
    block, dim = space.dofmap.index_map_bs, space.mesh.geometry.dim
    if block == 1:
        return
    x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :dim]
    x = x - bounding_box(space.mesh).mean(axis=0)
    fields = [np.tile(axis, (len(x), 1)) for axis in np.eye(block)]
    for i, j in combinations(range(dim if block == dim else 0), 2):
        fields.append(np.zeros_like(x))
        fields[-1][:, i], fields[-1][:, j] = -x[:, j], x[:, i]
    modes: list[PETSc.Vec] = []
    for field in fields:
        mode = new_vector(space, field.ravel())
        for earlier in modes:
            mode.axpy(-mode.dot(earlier), earlier)
        mode.normalize()
        modes.append(mode)
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=modes, comm=matrix.comm))


class Multigrid:
    """Makes a PC one V-cycle on a scalar or vector space."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._space = space
        self._levels: tuple[PETSc.Mat, ...] | None = None  # the prolongation and the coarse matrix

    def update(self, cycle: PETSc.PC, matrix: PETSc.Mat, prefix: str) -> None:
        """Make the levels for the present entries of `matrix`."""
        if self._levels is None:
            cycle.setOptionsPrefix(prefix + "cycle_")
            self._levels = self._create(cycle, matrix)
            cycle.setFromOptions()
        elif self._levels:
            matrix.ptap(*self._levels)

    def _create(self, cycle: PETSc.PC, matrix: PETSc.Mat) -> tuple[PETSc.Mat, ...]:
        space = self._space
        if not has_linear_level(space):
            attach_rigid_modes(matrix, space)
            return ()
        shape = space.ufl_element().reference_value_shape or None
        element = basix.ufl.element("P", space.mesh.basix_cell(), 1, shape=shape)
        linear = fem.functionspace(space.mesh, element)
        prolongation = linear_prolongation(linear, space, fixed_rows(matrix))
        attach_rigid_modes(coarse := matrix.ptap(prolongation), linear)
        cycle.setType("mg")
        cycle.setMGLevels(2)
        cycle.setMGInterpolation(1, prolongation)
        cycle.getMGCoarseSolve().setOperators(coarse)
        return prolongation, coarse


class SchurSplit:
    """Makes a PC the positive definite diag(A, S), for a saddle point [[A, Bt], [B, -C]].

    A gets a V-cycle. The Schur complement S = C + B inv(A) Bt is like C plus a pressure mass
    matrix over the modulus. That mass matrix is scaled to the diagonal of B inv(diag A) Bt, and
    so follows a varying modulus, and any units, without knowing them.
    """

    def __init__(self, space: fem.FunctionSpace, vector_field: int) -> None:
        vectors, self._primary = _field(space, vector_field)
        scalars, self._dual = _field(space, 1 - vector_field)
        self._multigrid = Multigrid(vectors)
        self._mass = MatrixForm(ufl.TrialFunction(scalars) * ufl.TestFunction(scalars) * ufl.dx)
        self._blocks: PETSc.Mat | None = None

    def update(self, split: PETSc.PC, matrix: PETSc.Mat, prefix: str) -> None:
        """Make the blocks for the present entries of `matrix`."""
        u, p, blocks = self._primary, self._dual, self._blocks
        stiffness = matrix.createSubMatrix(u, u, blocks and blocks.getNestSubMatrix(0, 0))
        schur = self._schur(matrix, _make_positive(stiffness))
        if blocks is None:
            diagonal = [[stiffness, None], [None, schur]]
            self._blocks = blocks = PETSc.Mat().createNest(diagonal, [u, p], [u, p], matrix.comm)
            split.setType("fieldsplit")
            split.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
            split.setFieldSplitIS(("u", u), ("p", p))
        else:
            schur.copy(blocks.getNestSubMatrix(1, 1))
        blocks.assemble()
        # So that a transposed solve takes the same sweep. Only an unsymmetric C makes it untrue.
        blocks.getNestSubMatrix(1, 1).setOption(PETSc.Mat.Option.SYMMETRIC, True)
        split.setOperators(matrix, blocks)
        split.setUp()
        vectors, scalars = split.getFieldSplitSubKSP()
        self._multigrid.update(vectors.pc, stiffness, prefix)
        scalars.pc.setOptionsPrefix(prefix + "pressure_")
        scalars.pc.setFromOptions()

    def _schur(self, matrix: PETSc.Mat, diagonal: PETSc.Vec) -> PETSc.Mat:
        u, p = self._primary, self._dual
        divergence, gradient = matrix.createSubMatrix(p, u), matrix.createSubMatrix(u, p)
        diagonal.reciprocal()
        gradient.diagonalScale(L=diagonal)
        product, schur = divergence.matMult(gradient), self._mass.assemble()
        scale = product.getDiagonal() / schur.getDiagonal()
        scale.sqrtabs()
        schur.diagonalScale(scale, scale)
        schur.scale(_SCHUR_SCALE)
        compliance = matrix.createSubMatrix(p, p)
        _make_positive(compliance)
        schur.axpy(1.0, compliance, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        for block in (divergence, gradient, product, compliance):
            block.destroy()
        return schur


def _field(space: fem.FunctionSpace, index: int) -> tuple[fem.FunctionSpace, PETSc.IS]:
    """One field as a space of its own, and the rows of its unknowns, node by node."""
    field, (dofs,) = space.sub(index).collapse()
    rows = global_indices(space)[dofs[: sizes(field)[0]]]
    indices = PETSc.IS().createGeneral(rows, comm=shared_comm(space.mesh.comm))
    indices.setBlockSize(field.dofmap.index_map_bs)
    return field, indices


def _make_positive(matrix: PETSc.Mat) -> PETSc.Vec:
    """Turn the sign of the rows whose diagonal is negative, and return the new diagonal."""
    signs = matrix.getDiagonal()
    signs.array[:] = np.where(signs.array_r < 0, -1.0, 1.0)
    matrix.diagonalScale(L=signs)
    return matrix.getDiagonal()


def fixed_rows(matrix: PETSc.Mat) -> PETSc.Vec:
    """One at the rows that hold only their diagonal, as Dirichlet conditions do; else zero."""
    probe = matrix.createVecRight()
    probe.array[:] = np.random.default_rng(matrix.comm.rank).uniform(1, 2, probe.local_size)
    probe.array[:] = times(matrix, probe).array_r == matrix.getDiagonal().array_r * probe.array_r
    return probe


def linear_prolongation(
    linear: fem.FunctionSpace, space: fem.FunctionSpace, fixed: PETSc.Vec
) -> PETSc.Mat:
    """Interpolation from degree 1, which keeps fixed and free unknowns apart."""
    full = take_ownership(interpolation_matrix(linear, space))
    full.assemble()
    weights = scipy.sparse.csr_array(full.getValuesCSR()[::-1], (full.local_size[0], full.size[1]))
    weights.data = weights.data.round(12)

    def matrix(rows: scipy.sparse.csr_array) -> PETSc.Mat:
        rows.eliminate_zeros()  # which DOLFINx keeps, and which would fill the coarse matrix
        return sparse_matrix(rows, full.sizes, fixed.comm, space.dofmap.index_map_bs)

    prolongation, injection = matrix(weights), matrix((weights == 1).astype(float))
    prolongation.diagonalScale(1.0 - fixed, 1.0 - transpose_times(injection, fixed))
    injection.diagonalScale(L=fixed)
    prolongation.axpy(1.0, injection, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    return prolongation
