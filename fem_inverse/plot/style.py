"""What all figures share: the canvas, colour scales and labels. Nothing here touches pyplot."""

import re
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.transforms import Bbox
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.results.images import png

COLOURS = BLUE, ORANGE, GREY = "#1f5fa8", "#d9660b", "#5b6573"
MOST_MARKS = 20_000  # that one panel resolves
RESIDUAL = "fit \N{MINUS SIGN} data"

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_FEW_DECADES = 4  # of a logarithmic axis, up to which it has minor ticks


class Panel(Axes):
    """Axes that measure their labels once for a layout, which otherwise takes most of the time."""

    _overhang: Array | None = None

    def get_tightbbox(self, renderer: Any = None, **options: Any) -> Bbox | None:
        if not (options.get("for_layout_only") and self.get_visible()):
            return super().get_tightbbox(renderer, **options)
        if self._overhang is None:
            self.spines[:].set_in_layout(False)  # each would work out all ticks again
            whole = super().get_tightbbox(renderer, **options)
            self._overhang = whole.get_points() - self.bbox.get_points()
        self.apply_aspect()
        return Bbox(self.bbox.get_points() + self._overhang)

    def draw(self, renderer: Any) -> None:
        self._overhang = None
        super().draw(renderer)


class _Powers(ticker.LogFormatterSciNotation):
    """Labels such as 10⁻³ as plain text. Matplotlib's parser of mathematics is slow to start."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        label: str = super().__call__(x, pos)
        if parts := re.fullmatch(r"\$\\mathdefault\{(.*)10\^\{(-?\d+)\}\}\$", label):
            factor = parts[1].replace(r"\times", "\N{MULTIPLICATION SIGN}")
            return f"{factor}10{parts[2].translate(_RAISED)}"
        return label


class Canvas(Figure):
    """A figure that Jupyter shows as the value of a cell, whichever backend is active."""

    def add_subplot(self, *place: Any, **options: Any) -> Any:
        flat = not (options.get("projection") or options.get("polar") or "axes_class" in options)
        return super().add_subplot(*place, **options | ({"axes_class": Panel} if flat else {}))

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
    for axis in axes.xaxis, axes.yaxis:
        if axis.get_scale() == "log" and "DejaVu" in findfont(FontProperties()):
            axis.set_major_formatter(_Powers())
            axis.set_minor_formatter(_Powers(labelOnlyBase=False))
            low, high = sorted(axis.get_view_interval())
            if high > 10**_FEW_DECADES * low:
                axis.set_minor_locator(ticker.NullLocator())


def counting(axis: Axis, bins: int = 10) -> None:
    """Put the ticks at whole numbers, with at most `bins` intervals between them."""
    axis.set_major_locator(
        ticker.MaxNLocator(bins, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    )


def frame(axes: Axes, low: Array, high: Array, labels: str, title: str) -> None:
    """Dress the axes of a map of the rectangle from `low` to `high`, drawn to scale if it fits."""
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=labels[0], ylabel=labels[1])
    axes.set_aspect(proportion(high - low) * (high[0] - low[0]) / (high[1] - low[1]))
    # Only a factor above the y-axis can be in a title's way, and making sure of that is slow.
    size = max(abs(low[1]), abs(high[1]))
    clear = 0.1 <= size < min(1e4, 100 * (high[1] - low[1]))
    axes.set_title(plain(title), fontsize=11, y=1 if clear else None)
    axes.tick_params(labelsize=9)
    axes.ticklabel_format(scilimits=(-2, 5))
    axes.grid(False)


def crowds_at_zero(values: Array) -> bool:
    """Whether they suit a logarithmic axis, as the times of a pumping test do."""
    quartile, median = np.percentile(np.unique(values), [25, 50]) / (values.max() or 1.0)
    return bool(values.min() > 0 and quartile < 0.08 and median < 0.3)


def spans_decades(low: float, high: float) -> bool:
    """Whether a range is positive, and wide enough for a logarithmic scale."""
    return bool(low > 0 and high >= 30 * low)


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
    if logarithmic and spans_decades(low, high):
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
    bar.formatter = ticker.FuncFormatter(lambda value, _: _tick(value))


def _tick(value: float) -> str:
    """Such as 0.25, 1200 or 2.2e11."""
    if abs(value) < 1e6:
        return f"{value:.12g}"
    return np.format_float_scientific(value, 11, trim="-", exp_digits=1).replace("+", "")
