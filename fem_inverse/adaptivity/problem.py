"""An optimal control problem, and the checks of what a user gives for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.control.integrals import Functional
from fem_inverse.errors import InputError, real_array
from fem_inverse.pde.model import Model


class ControlProblem(NamedTuple):
    """The first three arguments of `adapt`."""

    model: Model
    objective: Functional | None
    goal: Functional | None


@dataclass(frozen=True, eq=False)
class Controls:
    """Each control's start, bounds and longest step, and the groups that take turns."""

    initial: Array
    lower: Array
    upper: Array
    caps: Array
    groups: Sequence[Array]


def flattened(model: Model, name: str, value: Any) -> Any:
    """A value for each control, from a mapping by name. Steps that it lacks are masked."""
    if not isinstance(value, Mapping):
        return value
    missing = {"initial": None, "lower": -np.inf, "upper": np.inf, "max_step": np.nan}[name]
    numbers = model.parameters.gather_numbers(model.parameters.vector(value, name, missing))
    return np.ma.masked_invalid(numbers) if name == "max_step" else numbers


def controls(
    count: int, initial: Any, lower: Any, upper: Any, max_step: Any, alternate: Any
) -> Controls:
    """Check the user's values for `count` controls."""
    start = _numbers("initial", initial, count)
    low = _numbers("lower", -np.inf if lower is None else lower, count)
    high = _numbers("upper", np.inf if upper is None else upper, count)
    for i, (value, least, most) in enumerate(zip(start, low, high, strict=True)):
        if least > most:
            raise InputError(f"The bounds of q[{i}] cross: lower is {least:g} and upper {most:g}.")
        if not (np.isfinite(value) and least <= value <= most):
            raise InputError(
                f"The initial value {value:g} of q[{i}] lies outside its bounds "
                f"[{least:g}, {most:g}]. Change initial, lower or upper."
            )
    caps = np.where(low < high, (high - low) / 10, np.inf)
    if max_step is not None:
        given = np.where(max_step.mask, caps, max_step) if np.ma.isMA(max_step) else max_step
        caps = _numbers("max_step", given, count)
        if not (caps > 0).all():
            raise InputError(f"max_step must be positive, not {max_step!r}.")
    return Controls(start, low, high, caps, _groups(alternate, low < high))


def _numbers(name: str, value: Any, count: int) -> Array:
    numbers = real_array(name, value)
    if numbers.shape not in ((), (1,), (count,)) or np.isnan(numbers).any():
        raise InputError(f"{name} must be one number or {count}, one a control, not {value!r}.")
    return np.broadcast_to(numbers, count).copy()


def _groups(alternate: Any, free: Array) -> list[Array]:
    every = np.arange(len(free))
    if alternate is None:
        return [free]
    try:
        listed = {index for group in alternate for index in group}
    except TypeError:
        listed = {None}
    if not set(every[free]) <= listed <= set(every):
        raise InputError(
            "alternate must list groups of indices that together hold all free controls, "
            f"as in [[0, 1], [2, 3]], not {alternate!r}."
        )
    groups = [np.isin(every, list(group)) & free for group in alternate]
    return [group for group in groups if group.any()] or [free]
