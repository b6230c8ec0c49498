"""How much the time step errs in a fit, from one run with half the steps' length.

All calls are collective.
"""

from collections.abc import Iterator, Sequence
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.control.terms import pair_sum
from fem_inverse.doubts import doubt
from fem_inverse.errors import SolveError
from fem_inverse.identification.least_squares import LeastSquares
from fem_inverse.identification.likelihood import NumberSpread
from fem_inverse.identification.observation import Prediction
from fem_inverse.identification.problem import ProblemPoint
from fem_inverse.io.accounts import listed
from fem_inverse.parallel import global_sum
from fem_inverse.petsc.algebra import total

_EXACT = 1e-4  # of the data: an error below it gets no warning, even if they have no noise
_WILD = 100.0


class _Error(NamedTuple):
    """Of the model's values for one set of data, by Richardson's extrapolation."""

    misfit: LeastSquares
    fit: Prediction
    values: Array


def judge_steps(point: ProblemPoint, spread: NumberSpread | None) -> dict[str, Any]:
    """The summary's entries, with a doubt where the error matters."""
    experiments, comm = point.problem.experiments, point.problem.comm
    try:
        errors = [*_errors(point)]
    except SolveError as failure:
        doubt(comm, "The error of the time step is unknown. With half the step: %s", failure)
        return {}
    if not errors:
        return {}

    def rms(arrays: Iterator[Array], *, scaled: bool = True) -> float:
        sums = np.zeros(2)
        for (misfit, *_), own in zip(errors, arrays, strict=True):
            counted = misfit.observation.measure * (misfit.scaling > 0)
            squares = counted * (own * misfit.scaling if scaled else own) ** 2
            sums += global_sum(comm, squares), global_sum(comm, counted)
        return sqrt(sums[0] / sums[1])

    sets = [each.misfit.observation for each in errors]
    size, weighted = (rms((e.values for e in errors), scaled=own) for own in (False, True))
    residual = rms(own.residual(point.states[own.case], point.parameter) for own in sets)
    noise = experiments.typical_noise if experiments.noisy else residual
    found: dict[str, Any] = {"time_step_error": size}
    measure = "noise" if experiments.noisy else "residual"
    findings = [f"is {weighted / noise:.2g} times the {measure}"] if weighted > noise > 0 else []
    if spread:
        stated = spread.standard_errors()
        bias = dict(zip(stated.names, _bias(point, spread, errors).tolist(), strict=True))
        found["time_step_bias"], rows = bias, zip(bias.items(), stated.std, strict=True)
        if moved := [f"{name} by {x:.2g}" for (name, x), std in rows if abs(x) > std > 0]:
            findings.append(f"moves {listed(moved)}, which is more than the standard error")
    signal = rms(own.measured for own in sets)
    if weighted > _WILD * signal > 0:
        doubt(comm, "The state blows up, or depends wholly on the step. Check the form's signs.")
    elif findings and weighted > _EXACT * signal:
        told = "The error of the time step, %.2g in the fit, %s. Take shorter steps."
        doubt(comm, told, size, " and ".join(findings))
    return found


def _errors(point: ProblemPoint) -> Iterator[_Error]:
    experiments = point.problem.experiments
    for case, model in enumerate(experiments.models):
        if not (model.run and any(own.case == case for own in experiments.observations)):
            continue
        timeline = model.run.timeline
        finer = model.with_times(timeline.halved()).at(point.parameter).state
        for misfit in experiments.squares:
            if isinstance(misfit, LeastSquares) and misfit.observation.case == case:
                fit, other = (
                    misfit.observation.at(u, point.parameter) for u in (point.states[case], finer)
                )
                yield _Error(
                    misfit, fit, (fit.values - other.values) / (1 - 0.5**timeline.accuracy)
                )


def _bias(point: ProblemPoint, spread: NumberSpread, errors: Sequence[_Error]) -> Array:
    """How far the errors have moved the few numbers, to first order."""
    pulls, root = [], spread.inverse.root
    for case, (solution, _) in enumerate(point.by_case()):
        dual, explicit = pair_sum(
            (1.0, fit.transposed(misfit.observation.measure * misfit.scaling**2 * values))
            for misfit, fit, values in errors
            if misfit.observation.case == case
        )
        pulls += [dual and solution.cotangent(dual), explicit]
    pull, shifts = point.chain(total(pulls) or 0.0 * point.m), np.zeros(len(spread.free))
    shifts[spread.free] = -root @ (
        root.T @ point.problem.comm.allreduce(pull.array_r @ spread.moves)
    )
    return np.asarray(shifts * point.problem.blocks.gather_numbers(point._slope))
