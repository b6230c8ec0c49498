"""The maps of a Helmholtz inversion."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from fem_inverse.arrays import Array
from fem_inverse.plot.points import maps_figure


def moduli_figure(
    points: Array, direct: Mapping[str, Array], fitted: Mapping[str, Array], unit: str
) -> Figure:
    """A row for each modulus: the fit, if there is one, and the direct inversion."""
    rows = {}
    for name, values in direct.items():
        own = {f"{name}: fit": fitted[name]} if name in fitted else {}
        rows[f"{name} [{unit}]" if unit else name] = own | {f"{name}: Helmholtz inversion": values}
    return maps_figure(points, rows)
