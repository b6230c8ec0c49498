"""The inexact Newton method with conjugate gradients, within bounds.

Each heuristic was switched off in turn, and a run's cost counted as its solves plus ten for each
factorisation. On the problem where it matters most, that grew by these factors: the full Hessian
after slow steps 1.8 (control of a cubic reaction) and after short steps 2.0 (an image that no
modulus explains); recycling Hessian actions 1.4, and forgetting them after a leap 1.8 (images);
ending CG early 1.4 (an image); pinning entries within a step 1.4 (30 drawn problems).
"""

from contextlib import suppress
from math import inf

from petsc4py import PETSc

from fem_inverse.errors import SolveError, require_number
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.krylov import RecyclingCG
from fem_inverse.optimize.lbfgs import lbfgs_from
from fem_inverse.optimize.line_search import backtrack, line_search
from fem_inverse.optimize.progress import STALLED, Progress
from fem_inverse.optimize.protocol import Minimum, Point, restrained_hessian
from fem_inverse.parallel import global_any
from fem_inverse.petsc.algebra import Operator, masked

# A step costs a factorisation, worth some ten Hessian actions, so CG goes on for about as
# many iterations at least, and until its residual has fallen by this factor.
_ENOUGH = (12, 0.1)
_ROUNDS = 6  # of pinning entries to their bounds, in one step
_LEAP = 0.3  # a relative fall of the objective, after which what CG has learnt misleads
_SHORT_MEMORY = 30  # of L-BFGS, where old curvature soon misleads
_SHORT = 0.3  # a step that the line search has cut to less
_SLOW, _NEAR = 0.03, 1e-4  # of the last excess over the minimum, and of the objective


def newton_cg(
    progress: Progress,
    start: PETSc.Vec,
    *,
    hessian: str = "auto",
    memory: int = 100,
    patience: float = inf,
) -> Minimum:
    """Minimise by Newton steps from truncated CG, with a projected line search.

    `hessian` is "gauss-newton", "full", or "auto": Gauss-Newton until its linear convergence
    shows or its steps fail, and then the full Hessian for as long as that does well. Where the
    full Hessian turns out indefinite, the step is Gauss-Newton's. `memory` Hessian actions are
    kept to precondition later steps. After `patience` steps in a row with an indefinite Hessian,
    L-BFGS takes over: where an objective is far from convex, its steps gain as much and cost less.
    """
    if patience != inf:
        require_number("patience", patience, zero=True)
    cg, choice = RecyclingCG(memory), _HessianChoice(hessian)
    here, step, inner = progress.start(start), 0.0, 0
    while (result := progress.record(here, step, inner)) is None:
        if progress.creeping:
            return progress.end(STALLED)
        if getattr(here, "exactly_preconditioned", False):  # which earlier Hessians would spoil
            cg.secants.clear()
        before = cg.iterations
        direction = choice.direction(progress, cg)
        found = line_search(progress.objective, here, direction, progress.bounds)
        if (found := found or _steepest_descent(progress, cg)) is None:
            return progress.end(STALLED)
        if here.value - found[0].value > _LEAP * abs(found[0].value):
            cg.secants.clear()
        (here, step), inner = found, cg.iterations - before
        if choice.failures >= patience:
            return lbfgs_from(progress, here, step, _SHORT_MEMORY)
    return result


class _HessianChoice:
    """Decides for each step between Gauss-Newton's Hessian and the full one."""

    def __init__(self, name: str) -> None:
        self._name, self._full, self._excess = name, False, inf
        self._slow_steps = self._short_steps = self.failures = 0

    def direction(self, progress: Progress, cg: RecyclingCG) -> PETSc.Vec:
        stalled = self._gauss_newton_has_stalled(progress)
        doing_well = progress.history[-1].step == 1
        automatic = self._name == "auto" and (doing_well if self._full else stalled)
        if self._name == "full" or automatic:
            with suppress(SolveError):  # it is not finite
                direction = newton_step(progress, restrained_hessian(progress.point), cg)
                if not cg.indefinite:
                    self._full, self.failures = True, 0
                    return direction
            self.failures += 1
        self._full = False
        return newton_step(progress, progress.point.gauss_newton, cg)

    def _gauss_newton_has_stalled(self, progress: Progress) -> bool:
        """After three short steps in a row, or after two near the minimum that gain only linearly.

        If the full Hessian then fails, it gets another try after every three slow steps.
        """
        slow = _SLOW * self._excess < progress.excess < _NEAR * abs(progress.point.value)
        self._excess, self._slow_steps = progress.excess, (self._slow_steps + 1) * slow
        self._short_steps = (self._short_steps + 1) * (0 < progress.history[-1].step < _SHORT)
        return self._short_steps >= 3 or self._slow_steps % 3 == 2


def _steepest_descent(progress: Progress, cg: RecyclingCG) -> tuple[Point, float] | None:
    """The last resort, where Newton's direction has failed."""
    cg.secants.clear()
    direction = -progress.point.precondition(progress.slope)
    return line_search(progress.objective, progress.point, direction, progress.bounds)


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
    for remaining in reversed(range(_ROUNDS)):
        if not global_any(step.comm.tompi4py(), box.outside(here.m + step + move) & free):
            return step + move
        if (found := _projected(operator, box, here.m + step, slope, move)) is None:
            break
        step, slope = step + found[0], slope + found[1]
        if not remaining:
            break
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
