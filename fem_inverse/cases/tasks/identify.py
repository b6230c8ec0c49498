"""The "identify" task: from its tables to models and data, and to one call of `identify`."""

import inspect
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from mpi4py import MPI
from pydantic import model_validator

import fem_inverse as fi
from fem_inverse.arrays import Array
from fem_inverse.cases.python_model import load_function, user_code
from fem_inverse.cases.task import Outcome, Task
from fem_inverse.cases.tasks.identify_tables import (
    Boundary,
    Data,
    LoadCase,
    Loads,
    Model,
    Parameter,
    Regularization,
    Solver,
)
from fem_inverse.cases.tasks.mesh import Mesh
from fem_inverse.cases.tasks.model import ModelTable, require_keys
from fem_inverse.distributed.memory import shared_concatenate
from fem_inverse.errors import InputError
from fem_inverse.io.checkpoints import CheckpointLike
from fem_inverse.parallel import global_box, inform, local_slice

# The keywords of `identify`, each with its table and key in a case.
KEYWORDS = {
    "regularization": ("regularization", "kind"),
    **{key: ("regularization", key) for key in ("weight", "reference", "tv_epsilon", "scale")},
    **{key: ("data", key) for key in ("loss", "huber_width")},
    **{key: ("solver", key) for key in Solver.words()},
}
FIGURES = ("objective", "rms_residual", "regularization_weight", "points_used", "points_dropped")


@dataclass(frozen=True)
class Experiment:
    """A load case, completed from the top level."""

    model: ModelTable
    boundary: Mapping[str, Boundary]
    data: Data


@dataclass(frozen=True)
class Setup:
    """The library's objects for a case, with a model and data for each experiment."""

    mesh: Mesh
    models: list[Any]
    data: list[Any]


class Identify(Task):
    """Find the parameter of a PDE from measured or simulated states."""

    model: Model
    mesh: Mesh = Mesh()
    boundary: dict[str, Boundary] | None = None
    data: Data = Data()
    load_cases: list[LoadCase] | None = None
    parameter: Parameter
    regularization: Regularization = Regularization()
    solver: Solver = Solver()

    excludes: ClassVar = {"model.python": ("boundary", "parameter.degree", "parameter.space")}

    def check(self, comm: MPI.Intracomm) -> Mapping[str, Any]:
        with user_code(self.model.python):
            setup = self.set_up(comm)
            keywords = self._keywords()
            keywords.update(max_iterations=0, continuation=False)
            result = fi.identify(setup.models, setup.data, **keywords)
        counts = {"points_used": result.points_used, "points_dropped": result.points_dropped}
        return {key: result.details[key] for key in ("unknowns", "parameters")} | counts

    def run(self, comm: MPI.Intracomm, checkpoint: CheckpointLike = None) -> Outcome:
        start = time.perf_counter()
        with user_code(self.model.python):
            setup = self.set_up(comm)
            model, given = setup.models[0], self.data.truth
            truth = None if given is None else model.present(model.vector(given, "data.truth"))
            setup_time = time.perf_counter() - start
            result = fi.identify(
                setup.models, setup.data, **self._keywords(), checkpoint=checkpoint
            )
        figures = {name: getattr(result, name) for name in FIGURES}
        if "parameter" in (summary := result.key_figures()):
            figures["parameter"] = summary["parameter"]
        if truth is not None:
            from fem_inverse.identification.synthetic import block_errors

            formulas = _true_formulas(model, given)
            # Data from the inversion's own mesh come from the interpolant, which is then the truth.
            exact = formulas if self._finer else {}
            found = block_errors(model.parameters, result.parameter, truth, exact)
            shown = formulas if model.parameters.named else formulas.get(model.name, [])
            details = {**result.details, **found}
            result = replace(result, truth=truth, true_formulas=shown, details=details)
            figures |= found
        settings = self._resolved(setup.mesh)
        settings["regularization"].setdefault("kind", result.details["regularization"])
        return Outcome(result, figures, settings, setup_time)

    def experiments(self) -> Iterator[Experiment]:
        """The load cases, or the one experiment of a case that has none."""
        for index, own in enumerate(self.load_cases or [LoadCase()]):
            data = self.data.replaced(own.data)
            if data.file is None and own.data.seed is None:
                data = data.model_copy(update={"seed": (data.seed or 0) + index})
            boundary = own.boundary or {}
            inherited = {k: v for k, v in (self.boundary or {}).items() if k not in boundary}
            model = self.model.model_copy(update=own.given(*Loads.annotations()))
            yield Experiment(model, inherited | boundary, data)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        kind, physics = self.model.name or "python", self.model.physics
        for index, experiment in enumerate(self.experiments()):
            try:
                experiment.model.require_own_keys()
                for name, condition in experiment.boundary.items():
                    allowed = [*physics.boundary] if physics else []
                    require_keys(f"boundary.{name}", condition, kind, allowed)
                _require_source(experiment)
            except ValueError as error:
                place = f"In load_cases.{index}: " if self.load_cases else ""
                raise ValueError(f"{place}{error}") from None
        return self

    def set_up(self, comm: MPI.Intracomm) -> Setup:
        """Build the mesh and the models, and read or simulate the data. Collective."""
        experiments = list(self.experiments())
        synthetic = self.data.truth is not None
        build, mesh, domain = self._builder(), self.mesh, None
        data: list[Any] = [None] * len(experiments)
        models = []
        if synthetic or mesh.file or mesh.box:
            domain = (mesh := mesh.around(None)).build(comm)
            # The user's own models need no data, and tell whether a plane has a third component.
            models = [build(domain, each, None) for each in experiments if self.model.python]
        if not synthetic:
            shape = self._shape_of_data(domain, models)
            data = [_read(each.data, shape, comm) for each in experiments]
        if domain is None:
            domain = (mesh := mesh.around(_corners(data, comm))).build(comm)
        inform(comm, "Mesh: %s", domain)
        models = models or [build(domain, *pair) for pair in zip(experiments, data, strict=True)]
        if synthetic:
            inform(comm, "Simulating the data")
            fine = mesh.build(comm, self._finer) if self._finer else None
            data = [
                _simulate(each.data, domain, model, fine and build(fine, each, None))
                for each, model in zip(experiments, models, strict=True)
            ]
        return Setup(mesh, models, data)

    def _shape_of_data(self, domain: "fi.Domain | None", models: Sequence[Any]) -> dict[str, Any]:
        """How many coordinates and components the case can use, as far as it says."""
        from fem_inverse.fem.spaces import components, subspaces

        plane = 2 if getattr(self.model, "plane", None) else None
        dim = domain.mesh.geometry.dim if domain else len(self.mesh.cells or ()) or plane
        counts = [len(components(subspaces(m.states.fields[0].space)[0])) for m in models]
        keep_uz = bool(self.model.python) and 2 not in counts
        return {"dim": dim, "keep_uz": keep_uz, "flatten": True}

    @property
    def _finer(self) -> int:
        """How many refinements lie between the inversion's mesh and that of simulated data."""
        return 1 if self.data.refine is None else self.data.refine

    def _builder(self) -> Callable[[Any, Experiment, Any], Any]:
        python = load_function(self.model.python, fi.Model) if self.model.python else None

        def build(domain: "fi.Domain", experiment: Experiment, data: Any) -> Any:
            if python is not None:
                model = python(domain, experiment.model.options or {})
            else:
                model = _built_in(domain, experiment, data, self.parameter)
            self.solver.configure(model)
            return model

        return build

    def _keywords(self) -> dict[str, Any]:
        values = {
            word: getattr(getattr(self, table), key) for word, (table, key) in KEYWORDS.items()
        }
        return _set(**values) | self.parameter.keywords()

    def _resolved(self, mesh: Mesh) -> dict[str, Any]:
        """The case with the mesh that was used, and with the library's plain defaults."""
        document = self.written() | {"mesh": mesh.written()}
        keywords: dict[Callable[..., Any], Mapping[str, tuple[str, str]]] = {fi.identify: KEYWORDS}
        if physics := self.model.physics:
            own = {key.keyword or name: ("model", name) for name, key in physics.keys.items()}
            if self.parameter.space in (None, "field"):
                own["parameter_degree"] = "parameter", "degree"
            keywords[physics.load()] = own
        for function, places in keywords.items():
            for word, argument in inspect.signature(function).parameters.items():
                if word in places and isinstance(argument.default, str | int | float):
                    table, key = places[word]
                    document[table].setdefault(key, argument.default)
        if self.data.truth is not None:
            document["data"] |= {"refine": self._finer, "seed": self.data.seed or 0}
        return document


def _set(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _true_formulas(model: "fi.Model", truth: Any) -> dict[str, list[str]]:
    """By name, one for each component of each scalar or vector field."""
    truths, formulas = model.parameters.by_name(truth, "data.truth"), {}
    for block in model.parameters.fields:
        space, own = block.space, truths[block]
        if not space.ufl_element().is_mixed and len(space.value_shape) < 2:
            formulas[block.name] = [
                *map(str, own if isinstance(own, list) else [own] * space.value_size)
            ]
    return formulas


def _require_source(experiment: Experiment) -> None:
    data = experiment.data
    if data.file is None and data.truth is None:
        raise ValueError("There are no data. Give data.file, or data.truth to simulate them.")
    source = "file" if data.truth is None else "truth"
    for key in data.written():
        if key in Data.excludes[source]:
            raise ValueError(f"data.{key} and data.{source} exclude each other. Remove one.")
    if data.truth is None:
        return
    if isinstance(data.noise, str):
        raise ValueError("data.noise names a column, but simulated data have none. Give a number.")
    for name, condition in experiment.boundary.items():
        if "data" in condition.written().values():
            raise ValueError(
                f'boundary.{name} takes its values from "data", but data.truth needs them to '
                "simulate the data. Give numbers or formulas."
            )


def _read(data: Data, shape: Mapping[str, Any], comm: MPI.Intracomm) -> Any:
    from fem_inverse.identification.data import read_requested

    assert data.file is not None
    return read_requested(data.file, data.request(**shape), comm)


def _corners(data: Sequence[Any], comm: MPI.Intracomm) -> Array:
    if len({each.points.shape[1] for each in data}) > 1:
        raise InputError("The load cases' files differ in their coordinates. Give each the same.")
    return np.vstack(
        [global_box(comm, each.points[local_slice(comm, len(each.points))]) for each in data]
    )


def _built_in(
    domain: "fi.Domain", experiment: Experiment, data: Any, parameter: Parameter
) -> "fi.Model":
    def meaning(value: Any) -> Any:
        if isinstance(value, list):
            return [None if entry == "free" else entry for entry in value]
        return data if value == "data" else value

    physics, keywords = experiment.model.physics, experiment.model.keywords()
    assert physics is not None
    for name, key in physics.boundary.items():
        given = _set(**{side: getattr(own, name) for side, own in experiment.boundary.items()})
        keywords[key.keyword or name] = {side: meaning(value) for side, value in given.items()}
    for name, value in parameter.given("degree", "space").items():
        if f"parameter_{name}" not in inspect.signature(physics.load()).parameters:
            raise InputError(
                f"parameter.{name} does not apply to the {experiment.model.name} model."
            )
        keywords[f"parameter_{name}"] = value
    return physics.load()(domain, **keywords)


def _simulate(data: Data, domain: "fi.Domain", model: "fi.Model", fine: Any) -> Any:
    points = None if data.points is None else _pixels(domain, data.points)
    keywords = data.given("components", "noise", "uniform_noise", "seed")
    return fi.simulate(model, data.truth, fine=fine, points=points, **keywords)


def _pixels(domain: "fi.Domain", counts: Sequence[int]) -> Array:
    """The centres of a grid of pixels over the bounding box of the mesh, shape (n, dim)."""
    from fem_inverse.fem.spaces import bounding_box

    low, high = bounding_box(domain.mesh)
    if len(counts) != len(low):
        raise InputError(
            f"data.points needs a count for each axis of the mesh, such as {[32] * len(low)}."
        )
    comm = domain.mesh.comm
    mine = local_slice(comm, math.prod(counts))
    centres = np.column_stack(np.unravel_index(np.arange(mine.start, mine.stop), counts)) + 0.5
    return shared_concatenate(comm, low + centres / counts * (high - low))
