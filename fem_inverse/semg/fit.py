"""What each way of fitting a motor unit returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fem_inverse.arrays import Array
from fem_inverse.semg.fibre import Fibre
from fem_inverse.semg.source import Source
from fem_inverse.standard_errors import StandardErrors

TAU = np.linspace(-1, 1, 101)  # where along a fibre results are given: 0 is the junction
PARTS = {"junction": ["junction_x", "junction_y"], "lengths": ["length_back", "length_forth"]}
CAVEAT = "The standard errors leave out the anatomy, on which depth above all depends"


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """Plain data, which can be sent to other ranks.

    Attributes
    ----------
    predicted : ndarray
        Like the observed values.
    standard_errors : StandardErrors
        Of what was estimated among velocity, onset, width, gain, depth, junction (x and y) and
        lengths (two). Infinite for what the data do not determine.
    spread : ndarray, shape (n,)
        The standard error of the position, at n evenly spaced tau from -1 to 1.
    history : DataFrame
        One row an iterate, from iteration 0: iteration, objective, step, and for the constrained
        method constraint, penalty and quadrature_points.
    """

    fibre: Fibre
    source: Source
    predicted: Array
    standard_errors: StandardErrors
    spread: Array
    converged: bool
    reason: str
    history: pd.DataFrame
