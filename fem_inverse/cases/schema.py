"""What the settings of every task are made of: tables, kinds of value, and their complaints."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, TypeVar, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    WrapValidator,
    model_validator,
)

from fem_inverse.cases.source import TypedText, spell
from fem_inverse.environment import shipped
from fem_inverse.errors import unknown
from fem_inverse.io.formulas import Formula
from fem_inverse.io.text import file_and_part, matching


class Table(BaseModel):
    """A TOML table with known keys. A key that is not given is None, and the library decides."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    excludes: ClassVar[Mapping[str, Sequence[str]]] = {}
    """For a key, those that cannot stand beside it. Dotted names reach into inner tables."""

    @classmethod
    def displaced(cls, key: str, value: object, table: Mapping[str, Any]) -> Sequence[str]:
        """The keys that must leave `table` when `key` is set to `value`."""
        return cls.excludes.get(key, ())

    @classmethod
    def annotations(cls) -> dict[str, Any]:
        """The type of each key, by its name in the file."""
        return {entry.alias or name: entry.annotation for name, entry in cls.model_fields.items()}

    def written(self) -> dict[str, Any]:
        """The table as plain TOML values."""
        return self.model_dump(by_alias=True, exclude_none=True)

    def given(self, *names: str) -> dict[str, Any]:
        """Those of the named attributes that have a value, as keywords for a library call."""
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    @model_validator(mode="after")
    def _refuse_rivals(self) -> Self:
        table = self.written()
        for key, rivals in self.excludes.items():
            for rival in rivals:
                if _holds(table, key) and _holds(table, rival):
                    raise ValueError(f"'{key}' and '{rival}' exclude each other. Remove one.")
        return self


def _holds(table: Any, dotted: str) -> bool:
    for name in dotted.split("."):
        if not isinstance(table, dict) or name not in table:
            return False
        table = table[name]
    return True


def about(meaning: str, default: Any = None) -> Any:
    """A key's default, with its meaning for the page of case keys."""
    return Field(default, description=meaning)


def is_table(kind: Any) -> bool:
    """Whether the annotation is a `Table` class."""
    return isinstance(kind, type) and issubclass(kind, Table)


def inside(kind: Any, name: str | int) -> Any:
    """The annotation of the entry `name` in a value of type `kind`, or None if it is unknown."""
    if is_table(kind):
        entry = kind.annotations().get(name)
    elif get_origin(kind) in (dict, list):
        entry = get_args(kind)[-1]
    else:
        return None
    return get_args(entry)[0] if type(None) in get_args(entry) else entry


@dataclass
class Finder:
    """Finds the files that a case names, and remembers each by its spelling there."""

    folder: Path
    found: dict[str, Path] = field(default_factory=dict)
    patterns: dict[str, list[str]] = field(default_factory=dict)
    """For each pattern, the spellings in `found` of the files that it matches."""

    def find(self, text: str, *, among: str | None = None) -> Path:
        """The file at `text`, or else the one of that bare name in the shipped folder `among`."""
        start = Path.cwd() if isinstance(text, TypedText) else self.folder
        spellings = (text, text.replace("\\", "/"))
        try:
            paths = [(start / Path(name).expanduser()).resolve() for name in spellings]
            if among and Path(text).name == text:
                paths.append(shipped(among) / text)
            path = next((path for path in paths if path.is_file()), None)
            if path is None:
                raise ValueError(_absence(paths, start))
            path.open("rb").close()
        except (OSError, RuntimeError) as error:
            raise ValueError(f"Cannot read '{text}': {error}.") from None
        self.found[text] = path
        return path


def _absence(tried: Sequence[Path], start: Path) -> str:
    path = tried[0]
    if path.is_dir():
        return f"{path} is a folder. Name a file."
    neighbours = [entry.name for place in tried for entry in place.parent.glob("*")]
    close = get_close_matches(path.name, neighbours, n=1)
    cure = f"Did you mean '{close[0]}'?" if close else f"A relative path starts from {start}."
    return f"The file {path} does not exist. {cure}"


def readable(among: str | None = None) -> PlainValidator:
    """Validate the path of a readable file, and make it absolute."""

    def find(value: object, info: ValidationInfo) -> str:
        if not isinstance(value, str):
            raise ValueError(f"Expected a path in quotes, not {spell(value)}.")
        assert isinstance(info.context, Finder)
        part = file_and_part(value)[1]
        ending = f"#{part}" if part else ""
        name = type(value)(value.removesuffix(ending))  # typed text starts from another folder
        return f"{info.context.find(name, among=among)}{ending}"

    return PlainValidator(find)


def _several(value: object, info: ValidationInfo) -> list[str]:
    """Validate a list of paths, or a pattern."""
    assert isinstance(info.context, Finder)
    if isinstance(value, str):
        start = Path.cwd() if isinstance(value, TypedText) else info.context.folder
        if not (names := matching(value.replace("\\", "/"), start)):
            raise ValueError(f"No file matches '{value}'. A relative path starts from {start}.")
        info.context.patterns[value] = names
        value = [type(value)(name) for name in names]
    if not isinstance(value, list) or not value:
        raise ValueError(f"Expected a list of paths, or a pattern, not {spell(value)}.")
    return [readable().func(entry, info) for entry in value]  # type: ignore[call-arg]


SeveralFiles = Annotated[list[str], PlainValidator(_several)]


def is_number(value: Any) -> bool:
    """Whether the value is a finite number. TOML's true and false are not numbers."""
    return type(value) in (int, float) and abs(value) < 1e308


def formula(value: Any) -> Any:
    """Validate a number, or a formula in the coordinates."""
    if isinstance(value, str):
        Formula(value)
    elif not is_number(value):
        raise ValueError(f"Expected a finite number or a formula in quotes, not {spell(value)}.")
    return value


def named_formula(value: Any) -> Any:
    """Validate a formula that may hold further names. Who knows those checks them."""
    if not isinstance(value, str):
        return formula(value)
    Formula(value, words_in(value))
    return value


def words_in(value: Any) -> list[str]:
    """The names in a formula, but those of functions."""
    return re.findall(r"\b[A-Za-z_]\w*\b(?!\s*\()", value) if isinstance(value, str) else []


def formula_or(word: str) -> Callable[[Any], Any]:
    """A validator of a number, a formula or the given word."""
    return lambda value: value if value == word else formula(value)


def _parameter_value(value: Any) -> Any:
    if not isinstance(value, list):
        return formula(value)
    if not value or not all(map(is_number, value)):
        raise ValueError(f"Expected a list of finite numbers, not {spell(value)}.")
    return value


def _bound(value: Any) -> Any:
    entries = value if isinstance(value, list) else [value]
    finite = [0 if entry in (math.inf, -math.inf) else entry for entry in entries]
    _parameter_value(finite if isinstance(value, list) else finite[0])
    return value


def _by_name(value: Any, validate: Callable[[Any], Any]) -> Any:
    if not isinstance(value, dict):
        return validate(value)
    if not value:
        raise ValueError("This table is empty. Give a value, or one for each name.")
    found = {}
    for name, entry in value.items():
        try:
            found[name] = _by_name(entry, validate)
        except ValidationError as failure:
            raise ValueError(f"For '{name}': {complaint(Table, failure)[1]}") from None
    return found


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _refuse_nan(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        raise ValueError("nan is not a value. Give a number.")
    if isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            _refuse_nan(entry)
    return value


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Natural = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_whole)]
Count = Annotated[int, Field(ge=1, lt=2**31), BeforeValidator(_whole)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
File = Annotated[str, readable()]
Expression = Annotated[Any, AfterValidator(formula)]
NamedExpression = Annotated[Any, AfterValidator(named_formula)]
ParameterValue = Annotated[Any, AfterValidator(_parameter_value)]
Bound = Annotated[Any, AfterValidator(_bound)]
Options = Annotated[dict[str, Any], AfterValidator(_refuse_nan)]
T = TypeVar("T")
ByName = Annotated[T, WrapValidator(_by_name), PlainSerializer(lambda value: value)]
"""One value for all parameters, or a table by name. A region's name may follow a parameter's."""

_BRANCH = re.compile(r"int|float|str|bool|constrained-\w+|[\w-]+\[.*\]")
_EXPECTED = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "finite_number": "a finite number",
    "float_type": "a number",
    "greater_than": "more than {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "int_type": "a whole number",
    "less_than": "less than {lt:g}",
    "less_than_equal": "at most {le:g}",
    "list_type": "a list in square brackets",
    "model_type": "a table",
    "string_type": "text in quotes",
    "too_long": "at most {max_length} entries",
    "too_short": "at least {min_length} entries",
}


def complaint(schema: type[Table], failure: ValidationError) -> tuple[str, str]:
    """The dotted key and the message of the first mistake. A misspelt key comes before others."""
    errors = [(_key_at(schema, error["loc"]), error) for error in failure.errors()]
    place, error = min(errors, key=lambda pair: pair[1]["type"] != "extra_forbidden")
    if error["type"].endswith("_type"):  # Another branch of a union may take a value of that type.
        inner = (pair for pair in errors if pair[0][: len(place)] == place)
        place, error = min(inner, key=lambda p: p[0] == place and p[1]["type"].endswith("_type"))
    kind, context = error["type"], error.get("ctx", {})
    if kind == "extra_forbidden":
        message = _unknown_key(schema, place)
    elif kind == "missing":
        message = "This is required, and missing. Add it."
    elif kind == "literal_error":
        message = str(unknown("value", error["input"], re.findall("'(.*?)'", context["expected"])))
    elif kind == "value_error":
        message = str(context["error"])
    elif kind in _EXPECTED:
        message = f"Expected {_EXPECTED[kind].format(**context)}, not {spell(error['input'])}."
    else:
        message = f"{error['msg']}, not {spell(error['input'])}."
    return ".".join(map(str, place)), message


def _key_at(schema: type[Table], location: Sequence[str | int]) -> list[str | int]:
    """Pydantic's location of an error, without its names for the branches of unions."""
    kind: Any = schema
    key = []
    for step in location:
        if is_table(kind) or get_origin(kind) is dict or not _BRANCH.fullmatch(str(step)):
            key.append(step)
            kind = inside(kind, step)
    return key


def _unknown_key(schema: type[Table], place: Sequence[str | int]) -> str:
    *tables, name = place
    table: Any = schema
    for step in tables:
        table = inside(table, step)
    homes = sorted((home for home, key in _keys(schema) if key == name), key=lambda h: h.count("."))
    message = str(unknown("key", name, table.annotations()))
    if not homes:
        return message
    nearest = [home for home in homes if home.count(".") == homes[0].count(".")]
    where = " or ".join(f"in [{home[1:]}]" if home else "above the first table" for home in nearest)
    choices = ", ".join(table.annotations())
    return f"Unknown key '{name}' here: it belongs {where}. Here, choose from: {choices}."


def _keys(kind: Any, home: str = "") -> Iterator[tuple[str, str]]:
    """Every key of the schema, after the dotted name of the table that holds it."""
    if is_table(kind):
        for key in kind.annotations():
            yield home, key
            yield from _keys(inside(kind, key), f"{home}.{key}")
    elif get_origin(kind) in (dict, list):
        yield from _keys(inside(kind, 0), home + (".NAME" if get_origin(kind) is dict else ".N"))
