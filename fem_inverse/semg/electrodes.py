"""Electrodes: a regular grid, or any list."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array, require_count, require_number

MOST = 1024


@dataclass(frozen=True, eq=False, init=False)
class Electrodes:
    """Discs of one radius [m] on the skin.

    Attributes
    ----------
    positions : ndarray, shape (k, 2) or (k, 3)
        x and y along the skin from the top of the limb's middle; or points in space.
    names : tuple of str
        Those of their channels. By default e00, e01 and so on.
    """

    positions: Array
    radius: float
    names: tuple[str, ...]

    def __init__(
        self, positions: ArrayLike, radius: float, names: Sequence[str] | None = None
    ) -> None:
        places = real_array("positions", positions).copy()
        if places.ndim != 2 or places.shape[1] not in (2, 3) or not len(places):
            raise InputError("Give the electrodes' positions as rows of 2 or 3 coordinates.")
        if len(places) > MOST:
            raise InputError(f"{len(places)} electrodes are too many: the limit is {MOST}.")
        names = [f"e{k:02d}" for k in range(len(places))] if names is None else list(names)
        if len(names) != len(places):
            raise InputError(f"There are {len(places)} electrodes, but {len(names)} names.")
        seen = [str(name).casefold() for name in names]
        for k, name in enumerate(names):
            if not seen[k] or seen.index(seen[k]) < k:
                raise InputError(f"Each electrode needs a name of its own, but one is '{name}'.")
            if not np.isfinite(places[k]).all():
                raise InputError(f"The electrode '{name}' has no finite position.")
        vars(self).update(
            positions=places,
            radius=require_number("The electrodes' radius", radius),
            names=tuple(map(str, names)),
        )

    @classmethod
    def grid(
        cls, rows: int = 5, cols: int = 13, spacing: float = 0.008, radius: float = 0.002
    ) -> Self:
        """A centred grid with its rows along x. Electrode k is cols * row + col."""
        shape = require_count("rows", rows, least=1), require_count("cols", cols, least=1)
        if rows * cols > MOST:
            raise InputError(f"{rows} x {cols} electrodes are too many: the limit is {MOST}.")
        row, col = np.indices(shape).reshape(2, -1)
        offsets = np.column_stack([col - (cols - 1) / 2, row - (rows - 1) / 2])
        return cls(require_number("spacing", spacing) * offsets, radius)

    def __len__(self) -> int:
        return len(self.names)
