"""How well a layout determines the parameters. Nothing here communicates."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import exp, inf, nan
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr, solve_triangular, svd
from scipy.special import chdtri

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array, require_choice
from fem_inverse.sensors.criteria import Determinant, LogDeterminant
from fem_inverse.sensors.design import Design, NullSpace
from fem_inverse.sensors.layout import Layout
from fem_inverse.sensors.readings import squared_norms
from fem_inverse.standard_errors import StandardErrors, require_level


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """A confidence region of k parameters.

    Attributes
    ----------
    names : tuple of str
    level : float
        The probability that it holds the truth, when centred on an estimate.
    center, half_axes : ndarray, shape (k,)
        The longest half axis comes first.
    directions : ndarray, shape (k, k)
        A unit row for each half axis.
    """

    names: tuple[str, ...]
    level: float
    center: Array
    half_axes: Array
    directions: Array
    factor: Array = field(repr=False)  # lower triangular: maps the unit ball to the ellipsoid

    def contains(self, parameter: ArrayLike) -> Any:
        """Whether it holds k numbers, or each of several rows of k numbers."""
        values, k = real_array("parameter", parameter), len(self.center)
        if values.ndim not in (1, 2) or values.shape[-1] != k:
            raise InputError(f"Give {k} numbers or rows of them, not the shape {values.shape}.")
        ball = solve_triangular(
            self.factor, (values - self.center).T, lower=True, check_finite=False
        )
        inside = (ball**2).sum(axis=0) <= 1
        return inside if values.ndim == 2 else bool(inside)


@dataclass(frozen=True, eq=False, kw_only=True)
class Precision:
    """The uncertainty about `parameter`.

    All of it is infinite for a layout that misses something which the criterion weighs. Where it
    misses only what the criterion ignores, just the parameters that are left open have no variance.
    """

    names: tuple[str, ...]
    parameter: Array
    root: Array | None = field(repr=False)  # C C^T is the covariance
    null_space: NullSpace | None = field(default=None, repr=False)

    @property
    def covariance(self) -> Array:
        known = np.isfinite(self.variances)
        products = inf if self.root is None else self.root @ self.root.T
        return np.where(np.outer(known, known), products, inf)

    @property
    def variances(self) -> Array:
        return np.asarray(self.variance_of(np.eye(len(self.names))))

    def variance_of(self, combination: ArrayLike) -> Any:
        """The variance of c . parameter for n numbers c, or for each of several rows of them."""
        given, n = real_array("combination", combination), len(self.names)
        if given.ndim not in (1, 2) or given.shape[-1] != n or not np.isfinite(given).all():
            raise InputError(f"Give {n} finite numbers or rows of them, one for each parameter.")
        rows = np.atleast_2d(given)
        found = np.full(len(rows), inf) if self.root is None else squared_norms(rows @ self.root)
        if self.null_space is not None:
            found[~self.null_space.spares(rows)] = inf
        return found if given.ndim == 2 else float(found[0])

    @property
    def standard_deviations(self) -> Array:
        return np.sqrt(self.variances)

    @property
    def standard_errors(self) -> StandardErrors:
        """By name, with the correlations."""
        return StandardErrors(self.names, self.parameter, self.covariance)

    def ellipsoid(self, level: float = 0.95, pair: Sequence[int | str] | None = None) -> Ellipsoid:
        """The confidence region of all parameters, or of a `pair` of names or indices."""
        require_level(level)
        chosen = list(range(len(self.names))) if pair is None else self._indices(pair)
        if self.root is None:
            raise InputError(
                "The layout cannot determine the parameters, so it has no confidence region. "
                "Add sensors, or give a prior."
            )
        known = np.isfinite(self.variances)
        if unknown := [self.names[i] for i in chosen if not known[i]]:
            raise InputError(
                f"The layout leaves {', '.join(unknown)} open, which the criterion does not ask "
                "for. Choose a pair that it determines, or use variance_of."
            )
        k = len(chosen)
        factor = qr(self.root[chosen].T, mode="r")[0][:k].T * np.sqrt(chdtri(k, 1 - level))
        # With its largest rows first, a badly scaled matrix keeps its small singular values.
        order = np.argsort(-squared_norms(factor))
        axes, half_axes, _ = svd(factor[order], lapack_driver="gesvd")
        directions = axes[np.argsort(order)].T
        directions *= np.sign(directions[range(k), abs(directions).argmax(axis=1)])[:, None]
        names = tuple(self.names[i] for i in chosen)
        return Ellipsoid(names, float(level), self.parameter[chosen], half_axes, directions, factor)

    def _indices(self, pair: Sequence[int | str]) -> list[int]:
        chosen, n = [], len(self.names)
        for entry in pair if np.iterable(pair) and not isinstance(pair, str) else ():
            if isinstance(entry, Integral) and 0 <= int(entry) < n:
                chosen.append(int(entry))
            else:
                require_choice("parameter", entry, self.names)
                chosen.append(self.names.index(str(entry)))
        if len(chosen) != 2 or chosen[0] == chosen[1]:
            raise InputError(f"pair must name two different parameters, not {pair!r}.")
        return chosen


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation(Precision):
    """A layout beside the optimal design.

    Attributes
    ----------
    layout : Layout
    criterion : float
        Its value for the layout, without any cost. Infinite if the layout is singular.
    efficiency : float
        From 0 to 1, with the layout scaled to the optimum's mass. NaN if that mass is zero.
    variance : float or None
        For a field: the mean of its variance, or that of the goal, which this layout leaves.
    """

    layout: Layout
    criterion: float
    efficiency: float
    variance: float | None = None
    _left: Any = field(default=None, repr=False)  # with this rank's variance of each unknown


def efficiency(design: Design, optimum: Design) -> float:
    """Psi(optimum) / Psi(design) at equal mass. For determinants, the n-th root of their ratio."""
    if design.mass > 0:
        if optimum.mass == 0:
            return nan
        design = design.spending(optimum.mass)
    if design.root is None or optimum.root is None:
        return 0.0
    criterion = optimum.problem.criterion
    if isinstance(criterion, Determinant | LogDeterminant):
        best, own = (LogDeterminant().at(root).psi for root in (optimum.root, design.root))
        return exp((best - own) / len(design.root))
    best, own = (criterion.at(root).psi for root in (optimum.root, design.root))
    return (best + optimum.problem.floor) / (own + optimum.problem.floor)
