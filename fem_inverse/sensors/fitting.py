"""The nonlinear estimate of the numbers behind some sensitivities: one call of `identify`."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.identification.data import PointData
from fem_inverse.identification.identify import identify
from fem_inverse.identification.priors.prior import gaussian
from fem_inverse.identification.result import Identification
from fem_inverse.io.points.roles import in_parts
from fem_inverse.pde.complex_model import ComplexModel
from fem_inverse.sensors.criteria import prior_root
from fem_inverse.sensors.response import Response
from fem_inverse.standard_errors import StandardErrors

_NOT_WITH_A_PRIOR = {"lower", "upper", "transform", "regularization", "weight", "reference"}


def fit(
    response: Response,
    points: Array,
    values: Array,
    weights: Array,
    prior: ArrayLike | None,
    initial: Array | None,
    options: dict[str, Any],
) -> Identification:
    """Minimise sum w (u(q) - value)^2 + (q - nominal).prior (q - nominal). Collective."""
    modes, blocks = response.modes, response.model.parameters
    if options.get("objective", "ols") != "ols":
        raise InputError("Values at a few sensors can be fitted by the objective 'ols' only.")
    response.observer(points)  # refuses the points that `identify` would drop
    cases = [k for k in range(len(response.models)) if weights[:, k].any()]
    models = [response.models[k] for k in cases]
    data = [_data(response, points, values[:, k], weights[:, k]) for k in cases]
    start, options = (
        modes.nominal if initial is None else initial,
        options | {"continuation": False},
    )
    if not len(root := prior_root(prior, len(start))):
        plain = response.own_numbers and not (blocks.named or blocks.embedding)
        return identify(models if plain else modes.models(models), data, initial=start, **options)

    if clashes := sorted(key for key in _NOT_WITH_A_PRIOR if options.get(key) is not None):
        raise InputError(f"A prior cannot be combined with {', '.join(clashes)}. Leave one out.")
    if len(root) < len(start):
        raise InputError(
            "identify needs a prior that is positive definite. Add a small precision for the "
            "parameters that it leaves open, or use the linearised estimate."
        )
    mixture = np.linalg.inv(root)  # from the numbers whose prior is the standard normal one
    options |= {"prior": gaussian(0.0, 1.0), "initial": root @ (start - modes.nominal)}
    result = identify(modes.combined(mixture).models(models), data, **options)
    found, errors = modes.nominal + mixture @ result.parameter, None
    if (own := result.standard_errors) is not None:
        covariance, places = mixture @ own.covariance @ mixture.T, {k: k for k in range(len(found))}
        errors = StandardErrors(
            response.names, found, covariance, places=places, caveats=own.caveats
        )
    return replace(result, parameter=found, standard_errors=errors, prior=None, _solved=None)


def _data(response: Response, points: Array, values: Array, weights: Array) -> PointData:
    """Of one load case, from arrays with the axes (place, time, component)."""
    place, time = np.nonzero(weights[..., 0])
    names: Any = response.which
    if isinstance(response.model, ComplexModel) and len(names) > 1:
        names = in_parts([f"u{k}" for k in names[::2]])
    return PointData(
        points[place],
        values[place, time],
        times=None if response.times is None else response.times[time],
        components=names,
        weights=weights[place, time],
        noise=1.0,
        of=response.field.name if response.model.states.named else None,
    )
