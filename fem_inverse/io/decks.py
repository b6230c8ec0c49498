"""The cards of an input file of Abaqus: a keyword with its options, and the lines below it."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.io.text import read_text, require_unpacked_size

_KEYWORD = re.compile(r"^[ \t]*\*(?!\*)((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*.*)\n?", re.M)
_COMMENT = re.compile(r"^[ \t]*\*\*.*", re.M)
_WORD = re.compile(r'(?:"[^"]*"|[^,])+')
_DEEPEST = 10  # files that include each other
_MOST_FILES = 1000


@dataclass(frozen=True)
class Card:
    """The keyword and the names of the options are in small letters."""

    keyword: str
    options: dict[str, str]
    data: str
    place: str

    def words(self) -> list[list[str]]:
        lines = (_words(line) for line in self.data.split("\n"))
        return [words for words in lines if words]

    def integers(self) -> Array:
        """All numbers, whatever lines they stand on."""
        return np.array(self.data.replace(",", " ").split(), dtype=np.int64)

    def rows(self, width: int) -> Array:
        """The first numbers of each line. Those that are left out are zero."""
        text = self.data.replace("D", "E").replace("d", "e")
        if not text.strip():
            return np.zeros((0, width))
        try:
            found = np.loadtxt(io.StringIO(text), delimiter=",", ndmin=2, comments=None)[:, :width]
        except ValueError:  # the lines differ in length
            lines = (line.split(",") + [""] * width for line in text.split("\n") if line.strip())
            found = np.array([[float(word.strip() or 0) for word in own[:width]] for own in lines])
        return np.pad(found, ((0, 0), (0, width - found.shape[1])))


def read_cards(file: Path) -> Iterator[Card]:
    """Those of the file, with those of the files that it includes in their place."""
    last, size = None, 0
    for card in _cards(file, [], []):
        require_unpacked_size(size := size + len(card.data))
        if card.keyword:
            yield from [last] if last else ()
            last = card
        elif last:  # an included file may begin with the lines of the card before it
            last = replace(last, data=f"{last.data}\n{card.data}")
    if last is None:
        raise InputError("it has no keyword such as *Node, and so is no input file of Abaqus.")
    yield last


def named_files(file: Path) -> Iterator[Path]:
    """The files that this one includes."""
    for found in _KEYWORD.finditer(read_text(file)):
        if name := _options(found[1])[1].get("input"):
            yield _beside(file, name)


def _cards(file: Path, above: list[Path], seen: list[Path]) -> Iterator[Card]:
    seen.append(file)
    if len(above) > _DEEPEST or len(seen) > _MOST_FILES:
        raise InputError(f"its files include each other without end, at {file.name}. Correct that.")
    text, line = _COMMENT.sub("", read_text(file)), 1
    before, *rest = _KEYWORD.split(text)
    yield Card("", {}, before, "")
    line += before.count("\n")
    for written, data in zip(rest[::2], rest[1::2], strict=True):
        keyword, options = _options(written)
        if keyword != "include":
            yield Card(keyword, options, "", f"{file.name}, line {line}")
        if "input" in options and keyword in ("include", "node", "element"):
            yield from _cards(_beside(file, options["input"]), [*above, file], seen)
        yield Card("", {}, data, "")
        line += 1 + written.count("\n") + data.count("\n")


def _options(written: str) -> tuple[str, dict[str, str]]:
    keyword, *words = _WORD.findall(written) or [""]
    pairs = (word.partition("=") for word in words)
    options = {key.strip().casefold(): value.strip().strip('"') for key, _, value in pairs}
    return " ".join(keyword.casefold().split()) or "*", options


def _words(line: str) -> list[str]:
    return [word for found in _WORD.findall(line) if (word := found.strip().replace('"', ""))]


def _beside(file: Path, name: str) -> Path:
    """Some programs give the path on their own machine, where the file may no longer be."""
    path = Path(name.replace("\\", "/"))
    return next(
        (p for p in (file.parent / path, file.parent / path.name) if p.exists()), file.parent / path
    )
