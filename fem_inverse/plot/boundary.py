"""A field that lies on a boundary, from its values at the nodes."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_inverse.arrays import Array
from fem_inverse.plot import style


def boundary_figure(points: Array, values: Array, label: str, truth: Array | None = None) -> Figure:
    """A curve for each component on a straight boundary, and coloured nodes on any other."""
    width = values.shape[1]
    labels = [label] if width == 1 else [f"{label}[{i}]" for i in range(width)]
    if truth is not None:
        values, labels = np.hstack([values, truth]), [*labels, *(f"true {own}" for own in labels)]
    extent, count = np.ptp(points, axis=0), len(labels)
    centred = points - points.mean(axis=0)
    rank = (np.linalg.svd(centred, compute_uv=False) > 1e-9 * np.linalg.norm(centred)).sum()
    if rank < 2:
        return _profile(points[:, extent.argmax()], "xyz"[extent.argmax()], values, labels, width)
    shown = np.sort(np.argsort(-extent, kind="stable")[:rank])
    figure = style.canvas(5.2 * count, 4.2)
    for number, (column, name) in enumerate(zip(values.T, labels, strict=True), start=1):
        axes = figure.add_subplot(1, count, number, projection="3d" if rank == 3 else None)
        alike = values[:, (number - 1) % width :: width]
        scale, size = style.sequential(alike), np.clip(5000 / len(points), 6, 45)
        axes.scatter(*points[:, shown].T, s=size, c=column, norm=scale.norm, cmap=scale.cmap)
        axes.set(
            aspect="equal", **{f"{a}label": "xyz"[i] for a, i in zip("xyz", shown, strict=False)}
        )
        figure.colorbar(
            scale,
            ax=axes,
            label=style.plain(name),
            shrink=0.85,
            format="%.3g",
            pad=0.15 if rank == 3 else 0.05,
        )
    return figure


def _profile(x: Array, axis: str, values: Array, labels: list[str], width: int) -> Figure:
    """After the first `width` columns comes their truth, which is dashed."""
    (figure, axes), order = style.panel(7, 3.6), np.argsort(x)
    for i, label in enumerate(labels):
        own = i % width if width > 1 else i  # a lone curve's truth has a colour to itself
        look: dict[str, Any] = {"color": style.COLOURS[own % 3], "linestyle": "--"}
        if i < width:
            look |= {"linestyle": "-", "marker": "o" * (len(x) <= 80), "markersize": 4}
        axes.plot(x[order], values[order, i], label=style.plain(label), **look)
    style.chart(axes, axis, labels[0].partition("[")[0])
    if len(labels) > 1:
        axes.legend(frameon=False)
    return figure
