"""`identify`: from a model and measurements to the parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import pandas as pd

from fem_inverse import interrupts
from fem_inverse.control.descent import Callback, Descent, work_done
from fem_inverse.control.floating import FloatingLoads
from fem_inverse.control.integrals import Functional
from fem_inverse.control.restart import Restart
from fem_inverse.control.terms import Term
from fem_inverse.doubts import doubt, doubting
from fem_inverse.errors import InputError
from fem_inverse.fem.expressions import FieldLike
from fem_inverse.fem.layout import ByName
from fem_inverse.identification.diagnosis import diagnose, remarks_on
from fem_inverse.identification.entries import fitted_offsets, forces, inputs_of
from fem_inverse.identification.evidence import by_evidence
from fem_inverse.identification.experiments import Data, paired
from fem_inverse.identification.field_observation import OUTSIDE
from fem_inverse.identification.jacobian import few_readings
from fem_inverse.identification.likelihood import NumberSpread, active_bounds
from fem_inverse.identification.priors.covariances import EVIDENCE
from fem_inverse.identification.priors.prior import Prior, with_means
from fem_inverse.identification.problem import InverseProblem, ProblemPoint
from fem_inverse.identification.result import Identification
from fem_inverse.identification.search import Search
from fem_inverse.identification.step_error import judge_steps
from fem_inverse.identification.waves import (
    better_start,
    direct_inversion,
    first_moduli,
    judge_waves,
    lacks_start,
)
from fem_inverse.identification.weight_rules import rms_residual
from fem_inverse.io.checkpoints import Checkpoint, CheckpointLike
from fem_inverse.optimize.protocol import Minimum
from fem_inverse.pde.model import Model
from fem_inverse.progress import in_progress


@in_progress
@doubting
def identify(
    model: Model | Sequence[Model],
    data: Data | Sequence[Data | Sequence[Data]],
    *,
    initial: ByName[FieldLike] | None = None,
    lower: ByName[FieldLike] | None = None,
    upper: ByName[FieldLike] | None = None,
    transform: ByName[str | None] = None,
    objective: str = "ols",
    loss: str = "squared",
    huber_width: float | None = None,
    regularization: ByName[str | Functional | Term | None] = None,
    weight: ByName[float | str | None] = None,
    reference: ByName[FieldLike] | None = None,
    tv_epsilon: ByName[float] | None = None,
    scale: ByName[float | Sequence[float]] | None = None,
    prior: ByName[Prior] | None = None,
    noise: str | None = None,
    method: str = "newton-cg",
    hessian: str = "auto",
    tolerance: float = 1e-10,
    max_iterations: int | None = None,
    continuation: bool = True,
    options: Mapping[str, Any] | None = None,
    callback: Callback | None = None,
    checkpoint: CheckpointLike = None,
) -> Identification:
    """Find the parameter whose state matches the data. Collective, with the same arguments.

    Minimises misfit + weight * regulariser. A run that does not converge returns its last iterate
    with the reason; bad input raises `InputError`, and a start that cannot be solved `SolveError`.
    For named parameters, the keywords from `initial` to `transform` and from `regularization` to
    `scale` take one value for all, or a mapping by name.

    Parameters
    ----------
    model, data
        A model and its measurements, or lists of them for load cases that share the parameter.
        A load case may have a list of several kinds of data. Among them may be a misfit of your
        own, in any form that the objective of `minimize` may have.
    initial, lower, upper
        The start and the bounds of the parameter, each in any form that `Model.vector` takes.
        A model that needs a positive parameter has a millionth of `initial` as its lower bound.
        Only `harmonic_elasticity` needs no start: it takes the median of `helmholtz_inversion`.
    transform : None or "log"
        With "log" the logarithm is the unknown, and is what is regularised.
    objective : "ols", "mols", "eols" or "ee"
        Output least squares, its modified and its energy form, or the equation error. The last
        three need a model that is linear in state and parameter, and every component of the field.
    loss : "squared" or "huber"
        The Huber loss grows only linearly beyond a residual of `huber_width`.
    regularization : "h1", "l2", "tv", a function of m that returns a form, or a `Term`
        By default "h1" for a field and "l2" for a few numbers.
    weight : float, "discrepancy" or "l-curve"
        By default the first of the two rules if the data's noise is known, and else the second;
        zero for a few numbers. Beside a field, numbers get a weight only by name, or with "l2".
    reference
        What is regularised is the difference from this. For "l2" it is `initial` by default.
    tv_epsilon : float
        The slope below which total variation is smoothed. By default a tenth of the largest
        initial value (1 for "log") over the longest side of the mesh.
    scale : sequence of float
        The typical size of each component, if they differ in units. Each is then regularised as
        if it had the size of the largest. Where a rule finds the weight, the default is the size
        of `initial`, or of the bounds; and named parameters are weighed by their sizes too.
    prior : Prior, or a mapping of them by name
        From `matern` or `gaussian`, in place of a regulariser. The result is then the most probable
        parameter. By default `initial` is the prior's mean, or for waves their direct inversion.
    noise : None or "evidence"
        With a prior, "evidence" estimates the noise; or a common factor on it, if data state it.
    method : "newton-cg", "lbfgs", "tao", or a continuous method
        The latter are "gradient-flow", "newton-flow", "blended-flow", "heavy-ball" and "ptc".
        `options` are further keywords of the method.
    hessian : "auto", "gauss-newton" or "full"
    tolerance : float
        Stop once the objective is estimated to be within this fraction of its minimum.
    continuation : bool
        Whether coarser meshes give the start, a first weight and a preconditioner. That is done
        for "ols", if the mesh fills its bounding box or is a plane one of triangles. Waves also
        start from their Helmholtz inversion, if that fits better than a uniform `initial`. Waves in
        time start from a scan of their modulus, and from fits of their low frequencies.
    callback : callable
        Gets each row of the history on the model's own mesh. Returning True ends the run.
    checkpoint : path
        A file that keeps the run's progress. If it exists, the run goes on from it.
    """
    began = perf_counter()
    descent = Descent(method, hessian, options, tolerance, max_iterations, callback)
    models, sets = paired(model, data)
    if noise is not None:
        _require_evidence(noise, prior, loss)
    if prior is not None and not models[0].material.wave:
        initial = with_means(models[0].parameters, initial, prior)
    guess = lacks_start(models[0], initial)
    direct = direct_inversion(models, sets, needed=guess)
    if guess and direct:
        initial = first_moduli(models[0].parameters, direct, initial, lower, upper)
    problem = InverseProblem(
        model,
        data,
        objective=objective,
        loss=loss,
        huber_width=huber_width,
        regularization=regularization,
        weight=weight,
        reference=reference,
        tv_epsilon=tv_epsilon,
        scale=scale,
        transform=transform,
        prior=prior,
        _start={"initial": initial, "upper": upper, "lower": lower},
        _noise=None if noise is None else 1.0,
    )
    search = Search(problem, descent, newton=method == "newton-cg")
    problem.exact_steps = method == "newton-cg" and few_readings(problem.experiments)
    start, bounds = problem.start_and_bounds(initial, lower, upper, keep_positive=objective != "ee")
    for observation in problem.observations:
        if observation.outside:
            doubt(problem.comm, OUTSIDE, observation.outside)
    before, loads = work_done(models), FloatingLoads(models)
    prepared, given = perf_counter(), start
    with interrupts.deferred(), loads.free(problem.parameter(start)), search.lagging(problem):
        if problem.prior and descent.limit and (noise or any(p.open for p in problem.prior.parts)):
            problem, start = by_evidence(problem, start, search.near_minimum, noise=bool(noise))
            search = Search(problem, descent, newton=method == "newton-cg")
            checkpoint = None if interrupts.requested(problem.comm) else checkpoint
        descent.restart = restart = Restart(
            "identify",
            problem.blocks,
            Checkpoint.of(checkpoint),
            lambda w, m: problem.with_weight(w).at(m),
        )
        if direct and continuation and descent.limit and not guess:
            start = better_start(problem, start, direct, lower, upper)
        minimum, trials = search.run(start, continuation=continuation)
        restart.save(now=not minimum.converged)
        ending, spread, steps = minimum.reason, None, {}
        if descent.limit and minimum.reason != interrupts.REASON:
            minimum = diagnose(minimum, given, bounds)
            if problem.blocks.numbers and not problem.experiments.no_likelihood:
                spread = NumberSpread(minimum.point)
            steps = judge_steps(minimum.point, spread)
        judge_waves(minimum.point, direct)
    loads.judge(minimum.point.parameter)
    counts = {name: count - before[name] for name, count in work_done(models).items()}
    timings = {"setup": prepared - began, "solve": perf_counter() - prepared}
    result = _result(minimum, method, descent, trials, timings, counts | steps)
    result = replace(result, helmholtz=direct, _remarks=remarks_on(minimum, ending, bounds))
    if spread:
        for sentence in active_bounds(minimum.point, fields=False):
            doubt(problem.comm, "%s", sentence)
        result = replace(result, standard_errors=spread.standard_errors(), noise=spread.noise.level)
    estimated = noise and descent.limit
    return replace(result, noise=problem.experiments.typical_noise) if estimated else result


def _require_evidence(noise: object, prior: object, loss: str) -> None:
    if not (isinstance(noise, str) and noise == EVIDENCE):
        raise InputError(f'Here noise can only be "evidence". Give {noise!r} to the data.')
    if prior is None:
        raise InputError(
            'noise = "evidence" needs a prior. Without one, leave it out: a few numbers then get '
            "their noise from the residuals."
        )
    if loss == "huber":
        raise InputError("The evidence takes the noise as normal. With the Huber loss, state it.")


def _result(
    minimum: Minimum[ProblemPoint],
    method: str,
    descent: Descent,
    trials: pd.DataFrame | None,
    timings: dict[str, float],
    counts: dict[str, Any],
) -> Identification:
    point, history = minimum.point, descent.history
    problem, model = point.problem, point.problem.model
    priors = problem.stated_priors()
    cases = zip(problem.experiments.models, point.states, strict=True)
    return Identification(
        inputs=inputs_of([each.given for each in problem.observations]),
        comm=problem.comm,
        parameter=model.present(point.parameter),
        states=tuple(case.function(state) for case, state in cases),
        fits=tuple(o.fit(point.states[o.case], point.parameter) for o in problem.observations),
        converged=minimum.converged,
        reason=minimum.reason,
        iterations=descent.iterations,
        objective=point.value,
        misfit=point.misfit,
        regularization_weight=problem.penalties.weights(problem.weight),
        rms_residual=rms_residual(point),
        points_used=sum(observation.used for observation in problem.experiments.main),
        points_dropped=sum(observation.dropped for observation in problem.observations),
        history=history,
        prior=(priors if problem.blocks.named else priors.get(model.name)) or None,
        _solved=(problem, point.m),
        weight_search=trials,
        reactions=pd.DataFrame(rows) if (rows := forces(point)) else None,
        _material=model.material,
        timings=timings,
        details={
            "method": method,
            **problem.penalties.described(),
            "unknowns": model.states.sizes[1],
            "parameters": point.m.size,
            **model.time_figures,
            "inner_iterations": int(history.inner_iterations.sum()),
            **counts,
            **fitted_offsets(point),
        },
        logarithmic=problem.logarithmic,
        _blocks=problem.blocks,
        _logarithms=[block.name for block in problem.logarithms],
        _groups=problem.experiments.groups,
    )
