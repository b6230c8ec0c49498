"""A formula drawn as itself, on cells that are split wherever it changes quickly."""

from collections.abc import Callable

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.plot.simplices import Simplices

type Exact = Callable[[Array], Array]
"""The values at points of shape (n, 3)."""

_CHILDREN = {  # by the corners whose midpoints are the children's corners
    2: [[(0, 0), (0, 1)], [(0, 1), (1, 1)]],
    3: [
        [(0, 0), (0, 1), (0, 2)],
        [(1, 1), (1, 2), (0, 1)],
        [(2, 2), (0, 2), (1, 2)],
        [(0, 1), (1, 2), (0, 2)],
    ],
}
_PIXELS, _MOST = 1500, 150_000  # across the picture; cells in it


def resolved(mesh: Simplices, exact: Exact) -> Simplices:
    """The same lines or triangles, cut finer, with the values of `exact`."""
    if not len(mesh.cells):
        return mesh
    cells = mesh.points[mesh.cells]
    corners, pixel = cells.shape[1], np.ptp(cells, axis=(0, 1)).max() / _PIXELS
    pairs, span = np.array(_CHILDREN[corners]), 0.0
    done: list[Array] = []
    while len(cells):
        children = (cells[:, pairs[..., 0]] + cells[:, pairs[..., 1]]) / 2
        values = exact((_weights(pairs, corners).T @ cells).reshape(-1, 3)).reshape(len(cells), -1)
        values = np.hstack([values, exact(cells.reshape(-1, 3)).reshape(len(cells), -1)])
        span, widths = max(span, np.ptp(values)), np.ptp(cells, axis=1).max(axis=1)
        misses = abs(values[:, : len(pairs)] - values[:, len(pairs) :] @ _weights(pairs, corners))
        split = (widths > 40 * pixel) | ((misses.max(axis=1) > 0.003 * span) & (widths > pixel))
        split &= sum(len(part) for part in done) + len(cells) + len(pairs) * split.sum() < _MOST
        done.append(cells[~split])
        cells = children[split].reshape(-1, corners, 3)
    points = np.concatenate(done).reshape(-1, 3)
    return Simplices(points, np.arange(len(points)).reshape(-1, corners), exact(points))


def _weights(pairs: Array, corners: int) -> Array:
    """What a linear function has at the children's centres, from its values at the corners."""
    return np.asarray(np.eye(corners)[pairs].mean(axis=(1, 2)).T)
