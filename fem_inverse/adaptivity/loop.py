"""The loop of an adaptive run: Newton steps, an estimate, and a finer mesh."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from math import nan
from time import perf_counter

from mpi4py import MPI
from petsc4py import PETSc

from fem_inverse import interrupts
from fem_inverse.adaptivity.estimator import ErrorEstimate, Estimator
from fem_inverse.adaptivity.history import Iteration, Move
from fem_inverse.adaptivity.kkt import DiscreteKKT, KKTPoint, KKTVector
from fem_inverse.adaptivity.newton import Newton
from fem_inverse.adaptivity.problem import Controls
from fem_inverse.adaptivity.restart import Restart
from fem_inverse.adaptivity.review import falls_without_end, with_bounds
from fem_inverse.doubts import doubt
from fem_inverse.errors import SolveError
from fem_inverse.fem.spaces import new_vector, sizes
from fem_inverse.optimize.box_step import BoxStep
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
_STOPPED = "stopped by the callback"
_NO_MINIMUM = (
    "the objective has no minimum: it keeps falling as the control grows. Give bounds, or add a "
    "cost of the control"
)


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

    def run(self) -> tuple[bool, str]:
        """Whether it converged, and why it ended."""
        converged, reason = self._run()
        if self.point.goal_unseen:
            doubt(self._comm, _UNSEEN)
        if reason in (interrupts.REASON, _STOPPED, _NO_MINIMUM):
            return converged, reason
        if self._unbounded():
            return False, _NO_MINIMUM
        if self.final_estimate() is not None and self._finished is self.point:
            self._review(anew=sizes(self.point.kkt.space)[1] <= _SMALL)
            self._doubt_the_estimate()
        return converged, reason

    def _run(self) -> tuple[bool, str]:
        options, resumed = self.settings, self._resume()
        newton = Newton(self.point, self.controls, options.damping, feasible=True)
        while True:
            try:
                if reason := not resumed and self._iterate(newton):
                    return False, reason
            except SolveError as error:
                if not self.history:
                    raise
                return False, str(error).rstrip(".")
            resumed, self._finished = False, self.point
            if self.refinements == 1 and self._unbounded():
                return False, _NO_MINIMUM
            if self._is_small(self.history[-1]):
                self._review()
            self.restart.finish(self.point, [*map(asdict, self.history)])
            if interrupts.requested(self._comm):
                return False, interrupts.REASON
            if self.point.goal_unseen:
                inform(self._comm, "No quadrature point sees the goal, so all cells are refined.")
            move = Move.last(self.history)
            claimed = self._within_tolerance() and not (self.point.goal_unseen or move.growing)
            if claimed and not move.hints_at_more_than(options.tolerance or 0.0):
                return True, "the estimate is within the tolerance"
            if options.max_refinements is not None and self.refinements >= options.max_refinements:
                done = f"the limit of {self.refinements} refinements was reached"
                return options.tolerance is None, done
            finer = self._refined(everywhere=claimed or self.point.goal_unseen)
            if sizes(finer.space)[1] > options.max_unknowns:
                return False, f"the next mesh would exceed {options.max_unknowns} unknowns"
            try:
                newton = Newton(self._carried(finer), self.controls, options.damping)
            except SolveError as error:
                return False, f"the next mesh fails: {str(error).rstrip('.')}"
            self.refinements += 1

    def _iterate(self, newton: Newton) -> str | None:
        """Newton steps until a refinement is due. Returns why the run must end, if it must."""
        options, comm = self.settings, self.point.kkt.zero.comm
        while True:
            PETSc.garbage_cleanup(comm)
            newton.advance()
            self.solves += 1
            converged = newton.converged(options.kkt_tolerance)
            last = len(self.history) + 1 >= options.max_iterations
            wanted = options.algorithm == "fully-adaptive" or (converged and self._needs_estimate())
            estimate = self.estimator(newton.point, newton.plan().free) if wanted else None
            self.point, self.estimate, self.solves = newton.point, estimate, self.solves + wanted
            if self._record(newton):
                return _STOPPED
            balanced = (
                estimate is not None
                and newton.regular
                and not newton.plan().indefinite
                and abs(estimate.iteration) <= options.balance * abs(estimate.mesh)
            )
            finished = self.refinements == options.max_refinements
            if last and not (converged and finished):
                return f"the limit of {options.max_iterations} Newton steps was reached"
            if converged or balanced:
                return None
            if newton.steps % _MANY_STEPS == 0 and self._unbounded():
                return _NO_MINIMUM
            if interrupts.requested(comm.tompi4py()):
                return interrupts.REASON

    def _needs_estimate(self) -> bool:
        return self.settings.algorithm != "global" or self.settings.tolerance is not None

    def final_estimate(self) -> ErrorEstimate | None:
        """The estimate at the latest point, even if the algorithm had no use for it."""
        if self.estimate is None:
            try:
                self._adopt(self.estimator(self.point, self._plan().free))
            except SolveError:
                return None
        return self.estimate

    def _plan(self) -> BoxStep:
        return Newton(self.point, self.controls, 1.0).plan()

    def _adopt(self, estimate: ErrorEstimate) -> None:
        """Take an estimate for the latest point."""
        self.estimate = estimate
        self.history[-1] = replace(
            self.history[-1],
            mesh_estimate=estimate.mesh,
            iteration_estimate=estimate.iteration,
            margin=estimate.margin,
        )

    def _review(self, *, anew: bool = True) -> None:
        """Before an estimate counts: better weights if the goal belies it, and the bounds' part."""
        if self._reviewed is self.point or self.estimate is None:
            return
        self._reviewed, estimator, estimate = self.point, self.estimator, self.estimate
        with suppress(SolveError):
            free, borne_out = self._plan().free, Move.last(self.history).as_foretold
            if anew and estimator.automatic and estimate.weights != "enriched" and not borne_out:
                self._adopt(estimate := estimator(self.point, free, "enriched"))
            self._adopt(with_bounds(estimator, self.point, free, self.controls, estimate))

    def _unbounded(self) -> bool:
        try:
            return falls_without_end(self.point, self._plan().step, self.controls)
        except SolveError:
            return False

    def _resume(self) -> bool:
        saved = self.restart.recall(self.point)
        if saved is not None:
            self.point, self.history = saved[0], [Iteration(**row) for row in saved[1]]
            self.refinements, self.solves = self.history[-1].refinement, self.history[-1].kkt_solves
            self.estimate = self.final_estimate() if self._needs_estimate() else None
        return saved is not None

    def _is_small(self, row: Iteration) -> bool:
        return self.settings.tolerance is not None and row.error <= self.settings.tolerance

    def _within_tolerance(self) -> bool:
        """On the last two meshes: the estimate can pass through zero, so one proves nothing."""
        rows = Move.last(self.history).rows
        enough = len(rows) == 2 or self.settings.max_refinements == 0
        return enough and all(map(self._is_small, rows))

    def _doubt_the_estimate(self) -> None:
        move = Move.last(self.history)
        if move.belies_the_estimates(self.settings.tolerance or 0.0):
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
        )
        self.history.append(row)
        error = f"  error = {estimate.mesh:.2e} {estimate.iteration:+.2e}" if estimate else ""
        inform(comm, "%4d  %7d nodes  goal = %.10g%s", row.iteration, row.nodes, row.goal, error)
        callback = self.settings.callback
        return callback is not None and global_any(comm, bool(callback(row)))

    def _refined(self, *, everywhere: bool) -> DiscreteKKT:
        kkt, options = self.point.kkt, self.settings
        local = kkt.refined_mesh.mesh.ufl_cell().is_simplex and options.algorithm != "global"
        local = local and not everywhere
        marked = self.estimate.marked(options.marking) if self.estimate and local else None
        self.restart.mark(kkt.refined_mesh.mesh, marked)
        return DiscreteKKT(kkt.forms, kkt.refined_mesh.refined(marked))

    def _carried(self, finer: DiscreteKKT) -> KKTPoint:
        kkt, w, refinement = self.point.kkt, self.point.w, finer.refined_mesh.refinement
        assert refinement is not None
        u, lam = (
            new_vector(finer.space, refinement.function(kkt.function(field)).x.array)
            for field in (w.u, w.lam)
        )
        return KKTPoint(finer, finer.admit(KKTVector(u, w.q, lam)))
