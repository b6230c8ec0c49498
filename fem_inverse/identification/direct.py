"""Derivatives from a table of all sensitivities, in place of adjoints. For small problems."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.control.reduced import ReducedValue, Solved
from fem_inverse.errors import InputError
from fem_inverse.identification.energy import ModifiedTerm
from fem_inverse.pde.linearization import Adjoint, Solution
from fem_inverse.petsc.algebra import Operator, as_vector, gather, scatter, total

_LARGEST_TABLE = 200_000_000  # entries


def direct_derivative(term: ReducedValue) -> PETSc.Vec:
    if isinstance(term, ModifiedTerm):
        return _Tabulated(term.point).cotangent(term.dual) + term.explicit
    return _tabulated(term).derivative if isinstance(term, Solved) else term.derivative


def hybrid_hessian(term: ReducedValue) -> Operator:
    """The Hessian from the sensitivities and the first adjoint, without a second adjoint."""
    if not isinstance(term, Solved):
        raise InputError("The hybrid method is for the objective 'ols'.")
    twin = _tabulated(term)
    twin.adjoint = Adjoint(twin.point, term.adjoint.state, term.adjoint.dual)
    return twin.hessian


def _tabulated(term: Solved) -> Solved:
    point: Any = _Tabulated(term.point)
    twin = Solved(point, term.expansion)
    dual, explicit = term.expansion.derivative
    twin.derivative = total([dual and point.cotangent(dual), explicit])
    return twin


class _Tabulated:
    """A point with du/dm as a dense matrix, so that `tangent` and `cotangent` need no solve."""

    def __init__(self, point: Solution) -> None:
        self._point, count = point, point.parameter.size
        if count * max(count, point.state.size) > _LARGEST_TABLE:
            raise InputError(
                f"The sensitivities of {point.state.size} unknowns to {count} parameters are too "
                "many to hold. Use the adjoint method."
            )
        first, last = point.parameter.getOwnershipRange()
        self._table = point.tangents(np.eye(last - first, count, first))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._point, name)

    def tangent(self, dm: PETSc.Vec) -> PETSc.Vec:
        return as_vector(self._table @ gather(dm), self.state)

    def cotangent(self, dual: PETSc.Vec) -> PETSc.Vec:
        return scatter(dual.comm.tompi4py().allreduce(dual.array_r @ self._table), self.parameter)
