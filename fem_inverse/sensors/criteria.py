"""The criteria Psi(M) of an information matrix M, with their derivatives in the weights.

A criterion sees M through a root C of its inverse, C C^T = 1/M. In the whitened sensitivities
z = C^T s, the gain of a sensor, which is minus the derivative in its weight, is g = |F z|^2.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import exp, inf, log
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import svd

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, finite_array, require_choice, require_count
from fem_inverse.sensors.readings import flat, products

CRITERIA = ("A", "D", "determinant", "E", "prediction")


class Value(ABC):
    """A criterion at one matrix.

    Attributes
    ----------
    psi : float
    size : float
        Tr(G M) with G = -Psi'(M): the scale on which differences of `psi` are judged.
    factor : ndarray, shape (k, n)
        F.
    """

    psi: float
    size: float
    factor: Array

    @abstractmethod
    def hessian(self, z: Array) -> Array:
        """The second derivatives in the weights of some sensors, from their whitened rows."""

    @abstractmethod
    def curvature(self, change: Array) -> Array:
        """The B for which z^T B z is the fall of the gains when C^T M C rises by `change`."""

    def sensors_hessian(self, z: Array) -> Array:
        """`hessian`, also for sensors with several rows."""
        if z.ndim == 2:
            return self.hessian(z)
        count, rows, n = z.shape
        if rows**2 <= n:
            return np.asarray(
                self.hessian(flat(z)).reshape(count, rows, count, rows).sum(axis=(1, 3))
            )
        own = products(z)
        bent = np.reshape([*map(self.curvature, own)], (count, n * n))
        return np.asarray(bent @ own.reshape(count, n * n).T)


class Criterion(ABC):
    """Psi(M / t) = t^degree Psi(M). Degree 0 stands for the logarithm."""

    def degree(self, n: int) -> int:
        return 1

    @abstractmethod
    def at(self, root: Array) -> Value:
        """Evaluate at the M whose inverse is `root` times its transpose. `root` is triangular."""


@dataclass(frozen=True, eq=False)
class Linear(Criterion):
    """Tr(W 1/M W^T), for a matrix W of n columns: A, weighted A and the prediction variance."""

    weighting: Array

    def at(self, root: Array) -> Value:
        return _Trace(self.weighting @ root)


@dataclass(frozen=True, eq=False)
class SmoothedE(Criterion):
    """The p-norm of the eigenvalues of W 1/M W^T."""

    weighting: Array
    power: int

    def at(self, root: Array) -> Value:
        return _Norm(self.weighting @ root, self.power)


class LogDeterminant(Criterion):
    """-log det M."""

    def degree(self, n: int) -> int:
        return 0

    def at(self, root: Array) -> Value:
        return _LogDeterminant(root)


class Determinant(Criterion):
    """1 / det M."""

    def degree(self, n: int) -> int:
        return n

    def at(self, root: Array) -> Value:
        return _Determinant(root)


def _gram(rows: Array) -> Array:
    return rows @ rows.T


class _Trace(Value):
    def __init__(self, weighted: Array) -> None:
        self.factor = weighted
        self.psi = self.size = float(np.vdot(weighted, weighted))

    def hessian(self, z: Array) -> Array:
        product = _gram(z)
        product *= _gram(z @ (np.sqrt(2) * self.factor.T))
        return product

    def curvature(self, change: Array) -> Array:
        half = self._gain @ change
        return half + half.T

    @cached_property
    def _gain(self) -> Array:
        return _gram(self.factor.T)


class _Norm(Value):
    def __init__(self, weighted: Array, power: int) -> None:
        _, singular, self._axes = svd(weighted)
        largest, self._power = singular[0] ** 2, power
        ratios = np.pad((singular / singular[0]) ** 2, (0, weighted.shape[1] - len(singular)))
        norm = np.sum(ratios**power) ** (1 / power)
        self.psi = self.size = float(largest * norm)
        self._shares = ratios / norm  # the eigenvalues over psi
        self.factor = np.sqrt(self.psi * self._shares**power)[:, None] * self._axes

    def hessian(self, z: Array) -> Array:
        p, turned = self._power, z @ self._axes.T

        def kernel(a: int) -> Array:
            return _gram(turned * self._shares ** (a / 2))

        gains = turned**2 @ self._shares**p
        pairs = sum((1 + (2 * a < p)) * kernel(a) * kernel(p - a) for a in range(p // 2 + 1))
        return self.psi * (pairs - (p - 1) * np.outer(gains, gains))

    def curvature(self, change: Array) -> Array:
        p, turned = self._power, self._axes @ change @ self._axes.T
        powers, top = self._shares ** np.arange(p + 1)[:, None], self._shares**p
        inner = (powers.T @ powers[::-1]) * turned - (p - 1) * (top @ turned.diagonal()) * np.diag(
            top
        )
        return self.psi * self._axes.T @ inner @ self._axes


class _LogDeterminant(Value):
    def __init__(self, root: Array) -> None:
        self.psi = 2 * float(np.log(abs(root.diagonal())).sum())
        self.size, self.factor = float(len(root)), np.eye(len(root))

    def hessian(self, z: Array) -> Array:
        return _gram(z) ** 2

    def curvature(self, change: Array) -> Array:
        return change


class _Determinant(Value):
    def __init__(self, root: Array) -> None:
        logarithm = _LogDeterminant(root).psi
        self.psi = exp(logarithm) if abs(logarithm) < log(1e250) else inf
        self.size, self.factor = len(root) * self.psi, np.diag([self.psi**0.5] * len(root))

    def hessian(self, z: Array) -> Array:
        kernel = _gram(z)
        return self.psi * (kernel**2 + np.outer(kernel.diagonal(), kernel.diagonal()))

    def curvature(self, change: Array) -> Array:
        return self.psi * (change + np.trace(change) * np.eye(len(change)))


def choose_criterion(
    name: str, n: int, weights: ArrayLike | None, power: int, means: Callable[[], Array]
) -> Criterion:
    """The criterion of that name. `means` gives the mean of s s^T where one is to predict."""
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
    root = _root("The mean of the sensitivities' products", means())
    if not len(root):
        raise InputError("The state does not depend on the parameters in the region to predict.")
    return Linear(root)


def prior_root(prior: ArrayLike | None, n: int) -> Array:
    """A matrix R of n columns with R^T R = prior, which is a matrix or its diagonal."""
    return np.zeros((0, n)) if prior is None else _root("The prior", _matrix("prior", prior, n))


def _matrix(name: str, value: Any, n: int, *, square: bool = True) -> Array:
    matrix = finite_array(name, value)
    rows = len(matrix) if matrix.ndim == 2 and not square else n
    if matrix.shape not in ((), (n,), (rows, n)):
        kind = f"{n} x {n} matrix" if square else f"matrix of {n} columns, a row for each quantity"
        raise InputError(
            f"{name} has shape {matrix.shape}. For {n} parameters, give {n} numbers for a "
            f"diagonal, or a {kind}."
        )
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
