"""Removing support points: those that the others can stand for, and those of negligible weight."""

import numpy as np
from scipy.linalg import null_space

from fem_inverse.sensors.design import Design
from fem_inverse.sensors.readings import products, squared_norms


def prune(design: Design) -> Design:
    """A design that is no worse, on points whose matrices s s^T are linearly independent.

    There are at most n (n + 1) / 2 of them. This is the paper's Algorithm 1. Does not communicate.
    """
    design = design.support()
    if len(design.index) < 2 or design.root is None:
        return design
    whitened = design.rows @ design.root
    sizes = squared_norms(whitened).clip(min=1e-300)
    i, j = np.triu_indices(whitened.shape[-1])
    kernel = null_space(products(whitened)[:, i, j].T / sizes, rcond=1e-13) / sizes[:, None]
    if not kernel.size:
        return design
    weights = design.weights.copy()
    while kernel.size:
        shift = kernel[:, 0] if kernel[:, 0].sum() >= 0 else -kernel[:, 0]  # the mass must not rise
        falling = np.flatnonzero(shift > 0)
        first = falling[np.argmin(weights[falling] / shift[falling])]
        weights = np.maximum(weights - weights[first] / shift[first] * shift, 0.0)
        pivot = np.argmax(abs(kernel[first]))
        kernel -= np.outer(kernel[:, pivot], kernel[first] / kernel[first, pivot])
        kernel = np.delete(kernel, pivot, axis=1)
        weights[first] = kernel[first] = 0.0
    return design.weighted(design.problem.within_budget(weights)).support()


def without_tiny_weights(design: Design, ceiling: float, largest: float) -> Design:
    """Drop shares of the weight below `largest`, while the objective stays under `ceiling`."""
    budget, cost = design.problem.budget, design.problem.cost
    shares = design.weights / budget if budget else design.weights * (cost or 0.0) / design.size
    tried = len(shares)
    for least in largest * 10.0 ** -np.arange(13):
        weights = np.where(shares >= least, design.weights, 0.0)
        if (count := int(np.count_nonzero(weights))) == tried or (budget and not count):
            continue
        lean = design.weighted(design.problem.within_budget(weights)).support()
        if lean.objective <= ceiling:
            return lean
        tried = count
    return design
