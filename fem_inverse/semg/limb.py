"""A cylindrical limb. All quantities are in SI units."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from math import isfinite
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array, Mask
from fem_inverse.errors import InputError, require_choice, require_number

SHAPE = "length", "radius", "fat", "bone_radius", "bone_offset"  # what a limb's mesh depends on


@dataclass(frozen=True, kw_only=True)
class Conductivity:
    """Of the muscle along and across its fibres, of fat and of bone [S/m], and of skin [S/m^2]."""

    along: float = 0.4
    across: float = 0.09
    fat: float = 0.04
    bone: float = 0.02
    skin: float = 0.4

    def __post_init__(self) -> None:
        for name in (entry.name for entry in fields(self)):
            vars(self)[name] = require_number(f"The conductivity '{name}'", getattr(self, name))


def as_conductivity(given: Conductivity | Mapping[str, float] | None) -> Conductivity:
    """Those that a mapping leaves out have their defaults."""
    if isinstance(given, Conductivity):
        return given
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"conductivity must be a Conductivity, or a dict like {{'fat': 0.04}}, not {given!r}."
        )
    for name in given or ():
        require_choice("conductivity", name, (entry.name for entry in fields(Conductivity)))
    return Conductivity(**given or {})


@dataclass(frozen=True, kw_only=True)
class Limb:
    """A cylinder along x, centred on the origin, of muscle under a layer of fat.

    The bone's axis is at z = `bone_offset`, and the electrodes are centred on the side z > 0.
    """

    length: float = 0.18
    radius: float = 0.04
    fat: float = 0.005
    bone_radius: float = 0.01
    bone_offset: float = 0.0
    conductivity: Conductivity = Conductivity()

    def __post_init__(self) -> None:
        for name in ("length", "radius", "fat", "bone_radius"):
            vars(self)[name] = require_number(f"The limb's {name}", getattr(self, name))
        if not (isinstance(self.bone_offset, Real) and isfinite(self.bone_offset)):
            raise InputError(f"The limb's bone_offset must be a number, not {self.bone_offset!r}.")
        vars(self)["conductivity"] = as_conductivity(self.conductivity)
        if not 1e-3 <= self.radius <= 1 or not 0.5 <= self.length / self.radius <= 100:
            raise InputError(
                f"A limb of radius {self.radius:g} and length {self.length:g} is not plausible. "
                "Give both in metres."
            )
        if abs(self.bone_offset) + self.bone_radius > 0.98 * (self.radius - self.fat):
            raise InputError(
                "The bone and the fat leave no muscle between them. Make fat, bone_radius or "
                "bone_offset smaller."
            )

    @property
    def axis(self) -> Array:
        """The direction of the muscle's fibres."""
        return np.array([1.0, 0.0, 0.0])

    def to_space(self, places: ArrayLike) -> Array:
        """From x and y along the skin and the depth below it, to points. Shapes (..., 3)."""
        x, y, depth = np.moveaxis(np.asarray(places, dtype=float), -1, 0)
        angle, r = y / self.radius, self.radius - depth
        return np.stack([x, r * np.sin(angle), r * np.cos(angle)], axis=-1)

    def from_space(self, points: ArrayLike) -> Array:
        """The inverse of `to_space`."""
        x, y, z = np.moveaxis(np.asarray(points, dtype=float), -1, 0)
        return np.stack([x, self.radius * np.arctan2(y, z), self.radius - np.hypot(y, z)], axis=-1)

    def in_muscle(self, points: ArrayLike) -> Mask:
        x, y, z = np.moveaxis(np.asarray(points, dtype=float), -1, 0)
        beside_bone = np.hypot(y, z - self.bone_offset) > self.bone_radius
        return (abs(x) < self.length / 2) & (np.hypot(y, z) < self.radius - self.fat) & beside_bone
