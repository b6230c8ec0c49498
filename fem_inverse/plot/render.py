"""Rendering by PyVista, in a process of its own: without OpenGL, VTK may abort rather than raise.

This file is also the script that the process runs, where it imports nothing from the package.
"""

import logging
import os
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray

from fem_inverse.arrays import Array

logger = logging.getLogger("fem_inverse")

_PIXELS = 1100
_PATIENCE = 120  # seconds


@dataclass(frozen=True, eq=False)
class Surface:
    """Coloured triangles. Points (n, 2) are seen from above, and points (n, 3) in perspective.

    `shades` are positions on the colour map from 0 to 1, one for each triangle if `on_cells`,
    or else for each point. `box` holds the lowest and the highest corner of the view.
    """

    points: Array
    triangles: Array
    shades: Array
    on_cells: bool
    box: Array


def render(surfaces: Sequence[Surface], colour_map: str) -> list[NDArray[np.uint8]] | None:
    """An image of each surface, or None if PyVista cannot render here or is not wanted.

    The image of a plane surface covers exactly its box.
    """
    from fem_inverse.environment import child_environment

    if os.environ.get("FEM_INVERSE_RENDERER") == "matplotlib":
        return None
    try:
        with TemporaryDirectory() as folder:
            paths = [Path(folder) / f"{i}.npz" for i in range(len(surfaces))]
            for path, surface in zip(paths, surfaces, strict=True):
                np.savez(path, **vars(surface))
            subprocess.run(
                [sys.executable, "-P", __file__, colour_map, *paths],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_PATIENCE,
                check=True,
                env=child_environment(),
            )
            images = [np.load(path.with_suffix(".npy")) for path in paths]
    except (OSError, subprocess.SubprocessError) as error:
        logger.info("PyVista cannot render here, so Matplotlib draws the field")
        logger.debug("%s: %s", error, getattr(error, "stderr", ""))
        return None
    return images if any(image.any() for image in images) else None


def _photograph(surface: Surface, colour_map: str) -> NDArray[np.uint8]:
    import pyvista

    low, high = surface.box
    plane = len(low) == 2
    # OpenGL works in single precision, so the box is moved to the origin and scaled.
    size = (high - low) / (high - low).max()
    if plane:
        size = np.maximum(np.rint(size * _PIXELS), _PIXELS // 8) / _PIXELS
    points = (surface.points - low) / np.where(high > low, high - low, 1) * size
    points = np.pad(points, ((0, 0), (0, 3 - len(low))))

    window = np.rint(size * _PIXELS).astype(int).tolist() if plane else [900, 800]
    plotter = pyvista.Plotter(off_screen=True, window_size=window, theme=pyvista.themes.Theme())
    plotter.set_background("white")
    if len(surface.triangles):
        mesh = pyvista.PolyData.from_regular_faces(points, surface.triangles)
        (mesh.cell_data if surface.on_cells else mesh.point_data)["shade"] = surface.shades
        look = {"lighting": not plane, "smooth_shading": not plane, "ambient": 0.25 * (not plane)}
        plotter.add_mesh(mesh, cmap=colour_map, clim=(0, 1), show_scalar_bar=False, **look)
    if plane:
        x, y = size / 2
        plotter.enable_parallel_projection()
        plotter.camera_position = [(x, y, 1), (x, y, 0), (0, 1, 0)]
        plotter.camera.parallel_scale = y
        plotter.camera.clipping_range = (0.5, 1.5)
    else:
        bounds = np.column_stack([np.zeros(3), size]).ravel()
        plotter.add_mesh(pyvista.Box(bounds).outline(), color="#5b6573", line_width=2)
        plotter.view_vector((1.0, -1.6, 0.9), viewup=(0, 0, 1))
        plotter.show_bounds(
            bounds=bounds,
            axes_ranges=surface.box.T.ravel(),
            location="outer",
            ticks="outside",
            color="black",
            font_size=28,
            fmt="{0:.3g}",
            use_3d_text=False,
            **{f"{axis}title": axis for axis in "xyz"},
            **{f"n_{axis}labels": 3 for axis in "xyz"},
        )
        plotter.camera.zoom(0.95)
    image: NDArray[np.uint8] = np.asarray(plotter.screenshot(return_img=True))
    plotter.close()
    return image


if __name__ == "__main__":
    for name in sys.argv[2:]:
        with np.load(name) as arrays:
            picture = _photograph(Surface(**arrays), sys.argv[1])
        np.save(Path(name).with_suffix(".npy"), picture)
