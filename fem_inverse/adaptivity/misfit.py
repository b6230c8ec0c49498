"""Measured data as the objective of `adapt`, and the standard errors of the numbers."""

from math import inf
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.adaptivity.point_terms import Quadratic
from fem_inverse.arrays import Array
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError
from fem_inverse.fem.points import evaluation
from fem_inverse.identification.data import PointData
from fem_inverse.identification.diagnosis import POOR
from fem_inverse.identification.entries import inputs_of
from fem_inverse.identification.field_observation import OUTSIDE
from fem_inverse.identification.likelihood import at_bounds, places_of
from fem_inverse.identification.time_series import at_points
from fem_inverse.parallel import concatenate, local_slice
from fem_inverse.pde.model import Model
from fem_inverse.standard_errors import StandardErrors, covariance_of, inverted


class Misfit:
    """Half the sum of the squared residuals, each times its precision. Collective to make."""

    def __init__(self, model: Model, data: Any) -> None:
        if not isinstance(data, PointData):
            raise InputError(
                f"adapt fits PointData, and not {type(data).__name__}. Give the values at points, "
                "or write the misfit as a form."
            )
        if data.rigid_motion or data.slice_offsets is not False:
            raise InputError("adapt fits no rigid_motion or slice_offsets. Call identify for them.")
        seen, self._blocks = at_points(model, data, {}), model.parameters
        if seen.outside:
            doubt(model.comm, OUTSIDE, seen.outside)
        self.inputs = inputs_of([data])
        self._which, self._places = seen.which, concatenate(model.comm, seen.points)
        self.points, self.has_noise = (
            self._places.repeat(len(seen.which), 0),
            data.noise is not None,
        )
        precisions = seen.weights / (1.0 if seen.noise is None else seen.noise**2)
        self._measured, self._precisions = (
            concatenate(model.comm, own).ravel() for own in (seen.measured, precisions)
        )

    def matrix(self, space: fem.FunctionSpace) -> PETSc.Mat:
        own = self._places[local_slice(space.mesh.comm, len(self._places))]
        return evaluation(space, own, self._which, extend=True).matrix

    def at(self, s: Array, q: Array) -> Quadratic:
        residual, precisions = np.r_[s - self._measured, q], np.r_[self._precisions, 0 * q]
        slopes = precisions * residual
        return Quadratic(slopes @ residual / 2, slopes, lambda change: precisions * change)

    def freedom(self, fitted: Array) -> int:
        """The data, less the numbers that are fitted."""
        return int(np.count_nonzero(self._precisions) - np.count_nonzero(fitted))

    def standard_errors(self, q: Array, value: float, slopes: Array, free: Array) -> StandardErrors:
        """From the misfit and ds/dq. They are NaN if nothing tells of the noise."""
        inverse = inverted(slopes[:, free].T * self._precisions @ slopes[:, free])
        freedom = self.freedom(np.ones(inverse.root.shape[1]))
        variance = 1.0 if self.has_noise else 2 * value / freedom if freedom > 0 else np.nan
        covariance = np.zeros((len(q), len(q)))
        covariance[np.ix_(free, free)] = covariance_of(
            variance**0.5 * inverse.root, inverse.undetermined
        )
        return StandardErrors(
            self._blocks.labels,
            q,
            covariance,
            places=places_of(self._blocks),
            freedom=inf if self.has_noise else freedom,
        )

    def review(self, value: float, errors: StandardErrors, bound: Array) -> None:
        """Warn of a last fit that is doubtful. Collective."""
        comm, freedom = self._blocks.comm, self.freedom(errors.std)
        for sentence in at_bounds(np.compress(bound, errors.names).tolist()):
            doubt(comm, "%s", sentence)
        if unseen := [
            name for name, std in zip(errors.names, errors.std, strict=True) if std == inf
        ]:
            doubt(comm, "The data do not determine %s, on any mesh.", ", ".join(unseen))
        if self.has_noise and freedom > 0 and (ratio := (2 * value / freedom) ** 0.5) > POOR:
            doubt(
                comm,
                "The residual is %.2g times the noise, so the standard errors are too small. Check "
                "the noise, the model and the start.",
                ratio,
            )
