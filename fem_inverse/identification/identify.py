"""`identify`: from a model and measurements to the parameter."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse import interrupts
from fem_inverse.doubts import doubt, doubting, ignoring_doubts
from fem_inverse.errors import InputError, require_choice, require_count, require_number
from fem_inverse.fem.expressions import FieldLike
from fem_inverse.fem.spaces import bounding_box, sizes
from fem_inverse.identification.continuation import coarse_start
from fem_inverse.identification.diagnosis import FLOOR, diagnose
from fem_inverse.identification.observation import Data
from fem_inverse.identification.problem import InverseProblem, ProblemPoint
from fem_inverse.identification.restart import Restart
from fem_inverse.identification.result import Identification
from fem_inverse.identification.saddles import escape_from_saddle
from fem_inverse.identification.scales import rounding_of, typical_sizes
from fem_inverse.identification.weight_rules import WeightSearch, first_weight, rms_residual
from fem_inverse.io.checkpoints import Checkpoint, CheckpointLike
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.methods import METHODS, choose_method
from fem_inverse.optimize.protocol import Iteration, Minimum, Point, Stopping
from fem_inverse.parallel import global_any, global_max, inform
from fem_inverse.pde.model import Model

_OUTSIDE = "Points dropped as they lie outside the mesh: %d"
_SADDLE = "The gradient vanishes here, but this is no minimum. Start from another value."
_ESCAPES = 10


@doubting
def identify(
    model: Model | Sequence[Model],
    data: Data | fem.Function | Sequence[Data | fem.Function],
    *,
    initial: FieldLike,
    lower: FieldLike | None = None,
    upper: FieldLike | None = None,
    transform: str | None = None,
    objective: str = "ols",
    loss: str = "squared",
    huber_width: float | None = None,
    regularization: str | None = None,
    weight: float | str | None = None,
    reference: FieldLike | None = None,
    tv_epsilon: float | None = None,
    scale: Sequence[float] | None = None,
    method: str = "newton-cg",
    hessian: str = "auto",
    tolerance: float = 1e-10,
    max_iterations: int | None = None,
    continuation: bool = True,
    options: Mapping[str, Any] | None = None,
    callback: Callable[[Iteration], bool | None] | None = None,
    checkpoint: CheckpointLike = None,
) -> Identification:
    """Find the parameter whose state matches the data. Collective, with the same arguments.

    Minimises misfit + weight * regulariser. A run that does not converge returns its last iterate
    with the reason; bad input raises `InputError`, and a start that cannot be solved `SolveError`.

    Parameters
    ----------
    model, data
        A model and its measurements, or lists of them for load cases that share the parameter.
    initial, lower, upper
        The start and the bounds of the parameter, each in any form that `Model.vector` takes.
        A model that needs a positive parameter has a millionth of `initial` as its lower bound.
    transform : None or "log"
        With "log" the logarithm is the unknown, and is what is regularised.
    objective : "ols", "mols", "eols" or "ee"
        Output least squares, its modified and its energy form, or the equation error. The last
        three need a model that is linear in state and parameter, and every component of the field.
    loss : "squared" or "huber"
        The Huber loss grows only linearly beyond a residual of `huber_width`.
    regularization : "h1", "l2" or "tv"
        By default "h1" for a field and "l2" for a few numbers.
    weight : float, "discrepancy" or "l-curve"
        By default the first of the two rules if the data's noise is known, and else the second;
        zero for a few numbers.
    reference
        What is regularised is the difference from this. For "l2" it is `initial` by default.
    tv_epsilon : float
        The slope below which total variation is smoothed. By default a tenth of the largest
        initial value (1 for "log") over the longest side of the mesh.
    scale : sequence of float
        The typical size of each component, if they differ in units. Each is then regularised as
        if it had the size of the largest. Where a rule finds the weight, the default is the size
        of `initial`, or of the bounds.
    method : "newton-cg", "lbfgs", "tao", or a continuous method
        The latter are "gradient-flow", "newton-flow", "blended-flow", "heavy-ball" and "ptc".
        `options` are further keywords of the method.
    hessian : "auto", "gauss-newton" or "full"
    tolerance : float
        Stop once the objective is estimated to be within this fraction of its minimum.
    continuation : bool
        Whether to start from the solutions on coarser meshes. That is done for "ols" with a given
        weight and a uniform `initial`, if the mesh fills its bounding box.
    callback : callable
        Gets each row of the history on the model's own mesh. Returning True ends the run.
    checkpoint : path
        A file that keeps the run's progress. If it exists, the run goes on from it.
    """
    began = perf_counter()
    minimize, usual_limit = choose_method(method, hessian, options or {})
    limit = usual_limit if max_iterations is None else max_iterations
    limit = require_count("max_iterations", limit)
    stopping = Stopping(require_number("tolerance", tolerance), max_iterations=limit)

    first = model[0] if isinstance(model, list | tuple) and model else model
    if isinstance(first, Model):
        if reference is None and (regularization == "l2" or first.count is not None):
            reference = first.vector(initial, "initial")
        ruled = isinstance(weight, str) or (weight is None and first.count is None)
        if scale is None and ruled and transform is None:
            scale = typical_sizes(first, initial=initial, upper=upper, lower=lower)
        if regularization == "tv" and tv_epsilon is None and transform is None:
            height = global_max(first.comm, abs(first.vector(initial, "initial").array_r)) or 1.0
            tv_epsilon = 0.1 * height / np.ptp(bounding_box(first.mesh), axis=0).max()
    problem = InverseProblem(
        model,
        data,
        objective=objective,
        loss=loss,
        huber_width=huber_width,
        regularization=regularization,
        weight=0.0 if weight is None or isinstance(weight, str) else weight,
        reference=reference,
        tv_epsilon=tv_epsilon,
        scale=scale,
        transform=transform,
    )
    rule = _weight_rule(problem, weight)
    start, bounds = _start_and_bounds(problem, initial, lower, upper)
    for observation in problem.observations:
        if observation.outside:
            doubt(problem.comm, _OUTSIDE, observation.outside)
    before = _counts(problem)
    restart = Restart(problem, Checkpoint.of(checkpoint))

    def solve(
        weight: float, start: PETSc.Vec, tolerance: float = stopping.tolerance
    ) -> Minimum[ProblemPoint]:
        def monitor(step: Iteration, point: Point) -> bool | None:
            if not restart.record({**asdict(step), "weight": weight}, point):
                return False
            figures = len(restart.rows) - 1, step.objective, step.gradient_norm
            inform(problem.comm, "%4d  J = %.8e  gradient = %.2e", *figures)
            return callback(step) if callback else None

        objective, stop = problem.with_weight(weight), replace(stopping, tolerance=tolerance)
        for _ in range(_ESCAPES):
            found = minimize(
                objective, restart.begin(start), bounds=bounds, stopping=stop, monitor=monitor
            )
            if (lower := escape_from_saddle(found, bounds)) is None:
                return found
            if METHODS[method].flow or not limit:
                break
            inform(problem.comm, "This is no minimum. Leaving it along a negative curvature.")
            start = lower
        doubt(problem.comm, _SADDLE)
        return replace(
            found, converged=False, reason="the last iterate is stationary, but no minimum"
        )

    prepared, trials, given = perf_counter(), None, start
    coarse = continuation and objective == "ols" and not METHODS[method].flow and limit
    with interrupts.deferred():
        if rule is not None:
            search = WeightSearch(solve, start, first_weight(problem.at(start)), stopping.tolerance)
            minimum = search.discrepancy() if rule == "discrepancy" else search.l_curve()
            trials = pd.DataFrame(search.trials).sort_values("weight", ignore_index=True)
        else:
            if coarse and not restart.resumed:
                rough = Stopping(max(tolerance, 1e-2), max_iterations=min(limit, usual_limit // 5))
                with ignoring_doubts():
                    start = coarse_start(
                        problem,
                        start,
                        bounds,
                        lambda J, m, box: minimize(J, m, bounds=box, stopping=rough),
                    )
            minimum = solve(problem.weight, start)
        restart.save(now=not minimum.converged)
        if limit and minimum.reason != interrupts.REASON:
            minimum = diagnose(minimum, given, bounds)
    counts = {name: count - before[name] for name, count in _counts(problem).items()}
    timings = {"setup": prepared - began, "solve": perf_counter() - prepared}
    return _result(minimum, method, pd.DataFrame(restart.rows), trials, timings, counts)


def _weight_rule(problem: InverseProblem, weight: float | str | None) -> str | None:
    noisy = problem.observations[0].noise is not None
    if weight is None and problem.model.count is None:
        return "discrepancy" if noisy else "l-curve"
    if not isinstance(weight, str):
        return None
    require_choice("rule for the weight", weight, ("discrepancy", "l-curve"))
    if weight == "discrepancy" and not noisy:
        raise InputError(
            "The discrepancy principle needs the noise of the data. Give noise, their standard "
            "deviation, or choose weight = 'l-curve'."
        )
    return weight


def _start_and_bounds(
    problem: InverseProblem, initial: FieldLike, lower: FieldLike | None, upper: FieldLike | None
) -> tuple[PETSc.Vec, Bounds]:
    model, start = problem.model, problem.vector(initial, "initial")
    given = model.vector(initial, "initial")
    low, high = (
        None if side is None else model.vector(side, name)
        for name, side in (("lower", lower), ("upper", upper))
    )
    below, above = Bounds(low, high).arrays
    slack = rounding_of(model, given, low, high)  # as in a formula at x = -1e-18
    if global_any(model.comm, below > above + slack):
        raise InputError("lower must not exceed upper.")
    if low is not None:
        low.array[:] = np.minimum(below, above)
    if global_any(model.comm, (given.array_r < below - slack) | (given.array_r > above + slack)):
        raise InputError("initial must lie within the bounds lower and upper.")
    if model.positive and global_any(model.comm, given.array_r <= 0):
        raise InputError(f"initial must be positive, as {model.name} is.")
    if model.positive and low is None and not problem.logarithmic and problem.objective != "ee":
        low = FLOOR * given
    for side in (low, high):
        if side is not None and problem.logarithmic:
            with np.errstate(divide="ignore"):
                side.array[:] = np.log(np.maximum(side.array_r, 0.0))
    return start, Bounds(low, high)


def _counts(problem: InverseProblem) -> dict[str, int]:
    """The work of the models' solvers since they were made."""
    solvers = {observation.model.equation.solver for observation in problem.observations} - {None}
    names = "solves", "factorizations"
    return {name: sum(getattr(solver, name) for solver in solvers) for name in names}


def _result(
    minimum: Minimum[ProblemPoint],
    method: str,
    history: pd.DataFrame,
    trials: pd.DataFrame | None,
    timings: dict[str, float],
    counts: dict[str, int],
) -> Identification:
    point = minimum.point
    problem, model = point.problem, point.problem.model
    cases = list(zip(problem.observations, point.terms, strict=True))
    states = tuple(observation.model.function(term.state) for observation, term in cases)
    return Identification(
        comm=problem.comm,
        parameter=model.present(point.parameter),
        states=states,
        fits=tuple(observation.fit(term.state) for observation, term in cases),
        converged=minimum.converged,
        reason=minimum.reason,
        iterations=len(history) - int((history.step == 0).sum()),
        objective=point.value,
        misfit=point.misfit,
        regularization_weight=problem.weight,
        rms_residual=rms_residual(point),
        points_used=sum(observation.used for observation in problem.observations),
        points_dropped=sum(observation.dropped for observation in problem.observations),
        history=history,
        weight_search=trials,
        timings=timings,
        details={
            "method": method,
            "regularization": problem.regularization,
            "unknowns": sizes(model.state_space)[1],
            "parameters": point.m.size,
            "inner_iterations": int(history.inner_iterations.sum()),
            **counts,
            **({} if problem.scale is None else {"scale": list(problem.scale)}),
        },
        logarithmic=problem.logarithmic,
    )
