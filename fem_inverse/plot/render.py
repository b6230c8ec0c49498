"""Views in perspective, by PyVista in a process of its own: without OpenGL, VTK may abort.

This file is also the script that the process runs, where it imports no DOLFINx.
"""

import logging
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fem_inverse.arrays import Array

if TYPE_CHECKING:
    from fem_inverse.plot.simplices import Simplices

logger = logging.getLogger("fem_inverse")

_PATIENCE = 120  # seconds


def render(
    surfaces: Sequence["Simplices"], box: Array, colour_map: str
) -> list[NDArray[np.uint8]] | None:
    """An image of each surface, or None if PyVista cannot render here or is not wanted.

    Their values are positions on the colour map from 0 to 1. `box` holds the lowest and the
    highest corner of the view.
    """
    from fem_inverse.environment import child_environment

    if os.environ.get("FEM_INVERSE_RENDERER") == "matplotlib":
        return None
    try:
        with TemporaryDirectory() as folder:
            paths = [Path(folder) / f"{i}.npz" for i in range(len(surfaces))]
            for path, surface in zip(paths, surfaces, strict=True):
                np.savez(path, box=box, **vars(surface))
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


def _photograph(
    colour_map: str, box: Array, points: Array, cells: Array, values: Array, on_cells: bool
) -> NDArray[np.uint8]:
    import pyvista

    # OpenGL works in single precision, so the box is moved to the origin and scaled.
    low, extent = box[0], box[1] - box[0]
    plotter = pyvista.Plotter(off_screen=True, window_size=[900, 800], theme=pyvista.themes.Theme())
    plotter.set_background("white")
    if len(cells):
        mesh = pyvista.PolyData.from_regular_faces((points - low) / extent.max(), cells)
        (mesh.cell_data if on_cells else mesh.point_data)["shade"] = values
        look = {"lighting": True, "smooth_shading": True, "ambient": 0.25}
        plotter.add_mesh(mesh, cmap=colour_map, clim=(0, 1), show_scalar_bar=False, **look)
    bounds = np.column_stack([np.zeros(3), extent / extent.max()]).ravel()
    plotter.add_mesh(pyvista.Box(bounds).outline(), color="#5b6573", line_width=2)
    plotter.view_vector((1.0, -1.6, 0.9), viewup=(0, 0, 1))
    plotter.show_bounds(
        bounds=bounds,
        axes_ranges=box.T.ravel(),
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
            picture = _photograph(sys.argv[1], **arrays)
        np.save(Path(name).with_suffix(".npy"), picture)
