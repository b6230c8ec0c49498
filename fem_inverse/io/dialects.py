"""The dialects in which programs write their exports. ``dialects.toml`` lists those we know."""

import operator
import os
import re
import tomllib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from fem_inverse.arrays import AXES
from fem_inverse.errors import InputError, unknown
from fem_inverse.io.failures import naming
from fem_inverse.io.text import File, expanded, read_text

type DialectLike = File | None

VECTOR = ("ux", "uy", "uz")
HEAD = 50_000  # characters, in which a signature is looked for
_COMPARISON = re.compile(r"(.+?)\s*(==|!=|<=|>=|<|>)\s*([-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)")
_OPERATORS = {"==": "eq", "!=": "ne", "<=": "le", ">=": "ge", "<": "lt", ">": "gt"}
_PATTERNS = "signature", "header", "name", "rows", "skip", "end", "frame", "refuse"


class Comparison(NamedTuple):
    column: str
    holds: Callable[[Any, float], Any]
    number: float
    text: str


@dataclass(frozen=True)
class Dialect:
    """One table of a file of dialects. Patterns are regular expressions."""

    title: str = ""
    signature: str = ""
    needs: Sequence[Sequence[str]] = ()
    header: str = ""
    name: Sequence[str] = ()
    names: Sequence[Sequence[str]] = ()
    rows: str = ""
    skip: str = ""
    end: str = ""
    frame: Sequence[str] = ()
    refuse: Mapping[str, str] = field(default_factory=dict)
    unit_of_coordinates: str = ""
    unit_of_values: str = ""
    columns: Sequence[Mapping[str, str]] = ()
    invalid: Sequence[str] = ()
    sentinels: Sequence[float] = ()
    note: str = ""
    written: "Dialect | None" = None  # as the user wrote it, if it is not built in

    def require_fit(self, names: Collection[str], text: str) -> None:
        """Refuse a user's dialect that names what the file does not have."""
        if (own := self.written) is None:
            return
        lower = [name.casefold() for name in names]
        absent = [rule[0].column for rule in own.rules() if rule[0].column.casefold() not in lower]
        if own.columns and not any({*each.values()} <= {*names} for each in own.columns):
            absent += [
                name for key, name in own.columns[0].items() if name not in names and key[-1] != "z"
            ]
        for name in absent:
            raise unknown(f"column of the dialect {self.title}:", name, names)
        for key in "unit_of_coordinates", "unit_of_values":
            if "(" in (pattern := getattr(own, key)) and not re.search(pattern, text, re.M):
                raise InputError(f"{key} of the dialect {self.title} finds no unit. Correct it.")

    def rules(self) -> list[list[Comparison]]:
        """A row is invalid if all comparisons of one rule hold."""
        return [[*map(_comparison, rule.split(" and "))] for rule in self.invalid]

    def units(self, text: str = "") -> dict[str, str]:
        """By column, the units that the dialect knows, or finds in the file's text."""
        found: dict[str, str] = {}
        for given, roles, usual in (
            (self.unit_of_coordinates, AXES, AXES),
            (self.unit_of_values, (*VECTOR, "u"), (*VECTOR, *"uvw")),
        ):
            match = re.search(given, text[:HEAD], re.M) if "(" in given else None
            if unit := match[1] if match else "" if "(" in given else given:
                names = [own[role] for own in self.columns for role in roles if role in own]
                found |= dict.fromkeys(names or usual, unit)
        return found


PLAIN = Dialect("plain")


def named(choice: DialectLike) -> Dialect | None:
    """The dialect of that name, or the one in that TOML file. None leaves it to be found."""
    if choice is None:
        return None
    if not isinstance(choice, str | os.PathLike):
        raise InputError(f"dialect must be a name, or the path of a TOML file, not {choice!r}.")
    if (text := os.fspath(choice)).lower().endswith(".toml"):
        own = _load(Path(expanded(text)))
        if len(own) != 1:
            raise InputError(f"{text} must hold one dialect, below its name, as in [My-Scanner].")
        return replace(_completed(own[0]), written=own[0])
    known = {dialect.title.casefold(): dialect for dialect in (*_known(), PLAIN)}
    if text.casefold() not in known:
        raise unknown("dialect", text, (dialect.title for dialect in known.values()))
    return known[text.casefold()]


def by_signature(text: str) -> Dialect | None:
    head = text[:HEAD]
    return next((d for d in _known() if d.signature and re.search(d.signature, head, re.M)), None)


def by_columns(names: Collection[str]) -> Dialect:
    """The first dialect whose columns are all there, or else the one of any file."""
    fitting = (d for d in _known() if any(set(need) <= set(names) for need in d.needs))
    return next(fitting, replace(_shipped()[0], title=""))


@cache
def _shipped() -> list[Dialect]:
    return _load(Path(__file__).with_suffix(".toml"))


@cache
def _known() -> list[Dialect]:
    return [*map(_completed, _shipped()[1:])]


def _completed(own: Dialect) -> Dialect:
    common = _shipped()[0]
    return replace(
        own,
        invalid=[*common.invalid, *own.invalid],
        sentinels=[*common.sentinels, *own.sentinels],
    )


def _load(path: Path) -> list[Dialect]:
    with naming(path):
        try:
            tables = tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"It is not TOML ({error}). Correct it.") from None
        if not all(isinstance(table, dict) for table in tables.values()):
            raise InputError("Put the dialect's name above its keys, as in [My-Scanner].")
        return [_checked(title, table) for title, table in tables.items()]


# An example of each key that is no plain text. A list of one entry may be written as that entry.
_EXAMPLES: dict[str, Any] = {
    "needs": [["X"]],
    "name": [r"\S+"],
    "names": [["x"]],
    "frame": [r"Step (?P<step>\d+)"],
    "refuse": {"^Grid": "Export a table."},
    "columns": [{"x": "X"}],
    "invalid": ["sigma == -1"],
    "sentinels": [-9999.0],
}


def _checked(title: str, table: dict[str, Any]) -> Dialect:
    keys = [entry.name for entry in fields(Dialect)][1:-1]
    for key, value in table.items():
        if key not in keys:
            raise unknown("key of a dialect", key, keys)
        example = _EXAMPLES.get(key, "text")
        if not _is_like(value, example) and not _is_like(value := [value], example):
            raise InputError(f"{key} must be written like {example!r}, not {table[key]!r}.")
        table[key] = value
        if key in _PATTERNS or (key.startswith("unit") and "(" in value):
            for pattern in [value] if isinstance(value, str) else value:
                try:
                    re.compile(pattern)
                except re.error as error:
                    raise InputError(f"{key} is no regular expression ({error}).") from None
    dialect = Dialect(title, **table)
    dialect.rules()
    for role in (role for own in dialect.columns for role in own):
        if role not in (*AXES, "u", *VECTOR):
            raise unknown("key of columns", role, (*AXES, "u", *VECTOR))
    return dialect


def _is_like(value: Any, example: Any) -> bool:
    if isinstance(example, list):
        return isinstance(value, list) and all(_is_like(entry, example[0]) for entry in value)
    if isinstance(example, dict):
        return isinstance(value, dict) and all(isinstance(v, str) for v in value.values())
    return type(value) in ((str,) if isinstance(example, str) else (int, float))


def _comparison(text: str) -> Comparison:
    if not (match := _COMPARISON.fullmatch(text.strip())):
        raise InputError(
            f"invalid compares a column with a number, as in 'sigma < 0', not '{text}'."
        )
    return Comparison(match[1], getattr(operator, _OPERATORS[match[2]]), float(match[3]), match[0])
