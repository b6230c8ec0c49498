"""What an objective asks of a misfit."""

from typing import Any, Protocol

from petsc4py import PETSc

from fem_inverse.identification.observation import Observation


class MisfitTerm(Protocol):
    """A misfit at one point, with the derivatives that `optimize.protocol.Point` describes.

    It may also have `factors()`, for the exact preconditioner of `factored_hessian`.
    """

    @property
    def value(self) -> float: ...

    @property
    def derivative(self) -> PETSc.Vec: ...

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec: ...

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec: ...

    @property
    def state(self) -> PETSc.Vec: ...

    @property
    def scale(self) -> float:
        """The size that the value would have if the model explained nothing."""


class Misfit(Protocol):
    """How far one load case is from its data, as a function of the physical parameter."""

    observation: Observation

    def at(self, parameter: PETSc.Vec, near: Any = None) -> MisfitTerm:
        """`near` is this misfit's term at the iterate before, or None."""
