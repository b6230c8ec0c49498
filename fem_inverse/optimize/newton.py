"""The inexact Newton method with conjugate gradients, within bounds."""

from math import inf

from petsc4py import PETSc

from fem_inverse.errors import SolveError, require_choice
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.krylov import RecyclingCG
from fem_inverse.optimize.line_search import backtrack, line_search
from fem_inverse.optimize.progress import STALLED, Progress
from fem_inverse.optimize.protocol import HESSIANS, Minimum, Monitor, Objective, Stopping
from fem_inverse.parallel import global_any
from fem_inverse.petsc.algebra import Operator, masked

# A step costs a factorisation, worth some ten Hessian actions, so CG goes on for about as
# many iterations at least, and until its residual has fallen by this factor.
_ENOUGH = (12, 0.1)
_ROUNDS = 6  # of pinning entries to their bounds, in one step


def newton_cg(
    objective: Objective,
    start: PETSc.Vec,
    *,
    bounds: Bounds | None = None,
    stopping: Stopping | None = None,
    monitor: Monitor | None = None,
    hessian: str = "auto",
    memory: int = 100,
) -> Minimum:
    """Minimise by Newton steps from truncated CG, with a projected line search.

    `hessian` is "gauss-newton", "full", or "auto": Gauss-Newton until its linear convergence
    shows or its steps fail, and then the full Hessian for as long as that does well. Where the
    full Hessian turns out indefinite, the step is Gauss-Newton's. `memory` Hessian actions are
    kept to precondition later steps.
    """
    require_choice("Hessian", hessian, HESSIANS)
    progress, cg = Progress(objective, bounds, stopping, monitor), RecyclingCG(memory)
    here, step, inner = progress.start(start), 0.0, 0
    full, excess, slow_steps, damped = hessian == "full", inf, 0, 0
    poor = False
    while (result := progress.record(here, step, inner)) is None:
        if hessian == "auto":
            slow = 0.03 * excess < progress.excess < 1e-4 * abs(here.value)
            slow_steps = slow_steps + 1 if slow else 0
            damped = damped + 1 if 0 < step < 0.3 else 0
            poor |= damped >= 3  # Gauss-Newton's model is, so even a cut Newton step does better
            full = step == 1 if full else slow_steps % 3 == 2 or damped >= 3
        before, excess = cg.iterations, progress.excess
        direction = _full_step(progress, cg, cut=poor) if full else None
        if direction is None:
            if full:
                cg.secants.clear()
            direction, full = newton_step(progress, here.gauss_newton, cg), hessian == "full"
        found = line_search(objective, here, direction, progress.bounds)
        if found is None:
            cg.secants.clear()
            found = line_search(
                objective, here, -here.precondition(progress.slope), progress.bounds
            )
        if found is None:
            return progress.end(STALLED)
        if here.value - found[0].value > 0.3 * abs(found[0].value):
            cg.secants.clear()  # after such a leap, what was learnt of the Hessian misleads
        (here, step), inner = found, cg.iterations - before
    return result


def _full_step(progress: Progress, cg: RecyclingCG, *, cut: bool) -> PETSc.Vec | None:
    """The step of the exact Hessian. With `cut`, also one that a negative curvature has ended."""
    before = cg.iterations
    try:
        step = newton_step(progress, progress.point.hessian, cg)
    except SolveError:  # it is not finite
        return None
    return step if not cg.indefinite or (cut and cg.iterations >= before + 3) else None


def newton_step(progress: Progress, operator: Operator, cg: RecyclingCG) -> PETSc.Vec:
    """A direction of descent that roughly minimises the quadratic model within the bounds.

    Entries that would leave the box are pinned to it, and the others make up for that. Each
    round lowers the model, as in the projected searches of Lin and Moré (1999).
    """
    here, free, box = progress.point, progress.free, progress.bounds.near(progress.point.m)
    rtol = min(0.5, max(1e-4, 0.3 * progress.needed_reduction))
    step, slope = 0.0 * here.m, here.derivative  # and the model's derivative there
    move = cg.solve(operator, -slope, here.precondition, free, rtol, rough=_ENOUGH)
    if cg.indefinite:
        return move
    for _ in range(_ROUNDS):
        if not global_any(step.comm.tompi4py(), box.outside(here.m + step + move) & free):
            return step + move
        if (found := _projected(operator, box, here.m + step, slope, move)) is None:
            break
        step, slope = step + found[0], slope + found[1]
        free = free & ~box.outside(here.m + step + 1e-8 * move)
        move = cg.solve(operator, masked(-slope, free), here.precondition, free, 0.3)
    return step if step.norm() else move


def _projected(
    operator: Operator, box: Bounds, start: PETSc.Vec, slope: PETSc.Vec, move: PETSc.Vec
) -> tuple[PETSc.Vec, PETSc.Vec] | None:
    """A part of `move`, projected on the box, that lowers the model; and the operator on it."""

    def trial(length: float) -> tuple[PETSc.Vec, PETSc.Vec] | None:
        part = box.after(start, length**2 * move) - start
        if (gain := slope.dot(part)) >= 0:
            return None
        action = operator(part)
        return (part, action) if part.dot(action) < -1.8 * gain else None

    return backtrack(trial, trials=20)
