"""The loop of an adaptive run: Newton steps, an estimate, and a finer mesh."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import nan
from time import perf_counter
from typing import NoReturn

from mpi4py import MPI
from petsc4py import PETSc

from fem_inverse import interrupts
from fem_inverse.adaptivity.estimator import ErrorEstimate, Estimator
from fem_inverse.adaptivity.fit_errors import FitEstimator
from fem_inverse.adaptivity.history import Iteration, Move, NumberError
from fem_inverse.adaptivity.kkt import KKTPoint
from fem_inverse.adaptivity.newton import Newton
from fem_inverse.adaptivity.problem import Controls
from fem_inverse.adaptivity.refined_mesh import RefinedMesh
from fem_inverse.adaptivity.restart import Restart
from fem_inverse.adaptivity.review import falls_without_end, with_bounds
from fem_inverse.adaptivity.singularities import graded
from fem_inverse.doubts import doubt
from fem_inverse.errors import SolveError
from fem_inverse.fem.spaces import sizes
from fem_inverse.optimize.box_step import BoxStep
from fem_inverse.optimize.progress import HALTED
from fem_inverse.parallel import global_any, inform

ALGORITHMS = ("fully-adaptive", "mesh-adaptive", "global")

_MANY_STEPS = 20  # on one mesh, after which the objective may have no minimum
_SMALL = 50_000  # unknowns up to which an estimate that decides nothing is worth a solve
_UNSEEN = (
    "No quadrature point of the last mesh sees the goal. Give its region cells of their own, or "
    "take a wider, smooth weight."
)
_FLATTERING = (
    "Between the last two meshes the goal moved by %.2g, but the estimates foretold %.2g. Do not "
    "rely on the estimate yet: refine further%s."
)
_NO_MINIMUM = (
    "the objective has no minimum: it keeps falling as the control grows. Give bounds, or add a "
    "cost of the control"
)


class _End(Exception):
    """Raised with whether the run has converged, and why it ends."""


@dataclass(frozen=True, slots=True)
class Settings:
    """The options of `adapt`, checked."""

    algorithm: str
    tolerance: float | None
    marking: float
    damping: float
    balance: float
    kkt_tolerance: float | None
    max_refinements: int | None
    max_unknowns: int
    max_iterations: int
    callback: Callable[[Iteration], bool | None] | None


@dataclass
class AdaptiveLoop:
    """A run, with its latest `point` and the `estimate` there, if one was made. Collective."""

    point: KKTPoint
    controls: Controls
    estimator: Estimator
    settings: Settings
    restart: Restart
    estimate: ErrorEstimate | None = None
    refinements: int = 0
    solves: int = 0
    history: list[Iteration] = field(default_factory=list)
    began: float = field(default_factory=perf_counter)
    _finished: KKTPoint | None = None  # the last iterate of the last mesh that is done
    _reviewed: KKTPoint | None = None

    @property
    def _comm(self) -> MPI.Intracomm:
        return self.point.kkt.refined_mesh.mesh.comm

    @property
    def _tolerance(self) -> float:
        """For the latest goal."""
        return self.settings.tolerance * self.history[-1].scale if self.settings.tolerance else 0.0

    def run(self) -> tuple[bool, str]:
        """Whether it converged, and why it ended."""
        try:
            self._algorithm()
        except _End as end:
            converged, reason = end.args
        except SolveError as error:
            if not self.history:
                raise
            converged, reason = False, str(error).rstrip(".")
        if self.point.goal_unseen:
            doubt(self._comm, _UNSEEN)
        if reason in (interrupts.REASON, HALTED, _NO_MINIMUM):
            return converged, reason
        if self._unbounded():
            return False, _NO_MINIMUM
        if self.final_estimate() is not None and self._finished is self.point:
            self._review(anew=sizes(self.point.kkt.space)[1] <= _SMALL)
            self._doubt_the_estimate()
        return converged, reason

    def _algorithm(self) -> NoReturn:
        """The fully adaptive Newton method of Carraro, Dörsam, Frei and Schwarz.

        Its two rivals estimate only once Newton's method has converged, and so refine only then.
        It ends by `_End`.
        """
        refinement_is_due = self._resume()
        newton = Newton(self.point, self.controls, self.settings.damping, feasible=True)
        while True:
            while not refinement_is_due:
                newton.advance()
                converged = newton.converged(self.settings.kkt_tolerance)
                self._estimate_errors(newton, converged)
                refinement_is_due = converged or self._mesh_error_dominates(newton)
                self._end_at_a_limit(newton, converged, refinement_is_due)
            self._finish_mesh()
            estimate_is_doubtful = self._end_if_accurate()
            finer = self._refined(everywhere=estimate_is_doubtful)
            newton, refinement_is_due = self._newton_on(finer), False

    def _estimate_errors(self, newton: Newton, converged: bool) -> None:
        """One dual solve gives the mesh's and the iteration's part of the error in the goal."""
        PETSc.garbage_cleanup(newton.point.w.u.comm)
        self.solves += 1
        wanted = self.settings.algorithm == "fully-adaptive" or (
            converged and self._needs_estimate()
        )
        estimate = self.estimator(newton.point, newton.plan().free) if wanted else None
        self.point, self.estimate, self.solves = newton.point, estimate, self.solves + wanted
        if self._record(newton):
            raise _End(False, HALTED)

    def _mesh_error_dominates(self, newton: Newton) -> bool:
        if self.estimate is None or not newton.regular or newton.plan().indefinite:
            return False
        return abs(self.estimate.iteration) <= self.settings.balance * abs(self.estimate.mesh)

    def _end_at_a_limit(self, newton: Newton, converged: bool, due: bool) -> None:
        limit = self.settings.max_iterations
        finished = self.refinements == self.settings.max_refinements
        if len(self.history) >= limit and not (converged and finished):
            raise _End(False, f"the limit of {limit} Newton steps was reached")
        if not due and newton.steps % _MANY_STEPS == 0 and self._unbounded():
            raise _End(False, _NO_MINIMUM)
        if not due and interrupts.requested(self._comm):
            raise _End(False, interrupts.REASON)

    def _finish_mesh(self) -> None:
        """Review an estimate that may count, and keep the progress."""
        self._finished = self.point
        if self.refinements == 1 and self._unbounded():
            raise _End(False, _NO_MINIMUM)
        if self._is_small(self.history[-1]):
            self._review()
        self.restart.finish(self.point, [row.stored() for row in self.history])
        if interrupts.requested(self._comm):
            raise _End(False, interrupts.REASON)

    def _end_if_accurate(self) -> bool:
        """Otherwise, tell whether the estimate may be blind to where the error lies."""
        options, move, unseen = self.settings, Move.last(self.history), self.point.goal_unseen
        if unseen:
            inform(self._comm, "No quadrature point sees the goal, so all cells are refined.")
        claimed = self._within_tolerance() and not (unseen or move.growing)
        if claimed and not move.hints_at_more_than(self._tolerance):
            raise _End(True, "the estimate is within the tolerance")
        if options.max_refinements is not None and self.refinements >= options.max_refinements:
            reason = f"the limit of {self.refinements} refinements was reached"
            raise _End(options.tolerance is None, reason)
        return claimed or unseen

    def _needs_estimate(self) -> bool:
        return self.settings.algorithm != "global" or self.settings.tolerance is not None

    def final_estimate(self) -> ErrorEstimate | None:
        """The estimate at the latest point, even if the algorithm had no use for it."""
        if self.estimate is None:
            try:
                self._adopt(self.estimator(self.point, self.plan().free))
            except SolveError:
                return None
        return self.estimate

    def plan(self) -> BoxStep:
        return Newton(self.point, self.controls, 1.0).plan()

    def _adopt(self, estimate: ErrorEstimate) -> None:
        """Take an estimate for the latest point."""
        self.estimate = estimate
        self.history[-1] = replace(
            self.history[-1],
            mesh_estimate=estimate.mesh,
            iteration_estimate=estimate.iteration,
            margin=estimate.margin,
            numbers=estimate.numbers,
        ).about(estimate.numbers)

    def _review(self, *, anew: bool = True) -> None:
        """Before an estimate counts: better weights if the goal belies it, and the bounds' part."""
        if self._reviewed is self.point or self.estimate is None or self.estimate.numbers:
            return
        self._reviewed, estimator, estimate = self.point, self.estimator, self.estimate
        with suppress(SolveError):
            free, borne_out = self.plan().free, Move.last(self.history).as_foretold
            if anew and estimator.automatic and estimate.weights != "enriched" and not borne_out:
                self._adopt(estimate := estimator(self.point, free, "enriched"))
            self._adopt(with_bounds(estimator, self.point, free, self.controls, estimate))

    def _unbounded(self) -> bool:
        try:
            return falls_without_end(self.point, self.plan().step, self.controls)
        except SolveError:
            return False

    def _resume(self) -> bool:
        saved = self.restart.recall(self.point)
        if saved is not None:
            self.point, self.history = saved[0], [Iteration.restored(row) for row in saved[1]]
            self.refinements, self.solves = self.history[-1].refinement, self.history[-1].kkt_solves
            self.estimate = self.final_estimate() if self._needs_estimate() else None
        return saved is not None

    def _is_small(self, row: Iteration) -> bool:
        tolerance = self.settings.tolerance
        return tolerance is not None and row.error <= tolerance * row.scale

    def _within_tolerance(self) -> bool:
        """On the last two meshes: the estimate can pass through zero, so one proves nothing."""
        rows = Move.last(self.history).rows
        enough = len(rows) == 2 or self.settings.max_refinements == 0
        return enough and all(map(self._is_small, rows))

    def _doubt_the_estimate(self) -> None:
        move = Move.last(self.history)
        if move.belies_the_estimates(self._tolerance):
            better = "" if self.estimator.automatic else ", or choose weights='auto'"
            doubt(self._comm, _FLATTERING, move.moved, move.foretold, better)

    def _record(self, newton: Newton) -> bool:
        point, estimate, comm = self.point, self.estimate, self._comm
        row = Iteration(
            len(self.history) + 1,
            self.refinements,
            point.kkt.nodes,
            point.objective,
            point.goal,
            newton.residual,
            estimate.mesh if estimate else nan,
            estimate.iteration if estimate else nan,
            self.solves,
            perf_counter() - self.began,
            tuple(point.w.q.tolist()),
            estimate.margin if estimate else nan,
            estimate.numbers if estimate else (),
        )
        self.history.append(row := row.about(row.numbers))
        error = f"  error = {estimate.mesh:.2e} {estimate.iteration:+.2e}" if estimate else ""
        labels = point.kkt.forms.control_forms.model.parameters.labels if row.numbers else None
        plain = "misfit" if isinstance(self.estimator, FitEstimator) else "goal"
        name = labels[NumberError.worst(row.numbers)] if labels else plain
        inform(
            comm, "%4d  %7d nodes  %s = %.10g%s", row.iteration, row.nodes, name, row.goal, error
        )
        callback = self.settings.callback
        return callback is not None and global_any(comm, bool(callback(row)))

    def _refined(self, *, everywhere: bool) -> list[RefinedMesh]:
        """The steps to the next mesh. Towards a tolerance it takes several at a singularity."""
        kkt, options = self.point.kkt, self.settings
        local = kkt.refined_mesh.mesh.ufl_cell().is_simplex and options.algorithm != "global"
        local = local and not everywhere
        if not (local and self.estimate):
            return [kkt.refined_mesh.refined(None)]
        first = kkt.refined_mesh.refined(self.estimate.marked(options.marking))
        return graded([first], self.estimate.peaks.vertices) if options.tolerance else [first]

    def _newton_on(self, meshes: list[RefinedMesh]) -> Newton:
        """From the present iterate, carried to the last of these."""
        space = meshes[-1].blank(self.point.kkt.forms.space).function_space
        if sizes(space)[1] > (most := self.settings.max_unknowns):
            raise _End(False, f"the next mesh would exceed {most} unknowns")
        try:
            start = self.point.carried(meshes).checked()
        except SolveError as error:
            raise _End(False, f"the next mesh fails: {str(error).rstrip('.')}") from None
        self.refinements += 1
        return Newton(start, self.controls, self.settings.damping)
