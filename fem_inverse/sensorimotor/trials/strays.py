"""Finding the trials that do not belong: to another target, or on another path."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from fem_inverse.arrays import Array

_APART = 6.0  # the least distance of two targets, in standard deviations of the ends
_NEAREST = 0.05  # and relative to the reach
_MOST_TARGETS = 16
_STRAY = 7.0  # robust standard deviations. Measured trials reach 5.


def targets(ends: Array) -> Array:
    """The centres of the separate groups of ends, the largest first. Lone ends form none."""
    length, found = np.median(np.linalg.norm(ends, axis=1)), np.median(ends, axis=0)[None]
    tree = linkage(ends, "ward") if len(ends) >= 8 else None
    for count in range(2, min(_MOST_TARGETS, len(ends) // 3) + 1) if tree is not None else ():
        labels = fcluster(tree, count, "maxclust")
        groups = [ends[labels == k] for k in np.unique(labels)]
        groups = sorted((g for g in groups if len(g) >= max(3, len(ends) / 40)), key=len)[::-1]
        if len(groups) <= len(found) or sum(map(len, groups)) < 0.8 * len(ends):
            continue
        centres = np.array([group.mean(axis=0) for group in groups])
        offsets = np.vstack([group - group.mean(axis=0) for group in groups])
        spread = np.linalg.norm(offsets, 2) / np.sqrt(len(offsets) - len(groups))
        gaps = np.linalg.norm(centres[:, None] - centres, axis=2)[np.triu_indices(len(groups), 1)]
        if gaps.min() > max(_APART * (1 + 5 / len(ends)) * spread, _NEAREST * length):
            found = centres
    return found


def stray_paths(values: Array) -> Array:
    """Whether each trial leaves the others far behind at some time. Shape (trials, times, 4)."""
    usual = np.median(values, axis=0)
    offsets = abs(values - usual)
    spreads = 1.4826 * np.median(offsets, axis=0).max(axis=0)
    # Across a reach there may be next to no variability, and then a trifle would count.
    floors = np.repeat(spreads.reshape(2, 2).max(axis=1) / 3, 2)
    floors += np.repeat(abs(usual).max(axis=0).reshape(2, 2).max(axis=1), 2) * 1e-3
    scores = (offsets.max(axis=1) / np.maximum(spreads, floors)).max(axis=1)
    return np.asarray(scores > _STRAY * (1 + 5 / len(values)))
