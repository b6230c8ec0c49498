"""Choosing one of the frames, times or load steps that a file holds."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from fem_inverse.errors import InputError
from fem_inverse.io.accounts import listed

type Frame = str | float | None
type Label = Mapping[str, str]
"""What tells a frame from the others, such as {"t": "0.5"}."""

_PAIR = re.compile(r"([^=,;:]+)=(.*?)(?=[,;][^=,;]+=|$)")
_NUMBER = re.compile(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)(?: \w+)?")


class SeveralFrames(InputError):
    """A file holds several frames, and none was chosen."""

    def __init__(self, message: str, names: Sequence[str] = ("",)) -> None:
        super().__init__(message)
        self.names = names
        self.last, self.listing = names[-1], f"{len(names)} frames: {listed(names, between='; ')}"


def label_of(text: str) -> dict[str, str]:
    """The pairs in a text such as "t=1, load=20"."""
    return {name.strip(): value.strip() for name, value in _PAIR.findall(text)}


def spelled(label: Label) -> str:
    return ", ".join(f"{name}={value}" for name, value in label.items())


def numbered(name: str, values: Sequence[float]) -> list[Label]:
    return [{name: f"{value:.10g}"} for value in values]


def is_same(wanted: str, value: str, tolerance: float = 2e-7) -> bool:
    """As text in any case, or as numbers, by default up to single precision.

    Whole numbers that are written out, such as dates and serial numbers, must be equal.
    """
    if wanted.casefold() == value.casefold():
        return True
    first, second = _NUMBER.fullmatch(wanted), _NUMBER.fullmatch(value)
    with suppress(ValueError):
        if first and second:
            a, b = float(first[1]), float(second[1])
            whole = a.is_integer() and b.is_integer() and "e" not in (first[1] + second[1]).lower()
            return a == b if whole else math.isclose(a, b, rel_tol=tolerance)
    return False


def choose(labels: Sequence[Label], frame: Frame) -> int:
    """The place of the frame that is named by "first", "last", its label or the value in it."""
    names = [*map(spelled, labels)]
    if frame in ("first", "last") or (frame is None and len(labels) == 1):
        return len(labels) - 1 if frame == "last" else 0
    choices = listed(names, between="; ")
    cure = f'Choose one, as in frame = "{names[-1]}", or frame = "last".'
    if frame == "all" and len(labels) == 1:
        return 0
    if frame in (None, "all"):
        raise SeveralFrames(f"It holds {len(labels)} frames: {choices}. {cure}", names)
    if names == [""]:
        raise InputError(f"It holds one frame, without a name, and not '{frame}'. Remove frame.")
    found = [k for k, name in enumerate(names) if name == frame] or [
        k for k, label in enumerate(labels) if _fits(label, str(frame))
    ]
    if len(found) != 1:
        problem = "fits several of its frames" if found else "is none of its frames"
        raise InputError(f"'{frame}' {problem}: {choices}. {cure}")
    return found[0]


def _fits(label: Label, frame: str) -> bool:
    own = {name.casefold(): value for name, value in label.items()}
    own |= {"t": own["time"]} if "time" in own else {}
    if (wanted := label_of(frame)) and all(name.casefold() in own for name in wanted):
        return all(is_same(value, own[name.casefold()]) for name, value in wanted.items())
    # A bare number is that of the first pair. A bare text may be any.
    values = [*own.values()]
    return any(is_same(frame, v) for v in (values[:1] if _NUMBER.fullmatch(frame) else values))
