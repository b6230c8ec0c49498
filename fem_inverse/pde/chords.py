"""Newton's method that keeps a factor while its steps shrink fast, for a start that is near.

A step with an old factor costs a fifth of one with a new factor. There is no line search: the
method gives up as soon as a step of Newton's own does not halve.
"""

from collections.abc import Callable
from math import inf

from petsc4py import PETSc

from fem_inverse.arrays import Array

_FAST = 0.15  # the ratio of two steps up to which the factor is kept
_EXACT, _SETTLED = 1e-12, 1e-10  # a step relative to its component: the aim, and enough
_LIMIT = 40


def by_chords(
    u: PETSc.Vec,
    residual: Callable[[PETSc.Vec], PETSc.Vec],
    assemble: Callable[[PETSc.Vec], object],
    direction: Callable[[PETSc.Vec], PETSc.Vec],
    norms: Callable[[PETSc.Vec], Array],
) -> PETSc.Vec | None:
    """The solution, at which the Jacobian has been assembled last; or None. Collective.

    `direction` solves with the Jacobian that was assembled last.
    """

    def size(step: PETSc.Vec) -> float:
        return float((norms(step) / (norms(u) + 1e-300)).max())

    before = newton = inf
    for _ in range(_LIMIT):
        step = direction(defect := residual(u))
        if not _EXACT < size(step) <= min(_FAST * before, 1.0):
            assemble(u)
            step = direction(defect)
            if size(step) <= _SETTLED:
                return u
            if not size(step) < min(newton / 2, 1.0):
                return None
            newton = size(step)
        before, u = size(step), u - step
    return None
