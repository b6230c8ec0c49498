"""A copy of a case to edit, with the files that it names and those that they include."""

import os
import shutil
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import tomli_w

from fem_inverse.cases.case import Case
from fem_inverse.cases.source import file_named
from fem_inverse.errors import InputError
from fem_inverse.io.includes import includes


def copy_case(case: Case, folder: Path) -> list[Path]:
    """Write the case and its files into `folder`, and return them, the case first. Serial."""
    own = folder / f"{case.path.stem}.toml"
    sources, names = {own: case.path}, {}  # the source of each copy; where each named file goes
    options = list(_texts(tomllib.loads(case.text)))
    for named in dict.fromkeys(case.files.values()):
        family = next(
            family
            for family in _placings(named, folder, options)
            if all(sources.get(copy, source) == source for copy, source in family.items())
        )
        sources |= family
        names[named] = next(iter(family)).relative_to(folder).as_posix()
    text = _repoint(
        case.text, {old: names[path] for old, path in case.files.items()}, case.patterns
    )
    try:
        for copy in sources:
            if copy.exists() or copy.is_symlink():
                raise InputError(f"{copy} exists, and is not overwritten. Name another folder.")
        for copy, source in sources.items():
            copy.parent.mkdir(parents=True, exist_ok=True)
            if copy != own:
                shutil.copyfile(source, copy)
        own.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"Cannot write into {folder}: {error.strerror}. Name another folder."
        ) from None
    return list(sources)


def _texts(value: Any, within: bool = False) -> Iterator[str]:
    """The texts among the options of a user's model, which may name its files."""
    if isinstance(value, dict):
        for key, entry in value.items():
            yield from _texts(entry, within or key == "options")
    elif isinstance(value, list):
        for entry in value:
            yield from _texts(entry, within)
    elif within and isinstance(value, str):
        yield value


def _placings(named: Path, folder: Path, options: list[str]) -> Iterator[dict[Path, Path]]:
    """Ways to copy a file with all that it includes, which must keep their places around it."""
    family = [named, *includes(named, absolute=False, texts=options)]
    top = os.path.commonpath([path.parent for path in family])
    yield {folder / path.relative_to(top): path for path in family}
    for number in count(2):
        other = folder / f"{named.stem}-{number}"
        if len(family) == 1:
            yield {other.with_name(other.name + named.suffix): named}
        else:
            yield {other / path.relative_to(top): path for path in family}


def _repoint(text: str, names: Mapping[str, str], patterns: Mapping[str, Sequence[str]]) -> str:
    """The text with new file names. It keeps its comments, unless it has patterns or escapes."""
    wanted = _renamed(tomllib.loads(text), names, patterns)
    for old, new in names.items():
        for quote in "\"'":
            for end in (quote, ":", "#"):
                text = text.replace(quote + old + end, quote + new + end)
    return text if tomllib.loads(text) == wanted else tomli_w.dumps(wanted)


def _renamed(value: Any, names: Mapping[str, str], patterns: Mapping[str, Sequence[str]]) -> Any:
    if isinstance(value, dict):
        return {key: _renamed(entry, names, patterns) for key, entry in value.items()}
    if isinstance(value, list):
        return [_renamed(entry, names, patterns) for entry in value]
    if not isinstance(value, str):
        return value
    if named := file_named(value, names):
        path, mark, part = named
        return f"{names[path]}{mark}{part}"
    if value in patterns:  # whose files lie elsewhere in the copy
        return _renamed(list(patterns[value]), names, {})
    return value
