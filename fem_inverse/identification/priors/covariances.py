"""A prior's covariance on a mesh, C = A^-1 M A^-1. All calls are collective.

For a field, A is the elliptic operator of Lindgren, Rue and Lindström (2011), with the boundary
term of Roininen, Huttunen and Lasanen (2014), and M is the mass matrix. For a few numbers, A holds
their inverse deviations and M is the identity. Arrays hold this rank's rows of several vectors.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property
from math import gamma, pi, sqrt
from typing import Any, Self
from zlib import crc32

import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.terms import Expansion
from fem_inverse.control.unknowns import Unknowns, peaks
from fem_inverse.distributed.normals import keyed, normals
from fem_inverse.errors import InputError
from fem_inverse.fem.blocks import Block, BoundaryField, Field
from fem_inverse.fem.forms import MatrixForm
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.points import boundary_quadrature, evaluation_at, quadrature
from fem_inverse.fem.spaces import bounding_box, components, owned_cells, value_components
from fem_inverse.identification.regularization import Quadratic
from fem_inverse.linalg.factors import Direct
from fem_inverse.linalg.iterative import algebraic, is_worth_a_factor
from fem_inverse.linalg.solvers import LinearSolver, Strategy
from fem_inverse.parallel import global_any, global_max
from fem_inverse.petsc.algebra import Pair, as_vector, column_products, matrix_sum, sandwich, times

EVIDENCE = "evidence"

_ROBIN = 1.42  # with which the deviation on a straight boundary is about that inside
_JACOBI = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13, "ksp_atol": 0.0}


class Covariance(Quadratic):
    """That of one block. As a term it is x.C^-1 x / 2, and here it is that of a few numbers.

    Attributes
    ----------
    mean : PETSc.Vec
        Of the unknown, which may be a logarithm.
    open : list of str
        Which of std and length the evidence is to choose.
    """

    def __init__(self, block: Block, prior: Any, logarithmic: bool) -> None:
        self.block, self.given = block, prior.mean
        self.mean = block.vector(prior.mean, f"The prior's mean of {block.name}")
        entries = self.mean.array
        if global_any(block.comm, ~np.isfinite(entries) | (logarithmic & (entries <= 0))):
            wanted = "positive: give the parameter, and not its logarithm" * logarithmic
            raise InputError(f"The prior's mean of {block.name} must be {wanted or 'finite'}.")
        size = 0.5 if logarithmic else peaks(block, self.mean).max() / 2 or 1.0
        if logarithmic:
            np.log(entries, out=entries)
        first = {"std": size, "length": 0.3 * self.extent}
        self.open = [name for name in first if isinstance(getattr(prior, name), str)]
        self.std, self.length = (first[n] if n in self.open else getattr(prior, n) for n in first)
        self.M, self._shared = block.mass(), dict[str, Any]()

    @property
    def extent(self) -> float:
        return float(np.ptp(bounding_box(self.block.mesh), axis=0).max())

    def with_(self, **changes: float) -> Self:
        """With another std or length."""
        other = copy(self)
        for name in "A", "matrix", "solver":
            vars(other).pop(name, None)
        vars(other).update(changes)
        return other

    @cached_property
    def A(self) -> PETSc.Mat:
        matrix, what = self.M.copy(), f"The prior's std of {self.block.name}"
        matrix.setDiagonal(1 / self.block.vector(self.std, what))
        return matrix

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """C^-1 with a diagonal in place of M, which is sparse, and good as a preconditioner."""
        diagonal, scaled = self.M.getDiagonal(), self.A.copy()
        share = diagonal.sum() / times(self.M, as_vector(1.0, diagonal)).sum()
        scaled.diagonalScale(share**0.5 / diagonal)
        return sandwich(self.A, scaled, None)

    def solver_of(self, matrix: PETSc.Mat) -> LinearSolver:
        """For one like A."""
        return LinearSolver(matrix, lambda *_: _JACOBI)

    @cached_property
    def solver(self) -> LinearSolver:
        return self.solver_of(self.A)

    def root(self, x: Array) -> Array:
        return column_products(self.A, x)

    def unroot(self, x: Array) -> Array:
        return np.asarray(x / self.A.getDiagonal().array_r[:, None])

    def mass(self, x: Array) -> Array:
        return column_products(self.M, x)

    def unmass(self, x: Array) -> Array:
        return x

    def precision(self, x: Array) -> Array:
        return self.root(self.unmass(self.root(x)))

    def noise(self, seed: int, samples: Sequence[int]) -> Array:
        """With the covariance M."""
        entries = np.arange(*self.mean.getOwnershipRange())
        return normals(keyed(crc32(self.block.name.encode()), entries), seed, samples)

    def at(self, u: object, m: PETSc.Vec, near: object = None) -> Expansion:
        return _Expansion(self, m)


class _Expansion:
    def __init__(self, term: Covariance, m: PETSc.Vec) -> None:
        self._term, self.derivative = term, self._applied(term, m)
        self.value = max(m.dot(self.derivative[1]) / 2, 0.0)

    @staticmethod
    def _applied(term: Covariance, x: PETSc.Vec) -> Pair:
        return None, as_vector(term.precision(x.array_r[:, None])[:, 0], x)

    @property
    def matrix(self) -> PETSc.Mat:
        return self._term.matrix

    def hessian(self, du: object, dm: PETSc.Vec) -> Pair:
        return self._applied(self._term, dm)

    gauss_newton = hessian


class Matern(Covariance):
    """A = gamma (grad m . grad v + kappa^2 m v) dx + gamma kappa / 1.42 m v ds.

    The components of a vector or a tensor are independent.
    """

    block: Field

    def __init__(self, block: Field, prior: Any, logarithmic: bool) -> None:
        self._on_boundary = isinstance(block, BoundaryField)
        self.dim = block.mesh.topology.dim - self._on_boundary
        if not (self.dim and all(p.continuous and p.nodal for p in components(block.space))):
            raise InputError(
                f"A Matérn prior needs a continuous Lagrange field, and {block.name} is none. Give "
                "it degree 1; or make it a number for each region, with fi.gaussian."
            )
        super().__init__(block, prior, logarithmic)
        m, v = ufl.TrialFunction(block.space), ufl.TestFunction(block.space)
        entries = dict(zip(value_components(block.space), np.ndindex(m.ufl_shape), strict=True))
        product = sum(m[index] * v[index] for index in entries.values())
        self.M = block.restricted(MatrixForm(product * block.measure).assemble())
        self._stiffness = Quadratic.h1(block).matrix
        rim = product * ufl.ds(domain=block.mesh)
        self._rim = None if self._on_boundary else MatrixForm(rim).assemble()
        self.factorable = is_worth_a_factor(block.space) or self._on_boundary

    @property
    def factors(self) -> tuple[float, float, float]:
        """nu, kappa and gamma."""
        nu = 2 - self.dim / 2
        kappa = sqrt(8 * nu) / self.length
        return nu, kappa, sqrt(gamma(nu) / (4 * pi) ** (self.dim / 2)) / kappa**nu / self.std

    def _combined(self, *weights: float) -> PETSc.Mat:
        _, kappa, scale = self.factors
        factors = scale * np.multiply(weights, [1, kappa**2, kappa / _ROBIN])
        return matrix_sum(zip(factors, (self._stiffness, self.M, self._rim), strict=True))

    @cached_property
    def A(self) -> PETSc.Mat:
        return self._combined(1, 1, 1)

    def stretching(self) -> PETSc.Mat:
        """The derivative of A by the logarithm of the length."""
        nu = self.factors[0]
        return self._combined(nu, nu - 2, nu - 1)

    @property
    def strategy(self) -> Strategy:
        return Direct(self.block.space, "Use")

    def solver_of(self, matrix: PETSc.Mat) -> LinearSolver:
        if self.factorable:
            return LinearSolver(matrix, self.strategy)
        return LinearSolver(matrix, algebraic, {"ksp_rtol": 1e-11})

    def unroot(self, x: Array) -> Array:
        return self.solver.solve_columns(x)

    def unmass(self, x: Array) -> Array:
        if "unmass" not in self._shared:
            flat = self.dim < 3 and self.factorable
            self._shared["unmass"] = self.solver_of(self.M) if flat else super().solver_of(self.M)
        return np.asarray(self._shared["unmass"].solve_columns(x))

    def noise(self, seed: int, samples: Sequence[int]) -> Array:
        if "noise" not in self._shared:
            self._shared["noise"] = self._white_noise()
        matrix, keys = self._shared["noise"]
        found = np.empty((self.block.sizes[0], len(samples)), order="F")
        for j, sample in enumerate(samples):
            values = normals(keys, seed, [sample])
            found[:, [j]] = column_products(matrix, values, transpose=True)
        return found

    def _white_noise(self) -> tuple[PETSc.Mat, Array]:
        """An E with E^T E = M from a quadrature rule, and for each row a key from its place."""
        block, mesh, parts = self.block, self.block.mesh, components(self.block.space)
        degree = 2 * max(part.element.degree for part in parts)
        if isinstance(block, BoundaryField):
            rule = boundary_quadrature(mesh, block.kind.facets, degree)
        else:
            rule = quadrature(mesh, degree, owned_cells(mesh))
        cells, reference, points, weights = rule
        matrix = evaluation_at(block.space, cells, reference, range(len(parts)))
        matrix.diagonalScale(as_vector(np.sqrt(weights).repeat(len(parts)), matrix.createVecLeft()))
        places = np.floor((points - bounding_box(mesh)[0]) / self.extent * 2**30 + 1 / pi)
        name = crc32(block.name.encode())
        keys = keyed(name, *places.astype(np.int64).T[..., None], np.arange(len(parts))).ravel()
        return matrix.matMult(block.embedding) if block.embedding else matrix, keys


def for_blocks(unknowns: Unknowns, priors: Mapping[Any, Any]) -> list[Covariance]:
    found: list[Covariance] = []
    for block, prior in priors.items():
        field = isinstance(block, Field)
        if field and prior.length is None:
            raise InputError(
                f"fi.gaussian is for numbers, but {block.name} is a field. Use matern."
            )
        if not field and prior.length is not None:
            raise InputError(
                f"fi.matern is for fields, but {block.name} holds numbers. Use gaussian, or in a "
                "case leave the length out."
            )
        found.append((Matern if field else Covariance)(block, prior, block in unknowns.logarithms))
    return found


class Covariances:
    """Those of some blocks, on arrays of the whole parameter. They give zero in the others."""

    def __init__(self, blocks: Blocks, parts: Sequence[Covariance]) -> None:
        self.blocks, self.parts, self.comm = blocks, list(parts), blocks.comm
        self.materns = [part for part in parts if isinstance(part, Matern)]
        self.size = sum(part.block.sizes[1] for part in parts)

    @property
    def fields(self) -> "Covariances":
        return Covariances(self.blocks, self.materns)

    def each(self, act: Callable[[Any, Array], Array], x: Array) -> Array:
        found = np.zeros(x.shape, order="F")
        for part in self.parts:
            rows = self.blocks.slices[part.block]
            found[rows] = act(part, x[rows])
        return found

    @property
    def mean(self) -> Array:
        return self.each(lambda part, _: part.mean.array_r, np.empty(self.blocks.sizes[0]))

    def root(self, x: Array) -> Array:
        return self.each(lambda part, own: part.root(own), x)

    def unroot(self, x: Array) -> Array:
        return self.each(lambda part, own: part.unroot(own), x)

    def mass(self, x: Array) -> Array:
        return self.each(lambda part, own: part.mass(own), x)

    def unmass(self, x: Array) -> Array:
        return self.each(lambda part, own: part.unmass(own), x)

    def noise(self, seed: int, samples: Sequence[int]) -> Array:
        shape = self.blocks.sizes[0], len(samples)
        return self.each(lambda part, _: part.noise(seed, samples), np.empty(shape))

    def deviations(self, seed: int, samples: Sequence[int]) -> Array:
        """From the mean, a column for each sample's number."""
        return self.unroot(self.noise(seed, samples))


class ShiftedPrior:
    """Solves with weight (A + s M) M^-1 (A + s M), within a factor 2 of weight C^-1 + shift M."""

    def __init__(self, prior: Covariances, weight: float, shifts: Array) -> None:
        self._prior, self._weight, self._solvers = prior, weight, {}
        self._others = np.where(prior.each(lambda _, own: 1 + 0 * own, shifts), 0.0, 1 / shifts)
        for part in prior.parts:
            shift = sqrt(global_max(prior.comm, shifts[prior.blocks.slices[part.block]]) / weight)
            self._solvers[part] = part.solver_of(matrix_sum([(1, part.A), (shift, part.M)]))

    def solve_columns(self, loads: Array) -> Array:
        def inverse(part: Covariance, own: Array) -> Array:
            solve = self._solvers[part].solve_columns
            return solve(part.mass(solve(own))) / self._weight

        return np.asarray(self._prior.each(inverse, loads) + self._others[:, None] * loads)

    def solve(self, load: PETSc.Vec) -> PETSc.Vec:
        return as_vector(self.solve_columns(load.array_r[:, None])[:, 0], load)
