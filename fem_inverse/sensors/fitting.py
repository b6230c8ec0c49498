"""From measurements at a layout to the numbers that it was designed for."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array
from fem_inverse.identification.data import PointData
from fem_inverse.identification.identify import identify
from fem_inverse.identification.result import Identification
from fem_inverse.sensors.matrices import as_numbers
from fem_inverse.sensors.response import Response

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
    data = PointData(points, measured, components=[response.component], weights=weights)
    start = modes.nominal if initial is None else initial
    options = options | {"continuation": False}
    root = None if prior is None else _root(prior, len(start))
    if root is None:
        reduced = model if response.own_numbers else modes.model(model)
        return identify(reduced, data, initial=start, **options)

    if clashes := sorted(key for key in _NOT_WITH_A_PRIOR if options.get(key) is not None):
        raise InputError(f"A prior cannot be combined with {', '.join(clashes)}. Leave one out.")
    # In the numbers z = root (q - nominal), the prior is the plain L2 regulariser.
    mixture = solve_triangular(root, np.eye(len(root)))
    options |= {"regularization": "l2", "weight": 1 / len(points), "reference": 0.0}
    whitened = modes.combined(mixture).model(model)
    result = identify(whitened, data, initial=root @ (start - modes.nominal), **options)
    return replace(result, parameter=modes.nominal + mixture @ result.parameter)


def _root(prior: ArrayLike, count: int) -> Array | None:
    """The upper triangular R with prior = R^T R, or None for a prior of zero."""
    try:
        matrix = real_array("prior", prior).copy()
    except (TypeError, ValueError):
        matrix = np.empty(0)
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (count, count) or not np.isfinite(matrix).all():
        raise InputError(f"prior must be a finite {count} x {count} matrix, or its diagonal.")
    if not matrix.any():
        return None
    scale = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > 1e-8 * np.outer(scale, scale)).any():
        raise InputError("prior must be symmetric.")
    try:
        return np.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:
        raise InputError(
            "identify needs a prior that is positive definite. Add a small precision for the "
            "parameters that it leaves open, or use the linearised estimate."
        ) from None
