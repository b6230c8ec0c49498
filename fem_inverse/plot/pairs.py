"""How some numbers vary together: ellipses of their covariance, or draws."""

from itertools import combinations

import numpy as np
from matplotlib.figure import Figure
from scipy.special import chdtri

from fem_inverse.arrays import Array
from fem_inverse.plot import style
from fem_inverse.standard_errors import StandardErrors

_MOST, _DOTS = 5, 2000


def paired(errors: StandardErrors) -> Array:
    """The numbers to show: all that vary, or else the most correlated."""
    strongest = np.nan_to_num(abs(errors.correlation - np.eye(len(errors.names)))).max(axis=0)
    varying = np.flatnonzero((errors.std > 1e-9 * abs(errors.estimates)) & np.isfinite(errors.std))
    return np.sort(varying[np.argsort(-strongest[varying].round(6), kind="stable")[:_MOST]])


def pairs_figure(errors: StandardErrors) -> Figure:
    """A panel for each pair, with the regions of 68 and 95 %, or with the draws of chains."""
    chosen, turn = paired(errors), np.linspace(0, 2 * np.pi, 100)
    count = len(chosen) - 1
    figure = style.canvas(1.6 + 2.6 * count, 1.0 + 2.3 * count)
    for (column, i), (row, j) in combinations(enumerate(chosen), 2):
        axes = figure.add_subplot(count, count, (row - 1) * count + column + 1)
        centre, rho = errors.estimates[[i, j]], errors.correlation[i, j]
        if (draws := errors._draws) is not None:
            dots = draws[:: 1 + len(draws) // _DOTS, [i, j]].T
            axes.plot(*dots, ".", color=style.BLUE, markersize=2, alpha=0.4)
        for level in (0.68, 0.95) if draws is None else ():
            unit = np.sqrt(chdtri(2, 1 - level)) * np.cos([turn, turn + np.arccos(rho)]).T
            rim = errors._moved(unit, [i, j])
            axes.fill(*rim.T, color=style.BLUE, alpha=0.2, linewidth=0)
        axes.plot(*centre, "+", color=style.ORANGE, markersize=9)
        axes.set_title(f"correlation {rho:.{2 + (abs(rho) > 0.99)}f}", fontsize=9, y=1, loc="right")
        axes.locator_params(nbins=3)
        axes.tick_params(labelsize=8, labelbottom=row == count, labelleft=column == 0)
        axes.ticklabel_format(useOffset=False)
        style.chart(axes, errors.names[i] * (row == count), errors.names[j] * (column == 0))
    return figure
