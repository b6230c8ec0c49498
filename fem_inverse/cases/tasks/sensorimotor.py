"""The "sensorimotor" task: from its tables to a system and moments, and to one `identify`."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from mpi4py import MPI
from pydantic import AfterValidator, model_validator

from fem_inverse.cases.python_model import PythonFunction, load_function, user_code
from fem_inverse.cases.schema import (
    Count,
    File,
    Natural,
    NonNegative,
    Options,
    Pair,
    Positive,
    SeveralFiles,
    Table,
    about,
    is_number,
)
from fem_inverse.cases.source import spell
from fem_inverse.cases.task import Outcome, Task
from fem_inverse.errors import InputError
from fem_inverse.io.checkpoints import CheckpointLike
from fem_inverse.parallel import collective_errors, from_root

_REACH = ("dt", "mass", "tau", "steps", "target")
_SYNTHETIC = ("theta", "trials", "seed")


def _by_parameter(value: Any) -> Any:
    entries = list(value.values()) if isinstance(value, dict) else value
    if not all(map(is_number, entries if isinstance(entries, list) else [entries])):
        raise ValueError(f"Expected finite numbers, as a list or by name, not {spell(value)}.")
    return value


ByParameter = Annotated[Any, AfterValidator(_by_parameter)]


class Model(Table):
    """The planar reach, or the user's own system."""

    name: Literal["planar-reach"] | None = about("The built-in model, and the default")
    dt: Positive | None = about("The time of a step; 0.01")
    mass: Positive | None = about("Of the hand; 1")
    tau: Positive | None = about("The time constant of the muscles; 0.04")
    steps: Count | None = about("From the data, or 41 to simulate")
    target: Pair | None = about("The mean position at the last step, or [0.1, 0.1] to simulate")
    python: PythonFunction | None = about('"file.py:function", which returns a System')
    options: Options | None = about("Its keywords")

    excludes: ClassVar = {"python": ("name", *_REACH), "name": ("python", "options")}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.options and not self.python:
            raise ValueError("options are for your own function. Add python, or remove them.")
        return self


class Data(Table):
    """Recorded movements. Without a file, they are simulated."""

    file: File | None = about("Trials (trial, t, x, y) or moments (t, mean_x, var_x and so on)")
    files: SeveralFiles | None = about(
        'One for each trial: a list, or a pattern such as "trials/*.c3d"'
    )
    marker: str | None = about("The hand's, if the files hold several")
    plane: str | None = about('Which axes become x and y, as "xz"; those that hold the reach')
    align: bool | None = about("Find the onset of each planar reach; true")
    weights: dict[str, NonNegative] | None = about(
        "By series or kind; {mean = 0.9, var = 0.1, cov = 0}"
    )
    theta: ByParameter | None = about("To simulate with, as a list or by name; the paper's")
    trials: Natural | None = about("To simulate; 0, which gives the exact moments")
    seed: Natural | None = about("Of the simulation; 0")

    excludes: ClassVar = {
        "file": ("files", *_SYNTHETIC),
        "files": ("file", *_SYNTHETIC),
        **dict.fromkeys(_SYNTHETIC, ("file", "files", "marker", "plane")),
    }

    @property
    def source(self) -> str | list[str] | None:
        return self.files or self.file


class Search(Table):
    """The box of the parameters, and how it is searched."""

    method: Literal["multistart", "trlwaroa"] = about("The global search", "multistart")
    lower: ByParameter | None = about("One number, a list or a table by name; the model's")
    upper: ByParameter | None = about("Likewise; 2 for the planar reach")
    fixed: dict[str, float] | None = about("Parameters to hold, by name")
    seed: Natural = about("Of the starting points", 0)
    max_starts: Count = about("For multistart; reaching it gives exit status 3", 200)
    samples: Count = about("For trlwaroa: the points to draw", 10_000)
    gamma: NonNegative = about("Its filter by distance", 0.7)
    v: NonNegative = about("Its filter by region of attraction; 0 is off", 0.0)
    bootstrap: Natural = about("Resampled sets of trials, which may widen the intervals", 0)


class Sensorimotor(Task):
    """Find the costs and noise of repeated movements. All quantities are in SI units."""

    model: Model = Model()
    data: Data = Data()
    search: Search = Search()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.model.python and not self.data.source and self.data.theta is None:
            raise ValueError("Your own system needs data.file, or data.theta to simulate with.")
        if self.model.python and self.data.align:
            raise ValueError("Only planar reaches can be aligned. Remove data.align.")
        for key in self.data.given("marker", "plane") if self.model.python else ():
            raise ValueError(f"data.{key} is for planar reaches. Remove it.")
        return self

    def check(self, comm: MPI.Intracomm) -> Mapping[str, Any]:
        from fem_inverse.sensorimotor.box import box
        from fem_inverse.sensorimotor.objective import Objective
        from fem_inverse.sensorimotor.suitability import on_the_clock

        system, moments, _ = self._set_up(comm)
        moments = on_the_clock(system, moments, comm)
        objective, search = Objective(system, moments, self.data.weights), self.search
        bounds = box(system, search.lower, search.upper, search.fixed or {})
        facts = {"steps": system.steps, "parameters": len(bounds.free)}
        if moments.trials is not None:
            facts |= {"trials": len(moments.trials), "dropped trials": len(moments.dropped)}
        return facts | {"series": len(objective.weights)}

    def run(self, comm: MPI.Intracomm, checkpoint: CheckpointLike = None) -> Outcome:
        from fem_inverse.sensorimotor import identify

        start = time.perf_counter()
        system, moments, truth = self._set_up(comm)
        setup_time = time.perf_counter() - start
        keywords = self.search.written() | self.data.given("weights")
        result = replace(
            identify(system, moments, **keywords, checkpoint=checkpoint, comm=comm), truth=truth
        )
        shown = {"objective": result.objective, "local_starts": result.local_starts}
        return Outcome(result, shown, self.written(), setup_time)

    def _set_up(self, comm: MPI.Intracomm) -> tuple[Any, Any, Any]:
        """The system, its moments, and the true parameters if they are known."""
        from fem_inverse.sensorimotor.files import read_measured, read_reaches
        from fem_inverse.sensorimotor.reach import PAPER_THETA, planar_reach

        model, data = self.model, self.data
        if model.python:
            with collective_errors(comm), user_code(model.python):
                system = _own_system(model.python, model.options or {})
            if data.source:
                return system, read_measured(data.source, system, comm=comm), None
        elif data.source:
            options = model.given("dt", "steps", "target") | data.given("align", "marker", "plane")
            moments = read_reaches(data.source, **options, comm=comm)
            found = {"steps": len(moments.times) - 1, "target": _target(moments, model.target)}
            return planar_reach(**(model.given(*_REACH) | found)), moments, None
        else:
            system = planar_reach(**model.given(*_REACH))

        theta = PAPER_THETA if data.theta is None else data.theta
        if isinstance(theta, dict) and not model.python:
            theta = dict(zip(system.names, PAPER_THETA, strict=True)) | theta
        truth = system.vector(theta)

        def simulate() -> Any:
            policy = system.solve(truth)
            return (
                policy.simulate(data.trials, seed=data.seed or 0) if data.trials else policy.moments
            )

        return system, from_root(comm, simulate), truth


def _target(moments: Any, given: list[float] | None) -> Any:
    """Where a planar reach aims, after checking that its mean path suits the model."""
    from fem_inverse.sensorimotor.trials.preparation import require_metres

    series = moments.series()
    if "mean_x" in series and "mean_y" in series:
        first, last = np.column_stack([series["mean_x"], series["mean_y"]])[[0, -1]]
        require_metres(length := float(np.linalg.norm(last - first)))
        if np.linalg.norm(first) > 0.05 * length:
            raise InputError(
                f"The mean position starts at ({first[0]:g}, {first[1]:g}), but the model starts "
                "at the origin. Subtract the first position from mean_x and mean_y."
            )
        if given and np.linalg.norm(given - last) > length:
            raise InputError(
                f"model.target is {given}, but the reaches end at ({last[0]:.3g}, {last[1]:.3g}). "
                "Give it in metres from the start, or remove it."
            )
        if np.isfinite(last).all():
            return given or last
    if given is None:
        raise InputError("The data have no last mean_x and mean_y to aim at. Give model.target.")
    return given


def _own_system(reference: str, options: Mapping[str, Any]) -> Any:
    from fem_inverse.sensorimotor import System

    return load_function(reference, System)(options)
