"""What a sensor measures of a state."""

from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import fem

from fem_inverse.errors import InputError, require_choice
from fem_inverse.fem.blocks import Field
from fem_inverse.fem.complex_fields import half_of
from fem_inverse.fem.spaces import components, subspaces
from fem_inverse.pde.model import Model


def measured_components(model: Model, given: Any) -> tuple[Field, list[int]]:
    """The field, and the places in it. Of a complex one, each real part has its imaginary one."""
    named = {each.name: each for each in model.states.fields if model.states.named}
    if isinstance(given, str) and (given == "all" or given in named):
        field = named.get(given, model.states.fields[0])
        half = half_of(field.space)
        count = len(components(subspaces(half or field.space)[0]))
        halves = [0, len(components(half))] if half else [0]
        return field, [k + shift for k in range(count) for shift in halves]
    several = isinstance(given, list | tuple | np.ndarray)
    pairs = [_component(model, own) for own in (given if several else [given])]
    fields, which = {field for field, _ in pairs}, [place for _, place in pairs]
    if len(fields) != 1 or len({*which}) < len(which):
        raise InputError(f"components must name different parts of one field, not {given!r}.")
    return fields.pop(), which


def _component(model: Model, given: int | str | None) -> tuple[Field, int]:
    """The measured field, and the place in it. Of named ones, "p" or "u.x" chooses any."""
    fields = {each.name: each for each in model.states.fields if model.states.named}
    name, _, rest = str(given).partition(".")
    if name not in fields:
        if isinstance(given, str) and len(fields) > 1 and given.removeprefix("u") not in [*"xyz"]:
            require_choice("field of the state", name, fields)
        return model.states.fields[0], _place(model.state_space, given)
    return fields[name], _place(fields[name].space, int(rest) if rest.isdecimal() else rest or None)


def _place(space: fem.FunctionSpace, given: int | str | None) -> int:
    count = len(components(space))
    if given is None and count == 1:
        return 0
    first = len(components(subspaces(space)[0]))
    axes = list("xyz"[:first]) if first > 1 else []
    if isinstance(given, str) and given.lower().removeprefix("u") in axes:
        return axes.index(given.lower().removeprefix("u"))
    if isinstance(given, Integral) and not isinstance(given, bool) and 0 <= int(given) < count:
        return int(given)
    if count == 1:
        raise InputError(f"The state is a scalar, with no component {given!r}. Leave it out.")
    choices = ", ".join(map(repr, [*axes, *range(count)]))
    raise InputError(
        f"The state has {count} components, and components must say which one a sensor measures: "
        f"one of {choices}, a list of them or 'all'; not {given!r}."
    )
