"""A figure as a PNG file, from one layout and one drawing."""

from io import BytesIO
from typing import TYPE_CHECKING

import numpy as np

from fem_inverse.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.transforms import BboxBase

_BORDER = 0.12  # inches of background around the ink
_ROOM = 0.3  # inches that are drawn around the figure, for labels that stick out


def png(figure: "Figure", dpi: int = 140) -> bytes:
    """The figure as the contents of a PNG file, cropped to what it shows."""
    from PIL import Image

    engine, own_dpi = figure.get_layout_engine(), figure.dpi
    loose = [legend for legend in figure.legends if legend.get_bbox_to_anchor() is figure.bbox]
    try:
        figure.dpi = dpi
        if engine is not None and figure.axes:
            engine.execute(figure)
        # With an engine or a "tight" box, `savefig` would go through all of the drawing twice.
        figure.set_layout_engine(None)
        for legend in loose:  # which would move to the edge of whatever area is drawn
            legend.set_bbox_to_anchor((0, 0, 1, 1), figure.transFigure)
        pixels, whole = _drawn(figure, figure.bbox_inches)
        if not whole:
            pixels, _ = _drawn(figure, figure.get_tightbbox())
    finally:
        figure.dpi = own_dpi
        figure.set_layout_engine(engine)
        for legend in loose:
            legend.set_bbox_to_anchor(None)
    file, mode = BytesIO(), "RGB" if pixels[0, 0, 3] == 255 else "RGBA"
    Image.fromarray(pixels).convert(mode).save(file, "png", compress_level=3, dpi=(dpi, dpi))
    return file.getvalue()


def _drawn(figure: "Figure", box: "BboxBase") -> tuple[Array, bool]:
    """The pixels of the ink in and near `box` with their border, and whether that all fitted."""
    from matplotlib.transforms import Bbox

    dpi, raw = figure.dpi, BytesIO()
    low, high = np.rint(dpi * box.padded(_ROOM).get_points()).astype(int)
    area = Bbox.from_extents(*low / dpi, *(high + 0.01) / dpi)  # sizes are rounded down
    figure.savefig(raw, format="rgba", dpi=dpi, bbox_inches=area, transparent=False)
    pixels = np.frombuffer(raw.getbuffer(), np.uint8).reshape(-1, high[0] - low[0], 4)
    colours = pixels.view(np.uint32)[:, :, 0]
    ink, border, kept = colours != colours[0, 0], round(_BORDER * dpi), []
    for used in ink.any(axis=1), ink.any(axis=0):
        before, after = used.argmax() - border, used[::-1].argmax() - border
        kept.append(slice(before, len(used) - after) if min(before, after) >= 0 else slice(None))
    return pixels[*kept], slice(None) not in kept
