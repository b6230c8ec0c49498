"""A pipette and its potential, drawn to scale."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.tri import Triangulation

from fem_inverse.arrays import Array
from fem_inverse.physics.pipette.constants import Constants
from fem_inverse.physics.pipette.potential import Potential
from fem_inverse.plot import style


def comparison(pipette: Constants, control: Array, designed: Potential, plain: Potential) -> Figure:
    """The design beside the pipette without side holes, on the design's colour scale."""
    panels = [("Design", control, designed)] if len(control) else []
    panels.append(("Tip only", control[:0], plain))
    highest = max([pipette.region[2], *control[: len(control) // 2]])
    reach = 1.6 * max(pipette.region[0], pipette.half_width(highest)), pipette.region[1], highest
    width, below, above = np.minimum(np.multiply(reach, [1, 1.3, 1.3]), pipette.box)
    low, high = np.array([-width, -below]), np.array([width, above])
    inches = style.map_size(high - low, 4.6, 5.4)
    figure = style.canvas(len(panels) * (inches[0] + 0.8) + 1, inches[1] + 1.1)
    scale = style.sequential([0, designed.peak])
    for i, (name, holes, field) in enumerate(panels):
        axes = figure.add_subplot(1, len(panels), i + 1)
        _draw_field(axes, pipette, field, scale)
        _draw_pipette(axes, pipette, holes)
        title = f"{name}: peak {field.peak:.3g} V, {field.activated_area:.4g} µm² activated"
        style.frame(axes, low, high, "xy", title)
        axes.set(xlabel="x [µm]", ylabel="y [µm]")
    style.colour_bar(
        axes, scale, "potential [V]", "max" if plain.peak > designed.peak else "neither"
    )
    return figure


def _draw_field(axes: Axes, pipette: Constants, field: Potential, scale: ScalarMappable) -> None:
    x, y = field.points.T
    for side in -1, 1:
        mesh = Triangulation(side * x, y, field.triangles)
        axes.tripcolor(mesh, field.values, shading="gouraud", cmap=scale.cmap, norm=scale.norm)
        if pipette.threshold < field.peak:
            axes.tricontour(mesh, field.values, [pipette.threshold], colors="white", linewidths=1.3)
    width, below, above = pipette.region
    outline = {"fill": False, "edgecolor": "white", "linestyle": "--", "linewidth": 0.7}
    axes.add_patch(Rectangle((-width, -below), 2 * width, below + above, **outline))


def _draw_pipette(axes: Axes, pipette: Constants, control: Array) -> None:
    def band(heights: Array, colour: str) -> None:
        outer = pipette.half_width(heights)
        for side in -1, 1:
            edges = side * (outer - pipette.wall), side * outer
            axes.fill_betweenx(heights, *edges, color=colour, linewidth=0, zorder=4)

    ends = np.array([0, pipette.box[2]])
    outer = pipette.half_width(ends)
    axes.fill_betweenx(ends, -outer, outer, color="#eef2f6", linewidth=0, zorder=3)
    band(ends, "#30363f")
    axes.plot([-pipette.tip_radius, pipette.tip_radius], [0, 0], color=style.ORANGE, zorder=4)
    for position, radius in control.reshape(2, -1).T:
        reach = radius * np.cos(np.radians(pipette.angle))
        band(position + np.array([-reach, reach]), style.ORANGE)
        label = f"y {position:.3g}\nr {radius:.2g}"
        axes.text(0, position, label, ha="center", va="center", fontsize=8, zorder=5)
