"""The path of a motor unit."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array, require_number

HALF_LENGTH = 0.038  # [m] from the junction to each end, unless it is given


@dataclass(frozen=True, eq=False, init=False)
class Fibre:
    """The spline through some points [m], with the junction at the one numbered `junction`.

    By default the junction is halfway along the curve.

    Attributes
    ----------
    points : ndarray, shape (n, 3)
    distances : ndarray, shape (n,)
        Of the points from the junction, along the curve and with sign.
    """

    points: Array
    distances: Array

    def __init__(self, points: ArrayLike, junction: int | None = None) -> None:
        path = real_array("points", points).copy()
        if path.ndim != 2 or path.shape[1] != 3 or len(path) < 2 or not np.isfinite(path).all():
            raise InputError("A fibre needs two or more finite points, as rows of x, y and z.")
        chords = np.linalg.norm(np.diff(path, axis=0), axis=1)
        if not chords.all():
            raise InputError("Two successive points of the fibre are the same. Remove one.")
        if junction is not None and junction not in range(1, len(path) - 1):
            raise InputError("The junction must be the number of an inner point of the fibre.")
        knots, (places, weights) = np.append(0, chords.cumsum()), np.polynomial.legendre.leggauss(4)
        slopes = CubicSpline(knots, path)(knots[:-1, None] + chords[:, None] * (1 + places) / 2, 1)
        arcs = np.append(0, (np.linalg.norm(slopes, axis=2) @ weights * chords / 2).cumsum())
        origin = arcs[-1] / 2 if junction is None else arcs[junction]
        vars(self).update(points=path, distances=arcs - origin)

    @classmethod
    def straight(
        cls, center: ArrayLike, direction: ArrayLike = (1, 0, 0), lengths: ArrayLike = HALF_LENGTH
    ) -> Self:
        """A line with its junction at `center`. `lengths` is one for both halves, or two."""
        middle, along = real_array("center", center), real_array("direction", direction)
        if middle.shape != (3,) or along.shape != (3,) or not along.any():
            raise InputError("A straight fibre needs a center and a direction, of 3 numbers each.")
        halves = real_array("lengths", lengths).ravel().tolist()
        if len(halves) not in (1, 2):
            raise InputError(f"lengths must be one number for both halves, or two, not {halves}.")
        back, forth = (require_number("A fibre's length", halves[k]) for k in (0, -1))
        return cls(middle + np.outer([-back, 0, forth], along / np.linalg.norm(along)), 1)

    @property
    def lengths(self) -> tuple[float, float]:
        """From the junction to the first point, and to the last."""
        return float(-self.distances[0]), float(self.distances[-1])

    def at(self, distances: ArrayLike) -> Array:
        """The points at some signed distances from the junction."""
        return CubicSpline(self.distances, self.points)(distances)

    def sampled(self, tau: ArrayLike) -> Array:
        """The points at fractions of each half: -1 and 1 are the ends, and 0 is the junction."""
        tau = np.asarray(tau, dtype=float)
        return self.at(tau * np.where(tau < 0, *self.lengths))


def reference_fibre(height: float = 0.029, half_length: float = HALF_LENGTH) -> Fibre:
    """The benchmark's curve: an arc of radius 0.1, tilted by 2 degrees."""
    angle, tilt = half_length / 0.1 * np.linspace(-1, 1, 101), np.pi / 90
    x, y = 0.1 * np.sin(angle), 0.1 * np.cos(angle) - 0.0965
    c, s = np.cos(tilt), np.sin(tilt)
    return Fibre(np.column_stack([c * x - s * height, y, s * x + c * height]))
