"""The [model] table of a task, made from the rows of the built-in PDEs."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

from pydantic import create_model, model_validator

from fem_inverse.cases.physics import PHYSICS, Key, Physics
from fem_inverse.cases.python_model import PythonFunction
from fem_inverse.cases.schema import Options, Table, about


class ModelTable(Table):
    """A built-in PDE by name, or the user's own in Python."""

    name: str | None = None
    python: PythonFunction | None = None
    options: Options | None = about("Further keywords of that function")

    own_keys: ClassVar[Mapping[str, Sequence[str]]]
    """For each name, and for "python", the keys that may stand beside it."""

    @property
    def physics(self) -> Physics | None:
        return PHYSICS.get(self.name or "")

    def keywords(self) -> dict[str, Any]:
        """The built-in PDE's keys that are given, as keywords of its function."""
        keys, given = self.physics.keys if self.physics else {}, self.written()
        return {key.keyword or name: given[name] for name, key in keys.items() if name in given}

    def require_own_keys(self) -> None:
        kind = self.name or "python"
        require_keys("model", self, kind, self.own_keys[kind])

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.name is None and self.python is None:
            names = " or ".join(f'"{name}"' for name in self.own_keys if name != "python")
            raise ValueError(f'Give name = {names}, or python = "file.py:f".')
        self.require_own_keys()
        return self


def rows(task: str) -> dict[str, Physics]:
    return {name: row for name, row in PHYSICS.items() if row.task == task}


def model_table(task: str, python: str, *other_names: str) -> Any:
    """A `ModelTable` with the names and keys of a task's PDEs. `python` is that key's meaning."""
    keys = {name: row.keys for name, row in rows(task).items()}
    own = fields(keys)
    names: Any = Literal[(*keys, *other_names)]
    table = create_model(
        "Model",
        __base__=ModelTable,
        name=(names | None, None),
        python=(PythonFunction | None, about(python)),
        **own,
    )
    table.own_keys = {name: (*given,) for name, given in keys.items()} | {"python": ("options",)}
    alternatives = rivals(*(row.one_of for row in rows(task).values()))
    table.excludes = {"name": ("python", "options"), "python": ("name", *own), **alternatives}
    return table


def fields(keys: Mapping[str, Mapping[str, Key]]) -> dict[str, Any]:
    """Pydantic's fields for the keys of several PDEs. A meaning names those that it is for."""
    found = {}
    for name in dict.fromkeys(name for own in keys.values() for name in own):
        users: dict[str, list[str]] = {}
        first, *others = (own[name].kind for own in keys.values() if name in own)
        if any(kind != first for kind in others):
            raise TypeError(f"The rows of PHYSICS give the key '{name}' two kinds. Rename one.")
        for pde in (pde for pde in keys if name in keys[pde]):
            users.setdefault(keys[pde][name].meaning, []).append(pde)
        meanings = (
            meaning if len(pdes) == len(keys) else f"{', '.join(pdes).capitalize()}: {meaning}"
            for meaning, pdes in users.items()
        )
        found[name] = first | None, about(". ".join(meanings))
    return found


def rivals(*groups: Sequence[str]) -> dict[str, Sequence[str]]:
    """`Table.excludes` for groups of keys, of each of which only one may be given."""
    return {
        key: [*{other: 0 for both in groups if key in both for other in both if other != key}]
        for group in groups
        for key in group
    }


def require_keys(place: str, table: Table, kind: str, allowed: Sequence[str]) -> None:
    for key in table.written():
        if key not in (*allowed, "name", "python"):
            cure = f"Use: {', '.join(allowed)}." if allowed else "Set it in the Python function."
            raise ValueError(f"{place}.{key} does not apply to the {kind} model. {cure}")
