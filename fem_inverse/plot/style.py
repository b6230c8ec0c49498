"""What all figures share: the canvas, colour scales and labels. Nothing here touches pyplot."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.transforms import Bbox
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.results.contents import png

COLOURS = BLUE, ORANGE, GREY = "#1f5fa8", "#d9660b", "#5b6573"


class Canvas(Figure):
    """A figure that Jupyter shows as the value of a cell, whichever backend is active."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)


def canvas(width: float, height: float) -> Figure:
    """An empty figure, with its size in inches."""
    return Canvas(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06))


def panel(width: float, height: float, **scales: str) -> tuple[Figure, Axes]:
    """A figure with one pair of axes."""
    figure = canvas(width, height)
    return figure, figure.add_subplot(**scales)


def plain(text: str) -> str:
    """`text`, escaped so that Matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def chart(axes: Axes, x_label: str, y_label: str) -> None:
    """Dress the axes of a line or bar chart."""
    axes.set(xlabel=plain(x_label), ylabel=plain(y_label), axisbelow=True)
    axes.grid(color="#e3e7ec")
    axes.spines[["top", "right"]].set_visible(False)


def frame(axes: Axes, low: Array, high: Array, labels: str, title: str) -> None:
    """Dress the axes of a map of the rectangle from `low` to `high`, drawn to scale if it fits."""
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=labels[0], ylabel=labels[1])
    axes.set_aspect(proportion(high - low) * (high[0] - low[0]) / (high[1] - low[1]))
    axes.set_title(plain(title), fontsize=11)
    axes.tick_params(labelsize=9)
    axes.ticklabel_format(scilimits=(-2, 5))
    axes.grid(False)


def proportion(extent: Array) -> float:
    """Height over width of the map of a rectangle. A sliver is widened, to stay readable."""
    return float(np.clip(extent[1] / extent[0], 1 / 8, 6))


def map_size(extent: Array, width: float, height: float) -> tuple[float, float]:
    """The largest size of a rectangle's map within `width` by `height`."""
    width = min(width, height / proportion(extent))
    return width, width * proportion(extent)


def finite(values: ArrayLike) -> Array:
    """The finite ones among the values, or a single zero if there is none."""
    array = np.asarray(values, dtype=float)
    kept = array[np.isfinite(array)]
    return kept if kept.size else np.zeros(1)


def sequential(values: ArrayLike, *, logarithmic: bool = False, trim: float = 0) -> ScalarMappable:
    """A colour scale for the values, without `trim` percent of them at each end.

    With `logarithmic`, it is so if the values are positive and span a factor of 30 or more.
    """
    low, high = np.percentile(finite(values), [trim, 100 - trim])
    if logarithmic and low > 0 and high >= 30 * low:
        return ScalarMappable(LogNorm(low, high), "viridis")
    if high - low <= 1e-10 * abs(high):
        margin = 0.05 * abs(high) or 1.0
        low, high = low - margin, high + margin
    return ScalarMappable(Normalize(low, high), "viridis")


def diverging(values: ArrayLike) -> ScalarMappable:
    """A colour scale centred on zero, which a few outliers do not wash out."""
    sizes = np.abs(finite(values))
    limit = np.percentile(sizes, 99) or sizes.max() or 1.0
    return ScalarMappable(Normalize(-limit, limit), "RdBu_r")


def colour_bar(axes: Axes, scale: ScalarMappable, label: str, extend: str = "neither") -> None:
    """Put a labelled colour bar to the right of the axes, and as high as they are."""
    figure = axes.get_figure(root=True)

    def beside(*_: object) -> Bbox:
        box, inch = axes.get_position(), 1 / figure.get_figwidth()
        return Bbox.from_bounds(box.x1 + 0.12 * inch, box.y0, 0.15 * inch, box.height)

    slot = axes.inset_axes((1, 0, 1, 1))
    slot.set_axes_locator(beside)
    bar = figure.colorbar(scale, cax=slot, extend=extend, label=plain(label))
    slot.tick_params(labelsize=9)
    if isinstance(scale.norm, LogNorm) and scale.norm.vmax < 2000 * scale.norm.vmin:
        bar.locator = ticker.LogLocator(subs=(1, 2, 5))
    bar.formatter = ticker.FuncFormatter(lambda value, _: f"{value:.12g}")
