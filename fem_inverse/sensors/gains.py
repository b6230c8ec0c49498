"""The gain of every candidate, and the peaks of it. Each rank sweeps its own rows.

With 100 to 225 sine modes, a design takes 1.4 times as long without the triangular factor.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_blas_funcs, qr

from fem_inverse.arrays import Array, Indices
from fem_inverse.parallel import shared_comm
from fem_inverse.sensors.candidates import Candidates
from fem_inverse.sensors.design import Design
from fem_inverse.sensors.readings import squared_norms

_BLOCK = 400_000  # entries that stay in the cache
_FEW_PARAMETERS = 16  # up to here a triangular factor and single precision save nothing


def gains(rows: Array, design: Design, *, rough: bool = False) -> Array:
    """g for each of the candidates. `rough` allows single precision."""
    if rows.ndim == 3:
        each = gains(rows.reshape(-1, rows.shape[2], order="F"), design, rough=rough)
        return np.asarray(each.reshape(rows.shape[1], len(rows)).sum(axis=0))
    count, n = rows.shape
    result, factor, step = np.empty(count), design.gain_factor, max(_BLOCK // n, 256)
    if n <= _FEW_PARAMETERS or len(factor) < n or count < 8 * n:
        for first in range(0, count, step):
            result[first : first + step] = squared_norms((factor @ rows[first : first + step].T).T)
        return result
    kind = np.float32 if rough else np.float64
    upper = qr(factor, mode="r", check_finite=False)[0][:n]
    # Scaled so that neither factor nor rows can leave the range of single precision.
    scales = abs(upper).max(axis=0).clip(min=1e-300)
    upper, units = np.asfortranarray(upper / scales, dtype=kind), scales / np.sqrt(design.level)
    multiply = get_blas_funcs("trmm", dtype=kind)
    block = np.empty((step, n), dtype=kind, order="F")
    for first in range(0, count, step):
        part = rows[first : first + step]
        work = block if len(part) == step else np.empty(part.shape, dtype=kind, order="F")
        np.multiply(part, units, out=work, casting="same_kind")
        work = multiply(1.0, upper, work, side=1, trans_a=1, overwrite_b=1)
        result[first : first + step] = squared_norms(work)
    return result * design.level


def local_maxima(candidates: Candidates, values: Array, above: float) -> Indices:
    """This rank's candidates with a value above `above`, and with no higher neighbour."""
    high = np.flatnonzero(values > above)
    if candidates.neighbours is None or not len(high):
        return high
    around = candidates.neighbours[high]
    return high[values[high] >= np.maximum.reduceat(values[around.indices], around.indptr[:-1])]


@dataclass(frozen=True, eq=False)
class Peaks:
    """The highest candidates of all ranks, in falling order, and the largest gain."""

    index: Indices
    rows: Array
    top: float


def highest(candidates: Candidates, values: Array, among: Indices, count: int) -> Peaks:
    """The `count` highest of the local candidates `among` of all ranks. Collective."""
    if len(among) > count:
        among = among[np.argpartition(values[among], -count)[-count:]]
    among = np.sort(among)
    own = values[among], among + candidates.first, candidates.rows[among], values.max(initial=0)
    comm = shared_comm(candidates.comm)
    heights, index, rows, tops = zip(
        *(comm.allgather(own) if comm.size > 1 else [own]), strict=True
    )
    order = np.argsort(-np.concatenate(heights), kind="stable")[:count]
    return Peaks(np.concatenate(index)[order], np.concatenate(rows)[order], float(max(tops)))


def best(candidates: Candidates, design: Design) -> Peaks:
    """The one candidate with the largest gain. Collective."""
    values = gains(candidates.rows, design)
    return highest(candidates, values, np.flatnonzero(values == values.max(initial=0))[:1], 1)
