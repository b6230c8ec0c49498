"""Preconditioners for Lagrange spaces, made from the function space and the matrix alone."""

from itertools import combinations

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.fem.forms import MatrixForm
from fem_inverse.fem.spaces import bounding_box, global_indices, new_vector, sizes
from fem_inverse.parallel import shared_comm
from fem_inverse.petsc.algebra import times, transpose_times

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
    """One V-cycle on a scalar or vector space: the context of a PETSc PC of type "python"."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._space = self._linear = space
        self._cycle: PETSc.PC | None = None
        self._prolongation: PETSc.Mat | None = None
        self._coarse: PETSc.Mat | None = None
        if has_linear_level(space):
            shape = space.ufl_element().reference_value_shape or None
            element = basix.ufl.element("P", space.mesh.basix_cell(), 1, shape=shape)
            self._linear = fem.functionspace(space.mesh, element)

    def setUp(self, pc: PETSc.PC) -> None:
        self.update(pc.getOperators()[1], pc.getOptionsPrefix())

    def update(self, matrix: PETSc.Mat, prefix: str) -> None:
        """Make the levels for the present entries of `matrix`."""
        if self._cycle is None:
            self._cycle = self._create(matrix, prefix)
        if self._prolongation is not None:
            matrix.ptap(self._prolongation, self._coarse)
        self._cycle.setUp()

    def _create(self, matrix: PETSc.Mat, prefix: str) -> PETSc.PC:
        cycle = PETSc.PC().create(matrix.comm)
        cycle.setOptionsPrefix(prefix + "cycle_")
        cycle.setOperators(matrix)
        if self._linear is self._space:
            attach_rigid_modes(matrix, self._space)
        else:
            self._prolongation = linear_prolongation(self._linear, self._space, fixed_rows(matrix))
            self._coarse = matrix.ptap(self._prolongation)
            attach_rigid_modes(self._coarse, self._linear)
            cycle.setType("mg")
            cycle.setMGLevels(2)
            cycle.setMGInterpolation(1, self._prolongation)
            cycle.getMGCoarseSolve().setOperators(self._coarse)
        cycle.setFromOptions()
        return cycle

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        assert self._cycle is not None
        self._cycle.apply(residual, out)

    def applyTranspose(self, pc: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        assert self._cycle is not None
        self._cycle.applyTranspose(residual, out)


class SchurSplit:
    """The positive definite diag(A, S) for a saddle point [[A, Bt], [B, -C]], as a PC's context.

    A gets a V-cycle. The Schur complement S = C + B inv(A) Bt is like C plus a pressure mass
    matrix over the modulus. That mass matrix is scaled to the diagonal of B inv(diag A) Bt, and
    so follows a varying modulus, and any units, without knowing them.
    """

    def __init__(self, space: fem.FunctionSpace, vector_field: int) -> None:
        vectors, self._primary = _field(space, vector_field)
        scalars, self._dual = _field(space, 1 - vector_field)
        self._multigrid = Multigrid(vectors)
        self._mass = MatrixForm(ufl.TrialFunction(scalars) * ufl.TestFunction(scalars) * ufl.dx)
        self._stiffness: PETSc.Mat | None = None
        self._pressure = PETSc.PC().create(self._primary.comm)
        self._work = [(new_vector(field), new_vector(field)) for field in (vectors, scalars)]
        first = global_indices(space)[:1].sum()
        self._places = [indices.getIndices() - first for indices in (self._primary, self._dual)]

    def setUp(self, pc: PETSc.PC) -> None:
        matrix, u, p = pc.getOperators()[1], self._primary, self._dual
        self._stiffness = matrix.createSubMatrix(u, u, self._stiffness)
        diagonal = _make_positive(self._stiffness)
        self._multigrid.update(self._stiffness, pc.getOptionsPrefix())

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
        self._pressure.setOptionsPrefix(pc.getOptionsPrefix() + "pressure_")
        self._pressure.setOperators(schur)
        self._pressure.setFromOptions()
        self._pressure.setUp()

    def apply(
        self, pc: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec, transpose: bool = False
    ) -> None:
        for places, (load, _) in zip(self._places, self._work, strict=True):
            load.array[:] = residual.array_r[places]
        (self._multigrid.applyTranspose if transpose else self._multigrid.apply)(pc, *self._work[0])
        self._pressure.apply(*self._work[1])
        for places, (_, answer) in zip(self._places, self._work, strict=True):
            out.array[places] = answer.array_r

    def applyTranspose(self, pc: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        self.apply(pc, residual, out, transpose=True)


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
    nodes, block = space.dofmap.index_map.size_local, space.dofmap.index_map_bs
    first = np.unique(space.dofmap.list, return_index=True)[1][:nodes]
    cells, places = np.divmod(first, space.dofmap.list.shape[1])
    shapes = linear.element.basix_element.tabulate(0, space.element.basix_element.points)
    weights = shapes[0, places, :, 0].round(12)
    vertices = global_indices(linear)[::block][linear.dofmap.list[cells]] // block

    def matrix(keep: Array) -> PETSc.Mat:
        entries = (weights[keep], (np.nonzero(keep)[0], vertices[keep]))
        scalar = scipy.sparse.coo_array(entries, shape=(nodes, linear.dofmap.index_map.size_global))
        rows = scipy.sparse.kron(scalar, scipy.sparse.eye_array(block), format="csr")
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        return PETSc.Mat().createAIJ((sizes(space), sizes(linear)), block, csr=csr, comm=fixed.comm)

    prolongation, injection = matrix(weights != 0), matrix(weights == 1)
    prolongation.diagonalScale(1.0 - fixed, 1.0 - transpose_times(injection, fixed))
    injection.diagonalScale(L=fixed)
    prolongation.axpy(1.0, injection, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    return prolongation
