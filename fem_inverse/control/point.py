"""An objective at one unknown: reduced terms in the parameter, and penalties on the unknown."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.preconditioners import balanced, dense_inverse, shifted_inverse
from fem_inverse.control.reduced import ReducedFunction, ReducedValue
from fem_inverse.control.unknowns import Unknowns, differ
from fem_inverse.fem.blocks import Block, Field
from fem_inverse.petsc.algebra import Operator, as_vector, masked, times, total

# The relative distance within which points share a preconditioner. Without sharing, an image that
# no modulus explains costs 1.3 times as much.
_NEARBY = 0.2


class Penalty(Protocol):
    """A function of the unknown itself, and so of the logarithm where that is it."""

    value: float

    @property
    def derivative(self) -> PETSc.Vec: ...

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec: ...


class ReducedPoint:
    """The `Point` of the optimisers. All calls are collective.

    Its Gauss-Newton Hessian is the sparse matrix `stiffness` plus the operator `smoothing`, which
    passes through the state. The preconditioner is made from these two.
    """

    resolution: float

    def __init__(
        self,
        unknowns: Unknowns,
        functions: Sequence[ReducedFunction],
        m: PETSc.Vec,
        near: Self | None,
    ) -> None:
        PETSc.garbage_cleanup(unknowns.comm)
        self.unknowns, self.m, self.parameter = unknowns, m, unknowns.parameter(m)
        before = near.terms if near else [None] * len(functions)
        self.terms: list[Any] = [
            each.at(self.parameter, own) for each, own in zip(functions, before, strict=True)
        ]
        self.penalties: list[tuple[float, Penalty]] = []
        # What was measured for the preconditioner is handed on until the iterates have moved away.
        self._anchor: PETSc.Vec = self.parameter
        self._curvatures: dict[Block, float] = {}
        self._smoother: Operator | None = None
        self._inverse: Operator | None = None
        self._is_near = near is not None and not differ(
            unknowns.blocks, near._anchor, self.parameter, _NEARBY
        )
        if near is not None and self._is_near:
            self._anchor, self._curvatures = near._anchor, near._curvatures

    @cached_property
    def value(self) -> float:
        penalties = sum(weight * penalty.value for weight, penalty in self.penalties)
        return float(sum(term.value for term in self.terms) + penalties)

    @cached_property
    def _slope(self) -> PETSc.Vec:
        """The derivative of the parameter by the unknown, which is diagonal."""
        return as_vector(np.where(self.unknowns.in_logarithm, self.parameter.array_r, 1.0), self.m)

    def chain(self, vector: PETSc.Vec) -> PETSc.Vec:
        return vector * self._slope if self.unknowns.logarithmic else vector

    def _sum(self, parts: Iterable[PETSc.Vec]) -> PETSc.Vec:
        return self.chain(total(parts))

    @cached_property
    def _terms_derivative(self) -> PETSc.Vec:
        return self._sum(term.derivative for term in self.terms)

    @cached_property
    def derivative(self) -> PETSc.Vec:
        return self._with_penalties(self._terms_derivative)

    def _with_penalties(self, derivative: PETSc.Vec) -> PETSc.Vec:
        return total([derivative, *(weight * each.derivative for weight, each in self.penalties)])

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec:
        return self._hessian([term.hessian for term in self.terms], dm)

    def _hessian(self, terms: Sequence[Operator], dm: PETSc.Vec) -> PETSc.Vec:
        action = self._sum(term(self.chain(dm)) for term in terms)
        if self.unknowns.logarithmic:
            action += masked(self._terms_derivative * dm, self.unknowns.in_logarithm)
        return total([action, *(weight * each.hessian(dm) for weight, each in self.penalties)])

    @property
    def stiffness(self) -> PETSc.Mat | None:
        raise NotImplementedError

    def smoothing(self, dm: PETSc.Vec) -> PETSc.Vec:
        terms: list[ReducedValue] = self.terms
        return self._sum(term.gauss_newton(self.chain(dm)) for term in terms)

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        return total([self.smoothing(dm), self.stiffness and times(self.stiffness, dm)])

    def curvature(self, block: Block) -> float:
        """That of `smoothing` along the probe in one block, here or nearby."""
        if block not in self._curvatures:
            probe = self.unknowns.only([block], self.unknowns.probe)
            self._curvatures[block] = abs(self._bend(probe))
        return self._curvatures[block]

    def _bend(self, probe: PETSc.Vec) -> float:
        return float(probe.dot(self.smoothing(probe)))

    @cached_property
    def _units(self) -> list[PETSc.Vec]:
        blocks = self.unknowns.blocks
        return [*map(blocks.from_numbers, np.eye(len(blocks.labels)))]

    @cached_property
    def _columns(self) -> list[PETSc.Vec]:
        return [*map(self.smoothing, self._units)]

    def among_numbers(self, columns: Iterable[PETSc.Vec]) -> Array:
        """The symmetric matrix of the few numbers, from its columns, on every rank."""
        count = len(self._units)
        matrix = np.reshape([*map(self.unknowns.blocks.gather_numbers, columns)], (count, count))
        return np.asarray((matrix + matrix.T) / 2)

    def numbers_hessian(self) -> Array:
        return self.among_numbers(map(self.hessian, self._units))

    @cached_property
    def information(self) -> Array:
        """The matrix of `smoothing` among the few numbers."""
        return self.among_numbers(self._columns)

    @property
    def frozen(self) -> Array:
        """The numbers that no step should move."""
        return np.zeros(len(self._units), dtype=bool)

    def record(self) -> dict[str, Any]:
        """The objective for the history, and any further columns of it."""
        raise NotImplementedError

    def doubtful(self, movable: Array) -> tuple[list[Field], Array]:
        """The fields, and those of the `movable` numbers, in which this may be no minimum."""
        raise NotImplementedError

    def precondition(self, dual: PETSc.Vec) -> PETSc.Vec:
        if self._inverse is None:
            self._inverse = self._preconditioner()
        return self._inverse(dual)

    def _preconditioner(self) -> Operator:
        """Exact on the few numbers, and a smoother on the fields."""
        blocks = self.unknowns.blocks
        if blocks.fields and self._smoother is None:
            self._smoother = self._field_inverse()
        if self._smoother is not None and not blocks.numbers:
            return self._smoother
        stiffness = self.stiffness
        columns = [
            total([column, stiffness and times(stiffness, unit)])
            for column, unit in zip(self._columns, self._units, strict=True)
        ]
        frozen = self.frozen | blocks.gather_numbers(self.unknowns.held)
        inverse = dense_inverse(self.among_numbers(columns), frozen)
        return balanced(blocks, inverse, columns, self._smoother)

    def _field_inverse(self) -> Operator:
        return shifted_inverse(self.unknowns, self.stiffness, self._field_curvatures)

    @property
    def _field_curvatures(self) -> dict[Field, float]:
        return {block: self.curvature(block) for block in self.unknowns.blocks.fields}
