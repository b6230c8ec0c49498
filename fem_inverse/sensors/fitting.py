"""From measurements at a layout to the numbers that it was designed for."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.identification.data import PointData
from fem_inverse.identification.identify import identify
from fem_inverse.identification.result import Identification
from fem_inverse.sensors.criteria import prior_root
from fem_inverse.sensors.matrices import as_numbers
from fem_inverse.sensors.response import Response
from fem_inverse.standard_errors import StandardErrors

_NOT_WITH_A_PRIOR = {"lower", "upper", "transform", "regularization", "weight", "reference"}


def fit(
    response: Response,
    points: Array,
    weights: Array,
    values: ArrayLike,
    prior: ArrayLike | None,
    initial: Array | None,
    options: dict[str, Any],
) -> Identification:
    """Minimise sum w (u(q) - value)^2 + (q - nominal).prior (q - nominal). Collective."""
    model, modes = response.model, response.modes
    if options.get("objective", "ols") != "ols":
        raise InputError("Values at a few sensors can be fitted by the objective 'ols' only.")
    response.observer(points)  # refuses the points that `identify` would drop
    measured = as_numbers(values, len(points), "values")
    rows: Any = {"times": response.time, "components": [response.component], "weights": weights}
    data = PointData(points, measured, noise=1.0, **rows)
    start = modes.nominal if initial is None else initial
    options = options | {"continuation": False}
    if not len(root := prior_root(prior, len(start))):
        reduced = (
            model
            if response.own_numbers
            and not model.parameters.named
            and not model.parameters.embedding
            else modes.model(model)
        )
        return identify(reduced, data, initial=start, **options)

    if clashes := sorted(key for key in _NOT_WITH_A_PRIOR if options.get(key) is not None):
        raise InputError(f"A prior cannot be combined with {', '.join(clashes)}. Leave one out.")
    if len(root) < len(start):
        raise InputError(
            "identify needs a prior that is positive definite. Add a small precision for the "
            "parameters that it leaves open, or use the linearised estimate."
        )
    # In the numbers z = root (q - nominal), the prior is the plain L2 regulariser.
    mixture = np.linalg.inv(root)
    options |= {"regularization": "l2", "weight": 1 / len(points), "reference": 0.0}
    whitened = modes.combined(mixture).model(model)
    result = identify(whitened, data, initial=root @ (start - modes.nominal), **options)
    found, errors = modes.nominal + mixture @ result.parameter, None
    if result.standard_errors is not None:
        own = result.standard_errors
        covariance = mixture @ own.covariance @ mixture.T
        errors = StandardErrors(
            own.names, found, covariance, places=dict(enumerate(range(len(found))))
        )
    return replace(result, parameter=found, standard_errors=errors, _solved=None)
