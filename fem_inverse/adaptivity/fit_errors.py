"""The mesh's error in each number of a fit, beside its standard error."""

from dataclasses import replace

import numpy as np

from fem_inverse.adaptivity.estimator import Aim, ErrorEstimate, Estimator
from fem_inverse.adaptivity.forms import KKTForms
from fem_inverse.adaptivity.history import NumberError
from fem_inverse.adaptivity.kkt import KKTPoint
from fem_inverse.adaptivity.misfit import Misfit
from fem_inverse.adaptivity.problem import Controls
from fem_inverse.adaptivity.review import with_bounds
from fem_inverse.arrays import Array
from fem_inverse.standard_errors import StandardErrors

SHARE = 0.1
"""Of a standard error, to which the mesh's error is brought by default."""

_LEAST = 1e-3  # of a number, for a standard error that only the residual tells


def standard_errors(point: KKTPoint, free: Array) -> StandardErrors:
    """Collective."""
    sampled = point.sampled[0]
    assert sampled is not None and isinstance(sampled.term, Misfit)
    slopes = np.column_stack([sampled.read(du) for du in point.tangents])
    return sampled.term.standard_errors(point.w.q, sampled.value, slopes, free)


def _combination(slope: Array, free: Array) -> Aim:
    return Aim(lambda at: float(slope @ at.w.q), lambda at: at.dual(free, slope))


class FitEstimator(Estimator):
    """Its goal is the number that is least accurate, in standard errors if it is `relative`."""

    def __init__(self, forms: KKTForms, weights: str, limits: Controls, *, relative: bool) -> None:
        super().__init__(forms, weights)
        self._limits, self._relative = limits, relative

    def __call__(self, point: KKTPoint, free: Array, weights: str | None = None) -> ErrorEstimate:
        units = np.eye(len(free))
        stds = standard_errors(point, self._limits.lower < self._limits.upper).std
        aims = [_combination(unit, free) for unit in units]
        each = [
            with_bounds(self, point, free, self._limits, own, unit)
            for unit, own in zip(units, self.estimates(point, free, aims, weights), strict=True)
        ]
        scales = self._scales(point, stds) if self._relative else np.ones(len(free))
        numbers = tuple(
            NumberError(own.mesh, own.iteration, own.margin, float(scale), float(std))
            for own, scale, std in zip(each, scales, stds, strict=True)
        )
        indicators = np.transpose([own.indicators for own in each]) @ (1 / scales)
        return replace(each[NumberError.worst(numbers)], indicators=indicators, numbers=numbers)

    def _scales(self, point: KKTPoint, stds: Array) -> Array:
        misfit = self._forms.control_forms.at_points[0]
        assert isinstance(misfit, Misfit)
        scales = stds if misfit.has_noise else np.fmax(stds, _LEAST * abs(point.w.q))
        return np.where(scales > 0, scales, np.inf)
