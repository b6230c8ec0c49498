"""Where a pipette's side holes may be: checks of a design, and bounds for its search."""

from math import cos, radians
from typing import Any

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array
from fem_inverse.physics.pipette.constants import Constants


def checked(pipette: Constants, name: str, control: Any) -> Array:
    """The control as an array, if the network can describe its holes."""
    q = _numbers(name, control)
    if len(q) % 2:
        raise InputError(
            f"{name} needs an even number of values, all positions and then all radii, "
            f"not {len(q)}."
        )
    if cause := fault(pipette, q):
        raise InputError(f"In {name}, {cause}. Give all positions upwards, then all radii.")
    return q


def fault(pipette: Constants, control: Array) -> str | None:
    """Why the network cannot describe these holes, or None if it can."""
    positions, radii = np.split(control, 2)
    bottoms, tops = _edges(pipette, positions, radii)
    for k, (position, radius) in enumerate(zip(positions, radii, strict=True)):
        if radius <= 0:
            return f"the radius {radius:g} of pair {k + 1} is not positive"
        if bottoms[k] < 0 or tops[k] > pipette.box[2]:
            return (
                f"pair {k + 1}, at height {position:g} with radius {radius:g}, is off the wall, "
                f"which runs from 0 to {pipette.box[2]:g}"
            )
        if k and bottoms[k] < tops[k - 1]:
            how = "are out of order" if position < positions[k - 1] else "overlap"
            return f"pairs {k} and {k + 1}, at heights {positions[k - 1]:g} and {position:g}, {how}"
    return None


def bounds(pipette: Constants, start: Array, lower: Any, upper: Any) -> tuple[Array, Array]:
    """The given bounds, checked, or else ones that keep the holes ordered and apart."""
    low, high = _apart(pipette, start)
    low = low if lower is None else _bound("lower", lower, len(start))
    high = high if upper is None else _bound("upper", upper, len(start))
    pairs = len(start) // 2
    for i, (value, least, most) in enumerate(zip(start, low, high, strict=True)):
        what = f"the {'position' if i < pairs else 'radius'} of pair {i % pairs + 1}"
        if not least <= value <= most:
            raise InputError(
                f"The initial value {value:g} of {what} lies outside its bounds "
                f"[{least:g}, {most:g}]. Change initial, lower or upper."
            )
        if i >= pairs and least <= 0:
            raise InputError(f"The lower bound of {what} must be positive, not {least:g}.")
        if i < pairs and (least < 0 or most > pipette.box[2]):
            raise InputError(
                f"The bounds [{least:g}, {most:g}] of {what} reach off the wall. "
                f"Keep them between 0 and {pipette.box[2]:g}."
            )
    return low, high


def _apart(pipette: Constants, start: Array) -> tuple[Array, Array]:
    """Each pair gets its own stretch of wall, up to the middle of the gap to its neighbours."""
    if not len(start):
        return start, start
    positions, radii = np.split(start, 2)
    bottoms, tops = _edges(pipette, positions, radii)
    end = pipette.region[2] if tops[-1] < pipette.region[2] else pipette.box[2]
    fences = np.concatenate([[0], (tops[:-1] + bottoms[1:]) / 2, [end]])
    room = np.minimum(bottoms - fences[:-1], fences[1:] - tops)
    widest = radii + np.minimum(room / 2, 2 * radii)
    reach = 1.001 * widest * cos(radians(pipette.angle))
    low = np.concatenate([fences[:-1] + reach, radii / 8])
    high = np.concatenate([fences[1:] - reach, widest])
    return np.minimum(low, start), np.maximum(high, start)


def _edges(pipette: Constants, positions: Array, radii: Array) -> tuple[Array, Array]:
    reach = radii * cos(radians(pipette.angle))
    return positions - reach, positions + reach


def _bound(name: str, value: Any, count: int) -> Array:
    if len(numbers := _numbers(name, value)) != count:
        raise InputError(f"{name} needs {count} values, as initial has, not {len(numbers)}.")
    return numbers


def _numbers(name: str, value: Any) -> Array:
    numbers = real_array(name, value).copy()
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise InputError(
            f"{name} must list finite numbers, all positions and then all radii, not {value!r}."
        )
    return numbers
