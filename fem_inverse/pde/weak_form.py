"""A residual F(u, m; v) as UFL, with the forms of all its derivatives."""

from collections.abc import Sequence
from functools import cached_property

from dolfinx import fem

from fem_inverse.fem.block_forms import BlockMatrix, BlockVector, Derivatives
from fem_inverse.fem.forms import at_zero, switching
from fem_inverse.fem.layout import Blocks


class WeakForm:
    """All are derivatives of the Lagrangian F(u, m; w), in which w is the `adjoint`."""

    def __init__(
        self, lagrangian: Derivatives, states: Blocks, adjoint: Sequence[fem.Function], m: Blocks
    ) -> None:
        self.lagrangian, self.states, self.adjoint, self.parameters = lagrangian, states, adjoint, m
        self.residual = lagrangian.vector(states, adjoint)
        self.jacobian = lagrangian.matrix(states, states, adjoint)

    @cached_property
    def dF_dm(self) -> BlockMatrix:
        return self.lagrangian.matrix(self.states, self.parameters, self.adjoint)

    @cached_property
    def gradient(self) -> BlockVector:
        return self.lagrangian.vector(self.parameters)

    @cached_property
    def state_gradient(self) -> BlockVector:
        return self.lagrangian.vector(self.states)

    @cached_property
    def curvature(self) -> list[BlockMatrix]:
        u, m = self.states, self.parameters
        return [self.lagrangian.matrix(*pair) for pair in ((u, u), (u, m), (m, m))]

    @cached_property
    def linear_in_state(self) -> bool:
        return self._affine_in(self.states, self.jacobian)

    @cached_property
    def linear_in_parameter(self) -> bool:
        return self._affine_in(self.parameters, self.dF_dm)

    @cached_property
    def switches_on_parameter(self) -> bool:
        """Whether the parameter stands in the condition of a `conditional`."""
        return self._switches(self.parameters)

    @cached_property
    def load_is_known(self) -> bool:
        """Whether F(0, m) is the same for all m."""
        load = at_zero(self.lagrangian.form, self.states.functions)
        return not set(self.parameters.functions) & set(load.coefficients())

    def _switches(self, variable: Blocks) -> bool:
        return bool(switching(self.lagrangian.form) & set(variable.functions))

    def _affine_in(self, variable: Blocks, slope: BlockMatrix) -> bool:
        remaining = {f for form in slope.forms for f in form.coefficients()}
        return not (self._switches(variable) or remaining & set(variable.functions))
