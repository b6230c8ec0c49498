"""A residual F(z_0, z_1, z_2, m, t; w), with the forms of all its derivatives."""

from functools import cached_property

import ufl

from fem_inverse.errors import InputError
from fem_inverse.fem.block_forms import Derivatives
from fem_inverse.fem.forms import derivative
from fem_inverse.fem.layout import Blocks
from fem_inverse.pde.transient.level_forms import LevelForm, SummedForm
from fem_inverse.pde.weak_form import WeakForm


def with_rates(states: Blocks) -> list[Blocks]:
    """The state and its two derivatives by time, of which `dt` then knows."""
    orders = [states, states.twin(), states.twin()]
    for u, velocity, acceleration in zip(*(each.functions for each in orders), strict=True):
        u.rate, velocity.rate, acceleration.rate = velocity, acceleration, None
    return orders


class TimeForms:
    """Each is a derivative of the Lagrangian L = F(z, m, t; w), or of its change along (dz, dm).

    Attributes
    ----------
    z, dz : list of Blocks
        The state and those of its derivatives by time that the equation has; and their changes.
    """

    def __init__(self, forms: WeakForm, orders: list[Blocks]) -> None:
        self._lagrangian, self.m = forms.lagrangian, forms.parameters
        present = {*forms.lagrangian.form.coefficients()}
        order = max(j for j, each in enumerate(orders) if not j or present & {*each.functions})
        if not order:
            raise InputError(
                "The model has times, but its form has no dt. Write dt(u) for the derivative by "
                "time, or leave times out. For steady states under several loads, use load_cases."
            )
        self.order, self.z, self.w = order, orders[: order + 1], orders[0].twin(forms.adjoint)
        self.dz, self.dm = [each.twin() for each in self.z], self.m.twin()
        self.residual = LevelForm(self._lagrangian, self.w, self.z)

    def _change(self, *pairs: tuple[Blocks, Blocks]) -> Derivatives:
        functions = (both for a, b in pairs for both in zip(a.functions, b.functions, strict=True))
        terms = (derivative(self._lagrangian.form, *both) for both in functions)
        return Derivatives(sum(terms, ufl.Form([])))

    @cached_property
    def gradient(self) -> SummedForm:
        """dL/dm."""
        return SummedForm(self._lagrangian, self.m, self.z, self.w)

    @cached_property
    def forcing(self) -> LevelForm:
        """(dF/dm) dm."""
        return LevelForm(self._change((self.m, self.dm)), self.w, self.z)

    @cached_property
    def _whole_change(self) -> Derivatives:
        return self._change((self.m, self.dm), *zip(self.z, self.dz, strict=True))

    @cached_property
    def bends(self) -> list[LevelForm]:
        """The change of each dL/dz_j."""
        return [LevelForm(self._whole_change, z, [*self.z, *self.dz, self.w]) for z in self.z]

    @cached_property
    def gradient_change(self) -> SummedForm:
        """That of dL/dm."""
        return SummedForm(self._whole_change, self.m, [*self.z, *self.dz], self.w)
