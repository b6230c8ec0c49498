"""The recorded trials that are in use, with what was mended in them and why others were dropped."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError, real_array
from fem_inverse.io.accounts import listed
from fem_inverse.sensorimotor.moments import FEWEST_TRIALS, Moments, require_trials
from fem_inverse.sensorimotor.trials.recording import Recording, Unusable

_REPEATS = "The tracker repeats its frames in %s. Each frame is used once."


class Selection:
    """The trials that are still in use, and why the others are not."""

    def __init__(self, trials: Mapping[Any, ArrayLike], names: Sequence[str]) -> None:
        if not isinstance(trials, Mapping):
            raise InputError(
                "Give the trials as a mapping from label to array: dict(enumerate(…))."
            )
        require_trials(len(trials))
        self._kept: dict[Any, Any] = {key: _rows(key, rows, names) for key, rows in trials.items()}
        self._dropped: dict[Any, Unusable] = {}
        self._labels = list(trials)
        recordings = self.apply(Recording.of)
        self._kept = dict(zip(self._kept, recordings, strict=True))
        self.warnings: list[str] = []
        self.mend(Recording.without_repeats, _REPEATS)

    @property
    def recordings(self) -> list[Recording]:
        return list(self._kept.values())

    def apply[T](self, step: Callable[[Any], T]) -> list[T]:
        """The results of a step on each trial. Those that it finds `Unusable` are dropped."""
        results = []
        for label, trial in list(self._kept.items()):
            try:
                results.append(step(trial))
            except Unusable as fault:
                self._dropped[label] = fault
                del self._kept[label]
        if self._dropped:
            self._require_enough()
        return results

    def mend(self, step: Callable[[Recording], Recording], words: str) -> None:
        """Replace each trial, and name those that change."""
        before, self._kept = self._kept, {label: step(one) for label, one in self._kept.items()}
        if changed := [str(label) for label, one in before.items() if one is not self._kept[label]]:
            which = f"{len(changed)} trials" if len(changed) > 9 else "trial " + ", ".join(changed)
            self.warnings.append(words % which)

    def drop(self, flags: Array, fault: Unusable) -> None:
        """Drop the trials that are flagged."""
        flagged = {id(one) for one, flag in zip(self.recordings, flags, strict=True) if flag}

        def step(one: Recording) -> None:
            if id(one) in flagged:
                raise fault

        self.apply(step)

    def choose(self, flags: Array) -> None:
        """Go on as if only the flagged trials had been given."""
        others = {label for label, flag in zip(self._kept, flags, strict=True) if not flag}
        self._kept = {label: one for label, one in self._kept.items() if label not in others}
        self._labels = [label for label in self._labels if label not in others]

    def _require_enough(self) -> None:
        reason, count = Counter(fault.reason for fault in self._dropped.values()).most_common(1)[0]
        left, total = len(self._kept), len(self._labels)
        if left >= FEWEST_TRIALS and 2 * count <= total:
            return
        label, fault = next(item for item in self._dropped.items() if item[1].reason == reason)
        few = f" That leaves {left}, and {FEWEST_TRIALS} are needed." * (0 < left < FEWEST_TRIALS)
        raise InputError(
            f"{count} of {total} trials cannot be used for the same reason as trial {label}: "
            f"{reason}.{few} {fault.cure}"
        )

    def moments(self, values: Array, names: Sequence[str], dt: float) -> Moments:
        dropped = [(str(k), self._dropped[k].reason) for k in self._labels if k in self._dropped]
        for reason in dict.fromkeys(reason for _, reason in dropped):
            first, *others = (label for label, why in dropped if why == reason)
            likewise = f" Likewise {listed(others, 9)}." if others else ""
            self.warnings.append(f"Trial {first} is dropped: {reason}.{likewise}")
        for sentence in self.warnings:
            doubt(MPI.COMM_SELF, "%s", sentence)
        found = Moments.of(values, names, dt)
        return replace(found, dropped=tuple(dropped), warnings=tuple(self.warnings))


def _rows(label: Any, given: ArrayLike, names: Sequence[str]) -> Array:
    wanted = f"Trial {label} must be an array of numbers with the columns t, {', '.join(names)}"
    rows = real_array(f"Trial {label}", given)
    if rows.size and (rows.ndim != 2 or rows.shape[1] != 1 + len(names)):
        raise InputError(f"{wanted}, but it has the shape {rows.shape}.")
    return rows.reshape(-1, 1 + len(names))
