"""The text of a case: where it is found, and how it is parsed."""

import os
import re
import textwrap
import tomllib
from collections.abc import Container
from pathlib import Path
from typing import Any

import tomli_w

from fem_inverse.environment import shipped
from fem_inverse.errors import InputError, unknown
from fem_inverse.io.text import read_text


class TypedText(str):
    """Text from the command line. As a path it starts from the working folder."""


def built_in_cases() -> dict[str, Path]:
    """The files of the built-in cases, by name."""
    return {path.stem: path for path in sorted(shipped("problems").glob("*.toml"))}


def description(path: Path) -> str:
    """The first comment line of a case."""
    comments = (line for line in read_text(path).splitlines() if line.startswith("#"))
    return next(comments, "").lstrip("# ")


def find_case(name: str) -> Path:
    """The file at that path, or else the built-in case of that name."""
    path, known = Path(os.path.expanduser(name)), built_in_cases()  # noqa: PTH111
    try:
        if path.exists() and not path.is_dir():
            return path
        if name in known:
            return known[name]
        if path.is_dir():
            example = next(path.glob("*.toml"), path / "case.toml")
            raise InputError(f"'{name}' is a folder. Name a case file, such as {example}.")
    except OSError as error:
        raise InputError(f"Cannot read the case file {name}: {error.strerror}.") from None
    if path.suffix or path.name != name:
        raise InputError(
            f"The case file {name} does not exist. "
            f"Check the path, or name a built-in case: {', '.join(known)}."
        )
    raise unknown("case", name, [*known, *sorted(map(str, Path().glob("*.toml")))])


def file_named(text: str, files: Container[str]) -> tuple[str, str, str] | None:
    """The file that `text` names, the mark after it, and the rest: a function, sheet or rows."""
    splits = (text, "", ""), text.rpartition(":"), text.rpartition("#"), text.partition("#")
    return next((split for split in splits if split[0] in files), None)


def parse(text: str, path: Path) -> dict[str, Any]:
    """The tables of a TOML text. A mistake is shown with its line."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:200] if number else ""
        shown = "".join(c if c.isprintable() or c == "\t" else ascii(c)[1:-1] for c in line)
        raise InputError(
            f"{path} is not valid TOML: {error}. Write each key once, as key = value, with text in "
            "straight quotes, decimals as 0.5 and paths with forward slashes."
            + (f"\n    {shown}" if shown else "")
        ) from None


def spell(value: object) -> str:
    """A value as TOML writes it, short enough for a message."""
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list):
        text = f"[{', '.join(map(spell, value))}]"
    else:
        text = tomli_w.dumps({"_": value}).removeprefix("_ = ").strip()
    return text if len(text) <= 80 else textwrap.shorten(text, 80, placeholder=" ...")
