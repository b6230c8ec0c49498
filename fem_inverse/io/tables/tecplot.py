"""Columns from Tecplot's text format, which programs for PIV also write."""

import math
import re
import warnings

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.io.tables.arrays import from_vectors
from fem_inverse.io.tables.columns import Columns
from fem_inverse.io.text import require_unpacked_size

_VARIABLES = re.compile(r'^[ \t]*(?:TITLE\s*=\s*"[^"]*",?\s*)?VARIABLES\s*=', re.I | re.M)
_NUMBERS = r"^[ \t]*(?:[-+.\d]|nan\b|inf\b)"
_HEADER = re.compile(rf"(?:(?!{_NUMBERS}).*\n)*", re.I | re.M)
_WORDS = re.compile(r"\n[ \t]*(?!nan\b|inf\b)[a-z]", re.I)
_TOKEN = re.compile(r'"[^"]*"|[^\s,"]+')
_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
_KEYWORDS = "ZONE", "TITLE", "FILETYPE", "DATASETAUXDATA", "VARAUXDATA", "TEXT", "GEOMETRY"
_CURE = "Export it with the packing POINT, and with all variables at the nodes."


def is_tecplot(text: str) -> bool:
    return bool(_VARIABLES.search(text[:10_000]))


def from_tecplot(text: str) -> Columns:
    """The nodes of all zones. If there are several, further columns tell them apart."""
    start = _VARIABLES.search(text)
    assert start is not None
    text = re.sub(r"\n[ \t]*#.*", "\n", text[start.end() :]) + "\n"
    names: list[str] = []
    zones: list[Array] = []
    settings: list[dict[str, str]] = []
    place = 0
    while (header := _HEADER.match(text, place)) and header.end() < len(text):
        following = _WORDS.search(text, header.end())
        place = following.start() + 1 if following else len(text)
        tokens = _TOKEN.findall(header[0])
        words = [token.partition("=")[0].upper() for token in tokens]
        if not zones:
            count = next((k for k, word in enumerate(words) if word in _KEYWORDS), len(words))
            names = [token.strip("\"' ") for token in tokens[:count]]
        elif "ZONE" not in words:
            if words and words[0] not in _KEYWORDS:
                raise InputError(f"It has '{tokens[0][:40]}' among its numbers. Correct that.")
            continue
        own = re.split(r'\bZONE\b(?=[^"]*(?:"[^"]*"[^"]*)*$)', header[0], flags=re.I)[-1]
        settings.append({key.upper(): value.strip('" ') for key, value in _SETTING.findall(own)})
        zones.append(_zone(text[header.end() : place], settings[-1], len(names), zones))
    if not zones or len(set(names)) < len(names):
        raise InputError("It has no rows, or two variables of one name. Export it again.")
    columns = from_vectors(dict(zip(names, np.hstack(zones), strict=True)))
    if len(zones) > 1:
        labels = {
            "time": [own.get("SOLUTIONTIME", "") for own in settings],
            "zone": [str(k + 1) for k in range(len(zones))],
            "zone title": [own.get("T", "") for own in settings],
        }
        for name, values in labels.items():
            if len(set(values)) > 1 and name not in map(str.casefold, names):
                columns.append(name, np.repeat(values, [z.shape[1] for z in zones]).tolist())
    columns.format = "Tecplot"
    return columns


def _zone(body: str, settings: dict[str, str], width: int, earlier: list[Array]) -> Array:
    """A row for each variable. The cells of a finite-element zone follow, and are not read."""
    if "CELL" in settings.get("VARLOCATION", "").upper() or {"D", "PASSIVEVARLIST"} & {*settings}:
        raise InputError(f"A zone has variables at its cells, or leaves some out. {_CURE}")
    try:
        numbers, shared = _numbers(body), _shared(settings.get("VARSHARELIST", ""), earlier)
        own = [k for k in range(width) if k not in shared]
        nodes = [int(settings[key]) for key in ("N", "NODES") if key in settings]
        ordered = [int(settings[key]) for key in "IJK" if key in settings]
    except (ValueError, IndexError, DeprecationWarning) as error:
        raise InputError(
            f"Zone {len(earlier) + 1} is damaged ({error}). Export it again."
        ) from None
    count = math.prod(nodes[:1] or ordered or [len(numbers) // max(len(own), 1)])
    size = count * len(own)
    if not size or len(numbers) < size or (len(numbers) > size and not nodes):
        raise InputError(
            f"Zone {len(earlier) + 1} has {len(numbers)} numbers, but {count} points of {len(own)} "
            f"variables need {size}. Check that it was saved completely."
        )
    packing = (settings.get("F") or settings.get("DATAPACKING", "")).upper()
    by_point = "POINT" in packing if packing else len(_numbers(body[: body.find("\n")])) == len(own)
    rows = numbers[:size].reshape(count, -1).T if by_point else numbers[:size].reshape(-1, count)
    found = dict(zip(own, rows, strict=True)) | shared
    if any(len(row) != count for row in found.values()):
        raise InputError(f"A zone shares variables with one of another size. {_CURE}")
    return np.array([found[k] for k in range(width)])


def _numbers(body: str) -> Array:
    """Also those written as 3*0.5, for three times the same."""
    body = body.replace(",", " ").replace("D", "E")
    if "*" not in body:
        with warnings.catch_warnings(action="error"):  # older NumPy only warns of what is no number
            return np.fromstring(body, sep=" ")
    parts = [word.rpartition("*") for word in body.split()]
    counts = [int(count or 1) for count, _, _ in parts]
    require_unpacked_size(8 * sum(counts))
    return np.array([value for _, _, value in parts], dtype=float).repeat(counts)


def _shared(setting: str, earlier: list[Array]) -> dict[int, Array]:
    """The variables that a list such as ([1-2]=1, [4]) takes from earlier zones."""
    found = {}
    for ranges, zone in re.findall(r"\[([^\]]*)\](?:\s*=\s*(\d+))?", setting):
        for first, last in re.findall(r"(\d+)(?:\s*-\s*(\d+))?", ranges):
            for k in range(int(first) - 1, int(last or first)):
                found[k] = earlier[int(zone or 0) - 1][k]
    return found
