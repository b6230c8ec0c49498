"""Solving with a matrix that leaves a constant or a rigid motion free.

The state is made unique by C^T u = 0, where C = M Z holds the modes Z times the mass matrix, and
loads lose their part along C. That is the system bordered by C. But in place of its dense rows,
one diagonal entry for each mode is raised, so the matrix stays sparse and definite.
"""

from contextvars import ContextVar
from itertools import combinations

import numpy as np
import scipy.linalg
from mpi4py import MPI
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError, SolveError, require_choice
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.spaces import Component, bounding_box, components, sizes, subspaces
from fem_inverse.linalg.solvers import LinearSolver
from fem_inverse.petsc.algebra import absolute, as_vector, column_products, triangle

_NULL = 1e-12  # of the terms that cancel in a product with the matrix
_NOTICEABLE, _UNBALANCED = 1e-3, 2e-2  # of the load: a coarse curved boundary leaves less


CHECKING = ContextVar("checking", default=True)
"""Whether loads must balance. If not, what remains of them is spread evenly in silence."""


class UnbalancedLoad(InputError, SolveError):
    """Bad input at a start. At a trial point, a line search steps back from it."""


class NullSpace:
    """The "constant" or "rigid" modes that a Jacobian leaves free. All calls are collective."""

    def __init__(self, kind: str, states: Blocks) -> None:
        require_choice("null space", kind, ("constant", "rigid"))
        self._kind, self._states, self._comm = kind, states, states.comm
        self._modes: Array | None = None
        self._sides: tuple[Array, Array] | None = None

    def pin(self, matrix: PETSc.Mat) -> None:
        """Make a Jacobian with its Dirichlet rows regular, in place."""
        if self._modes is None:
            self._find(matrix)
        elif _annihilated(matrix, self.modes).shape[1] < self.modes.shape[1]:
            raise SolveError(
                f"The {self._kind} modes that were free at the start are no longer so. Remove "
                "nullspace, and hold the state by a condition or a multiplier."
            )
        diagonal, self._sides = matrix.getDiagonal(), None
        entries = diagonal.array_r.copy()
        inverse = np.divide(1, entries, out=np.zeros_like(entries), where=entries != 0)
        schur = self._comm.allreduce(inverse @ column_products(matrix, self._pins) ** 2)
        pinned = self._pins.any(axis=1)
        diagonal.array[:] = np.where(pinned & (entries == 0), -self._pins @ schur, pinned * entries)
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)

    @property
    def modes(self) -> Array:
        assert self._modes is not None
        return self._modes

    def _find(self, matrix: PETSc.Mat) -> None:
        candidates = _candidates(self._states, rigid=self._kind == "rigid")
        modes = candidates @ _annihilated(matrix, candidates)
        if not modes.shape[1]:
            raise InputError(
                f"nullspace = '{self._kind}' is given, but the weak form and its conditions leave "
                "no such mode free. Remove it."
            )
        weighted = np.zeros_like(modes)
        for field in self._states.fields:
            rows = self._states.slices[field]
            weighted[rows] = column_products(field.mass(), modes[rows])
        inverse_root = np.linalg.inv(np.linalg.cholesky(self._dots(modes, weighted))).T
        self._modes, self._gauge = modes @ inverse_root, weighted @ inverse_root
        self._pins, rest = np.zeros_like(modes), self.modes.copy()
        for pin in self._pins.T:  # where the modes differ most
            lengths = np.linalg.norm(rest, axis=1)
            best = [lengths.argmax()] if len(lengths) else []
            offers = self._comm.allgather(rest[best].sum(axis=0))
            winner = int(np.linalg.norm(offers, axis=1).argmax())
            pin[best] = winner == self._comm.rank
            rest -= np.outer(rest @ offers[winner], offers[winner]) / np.sum(offers[winner] ** 2)

    def _dots(self, first: Array, second: Array) -> Array:
        return np.asarray(self._comm.allreduce(first.T @ second))

    def _kernels(self, solver: LinearSolver) -> tuple[Array, Array]:
        """The null vectors of the matrix and of its transpose, scaled like the modes."""
        if solver.symmetric:
            return self.modes, self.modes
        if self._sides is None:
            right, left = (solver.solve_columns(self._pins, transpose=t) for t in (False, True))
            self._sides = (
                right @ np.linalg.inv(self._dots(self._gauge, right)),
                left @ np.linalg.inv(self._dots(self._gauge, left)),
            )
        return self._sides

    def solve(self, solver: LinearSolver, loads: Array, *, transpose: bool) -> Array:
        """The solution of the bordered system for each column."""
        right, left = self._kernels(solver)[:: -1 if transpose else 1]
        found = solver.solve_columns(
            loads - self._gauge @ self._dots(left, loads), transpose=transpose
        )
        return np.asarray(found - right @ self._dots(self._gauge, found))

    def centred(self, state: PETSc.Vec) -> PETSc.Vec:
        """The state without its mean, or its mean rigid motion."""
        return as_vector(state.array_r - self.modes @ self._dots(self._gauge, state.array_r), state)

    def balanced(self, defect: PETSc.Vec) -> PETSc.Vec:
        """A residual without the part that the border takes."""
        own = defect.array_r
        return as_vector(own - self._gauge @ self._dots(self.modes, own), defect)

    def require_balance(self, solver: LinearSolver, load: Array, rest: Array | None = None) -> None:
        """Refuse a load with a resultant. `rest` is the residual that a nonlinear solve leaves."""
        if not CHECKING.get():
            return
        parts = "forces and moments" if self._kind == "rigid" else "sources and fluxes"
        require_resultant(self._comm, self._kernels(solver)[1], load, parts, rest)


def require_resultant(
    comm: MPI.Intracomm, modes: Array, load: Array, parts: str, rest: Array | None = None
) -> None:
    """That of a load on the free modes must vanish. `parts` says what it consists of."""
    resultant = abs(comm.allreduce(modes.T @ (load if rest is None else rest)))
    rounding = 1e-9 * np.sqrt(comm.allreduce((modes**2).sum(axis=0)) * comm.allreduce(load @ load))
    share = (resultant / (comm.allreduce(abs(modes.T) @ abs(load)) + rounding + 1e-300)).max()
    if share > _UNBALANCED:
        raise UnbalancedLoad(
            f"A floating body cannot balance this load: its {parts} must add up to zero, but "
            f"{100 * share:.3g} % of them remain. Correct the load, or hold the body. In "
            "an enclosed flow, as much must leave through the boundary as enters."
        )
    if share > _NOTICEABLE:
        doubt(
            comm,
            "The %s on the floating body do not quite add up to zero. The rest is spread evenly "
            "over it.",
            parts,
        )


def free_rigid_modes(states: Blocks, fixed: Array) -> Array:
    """This rank's rows of the rigid motions of the first field that are zero at `fixed`."""
    dim = states.fields[0].mesh.geometry.dim
    modes = _candidates(states, rigid=True)[:, len(states.numbers) :][:, : dim * (dim + 1) // 2]
    modes /= np.sqrt(states.comm.allreduce((modes**2).sum(axis=0)))
    held = triangle(np.vstack([modes[fixed], np.zeros((modes.shape[1],) * 2)]), states.comm)
    _, values, mixtures = scipy.linalg.svd(held)
    return np.asarray(modes @ mixtures[values < 1e-9].T)


def _annihilated(matrix: PETSc.Mat, vectors: Array) -> Array:
    """The mixtures of some vectors that the matrix, or else its transpose, maps to zero."""
    comm, size = matrix.comm.tompi4py(), absolute(matrix)
    for turned in False, True:
        products = column_products(size, abs(vectors), transpose=turned)
        terms = np.hypot.reduce(comm.allgather(np.hypot.reduce(products, initial=0.0)))
        terms[terms == 0] = 1.0
        images = triangle(column_products(matrix, vectors, transpose=turned) / terms, comm)
        _, values, mixtures = scipy.linalg.svd(images)
        if (values < _NULL).any():
            break
    return np.asarray(mixtures[values < _NULL].T / terms[:, None])


def _candidates(states: Blocks, *, rigid: bool) -> Array:
    """A constant in each block of numbers; then, field by field, its constants and rotations."""
    columns = [states.placed(each.filled(1.0), each).array_r.copy() for each in states.numbers]
    for each in states.fields:
        owned, start = np.arange(sizes(each.space)[0]), states.slices[each].start
        centre = bounding_box(each.mesh).mean(axis=0)
        for field in subspaces(each.space):
            nodes = [_nodes(part, owned) for part in components(field)]
            for dofs, _ in nodes:
                columns.append(np.zeros(states.sizes[0]))
                columns[-1][start + dofs] = 1.0
            turns = rigid and tuple(field.value_shape) == (len(centre),)
            for i, j in combinations(range(len(nodes) * turns), 2):
                columns.append(np.zeros(states.sizes[0]))
                for sign, a, b in (-1, i, j), (1, j, i):
                    columns[-1][start + nodes[a][0]] = sign * (nodes[a][1] - centre)[:, b]
    return np.column_stack(columns)


def _nodes(part: Component, owned: Array) -> tuple[Array, Array]:
    """The unknowns and their points. Both are empty for an element without nodal values."""
    if not part.nodal:
        return owned[:0], np.zeros((0, part.leaf.mesh.geometry.dim))
    return part.nodes(owned)[:2]
