"""The action potential that runs from the junction to both ends of a fibre."""

from dataclasses import dataclass
from math import isfinite, pi
from numbers import Real

import numpy as np
from numpy.polynomial import legendre, polynomial

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, require_number

STRENGTH = 1.01 * pi * 27.5e-6**2 * 0.096  # A m: one fibre of 55 µm, with Rosenfalck's 96 mV
PANELS = 19  # on each half of the fibre

_LOBATTO = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_SLOPES = polynomial.polyder(np.linalg.inv(polynomial.polyvander(_LOBATTO, 4)))
_GAUSS, _WEIGHTS = legendre.leggauss(8)


@dataclass(frozen=True, kw_only=True)
class Source:
    """Rosenfalck's action potential.

    Attributes
    ----------
    velocity : float
        Of conduction [m/s].
    onset : float
        When it leaves the junction [s].
    width : float
        Its scale of length [m].
    gain : float
        Its strength, in single fibres.
    """

    velocity: float = 4.0
    onset: float = 0.0
    width: float = 1e-3
    gain: float = 1.0

    def __post_init__(self) -> None:
        for name in ("velocity", "width", "gain"):
            require_number(f"The source's {name}", getattr(self, name))
        if not (isinstance(self.onset, Real) and isfinite(self.onset)):
            raise InputError(f"The source's onset must be a number, not {self.onset!r}.")

    def front(self, times: Array) -> Array:
        """How far the wave has run."""
        return self.velocity * (times - self.onset)

    def current(self, behind: Array) -> Array:
        """The axial current [A] at some distances behind the front."""
        q = np.maximum(behind, 0) / self.width
        return self.gain * STRENGTH / self.width * q * q * (3 - q) * np.exp(-q)


def nodes(lengths: tuple[float, float], panels: int = PANELS) -> Array:
    """The signed distances from the junction at which `wave_matrix` wants the responses."""
    half = np.append(0, (np.arange(panels)[:, None] + _LOBATTO[1:]) / panels)
    return np.concatenate([-lengths[0] * half[:0:-1], lengths[1] * half])


def wave_matrix(
    source: Source, times: Array, lengths: tuple[float, float], panels: int = PANELS
) -> Array:
    """The Q for which Q W is the signals, if W holds the responses at the `nodes`.

    The signal is the integral of the axial current times the response's slope. Unlike that of the
    membrane current, this form conserves charge under any quadrature: each row of Q sums to zero.
    """
    back = _half(source, times, lengths[0], panels)
    forth = back if lengths[1] == lengths[0] else _half(source, times, lengths[1], panels)
    return np.hstack([back[:, :0:-1], back[:, :1] + forth[:, :1], forth[:, 1:]])


def _half(source: Source, times: Array, length: float, panels: int) -> Array:
    """Gauss's rule from the start of each panel to the front, where the current has a kink."""
    size = length / panels
    ahead = source.front(times)[:, None] / size - np.arange(panels)
    covered = ahead.clip(0, 1)[..., None]
    places = covered * (1 + _GAUSS) / 2
    weighted = source.current(size * (ahead[..., None] - places)) * covered
    powers = ((1 + _GAUSS[:, None]) / 2) ** np.arange(4) * _WEIGHTS[:, None] / 2
    shares = ((weighted @ powers) * covered ** np.arange(4)) @ _SLOPES
    matrix = np.zeros((len(times), 4 * panels + 1))
    matrix[:, :-1] = shares[..., :4].reshape(len(times), -1)
    matrix[:, 4::4] += shares[..., 4]
    return matrix
