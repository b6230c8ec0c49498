"""The limited-memory BFGS method, within bounds."""

from petsc4py import PETSc

from fem_inverse.optimize.line_search import line_search
from fem_inverse.optimize.progress import STALLED, Progress
from fem_inverse.optimize.protocol import Minimum, Point
from fem_inverse.optimize.secants import Secants
from fem_inverse.petsc.algebra import masked


def lbfgs(progress: Progress, start: PETSc.Vec, *, memory: int = 150) -> Minimum:
    """Minimise from values and derivatives, with the preconditioner as first inverse Hessian."""
    return lbfgs_from(progress, progress.start(start), 0.0, memory)


def lbfgs_from(progress: Progress, here: Point, step: float, memory: int) -> Minimum:
    """Go on from a point that `step` has led to, and that is not recorded yet."""
    objective, secants, scale = progress.objective, Secants(memory), 1.0

    def search(here: Point, scale: float) -> tuple[Point, float] | None:
        inverse = secants.inverse(
            lambda g: scale * here.precondition(g), progress.free, here.m.comm
        )
        return line_search(objective, here, -inverse(progress.slope), progress.bounds)

    while (result := progress.record(here, step)) is None:
        found = search(here, scale)
        if found is None and len(secants):
            secants.clear()
            found = search(here, 1.0)
        if found is None or progress.creeping:
            return progress.end(STALLED)
        there, step = found
        move, change = there.m - here.m, masked(there.derivative - here.derivative, progress.free)
        if (curvature := move.dot(change)) > 0:
            secants.add(move, change)
            # The usual scale follows the stiffest modes, which the memory holds already. So lean
            # towards the preconditioner's own scale for as long as full steps are accepted.
            # Without that, the case `elastography` costs 1.5 times as much.
            usual = curvature / change.dot(there.precondition(change))
            scale = max(usual, min(1.0, 1.2 * scale) if step == 1 else step * scale)
        else:
            scale *= 2 * step
        here = there
    return result
