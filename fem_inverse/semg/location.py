"""`locate`: from the signals of motor units to their fibres."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, overload

import numpy as np

from fem_inverse.doubts import doubt, doubting, gathering
from fem_inverse.errors import (
    InputError,
    require_choice,
    require_count,
    require_number,
    require_options,
)
from fem_inverse.parallel import lasting, together
from fem_inverse.semg.curve import fit_curve
from fem_inverse.semg.fibre import Fibre
from fem_inverse.semg.fit import Fit
from fem_inverse.semg.observed import Observed, observe
from fem_inverse.semg.recording import fit_recording
from fem_inverse.semg.responses import Responses
from fem_inverse.semg.result import MotorUnit, MotorUnits
from fem_inverse.semg.signals import Signals
from fem_inverse.semg.source import Source

_RESERVED = ("responses", "observed", "source", "initial", "shape", "lengths", "max_iterations")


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
        require_options("this fit", method, self.options, _RESERVED)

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

    def require_inside(self, in_muscle: Any) -> None:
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
        line = self.initial or fit_recording(responses, observed, **known).fibre
        return fit_curve(responses, observed, self.source, line, self.lengths[0], **common)


@overload
def locate(responses: Responses, signals: Signals, **keywords: Any) -> MotorUnit: ...
@overload
def locate(responses: Responses, signals: Mapping[str, Signals], **keywords: Any) -> MotorUnits: ...
@doubting  # type: ignore[misc]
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
    options : mapping
        Further keywords of the fit, such as ``{"quadrature": "adaptive"}``.
    """
    began, comm = perf_counter(), lasting(responses.comm)
    plan = Plan(
        source=source,
        initial=initial,
        half_length=None if half_length is None else require_number("half_length", half_length),
        shape=shape,
        max_iterations=max_iterations,
        options=options or {},
    )
    plan.require_inside(responses.table.contains)
    given = {"": signals} if isinstance(signals, Signals) else signals
    observed = observe_all(given, responses.electrodes, montage, exclude)
    with together(comm):
        mine = list(observed)[comm.rank :: comm.size]
        own = {name: plan.fit(responses, observed[name]) for name in mine}
    fits = {name: fit for part in comm.allgather(own) for name, fit in part.items()}

    timings = {"setup": 0.0, "solve": perf_counter() - began}
    units = {
        name: MotorUnit.of(responses, data, fits[name], montage, timings)
        for name, data in observed.items()
    }
    for name, unit in units.items():
        with gathering() as doubts:
            if unit.seen < 0.95:
                doubt(comm, _SHORT, f" of '{name}'" if name else "", 100 * unit.seen)
        units[name] = replace(unit, warnings=doubts)
    return units[""] if isinstance(signals, Signals) else MotorUnits(comm, units, timings)


_SHORT = (
    "The time window is too short to see the whole fibre%s: the wave passes %.0f %% of it. "
    "The rest is not determined by the data."
)


def observe_all(
    signals: Any, electrodes: Any, montage: str, exclude: Sequence[str]
) -> dict[str, Observed]:
    """`observe` for each unit, with the unit's name in any error."""
    if not (isinstance(signals, Mapping) and signals) or not all(
        isinstance(one, Signals) for one in signals.values()
    ):
        raise InputError("signals must be Signals, or a dict of them with a name for each unit.")
    observed = {}
    for name, one in signals.items():
        try:
            observed[str(name)] = observe(one, electrodes, montage, exclude)
        except InputError as error:
            raise InputError(f"{name}: {error}" if name else str(error)) from None
    return observed
