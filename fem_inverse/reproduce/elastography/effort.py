"""What the thesis reports of its methods: steps, solves and time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from math import nan
from time import perf_counter
from typing import Any

import fem_inverse as fi
from fem_inverse.optimize.methods import choose_method
from fem_inverse.optimize.protocol import Iteration, Minimum, Point, Stopping
from fem_inverse.parallel import global_max
from fem_inverse.reproduce.elastography.examples import Example
from fem_inverse.reproduce.elastography.figures import descent_figure
from fem_inverse.reproduce.elastography.tables import RUNS, Run
from fem_inverse.reproduce.findings import (
    OTHER_COMPUTER,
    Comparison,
    Finding,
    Row,
    Skipped,
    Tolerance,
)
from fem_inverse.results.contents import Picture

STEPS = Tolerance(0.15, 2)
TIME = Tolerance(0.3)

_EXCUSES = {
    "euler": "exact Newton steps need fewer, and one minimises a quadratic",
    "heun": "each step halves the gradient, so the thesis stopped later here",
    "rk4": "each step takes 5/8 off the gradient, so the thesis stopped later here",
    "adams": "the thesis used MATLAB's ode113, of order up to 13 and with unstated tolerances",
    "ball": "the step and the stop are inferred, and fit only roughly",
    "blended": "the blend converges slowly, so the count is sensitive to the inferred stop",
    "ols": "the thesis gives no start, first step or rule for the steps of OLS",
}
_STARTS = {"scalar 2": (1.0, 1e3), "scalar 3": (2.0, 100.0)}  # with the first dt, for PTC


def flow(
    problem: fi.InverseProblem,
    method: str,
    *,
    start: float = 1.0,
    stop: float = 1e-7,
    limit: int = 300,
    **options: Any,
) -> Minimum:
    """Integrate as the thesis does: until the gradient has fallen by `stop`, or `limit` steps.

    Unlike the methods' own test, this one ignores the velocity of a heavy ball.
    """
    norms = []

    def fallen(step: Iteration, point: Point) -> bool:
        norms.append(step.gradient_norm)
        return norms[-1] <= stop * norms[0]

    stopping = Stopping(tolerance=0, gradient_tolerance=stop, max_iterations=limit)
    options = {"product": "euclidean", "hessian": "full", "step": 1.0, "monitor": fallen} | options
    run = choose_method(method, "full", {})[0](
        problem, problem.vector(start), stopping=stopping, **options
    )
    return replace(run, converged=norms[-1] <= stop * norms[0])


def heavy_ball(problem: fi.InverseProblem, friction: float, gain: float, **options: Any) -> Minimum:
    """The heavy ball on Newton's direction."""
    return flow(problem, "heavy-ball", direction="newton", friction=friction, gain=gain, **options)


def ptc(problem: fi.InverseProblem, start: float, step: float) -> Minimum:
    """Pseudo-transient continuation in the L2 product, with `step` as its first dt."""
    return flow(problem, "ptc", start=start, step=step, stop=1e-8, product="l2")


def _repeat(run: Run, example: Example) -> tuple[Minimum, str]:
    """One of the thesis' runs, and the settings of it that are fitted."""
    problem = example.problem(run.objective, run.weight, run.noise)
    if run.table == "6.1":
        start, step = _STARTS[run.example]
        return ptc(problem, start, step), f"the start {start:g} and a first dt of {step:g}"
    options: dict[str, Any] = {"integrator": run.integrator}
    fitted = "the stop at 1e-7"
    if run.example.startswith("elastic"):
        options |= {"step": 0.99, "stop": 1e-8, "limit": 10_000}
        fitted = "steps of 0.99 and the stop at 1e-8"
    if run.friction and run.gain:
        return heavy_ball(problem, run.friction, run.gain, **options), fitted
    if run.flow == "blended":
        options |= {"threshold": 1e-5, "eigenvalue": "largest"}
    return flow(problem, f"{run.flow}-flow", **options), fitted


def _step_row(run: Run, found: Minimum, fitted: str) -> Row:
    if not found.converged and found.iterations != run.steps:  # the thesis too ends at its limit
        return Row(run.label, run.steps, nan, STEPS, excuse=found.reason)
    excuse = next(
        _EXCUSES[key] for key in (run.objective, run.flow, run.integrator) if key in _EXCUSES
    )
    return Row(run.label, run.steps, found.iterations, STEPS, fitted, excuse)


def steps(examples: Mapping[str, Example], quick: bool) -> Iterator[Finding]:
    """The steps of each method."""
    rows: dict[str, list[Row]] = {"friction": [], "ptc": [], "steps": []}
    curves: dict[str, dict[str, Minimum]] = {"5.5": {}, "6.10": {}, "6.11": {}}
    for run in (run for run in RUNS if run.steps):
        own = rows["ptc" if run.table == "6.1" else "friction" if run.table < "6" else "steps"]
        if run.flow == "ball" and not (run.friction and run.gain):
            own.append(Row(run.label, run.steps, None, excuse="the friction or gain is illegible"))
        elif quick and (run.table not in curves or (run.steps or 0) >= 1000):
            own.append(Row.not_run(run.label, run.steps))
        else:
            found, fitted = _repeat(run, examples[run.example])
            own.append(_step_row(run, found, fitted))
            curves.get(run.table, {})[run.method] = found
        if run.calls:
            excuse = "the thesis does not say in which steps it does without a Hessian"
            own.append(Row(f"{run.label}, Hessians", run.calls, None, excuse=excuse))
    caption = (
        "Steps of 1 from the coefficient 1, until the Euclidean gradient has fallen by 1e-7. The "
        "thesis' stated stop, 1e-12, does not fit its counts. Its trapezoid rule is Heun's."
    )
    yield Comparison(
        "steps", "steps of the integrators (Tables 6.3 to 6.19)", rows["steps"], caption
    )
    draw = partial(descent_figure, curves["6.10"] | curves["6.11"])
    yield Picture("steps", "the integrators", "The equation error of scalar Example 2.", draw)
    caption = "Euler steps along Newton's direction, for each pair (friction, gain)."
    yield Comparison("friction", "friction and gain (Tables 5.2 to 5.5)", rows["friction"], caption)
    draw = partial(descent_figure, curves["5.5"], "symlog")
    yield Picture("friction", "friction and gain", "The equation error of elastic Example 1.", draw)
    caption = "Steps with the full Hessian, until the gradient has fallen by 1e-8."
    yield Comparison("ptc", "pseudo-transient continuation (Table 6.1)", rows["ptc"], caption)
    if quick:
        yield Skipped("all steps but those of Tables 6.10 and 6.11, and the few of Table 5.5")


def times(examples: Mapping[str, Example], quick: bool) -> Iterator[Finding]:
    """The seconds that the thesis gives for each run."""
    rows = [Row(run.label, run.seconds, None, excuse=OTHER_COMPUTER) for run in RUNS]
    yield Comparison("times", "seconds (all tables)", rows)


def hessians(examples: Mapping[str, Example], quick: bool) -> Iterator[Finding]:
    """The solves and the time of the whole Hessian of output least squares, by either method."""
    rows = []
    for name, (start, _) in list(_STARTS.items())[: 1 if quick else None]:
        problem, seconds = examples[name].problem("ols", 1e-9), {}
        m = problem.vector(start)
        problem.at(m).hessian(m)  # compiles the forms, which is not to be timed
        for method, factor in (("hybrid", 1), ("adjoint", 2)):
            solver: Any = problem.model.equation.solver
            before, began = solver.solves, perf_counter()
            problem.at(m).dense_hessian(method=method)
            seconds[method] = global_max(problem.comm, perf_counter() - began)
            label = f"{name}, {method}, solves"
            rows.append(Row(label, factor * m.size + 2, solver.solves - before))
        per_step = {
            r.flow: r.seconds / (r.steps or 1)
            for r in RUNS
            if (r.table, r.example) == ("6.1", name)
        }
        theirs, ours = (times["adjoint"] / times["hybrid"] for times in (per_step, seconds))
        excuse = "with one factorisation for all solves, other work counts, as does the machine"
        rows.append(Row(f"{name}, time of adjoint over hybrid", theirs, ours, TIME, excuse=excuse))
    caption = (
        "One dense Hessian with its state and adjoint. For m coefficients the thesis counts m + 2 "
        "and 2m + 2 solves. Its ratio of times is that for one step."
    )
    yield Comparison("hessians", "the two Hessians of OLS (Table 6.1, chapter 7)", rows, caption)
    if quick:
        yield Skipped("the Hessians of scalar 3")
