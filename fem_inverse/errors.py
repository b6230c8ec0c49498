"""The exception types, and the wording that their messages share."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from reprlib import repr as brief
from sys import float_info
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


class FemInverseError(Exception):
    """Base of the errors that this package raises on purpose, on every rank alike."""


class InputError(FemInverseError, ValueError):
    """A file, key or argument cannot be used. The message names it, the cause and the cure."""


class SolveError(FemInverseError, RuntimeError):
    """A linear or nonlinear solve failed: the system is singular, or did not converge."""


class SetupError(FemInverseError, ImportError):
    """The installation lacks something. The message gives the command that installs it."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with its likely spelling and those that do."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = get_close_matches(str(name).lower(), by_lower_case, n=1)
    guess = f" Did you mean '{by_lower_case[close[0]]}'?" if close else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "There is none to choose from."
    return InputError(f"Unknown {kind} '{name}'.{guess} {listing}")


def either(name: str, value: Any, older: str, other: Any, default: Any = None) -> Any:
    """The value of a keyword that also has an `older` name."""
    if value is not None and other is not None and (default is None or other != default):
        raise InputError(f"{older} is another name for {name}. Give only {name}.")
    return other if value is None else value


def last_line(error: Exception) -> str:
    """The line of a PETSc error that says what went wrong, without the rank before it."""
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1]


def require_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Raise `unknown` unless `name` is one of `known`."""
    choices = list(known)
    if name not in choices:
        raise unknown(kind, name, choices)


def require_options(
    name: str, method: Callable[..., Any], options: Iterable[str], reserved: Sequence[str]
) -> None:
    """Raise `unknown` unless each option is a keyword of `method` that is not `reserved`."""
    keywords = [key for key in inspect.signature(method).parameters if key not in reserved]
    for key in options:
        require_choice(f"option of {name}", key, keywords)


def require_number(name: str, value: Any, *, zero: bool = False) -> float:
    """`value` as a float, if it is finite and positive, or zero where that is allowed."""
    real = isinstance(value, Real) and value is not True
    if not (real and 0 <= value <= float_info.max and (value or zero)):
        raise InputError(
            f"{name} must be a {'non-negative' if zero else 'positive'} number, not {value!r}."
        )
    return float(value)


def optional_number(name: str, value: object) -> float | None:
    return None if value is None else require_number(name, value)


def require_count(name: str, value: object, *, least: int = 0) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def real_array(name: str, value: ArrayLike) -> NDArray[np.float64]:
    """Numbers as floats, with NaN for masked ones. NumPy would drop masks and imaginary parts."""
    try:
        if isinstance(value, np.ma.MaskedArray) and not np.iscomplexobj(value):
            return np.array(np.ma.filled(value.astype(np.float64), np.nan))
        if not np.iscomplexobj(value):
            return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be an array of numbers, in rows of equal length, not {brief(value)}."
        ) from None
    raise InputError(
        f"{name} is complex, but must be real. Give its real and imaginary parts as separate "
        "components."
    )


def finite_array(name: str, value: ArrayLike) -> NDArray[np.float64]:
    """As `real_array`, but a copy, and without NaN or infinity."""
    array = real_array(name, value).copy()
    if len(wrong := np.argwhere(~np.isfinite(np.atleast_1d(array)))):
        found = np.atleast_1d(array)[tuple(wrong[0])]
        raise InputError(f"{name} must be finite, but its entry {wrong[0].tolist()} is {found}.")
    return array
