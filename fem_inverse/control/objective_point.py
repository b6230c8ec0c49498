"""A general objective at one unknown, with what Newton's method needs where it is not convex."""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.point import ReducedPoint
from fem_inverse.control.reduced import Reduced
from fem_inverse.control.unknowns import Unknowns
from fem_inverse.fem.blocks import Block, Field
from fem_inverse.parallel import global_any, global_sum
from fem_inverse.petsc.algebra import Operator, identity, matrix_sum, times

# Where nothing bends, a step goes so many widths of the box; or, without one, changes the objective
# by so many times its size.
_WIDTHS, _SIZES = 10.0, 100.0
_FLAT = 0.1  # a field whose restraint is less than this share of its curvature gets none
_HELD = 1e-6  # how much an entry on a bound counts in that


class ObjectivePoint(ReducedPoint):
    """A general objective has no Gauss-Newton Hessian: it may be linear in the state.

    So its preconditioner is made from the full one, and the part of the Hessian that is known to be
    positive gets the curvature that it lacks as a multiple of the mass. Where there is none at all,
    a `restraint` sets the length of a step, and so the scale of the stopping test.
    """

    def __init__(
        self, unknowns: Unknowns, reduced: Reduced, m: PETSc.Vec, near: "ObjectivePoint | None"
    ) -> None:
        super().__init__(unknowns, [reduced], m, near)
        self.solved = self.terms[0]
        self.objective, *self.others = (part.value for part in self.solved.expansion.parts)
        self._size: float = near._size if near else abs(self.value)
        self.resolution = 1e-21 * self._size
        self._earlier_smoother = None
        if near and self._is_near and near._smoother and not near._flat and self._own is near._own:
            self._earlier_smoother = near._smoother

    def record(self) -> dict[str, Any]:
        return {"objective": self.objective}

    @cached_property
    def _own(self) -> PETSc.Mat | None:
        """The objective's own second derivative by the parameter, unless that looks negative."""
        matrix, unknowns = self.solved.expansion.matrix, self.unknowns
        if matrix is None or matrix.getDiagonal().min()[1] < 0:
            return None
        if unknowns.logarithmic:
            matrix = matrix.copy()
            matrix.diagonalScale(self._slope, self._slope)
        floor = -1e-12 * matrix.norm(PETSc.NormType.INFINITY)
        ways = unknowns.probe, unknowns.blocks.filled(1.0)
        return matrix if all(x.dot(times(matrix, x)) >= floor * x.dot(x) for x in ways) else None

    def smoothing(self, dm: PETSc.Vec) -> PETSc.Vec:
        action = self.hessian(dm)
        return action if self._own is None else action - times(self._own, dm)

    def _penalties_bend(self, probe: PETSc.Vec) -> float:
        """The curvature of the constraints' penalties, each of which has rank one."""
        if not self.others:
            return 0.0
        dm = self.chain(probe)
        return float(self.solved.expansion.outer_bend(self.solved.point.tangent(dm), dm))

    def _bend(self, probe: PETSc.Vec) -> float:
        return super()._bend(probe) - self._penalties_bend(probe)

    def _whole_curvature(self, block: Block) -> float:
        probe = self.unknowns.only([block], self.unknowns.probe)
        return self.curvature(block) + (probe.dot(times(self._own, probe)) if self._own else 0.0)

    @cached_property
    def _free(self) -> Array:
        return self.unknowns.bounds.free(self.m, self.derivative)

    @cached_property
    def _slope_over_length(self) -> PETSc.Vec:
        """A diagonal after Coleman and Li (1996), which vanishes with the gradient."""
        blocks, slopes = self.unknowns.blocks, abs(self.derivative.array_r)
        low, high = self.unknowns.bounds.arrays
        widths = np.broadcast_to(np.subtract(high, low), slopes.shape)
        totals = slopes.copy()
        for block in blocks.fields:
            own = blocks.slices[block]
            totals[own] = global_sum(blocks.comm, slopes[own][self._free[own]])
        size = max(abs(self.value), self._size) or np.inf
        boxed = np.isfinite(widths) & (widths > 0)
        inverse = np.divide(1 / _WIDTHS, widths, out=totals / (_SIZES * size), where=boxed)
        return blocks.filled(slopes * inverse)

    @cached_property
    def _flat(self) -> list[Field]:
        unknowns, share = self.unknowns, np.where(self._free, 1.0, _HELD)
        diagonal = self._slope_over_length * unknowns.blocks.filled(share)
        probes = {block: unknowns.only([block], unknowns.probe) for block in unknowns.blocks.fields}
        return [
            b for b, x in probes.items() if x.dot(diagonal * x) > _FLAT * self._whole_curvature(b)
        ]

    @cached_property
    def restraint(self) -> PETSc.Vec:
        """What Newton's step adds to the diagonal of the Hessian."""
        blocks = [*self._flat, *self.unknowns.blocks.numbers]
        return self.unknowns.only(blocks, self._slope_over_length)

    @cached_property
    def stiffness(self) -> PETSc.Mat | None:
        blocks = self.unknowns.blocks
        if not global_any(blocks.comm, self.restraint.array_r):
            return self._own
        diagonal = identity(blocks.sizes, blocks.comm)
        diagonal.setDiagonal(self.restraint)
        return matrix_sum([(1.0, self._own), (1.0, diagonal)])

    def _field_inverse(self) -> Operator:
        return (not self._flat and self._earlier_smoother) or super()._field_inverse()

    @cached_property
    def _damping(self) -> PETSc.Vec:
        unknowns, shifts = self.unknowns, []
        for block in unknowns.blocks:
            probe = unknowns.only([block], unknowns.probe)
            known = probe.dot(super().smoothing(probe)) - self._penalties_bend(probe)
            lacking = self._whole_curvature(block) - known
            shifts.append(max(lacking, 0.0) / probe.dot(unknowns.metric(probe)))
        return unknowns.blocks.filled(unknowns.blocks.spread(shifts))

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        damping = self._damping * self.unknowns.metric(dm) + self.restraint * dm
        return super().smoothing(dm) + damping

    def doubtful(self, movable: Array) -> tuple[list[Field], Array]:
        return self.unknowns.blocks.fields, np.asarray(movable)
