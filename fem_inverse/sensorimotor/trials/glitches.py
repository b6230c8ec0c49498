"""Mending a tracker's faults in one trial: frames that repeat, and samples that are false."""

import numpy as np
from scipy.ndimage import median_filter

from fem_inverse.arrays import Array

_REGULAR = 0.1  # the share of repeated frames from which the logger is taken to outrun the tracker
_LONGEST_SPIKE = 5  # samples, unless it is far out
_GRAINS = 3.0  # a move of fewer of the smallest ones may be rounding
_WINDOW = 7  # of the steps whose median tells the hand's own


def without_repeats(times: Array, values: Array) -> tuple[Array, Array]:
    """Each frame once, at the time when it was taken. A hand at rest repeats itself by right."""
    fresh = np.r_[True, np.diff(values, axis=0).any(axis=1)]
    starts, moves = np.flatnonzero(fresh), np.diff(values[fresh], axis=0)
    if fresh.all() or len(moves) < 5:
        return times, values
    # A frame is passed at speed if the moves to it and from it are both long, and alike.
    onward = np.einsum("ij,ij->i", moves[:-1], moves[1:])
    least = max(0.1 * median_filter(onward, 5).max(), (_GRAINS * _grain(moves)) ** 2)
    fast = 1 + np.flatnonzero(onward > least)
    repeats = np.diff(starts)[fast] - 1
    if not repeats.any():
        return times, values
    seen = starts[max(np.split(fast, 1 + np.flatnonzero(np.diff(fast) > 1)), key=len)]
    if np.count_nonzero(repeats) < max(_REGULAR * len(fast), 3) or len(seen) < 3:
        kept = fresh | ~np.isin(fresh.cumsum() - 1, fast)
        return times[kept], values[kept]

    gaps, logged = np.diff(times[seen]), np.median(np.diff(times))
    period = np.polyfit(np.arange(len(seen)), times[seen], 1)[0]
    steps = np.diff(times[fresh])
    frames = np.r_[0, np.where(steps <= 1.01 * gaps.max(), 1, (steps / period).round()).cumsum()]
    clock = np.polyfit(frames[1:], times[fresh][1:], 1)
    if abs(np.polyval(clock, frames[1:]) - times[fresh][1:]).max() <= 0.9 * logged:
        count = max(frames[-1], (times[-1] - clock[1]) // clock[0])
        every = np.arange(count + 1)
        taken = np.polyval(clock, every)
        held = values[fresh][frames.searchsorted(every, "right") - 1]
        # Where the logger has no rows either, nothing is known.
        known = np.isin(every, frames) | (
            times.searchsorted(taken + period) > times.searchsorted(taken)
        )
        return taken[known], held[known]
    since = times - np.maximum.accumulate(np.where(fresh, times, -np.inf))
    kept = np.flatnonzero(fresh | (since > gaps.max()))
    return times[kept], values[kept]


def false_samples(times: Array, values: Array, noise: float) -> Array:
    """Whether each sample lies between a jump off the path and the jump back."""
    spans, false = np.diff(times)[:, None], np.zeros(len(times), dtype=bool)
    if len(spans) < 2 * _WINDOW:
        return false
    steps = np.diff(values, axis=0)
    usual = median_filter(steps / spans, size=(_WINDOW, 1), mode="mirror") * spans
    jumps, fastest = steps - usual, np.median(spans) * np.linalg.norm(usual / spans, axis=1).max()
    # A step that is odd only for its time comes from a jittering clock, and its positions are true.
    plain = steps - median_filter(steps, size=(_WINDOW, 1), mode="mirror")
    sizes = np.minimum(np.linalg.norm(jumps, axis=1), np.linalg.norm(plain, axis=1))
    least = max(0.25 * fastest, 12 * noise, _GRAINS * _grain(steps), 1e-3)
    odd, far = np.flatnonzero(sizes > least).tolist(), sizes > max(3 * fastest, 3 * least)
    while odd:
        out, off = odd[0], np.zeros(values.shape[1])
        for index in odd:
            off = off + jumps[index]
            if index - out > _LONGEST_SPIKE and not far[out]:
                break
            if np.linalg.norm(off) < 0.5 * sizes[out]:
                false[out + 1 : index + 1] = True
                out = index
                break
        if not false[out] and sizes[out] > max(fastest, least):  # at an end, one jump is all
            false[: out + 1] |= out < 3
            false[out + 1 :] |= out >= len(spans) - 3
        odd = [index for index in odd if index > out]
    return false


def freezes(values: Array) -> bool:
    """Whether the position stays the same to the end, from a moment at which the hand was fast."""
    lengths = np.linalg.norm(np.diff(values, axis=0), axis=1)
    moves = np.flatnonzero(lengths)
    if len(moves) < 2 * _WINDOW or moves[-1] > len(lengths) - 4:
        return False
    least = max(0.25 * median_filter(lengths[moves], 5).max(), _GRAINS * lengths[moves].min())
    return bool(lengths[moves[-3:]].min() > least)


def resolution(values: Array) -> float:
    """What the values are rounded to, or 0."""
    steps = abs(np.diff(values, axis=0))
    least = steps[steps > 0].min(initial=np.inf)
    if np.count_nonzero(steps) < 10 or steps.max() > 1e4 * least:
        return 0.0
    return float(least) if abs(steps / least - (steps / least).round()).max() < 0.01 else 0.0


def _grain(moves: Array) -> float:
    """The length of the shortest move."""
    lengths = np.linalg.norm(moves, axis=1)
    return float(lengths[lengths > 0].min()) if lengths.any() else 0.0
