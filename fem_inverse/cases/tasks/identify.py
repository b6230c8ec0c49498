"""The "identify" task: from its tables to models and data, and to one call of `identify`."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, ClassVar, Self

import numpy as np
from mpi4py import MPI
from pydantic import model_validator

import fem_inverse as fi
from fem_inverse import interrupts
from fem_inverse.arrays import Array
from fem_inverse.cases.python_model import load_function, user_code
from fem_inverse.cases.task import Outcome, Task
from fem_inverse.cases.tasks.identify_experiments import Experiment
from fem_inverse.cases.tasks.identify_posterior import EVIDENCE, Posterior, Prior
from fem_inverse.cases.tasks.identify_tables import (
    Boundary,
    Data,
    LoadCase,
    Loads,
    Model,
    Parameter,
    Reaction,
    Regularization,
    Solver,
)
from fem_inverse.cases.tasks.mesh import Mesh
from fem_inverse.cases.tasks.time import Time
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError, require_choice
from fem_inverse.io.checkpoints import CheckpointLike
from fem_inverse.parallel import collective_errors, global_box, inform, local_slice

# The keywords of `identify`, each with its table and key in a case.
KEYWORDS = {
    "regularization": ("regularization", "kind"),
    **{key: ("regularization", key) for key in ("weight", "reference", "tv_epsilon", "scale")},
    **{key: ("data", key) for key in ("loss", "huber_width")},
    **{key: ("solver", key) for key in Solver.words()},
}
_SHOWN = ("objective", "rms_residual", "regularization_weight", "points_used", "points_dropped")


@dataclass(frozen=True)
class Setup:
    """The library's objects for a case, with a model and data for each experiment."""

    mesh: Mesh
    models: list[Any]
    data: list[Any]
    reactions: list[list[Any]]

    @property
    def measurements(self) -> list[Any]:
        return [[data, *own] for data, own in zip(self.data, self.reactions, strict=True)]


class Identify(Task):
    """Find the parameter of a PDE from measured or simulated states."""

    model: Model
    mesh: Mesh = Mesh()
    boundary: dict[str, Boundary] | None = None
    time: Time | None = None
    data: Data = Data()
    load_cases: list[LoadCase] | None = None
    reactions: list[Reaction] | None = None
    parameter: Parameter = Parameter()
    regularization: Regularization = Regularization()
    prior: Prior | None = None
    posterior: Posterior | None = None
    solver: Solver = Solver()

    excludes: ClassVar = {
        "model.python": ("boundary", "time", "parameter.degree", "parameter.space")
    }

    def check(self, comm: MPI.Intracomm) -> Mapping[str, Any]:
        if self.solver.method == "helmholtz":
            return {"points_used": self._helmholtz(comm).shown["points_used"]}
        with user_code(self._code):
            setup = self.set_up(comm)
            keywords = self._keywords(setup)
            keywords.update(max_iterations=0, continuation=False)
            result = fi.identify(setup.models, setup.measurements, **keywords)
        counts = {"points_used": result.points_used, "points_dropped": result.points_dropped}
        return {key: result.details[key] for key in ("unknowns", "parameters")} | counts

    def run(self, comm: MPI.Intracomm, checkpoint: CheckpointLike = None) -> Outcome:
        if self.solver.method == "helmholtz":
            return self._helmholtz(comm)
        if not (self.posterior and self.posterior.method == "mcmc"):
            return self._with_posterior(self._identified(comm, checkpoint), comm, None)
        # Each rank gets the whole model, and some chains. The checkpoint is theirs.
        with collective_errors(comm):
            outcome = self._identified(MPI.COMM_SELF, None)
        return self._with_posterior(outcome, comm, checkpoint)

    def _with_posterior(
        self, outcome: Outcome, comm: MPI.Intracomm, checkpoint: CheckpointLike
    ) -> Outcome:
        result: Any = outcome.result
        if self.posterior is None:
            return outcome
        if interrupts.requested(comm):  # The run is unfinished, even if its fit has converged.
            stopped = replace(result, converged=False, reason=interrupts.REASON)
            return replace(outcome, result=stopped)
        found = fi.posterior(result, **self.posterior.written(), checkpoint=checkpoint, comm=comm)
        summary, keys = found.key_figures(), ("standard_errors", "evidence", "posterior")
        shown = {key: summary[key] for key in keys if key in summary}
        shown |= {f"mean {name}": own for name, own in summary.get("means", {}).items()}
        return replace(outcome, result=found, shown={**outcome.shown, **shown})

    def _identified(self, comm: MPI.Intracomm, checkpoint: CheckpointLike) -> Outcome:
        start = perf_counter()
        with user_code(self._code):
            setup = self.set_up(comm)
            model, given = setup.models[0], self.data.truth
            truth = None if given is None else model.present(model.vector(given, "data.truth"))
            setup_time = perf_counter() - start
            result = fi.identify(
                setup.models, setup.measurements, **self._keywords(setup), checkpoint=checkpoint
            )
        shown = {name: getattr(result, name) for name in _SHOWN}
        summary, keys = (
            result.key_figures(),
            ("parameter", "standard_errors", "prior", "noise", "time_step_error"),
        )
        shown |= {key: summary[key] for key in keys if key in summary}
        if truth is not None:
            from fem_inverse.identification.synthetic import block_errors

            formulas = _true_formulas(model, given)
            # Data from the inversion's own mesh come from the interpolant, which is then the truth.
            exact = formulas if self._finer else {}
            found = block_errors(model.parameters, result.parameter, truth, exact)
            written = formulas if model.parameters.named else formulas.get(model.name, [])
            details = {**result.details, **found}
            result = replace(result, truth=truth, true_formulas=written, details=details)
            shown |= found
        settings = self._resolved(setup.mesh)
        if self.prior is None:
            settings["regularization"].setdefault("kind", result.details["regularization"])
        return Outcome(result, shown, settings, setup_time)

    def _helmholtz(self, comm: MPI.Intracomm) -> Outcome:
        """Measured images need no mesh for it."""
        start, experiments = perf_counter(), list(self.experiments())
        if self.posterior:
            doubt(
                comm,
                'solver.method = "helmholtz" gives no error bars, so [posterior] is not used. '
                "Choose another method for them.",
            )
        if self.data.truth is None:
            data = [each.read(self._shape_of_data(None, []), comm) for each in experiments]
        else:
            data = self.set_up(comm).data
        waves = [each.model.written() for each in experiments]
        setup_time = perf_counter() - start
        result = fi.helmholtz_inversion(
            data,
            frequency=[wave["frequency"] for wave in waves],
            density=waves[0]["density"],
            comm=comm,
            **self.solver.options or {},
        )
        result = replace(result, unit=waves[0].get("unit", result.unit))
        shown = result.key_figures() | {"points_used": len(result.points)}
        return Outcome(result, shown, self.written(), setup_time)

    @property
    def _code(self) -> str | None:
        """The user's Python function, if the case names one."""
        return self.model.python or self.model.energy

    def experiments(self) -> Iterator[Experiment]:
        """The load cases, or the one experiment of a case that has none."""
        parameter = self.parameter
        if parameter.initial is None and self.prior:  # whose names then choose the unknowns
            parameter = parameter.model_copy(update={"initial": self.prior.mean})
        for index, own in enumerate(self.load_cases or [LoadCase()]):
            data = self.data.replaced(own.data)
            if data.truth is not None and own.data.seed is None:
                data = data.model_copy(update={"seed": (data.seed or 0) + index})
            if self.prior and data.truth is None and data.noise == EVIDENCE:
                data = data.model_copy(update={"noise": None})
            boundary = own.boundary or {}
            inherited = {k: v for k, v in (self.boundary or {}).items() if k not in boundary}
            model = self.model.model_copy(update=own.given(*Loads.annotations()))
            reactions = self.reactions if own.reactions is None else own.reactions
            yield Experiment(
                model, inherited | boundary, data, reactions or [], parameter, self.time
            )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        waves = self.model.name == "harmonic-elasticity"
        if self.prior and (rivals := [*self.regularization.written()]):
            raise ValueError(
                f"[prior] takes the place of regularization.{rivals[0]}. Remove one of the two."
            )
        if self.parameter.initial is None and not (waves or self.prior):
            raise ValueError("parameter.initial: This is required, and missing. Add it.")
        if self.solver.method == "helmholtz":
            if not waves:
                raise ValueError('solver.method = "helmholtz" is for harmonic-elasticity.')
            for key in self.solver.options or ():
                require_choice("key of solver.options", key, ("blur", "curl"))
        for index, experiment in enumerate(self.experiments()):
            try:
                experiment.require_consistent()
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
        models, truths = [], []
        if synthetic or mesh.file or mesh.box:
            domain = (mesh := mesh.around(None)).build(comm)
            # The user's own models need no data, and tell whether a plane has a third component.
            models = [build(domain, each, None) for each in experiments if self.model.python]
        if not synthetic:
            shape = self._shape_of_data(domain, models)
            data = [each.read(shape, comm) for each in experiments]
        if domain is None:
            domain = (mesh := mesh.around(_corners(data, comm))).build(comm)
        inform(comm, "Mesh: %s", domain)
        models = models or [build(domain, *pair) for pair in zip(experiments, data, strict=True)]
        if synthetic:
            inform(comm, "Simulating the data")
            fine = mesh.build(comm, self._finer) if self._finer else None
            truths = [
                build(fine, each, None, self._finer) if fine else None for each in experiments
            ]
            rows = zip(experiments, models, truths, strict=True)
            data = [each.simulate(domain, model, truth) for each, model, truth in rows]
        rows = zip(experiments, models, truths or models, strict=True)
        return Setup(mesh, models, data, [each.forces(true or own) for each, own, true in rows])

    def _shape_of_data(self, domain: "fi.Domain | None", models: Sequence[Any]) -> dict[str, Any]:
        """How many coordinates and components the case can use, as far as it says."""
        from fem_inverse.fem.spaces import components, subspaces

        plane = 2 if self.model.plane or self.model.name == "orthotropic-plate" else None
        dim = domain.mesh.geometry.dim if domain else len(self.mesh.cells or ()) or plane
        counts = [len(components(subspaces(m.states.fields[0].space)[0])) for m in models]
        antiplane = self.model.plane == "antiplane" or self.model.name == "shear-waves"
        in_time = (
            any(m.run for m in models) if models else None if self.model.python else bool(self.time)
        )
        keep_uz = antiplane or (bool(self.model.python) and 2 not in counts)
        return {
            "dim": dim,
            "keep_uz": keep_uz,
            "antiplane": antiplane,
            "flatten": True,
            "in_time": in_time,
        }

    @property
    def _finer(self) -> int:
        """How many refinements lie between the inversion's mesh and that of simulated data."""
        return 1 if self.data.refine is None else self.data.refine

    def _builder(self) -> Callable[..., Any]:
        python = load_function(self.model.python, fi.Model) if self.model.python else None

        def build(domain: "fi.Domain", experiment: Experiment, data: Any, finer: int = 0) -> Any:
            if python is not None:
                model = python(domain, experiment.model.options or {})
                for _ in range(finer if model.run else 0):
                    model = model.with_times(model.run.timeline.halved())
            else:
                model = experiment.built_in(domain, data, finer)
            self.solver.configure(model)
            return model

        return build

    def _keywords(self, setup: Setup) -> dict[str, Any]:
        """Those of `identify`. Also checks the places in posterior.means, before any solve."""
        values = {
            word: getattr(getattr(self, table), key) for word, (table, key) in KEYWORDS.items()
        }
        values["prior"] = self.prior.of(setup.models[0]) if self.prior else None
        tables = self.data, *(each.data for each in self.load_cases or ())
        if self.prior and any(own.noise == EVIDENCE for own in tables):
            values["noise"] = EVIDENCE
        if self.posterior:
            from fem_inverse.uncertainty.goals import mean_goals

            mean_goals(setup.models[0], self.posterior.means)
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
                if (
                    word in places
                    and isinstance(argument.default, str | int | float)
                    and argument.default != ""
                ):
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


def _corners(data: Sequence[Any], comm: MPI.Intracomm) -> Array:
    if len({each.points.shape[1] for each in data}) > 1:
        raise InputError("The load cases' files differ in their coordinates. Give each the same.")
    return np.vstack(
        [global_box(comm, each.points[local_slice(comm, len(each.points))]) for each in data]
    )
