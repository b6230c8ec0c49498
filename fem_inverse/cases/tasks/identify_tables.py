"""The tables of an "identify" case."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    create_model,
    field_validator,
    model_validator,
)

from fem_inverse.arrays import AXES
from fem_inverse.cases.schema import (
    ByName,
    Count,
    File,
    Natural,
    NonNegative,
    Options,
    ParameterValue,
    Positive,
    SeveralFiles,
    Table,
    about,
    complaint,
    is_number,
    readable,
)
from fem_inverse.cases.source import spell
from fem_inverse.cases.tasks.mesh import Counts, Refinements
from fem_inverse.cases.tasks.model import fields, model_table, rivals, rows
from fem_inverse.cases.tasks.optimizer import Optimizer, Unknown
from fem_inverse.errors import require_choice
from fem_inverse.optimize.methods import METHODS

if TYPE_CHECKING:
    from fem_inverse.io.points.reading import Request

MAX_POINTS = 50_000_000
READING = (
    "imaginary",
    "conjugate",
    "columns",
    "weights",
    "dialect",
    "frame",
    "dim",
    "axes",
    "mask",
    "scale",
    "flip",
    "shift",
)
_SIMULATING = "truth", "refine", "points", "uniform_noise", "seed"
OFFSETS = "rigid_motion", "slice_offsets"


def _dialect(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str):
        raise ValueError(f"Expected a name or a TOML file in quotes, not {spell(value)}.")
    return readable().func(value, info) if value.lower().endswith(".toml") else value  # type: ignore[call-arg]


def _frame(value: Any) -> Any:
    if not (isinstance(value, str) or is_number(value)):
        raise ValueError(f'Expected a number, or a text such as "t=2", not {spell(value)}.')
    return value


def _flip(value: Any) -> Any:
    if not (isinstance(value, str | list) and all(axis in AXES for axis in value)):
        raise ValueError(f'Expected axes, such as "y" or ["y", "z"], not {spell(value)}.')
    return value


def _noise(value: Any) -> Any:
    if not (isinstance(value, str) or (is_number(value) and value >= 0)):
        raise ValueError(f"Expected a standard deviation or a column's name, not {spell(value)}.")
    return value


def _weight(value: Any) -> Any:
    rules = ("discrepancy", "l-curve")
    if isinstance(value, str) and value[:1].isalpha():
        require_choice("rule for the weight", value, rules)
    elif not (is_number(value) and value >= 0):
        raise ValueError(
            f'Expected a number of at least 0, "discrepancy" or "l-curve", not {spell(value)}.'
        )
    return value


def _scale(value: Any) -> Any:
    sizes = value if isinstance(value, list) else [value]
    if not all(is_number(size) and size > 0 for size in sizes):
        raise ValueError(f"Expected a positive number or a list of them, not {spell(value)}.")
    return [*map(float, value)] if isinstance(value, list) else value


def _component(value: Any) -> Any:
    if not (isinstance(value, str) or (type(value) is int and value >= 0)):
        raise ValueError(f'Expected a name such as "uy" or a number from 0, not {spell(value)}.')
    return value


def _direction(value: Any) -> Any:
    vector = isinstance(value, list) and all(map(is_number, value)) and any(value)
    if not (vector or value in AXES):
        raise ValueError(f'Expected "x", "y", "z" or a vector such as [1, 1], not {spell(value)}.')
    return value


def _slices(value: Any) -> Any:
    return value if isinstance(value, bool) else _direction(value)


Component = Annotated[Any, AfterValidator(_component)]

Methods: Any = Literal[(*METHODS, "helmholtz")]

_PDES = rows("identify")
_LOADS = {pde: {n: key for n, key in row.keys.items() if key.load} for pde, row in _PDES.items()}

_Model = model_table("identify", '"file.py:function", of a domain, in place of name')


class Model(_Model):  # type: ignore[misc, valid-type]
    """A built-in PDE by name, or the user's own in Python."""


Loads: Any = create_model("Loads", __base__=Table, options=(Options | None, None), **fields(_LOADS))
Conditions: Any = create_model(
    "Conditions", __base__=Table, **fields({pde: row.boundary for pde, row in _PDES.items()})
)


class Boundary(Conditions):
    """The one condition on a named boundary."""

    excludes: ClassVar = rivals(*([*row.boundary] for row in _PDES.values()))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.written():
            raise ValueError(f"Give one of {', '.join(self.annotations())}, or remove the table.")
        return self


class Quality(Table):
    """Rows whose `column` is below `min` or above `max` are dropped."""

    column: str = Field(description="A measure of each row's quality")
    min: float | None = about("Rows below it are dropped")
    max: float | None = about("Rows above it are dropped")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("Give min, max or both.")
        return self


class Times(Table):
    """Times at equal distances."""

    first: float = Field(description="The first of them")
    step: Positive = Field(description="From one to the next")
    count: Annotated[Count, Field(le=10**6)] = Field(description="How many")


def _times(value: Any) -> Any:
    if isinstance(value, dict):
        try:
            return Times.model_validate(value).written()
        except ValidationError as failure:
            raise ValueError(": ".join(complaint(Times, failure))) from None
    if not (isinstance(value, list) and value and all(map(is_number, value))):
        raise ValueError(f"Expected a list of times, or first, step and count; not {spell(value)}.")
    return value


class DataFile(Table):
    """The keys that say how to read a file of points."""

    file: File | None = about(
        "A table of x, y, z and u or ux, uy, uz; an export, an image or a field"
    )
    columns: dict[str, str] | None = about('The file\'s names for them, as in { ux = "u" }')
    dialect: Annotated[Any, PlainValidator(_dialect)] | None = about(
        "The program that wrote it, or a TOML file that describes that; found from the file"
    )
    frame: Annotated[Any, AfterValidator(_frame)] | None = about(
        'One of several, as "t=2", 2 or "last"'
    )
    dim: Annotated[Count, Field(le=3)] | None = about("How many coordinates to use; the mesh's")
    axes: str | None = about('How the arrays of a grid run, as "zyx"')
    mask: File | None = about("An image. Points where it is 0 are dropped")
    scale: Annotated[Any, AfterValidator(_scale)] | None = about(
        "Multiplies coordinates and vectors, not scalars: a number, or one for each axis"
    )
    flip: Annotated[Any, AfterValidator(_flip)] | None = about(
        'The axes to reverse, as "y" or ["y", "z"]'
    )
    shift: list[float] | None = about("Added to the coordinates, after scale and flip")
    quality: Quality | None = None
    weights: str | None = about("The column with each row's weight")

    @property
    def limits(self) -> tuple[str, float | None, float | None] | None:
        """`quality`, as `read_points` takes it."""
        return (own.column, own.min, own.max) if (own := self.quality) else None


class Measurement(DataFile):
    """The keys of [data] that a load case may replace."""

    files: SeveralFiles | None = about(
        'Or one for each of times: a list, or a pattern as "u_*.csv"'
    )
    times: Annotated[Any, AfterValidator(_times)] | None = about(
        "Of those files, of one's frames, or to simulate. A list, or { first, step, count }"
    )
    imaginary: File | None = about("A second file like the first, with the imaginary parts")
    conjugate: bool | None = about("For complex data that follow exp(-i omega t)")
    rigid_motion: bool | None = about("Fit a translation and a small rotation of the specimen too")
    slice_offsets: Annotated[Any, AfterValidator(_slices)] | None = about(
        'Fit an offset for each slice and component too: true, their axis as "z", or their normal'
    )
    components: Annotated[list[Component], Field(min_length=1)] | None = about(
        'As in ["uy"] or [0, 1, 2]; all but a pressure'
    )
    noise: Annotated[Any, AfterValidator(_noise)] | None = about(
        'Standard deviation: a number, a column, or with a prior "evidence". Simulated data get it'
    )
    points: Counts | None = about("Pixels to simulate along each axis; else the whole field")
    uniform_noise: NonNegative | None = about(
        "Half width of simulated noise, relative to the largest u"
    )
    seed: Natural | None = about("Of simulated noise; 0")
    excludes: ClassVar[Mapping[str, Sequence[str]]] = {
        "file": ("files", *_SIMULATING),
        "files": ("file", *_SIMULATING),
        "truth": ("file", "files", "quality", *READING),
        "noise": ("uniform_noise",),
        "uniform_noise": ("noise",),
    }

    def request(self, **defaults: Any) -> "Request":
        """How to read the file."""
        from fem_inverse.io.points.reading import Request

        given = self.given("components", "noise", *READING)
        return Request(quality=self.limits, times=self.reading_times(), **defaults | given)

    def reading_times(self) -> list[float] | None:
        if not isinstance(own := self.times, dict):
            return own
        return [own["first"] + k * own["step"] for k in range(own["count"])]

    @field_validator("points")
    @classmethod
    def _not_too_many(cls, counts: list[int]) -> list[int]:
        if prod(counts) > MAX_POINTS:
            raise ValueError(f"This makes {prod(counts):,} points. Use at most {MAX_POINTS:,}.")
        return counts


class Data(Measurement):
    """Measurements from a file, or simulated from a true parameter, and how to compare them."""

    truth: ByName[ParameterValue | None] = about(
        "The parameter to simulate data from, in place of file"
    )
    refine: Refinements | None = about(
        "Of the mesh that simulates; 1. With 0 the result is flattered"
    )
    loss: Literal["squared", "huber"] | None = about("By default the first")
    huber_width: Positive | None = about("The residual at which the Huber loss turns linear")

    @classmethod
    def displaced(cls, key: str, value: object, table: Mapping[str, Any]) -> Sequence[str]:
        if key == "truth" and isinstance(table.get("noise"), str):
            return (*cls.excludes[key], "noise")
        if key == "loss" and value != "huber":
            return ("huber_width",)
        return super().displaced(key, value, table)

    def replaced(self, own: Measurement) -> Self:
        """This table with the keys of a load case in place of its own and of their rivals."""
        rivals = (rival for key in own.written() for rival in self.excludes.get(key, ()))
        cleared = {rival: None for rival in rivals if rival != "truth"}
        cleared |= {"imaginary": None} if own.file else {}
        return self.model_copy(update=cleared | own.given(*own.written()))


class Reaction(Table):
    """The total force that a grip exerts on the body."""

    boundary: str = Field(description="Its name. It must be held in that direction")
    component: Annotated[Any, AfterValidator(_direction)] | None = about(
        '"x", "y", "z" or a direction; none for the flux of a scalar'
    )
    value: float | None = about("Positive along that direction. Left out if data are simulated")
    noise: Positive | None = about("Its standard deviation. Needed if the data have one")


class LoadCase(Loads):
    """One of several experiments on the same body. What it leaves out comes from the top level."""

    boundary: dict[str, Boundary] | None = None
    data: Measurement = Measurement()
    reactions: list[Reaction] | None = None


def _has_field(space: Any) -> bool:
    return "field" in (space.values() if isinstance(space, dict) else [space or "field"])


class Parameter(Unknown):
    """The unknown."""

    initial: ByName[ParameterValue | None] = about(
        "A formula, a list for a few numbers, or a table of those by name. Its names choose the "
        "unknowns of a built-in model. Harmonic waves and a prior need none"
    )
    space: ByName[Literal["field", "constant", "regions"] | None] = about(
        "Of a built-in model: a field, one number, or a number for each region. Also by name"
    )
    degree: Annotated[Natural, Field(le=6)] | None = about("Of the field; 1")

    @classmethod
    def displaced(cls, key: str, value: object, table: Mapping[str, Any]) -> Sequence[str]:
        return ("degree",) if key == "space" and not _has_field(value) else ()

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.degree is not None and not _has_field(self.space):
            raise ValueError(f"With space = {spell(self.space)} there is no degree. Remove it.")
        return self


class Regularization(Table):
    """The penalty on the parameter. Each key also takes a table by name."""

    kind: ByName[Literal["h1", "l2", "tv"] | None] = about("h1 for a field, l2 for a few numbers")
    weight: ByName[Annotated[Any, AfterValidator(_weight)] | None] = about(
        'A number, "discrepancy" (so if the noise is known) or "l-curve"; 0 for a few numbers'
    )
    reference: ByName[ParameterValue | None] = about(
        "What the penalty measures from; initial for l2, else 0"
    )
    tv_epsilon: ByName[Positive | None] = about("The slope below which total variation is smoothed")
    scale: ByName[Annotated[Any, AfterValidator(_scale)] | None] = about(
        "The typical size of each component or named parameter, if their units differ"
    )

    @classmethod
    def displaced(cls, key: str, value: object, table: Mapping[str, Any]) -> Sequence[str]:
        kinds = value.values() if isinstance(value, dict) else [value]
        return ("tv_epsilon",) if key == "kind" and "tv" not in kinds else ()


class Solver(Optimizer):
    """The objective, the optimiser and the linear solver."""

    method: Methods | None = about("By default the first. The last inverts waves directly")
    objective: Literal["ols", "mols", "eols", "ee"] | None = about(
        "ols; the others need the whole field, and are biased by noise"
    )
    continuation: bool | None = about("Start from coarser meshes, or for waves a direct fit; true")
