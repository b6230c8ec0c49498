"""Ways to read a recording, and the search for the one under which a motor unit explains it.

Nothing here communicates.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from fem_inverse.errors import InputError, SolveError
from fem_inverse.semg import flaws
from fem_inverse.semg.electrodes import Electrodes
from fem_inverse.semg.fit import Fit
from fem_inverse.semg.flaws import energy, without
from fem_inverse.semg.forward.responses import Responses
from fem_inverse.semg.observed import Observed, match_channels, observe
from fem_inverse.semg.signals import Signals
from fem_inverse.semg.source import Source

type Fitter = Callable[[Observed], Fit]

_NEGLIGIBLE = 0.002  # a share of the signals' energy that cannot move a unit much
_WELL_EXPLAINED = 0.02  # left unexplained besides white noise: no other reading is tried
_POOR = 0.4
_DECISIVE = 0.75  # another reading is taken if it leaves less than this of the unexplained share
_NOTABLE = 0.9  # and it is worth a warning below this
_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Reading:
    """What the channels of a recording are taken to hold. `bad` says why some are left out."""

    signals: Signals
    montage: str
    exclude: Sequence[str]
    recorded: str = "monopolar"
    polarity: int = 1
    interference: str | None = None
    bad: Mapping[str, str] = field(default_factory=dict)

    @property
    def cleaning(self) -> tuple[frozenset[str], str | None]:
        return frozenset(self.bad), self.interference

    def clipped(self, electrodes: Electrodes) -> list[str]:
        """The channels that have saturated. Excluded ones have no say in the levels."""
        columns = sorted(match_channels(self.signals, electrodes, self.exclude)[1])
        found = flaws.clipped_channels(np.nan_to_num(self.signals.values[:, columns]))
        return [self.signals.channels[columns[k]] for k in found]

    def observed(self, responses: Responses) -> Observed:
        signals = self.signals
        signals = Signals(signals.times, self.polarity * signals.values, signals.channels)
        left_out = [*self.exclude, *self.bad]
        found = observe(signals, responses.electrodes, self.montage, left_out, self.recorded)
        if self.interference is None:
            return found
        basis = flaws.interference_basis(self.interference, found.times)
        return replace(found, values=without(basis, found.values), nuisance=basis)

    def as_recorded(self) -> "Reading":
        """Differences are not differenced again."""
        twice = self.recorded != "monopolar" and self.montage == "differential"
        return replace(self, montage="monopolar") if twice else self


@dataclass(frozen=True, eq=False)
class Attempt:
    """A reading with its fit. If that failed, there is the `error` and nothing is explained."""

    reading: Reading
    observed: Observed
    fit: Fit | None
    error: SolveError | None = None
    rival: "Attempt | None" = None  # which fits better, but not decisively
    freed: Source | None = None  # which fits far better than the source that was given

    @classmethod
    def of(cls, reading: Reading, responses: Responses, fitter: Fitter) -> "Attempt":
        observed = reading.observed(responses)
        try:
            return cls(reading, observed, fitter(observed))
        except SolveError as error:
            return cls(reading, observed, None, error)

    @property
    def unexplained(self) -> float:
        """The share of the signals that the fit misses, apart from white noise."""
        data = self.observed
        predicted = data.cleaned(self.fit.predicted) if self.fit else 0.0
        return flaws.unexplained_share(data.values, predicted)


def best_reading(
    first: Reading, responses: Responses, fitter: Fitter, sketcher: Fitter, kinds: Sequence[str]
) -> Attempt:
    """Fit, and mend one flaw after another.

    `sketcher` is a quick fit to compare readings by, and `kinds` is what may have been recorded.
    """
    unclipped = replace(first, bad=_clipped(first, responses))
    now, compared = Attempt.of(unclipped, responses, fitter), None
    for _ in range(_ROUNDS):
        before, mended = now, _mended(now, responses)
        same = mended.cleaning == now.reading.cleaning
        now = replace(now, reading=mended) if same else Attempt.of(mended, responses, fitter)
        if now.unexplained > _WELL_EXPLAINED and compared != now.reading.cleaning:
            now, compared = _compared(now, responses, fitter, sketcher, kinds), mended.cleaning
        if now.fit is before.fit:
            break
    return now


def with_a_free_source(now: Attempt, responses: Responses, sketcher: Fitter) -> Attempt:
    """With the source that `sketcher` finds, if the given one fits far worse."""
    if now.unexplained <= _WELL_EXPLAINED:
        return now
    free = Attempt.of(now.reading, responses, sketcher)
    better = free.unexplained < now.unexplained / 2
    return replace(now, freed=free.fit.source) if better and free.fit else now


def _clipped(reading: Reading, responses: Responses) -> dict[str, str]:
    """The channels that have saturated, unless they are too many to do without."""
    names = reading.clipped(responses.electrodes)
    few = len(names) <= len(reading.signals.channels) / 3
    return dict.fromkeys(names if few else (), "is clipped")


def _mended(now: Attempt, responses: Responses) -> Reading:
    """The reading with the interference and the bad channels that the fit shows, and no others."""
    reading = now.reading
    plain = replace(reading, interference=None, bad=_clipped(reading, responses))
    raw, times = replace(plain, montage="monopolar").observed(responses), reading.signals.times
    model = np.zeros((len(times), len(responses.electrodes)))
    if now.fit is not None:
        with suppress(SolveError, InputError):
            model = responses.simulate(now.fit.fibre, now.fit.source, times).values

    def bad(interference: str | None) -> dict[str, str]:
        basis = flaws.interference_basis(interference, times)
        measured, predicted = without(basis, raw.values), without(basis, model @ raw.montage)
        found = flaws.bad_channels(times, raw.positions, measured, predicted)
        return {**plain.bad, **{raw.names[k]: why for k, why in found.items()}}

    try:
        rest = replace(plain, bad=bad(None)).observed(responses)
        left = rest.values - model @ rest.montage
        interference = None
        if energy(left) > _NEGLIGIBLE * energy(rest.values):
            interference = flaws.likely_interference(times, left)
        mended = replace(plain, interference=interference, bad=bad(interference))
        mended.observed(responses)
    except InputError:  # too few channels would be left
        return reading
    return mended


def _compared(
    now: Attempt, responses: Responses, fitter: Fitter, sketcher: Fitter, kinds: Sequence[str]
) -> Attempt:
    """The fit under another polarity or kind of recording, if one is far better."""
    reading, own = now.reading, (now.reading.recorded, now.reading.polarity)
    # Differences of differences are mostly noise, and potentials alone are mostly far field.
    averaged, left = replace(reading, montage="average"), {}
    for recorded, polarity in product(kinds, (1, -1)):
        other = replace(averaged, recorded=recorded, polarity=polarity)
        with suppress(InputError):  # the electrodes may have no neighbours to be compared with
            if (recorded, polarity) == own or _may_be(other, responses, now.unexplained):
                left[recorded, polarity] = Attempt.of(other, responses, sketcher).unexplained
    recorded, polarity = best = min(left, key=left.__getitem__, default=own)
    if best == own or left[best] > _NOTABLE * left[own]:
        return now
    found = Attempt.of(replace(reading, recorded=recorded, polarity=polarity), responses, fitter)
    if found.unexplained >= now.unexplained:
        return now
    return found if left[best] < _DECISIVE * left[own] else replace(now, rival=found)


def _may_be(reading: Reading, responses: Responses, unexplained: float) -> bool:
    """Double differences are tried only if they are as many as the channels, or the fit is poor.

    Reversed, they look much like the potentials of a unit nearer to the skin.
    """
    if reading.recorded != "double-differential" or unexplained > _POOR:
        return True
    plain = replace(reading, montage="monopolar", bad={})
    counts = [
        len(replace(plain, recorded=kind).observed(responses).names)
        for kind in (reading.recorded, "monopolar")
    ]
    return counts[0] == counts[1]
