"""From the user's words for a design problem to its matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.errors import InputError, real_array, require_choice, require_count
from fem_inverse.sensors.candidates import Array
from fem_inverse.sensors.criteria import Criterion, Determinant, Linear, LogDeterminant, SmoothedE

CRITERIA = ("A", "D", "determinant", "E", "prediction")


def choose_criterion(
    name: str, n: int, weights: ArrayLike | None, power: int, products: Callable[[], Array]
) -> Criterion:
    """The criterion of that name. `products` gives the mean of s s^T where one is to predict."""
    require_choice("criterion", name, CRITERIA)
    weighting = np.eye(n) if weights is None else _matrix("weights", weights, n, square=False)
    if not weighting.any():
        raise InputError("All weights are zero. Give at least one parameter a weight.")
    if name == "A":
        return Linear(weighting)
    if name == "E":
        return SmoothedE(weighting, require_count("power", power, least=1))
    if not np.array_equal(weighting, np.eye(n)):
        raise InputError(
            f"The criterion '{name}' does not depend on the parameters' scales, and takes no "
            "weights. Remove them, or choose 'A' or 'E'."
        )
    if name != "prediction":
        return LogDeterminant() if name == "D" else Determinant()
    root = _root("The mean of the sensitivities' products", products())
    if not len(root):
        raise InputError("The state does not depend on the parameters in the region to predict.")
    return Linear(root)


def prior_root(prior: ArrayLike | None, n: int) -> Array:
    """A matrix R of n columns with R^T R = prior, which is a matrix or its diagonal."""
    return np.zeros((0, n)) if prior is None else _root("The prior", _matrix("prior", prior, n))


def _matrix(name: str, value: Any, n: int, *, square: bool = True) -> Array:
    try:
        matrix = real_array(name, value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, in rows of equal length.") from None
    rows = len(matrix) if matrix.ndim == 2 and not square else n
    if matrix.shape not in ((), (n,), (rows, n)):
        kind = f"{n} x {n} matrix" if square else f"matrix of {n} columns, a row for each quantity"
        raise InputError(
            f"{name} has shape {matrix.shape}. For {n} parameters, give {n} numbers for a "
            f"diagonal, or a {kind}."
        )
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} must be finite.")
    return matrix if matrix.ndim == 2 else np.eye(n) * matrix


def _root(what: str, matrix: Array) -> Array:
    """Judged on the correlations, so that the parameters' scales do not matter."""
    scales = np.sqrt(abs(matrix.diagonal()))
    safe = np.where(scales > 0, scales, 1.0)
    scaled = matrix / safe / safe[:, None]
    i, j = np.unravel_index(abs(scaled - scaled.T).argmax(), scaled.shape)
    if abs(scaled[i, j] - scaled[j, i]) > 1e-8:
        raise InputError(
            f"{what} is not symmetric: its entry ({i + 1}, {j + 1}) is {matrix[i, j]:g}, and "
            f"({j + 1}, {i + 1}) is {matrix[j, i]:g}."
        )
    values, vectors = np.linalg.eigh(scaled)
    if values[0] < -1e-8 or matrix[scales == 0].any():
        raise InputError(
            f"{what} has a negative eigenvalue. It must be a matrix of information, such as the "
            "inverse of a covariance."
        )
    kept = values > len(values) * 1e-15
    return np.sqrt(values[kept, None]) * vectors.T[kept] * scales
