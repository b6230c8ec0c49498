"""The "sensors" task: from its tables to sensitivities, and to one call of `place_sensors`."""

import time
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from mpi4py import MPI
from pydantic import PlainValidator, ValidationInfo, model_validator

import fem_inverse as fi
from fem_inverse.cases.python_model import load_function, user_code
from fem_inverse.cases.schema import (
    Count,
    File,
    Finder,
    Natural,
    NonNegative,
    Options,
    ParameterValue,
    Positive,
    Table,
    about,
    is_number,
)
from fem_inverse.cases.source import spell
from fem_inverse.cases.task import Outcome, Task
from fem_inverse.cases.tasks.identify_posterior import Prior
from fem_inverse.cases.tasks.identify_tables import Component
from fem_inverse.cases.tasks.mesh import Mesh
from fem_inverse.cases.tasks.model import model_table, rows
from fem_inverse.errors import InputError
from fem_inverse.io.checkpoints import CheckpointLike
from fem_inverse.parallel import inform

_OF_NUMBERS, _OF_A_FIELD = ("parameters", "names"), ("modes", "prior_scale")
_SHOWN = (
    *("objective", "gap", "mass", "support", "clusters", "cost_threshold", "efficiency"),
    *("prior_variance", "variance", "chosen"),
)


def _numbers(value: Any) -> bool:
    return isinstance(value, list) and all(is_number(v) or _numbers(v) for v in value)


def _numbers_or_file(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str):
        assert isinstance(info.context, Finder)
        return str(info.context.find(value))
    if not (_numbers(value) or is_number(value)):
        raise ValueError(f"Expected a list of finite numbers, or a file, not {spell(value)}.")
    return value


def _modes(value: Any) -> Any:
    counted = type(value) is int and 1 <= value <= 40
    if not (counted or (isinstance(value, list) and value)):
        raise ValueError(f"Expected a count from 1 to 40, or formulas, not {spell(value)}.")
    return value


def _place(value: Any) -> Any:
    names = isinstance(value, list) and value and all(isinstance(v, str) for v in value)
    if not (isinstance(value, str) or names):
        raise ValueError(f'Expected names, or a condition such as "x < 1", not {spell(value)}.')
    return value


NumbersOrFile = Annotated[Any, PlainValidator(_numbers_or_file)]
Place = Annotated[Any, PlainValidator(_place)]


_Model = model_table("sensors", '"file.py:function", of a domain; it may give a list', "matrix")


class Model(_Model):  # type: ignore[misc, valid-type]
    """A built-in model, the user's own, or a matrix of sensitivities."""

    file: File | None = about("The matrix: a row a candidate")
    parameters: ParameterValue | None = about("The best guess to design at")
    modes: Annotated[Any, PlainValidator(_modes)] | None = about(
        "N for N x N sine modes of a field, or a list of formulas"
    )
    prior_scale: NonNegative | None = about("Of the sine modes' smoothness prior")
    names: list[str] | None = about("What to call the parameters")

    own_keys: ClassVar = {
        name: (*(_OF_A_FIELD if "modes" in row.defaults else _OF_NUMBERS), *row.keys)
        for name, row in rows("sensors").items()
    } | {"matrix": ("file",), "python": ("options", "modes", *_OF_NUMBERS)}

    def value(self, key: str) -> Any:
        """What the case gives, or else the default of the built-in model."""
        return ((self.physics.defaults if self.physics else {}) | self.given(key)).get(key)

    @model_validator(mode="after")
    def _sufficient(self) -> Self:
        if self.name == "matrix" and self.file is None:
            raise ValueError("Add 'file'.")
        if self.prior_scale and isinstance(self.modes, list):
            raise ValueError("prior_scale is for sine modes. Give design.prior instead.")
        return self


class Candidates(Table):
    """Where a sensor may stand, and what it measures. By default, at any node."""

    region: Place | None = about('Names of regions or boundaries, or "x < 1"')
    file: File | None = about("A table of points: x, y, z")
    component: Component | None = about("Of a vector state")
    components: list[int | str] | Literal["all"] | None = about("Those that each sensor reads")
    times: list[float] | None = about("When each is read, for a model in time; at the end")
    among: Literal["places", "cases", "times"] | None = about("What is chosen; the first")

    excludes: ClassVar = {
        "region": ("file",),
        "file": ("region",),
        "component": ("components",),
        "components": ("component",),
    }


class Design(Table):
    """What is to be minimised, and what is done with the result."""

    criterion: Literal["A", "D", "determinant", "E", "prediction"] = "A"
    budget: Positive | None = about("The sum of all weights")
    cost: Positive | None = about("The price of a unit of weight")
    prices: list[Positive] | str | None = about("Of a unit of weight: a formula, or one for each")
    goal: str | None = about("For a field, the region or condition whose mean matters")
    transform: Literal["log"] | None = about("If [prior] is that of the logarithm")
    weights: NumbersOrFile | None = about("W, its diagonal, or a file with either")
    power: Count | None = about("The p of the smoothed E-criterion; 8")
    region: Place | None = about("Where to predict; the whole mesh")
    prior: NumbersOrFile | None = about("An inverse covariance, as for weights")
    existing: NumbersOrFile | None = about("Sensors in place: points or a file")
    compare: NumbersOrFile | None = about("Sensors to evaluate, as for existing")
    sensors: Count | None = about("Round to this many equal sensors")
    repeats: bool | None = about("Whether a candidate may get several of those; true")
    cluster_radius: NonNegative | None = about("Merge points this close")

    excludes: ClassVar = {"budget": ("cost",), "cost": ("budget",)}

    @model_validator(mode="after")
    def _priced(self) -> Self:
        if self.cost is None and self.budget is None:
            raise ValueError("Add either cost or budget.")
        return self


class Solver(Table):
    """The algorithm."""

    method: Literal["multi-pdap", "pdap", "gcg", "spinat", "path-following"] = "multi-pdap"
    prune: bool | None = about("Remove needless points in gcg and spinat")
    initial: NumbersOrFile | None = about("A first design: points or a file")
    tolerance: NonNegative = about("The gap to stop at", 1e-9)
    max_iterations: Natural | None = about("Reaching it gives exit status 3")
    options: Options | None = about("Further keywords of the method")


class Sensors(Task):
    """Find where to measure."""

    model: Model
    mesh: Mesh | None = None
    candidates: Candidates | None = None
    prior: Prior | None = None
    design: Design
    solver: Solver = Solver()

    @model_validator(mode="after")
    def _meshless(self) -> Self:
        if self.model.file and (self.mesh or self.candidates):
            raise ValueError("A matrix has no [mesh] or [candidates]: its rows are the candidates.")
        model, own = self.model, self.model.own_keys[self.model.name or "python"]
        if self.prior and (model.given("file", "modes", "prior_scale") or self.design.prior):
            raise ValueError(
                "[prior] takes the place of design.prior, model.modes and model.prior_scale, and "
                "is not for a matrix."
            )
        if "parameters" in own and model.value("parameters") is None and not self.prior:
            raise ValueError("Add 'parameters' to [model], or a [prior].")
        return self

    def check(self, comm: MPI.Intracomm) -> Mapping[str, Any]:
        with user_code(self.model.python):
            keywords: Any = self._keywords(comm) | {"max_iterations": 0, "sensors": None}
            table = fi.place_sensors(**keywords | self._subject(comm)).sensitivities
        return dict(zip(("candidates", "parameters"), table.shape, strict=True))

    def run(self, comm: MPI.Intracomm, checkpoint: CheckpointLike = None) -> Outcome:
        start = time.perf_counter()
        with user_code(self.model.python):
            keywords = self._keywords(comm) | self._subject(comm)
            setup_time = time.perf_counter() - start
            result = fi.place_sensors(**keywords)
        summary = result.key_figures()
        shown = {name: summary[name] for name in _SHOWN if summary.get(name) is not None}
        mesh = {} if self.model.file else {"mesh": self._mesh.written()}
        return Outcome(result, shown, self.written() | mesh, setup_time)

    @property
    def _mesh(self) -> Mesh:
        mesh = self.mesh or Mesh()
        if self.model.physics and mesh.file is None:
            mesh = mesh.model_copy(update={**self.model.physics.mesh, **mesh.written()})
        return mesh.around(None)

    def _subject(self, comm: MPI.Intracomm) -> dict[str, Any]:
        """The keywords that say what is measured, and of which model."""
        model, places = self.model, self.candidates or Candidates()
        if model.file is not None:
            return {"model": fi.read_sensitivities(model.file, comm=comm)}
        from fem_inverse.physics.log_diffusion import sine_modes

        points = None if places.file is None else fi.read_layout(places.file, comm=comm).points
        if places.file is not None and points is None:
            raise InputError(f"{places.file} needs the columns x and y of the candidates.")
        domain = self._mesh.build(comm)
        inform(comm, "Mesh: %s", domain)
        if model.python is not None:
            built = load_function(model.python, fi.Model, or_list=True)(domain, model.options or {})
        else:
            built = model.physics.load()(domain, **model.keywords())
        modes, parameters = model.value("modes"), model.value("parameters")
        found = places.given("times", "among") | {"model": built, "names": model.names}
        found["candidates"] = places.region or points
        found["components"] = places.components or places.component
        if self.prior:
            first = built if isinstance(built, fi.Model) else built[0]
            priors = self.prior.of(first)
            prior = priors if first.parameters.named else next(iter(priors.values()))
            return found | {"parameter": model.parameters, "prior": prior}
        return found | {
            "parameter": 0.0 if parameters is None else parameters,
            "modes": sine_modes(modes) if isinstance(modes, int) else modes,
        }

    def _keywords(self, comm: MPI.Intracomm) -> dict[str, Any]:
        from fem_inverse.sensors.sensitivities import read_matrix

        keywords = self.design.written() | self.solver.written()
        for key in ("weights", "prior"):
            if isinstance(keywords.get(key), str):
                keywords[key] = read_matrix(keywords[key], comm).squeeze()
        for key in ("existing", "compare", "initial"):
            if isinstance(keywords.get(key), str):
                keywords[key] = fi.read_layout(keywords[key], comm=comm)
        other = keywords.get("compare")
        if isinstance(other, fi.Layout) and other.points is not None and all(other.weights == 1):
            keywords["compare"] = other.points  # which then share the design's mass
        if self.model.prior_scale and isinstance(modes := self.model.value("modes"), int):
            from fem_inverse.physics.log_diffusion import sine_prior

            if "prior" in keywords:
                raise InputError("model.prior_scale and design.prior exclude each other.")
            keywords["prior"] = sine_prior(modes, self.model.prior_scale)
        return keywords
