"""Derivatives from a table of all sensitivities, in place of adjoints. For small problems."""

import numpy as np
from petsc4py import PETSc

from fem_inverse.errors import InputError
from fem_inverse.identification.energy import ModifiedTerm
from fem_inverse.identification.least_squares import LeastSquaresTerm
from fem_inverse.identification.terms import MisfitTerm
from fem_inverse.pde.linearization import Adjoint, Linearization
from fem_inverse.petsc.algebra import Operator, as_vector, dense_matrix, gather, scatter

_LARGEST_TABLE = 200_000_000  # entries


def direct_derivative(term: MisfitTerm) -> PETSc.Vec:
    if not isinstance(term, LeastSquaresTerm | ModifiedTerm):
        return term.derivative  # which needs no state
    through_state = _Tabulated(term.point).cotangent(term.dual)
    return through_state + term.explicit if isinstance(term, ModifiedTerm) else through_state


def hybrid_hessian(term: MisfitTerm) -> Operator:
    """The Hessian from the sensitivities and the first adjoint, without a second adjoint."""
    if not isinstance(term, LeastSquaresTerm):
        raise InputError("The hybrid method is for the objective 'ols'.")
    point = _Tabulated(term.point)
    adjoint = Adjoint(point, term.adjoint.state)
    return lambda dm: adjoint.hessian(dm, du := point.tangent(dm), term.state_hessian(du))


class _Tabulated(Linearization):
    """A point with du/dm as a dense matrix, so that `tangent` and `cotangent` need no solve."""

    def __init__(self, point: Linearization) -> None:
        super().__init__(point.equation, point.parameter, point.state)
        count, (first, last) = point.parameter.size, point.parameter.getOwnershipRange()
        if count * max(count, point.state.size) > _LARGEST_TABLE:
            raise InputError(
                f"The sensitivities of {point.state.size} unknowns to {count} parameters are too "
                "many to hold. Use the adjoint method."
            )
        identity = dense_matrix(np.eye(last - first, count, first), point.parameter.comm)
        self._table = point.sensitivities(identity).getDenseArray(True).copy()

    def tangent(self, dm: PETSc.Vec) -> PETSc.Vec:
        return as_vector(self._table @ gather(dm), self.state)

    def cotangent(self, dual: PETSc.Vec) -> PETSc.Vec:
        return scatter(dual.comm.tompi4py().allreduce(dual.array_r @ self._table), self.parameter)
