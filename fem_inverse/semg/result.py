"""The results of `locate`. They are alike on all ranks."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.parallel import on_root
from fem_inverse.results.base import Result
from fem_inverse.results.contents import Contents, with_error
from fem_inverse.semg.electrodes import Electrodes
from fem_inverse.semg.fibre import Fibre
from fem_inverse.semg.fit import CAVEAT, PARTS, TAU, Fit
from fem_inverse.semg.forward.responses import Responses
from fem_inverse.semg.limb import Limb
from fem_inverse.semg.meshed_limb import Chart
from fem_inverse.semg.observed import Observed

_UNITS = {"junction": "m", "depth": "m", "lengths": "m", "velocity": "m/s", "onset": "s"}
_UNITS |= {"width": "m", "gain": "fibres"}
_FEW = 3  # units, of which each gets a sentence


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class MotorUnit(Fit, Result):
    """A motor unit's `fibre` and `source`, with their `standard_errors`. All in SI units.

    Attributes
    ----------
    observed : Observed
        The data in the montage, which `predicted` is the fit of.
    truth : Fibre or None
        The true fibre, to show beside the one found.
    recorded, polarity, interference, bad_channels
        What the channels were taken to hold, the sign that they were given, what was removed from
        them, and which were left out.
    """

    task: ClassVar[str] = "semg"
    title: ClassVar[str] = "Motor unit from surface EMG"

    comm: MPI.Intracomm
    limb: Limb | Chart
    electrodes: Electrodes
    observed: Observed
    montage: str
    iterations: int
    timings: Mapping[str, float]
    warnings: list[str] = field(default_factory=list, kw_only=True)
    details: Mapping[str, Any]
    truth: Fibre | None = None
    recorded: str = "monopolar"
    polarity: int = 1
    interference: str | None = None
    bad_channels: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        responses: Responses,
        observed: Observed,
        fit: Fit,
        montage: str,
        timings: Mapping[str, float],
    ) -> Self:
        return cls(
            **{entry.name: getattr(fit, entry.name) for entry in fields(fit)},
            comm=responses.comm,
            limb=responses.limb,
            electrodes=responses.electrodes,
            observed=observed,
            montage=montage,
            iterations=int(fit.history["iteration"].iloc[-1]),
            timings=timings,
            details={"cells": responses.cells, "unknowns": responses.unknowns},
        )

    @property
    def relative_residual(self) -> float:
        data = self.observed.values
        return float(np.linalg.norm(self.predicted - data) / np.linalg.norm(data))

    @property
    def variance_explained(self) -> float:
        return 1 - self.relative_residual**2

    @property
    def junction(self) -> Array:
        """Its x and y along the skin, in the electrodes' coordinates."""
        return np.asarray(self.limb.from_space(self.fibre.at(0))[:2])

    @property
    def depth(self) -> float:
        """Of the junction below the skin. It depends on the assumed fat and conductivities."""
        return float(self.limb.from_space(self.fibre.at(0))[2])

    @property
    def seen(self) -> float:
        """The part of the fibre that the wave's front passes within the time window."""
        reached = self.source.front(self.observed.times[[0, -1]])
        passed = sum(np.ptp(reached.clip(0, length)) for length in self.fibre.lengths)
        return float(passed / sum(self.fibre.lengths))

    def distances_from(self, fibre: Fibre) -> Array:
        """Between the points of equal tau, whichever way the other fibre is described."""
        gaps = (self.fibre.sampled(TAU) - fibre.sampled(tau) for tau in (TAU, -TAU))
        return min((np.linalg.norm(gap, axis=1) for gap in gaps), key=np.sum)

    def __repr__(self) -> str:
        return (
            f"MotorUnit(converged={self.converged}, junction={self.junction.round(5).tolist()}, "
            f"depth={self.depth:.4g}, variance_explained={self.variance_explained:.4g})"
        )

    def _estimates(self) -> dict[str, Any]:
        place = {"junction": self.junction, "depth": self.depth, "lengths": self.fibre.lengths}
        return place | asdict(self.source)

    def key_figures(self) -> dict[str, Any]:
        errors = {}
        if self.truth is not None:
            gaps = 1e3 * self.distances_from(self.truth)
            errors = {"error_rms_mm": np.sqrt(np.mean(gaps**2)), "error_max_mm": gaps.max()}
        return {
            "reason": self.reason,
            "variance_explained": self.variance_explained,
            "relative_residual": self.relative_residual,
            **errors,
            **self._estimates(),
            "standard_errors": dict(self.standard_errors),
            "montage": self.montage,
            "recorded": self.recorded,
            "polarity": self.polarity,
            "interference": self.interference,
            "bad_channels": self.bad_channels,
            "unused_electrodes": self.observed.missing,
            **self.details,
        }

    def estimates(self) -> pd.DataFrame:
        """One row a number: name, value, standard_error (empty if it was given) and unit."""
        rows = []
        for name, value in self._estimates().items():
            parts = PARTS.get(name, [name])
            errors = np.broadcast_to(self.standard_errors.get(name, np.nan), len(parts))
            rows += [
                (*row, _UNITS[name]) for row in zip(parts, np.ravel(value), errors, strict=True)
            ]
        return pd.DataFrame(rows, columns=["name", "value", "standard_error", "unit"])

    def tables(self) -> dict[str, pd.DataFrame]:
        trajectory = pd.DataFrame(np.c_[TAU, self.fibre.sampled(TAU)], columns=["tau", *"xyz"])
        data = self.observed
        spread = np.interp(TAU, np.linspace(-1, 1, len(self.spread)), self.spread)
        traces = {
            "time_s": np.tile(data.times, len(data.names)),
            "channel": np.repeat(data.names, len(data.times)),
            "measured_uv": 1e6 * data.values.T.ravel(),
            "predicted_uv": 1e6 * self.predicted.T.ravel(),
        }
        return {
            "history": self.history,
            "trajectory": trajectory,
            "spread": pd.DataFrame({"tau": TAU, "standard_error": spread}),
            "estimates": self.estimates(),
            "fit": pd.DataFrame(traces),
        }

    def gather(self) -> Contents | None:
        return on_root(self.comm, self._contents)

    def _contents(self) -> Contents:
        from fem_inverse.semg.figures import anatomy, convergence, traces

        pictures = [
            traces(self.observed, self, self.limb, self.montage),
            anatomy(self.limb, self.electrodes.positions, {"fitted": self}, self.truth),
            convergence(self.history),
        ]
        shown, answer = {"estimates": "Estimates"}, f"The unit {self._sentence()} {CAVEAT}."
        return Contents(pictures, self.tables(), shown=shown, answer=answer)

    def _sentence(self) -> str:
        rows = self.estimates().set_index("name")

        def figure(name: str, factor: float = 1e3) -> str:
            return with_error(*(factor * rows.loc[name, ["value", "standard_error"]]))

        return (
            f"lies {figure('depth')} mm deep, with its junction at x = {figure('junction_x')} mm "
            f"and y = {figure('junction_y')} mm. It conducts at {figure('velocity', 1)} m/s, "
            f"and explains {self.variance_explained:.1%} of the signals' variance."
        )


@dataclass(frozen=True, eq=False)
class MotorUnits(Result):
    """Several motor units, by name."""

    task: ClassVar[str] = "semg"
    title: ClassVar[str] = "Motor units from surface EMG"

    comm: MPI.Intracomm = field(repr=False)
    units: Mapping[str, MotorUnit]
    timings: Mapping[str, float] = field(repr=False)
    warnings: list[str] = field(default_factory=list, kw_only=True)

    def __post_init__(self) -> None:
        failed = [f"{name}: {u.reason}" for name, u in self.units.items() if not u.converged]
        vars(self).update(
            converged=not failed,
            reason="; ".join(failed) or "every unit's fit converged",
            iterations=sum(unit.iterations for unit in self.units.values()),
        )

    reason: ClassVar[str]

    def __getitem__(self, name: object) -> MotorUnit:
        return self.units[str(name)]

    def __contains__(self, name: object) -> bool:
        return str(name) in self.units

    def __iter__(self) -> Iterator[str]:
        return iter(self.units)

    def __len__(self) -> int:
        return len(self.units)

    def key_figures(self) -> dict[str, Any]:
        """A list for each entry of a single unit's summary. Does not communicate."""
        each = [unit.key_figures() for unit in self.units.values()]
        lists = {key: [figures[key] for figures in each] for key in each[0]}
        return {"units": list(self.units), **lists, "reason": self.reason}

    def gather(self) -> Contents | None:
        return on_root(self.comm, self._contents)

    def _contents(self) -> Contents:
        from fem_inverse.semg.figures import anatomy, traces

        first = next(iter(self.units.values()))
        pictures = [anatomy(first.limb, first.electrodes.positions, self.units, first.truth)]
        for number, (name, unit) in enumerate(self.units.items()):
            picture = traces(unit.observed, unit, unit.limb, unit.montage)
            pictures.append(replace(picture, name=f"traces_{number}", title=f"Signals of {name}"))
        each = {name: unit.tables() for name, unit in self.units.items()}
        tables = {
            key: pd.concat({name: own[key] for name, own in each.items()}, names=["motor_unit"])
            .reset_index(level=0)
            .reset_index(drop=True)
            for key in next(iter(each.values()))
        }
        told = [f"Unit {name} {unit._sentence()}" for name, unit in self.units.items()]
        if len(told) > _FEW:
            depths = [1e3 * unit.depth for unit in self.units.values()]
            told = [
                f"The {len(told)} units lie from {min(depths):.1f} to {max(depths):.1f} mm deep."
            ]
        answer = " ".join([*told, f"{CAVEAT}."])
        return Contents(pictures, tables, shown={"estimates": "Estimates"}, answer=answer)
