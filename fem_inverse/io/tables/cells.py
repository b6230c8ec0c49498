"""How the cells of a table spell numbers and missing values."""

import re

MISSING = frozenset(
    {"", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", ".", "missing", "none", "null"}
    | {"novalue"}
    | {"nan", "+nan", "-nan", "nan(ind)", "-nan(ind)", "1.#qnan", "1.#ind", "-1.#ind"}
    | {"na", "n/a", "n.a.", "<na>", "#n/a", "#na", "#nv", "#div/0!", "#num!", "#value!", "#null!"}
)

_PLAIN = re.compile(r"[+-]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]+)?|inf|infinity)")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,' ])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]*)?")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019d", "--   'e")
_LONGEST = 400


def is_missing(cell: str) -> bool:
    """Whether a trimmed cell says that there is no value."""
    return cell.lower() in MISSING


def number(cell: str) -> float | None:
    """The number in a trimmed cell, or None. A lone point or comma is the decimal mark."""
    if len(cell) > _LONGEST:
        return None
    cell = cell.lower().translate(_TYPOGRAPHY)
    if not _PLAIN.fullmatch(cell):
        if not (grouped := _GROUPED.fullmatch(cell)):
            return None
        cell = cell.replace(grouped[1], "")
    return float(cell.replace(",", "."))


def complex_number(cell: str) -> complex | None:
    """The number in a trimmed cell such as 1.5-2i or (1.5-2j), or None if it has no i or j."""
    if len(cell) > _LONGEST or not cell.rstrip(")").endswith(("i", "j")):
        return None
    text = cell.lower().translate(_TYPOGRAPHY).replace(" ", "").replace(",", ".").strip("()")
    text = text[:-1].removesuffix("*").replace("+-", "-")
    try:
        return complex(text + "j") if text[-1:].isdigit() or text.endswith(("nan", ".")) else None
    except ValueError:
        return None


def doubtful_mark(cell: str) -> str | None:
    """The mark in a cell such as 1,234, which could stand before decimals or after thousands."""
    match = _EITHER.fullmatch(cell.translate(_TYPOGRAPHY))
    return match[1] if match else None


def has_decimal_mark(body: str, mark: str) -> bool:
    """Whether a number in `body`, whose cells end in control characters, proves `mark` decimal."""
    if mark not in body:
        return False
    sign, point, end = r"(?<![^\x1e\x1f]) *[+\-\u2212]?", re.escape(mark), r" *(?![^\x1e\x1f])"
    other = re.escape("," if mark == "." else ".")
    doubtful = rf"[1-9]\d{{0,2}}{point}\d{{3}}{end}"
    digits = rf"(\d{{1,3}}([ '\u00a0\u202f{other}]\d{{3}})+|\d*){point}\d+([eE][+-]?\d+)?"
    return bool(re.search(f"{sign}(?!{doubtful}){digits}{end}", body))
