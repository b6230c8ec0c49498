"""The fit of a motor unit to a recording, by bounded least squares. Nothing communicates."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, SolveError, require_choice, require_count, require_number
from fem_inverse.semg.fibre import Fibre
from fem_inverse.semg.fit import Fit
from fem_inverse.semg.forward.responses import Responses
from fem_inverse.semg.observed import Observed
from fem_inverse.semg.recording.guess import first_guesses, move_ends_or_junction, peak_time
from fem_inverse.semg.recording.misfit import (
    ANGLES,
    DEPTH,
    LENGTHS,
    NODE_TAU,
    SOURCE,
    VELOCITY,
    WIDTH,
    Misfit,
    Trial,
    scales,
    source_of,
)
from fem_inverse.semg.recording.muscle import REACH, Muscle
from fem_inverse.semg.recording.uncertainty import standard_errors
from fem_inverse.semg.source import Source, wave_matrix

type Range = tuple[float, float]

_NAMES = ("onset", "velocity", "width", "length", "length", "junction", "junction", "depth")
_KNOTS = 7  # of a curve's angles
_TRIAL_STEPS = 12  # that each start gets before the best is chosen


def fit_recording(
    responses: Responses,
    observed: Observed,
    *,
    shape: str = "straight",
    source: Source | None = None,
    lengths: Range | None = None,
    initial: Fibre | None = None,
    max_iterations: int = 500,
    tolerance: float = 1e-6,
    starts: int = 4,
    velocity: Range = (2.0, 7.0),
    width: Range = (5e-4, 8e-3),
    depth: Range = (0.0, 0.06),
    bending: float = 1e-3,
    sketch: bool = False,
) -> Fit:
    """Find a fibre, oriented along the limb's axis, and its source.

    Parameters
    ----------
    shape : "straight" or "curve"
    source, lengths : optional
        What is given is held fixed. The lengths run from the junction to either end.
    initial : Fibre
        Its junction, chord and lengths replace the scan over positions.
    tolerance : float
        The descent ends when a step lowers the objective by less than this part.
    starts : int
        How many of the scan's best fibres are refined.
    velocity, width, depth : pairs
        The bounds of the source's velocity and width, and of the junction's depth below the skin.
    bending : float
        The weight of a curve's squared rate of turning.
    sketch : bool
        Whether to stop after a few steps from the best starts.
    """
    require_choice("shape", shape, ("straight", "curve"))
    descent = _Descent(
        require_count("max_iterations", max_iterations), require_number("tolerance", tolerance)
    )
    starts, bending = require_count("starts", starts, least=1), require_number("bending", bending)
    if initial and (initial.points[-1] - initial.points[0]) @ responses.limb.axis < 0:
        initial = Fibre(initial.sampled(NODE_TAU[::-1]), len(NODE_TAU) // 2)
        lengths = None if lengths is None else (lengths[1], lengths[0])
    ranges = {VELOCITY: velocity, WIDTH: width, DEPTH: depth}
    bounds = _bounds(observed, source, lengths, ranges)
    misfit = Misfit(Muscle.probe(responses), observed, source.gain if source else None, bending)

    guesses = first_guesses(misfit, bounds, initial, starts)
    runs = [descent.explore(_Run.at(misfit.at(guess)), bounds) for guess in guesses]
    run = min(runs, key=lambda run: run.trial.objective)
    if sketch:
        return _result(
            descent.explore(run.to(move_ends_or_junction(run.trial, bounds)), bounds), bounds
        )
    run = descent.finish(run, bounds)
    if shape == "curve":
        bounds, straight = _with_knots(bounds), _with_knots(run.trial.unknowns)
        run = descent.descend(replace(run, trial=misfit.at(straight)), bounds)
    return _result(descent.keep_in_muscle(run, bounds), bounds)


def _bounds(
    observed: Observed, source: Source | None, lengths: Range | None, ranges: dict[int, Any]
) -> Array:
    """The least and greatest unknowns of a straight fibre. They are equal for what is given."""
    onset = peak_time(observed) + np.array([-0.06, 0.01])
    around = np.sort(observed.positions, axis=0)[[0, -1]] + np.outer([-1, 1], [REACH, 0.05])
    length, angle, unset = (0.005, REACH), (-1.0, 1.0), (0.0, 0.0)
    bounds = np.column_stack([onset, unset, unset, length, length, around, unset, angle, angle])
    for k, pair in ranges.items():
        name = f"A bound of {_NAMES[k]}"
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(f"{_NAMES[k]} must be a lower and an upper bound, not {pair!r}.")
        bounds[:, k] = [require_number(name, value, zero=k == DEPTH) for value in pair]
        if bounds[0, k] > bounds[1, k]:
            raise InputError(f"The bounds of {_NAMES[k]} must not decrease, as {pair!r} do.")
    if source is not None:
        bounds[:, SOURCE] = source.onset, source.velocity, source.width
        if source.onset >= observed.times[-1]:
            raise InputError("The source's onset is after the last sample. Use the data's clock.")
    if lengths is not None:
        bounds[:, LENGTHS] = [require_number("A fibre's length", value) for value in lengths]
    return bounds


def _with_knots(straight: Array) -> Array:
    return np.concatenate([straight, np.tile(straight[..., ANGLES], _KNOTS - 1)], axis=-1)


@dataclass(frozen=True)
class _Run:
    """The last iterate of one start, and the objective and the scaled step of each."""

    trial: Trial
    history: tuple[tuple[float, float], ...]
    converged: bool = False

    @classmethod
    def at(cls, trial: Trial) -> "_Run":
        return cls(trial, ((trial.objective, np.nan),))

    def to(self, trial: Trial) -> "_Run":
        step = np.linalg.norm((trial.unknowns - self.trial.unknowns) / scales(trial.unknowns))
        return _Run(trial, (*self.history, (trial.objective, float(step))))


class _Limit(Exception):
    """No more steps are allowed."""


@dataclass(frozen=True)
class _Descent:
    max_iterations: int
    tolerance: float

    def descend(self, run: _Run, bounds: Array) -> _Run:
        """Go on with SciPy's trust-region method, in scaled distances from the last iterate."""
        misfit, free = run.trial.misfit, np.flatnonzero(bounds[0] < bounds[1])
        scale = scales(run.trial.unknowns)
        # From a start on a bound, SciPy's first trust region would be minute.
        gap = np.minimum(1e-6 * scale, np.ptp(bounds, axis=0) / 4)
        origin = run.trial.unknowns.clip(bounds[0] + gap, bounds[1] - gap)

        @lru_cache(maxsize=1)
        def trial(*shift: float) -> Trial:
            unknowns = origin.copy()
            unknowns[free] += scale[free] * shift
            return misfit.at(unknowns)

        def jacobian(shift: Array) -> Array:
            nonlocal run
            if shift.any():  # SciPy asks once at the start, and once after each accepted step
                run = run.to(trial(*shift))
            if len(run.history) > self.max_iterations:
                raise _Limit
            return trial(*shift).jacobian(free)

        with suppress(_Limit):
            outcome = least_squares(
                lambda shift: trial(*shift).residuals,
                np.zeros(len(free)),
                jacobian,
                bounds=tuple(((bounds - origin) / scale)[:, free]),
                ftol=self.tolerance,
                xtol=self.tolerance,
                gtol=1e-14,
                x_scale=1.0,
                max_nfev=30 * (self.max_iterations + 1),
            )
            return replace(run, converged=bool(outcome.success))
        return replace(run, converged=False)

    def explore(self, run: _Run, bounds: Array) -> _Run:
        """A few steps, enough to tell a good start from a poor one."""
        return _Descent(min(self.max_iterations, _TRIAL_STEPS), 1e-2).descend(run, bounds)

    def finish(self, run: _Run, bounds: Array) -> _Run:
        """Descend, and leave each minimum for as long as moving an end or the junction pays."""
        while len(run.history) <= self.max_iterations:
            better = move_ends_or_junction(run.trial, bounds)
            if better is run.trial:
                break
            run = replace(self, tolerance=1e-3).descend(run.to(better), bounds)
        return self.descend(run, bounds)

    def keep_in_muscle(self, run: _Run, bounds: Array) -> _Run:
        """Widen the margin until the whole fibre is in the muscle."""
        for _ in range(6):
            misfit, unknowns = run.trial.misfit, run.trial.unknowns
            if misfit.muscle.responses.table.contains(misfit.paths(unknowns[None])[0]).all():
                return run
            if len(run.history) > self.max_iterations:
                return replace(run, converged=False)
            wider = replace(misfit, muscle=replace(misfit.muscle, margin=2 * misfit.muscle.margin))
            run = self.descend(replace(run, trial=wider.at(unknowns)), bounds)
        raise SolveError(
            "No fibre was found that stays in the muscle. Check the given lengths and bounds of "
            "depth against the limb, or give a first guess."
        )


def _result(run: _Run, bounds: Array) -> Fit:
    trial, free = run.trial, np.flatnonzero(bounds[0] < bounds[1])
    misfit, unknowns = trial.misfit, trial.unknowns
    near = abs(bounds - unknowns).min(axis=0) < 1e-2 * scales(unknowns)
    names = dict.fromkeys(_NAMES[k] if k <= DEPTH else "direction" for k in free[near[free]])
    notes = ["the objective no longer falls" if run.converged else "max_iterations was reached"]
    notes += [f"the {name} is at a bound" for name in names]
    if misfit.muscle.excess(misfit.paths(unknowns[None])).max() > 1e-12:
        notes.append("the fibre is at the muscle's boundary")
    errors, spread = standard_errors(trial, free)
    whole = wave_matrix(source_of(unknowns), misfit.observed.times, tuple(unknowns[LENGTHS]))
    history = pd.DataFrame(run.history, columns=["objective", "step"])
    return Fit(
        fibre=misfit.fibre(unknowns),
        source=source_of(unknowns, trial.gain),
        predicted=trial.gain * whole @ trial.values,
        standard_errors=errors,
        spread=spread,
        converged=run.converged,
        reason="; ".join(notes),
        history=history.reset_index(names="iteration"),
    )
