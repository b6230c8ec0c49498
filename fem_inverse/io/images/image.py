"""Arrays on one grid of pixels or voxels, and where that lies in space."""

from dataclasses import dataclass, field

import numpy as np

from fem_inverse.arrays import Array, Mask
from fem_inverse.errors import InputError
from fem_inverse.io.tables.arrays import from_vectors
from fem_inverse.io.tables.columns import Columns
from fem_inverse.io.text import require_unpacked_size

_CHUNK = 1 << 15  # voxels at a time


@dataclass(eq=False)
class Image:
    """The first index of each array runs along the grid's first axis.

    Attributes
    ----------
    arrays : dict
        By header. Without `affine`, the coordinates are among them.
    affine : ndarray, shape (coordinates, axes + 1)
        Takes the indices of a voxel, and a 1, to its centre.
    unit : str
        That of the coordinates, if it is known.
    order : str
        How the file's arrays run, such as "yx".
    placed : bool
        Whether the file says where the grid lies. Otherwise the coordinates count its voxels.
    frame : str
        Which one it is, if the file has several.
    """

    format: str
    shape: tuple[int, ...]
    arrays: dict[str, Array]
    affine: Array | None = None
    unit: str = ""
    order: str = "xyz"
    placed: bool = True
    frame: str = ""
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def positions(self, voxels: Array) -> Array:
        """The centres (dim, n) of the voxels with these flat indices, of which x runs fastest."""
        assert self.affine is not None
        found = np.repeat(self.affine[:, -1:], len(voxels), axis=1)
        for start in range(0, len(voxels), _CHUNK):
            indices = np.unravel_index(voxels[start : start + _CHUNK], self.shape, order="F")
            for index, steps in zip(indices, self.affine.T, strict=False):
                found[:, start : start + _CHUNK] += np.outer(steps, index)
        return found

    def columns(self, keep: Mask | None = None) -> Columns:
        """A row for each voxel that is kept."""
        count = int(np.prod(self.shape) if keep is None else np.count_nonzero(keep))
        axes = 0 if self.affine is None else len(self.affine)
        require_unpacked_size(
            8 * count * (axes + len(self.arrays)), "Give a mask, or crop the image."
        )
        voxels = np.arange(count) if keep is None else np.flatnonzero(keep.T)
        vectors = {}
        if axes:
            headers = (f"{axis} [{self.unit}]" for axis in "xyz")
            vectors = dict(zip(headers, self.positions(voxels), strict=False))
        for header, array in self.arrays.items():
            vectors[header] = array.T.ravel() if keep is None else array.T[keep.T]
        word = ("row", "pixel", "voxel")[min(len(self.shape), 3) - 1]
        columns = from_vectors(vectors, word, np.add(voxels, 1, out=voxels))
        columns.notes, columns.doubts = self.notes, self.doubts
        columns.format = self.describe() + f", {self.frame}" * bool(self.frame)
        return columns

    def describe(self) -> str:
        if len(self.shape) == 1:
            return self.format
        text = f"{self.format}, a grid of {' x '.join(map(str, self.shape))}"
        if self.affine is not None and self.placed:
            steps = " x ".join(f"{step:g}" for step in np.linalg.norm(self.affine[:, :-1], axis=0))
            origin = ", ".join(f"{start:g}" for start in self.affine[:, -1])
            text += f" with the spacing {steps}, from ({origin})"
        return text


def checked_affine(affine: Array) -> Array:
    steps = affine[:, :-1]
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(steps) < steps.shape[1]:
        raise InputError("Its spacing or orientation is zero, or no number. Save it with both.")
    return np.asarray(affine, dtype=float)
