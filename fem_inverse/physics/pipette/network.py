"""The resistor network that shares a pipette's current among its openings."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.physics.pipette.constants import Constants


def currents(pipette: Constants, control: Array) -> Array:
    """Through the tip and one hole of each pair. `control` has all positions, then all radii."""
    positions, radii = np.split(control, 2)
    fractions = shares([*positions], [*radii], pipette.tip_radius, pipette.wall, pipette.slope)
    return pipette.current * np.array(fractions)


def shares(
    positions: Sequence[Any], radii: Sequence[Any], tip_radius: Any, wall: Any, slope: Any
) -> list[Any]:
    """The fractions of the current through the tip, and through one hole of each pair.

    The arguments are numbers or UFL expressions. The resistivity cancels, so resistances are in
    units of resistivity / pi.
    """
    below, diverted = 0, []
    for (low, high), radius in zip(pairwise([0, *positions]), radii, strict=True):
        cone = (high - low) / ((tip_radius + slope * low) * (tip_radius + slope * high))
        pair = wall / (2 * radius**2)
        diverted.append(1 - pair / (below + cone + pair))
        below = diverted[-1] * pair

    remaining, holes = 1, []
    for fraction in reversed(diverted):
        holes.append(remaining * fraction / 2)
        remaining = remaining * (1 - fraction)
    return [remaining, *reversed(holes)]
