"""Meshes from a mask: a cell for each voxel inside, and a region for each label. Serial."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from scipy import ndimage

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, require_count
from fem_inverse.io.accounts import Account
from fem_inverse.io.images.masks import Segmentation
from fem_inverse.mesh.domain import MAX_CELLS
from fem_inverse.mesh.parts import ElementBlock, Parts, Set

_CORNERS = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)
_SPECK = 0.01  # of the largest piece


def mesh_mask(
    path: str, account: Account, *, voxels: int | Sequence[int], simplices: bool, axes: str | None
) -> Parts:
    """Each cell spans `voxels` of them along each axis, and is inside if half of those are."""
    mask = Segmentation.read(path, axes)
    dim = mask.labels.ndim
    given = voxels if isinstance(voxels, Sequence) else [voxels] * dim
    spans = [require_count("voxels", span, least=1) for span in given]
    if len(spans) != dim:
        raise InputError(f"voxels must be one number, or one for each of its {dim} axes.")
    labels = _coarsened(mask.labels, mask.values, spans)
    account.facts["format"] = f"a mask in {mask.image.describe()}"
    account.notes += mask.image.notes
    if mask.unit:
        account.facts["units"] = mask.unit
    _remove_specks(labels, account)

    # From the lowest corner of a cell to its vertices. Simplices all share its diagonal.
    paths = [
        np.vstack([np.zeros(dim, int), np.eye(dim, dtype=int)[[*p]].cumsum(axis=0)])
        for p in permutations(range(dim))
    ]
    offsets = np.array(paths) if simplices else _CORNERS[None, : 2**dim, :dim]
    if (count := np.count_nonzero(labels) * len(offsets)) > MAX_CELLS // 5:
        raise InputError(
            f"it would make {count:,} cells, and the limit is {MAX_CELLS // 5:,}. Let each cell "
            f"span more voxels, as with voxels = {2 * max(spans)}."
        )
    lattice, inside = np.add(labels.shape, 1), np.nonzero(labels)
    steps = np.ravel_multi_index(np.moveaxis(offsets, -1, 0), lattice)
    used, cells = np.unique(
        np.ravel_multi_index(inside, lattice)[:, None, None] + steps, return_inverse=True
    )
    # The last cell along an axis ends with the image.
    corners = (
        np.minimum(spans * np.array(np.unravel_index(used, lattice)).T, mask.labels.shape) - 0.5
    )
    parts = Parts(corners @ mask.affine[:, :-1].T + mask.affine[:, -1])
    shape = [("quadrilateral", "hexahedron"), ("triangle", "tetrahedron")][simplices][dim - 2]
    parts.add(ElementBlock(shape, cells.reshape(count, -1)))
    own = labels[inside].repeat(len(offsets))
    parts.sets = [Set("", np.flatnonzero(own == k), tag) for k, tag in enumerate(mask.values, 1)]
    return parts


def _coarsened(image: Array, values: list[int], spans: list[int]) -> Array:
    """For each cell, 0 or the place of its commonest label among the `values`, counted from 1."""

    def counts(inside: Array) -> Array:
        for axis, size in enumerate(inside.shape if max(spans) > 1 else ()):
            inside = np.add.reduceat(inside, np.arange(0, size, spans[axis]), axis, dtype=np.int32)
        return inside

    filled, whole = counts(image != 0), counts(np.ones(image.shape, dtype=bool))
    labels, most = np.zeros(filled.shape, dtype=np.uint8), np.zeros_like(filled)
    for place, value in enumerate(values, 1):
        own = counts(image == value)
        labels[own > most], most = place, np.maximum(most, own)
    labels[filled < whole / 2] = 0
    if not labels.any():
        raise InputError("no cell of that many voxels is half inside. Lower voxels.")
    return labels


def _remove_specks(labels: Array, account: Account) -> None:
    """Cells that share no side with the body would float, and make the equations singular."""
    pieces, count = ndimage.label(labels)
    sizes = np.bincount(pieces.ravel())[1:]
    small = sizes < _SPECK * sizes.max()
    labels[np.r_[False, small][pieces]] = 0
    if small.any():
        account.doubts.append(
            f"{small.sum()} specks of {sizes[small].sum()} cells are left out, as they share "
            "no side with the rest."
        )
    if (left := count - small.sum()) > 1:
        account.doubts.append(
            f"The mask falls into {left} pieces that share no side. Each needs its own boundary "
            "conditions."
        )
