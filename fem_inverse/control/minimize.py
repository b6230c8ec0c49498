"""`minimize`: from a model and any objective to the best control or design."""

from collections.abc import Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from fem_inverse import interrupts
from fem_inverse.control.constraints import Constraint, Multipliers
from fem_inverse.control.descent import Callback, Descent, work_done
from fem_inverse.control.equilibria import doubt_equilibrium, is_from_rest
from fem_inverse.control.floating import FloatingLoads
from fem_inverse.control.overshoot import check_between_nodes
from fem_inverse.control.problem import ReducedProblem, TermLike
from fem_inverse.control.restart import Restart
from fem_inverse.control.result import Optimum
from fem_inverse.doubts import doubt, doubting
from fem_inverse.errors import require_number
from fem_inverse.fem.expressions import FieldLike
from fem_inverse.fem.layout import ByName
from fem_inverse.io.checkpoints import Checkpoint, CheckpointLike
from fem_inverse.optimize.methods import METHODS
from fem_inverse.optimize.progress import STALLED
from fem_inverse.pde.model import Model
from fem_inverse.progress import in_progress

_PATIENCE = 5  # Newton steps with an indefinite Hessian
_KINK = (
    "The search may be stuck at a kink of abs, min or max in the objective. Smooth it, or write "
    "abs(q) as plus + minus, for two parameters with q = plus - minus and lower = 0."
)


@in_progress
@doubting
def minimize(
    model: Model,
    objective: TermLike,
    *,
    initial: ByName[FieldLike],
    lower: ByName[FieldLike] | None = None,
    upper: ByName[FieldLike] | None = None,
    transform: ByName[str | None] = None,
    constraints: Constraint | Sequence[Constraint] = (),
    method: str = "newton-cg",
    hessian: str = "auto",
    tolerance: float = 1e-10,
    constraint_tolerance: float = 1e-6,
    max_iterations: int | None = None,
    options: Mapping[str, Any] | None = None,
    callback: Callback | None = None,
    checkpoint: CheckpointLike = None,
) -> Optimum:
    """Find the parameter that minimises an objective. Collective, with the same arguments.

    A run that does not converge returns its last iterate with the reason, which names any
    constraint that fails. The minimum is a local one.

    Parameters
    ----------
    objective : callable or Term, or a list of them to add up
        A function of (u, m), or of u, that returns a scalar UFL form; or an expression in numbers
        and in `integral`s; or a tuple of such terms.
    initial, lower, upper, transform
        As in `identify`: one value for all parameters, or a mapping by name.
    constraints : sequence of Constraint
        Equalities and inequalities for functionals.
    method, options, callback, checkpoint
        As in `identify`.
    hessian : "auto", "full" or "gauss-newton"
        The first two take the exact Hessian wherever it is positive. Where it keeps being
        indefinite, "auto" goes on by L-BFGS. The last leaves out the model's second derivatives.
    tolerance : float
        Stop once the objective is estimated to be within this fraction of its minimum.
    constraint_tolerance : float
        By how much a constraint may miss its limit, relative to that limit. For a limit of zero it
        is relative to the parts that cancel.
    max_iterations : int
        For the whole run, however often the constraints' multipliers are updated. By default 3000.
    """
    began = perf_counter()
    if hessian == "auto" and method == "newton-cg":
        options = {"patience": _PATIENCE, **(options or {})}
    exact = "full" if hessian == "auto" else hessian
    descent = Descent(method, exact, options, tolerance, max_iterations, callback)
    require_number("constraint_tolerance", constraint_tolerance)
    problem = ReducedProblem(model, objective, transform=transform)
    given = [*constraints] if isinstance(constraints, Sequence) else [constraints]
    multipliers = Multipliers(problem, given)
    if max_iterations is None:
        descent.limit = max(descent.limit, METHODS["lbfgs"].max_iterations)
    start, bounds = problem.start_and_bounds(initial, lower, upper)
    before = work_done([model])
    loads, prepared = FloatingLoads([model]), perf_counter()
    with interrupts.deferred(), loads.free(problem.parameter(start)):
        descent.restart = Restart(
            "minimize",
            model.parameters,
            Checkpoint.of(checkpoint),
            lambda _, m: problem.at(m),
            limits=np.ravel([each.limits for each in given]),
        )
        minimum = multipliers.minimize(descent, start, bounds, constraint_tolerance)
        descent.restart.save(now=not minimum.converged)
    point, history = minimum.point, descent.history
    loads.judge(point.parameter)
    check_between_nodes(point, bounds)
    moved = descent.iterations and minimum.reason != interrupts.REASON
    if moved and not is_from_rest(model, point.parameter, point.solved.state):
        doubt_equilibrium(model)
    if minimum.reason.startswith(STALLED) and getattr(problem.objective, "has_kinks", False):
        doubt(model.comm, _KINK)
    state = model.function(point.solved.state)
    return Optimum(
        comm=model.comm,
        control=model.present(point.parameter),
        state=state,
        objective=point.objective,
        constraints=multipliers.table(point),
        converged=minimum.converged,
        reason=minimum.reason,
        iterations=descent.iterations,
        history=history,
        timings={"setup": prepared - began, "solve": perf_counter() - prepared},
        details={
            "method": method,
            "unknowns": model.states.sizes[1],
            "parameters": point.m.size,
            **model.time_figures,
            "inner_iterations": int(history.inner_iterations.sum()),
            **{name: count - before[name] for name, count in work_done([model]).items()},
        },
        _blocks=model.parameters,
        _last_state=state[-1] if model.run else state,
        _logarithms=[block.name for block in problem.logarithms],
    )
