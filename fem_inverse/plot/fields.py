"""Pictures of fields on a mesh: a line in 1D, a map in 2D, slices and an iso-surface in 3D."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from fem_inverse.arrays import Array
from fem_inverse.plot import style
from fem_inverse.plot.exact import Exact, resolved
from fem_inverse.plot.render import Surface, render
from fem_inverse.results.grids import Grid


@dataclass(frozen=True, eq=False)
class _Panel:
    surface: Surface
    labels: str
    title: str
    cut: bool = False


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
    """
    meshes = {title: _scalar_mesh(grid, name, component) for name, title in titles.items()}
    cell_dimension, exact = next(iter(meshes.values())).get_cell(0).dimension, exact or {}
    if cell_dimension < 3:
        meshes |= {title: resolved(meshes[title], formula) for title, formula in exact.items()}
    values = np.concatenate([mesh["value"] for mesh in meshes.values()])
    scale = style.sequential(values, logarithmic=logarithmic)
    first = next(iter(meshes.values()))
    if cell_dimension == 1:
        return _line_figure(meshes, label, isinstance(scale.norm, LogNorm))

    for mesh in meshes.values():
        data = mesh.cell_data if "value" in mesh.cell_data else mesh.point_data
        data["value"] = np.ma.filled(scale.norm(np.asarray(data["value"])), np.nan)
    box = np.array([grid.points.min(axis=0), grid.points.max(axis=0)])
    box[np.abs(box) < 1e-12 * np.abs(box).max()] = 0
    if cell_dimension == 3:
        level, centre = _anomaly(first, box)
        caption = f"{label} = {float(scale.norm.inverse(level)):.3g}"
        shades = {title: _shading(scale, formula) for title, formula in exact.items()}
        rows = [
            _cuts(
                mesh, box, centre, level, title, caption, shades.get(title), bool(grid.thinned_from)
            )
            for title, mesh in meshes.items()
        ]
        if len(rows) == 1:
            rows = [rows[0][:2], rows[0][2:]]
        return _panel_figure(rows, scale, label, (3.3, 3.3))
    labels = "xyz" if np.ptp(box[:, 2]) > 1e-9 * np.ptp(box, axis=0).max() else "xy"
    panels = [_Panel(_surface(mesh, box, labels), labels, title) for title, mesh in meshes.items()]
    if labels == "xy" and style.proportion(box[1] - box[0]) < 0.5:
        return _panel_figure([[panel] for panel in panels], scale, label, (8.0, 4.0))
    return _panel_figure([panels], scale, label, (6.0 if len(panels) == 1 else 4.4, 5.6))


def _scalar_mesh(grid: Grid, name: str, component: int | None) -> Any:
    """A PyVista mesh of straight simplices, with the field as its only array, "value"."""
    values = (grid.point_data | grid.cell_data)[name]
    if values.ndim == 2:
        values = np.linalg.norm(values, axis=1) if component is None else values[:, component]
    data: list[dict[str, Array]] = [{}, {}]
    data[name in grid.cell_data]["value"] = values
    return replace(grid, point_data=data[0], cell_data=data[1]).to_pyvista().triangulate()


def _surface(mesh: Any, box: Array, labels: str) -> Surface:
    """The triangles of a PyVista mesh, in the coordinates that `labels` names."""
    axes = ["xyz".index(label) for label in labels]
    if mesh.n_cells == 0:
        return Surface(box[:0, axes], np.empty((0, 3), int), np.empty(0), False, box[:, axes])
    triangles = mesh.cast_to_unstructured_grid().cell_connectivity.reshape(-1, 3)
    points, shades = np.asarray(mesh.points)[:, axes], np.asarray(mesh["value"])
    return Surface(points, triangles, shades, "value" in mesh.cell_data, box[:, axes])


def _shading(scale: ScalarMappable, exact: Exact) -> Exact:
    return lambda points: np.ma.filled(scale.norm(exact(points)), np.nan)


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
        cut = mesh.slice(normal, origin=origin, generate_triangles=True)
        cut = resolved(cut, exact) if exact else cut
        where = f"{title}, {normal} = {centre['xyz'.index(normal)]:.3g}"
        panels.append(_Panel(_surface(cut, box, labels), labels, where, cut=not exact))
    shell = (_resampled(_nodal(mesh), box) if thinned else _nodal(mesh)).contour(
        [level], scalars="value"
    )
    return [*panels, _Panel(_surface(shell, box, "xyz"), "xyz", f"{title}, {caption}")]


def _resampled(mesh: Any, box: Array) -> Any:
    """On a lattice. Some cells of a thinned mesh fold over, which would crease an iso-surface."""
    import pyvista

    sides = box[1] - box[0]
    counts = np.clip(np.rint(40 * sides / sides.prod() ** (1 / 3)), 4, 400).astype(int)
    lattice = pyvista.ImageData(dimensions=counts + 1, spacing=sides / counts, origin=box[0])
    inside = lattice.sample(mesh).threshold(0.5, scalars="vtkValidPointMask", all_scalars=True)
    return inside.triangulate() if inside.n_cells > counts.prod() / 10 else mesh


def _panel_figure(
    rows: list[list[_Panel]], scale: ScalarMappable, label: str, limit: tuple[float, float]
) -> Figure:
    panels = [panel for row in rows for panel in row]
    sizes = [
        style.map_size(np.ptp(panel.surface.box, axis=0), *limit)
        if panel.labels != "xyz"
        else limit
        for panel in panels
    ]
    width, height = np.max(sizes, axis=0)
    columns = len(rows[0])
    figure = style.canvas(columns * (width + 0.8) + 1.0, len(rows) * (height + 0.9))
    images = render([panel.surface for panel in panels], scale.cmap.name)
    for i, panel in enumerate(panels):
        image = None if images is None else images[i]
        spatial = panel.labels == "xyz"
        projection = "3d" if spatial and image is None else None
        axes = figure.add_subplot(len(rows), columns, i + 1, projection=projection)
        (_draw_view if spatial else _draw_map)(axes, panel, image, scale)
        if i % columns == columns - 1:
            style.colour_bar(axes, scale, label)
    return figure


def _draw_map(axes: Axes, panel: _Panel, image: Array | None, scale: ScalarMappable) -> None:
    surface = panel.surface
    if image is not None:
        axes.imshow(image, extent=surface.box.T.ravel(), origin="upper")
    elif len(surface.triangles):
        mesh = Triangulation(*surface.points.T, surface.triangles)
        look = {"cmap": scale.cmap, "vmin": 0, "vmax": 1}
        if surface.on_cells:
            axes.tripcolor(mesh, facecolors=surface.shades, **look)
        elif panel.cut and np.isfinite(surface.shades).all():
            # Slicing leaves slivers, which smooth shading would draw as streaks.
            levels = np.linspace(-0.005, 1.005, 102)
            axes.tricontourf(mesh, np.clip(surface.shades, 0, 1), levels, **look)
        else:
            axes.tripcolor(mesh, surface.shades, shading="gouraud", **look)
    style.frame(axes, surface.box[0], surface.box[1], panel.labels, panel.title)


def _draw_view(axes: Axes, panel: _Panel, image: Array | None, scale: ScalarMappable) -> None:
    surface = panel.surface
    axes.set_title(style.plain(panel.title), fontsize=11)
    if image is not None:
        axes.imshow(image, origin="upper")
        axes.set_axis_off()
        return
    if len(surface.triangles):
        shades = surface.shades if surface.on_cells else surface.shades[surface.triangles].mean(1)
        corners = surface.points[surface.triangles]
        axes.add_collection3d(Poly3DCollection(corners, facecolors=scale.cmap(shades), shade=True))
    extent = np.ptp(surface.box, axis=0)
    extent = np.maximum(extent, 0.05 * extent.max())
    for name, low, length in zip("xyz", surface.box[0], extent, strict=True):
        axes.set(**{f"{name}label": name, f"{name}lim": (low, low + length)})
    axes.locator_params(nbins=3)
    axes.locator_params("y", prune="lower")  # it would run into the last label of x
    axes.set_box_aspect(extent, zoom=0.85)


def _line_figure(meshes: Mapping[str, Any], label: str, logarithmic: bool) -> Figure:
    figure, axes = style.panel(7.5, 3.8)
    for i, (title, mesh) in enumerate(meshes.items()):
        along = int(np.ptp(mesh.points, axis=0).argmax())
        ends = mesh.cell_connectivity.reshape(-1, 2)
        x, values = np.asarray(mesh.points)[ends, along], np.asarray(mesh["value"])
        y = np.column_stack([values, values]) if "value" in mesh.cell_data else values[ends]
        order = np.lexsort([x.ravel(), x.mean(axis=1).repeat(2)])
        look = {"linestyle": "--" if i else "-", "label": style.plain(title)}
        axes.plot(x.ravel()[order], y.ravel()[order], color=style.COLOURS[i % 3], **look)
    axes.set_yscale("log" if logarithmic else "linear")
    style.chart(axes, "xyz"[along], label)
    if any(meshes):
        axes.legend(frameon=False)
    return figure
