"""`locate`: from the signals of motor units to their fibres."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any, overload

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.doubts import doubt, doubting
from fem_inverse.errors import (
    FemInverseError,
    InputError,
    optional_number,
    require_choice,
    require_count,
    require_options,
)
from fem_inverse.parallel import collective_errors, shared_comm
from fem_inverse.progress import in_progress
from fem_inverse.semg.curve.fit import fit_curve
from fem_inverse.semg.electrodes import Electrodes
from fem_inverse.semg.fibre import Fibre
from fem_inverse.semg.fit import Fit
from fem_inverse.semg.forward.responses import Responses
from fem_inverse.semg.observed import RECORDED, Observed, observe
from fem_inverse.semg.reading import Attempt, Reading, best_reading, with_a_free_source
from fem_inverse.semg.recording.fit import fit_recording
from fem_inverse.semg.result import MotorUnit, MotorUnits
from fem_inverse.semg.signals import Signals
from fem_inverse.semg.source import Source
from fem_inverse.semg.verdict import doubts, repairs

_RESERVED = ("responses", "observed", "source", "initial", "shape", "lengths", "max_iterations")
_FEW_ITERATIONS = 30  # with fewer, a poor fit says nothing about the recording


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How to fit, checked as far as it can be without the responses."""

    source: Source | None = None
    initial: Fibre | None = None
    half_length: float | None = None
    shape: str = "straight"
    max_iterations: int = 500
    options: Mapping[str, Any]

    def __post_init__(self) -> None:
        require_choice("shape", self.shape, ("straight", "curve"))
        require_count("max_iterations", self.max_iterations)
        for name, kind in (("source", Source), ("initial", Fibre)):
            if not isinstance(getattr(self, name), kind | None):
                raise InputError(f"{name} must be a {kind.__name__}, not {getattr(self, name)!r}.")
        if self.constrained and self.lengths is None:
            raise InputError("A curve with a known source needs its half_length, or initial.")
        if self.constrained and self.lengths and abs(self.lengths[0] / self.lengths[1] - 1) > 1e-6:
            raise InputError("A curve with a known source has its junction in the middle.")
        method = fit_curve if self.constrained else fit_recording
        require_options("this fit", method, self.options, (*_RESERVED, "sketch"))

    @property
    def constrained(self) -> bool:
        """Whether this is the paper's problem."""
        return self.source is not None and self.shape == "curve"

    @property
    def lengths(self) -> tuple[float, float] | None:
        """The fibre's, if they are known."""
        if self.half_length is not None:
            return self.half_length, self.half_length
        return self.initial.lengths if self.initial and self.source else None

    def require_inside(self, in_muscle: Callable[[Array], Array]) -> None:
        if self.initial is not None:
            points = self.initial.sampled(np.linspace(-1, 1, 201))
            outside = points[~in_muscle(points)]
            if len(outside):
                x, y, z = outside[len(outside) // 2]
                raise InputError(
                    f"The first guess leaves the muscle, as at ({x:.4g}, {y:.4g}, {z:.4g}). "
                    "Move or shorten it."
                )

    def fit(self, responses: Responses, observed: Observed) -> Fit:
        known: dict[str, Any] = {"source": self.source, "lengths": self.lengths}
        common = {"max_iterations": self.max_iterations, **self.options}
        if not self.constrained:
            return fit_recording(
                responses, observed, shape=self.shape, initial=self.initial, **known, **common
            )
        assert self.source is not None and self.lengths is not None
        if observed.nuisance is None:
            line = self.initial or fit_recording(responses, observed, **known).fibre
            return fit_curve(responses, observed, self.source, line, self.lengths[0], **common)
        # The paper's method has no place for an interference, so the two are fitted in turn.
        fit = fit_recording(responses, observed, shape="curve", initial=self.initial, **known)
        line = self.initial or fit_recording(responses, observed, **known).fibre
        for _ in range(2):
            mended = _completed(observed, fit)
            fit = fit_curve(responses, mended, self.source, line, self.lengths[0], **common)
        return fit

    def sketch(self, responses: Responses, observed: Observed) -> Fit:
        """A quick and straight fit."""
        limits = {k: v for k, v in self.options.items() if k in ("velocity", "width", "depth")}
        known: dict[str, Any] = {"source": self.source, "lengths": self.lengths, **limits}
        return fit_recording(responses, observed, starts=2, sketch=True, **known)

    def attempt(self, responses: Responses, reading: Reading, kinds: Sequence[str]) -> Attempt:
        """The fit under the best reading, or without `kinds` under the one that is given."""
        fitter, sketcher = partial(self.fit, responses), partial(self.sketch, responses)
        if kinds:
            found = best_reading(reading, responses, fitter, sketcher, kinds)
        else:
            found = Attempt.of(reading, responses, fitter)
        if (final := found.reading.as_recorded()) is not found.reading:
            found = Attempt.of(final, responses, fitter)
        if found.error is not None:
            raise found.error
        if kinds and self.source is not None:
            free = Plan(half_length=self.half_length, options={})
            return with_a_free_source(found, responses, partial(free.sketch, responses))
        return found


def _completed(observed: Observed, fit: Fit) -> Observed:
    """The signals without their interference alone: what it hides of them is the model's."""
    if observed.nuisance is None:
        return observed
    hidden = fit.predicted - observed.cleaned(fit.predicted)
    return replace(observed, values=observed.values + hidden, nuisance=None)


@overload
def locate(responses: Responses, signals: Signals, **keywords: Any) -> MotorUnit: ...
@overload
def locate(responses: Responses, signals: Mapping[str, Signals], **keywords: Any) -> MotorUnits: ...
@in_progress  # type: ignore[misc]
@doubting
def locate(
    responses: Responses,
    signals: Signals | Mapping[str, Signals],
    *,
    source: Source | None = None,
    half_length: float | None = None,
    initial: Fibre | None = None,
    shape: str = "straight",
    montage: str = "average",
    exclude: Sequence[str] = (),
    recorded: str | None = None,
    repair: bool = True,
    max_iterations: int = 500,
    options: Mapping[str, Any] | None = None,
) -> MotorUnit | MotorUnits:
    """Find where motor units lie. Collective, with the same arguments.

    Parameters
    ----------
    signals : Signals, or a mapping from names to Signals
        The averaged potentials of one unit, or of several, which the ranks share out.
    source : Source
        If it is known. Otherwise its gain, onset, velocity and width are estimated.
    half_length : float
        From the junction to either end, if it is known. With a known source it is by default that
        of `initial`. Otherwise two lengths are estimated.
    initial : Fibre
        A first guess. By default one is sought among straight fibres under the electrodes.
    shape : "straight" or "curve"
        A curve with a known source is found by the method of Sproll and Schiela.
    montage : "average", "monopolar" or "differential"
        Applied to model and data alike: the mean over the channels is subtracted, nothing is, or
        each channel's neighbour along x is.
    exclude : sequence of str
        Channels to leave out.
    recorded : "monopolar", "differential" or "double-differential"
        What the channels hold. By default potentials, unless differences fit far better.
    repair : bool
        Whether to look for the opposite polarity, offsets, mains hum and bad channels, and to fit
        without them. The unit's `warnings` say what was done.
    max_iterations : int
        Of each fit. Below 30, the recording is neither mended nor judged.
    options : mapping
        Further keywords of the fit, such as ``{"quadrature": "adaptive"}``.
    """
    began, comm = perf_counter(), shared_comm(responses.comm)
    plan = Plan(
        source=source,
        initial=initial,
        half_length=optional_number("half_length", half_length),
        shape=shape,
        max_iterations=max_iterations,
        options=options or {},
    )
    plan.require_inside(responses.table.contains)
    given = {"": signals} if isinstance(signals, Signals) else signals
    exclude = [exclude] if isinstance(exclude, str) else [*map(str, exclude)]
    if not isinstance(repair, bool | np.bool_):
        raise InputError(f"repair must be True or False, not {repair!r}.")
    observe_all(given, responses.electrodes, montage, exclude, recorded)
    asked = {
        str(name): Reading(one, montage, exclude, recorded or "monopolar").as_recorded()
        for name, one in given.items()
    }
    judged = max_iterations >= _FEW_ITERATIONS
    kinds = () if not (repair and judged) else RECORDED if recorded is None else (recorded,)
    own = {}
    with collective_errors(comm):
        for name in list(asked)[comm.rank :: comm.size]:
            with _naming(name):
                own[name] = plan.attempt(responses, asked[name], kinds)
    attempts = {name: found for part in comm.allgather(own) for name, found in part.items()}

    timings, units = {"setup": 0.0, "solve": perf_counter() - began}, {}
    for name in asked:
        found, reading = attempts[name], attempts[name].reading
        assert found.fit is not None
        unit = MotorUnit.of(
            responses, _completed(found.observed, found.fit), found.fit, montage, timings
        )
        sentences = [*repairs(found, asked[name]), *(doubts(unit, reading) if judged else ())]
        for sentence in sentences:
            doubt(comm, "%s", f"{name}: {sentence}" if name else sentence)
        units[name] = replace(
            unit,
            warnings=sentences,
            recorded=reading.recorded,
            polarity=reading.polarity,
            interference=reading.interference,
            bad_channels=tuple(reading.bad),
        )
    return units[""] if isinstance(signals, Signals) else MotorUnits(comm, units, timings)


def observe_all(
    signals: Mapping[str, Signals],
    electrodes: Electrodes,
    montage: str,
    exclude: Sequence[str],
    recorded: str | None = None,
) -> None:
    """Raise what `observe` would for any of the units, with that unit's name."""
    if not (isinstance(signals, Mapping) and signals) or not all(
        isinstance(one, Signals) for one in signals.values()
    ):
        raise InputError("signals must be Signals, or a dict of them with a name for each unit.")
    for name, one in signals.items():
        with _naming(str(name)):
            observe(one, electrodes, montage, exclude, recorded or "monopolar")


@contextmanager
def _naming(unit: str) -> Iterator[None]:
    """Put a unit's name, if it has one, before the message of an error."""
    try:
        yield
    except FemInverseError as error:
        if unit:
            error.args = (f"{unit}: {error}",)
        raise
