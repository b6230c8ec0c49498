"""What an instrument adds to the motion: a rigid motion, or an offset for each slice.

These numbers are no part of the parameter. They are fitted anew for each state (variable
projection), so they are never bounded or regularised, and no optimiser sees them.
"""

from itertools import combinations
from math import inf
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, finite_array
from fem_inverse.identification.data import PointData
from fem_inverse.io.points.roles import component_index

_BLIND = 1e-12  # an eigenvalue of the scaled normal equations that counts as zero
_STEPS = 200
_SAME_SLICE = 1e-3  # of the stack's depth
_FEWEST = 8  # points in a slice, on average


class Offsets:
    """Numbers c that add ``basis @ c`` to the values of an observation. All calls are collective.

    `basis` has the shape (points, components, numbers) for this rank's points.
    """

    def __init__(self, comm: MPI.Intracomm, basis: Array) -> None:
        self.comm, self.basis = comm, basis

    def weigh(self, measure: Array, scaling: Array, width: float) -> None:
        """Take the loss of the misfit, whose arguments those are."""
        self._measure, self._scaling, self._width = measure, scaling, width
        squares = np.einsum("nk,nkc,nkc->c", measure * scaling**2, self.basis, self.basis)
        self._sizes = np.sqrt(np.where((squares := self.comm.allreduce(squares)) > 0, squares, 1))

    def moments(self, basis: Array, values: Array) -> Array:
        return np.asarray(self.comm.allreduce(np.tensordot(values, basis, 2)))

    def inverse(self, basis: Array, weights: Array) -> Array:
        """Of the normal equations. What the values do not show stays zero."""
        rows = (np.sqrt(weights)[..., None] * basis).reshape(-1, basis.shape[2])
        sizes = np.outer(self._sizes, self._sizes)
        values, vectors = np.linalg.eigh(self.comm.allreduce(rows.T @ rows) / sizes)
        seen = values > _BLIND * self.comm.allreduce(weights.sum()) / self._total
        return np.asarray(vectors[:, seen] / values[seen] @ vectors[:, seen].T / sizes)

    @property
    def _total(self) -> float:
        return float(self.comm.allreduce((self._measure * self._scaling**2).sum()))

    def best(self, basis: Array, residual: Array) -> Array:
        """The numbers of least loss. That of Huber takes Newton steps, each of the best length."""
        measure, scaling, width = self._measure, self._scaling, self._width

        def pull(residual: Array) -> Array:
            return np.asarray(measure * scaling * np.clip(scaling * residual, -width, width))

        def slope(length: float) -> float:
            return float(self.comm.allreduce((pull(left + length * move) * move).sum()))

        weights = measure * scaling**2
        numbers = -self.inverse(basis, weights) @ self.moments(basis, weights * residual)
        for _ in range(_STEPS if width < inf else 0):
            from scipy.optimize import brentq  # which takes 9 MB

            left = residual + basis @ numbers
            excess = abs(scaling * left) / width
            bends = weights * np.where(excess > 1, 1e-6 / np.maximum(excess, 1), 1.0)
            step = -self.inverse(basis, bends) @ self.moments(basis, pull(left))
            move = basis @ step
            if -slope(0) <= 1e-22 * self.comm.allreduce((pull(left) * left).sum()):
                break
            numbers = numbers + step * (brentq(slope, 0, 1, xtol=1e-14) if slope(1) > 0 else 1)
        return np.asarray(numbers)

    def numbers(self, state: PETSc.Vec, residual: Array) -> Array:
        """Those that go with a state, whose values miss the data by `residual`."""
        return self.best(self.basis, residual)

    def described(self, numbers: Array) -> dict[str, Any]:
        """The summary's entry."""
        raise NotImplementedError


class RigidMotion(Offsets):
    """a + w x position, which is linear in the rotation w."""

    def __init__(self, comm: MPI.Intracomm, data: PointData, points: Array) -> None:
        count, dim = points.shape
        which = [component_index(name) for name in data.components]
        if data.complex or data.components[0] == "u" or max(which) >= dim:
            raise InputError(
                f"rigid_motion needs real displacements with at most {dim} components, but "
                f"{data.source} holds {', '.join(data.components)}. Remove it."
            )
        self._centre = comm.allreduce(points.sum(axis=0)) / comm.allreduce(count)
        planes = [(1, 2), (2, 0), (0, 1)] if dim == 3 else [*combinations(range(dim), 2)]
        self._turns = np.zeros((len(planes), dim, dim))
        for turn, (i, j) in zip(self._turns, planes, strict=True):
            turn[j, i], turn[i, j] = 1.0, -1.0
        shifts = np.broadcast_to(np.eye(dim), (count, dim, dim))
        turns = np.einsum("cij,nj->nic", self._turns, points - self._centre)
        super().__init__(comm, np.concatenate([shifts, turns], axis=2)[:, which])

    def described(self, numbers: Array) -> dict[str, Any]:
        shift, turn = np.split(numbers, [len(self._centre)])
        shift = shift - turn @ (self._turns @ self._centre)
        return {"rigid_motion": {"translation": shift.tolist(), "rotation": turn.tolist()}}


class SliceOffsets(Offsets):
    """One number for each slice and each real component."""

    def __init__(self, comm: MPI.Intracomm, data: PointData, points: Array) -> None:
        self._normal = _normal(data.slice_offsets, points.shape[1])
        depths = np.unique(data.points[:, : len(self._normal)] @ self._normal)
        gaps = np.flatnonzero(np.diff(depths) > _SAME_SLICE * np.ptp(depths))
        self._borders = (depths[gaps] + depths[gaps + 1]) / 2
        self.shape = len(gaps) + 1, len(data.components)
        thick = (depths[np.r_[gaps, -1]] - depths[np.r_[0, gaps + 1]]).max() > 0.01 * np.ptp(depths)
        if thick or _FEWEST * self.shape[0] > len(data.points):
            raise InputError(
                f"slice_offsets is given, but the points of {data.source} do not lie in slices "
                f"across the direction {self._normal.tolist()}. Name their axis, or their normal."
            )
        basis = np.zeros((len(points), self.shape[1], *self.shape))
        for k in range(self.shape[1]):
            basis[np.arange(len(points)), k, self.slice_of(points), k] = 1.0
        super().__init__(comm, basis.reshape(len(points), self.shape[1], np.prod(self.shape)))

    def slice_of(self, points: Array) -> Array:
        return np.searchsorted(self._borders, points[:, : len(self._normal)] @ self._normal)

    def numbers(self, state: PETSc.Vec, residual: Array) -> Array:
        """A state whose boundary values have lost the offsets has been given them to keep."""
        kept = state.getAttr("slice_offsets")
        return super().numbers(state, residual) if kept is None else np.asarray(kept)

    def described(self, numbers: Array) -> dict[str, Any]:
        return {"slice_offsets": numbers.reshape(self.shape).tolist()}


def offsets_of(comm: MPI.Intracomm, data: PointData, points: Array) -> Offsets | None:
    """Those that the data ask for, at this rank's `points` of them. Collective."""
    sliced = data.slice_offsets is not False
    if data.rigid_motion and sliced:
        raise InputError("Give rigid_motion or slice_offsets, not both.")
    kind = RigidMotion if data.rigid_motion else SliceOffsets if sliced else None
    return kind(comm, data, points) if kind else None


def _normal(given: Any, dim: int) -> Array:
    if given is True or (isinstance(given, str) and given in (*"xyz"[:dim],)):
        return np.eye(dim)[-1 if given is True else "xyz".index(given)]
    normal = np.zeros(0) if isinstance(given, str) else finite_array("slice_offsets", given)
    if normal.shape != (dim,) or not normal.any():
        raise InputError(
            f"slice_offsets must be true, one of the axes {', '.join('xyz'[:dim])}, or a normal "
            f"vector of {dim} numbers, not {given!r}."
        )
    return np.asarray(normal / np.linalg.norm(normal))
