"""The loop of an adaptive run: Newton steps, an estimate, and a finer mesh."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from math import nan
from time import perf_counter

from petsc4py import PETSc

from fem_inverse import interrupts
from fem_inverse.adaptivity.estimator import Estimate, Estimator
from fem_inverse.adaptivity.journal import Journal
from fem_inverse.adaptivity.level import Level, Point, Triple
from fem_inverse.adaptivity.newton import Newton
from fem_inverse.adaptivity.problem import Controls
from fem_inverse.doubts import doubt
from fem_inverse.errors import SolveError
from fem_inverse.parallel import anywhere, inform
from fem_inverse.pde.spaces import new_vector, sizes

ALGORITHMS = ("fully-adaptive", "mesh-adaptive", "global")

_UNSEEN = (
    "No quadrature point of the first mesh sees the goal, so all cells are refined until one does. "
    "The estimate leaves out the error of integrating so small a feature. Give its region cells "
    "of its own, or take a wider, smooth weight."
)


@dataclass(frozen=True, slots=True)
class Iteration:
    """One row of the history: the iterate after a Newton step. An estimate not made is NaN."""

    iteration: int
    refinement: int
    nodes: int
    objective: float
    goal: float
    residual: float
    mesh_estimate: float
    iteration_estimate: float
    kkt_solves: int
    seconds: float
    control: tuple[float, ...]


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
class Search:
    """A run, with its latest `point` and the `estimate` there, if one was made. Collective."""

    point: Point
    controls: Controls
    estimator: Estimator
    settings: Settings
    journal: Journal
    estimate: Estimate | None = None
    refinements: int = 0
    solves: int = 0
    history: list[Iteration] = field(default_factory=list)
    began: float = field(default_factory=perf_counter)

    def run(self) -> tuple[bool, str]:
        """Whether it converged, and why it ended."""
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
            resumed = False
            self.journal.finish(self.point, [*map(asdict, self.history)])
            if interrupts.requested(self.point.level.stage.mesh.comm):
                return False, interrupts.REASON
            if self.point.blind:
                doubt(self.point.level.stage.mesh.comm, _UNSEEN)
            if self._within_tolerance() and not self.point.blind:
                return True, "the estimate is within the tolerance"
            if options.max_refinements is not None and self.refinements >= options.max_refinements:
                done = f"the limit of {self.refinements} refinements was reached"
                return options.tolerance is None, done
            finer = self._refined()
            if sizes(finer.space)[1] > options.max_unknowns:
                return False, f"the next mesh would exceed {options.max_unknowns} unknowns"
            try:
                newton = Newton(self._carried(finer), self.controls, options.damping)
            except SolveError as error:
                return False, f"the next mesh fails: {str(error).rstrip('.')}"
            self.refinements += 1

    def _iterate(self, newton: Newton) -> str | None:
        """Newton steps until a refinement is due. Returns why the run must end, if it must."""
        options, comm = self.settings, self.point.level.zero.comm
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
                return "stopped by the callback"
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
            if interrupts.requested(comm.tompi4py()):
                return interrupts.REASON

    def _needs_estimate(self) -> bool:
        return self.settings.algorithm != "global" or self.settings.tolerance is not None

    def final_estimate(self) -> Estimate | None:
        """The estimate at the latest point, even if the algorithm had no use for it."""
        if self.estimate is None:
            try:
                newton = Newton(self.point, self.controls, 1.0)
                self.estimate = self.estimator(self.point, newton.plan().free)
            except SolveError:
                return None
        return self.estimate

    def _resume(self) -> bool:
        saved = self.journal.recall(self.point)
        if saved is not None:
            self.point, self.history = saved[0], [Iteration(**row) for row in saved[1]]
            self.refinements, self.solves = self.history[-1].refinement, self.history[-1].kkt_solves
            self.estimate = self.final_estimate() if self._needs_estimate() else None
        return saved is not None

    def _within_tolerance(self) -> bool:
        """On the last two meshes: the estimate can pass through zero, so one proves nothing."""
        errors = {
            row.refinement: abs(row.mesh_estimate) + abs(row.iteration_estimate)
            for row in self.history
        }
        latest, tolerance = [*errors.values()][-2:], self.settings.tolerance
        enough = len(latest) == 2 or self.settings.max_refinements == 0
        return enough and tolerance is not None and all(error <= tolerance for error in latest)

    def _record(self, newton: Newton) -> bool:
        point, estimate, comm = self.point, self.estimate, self.point.level.stage.mesh.comm
        row = Iteration(
            len(self.history) + 1,
            self.refinements,
            point.level.nodes,
            point.objective,
            point.goal,
            newton.residual,
            estimate.mesh if estimate else nan,
            estimate.iteration if estimate else nan,
            self.solves,
            perf_counter() - self.began,
            tuple(point.w.q.tolist()),
        )
        self.history.append(row)
        error = f"  error = {estimate.mesh:.2e} {estimate.iteration:+.2e}" if estimate else ""
        inform(comm, "%4d  %7d nodes  goal = %.10g%s", row.iteration, row.nodes, row.goal, error)
        callback = self.settings.callback
        return callback is not None and anywhere(comm, bool(callback(row)))

    def _refined(self) -> Level:
        level, options = self.point.level, self.settings
        local = level.stage.mesh.ufl_cell().is_simplex and options.algorithm != "global"
        local = local and not self.point.blind
        marked = self.estimate.marked(options.marking) if self.estimate and local else None
        self.journal.mark(level.stage.mesh, marked)
        return Level(level.system, level.stage.refined(marked))

    def _carried(self, finer: Level) -> Point:
        level, w, refinement = self.point.level, self.point.w, finer.stage.refinement
        assert refinement is not None
        u, lam = (
            new_vector(finer.space, refinement.function(level.function(field)).x.array)
            for field in (w.u, w.lam)
        )
        return Point(finer, finer.admit(Triple(u, w.q, lam)))
