"""The "semg" task: from its tables to responses and signals, and to one call of `locate`."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from mpi4py import MPI
from pydantic import Field, model_validator

import fem_inverse as fi
from fem_inverse.cases.schema import (
    Count,
    File,
    Natural,
    NonNegative,
    Options,
    Pair,
    Positive,
    Table,
    about,
)
from fem_inverse.cases.task import Outcome, Task
from fem_inverse.errors import InputError
from fem_inverse.io.checkpoints import CheckpointLike
from fem_inverse.parallel import inform

Triple = Annotated[list[float], Field(min_length=3, max_length=3)]
_CYLINDER = ("length", "radius", "fat", "bone_radius", "bone_offset")
_REGULAR = ("rows", "cols", "spacing")
_SYNTHETIC = ("noise", "seed", "samples", "height")
_SHOWN = ("variance_explained", "error_rms_mm", "junction", "depth", "velocity")


class Conductivity(Table):
    along: Positive | None = about("Of the muscle along its fibres [S/m]; 0.4")
    across: Positive | None = about("Across them; 0.09")
    fat: Positive | None = about("0.04")
    bone: Positive | None = about("0.02")
    skin: Positive | None = about("[S/m²]; 0.4")


class Limb(Table):
    """A cylinder, or the user's own mesh."""

    length: Positive | None = about("0.18")
    radius: Positive | None = about("0.04")
    fat: Positive | None = about("Its thickness; 0.005")
    bone_radius: Positive | None = about("0.01")
    bone_offset: float | None = about("The z of the bone's axis; 0")
    mesh: File | None = about(
        "Your own limb, with the groups muscle and skin, and maybe fat and bone"
    )
    axis: Triple | None = about("The direction of its muscle fibres; [1, 0, 0]")
    snap: Positive | None = about("How far an electrode may be moved to its skin")
    conductivity: Conductivity = Conductivity()

    excludes: ClassVar = {"mesh": _CYLINDER} | dict.fromkeys(_CYLINDER, ("mesh", "axis", "snap"))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.mesh and (keys := [*self.given("axis", "snap")]):
            raise ValueError(f"{keys[0]} is for your own limb. Add mesh, or remove it.")
        return self


class Grid(Table):
    """The electrodes."""

    rows: Count | None = about("5")
    cols: Count | None = about("Along the limb; 13")
    spacing: Positive | None = about("0.008")
    file: File | None = about("A list: channel, and x, y along the skin or x, y, z")
    electrode_radius: Positive = about("Of each disc", 0.002)

    excludes: ClassVar = {"file": _REGULAR} | dict.fromkeys(_REGULAR, ("file",))


class Responses(Table):
    """How the impulse responses are computed."""

    degree: Annotated[Count, Field(le=3)] = about("Of the elements", 2)
    size: Positive | None = about("Of the cells under the electrodes")
    solver: Literal["auto", "direct", "iterative"] = about(
        "By memory, MUMPS or two-level CG", "auto"
    )
    store: bool = about("Keep them for later runs", True)


class Source(Table):
    """The action potential, if it is known."""

    half_length: Positive | None = about("From the junction to either end")
    velocity: Positive = about("Of conduction", 4.0)
    onset: float = about("When the wave leaves the junction", 0.0)
    width: Positive = about("Its scale of length", 0.001)
    gain: Positive = about("In single fibres", 1.0)


class Data(Table):
    """Measured signals. Without a file, the reference curve is simulated on another mesh."""

    file: File | None = about(
        "EDF, BDF or OTB .mat; or time_s and a column for each channel, in µV"
    )
    files: Annotated[list[File], Field(min_length=1)] | None = about(
        "One for each of several units"
    )
    firings: File | None = about("time_s and maybe unit; the file is then a raw recording")
    window: Pair | None = about("Around a firing, [-0.02, 0.03]; or to simulate, [0, 0.02]")
    montage: Literal["monopolar", "average", "differential"] | None = about(
        "Monopolar with a [source], else average"
    )
    channels: str | list[str] | None = about('Those to read, as "EMG1..EMG64"; all voltages')
    exclude: list[str] = about("Channels to leave out", [])
    recorded: Literal["monopolar", "differential", "double-differential"] | None = about(
        "What the channels hold; found from the fit"
    )
    repair: bool | None = about("Mend polarity, offsets, hum and bad channels; true")
    noise: NonNegative | None = about("Of simulated signals, relative to their RMS; 0.05")
    seed: Natural | None = about("Of that noise; 0")
    samples: Count | None = about("To simulate; 200")
    height: float | None = about("The z of the simulated curve; 0.029")

    excludes: ClassVar = {"file": ("files", *_SYNTHETIC), "files": ("file", "firings", *_SYNTHETIC)}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.firings and not self.file:
            raise ValueError("firings need the raw recording. Add file.")
        if self.window and not self.firings and (self.file or self.files):
            raise ValueError("window is for firings, or for simulated data. Remove it.")
        return self


class Line(Table):
    center: Triple = Field(description="The junction")
    direction: Triple = about("Its direction", [1.0, 0.0, 0.0])


class Fit(Table):
    """What is fitted, and how."""

    shape: Literal["straight", "curve"] = "straight"
    initial: Line | None = None
    quadrature: Literal["fixed", "adaptive"] | None = about("For a curve with a [source]")
    max_iterations: Natural = about("Reaching it gives exit status 3", 500)
    options: Options | None = about("Further keywords of the fit")


class Design(Table):
    """Choose the electrodes that will locate a unit best, in place of a fit."""

    electrodes: Annotated[Count, Field(ge=3)] = Field(description="How many to choose")
    unit: Line | None = about("Where it is expected; on the reference curve")


@dataclass(frozen=True)
class Setup:
    """The library's objects for a case, all checked before anything is meshed."""

    limb: Any
    electrodes: Any
    signals: dict[str, Any]
    keywords: dict[str, Any]
    truth: Any = None


class Semg(Task):
    """Find motor units from surface EMG. All quantities are in SI units."""

    limb: Limb = Limb()
    grid: Grid = Grid()
    responses: Responses = Responses()
    source: Source | None = None
    data: Data = Data()
    fit: Fit = Fit()
    design: Design | None = None

    def check(self, comm: MPI.Intracomm) -> Mapping[str, Any]:
        setup = self._set_up(comm)
        return {"electrodes": len(setup.electrodes), "motor units": len(setup.signals) or 1}

    def run(self, comm: MPI.Intracomm, checkpoint: CheckpointLike = None) -> Outcome:
        start = time.perf_counter()
        setup, options = self._set_up(comm), self.responses.written()
        responses = fi.semg.impulse_responses(setup.limb, setup.electrodes, **options, comm=comm)
        if self.design:
            return self._choose(self.design.electrodes, setup, responses, start)
        signals = setup.signals or {"": self._simulate(setup, responses, comm)}
        setup_time = time.perf_counter() - start
        given = signals if len(signals) > 1 else next(iter(signals.values()))
        result: Any = fi.semg.locate(responses, given, **setup.keywords)
        if setup.truth is not None:
            result = replace(result, truth=setup.truth)
        summary = result.key_figures()
        shown = {name: np.round(summary[name], 5).tolist() for name in _SHOWN if name in summary}
        return Outcome(result, shown, self.written(), setup_time)

    def _choose(self, count: int, setup: Setup, responses: Any, start: float) -> Outcome:
        setup_time, montage = time.perf_counter() - start, setup.keywords["montage"]
        keywords: Any = {"montage": montage, "known_source": bool(self.source)}
        keywords |= self.data.given("noise")
        result = fi.semg.choose_electrodes(
            responses, setup.truth, self._source(), self._times, count, **keywords
        )
        return Outcome(result, {"chosen": result.chosen}, self.written(), setup_time)

    def _set_up(self, comm: MPI.Intracomm) -> Setup:
        from fem_inverse.semg.fibre import reference_fibre
        from fem_inverse.semg.location import Plan, observe_all
        from fem_inverse.semg.placement import place

        tissue = self.limb.written()
        limb: Any = (
            fi.semg.MeshedLimb(tissue.pop("mesh"), **tissue)
            if self.limb.mesh
            else fi.semg.Limb(**tissue)
        )
        grid, radius = self.grid, self.grid.electrode_radius
        if grid.file is None:
            electrodes = fi.semg.Electrodes.grid(**grid.given(*_REGULAR), radius=radius)
        else:
            electrodes = fi.semg.read_electrodes(grid.file, radius, comm=comm)
        on_skin = electrodes if self.limb.mesh else place(limb, electrodes)

        keywords = self._keywords()
        plan = Plan(**{k: v for k, v in keywords.items() if k not in ("montage", "exclude")})
        keywords |= self.data.given("recorded", "repair")
        if not self.limb.mesh:
            plan.require_inside(limb.in_muscle)
        if self.design and (self.data.file or self.data.files or self.data.exclude):
            raise InputError("[design] plans a recording, so [data] has no file or exclude.")
        if self.design and (line := self.design.unit):
            unit = fi.semg.Fibre.straight(line.center, line.direction, self._half_length)
            return Setup(limb, electrodes, {}, keywords, unit)
        signals = self._read(comm)
        if signals:
            montage = "monopolar" if self.limb.mesh else keywords["montage"]
            observe_all(signals, on_skin, montage, self.data.exclude)
            return Setup(limb, electrodes, signals, keywords)
        truth = reference_fibre(**self.data.given("height"), half_length=self._half_length)
        if self.limb.mesh or not limb.in_muscle(truth.points).all():
            raise InputError(
                "Without data.file the reference curve is simulated, which needs a cylinder whose "
                f"muscle holds it. Give {'design.unit' if self.design else 'data.file'}, or change "
                "data.height."
            )
        return Setup(limb, electrodes, {}, keywords, truth)

    @property
    def _half_length(self) -> float:
        from fem_inverse.semg.fibre import HALF_LENGTH

        return (self.source and self.source.half_length) or HALF_LENGTH

    @property
    def _times(self) -> Any:
        (first, last), count = self.data.window or (0.0, 0.02), self.data.samples or 200
        return first + (last - first) * (np.arange(count) + 0.5) / count

    def _source(self) -> Any:
        return fi.semg.Source(
            **(self.source or Source()).given("velocity", "onset", "width", "gain")
        )

    def _keywords(self) -> dict[str, Any]:
        line = self.fit.initial
        known = self.source and self.source.half_length
        if self.source and line and not known:
            raise InputError("With a [source] and fit.initial, give source.half_length too.")
        return {
            "source": self.source and self._source(),
            "half_length": known or None,
            "initial": line
            and fi.semg.Fibre.straight(line.center, line.direction, self._half_length),
            "shape": self.fit.shape,
            "montage": self.data.montage or ("monopolar" if self.source else "average"),
            "exclude": self.data.exclude,
            "max_iterations": self.fit.max_iterations,
            "options": self.fit.given("quadrature") | (self.fit.options or {}),
        }

    def _read(self, comm: MPI.Intracomm) -> dict[str, Any]:
        data = self.data
        paths = data.files or ([data.file] if data.file else [])
        stems = [Path(path).stem for path in paths]
        names = stems if len(set(stems)) == len(stems) else paths
        signals = {
            name: fi.semg.read_signals(path, channels=data.channels, comm=comm)
            for name, path in zip(names, paths, strict=True)
        }
        if data.firings is None:
            return signals
        return {
            name: fi.semg.spike_triggered_average(signals[names[0]], times, **data.given("window"))
            for name, times in fi.semg.read_firings(data.firings, comm=comm).items()
        }

    def _simulate(self, setup: Setup, responses: Any, comm: MPI.Intracomm) -> Any:
        inform(comm, "Simulating the data on another mesh")
        options = self.responses.written() | {"size": 0.93 * responses.size}
        options["degree"] = max(options["degree"], 2)
        other = fi.semg.impulse_responses(setup.limb, setup.electrodes, **options, comm=comm)
        noise: dict[str, Any] = {"noise": 0.05} | self.data.given("noise", "seed")
        return other.simulate(setup.truth, self._source(), self._times, **noise)
