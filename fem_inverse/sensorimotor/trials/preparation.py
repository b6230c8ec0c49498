"""From recorded trials to their moments: onset, alignment, resampling, and what is left out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array, require_number
from fem_inverse.sensorimotor.moments import Moments
from fem_inverse.sensorimotor.system import require_steps
from fem_inverse.sensorimotor.trials.glitches import freezes
from fem_inverse.sensorimotor.trials.recording import Recording, Unusable
from fem_inverse.sensorimotor.trials.selection import Selection
from fem_inverse.sensorimotor.trials.strays import stray_paths, targets

NAMES = ("x", "y", "vx", "vy")
LEAD = 0.04  # s from start to onset: the model's hand first moves after 4 steps of the default dt
_SHORTEST, _LONGEST = 0.001, 2.0  # m, of a reach
_ALIGNED = "If the trials are already cut to the movement, set align to false."
_SEVERAL_TARGETS = (
    "The model has one target. Choose one with target, or put the reaches to each in a file of "
    "their own."
)
_FALSE = "False samples, which jump off the path, were removed from %s."


def prepare_reaches(
    trials: Mapping[Any, ArrayLike],
    *,
    dt: float = 0.01,
    steps: int | None = None,
    align: bool = True,
    target: ArrayLike | None = None,
) -> Moments:
    """The moments of x, y, vx and vy over repeated reaches to one target. Does not communicate.

    Repeated frames and false samples are removed. A trial that cannot be used is left out, and
    listed in `dropped`. Each gets a warning.

    Parameters
    ----------
    trials : mapping
        For each label, an array of shape (samples, 3): t [s], x and y [m]. NaN marks a lost sample.
    steps : int
        By default those of the median movement, or without `align`, of the median recording.
    align : bool
        Start each trial 0.04 s before its speed passes 5 % of its peak, not at its first sample.
    target : pair of float
        If the reaches go to several targets, about where the wanted ones end, from their start.
    """
    require_number("dt", dt)
    kept = Selection(trials, ("x", "y"))
    _require_seconds(kept.recordings)
    kept.mend(Recording.without_false_samples, _FALSE)
    extent = float(np.median([one.distances.max() for one in kept.recordings]))
    require_metres(extent)
    kept.apply(lambda one: _require_movement(one, extent))
    if align:
        kept.apply(_require_onset)
    _choose_target(kept, align, target)
    _drop_strays(kept, align)

    if steps is None:
        steps = _usual_steps(kept, dt, align)
    grid = dt * np.arange(require_steps(steps) + 2)
    positions = np.array(kept.apply(lambda one: _cut(one, grid, align)))
    positions -= positions[:, :1]
    velocities = np.diff(positions, axis=1) / dt
    values = np.concatenate([positions[:, :-1], velocities], axis=2)
    strays = stray_paths(values)
    kept.drop(strays, Unusable("its path is far from the others", "Remove the faulty trials."))
    _warn_of_noise(kept, velocities[~strays], dt)
    return kept.moments(values[~strays], NAMES, dt)


def prepare_aligned(
    trials: Mapping[Any, ArrayLike], names: Sequence[str], *, dt: float, steps: int
) -> Moments:
    """The moments of any quantities, from rows of t and their values that start at step 0."""
    kept, grid = Selection(trials, names), dt * np.arange(steps + 1)
    require_fine(float(np.median([one.spacing for one in kept.recordings])), dt)

    def cut(one: Recording) -> Array:
        if one.times[-1] < one.first + grid[-1] - 0.01 * dt:
            cure = f"The system's {steps} steps of dt = {dt:g} last {grid[-1]:g}. Make them agree."
            raise Unusable("it ends too early", cure)
        one.require_unbroken(one.first, one.first + grid[-1], longest=5 * dt)
        return one.at(one.first + grid)

    return kept.moments(np.array(kept.apply(cut)), names, dt)


def require_metres(length: float) -> None:
    """Refuse a reach that no arm could make."""
    if length > _LONGEST:
        raise InputError(
            f"The hand moves by {length:.4g}, so the positions cannot be in metres. Convert them, "
            "or name their unit in the file's header, as in 'x [mm]'."
        )


def require_fine(spacing: float, dt: float) -> None:
    """Refuse samples that are too far apart to be interpolated at steps of `dt`."""
    if spacing > 2.01 * dt:
        raise InputError(
            f"The times are up to {spacing:g} apart, but dt is {dt:g}. Set dt to their spacing, "
            "or if they are not in seconds, name their unit in the header, as in 't [ms]'."
        )


def _require_seconds(recordings: Sequence[Recording]) -> None:
    spacing = np.median([one.spacing for one in recordings])
    duration = np.median([np.ptp(one.times) for one in recordings])
    if spacing > 0.2 or duration < 0.02:
        raise InputError(
            f"A trial lasts {duration:.4g}, with samples {spacing:.3g} apart, so the times cannot "
            "be in seconds. Convert them, or name their unit in the file's header, as in 't [ms]'."
        )


def _require_movement(one: Recording, usual: float) -> None:
    if one.distances.max() <= max(_SHORTEST, 0.1 * usual, 10 * one.noise):
        raise Unusable("it has no movement", "Check that x and y are the hand's, and in metres.")


def _require_onset(one: Recording) -> None:
    if freezes(one.values):
        raise Unusable("the tracker freezes during the movement", _ALIGNED)
    if one.onset is None:
        raise Unusable("the hand is already moving at its start", _ALIGNED)
    if np.linalg.norm(_reach(one, align=True)) < 0.25 * one.distances.max():
        raise Unusable("its position jumps", "Mark the tracker's false samples as missing.")


def _reach(one: Recording, align: bool) -> Array:
    """From where the movement starts to where it ends."""
    found = (one.onset, one.offset) if align else (None, None)
    times = [end if t is None else t for t, end in zip(found, one.times[[0, -1]], strict=True)]
    return np.asarray(np.diff(one.at(np.array(times)), axis=0)[0])


def _choose_target(kept: Selection, align: bool, wanted: ArrayLike | None) -> None:
    """Of several targets, keep the wanted one, or else one that has most of the trials."""
    aim = None if wanted is None else real_array("target", wanted)
    if aim is not None and (aim.shape != (2,) or not np.isfinite(aim).all()):
        raise InputError(f"target must be two numbers, not {wanted!r}.")
    reaches = np.array([_reach(one, align) for one in kept.recordings])
    finished = np.array([one.offset is not None for one in kept.recordings])
    centres = targets(reaches[finished] if finished.mean() > 0.5 else reaches)
    if aim is not None:
        x, y = closest = centres[np.linalg.norm(centres - aim, axis=1).argmin()]
        if np.linalg.norm(closest - aim) > 0.3 * np.linalg.norm(closest):
            kept.warnings.append(
                f"No reaches end near the target ({aim[0]:g}, {aim[1]:g}). Those to "
                f"({x:.3f}, {y:.3f}) are used."
            )
    if len(centres) == 1:
        return
    nearest = np.linalg.norm(reaches[:, None] - centres, axis=2).argmin(axis=1)
    if aim is not None:
        kept.choose(nearest == np.linalg.norm(centres - aim, axis=1).argmin())
    elif (nearest == 0).mean() > 0.6:
        kept.drop(nearest != 0, Unusable("it ends far from the others", _SEVERAL_TARGETS))
    else:
        counts = np.bincount(nearest, minlength=len(centres))
        places = (f"{n} at ({x:.3f}, {y:.3f})" for n, (x, y) in zip(counts, centres, strict=True))
        raise InputError(
            f"The trials end in different places: {', '.join(places)}. {_SEVERAL_TARGETS}"
        )


def _drop_strays(kept: Selection, align: bool) -> None:
    """Drop the reaches to another target. One that was cut short is judged by its direction."""
    reaches = np.array([_reach(one, align) for one in kept.recordings])
    usual, length = np.median(reaches, axis=0), np.median(np.linalg.norm(reaches, axis=1))
    scatter = np.median(np.linalg.norm(reaches - usual, axis=1))
    if scatter > 0.4 * length:
        raise InputError(f"The trials end in different places. {_SEVERAL_TARGETS}")

    def require_target(one: Recording) -> None:
        reach = _reach(one, align)
        unfinished = one.offset is None and reach @ usual < usual @ usual
        goal = usual * max(reach @ usual, 0) / (usual @ usual) if unfinished else usual
        if np.linalg.norm(reach - goal) > max(0.3 * length, 5 * scatter):
            raise Unusable("it ends far from the others", _SEVERAL_TARGETS)

    kept.apply(require_target)


def _start(one: Recording, align: bool) -> float:
    return one.onset - LEAD if align and one.onset is not None else one.first


def _usual_steps(kept: Selection, dt: float, align: bool) -> int:
    recordings = kept.recordings
    if align:
        durations = [
            one.offset - _start(one, align) for one in recordings if one.offset is not None
        ]
        if 2 * len(durations) < len(recordings):
            raise InputError(
                f"{len(recordings) - len(durations)} of {len(recordings)} trials end too early, "
                f"with the hand still moving. Give steps, to use only their start. {_ALIGNED}"
            )
        steps = round(float(np.median(durations)) / dt)
    else:
        steps = int(np.median([one.times[-1] - one.first for one in recordings]) / dt + 0.01) - 1
    if steps < 5:
        raise InputError(f"The movement lasts only {steps} steps of dt = {dt:g} s. Lower dt.")
    return steps


def _cut(one: Recording, grid: Array, align: bool) -> Array:
    times = _start(one, align) + grid
    positions, missing = one.at(times), np.sum(times > one.times[-1] + 0.01 * grid[1])
    if missing == 1 and not align:  # cut at the last step, whose velocity needs one more sample
        positions[-1] = 2 * positions[-2] - positions[-3]
    elif missing and not one.ends_at_rest:
        raise Unusable("it ends too early, with the hand still moving", "Lower steps.")
    one.require_unbroken(times[0], times[-1])
    return positions


def _warn_of_noise(kept: Selection, velocities: Array, dt: float) -> None:
    noise, spacing = np.median([(one.noise, one.spacing) for one in kept.recordings], axis=0)
    added = (noise / max(dt, spacing)) ** 2
    if added > 0.25 * velocities.var(axis=0).mean(axis=0).max() > 0:
        kept.warnings.append(
            f"The positions have a noise of about {1000 * noise:.2g} mm, which inflates the "
            "variance of the velocities. Filter them, or give var_vx and var_vy the weight 0."
        )
