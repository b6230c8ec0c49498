"""Bringing measured points into the mesh's frame of reference."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import AXES, Array
from fem_inverse.errors import InputError, finite_array


@dataclass(frozen=True, eq=False)
class Placement:
    """A point goes to ``signs * scale * x + shift``, and a displacement to ``signs * scale * u``.

    Each array has three entries.
    """

    scale: Array
    signs: Array
    shift: Array

    @classmethod
    def of(
        cls, dim: int, scale: ArrayLike | None, shift: ArrayLike | None, flip: str | Sequence[str]
    ) -> Self:
        """From the user's keywords, for points with `dim` coordinates."""
        sizes = finite_array("scale", 1.0 if scale is None else scale)
        moves = finite_array("shift", np.zeros(dim) if shift is None else shift)
        if sizes.shape not in ((), (dim,)) or (sizes <= 0).any():
            raise InputError(
                f"scale must be a positive number, or one for each of the {dim} coordinates, not "
                f"{scale!r}. To reverse an axis, use flip."
            )
        if moves.size != dim or moves.ndim > 1:
            raise InputError(
                f"shift needs a number for each of the {dim} coordinates, not {shift!r}."
            )
        if not np.iterable(flip) or not all(axis in AXES for axis in flip):
            raise InputError(f'flip must name axes, as in "y" or ["y", "z"], not {flip!r}.')
        signs = np.array([-1.0 if axis in flip else 1.0 for axis in AXES])
        sizes = np.pad(np.broadcast_to(sizes, dim), (0, 3 - dim), "edge")
        return cls(sizes, signs, np.pad(moves.ravel(), (0, 3 - dim)))

    def describe(self, dim: int) -> str:
        """Such as "y -> -0.5 y + 20", or nothing if the points stay."""
        rows = zip(AXES[:dim], self.signs * self.scale, self.shift, strict=False)
        return ", ".join(
            f"{axis} -> {factor:g} {axis}"
            + f" {'-' if move < 0 else '+'} {abs(move):g}" * bool(move)
            for axis, factor, move in rows
            if factor != 1 or move
        )
