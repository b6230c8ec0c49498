"""Reaching the state of a nonlinear equation in steps of its loads."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from fem_inverse.errors import SolveError

_SHORTEST = 1 / 256  # of the whole load
_FAILURES = 12


class Eased:
    """A residual less a fixed vector."""

    linear_in_state = False

    def __init__(self, operators: Any, withheld: PETSc.Vec) -> None:
        self._operators, self._withheld, self.jacobian = operators, withheld, operators.jacobian

    def residual(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec:
        return self._operators.residual(u, m) - self._withheld


def in_load_steps(advance: Callable[[PETSc.Vec, float], PETSc.Vec], rest: PETSc.Vec) -> PETSc.Vec:
    """`advance(u, t)` solves for the share t of the loads from the state u of a smaller share.

    A step that fails is halved, and one after two successes in a row is doubled.
    """
    state, reached, step, failures, smooth = rest, 0.0, 0.5, 0, False
    while reached < 1:
        step = min(step, 1 - reached)
        try:
            state = advance(state, reached + step)
        except SolveError:
            step, failures, smooth = step / 2, failures + 1, False
            if step < _SHORTEST or failures >= _FAILURES:
                raise SolveError(f"In steps, it reaches {reached:.0%} of the loads.") from None
        else:
            reached, step, smooth = reached + step, step * (1 + smooth), True
    return state
