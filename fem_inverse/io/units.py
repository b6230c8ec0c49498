"""The units that table headers name."""

import re
import unicodedata
from fractions import Fraction
from functools import lru_cache

_SPELLINGS = {
    "nm": r"nm|nanomet(er|re)s?",
    "um": r"[u\u00b5\u03bc]m|microns?|micromet(er|re)s?",
    "mm": r"mm|millimet(er|re)s?",
    "cm": r"cm|centimet(er|re)s?",
    "m": r"m|met(er|re)s?",
    "km": r"km|kilomet(er|re)s?",
    "in": r"in|inch(es)?",
    "ft": r"ft|foot|feet",
    "mil": r"mils?|thou",
    "px": r"px|pix|pixels?",
    "s": r"s|secs?|seconds?",
    "ms": r"ms|msecs?|milliseconds?",
    "us": r"[u\u00b5\u03bc]s|microseconds?",
    "V": r"v|volts?",
    "mV": r"mv|millivolts?",
    "uV": r"[u\u00b5\u03bc]v|microvolts?",
    "nV": r"nv|nanovolts?",
}
_CYRILLIC = {
    "\u043c": "m",
    "\u0441\u043c": "cm",
    "\u043c\u043c": "mm",
    "\u043c\u043a\u043c": "um",
    "\u0441": "s",
    "\u043c\u0441": "ms",
    "\u043c\u0412": "mV",
    "\u043c\u043a\u0412": "uV",
}
_METRES = {
    "nm": "1e-9",
    "um": "1e-6",
    "mm": "1e-3",
    "cm": "1e-2",
    "m": "1",
    "km": "1e3",
    "in": "0.0254",
    "ft": "0.3048",
    "mil": "0.0000254",
}
_LONG_TIMES = {"min": "60", "h": "3600", "d": "86400"}  # only in brackets, as x_min has no unit
_SCALES = (
    _METRES,
    {"s": "1", "ms": "1e-3", "us": "1e-6", **_LONG_TIMES},
    {"V": "1", "mV": "1e-3", "uV": "1e-6", "nV": "1e-9"},
)
_OTHERS = re.compile(r"[mu\u00b5\u03bckMG]?(s|V|A|N|Pa|Hz|g|rad)|sec|deg|%|\u00b0C?|a\.u\.|\w+/\w+")


_BEFORE_UNIT = re.compile(r" in |\s*[/,]\s*|[_ ]")


@lru_cache(maxsize=1000)
def canonical(unit: str) -> str:
    """The usual symbol of a unit of length, time or voltage. Any other is returned as it is."""
    latin = unicodedata.normalize("NFKC", unit)
    latin = _CYRILLIC.get(latin, latin)
    matches = (symbol for symbol, forms in _SPELLINGS.items() if re.fullmatch(forms, latin, re.I))
    return next(matches, unit)


def is_unit(word: str) -> bool:
    """Whether a word without brackets is recognised as a unit."""
    return canonical(word) in _SPELLINGS or bool(_OTHERS.fullmatch(word))


def in_name(name: str) -> tuple[str, str | None]:
    """The parts of a name that ends in a unit, such as x_mm, x/mm, "x in mm" or u_mm_per_s."""
    for mark in _BEFORE_UNIT.finditer(name, 1):
        above, *below = re.split(r"_per_|[_/]", name[mark.end() :])
        per_time = [*map(canonical, below)] in ([], ["s"], ["ms"], ["us"], ["frame"])
        if canonical(above) in _SPELLINGS and above != "v" and per_time:
            return name[: mark.start()], "/".join([above, *below])
    return name, None


def is_length(unit: str) -> bool:
    """Pixels count too."""
    return canonical(unit) in (*_METRES, "px")


def factor(unit: str, to: str) -> Fraction | None:
    """What values in `unit` are multiplied by to be in `to`, or None if that is not known."""
    unit, to = canonical(unit), canonical(to)
    for scale in _SCALES:
        if unit in scale and to in scale:
            return Fraction(scale[unit]) / Fraction(scale[to])
    if unit.count("/") == to.count("/") == 1:
        above, below = map(factor, unit.split("/"), to.split("/"))
        if above and below:
            return above / below
    return Fraction(1) if unit == to else None
