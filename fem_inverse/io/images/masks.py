"""Masks and segmentations: images of whole numbers, in which 0 is outside."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_inverse.arrays import AXES, Array, Mask
from fem_inverse.errors import InputError
from fem_inverse.io import units, variables
from fem_inverse.io.accounts import listed
from fem_inverse.io.failures import naming
from fem_inverse.io.images import volumes
from fem_inverse.io.images.grids import MASKS, Choice, as_image, bare, unit_of
from fem_inverse.io.images.image import Image, checked_affine
from fem_inverse.io.tables.rows import split_part
from fem_inverse.io.text import File, file_and_part, require_file, suffix_of

SUFFIXES = (*volumes.SUFFIXES, *volumes.PICTURES, *variables.SUFFIXES)
MOST_LABELS = 250
_NAMES = (*MASKS, "labels", "segmentation", "seg")
_CHUNK = 1 << 20  # voxels at a time


@dataclass(frozen=True, eq=False)
class Segmentation:
    """`labels` has the shape of the image, and `values` are those in it that are not 0."""

    path: str
    image: Image
    labels: Array
    values: list[int]

    @classmethod
    def read(cls, path: File, axes: str | None = None) -> Self:
        """After a # may follow the name of a variable, and a choice such as label=2."""
        file, part = file_and_part(path)
        name, choices = split_part(part)
        require_file(file)
        with naming(path):
            if suffix_of(file) not in SUFFIXES:
                raise InputError(f"It is no image. Save the mask as {listed(SUFFIXES, 20)}.")
            if suffix_of(file) in variables.SUFFIXES:
                image = _from_variables(variables.read_variables(file), name, axes)
                image.format = variables.format_of(file)
            else:
                image = volumes.read_volume(file)
            found = [array for header, array in image.arrays.items() if bare(header) == "u"]
            if not found:
                raise InputError("It holds a vector, and no mask. Name the segmentation's file.")
            return cls(str(path), image, *_labels(found[0], choices))

    @property
    def affine(self) -> Array:
        """That of the image, or else the one that its coordinates show."""
        if self.image.affine is not None:
            return self.image.affine
        arrays = {bare(header): array for header, array in self.image.arrays.items()}
        rows, corner = [], (0,) * len(self.labels.shape)
        for own in (arrays[axis] for axis in "xyz" if axis in arrays):
            steps = [np.diff(own.astype(float), axis=k) for k in range(own.ndim)]
            rows.append([*(step.mean() for step in steps), own[corner]])
            if max(np.ptp(step) for step in steps) > 0.01 * max(abs(step).max() for step in steps):
                raise InputError(f"{self.path}: its grid is not evenly spaced. Resample the mask.")
        return checked_affine(np.array(rows))

    @property
    def unit(self) -> str:
        stated = (unit_of(header) for header in self.image.arrays if bare(header) == "x")
        return next(stated, "") or self.image.unit

    def at(self, points: Array, unit: str | None) -> Mask:
        """Whether the voxel that holds each point (dim, n) is inside."""
        affine = self.affine * float(units.factor(self.unit, unit or self.unit) or 1)
        if len(points) < affine.shape[1] - 1:
            raise InputError(f"The mask {self.path} is 3D, but the data are not. Give one slice.")
        dim = min(len(points), len(affine))
        index = np.rint(np.linalg.pinv(affine[:dim, :-1]) @ (points[:dim] - affine[:dim, -1:]))
        inside = ((index >= 0) & (self.labels.shape > index.T).T).all(axis=0)
        inside[inside] = self.labels[*index[:, inside].astype(np.intp)] != 0
        return np.asarray(inside)

    def on(self, image: Image) -> Mask | None:
        """Which voxels of an image are inside, or None if only its list of points can tell."""
        own = self.image
        if own.shape == image.shape and (not own.placed or _lie_alike(own, image)):
            return np.asarray(self.labels != 0)
        if not own.placed and len(image.shape) > 1:
            raise InputError(
                f"The mask {self.path} has the shape {own.shape} and no coordinates, but the grid "
                f"of the data has {image.shape}. Save the mask on that grid."
            )
        if image.affine is None:
            return None
        count = int(np.prod(image.shape))
        chunks = (np.arange(k, min(k + _CHUNK, count)) for k in range(0, count, _CHUNK))
        flat = np.concatenate([self.at(image.positions(chunk), image.unit) for chunk in chunks])
        return flat.reshape(image.shape, order="F")


def _lie_alike(first: Image, second: Image) -> bool:
    if first.affine is not None or second.affine is not None:
        return first.unit == second.unit and np.array_equal(first.affine, second.affine)  # type: ignore[arg-type]
    shared = [header for header in first.arrays if bare(header) in AXES]
    return all(np.array_equal(first.arrays[h], second.arrays.get(h, ())) for h in shared)


def _from_variables(every: variables.Variables, name: str | None, axes: str | None) -> Image:
    arrays, name = variables.with_field(every, name)
    grids = [n for n, a in arrays.items() if a.squeeze().ndim > 1 and bare(n) not in AXES]
    grids = [n for n in grids if bare(n) not in ("affine", "direction")]
    usual = [name] if name else [n for n in grids if bare(n) in _NAMES] or grids
    if len(usual) != 1:
        raise InputError(
            f"It is not clear which of {listed(arrays)} is the mask. Name an array of two or three "
            "axes after a #, as in 'scan.mat#mask'."
        )
    kept = {n: array for n, array in arrays.items() if n == usual[0] or n not in grids}
    image = as_image(kept, "", Choice(usual[0], axes=axes), always=True)
    if image is None or len(image.shape) < 2:
        raise InputError(f"'{usual[0]}' is no image. Save the mask with two or three axes.")
    return image


def _labels(array: Array, choices: dict[str, str]) -> tuple[Array, list[int]]:
    if array.dtype.kind not in "biuf":
        raise InputError(f"It holds {array.dtype}, and no mask. Save whole numbers.")
    if array.dtype.kind == "f":
        array = np.nan_to_num(array, nan=0, posinf=0, neginf=0)
        if abs(array - np.rint(array)).max() < 0.01:  # a file may store them with a scale
            array = np.rint(array)
    values = np.unique(array[array != 0]).astype(float)
    if len(values) > MOST_LABELS or (values % 1).any():
        raise InputError(
            f"It is no segmentation, as it holds {len(values)} values from {values[0]:g} to "
            f"{values[-1]:g}. Save a few whole numbers with 0 outside, as by a threshold."
        )
    labels = [int(value) for value in values]
    if choices:
        wanted = choices.get("label", "").replace("+", " ").split()
        if len(choices) > 1 or not wanted or not set(wanted) <= set(map(str, labels)):
            raise InputError(
                f"Choose among its labels {listed(labels)}, as in #label=1 or #label=1+2."
            )
        labels = [label for label in labels if str(label) in wanted]
        array = np.where(np.isin(array, labels), array, 0)
    if not labels:
        raise InputError("It is 0 everywhere, so nothing is inside. Check the segmentation.")
    return array, labels
