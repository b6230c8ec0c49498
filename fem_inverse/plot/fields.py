"""Pictures of fields on a mesh: a line in 1D, a map in 2D, slices and an iso-surface in 3D."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from fem_inverse.arrays import Array
from fem_inverse.plot import style
from fem_inverse.plot.exact import Exact, resolved
from fem_inverse.plot.raster import Shaded
from fem_inverse.plot.render import render
from fem_inverse.plot.simplices import Simplices
from fem_inverse.results.grids import Grid


@dataclass(frozen=True, eq=False)
class _Panel:
    """Triangles whose values are positions on the colour map, seen along the axes `labels`."""

    surface: Simplices
    labels: str
    title: str
    bar: tuple[ScalarMappable, str] | None = None  # its own colour scale, with a label

    @property
    def axes(self) -> list[int]:
        return ["xyz".index(label) for label in self.labels]


def field_figure(
    grid: Grid,
    titles: Mapping[str, str],
    label: str,
    *,
    component: int | None = None,
    logarithmic: bool = False,
    exact: Mapping[str, Exact] | None = None,
) -> Figure:
    """Fields side by side on one colour scale, which is labelled `label`.

    `titles` maps the names of fields in `grid` to their titles. Of a vector field, the picture
    shows `component`, or else the magnitude. With `logarithmic`, so is the scale if the values
    span decades. `figure.axes` holds the panels in data coordinates, to draw more on.
    `exact` has, by title, formulas to draw in place of the fields that interpolate them.

    It takes at most six fields. Of more than three in a solid, it shows every second.
    """
    fields = {title: _scalar(grid, name, component) for name, title in titles.items()}
    (box, labels), exact = _view(grid), exact or {}
    if grid.shape == "solid":
        if len(fields) > 3:  # each takes a row of four panels
            fields = dict([*fields.items()][1::2])
        values = np.concatenate([values for values, _ in fields.values()])
        scale = style.sequential(values, logarithmic=logarithmic)
        return _solid_figure(grid, fields, exact, box, scale, label)

    meshes = {title: Simplices.of_grid(grid, *field) for title, field in fields.items()}
    meshes |= {title: resolved(meshes[title], formula) for title, formula in exact.items()}
    values = np.concatenate([mesh.values for mesh in meshes.values()])
    scale = style.sequential(values, logarithmic=logarithmic)
    if grid.shape == "interval":
        return _line_figure(meshes, label, isinstance(scale.norm, LogNorm))
    panels = [
        _Panel(replace(mesh, values=_shades(scale, mesh.values)), labels, title)
        for title, mesh in meshes.items()
    ]
    if labels == "xy" and style.proportion(box[1] - box[0]) < 0.5:
        return _panel_figure(
            [[panel] for panel in panels], box, scale, label, (8.0, 4.0 if len(panels) < 4 else 1.4)
        )
    if len(panels) > 3:
        return _panel_figure([panels[:3], panels[3:]], box, scale, label, (3.0, 3.6))
    return _panel_figure([panels], box, scale, label, (6.0 if len(panels) == 1 else 4.4, 5.6))


def pair_figure(
    grid: Grid, fields: Mapping[str, tuple[str, str]], component: int | None, logarithmic: bool
) -> Figure:
    """Two fields on a surface, each with its title, and with the label of its own colour scale."""
    (box, labels), panels = _view(grid), list[_Panel]()
    for name, (title, label) in fields.items():
        mesh = Simplices.of_grid(grid, *_scalar(grid, name, component))
        scale = style.sequential(mesh.values, logarithmic=logarithmic and not panels)
        scale.set_cmap("magma" if panels and labels == "xy" else scale.cmap)
        shaded = replace(mesh, values=_shades(scale, mesh.values))
        panels.append(_Panel(shaded, labels, title, (scale, label)))
    if labels == "xy" and style.proportion(box[1] - box[0]) < 0.5:
        return _panel_figure([[panel] for panel in panels], box, scale, "", (8.0, 4.0))
    return _panel_figure([panels], box, scale, "", (4.0, 5.6))


def _view(grid: Grid) -> tuple[Array, str]:
    """The two corners of its box, and the axes that it extends along: "xy" or "xyz"."""
    box = np.array([grid.points.min(axis=0), grid.points.max(axis=0)])
    box[np.abs(box) < 1e-12 * np.abs(box).max()] = 0
    return box, "xyz" if np.ptp(box[:, 2]) > 1e-9 * np.ptp(box, axis=0).max() else "xy"


def _scalar(grid: Grid, name: str, component: int | None) -> tuple[Array, bool]:
    """The values to show, and whether they belong to the cells."""
    values = grid.fields[name]
    if values.ndim == 2:
        values = np.linalg.norm(values, axis=1) if component is None else values[:, component]
    return values, name in grid.cell_data


def _solid_figure(
    grid: Grid,
    fields: Mapping[str, tuple[Array, bool]],
    exact: Mapping[str, Exact],
    box: Array,
    scale: ScalarMappable,
    label: str,
) -> Figure:
    meshes = {}
    for title, (values, on_cells) in fields.items():
        data: list[dict[str, Array]] = [{}, {}]
        data[on_cells]["value"] = _shades(scale, values)
        own = replace(grid, point_data=data[0], cell_data=data[1])
        meshes[title] = own.to_pyvista().triangulate()
    level, centre = _anomaly(next(iter(meshes.values())), box)
    caption = f"{label} = {float(scale.norm.inverse(level)):.3g}"
    shades = {title: _shading(scale, formula) for title, formula in exact.items()}
    rows = [
        _cuts(mesh, box, centre, level, title, caption, shades.get(title), bool(grid.thinned_from))
        for title, mesh in meshes.items()
    ]
    if len(rows) == 1:
        rows = [rows[0][:2], rows[0][2:]]
    return _panel_figure(rows, box, scale, label, (3.3, 3.3))


def _shades(scale: ScalarMappable, values: Array) -> Array:
    return np.asarray(np.ma.filled(scale.norm(values), np.nan))


def _shading(scale: ScalarMappable, exact: Exact) -> Exact:
    return lambda points: _shades(scale, exact(points))


def _nodal(mesh: Any) -> Any:
    return mesh.cell_data_to_point_data() if "value" in mesh.cell_data else mesh


def _anomaly(mesh: Any, box: Array) -> tuple[float, Array]:
    """The value halfway from the median to the farthest extreme, and a point near that extreme."""
    mesh = _nodal(mesh)
    values = np.nan_to_num(np.asarray(mesh["value"]), nan=0.5)
    median = np.median(values)
    extreme = values[np.abs(values - median).argmax()]
    peak = np.asarray(mesh.points)[np.abs(values - extreme) <= 0.1 * abs(extreme - median)]
    centre = peak[np.linalg.norm(peak - peak.mean(axis=0), axis=1).argmin()]
    # A cut along the boundary, or exactly along faces, may come out ragged.
    margin = 0.02 * (box[1] - box[0])
    return float(median + extreme) / 2, np.clip(centre, box[0] + margin, box[1] - margin)


def _cuts(
    mesh: Any,
    box: Array,
    centre: Array,
    level: float,
    title: str,
    caption: str,
    exact: Exact | None,
    thinned: bool,
) -> list[_Panel]:
    """Three slices through `centre`, and the iso-surface at `level`."""
    panels, origin = [], centre + 1e-6 * (box[1] - box[0])
    for normal, labels in ("z", "xy"), ("y", "xz"), ("x", "yz"):
        cut = Simplices.of_pyvista(mesh.slice(normal, origin=origin, generate_triangles=True))
        cut = resolved(cut, exact) if exact else cut
        where = f"{title}, {normal} = {centre['xyz'.index(normal)]:.3g}"
        panels.append(_Panel(cut, labels, where))
    shell = (_resampled(_nodal(mesh), box) if thinned else _nodal(mesh)).contour(
        [level], scalars="value"
    )
    return [*panels, _Panel(Simplices.of_pyvista(shell), "xyz", f"{title}, {caption}")]


def _resampled(mesh: Any, box: Array) -> Any:
    """On a lattice. Some cells of a thinned mesh fold over, which would crease an iso-surface."""
    import pyvista

    sides = box[1] - box[0]
    counts = np.clip(np.rint(40 * sides / sides.prod() ** (1 / 3)), 4, 400).astype(int)
    lattice = pyvista.ImageData(dimensions=counts + 1, spacing=sides / counts, origin=box[0])
    inside = lattice.sample(mesh).threshold(0.5, scalars="vtkValidPointMask", all_scalars=True)
    return inside.triangulate() if inside.n_cells > counts.prod() / 10 else mesh


def _panel_figure(
    rows: list[list[_Panel]],
    box: Array,
    scale: ScalarMappable,
    label: str,
    limit: tuple[float, float],
) -> Figure:
    panels = [panel for row in rows for panel in row]
    sizes = [
        style.map_size(np.ptp(box, axis=0)[panel.axes], *limit) if panel.labels != "xyz" else limit
        for panel in panels
    ]
    width, height = np.max(sizes, axis=0)
    columns = len(rows[0])
    bars = columns if panels[0].bar else 1
    figure = style.canvas(columns * (width + 0.8) + bars, len(rows) * (height + 0.9))
    views = [panel for panel in panels if panel.labels == "xyz"]
    photographs = render([view.surface for view in views], box, scale.cmap.name) if views else None
    images = dict(zip(views, photographs or (), strict=False))
    for i, panel in enumerate(panels):
        projection = "3d" if panel in views and panel not in images else None
        axes = figure.add_subplot(len(rows), columns, i + 1, projection=projection)
        scale, label = panel.bar or (scale, label)
        if panel in views:
            _draw_view(axes, panel, images.get(panel), box, scale)
        else:
            flat = replace(panel.surface, points=panel.surface.points[:, panel.axes])
            axes.add_artist(Shaded(flat, scale.cmap))
            style.frame(axes, box[0, panel.axes], box[1, panel.axes], panel.labels, panel.title)
        if panel.bar or i % columns == columns - 1:
            style.colour_bar(axes, scale, label)
    return figure


def _draw_view(
    axes: Axes, panel: _Panel, image: Array | None, box: Array, scale: ScalarMappable
) -> None:
    surface = panel.surface
    axes.set_title(style.plain(panel.title), fontsize=11)
    if image is not None:
        axes.imshow(image, origin="upper")
        axes.set_axis_off()
        return
    if len(surface.cells):
        shades = surface.values if surface.on_cells else surface.values[surface.cells].mean(1)
        corners = surface.points[surface.cells]
        axes.add_collection3d(Poly3DCollection(corners, facecolors=scale.cmap(shades), shade=True))
    extent = np.ptp(box, axis=0)
    extent = np.maximum(extent, 0.05 * extent.max())
    for name, low, length in zip("xyz", box[0], extent, strict=True):
        axes.set(**{f"{name}label": name, f"{name}lim": (low, low + length)})
    axes.locator_params(nbins=3)
    axes.locator_params("y", prune="lower")  # it would run into the last label of x
    axes.set_box_aspect(extent, zoom=0.85)


def _line_figure(meshes: Mapping[str, Simplices], label: str, logarithmic: bool) -> Figure:
    figure, axes = style.panel(7.5, 3.8)
    for i, (title, mesh) in enumerate(meshes.items()):
        along = int(np.ptp(mesh.points, axis=0).argmax())
        x, values = mesh.points[mesh.cells, along], mesh.values
        y = np.column_stack([values, values]) if mesh.on_cells else values[mesh.cells]
        order = np.lexsort([x.ravel(), x.mean(axis=1).repeat(2)])
        look: dict[str, Any] = {"linestyle": "--" if i else "-", "label": style.plain(title)}
        look["color"] = style.COLOURS[i % 3]
        if len(meshes) > 3:
            look |= {"linestyle": "-", "color": colormaps["viridis"](i / len(meshes))}
        axes.plot(x.ravel()[order], y.ravel()[order], **look)
    axes.set_xscale("log" if style.crowds_at_zero(x) else "linear")
    axes.set_yscale("log" if logarithmic else "linear")
    style.chart(axes, "xyz"[along], label)
    if len(meshes) > 3:
        figure.legend(frameon=False, loc="outside right center")
    elif any(meshes):
        axes.legend(frameon=False)
    return figure
