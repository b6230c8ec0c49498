"""Pictures of values at points: data beside their fit, and the residual."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from scipy.spatial import KDTree

from fem_inverse.arrays import Array, levels
from fem_inverse.plot import style

type Painter = Callable[[Axes, Array, ScalarMappable], None]


def fit_figure(
    points: Array, names: Sequence[str], measured: Array, predicted: Array, *, field: bool = False
) -> Figure:
    """Data, fit and residual (fit minus data) of each component, at points (n, dim).

    `measured` and `predicted` have a column for each of `names`. Points on a grid make an image
    and others a scatter, unless they sample a whole `field`. Of points in space, one slab shows.
    """
    extent = np.ptp(points, axis=0)
    spread = np.flatnonzero(extent > 1e-9 * extent.max())
    if len(spread) < 2:
        along = int(extent.argmax())
        return _profiles(points[:, along], "xyz"[along], names, measured, predicted)
    slab, spread, where = _plane(points, spread)
    points, measured, predicted = points[slab], measured[slab], predicted[slab]
    plane, labels = points[:, spread], "".join("xyz"[axis] for axis in spread)

    width, height = style.map_size(extent[spread], 3.2, 4.4)
    one_row = len(names) == 2 and width < 1.7
    rows, columns = (1, 6) if one_row else (len(names), 3)
    figure = style.canvas(columns * (width + 1.1), rows * (height + 0.85) + 0.3 * bool(where))
    panels = figure.subplots(rows, columns, sharex=True, sharey=True).reshape(-1, 3)
    paint, box = (_triangles if field else _image)(plane) or _dots(plane, width * height)
    for row, name, data, fit in zip(panels, names, measured.T, predicted.T, strict=True):
        residual = fit - data
        shared = style.sequential([data, fit], trim=0.2 if len(data) > 1000 else 0)
        if name.endswith(("_re", "_im")):  # a wave
            shared = style.diverging([data, fit])
        centred = style.diverging(residual)
        views = ("data", data, shared), ("fit", fit, shared), ("residual", residual, centred)
        for axes, (title, values, scale) in zip(row, views, strict=True):
            paint(axes, values, scale)
            style.frame(axes, box[0], box[1], labels, f"{name}: {title}")
            axes.set_facecolor("#dfe3e8")
            axes.label_outer()
        style.colour_bar(row[1], shared, name)
        style.colour_bar(row[2], centred, style.RESIDUAL, extend="both")
    if where:
        figure.suptitle(f"Points with {where}", fontsize=11)
    return figure


def maps_figure(points: Array, rows: Mapping[str, Mapping[str, Array]]) -> Figure:
    """Values at points (n, dim) by their titles. A row shares one scale, and has it as its key."""
    extent = np.ptp(points, axis=0)
    spread, columns = np.flatnonzero(extent > 1e-9 * extent.max()), max(map(len, rows.values()))
    if len(spread) < 2:
        figure, x = style.canvas(5 * len(rows), 3.4), points[:, extent.argmax()]
        panels = figure.subplots(1, len(rows), squeeze=False)[0]
        for axes, (label, row) in zip(panels, rows.items(), strict=True):
            for title, values in row.items():
                axes.plot(x, values, ".", label=title)
            style.chart(axes, "xyz"[extent.argmax()], label)
            axes.legend(frameon=False)
        return figure
    slab, spread, where = _plane(points, spread)
    plane, labels = points[slab][:, spread], "".join("xyz"[axis] for axis in spread)
    width, height = style.map_size(extent[spread], 4.0, 3.6)
    shape = (len(rows), columns) if columns > 1 else (1, len(rows))
    figure = style.canvas(shape[1] * (max(width, 2.2) + 1.3), shape[0] * (height + 0.9))
    panels = figure.subplots(*shape, squeeze=False).reshape(len(rows), columns)
    paint, box = _image(plane) or _dots(plane, width * height)
    for own, (label, row) in zip(panels, rows.items(), strict=True):
        scale = style.sequential([values[slab] for values in row.values()], trim=1)
        for axes in own[: -len(row)]:
            axes.set_axis_off()
        for axes, (title, values) in zip(own[-len(row) :], row.items(), strict=True):
            paint(axes, values[slab], scale)
            style.frame(axes, box[0], box[1], labels, title)
        style.colour_bar(own[-1], scale, label, extend="both")
    if where:
        figure.suptitle(f"Points with {where}", fontsize=11)
    return figure


def _plane(points: Array, spread: Array) -> tuple[Array | slice, Array, str]:
    """The points to show, their two axes, and words for where they lie in space."""
    slab: Array | slice = slice(None)
    if len(spread) == 3:
        normal = 2 - int(np.ptp(points, axis=0)[::-1].argmin())
        spread, slab = np.delete(spread, normal), _slab(points, normal)
    if points.shape[1] < 3:
        return slab, spread, ""
    normal = 3 - int(spread.sum())
    low, high = points[slab, normal].min(), points[slab, normal].max()
    return slab, spread, f"{'xyz'[normal]} = {low:.3g}" + (f" to {high:.3g}" if high > low else "")


def _slab(points: Array, normal: int) -> Array:
    """Which points make up about one layer in the middle, across the axis `normal`."""
    depth = points[:, normal]
    layers, index = levels(depth)
    if len(layers) ** 2 <= len(depth):
        return np.asarray(index == np.sort(index)[len(index) // 2])
    count = min(len(depth), max(200, int(2 * len(depth) ** (2 / 3))))
    return np.argsort(np.abs(depth - np.median(depth)), kind="stable")[:count]


def _box(points: Array, margin: float = 0.0) -> Array:
    low, high = points.min(axis=0), points.max(axis=0)
    pad = np.where(high > low, margin * (high - low), 0.5)
    return np.array([low - pad, high + pad])


def _pixels(coordinates: Array) -> tuple[Array, Array] | None:
    """The edges of the pixels along one axis, and each point's pixel."""
    centres, index = levels(coordinates)
    if not 2 <= len(centres) <= len(coordinates) / 2:
        return None
    gaps = np.diff(centres)
    steps = np.rint(gaps / gaps.min())
    if steps.sum() < 4 * len(centres) and np.allclose(gaps / gaps.min(), steps, atol=0.05):
        # An even spacing, in which whole lines may be missing.
        index = np.concatenate([[0], steps.cumsum()]).astype(int)[index]
        centres = np.linspace(centres[0], centres[-1], int(steps.sum()) + 1)
        gaps = np.diff(centres)
    edges = [centres[:1] - gaps[0] / 2, centres[:-1] + gaps / 2, centres[-1:] + gaps[-1] / 2]
    return np.concatenate(edges), index


def _image(points: Array) -> tuple[Painter, Array] | None:
    """Draw points as pixels, if they fill a fair part of a grid."""
    across, up = _pixels(points[:, 0]), _pixels(points[:, 1])
    if across is None or up is None:
        return None
    (x, column), (y, row) = across, up
    if (len(x) - 1) * (len(y) - 1) > 5 * len(points):
        return None

    def paint(axes: Axes, values: Array, scale: ScalarMappable) -> None:
        image = np.full((len(y) - 1, len(x) - 1), np.nan)
        image[row, column] = values
        axes.pcolorfast(x, y, np.ma.masked_invalid(image), norm=scale.norm, cmap=scale.cmap)

    return paint, np.array([[x[0], y[0]], [x[-1], y[-1]]])


def _thinned(points: Array) -> Array:
    """The rows of no more points than a picture resolves, which cover the same region."""
    if len(points) <= style.MOST_MARKS:
        return np.arange(len(points))
    low, high = _box(points)
    ratio = style.proportion(high - low)
    bins = np.sqrt(style.MOST_MARKS * np.array([1 / ratio, ratio])).astype(int)
    cell = np.minimum(((points - low) / (high - low) * bins).astype(int), bins - 1)
    chosen = np.full(bins, -1)
    chosen[cell[:, 0], cell[:, 1]] = np.arange(len(points))
    return chosen[chosen >= 0]


def _dots(points: Array, area: float) -> tuple[Painter, Array]:
    """Draw points as dots that about fill a panel of `area` square inches."""
    shown = _thinned(points)
    size = np.clip(1.8 * area * 72**2 / len(shown), 2, 45)

    def paint(axes: Axes, values: Array, scale: ScalarMappable) -> None:
        look = {"norm": scale.norm, "cmap": scale.cmap, "linewidths": 0}
        axes.scatter(*points[shown].T, s=size, c=values[shown], **look)

    return paint, _box(points, margin=0.03)


def _triangles(points: Array) -> tuple[Painter, Array] | None:
    """Draw samples of a field as a continuous surface, which leaves the domain's holes open."""
    shown = _thinned(points)
    try:
        mesh = Triangulation(*points[shown].T)
    except (RuntimeError, ValueError):  # There are too few points, or they lie on a line.
        return None
    box = _box(points)
    reach = KDTree(points[shown]).query(points[shown], k=min(12, len(shown)))[0][:, -1]
    corners = points[shown][mesh.triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    mesh.set_mask(longest > 2 * reach[mesh.triangles].max(axis=1))

    def paint(axes: Axes, values: Array, scale: ScalarMappable) -> None:
        axes.tripcolor(mesh, values[shown], shading="gouraud", norm=scale.norm, cmap=scale.cmap)

    return paint, box


def _profiles(
    x: Array, label: str, names: Sequence[str], measured: Array, predicted: Array
) -> Figure:
    figure = style.canvas(10, 3.1 * len(names))
    order = np.argsort(x)[:: 1 + len(x) // style.MOST_MARKS]
    rows = figure.subplots(len(names), 2, squeeze=False)
    columns = zip(rows, names, measured[order].T, predicted[order].T, strict=True)
    for (left, right), name, data, fit in columns:
        left.plot(x[order], data, ".", color=style.GREY, label="data")
        left.plot(x[order], fit, color=style.ORANGE, marker="x" * (len(x) < 10), label="fit")
        left.legend(frameon=False)
        right.axhline(0, color=style.GREY, linewidth=0.8)
        right.plot(x[order], fit - data, ".", color=style.BLUE)
        style.chart(left, label, name)
        style.chart(right, label, f"{name}: {style.RESIDUAL}")
    return figure
