"""Write docs/case-keys.md from the schemas of the tasks: python scripts/case_keys.py"""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal, get_args, get_origin

from fem_inverse.cases.case import TASKS
from fem_inverse.cases.schema import inside, is_table
from fem_inverse.cases.source import spell
from fem_inverse.cases.tasks.mesh import Mesh

PAGE = Path(__file__).parents[1] / "docs" / "case-keys.md"
INTRODUCTION = """# Case keys

`python scripts/case_keys.py` writes this page from the schemas. [Case files](cases.md) explains how
a case is written. Where a meaning ends in a value after a semicolon, that is the default."""


def rows(table, prefix="") -> Iterator[str]:
    for name, entry in table.model_fields.items():
        key = entry.alias or name
        kind = inside(table, key)
        if get_origin(kind) is dict and is_table(inside(kind, 0)):
            yield from rows(inside(kind, 0), f"{prefix}{key}.NAME.")
        elif is_table(kind) and kind is not Mesh:
            yield from rows(kind, f"{prefix}{key}.")
        elif prefix:
            choices = get_args(kind) if get_origin(kind) is Literal else ()
            words = [entry.description, ", ".join(f"`{spell(choice)}`" for choice in choices)]
            default = "required" if entry.is_required() else ""
            if not default and entry.default is not None:
                default = f"`{spell(entry.default)}`"
            yield f"| `{prefix}{key}` | {default} | {': '.join(filter(None, words))} |"


def page() -> str:
    parts = [INTRODUCTION]
    tables = [("`[mesh]`", Mesh, "mesh."), *((f'`task = "{n}"`', t, "") for n, t in TASKS.items())]
    for title, table, prefix in tables:
        lines = ["| Key | Default | Meaning |", "|---|---|---|", *rows(table, prefix)]
        parts += [f"## {title}", table.__doc__.splitlines()[0], "\n".join(lines)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
