"""A safeguarded Newton step for a few unknowns with bounds. Nothing here communicates."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from fem_inverse.arrays import Array, Mask

_FLAT = 1e-10  # an eigenvalue of the scaled Hessian that is taken for zero


@dataclass(frozen=True, eq=False)
class BoxStep:
    """A step, the unknowns that it leaves off their bounds, and whether it is Newton's own."""

    step: Array
    free: Mask
    indefinite: bool
    capped: bool


def box_step(
    hessian: Array, slope: Array, low: Array, high: Array, caps: Array, escape: float
) -> BoxStep:
    """Minimise the quadratic model over low <= step <= high and |step| <= caps.

    Eigenvalues are replaced by their moduli. At a saddle or a maximum, the step follows the most
    negative one far enough to gain `escape`.
    """
    step = np.zeros_like(slope)
    moving = ~((low >= 0) & (slope >= 0) | (high <= 0) & (slope <= 0)) & (low < high)
    if not moving.any():
        return BoxStep(step, moving, indefinite=False, capped=False)
    scales, values, vectors = _spectrum(hessian[np.ix_(moving, moving)])
    pull, sizes = vectors.T @ (slope[moving] / scales), abs(values).clip(min=_FLAT)
    indefinite = bool(values[0] < -_FLAT)
    if indefinite:
        pull[0] = np.copysign(max(abs(pull[0]), np.sqrt(escape * sizes[0])), pull[0] or -1.0)
    floor, ceiling = np.maximum(low, -caps)[moving], np.minimum(high, caps)[moving]
    move = -vectors @ (pull / sizes) / scales
    if ((move < floor) | (move > ceiling)).any():
        length = np.linalg.norm(pull / np.sqrt(sizes))  # makes the solver's tolerance relative
        root, unit = np.sqrt(sizes)[:, None] * vectors.T, length / scales
        fit = lsq_linear(
            root, -pull / np.sqrt(sizes) / length, (floor / unit, ceiling / unit), method="bvls"
        )
        move = np.choose(fit.active_mask.astype(int) + 1, [floor, fit.x * unit, ceiling])
    step[moving] = move
    free = moving & (low < step) & (step < high)
    return BoxStep(step, free, indefinite, capped=bool((abs(step) >= caps).any()))


def solve_free(hessian: Array, load: Array, free: Mask) -> Array:
    """The x with hessian x = load in the free entries and 0 elsewhere, and 0 where it is flat."""
    solution = np.zeros_like(load)
    if free.any():
        scales, values, vectors = _spectrum(hessian[np.ix_(free, free)])
        inverse = np.divide(1, values, out=np.zeros_like(values), where=abs(values) > _FLAT)
        solution[free] = vectors @ (inverse * (vectors.T @ (load[free] / scales))) / scales
    return solution


def _spectrum(hessian: Array) -> tuple[Array, Array, Array]:
    """Of the matrix scaled to a unit diagonal, so that the unknowns' units do not matter."""
    scales = np.sqrt(abs(hessian.diagonal()))
    scales[scales == 0] = 1.0
    values, vectors = np.linalg.eigh(hessian / scales / scales[:, None])
    return scales, values, vectors
