"""How much the time step errs in a fit, from one run with half the steps' length."""

from typing import Any

import numpy as np

from fem_inverse.control.terms import pair_sum
from fem_inverse.doubts import doubt
from fem_inverse.errors import SolveError
from fem_inverse.identification.least_squares import LeastSquares
from fem_inverse.identification.likelihood import NumberSpread
from fem_inverse.identification.problem import ProblemPoint
from fem_inverse.io.accounts import listed
from fem_inverse.parallel import global_sum
from fem_inverse.petsc.algebra import total

_EXACT = 1e-4  # of the data: an error below it gets no warning, even if they have no noise


def judge_steps(point: ProblemPoint, spread: NumberSpread | None) -> dict[str, Any]:
    """The summary's entries, with a doubt where the error matters. Collective."""
    experiments, comm = point.problem.experiments, point.problem.comm
    if not (experiments.observations and any(model.run for model in experiments.models)):
        return {}
    sums, pulls = np.zeros(5), []
    for case, model in enumerate(experiments.models):
        misfits = [each for each in experiments.squares if each.observation.case == case]
        if not (model.run and misfits):
            continue
        timeline, pairs = model.run.timeline, []
        try:
            finer = model.with_times(timeline.halved()).at(point.parameter).state
        except SolveError as failure:
            doubt(comm, "The error of the time step is unknown. With half the step: %s", failure)
            return {}
        for each in misfits:
            assert isinstance(each, LeastSquares)
            own, at = each.observation, (point.states[case], point.parameter)
            fit = own.at(*at)
            error = (fit.values - own.at(finer, point.parameter).values) / (
                1 - 0.5**timeline.accuracy
            )
            weights, counted = own.measure * each.scaling**2, own.measure * (each.scaling > 0)
            rows = counted, counted * error**2, weights * error**2
            sums += [
                global_sum(comm, x)
                for x in (*rows, *(weights * y**2 for y in (own.residual(*at), own.measured)))
            ]
            pairs.append((1.0, fit.transposed(weights * error)))
        if spread:
            dual, explicit = pair_sum(pairs)
            pulls += [dual and point.by_case()[case][0].cotangent(dual), explicit]
    size, weighted, residual, signal = np.sqrt(sums[1:] / sums[0])
    noise = experiments.typical_noise if experiments.noisy else residual
    found: dict[str, Any] = {"time_step_error": float(size)}
    findings = [f"is {weighted / noise:.2g} times the noise"] if weighted > noise > 0 else []
    if spread and (pull := total(pulls)):
        errors = spread.standard_errors()
        shifts = np.zeros(len(spread.free))
        along = comm.allreduce(point.chain(pull).array_r @ spread.moves)
        shifts[spread.free] = -spread.inverse.root @ (spread.inverse.root.T @ along)
        shifts *= point.problem.blocks.gather_numbers(point._slope)
        found["time_step_bias"] = dict(zip(errors.names, shifts.tolist(), strict=True))
        rows = zip(errors.names, shifts, errors.std, strict=True)
        if moved := [f"{name} by {x:.2g}" for name, x, std in rows if abs(x) > std > 0]:
            findings.append(f"moves {listed(moved)}, which is more than the standard error")
    if findings and weighted > _EXACT * signal:
        doubt(
            comm,
            "The error of the time step, %.2g in the fit, %s. Take shorter steps.",
            size,
            " and ".join(findings),
        )
    return found
