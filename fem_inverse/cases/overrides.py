"""Changes to a case from the command line, written as table.key=VALUE."""

import re
import tomllib
from dataclasses import dataclass
from typing import Any, Self

from fem_inverse.cases.schema import Table, inside, is_table
from fem_inverse.cases.source import TypedText
from fem_inverse.errors import InputError


@dataclass(frozen=True)
class Override:
    """A new value for the key at the end of a path of tables. List entries count from 0."""

    path: tuple[str, ...]
    value: object

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read table.key=VALUE, where VALUE is TOML, or else a string."""
        key, _, value = (part.strip() for part in text.partition("="))
        path = tuple(name.strip("\"' ") for name in re.findall(r"\"[^\"]*\"|'[^']*'|[^.]+", key))
        if not (path and all(path) and value):
            raise InputError(
                f"Cannot read --set '{text}'. Write table.key=VALUE, "
                "as in --set regularization.weight=1e-6."
            )
        try:
            return cls(path, _typed(tomllib.loads(f"value = {value}")["value"]))
        except tomllib.TOMLDecodeError:
            return cls(path, TypedText(value))

    @property
    def key(self) -> str:
        """The dotted name."""
        return ".".join(self.path)

    def apply(self, document: dict[str, Any], schema: type[Table]) -> None:
        """Set the value in `document`, and drop the keys that it excludes."""
        holder: Any = document
        kind: Any = schema
        for depth, name in enumerate(self.path, start=1):
            slot = self._slot(holder, depth)
            if is_table(kind) and isinstance(holder, dict):
                for rival in kind.displaced(".".join(self.path[depth - 1 :]), self.value, holder):
                    _drop(holder, rival)
            if depth == len(self.path):
                holder[slot] = self.value
            else:
                holder = holder.setdefault(slot, {}) if isinstance(holder, dict) else holder[slot]
                kind = inside(kind, name)

    def _slot(self, holder: object, depth: int) -> Any:
        name, outer = self.path[depth - 1], ".".join(self.path[: depth - 1])
        if isinstance(holder, dict):
            return name
        if not isinstance(holder, list):
            raise InputError(f"--set {self.key}: '{outer}' is not a table. Set {outer} itself.")
        if not name.isdecimal() or int(name) >= len(holder):
            raise InputError(
                f"--set {self.key}: '{outer}' is a list of {len(holder)}. "
                f"Name an entry by its number from 0, as in {outer}.0."
            )
        return int(name)


def _typed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _typed(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_typed(entry) for entry in value]
    return TypedText(value) if isinstance(value, str) else value


def _drop(table: Any, dotted: str) -> None:
    name, _, rest = dotted.partition(".")
    if isinstance(table, dict) and rest:
        _drop(table.get(name), rest)
    elif isinstance(table, dict):
        table.pop(name, None)
