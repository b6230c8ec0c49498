"""The "adapt" task: from its tables to a control problem, and to one call of `adapt`."""

import inspect
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

from mpi4py import MPI
from pydantic import AliasChoices, Field, PlainValidator, WrapValidator, model_validator

import fem_inverse as fi
from fem_inverse.cases.python_model import load_function, require_problem, user_code
from fem_inverse.cases.schema import (
    Bound,
    ByName,
    Count,
    File,
    Natural,
    NonNegative,
    ParameterValue,
    Positive,
    Table,
    about,
)
from fem_inverse.cases.source import spell
from fem_inverse.cases.task import Outcome, Task
from fem_inverse.cases.tasks.identify_tables import Component, DataFile
from fem_inverse.cases.tasks.mesh import Mesh
from fem_inverse.cases.tasks.model import model_table
from fem_inverse.errors import InputError
from fem_inverse.io.checkpoints import CheckpointLike
from fem_inverse.parallel import inform

_SHOWN = (
    "goal estimate objective control parameter standard_errors mesh_errors nodes kkt_solves "
    "peak_voltage activated_area"
)


def _turns(value: Any) -> Any:
    groups = isinstance(value, list) and all(
        isinstance(group, list) and all(type(index) is int for index in group) for group in value
    )
    if not (isinstance(value, bool) or groups):
        raise ValueError(f"Expected true, false or groups like [[0, 1], [2]], not {spell(value)}.")
    return value


def _or_empty(value: Any, validate: Callable[[Any], Any]) -> Any:
    return value if value == [] else validate(value)


Fraction = Annotated[float, Field(gt=0, le=1)]
Start = Annotated[ParameterValue, WrapValidator(_or_empty)]
Limit = Annotated[Bound, WrapValidator(_or_empty)]


_Model = model_table(
    "adapt",
    '"file.py:function", from a domain to (model, objective, goal); with [data], to a model',
)


class Model(_Model):  # type: ignore[misc, valid-type]
    """A built-in PDE by name, or the user's own in Python."""


class Control(Table):
    """Where the controls start, and how they may move."""

    initial: ByName[Start | None] = about(
        "The start, also by name. Pipette: all positions, then all radii"
    )
    lower: ByName[Limit | None] = about("One bound, or one a control")
    upper: ByName[Limit | None] = about("As lower. Equal bounds hold a control fixed")
    max_step: ByName[Limit | None] = about("The longest step of each control")
    vary: Literal["both", "positions", "sizes"] | None = about("Of the pipette's holes")
    alternate: Annotated[Any, PlainValidator(_turns)] | None = about(
        "Groups of indices to optimise in turn. Pipette: true, for positions and sizes"
    )


class Data(DataFile):
    """Measurements to fit, in place of an objective."""

    file: File = Field(description="A table of x, y, z and u or ux, uy, uz")
    components: list[Component] | None = about('As in ["uy"]; all')
    noise: Positive | str | None = about("Standard deviation: a number or a column")


class Adaptivity(Table):
    """The algorithm, and when it ends."""

    algorithm: Literal["fully-adaptive", "mesh-adaptive", "global"] = Field(
        default="fully-adaptive",
        validation_alias=AliasChoices("method", "algorithm"),
        description="Also called method, as in the other tasks",
    )
    tolerance: Positive | None = about(
        "The error in the goal to reach; of a fit, 0.1 standard errors"
    )
    degree: Annotated[Count, Field(le=3)] | None = about("Of the state; a keyword of model.python")
    weights: Literal["auto", "bubble", "enriched", "patch"] = about("Of the estimate", "auto")
    geometry: str | list[str] | None = about("Formulas that are zero on curved boundaries")
    marking: Fraction | None = about("The share of the error whose cells are refined")
    damping: Fraction | None = about("The length of a Newton step")
    balance: NonNegative | None = about("Iteration error over mesh error at which to refine")
    kkt_tolerance: Positive | None = about("The residual at which Newton's method has converged")
    max_refinements: Natural | None = about("Without a tolerance, the number to make")
    max_unknowns: Count | None = about("Reaching it gives exit status 3")
    max_iterations: Count | None = about("Of Newton steps. Reaching it gives exit status 3")

    excludes: ClassVar = {"method": ("algorithm",), "algorithm": ("method",)}


class Adapt(Task):
    """Find the best control, with an estimate of the error in a goal."""

    model: Model
    mesh: Mesh | None = None
    control: Control = Control()
    data: Data | None = None
    adapt: Adaptivity = Adaptivity()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        physics, control = self.model.physics, self.control
        if self.adapt.tolerance is None and self.adapt.max_refinements is None and not self.data:
            raise ValueError("Add adapt.tolerance for the error in the goal, or max_refinements.")
        if physics and self.data:
            raise ValueError("[data] is fitted by a model of your own. Give model.python.")
        if physics and self.mesh:
            raise ValueError(
                f"The {self.model.name} makes its own mesh. Remove [mesh], and choose among its "
                f"keys in [model]: {', '.join(physics.keys)}."
            )
        if physics and physics.check:
            physics.check(control.written())
        elif control.vary:
            raise ValueError("control.vary is for the pipette. Fix a control by equal bounds.")
        elif control.alternate is True:
            raise ValueError("control.alternate must list groups of controls, as in [[0], [1]].")
        return self

    def check(self, comm: MPI.Intracomm) -> Mapping[str, Any]:
        with user_code(self.model.python):
            result = self._solver(comm)(callback=lambda _: True)
        return {"unknowns": result.unknowns, "controls": len(result.control)}

    def run(self, comm: MPI.Intracomm, checkpoint: CheckpointLike = None) -> Outcome:
        start = time.perf_counter()
        with user_code(self.model.python):
            solve = self._solver(comm)
            setup_time = time.perf_counter() - start
            result = solve(checkpoint=checkpoint)
        summary = result.key_figures()
        shown = {name: summary[name] for name in _SHOWN.split() if name in summary}
        shown["control"] = result.control.tolist()
        mesh = {"mesh": self._mesh.written()} if self.model.python else {}
        return Outcome(result, shown, self.written() | mesh, setup_time)

    @property
    def _mesh(self) -> Mesh:
        return (self.mesh or Mesh()).around(None)

    def _solver(self, comm: MPI.Intracomm) -> Callable[..., Any]:
        """The library call, with all its arguments."""
        keywords = self.control.written() | self.adapt.written()
        if not self.control.alternate:
            keywords.pop("alternate", None)
        if (physics := self.model.physics) is None:
            keywords.pop("degree", None)
            return partial(fi.adapt, *self._own_problem(comm), **keywords)
        keywords = {**physics.defaults, **keywords, **self.model.keywords(), "comm": comm}
        own = inspect.signature(physics.load()).parameters.keys() & keywords.keys()
        problem = physics.load()(**{key: keywords.pop(key) for key in own})
        if hasattr(problem, "design"):
            return partial(problem.design, **keywords)
        if "degree" in keywords:
            raise InputError(f"adapt.degree does not apply to the {self.model.name} model.")
        return partial(fi.adapt, *problem, **keywords)

    def _own_problem(self, comm: MPI.Intracomm) -> Any:
        assert self.model.python is not None
        domain = self._mesh.build(comm)
        inform(comm, "Mesh: %s", domain)
        options = (self.model.options or {}) | self.adapt.given("degree")
        problem = load_function(self.model.python)(domain, options)
        if self.data:
            if not isinstance(problem, fi.Model):
                raise InputError(f"With [data], {self.model.python} must return just a Model.")
            keywords = {"dim": domain.mesh.geometry.dim} | self.data.given(*Data.model_fields)
            keywords |= {"quality": self.data.limits}
            return problem, fi.read_points(keywords.pop("file"), comm=comm, **keywords)
        require_problem(
            problem,
            self.model.python,
            "(model, objective, goal): a fem_inverse.Model and two functions of (u, q), of which "
            "one may be None",
        )
        return problem
