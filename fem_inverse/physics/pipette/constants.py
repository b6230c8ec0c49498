"""The constants of a pipette, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import radians, tan
from typing import Any

import numpy as np

from fem_inverse.errors import InputError, require_number


@dataclass(frozen=True)
class Constants:
    """As `Pipette` describes them."""

    current: float = 128.0
    target: float = 12.0
    threshold: float = 10.0
    sigma: float = 1.72
    tip_radius: float = 1.2
    wall: float = 0.5
    angle: float = 22.0
    box: Sequence[float] = (40, 10, 50)
    region: Sequence[float] = (13, 9, 25)
    alpha: float = 0.0

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if name in ("box", "region"):
                value = _extents(name, value)
            else:
                value = require_number(name, value, zero=name in ("alpha", "angle", "target"))
            object.__setattr__(self, name, value)
        if self.angle >= 90:
            raise InputError(f"angle must be below 90 degrees, not {self.angle:g}.")
        if any(inner >= outer for inner, outer in zip(self.region, self.box, strict=True)):
            raise InputError(
                f"The region {self.region} must lie inside the box {self.box}. "
                "Make each of its extents smaller than the box's."
            )
        if self.half_width(0) >= self.region[0]:
            raise InputError(
                f"The region's half width {self.region[0]:g} must exceed tip_radius + wall, "
                f"{self.half_width(0):g}."
            )
        if (widest := self.half_width(self.box[2])) >= self.box[0]:
            raise InputError(
                f"The cone does not fit: its half width at the top is {widest:g}, and the box's is "
                f"{self.box[0]:g}. Lower the angle, or make the box wider or shorter."
            )

    @property
    def slope(self) -> float:
        """The growth of the radius with the height."""
        return tan(radians(self.angle))

    def half_width(self, height: Any) -> Any:
        """The distance of the wall's outer face from the axis."""
        return self.tip_radius + self.wall + self.slope * height


def _extents(name: str, value: Any) -> tuple[float, ...]:
    if not np.iterable(value) or len(extents := list(value)) != 3:
        raise InputError(
            f"{name} needs three numbers: its half width, and its extents below and above the "
            f"tip, not {value!r}."
        )
    return tuple(require_number(f"Each extent of {name}", extent) for extent in extents)
