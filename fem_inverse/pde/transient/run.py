"""What a `Model` with times has beyond a steady one."""

from collections.abc import Callable
from copy import copy
from math import inf
from typing import Any, Self

from numpy.typing import ArrayLike

from fem_inverse.distributed.memory import ranks_memory
from fem_inverse.errors import InputError, require_number
from fem_inverse.fem.dirichlet import Constraints
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.time import Time
from fem_inverse.pde.steady import SteadyEquation
from fem_inverse.pde.transient.evolution import Evolution
from fem_inverse.pde.transient.forms import TimeForms, with_rates
from fem_inverse.pde.transient.prescribed import Prescribed, initial_level
from fem_inverse.pde.transient.timeline import Timeline, increasing
from fem_inverse.pde.weak_form import WeakForm

_SHARE = 0.05  # of the memory, for one trajectory. Newton's method holds up to six.


class Run:
    """Making one gives the state its derivatives by time. All calls are collective."""

    def __init__(
        self, states: Blocks, times: ArrayLike, scheme: str | None, memory: float | None
    ) -> None:
        self.times, self._scheme, self._orders = increasing(times), scheme, with_rates(states)
        self.t = Time(states.blocks[0].mesh, self.times[0])
        self._memory = _SHARE * ranks_memory(states.comm)
        if memory is not None:
            self._memory = 2**30 * (
                inf if memory == inf else require_number("memory", memory, zero=True)
            )

    def start(self, parameters: Blocks, state: Any, velocity: Any) -> None:
        """Take the initial values. A velocity of None is zero, if the equation needs one."""
        if "t" in parameters.names:
            raise InputError(
                "In a model with times, t is the time. Give the parameter another name."
            )
        given = {"initial_velocity": velocity, "initial_state": state}
        self._has_velocity = velocity is not None
        self._first = [
            initial_level(0.0 if own is None else own, what, self._orders[0], parameters, self.t)
            for what, own in given.items()
        ]

    def starts_from(self, parameters: Blocks) -> bool:
        return any(each.derivatives(self._orders[0], parameters) for each in self._first)

    def with_forms(self, forms: WeakForm) -> Self:
        other = copy(self)
        other.forms = TimeForms(forms, self._orders)
        if self._has_velocity and other.forms.order == 1:
            raise InputError("initial_velocity is for an equation with dt(dt(u)). Leave it out.")
        return other.with_times(self.times)

    forms: TimeForms
    timeline: Timeline

    def with_times(self, times: ArrayLike) -> Self:
        other = copy(self)
        other.times = increasing(times)
        other.timeline = Timeline(other.times, self._scheme, self.forms.order)
        return other

    def evolution(
        self, constraints: Constraints, new: Callable[[], SteadyEquation[Any]]
    ) -> Evolution:
        prescribed = [*self._first[-self.forms.order :], Prescribed(constraints)]
        return Evolution(self.forms, self.t, self.timeline, prescribed, self._memory, new)
