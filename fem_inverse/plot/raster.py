"""Coloured triangles of the plane as pixels, without OpenGL.

Matplotlib's own shading blends the corners' colours and not their values, draws slivers as streaks,
and is slow on many triangles. Starting PyVista takes longer than all the rest of a report.
"""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import Colormap
from matplotlib.transforms import Bbox
from PIL import Image

from fem_inverse.arrays import Array
from fem_inverse.plot.simplices import Simplices

_LEVELS = 254  # of colour. Entry 0 of the palette is clear, and the last one is for NaN.
_UNKNOWN = 169, 169, 169, 255
_SAMPLES = 2  # along each side of a pixel, which smooths the edges
_MOST_SPANS = 100_000  # at a time, which bounds the memory
_ONE = 2**24  # in the fixed-point numbers whose highest byte is the entry of the palette


class Shaded(Artist):
    """Triangles whose values are positions on `colours` from 0 to 1, sharp at any size."""

    def __init__(self, triangles: Simplices, colours: Colormap) -> None:
        super().__init__()
        self.triangles, self.colours = triangles, colours
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        zoom, own = renderer.get_image_magnification(), self.triangles
        box = Bbox.intersection(self.axes.bbox, self.get_figure().bbox)
        if not self.get_visible() or box is None:
            return
        low, high = np.rint(zoom * box.get_points()).astype(int)
        if (high <= low).any():
            return
        points = zoom * self.get_transform().transform(own.points) - low
        context = renderer.new_gc()
        renderer.draw_image(context, *low / zoom, self._pixels(points, high - low))
        context.restore()

    def _pixels(self, points: Array, size: Array) -> Array:
        """Their colours, from the bottom row up."""
        own = self.triangles
        shades = own.values[:, None].repeat(3, axis=1) if own.on_cells else own.values[own.cells]
        known = np.isfinite(shades).all(axis=1, keepdims=True)
        entries = np.where(known, 1.5 + (_LEVELS - 1) * shades.clip(0, 1), _LEVELS + 1.5)
        samples = sampled((_SAMPLES * points)[own.cells], entries, *_SAMPLES * size)
        colours = self.colours(np.linspace(0, 1, _LEVELS), bytes=True)
        palette = np.vstack([np.zeros(4), colours, _UNKNOWN]).astype(np.uint8)
        image = Image.fromarray(samples)
        image.putpalette(palette.tobytes(), "RGBA")
        return np.array(image.convert("RGBA").reduce(_SAMPLES))


def sampled(corners: Array, values: Array, width: int, height: int) -> Array:
    """A piecewise linear function at the centres of unit squares, and 0 outside its triangles.

    `corners` has shape (n, 3, 2), and `values`, from 0 to below 256, shape (n, 3). The result has
    shape (height, width), and is rounded down to bytes.
    """
    a, b, c = (
        np.ceil(corners[:, i] - 0.5).clip(0, (width, height)).astype(np.int32) for i in range(3)
    )
    columns, rows = (np.maximum(np.maximum(a, b), c) - np.minimum(np.minimum(a, b), c)).T
    seen = np.flatnonzero(columns * rows)
    corners, values = corners[seen], values[seen]
    if rows[seen].sum() > _MOST_SPANS and (half := height // 2):
        upper = sampled(corners - (0, half), values, width, height - half)
        return np.vstack([sampled(corners, values, width, half), upper])
    return _filled(*_spans(corners - 0.5, values, height), width, height)


def _filled(
    row: Array, left: Array, right: Array, value: Array, slope: Array, width: int, height: int
) -> Array:
    """The samples, from the `_spans`."""
    start, end = (row * width + np.ceil(x).clip(0, width).astype(int) for x in (left, right))
    order = np.flatnonzero(end > start)
    order = order[np.argsort(start[order], kind="stable")]
    # All rows as one, in which gaps and spans take turns. Of overlapping spans the first counts.
    end = np.maximum.accumulate(end[order])
    start = np.maximum(start[order], np.r_[0, end][:-1])
    bounds = np.r_[0, np.column_stack([start, end]).ravel(), width * height]
    firsts, slopes = np.zeros((2, len(bounds) - 1), dtype=np.int64)
    firsts[1::2] = _ONE * (value[order] + slope[order] * (start % width - left[order]))
    slopes[1::2] = _ONE * slope[order].clip(-256, 256)
    # A running sum of each sample's step from the one before, which is exact in integers.
    lengths = np.diff(bounds)
    runs = np.flatnonzero(lengths)
    firsts, slopes, lengths = firsts[runs], slopes[runs], lengths[runs]
    steps = slopes.astype(np.uint32).repeat(lengths)
    steps[bounds[runs]] = firsts - np.r_[0, (firsts + slopes * (lengths - 1))[:-1]]
    np.cumsum(steps, out=steps)
    steps //= _ONE
    return steps.astype(np.uint8).reshape(height, width)


def _spans(corners: Array, values: Array, height: int) -> tuple[Array, Array, Array, Array, Array]:
    """Where lines y = row cross triangles: the row, both ends, the left value, and the slope."""
    nodes = np.dstack([corners, values])
    nodes = np.take_along_axis(nodes, np.argsort(corners[:, :, 1:], axis=1), axis=1)
    bottom, middle, top = nodes.transpose(1, 2, 0)
    parts = []
    for low, high in (bottom, middle), (middle, top):
        begin, end = (np.ceil(node[1]).clip(0, height).astype(int) for node in (low, high))
        counts = end - begin
        row = np.arange(counts.sum()) + (end - counts.cumsum()).repeat(counts)
        (x, u), (y, v) = (_along(*edge, row, counts) for edge in ((low, high), (bottom, top)))
        slope = (v - u) / np.where(x == y, 1, y - x)
        parts.append((row, np.minimum(x, y), np.maximum(x, y), np.where(x < y, u, v), slope))
    row, left, right, value, slope = map(np.concatenate, zip(*parts, strict=True))
    return row, left, right, value, slope


def _along(low: Array, high: Array, row: Array, counts: Array) -> Array:
    """x and the value on edges. Neighbours round alike, so no sample falls between them."""
    rates = (high[::2] - low[::2]) / np.where(counts > 0, high[1] - low[1], 1)
    rise = row - low[1].repeat(counts)
    return np.asarray(low[::2].repeat(counts, axis=1) + rise * rates.repeat(counts, axis=1))
