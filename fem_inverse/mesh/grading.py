"""The nodes of a box whose cells grow along an axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, require_choice, require_number
from fem_inverse.fem.expressions import is_sequence

type Spacing = str | float


def graded_nodes(
    corners: Array, divisions: Sequence[int], spacing: Spacing | Sequence[Spacing]
) -> dict[int, Array]:
    """The coordinates of the nodes, for each axis that is not uniform."""
    given: list[Any] = [*spacing] if is_sequence(spacing) else [spacing] * len(divisions)
    if len(given) != len(divisions):
        raise InputError(f"spacing needs one entry, or one for each of the {len(divisions)} axes.")
    found = {}
    for axis, (own, count, (low, high)) in enumerate(zip(given, divisions, corners.T, strict=True)):
        if own in ("uniform", 1):
            continue
        if isinstance(own, str):
            require_choice("spacing", own, ("uniform", "geometric"))
            if low <= 0:
                raise InputError(
                    f"A geometric spacing needs {'xyz'[axis]} to start above 0. Else give the "
                    'factor from one cell to the next, as 1.2, or "uniform" for that axis.'
                )
            own = (high / low) ** (1 / count)
        powers = np.log(require_number("spacing", own)) * np.arange(count)
        ends = np.exp(powers - powers.max()).cumsum()
        found[axis] = np.r_[low, low + (high - low) * ends[:-1] / ends[-1], high]
        if np.diff(found[axis]).min() < 1e-12 * max(abs(low), abs(high)):
            raise InputError(f"With the spacing {own:g}, the smallest of {count} cells vanishes.")
    return found
