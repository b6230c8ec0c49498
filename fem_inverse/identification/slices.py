"""The misfit of a scan whose boundary values come from the data, and so hold its offsets too.

With the offsets c the state is u - T c, where u is that of the data as they are, and each column
of T takes one solve. The model's values are then P u + (O - P T) c, which is still linear in c.
"""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import coo_array

from fem_inverse.arrays import Array
from fem_inverse.control.reduced import Solved
from fem_inverse.errors import InputError
from fem_inverse.fem.spaces import component_labels
from fem_inverse.identification.data import PointData
from fem_inverse.identification.field_observation import FieldObservation
from fem_inverse.identification.least_squares import LeastSquares, Squares
from fem_inverse.identification.observation import Observation
from fem_inverse.identification.offsets import SliceOffsets
from fem_inverse.pde.linearization import Linearization
from fem_inverse.petsc.algebra import as_vector, column_products


def reaches_the_boundary(observation: Observation) -> bool:
    """Whether these data have slice offsets, and give a Dirichlet condition its values."""
    if not isinstance(observation, FieldObservation):
        return False
    pieces = observation.model.constraints.holding()
    sliced = isinstance(observation.offsets, SliceOffsets)
    return sliced and any(_gives(observation, piece.source) for piece in pieces)


def _gives(observation: FieldObservation, source: object) -> bool:
    return getattr(source, "whole", source) is observation.data


class Sliced:
    """A reduced function of the parameter. All calls are collective."""

    def __init__(self, misfit: LeastSquares, alone: bool) -> None:
        observation = misfit.observation
        assert isinstance(observation, FieldObservation)
        self.model, self._misfit, self._observation = observation.model, misfit, observation
        if not (alone and self.model.operators.linear_in_state and len(self.model.states) == 1):
            raise InputError(
                "slice_offsets in boundary values need a linear model of one function space, and "
                "no other data in their load case."
            )
        self._lifts = _boundary_offsets(observation)

    def at(self, parameter: PETSc.Vec, near: "_Solved | None" = None) -> "_Solved":
        point, observation = self.model.at(parameter), self._observation
        assert observation.offsets is not None
        K, lifts = self.model.operators.jacobian(point.state, parameter), self._lifts.toarray()
        T = point.solve_columns(column_products(K, lifts)) + lifts
        basis = observation.offsets.basis
        basis = basis - column_products(observation.matrix, T).reshape(basis.shape)
        prediction = observation.at(point.state, parameter)
        squares = Squares(self._misfit, prediction, near.expansion if near else None, basis)
        point.state.array[:] -= T @ squares.numbers
        point.state.setAttr("slice_offsets", squares.numbers)
        return _Solved(point, squares, T)


class _Solved(Solved):
    expansion: Squares

    def __init__(self, point: Linearization, squares: Squares, T: Array) -> None:
        super().__init__(point, squares)
        self._T = T

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec:
        """The offsets follow the parameter, and the state follows both."""
        du, comm = self.point.tangent(dm), self.expansion.observation.comm
        coupling = self._filled(self.adjoint.curvature(du, dm))[0]
        dual, dc = self.expansion.followed(du, dm, -comm.allreduce(coupling.array_r @ self._T))
        return self.adjoint.hessian(dm, du - as_vector(self._T @ dc, du), self._filled(dual)[0])


def _boundary_offsets(observation: FieldObservation) -> coo_array:
    """This rank's rows of what each offset adds to the Dirichlet values."""
    data, offsets, model = observation.data, observation.offsets, observation.model
    assert isinstance(offsets, SliceOffsets)
    assert isinstance(data, PointData)
    labels, fit = component_labels(model.state_space), data._local_fit()
    entries = [np.zeros((3, 0))]
    for piece in model.constraints.holding():
        if piece.part is not None and len(piece.rows) and _gives(observation, piece.source):
            rows, points = piece.part.nodes(piece.rows)[:2]
            k, done = observation.which.index(labels[rows[0]]), 0
            for near, weights in fit.kernels(points[:, : data.points.shape[1]], [k]):
                columns = offsets.slice_of(data.points[near.ravel()]) * offsets.shape[1] + k
                own = rows[done : (done := done + len(near))].repeat(near.shape[1])
                entries.append(np.array([own, columns, weights.ravel()]))
    rows, columns, weights = np.hstack(entries)
    shape = model.states.sizes[0], offsets.basis.shape[2]
    return coo_array((weights, (rows.astype(int), columns.astype(int))), shape)
