"""`identify`: from the moments of repeated movements to their costs and noise."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from mpi4py import MPI

from fem_inverse import interrupts
from fem_inverse.doubts import doubt, doubting, record_doubt
from fem_inverse.errors import InputError, require_choice, require_count
from fem_inverse.io.checkpoints import CheckpointLike
from fem_inverse.optimize.global_search import multistart, trlwaroa
from fem_inverse.parallel import from_root, inform, shared_comm
from fem_inverse.progress import in_progress
from fem_inverse.sensorimotor import suitability, uncertainty
from fem_inverse.sensorimotor.box import EXACT, BoxedObjective, Values, box
from fem_inverse.sensorimotor.forward import Alternation
from fem_inverse.sensorimotor.moments import Moments
from fem_inverse.sensorimotor.objective import Objective, ignored_weights
from fem_inverse.sensorimotor.result import Inference
from fem_inverse.sensorimotor.system import System
from fem_inverse.threads import limit_threads


@in_progress
@doubting
def identify(
    system: System,
    data: Moments,
    *,
    weights: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    lower: Values | None = None,
    upper: Values | None = None,
    method: str = "multistart",
    max_starts: int = 200,
    samples: int = 10_000,
    gamma: float = 0.7,
    v: float = 0.0,
    seed: int = 0,
    bootstrap: int = 0,
    checkpoint: CheckpointLike = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Inference:
    """Find the costs and noise whose optimal movements have the measured mean and variance.

    Collective, with the same arguments. A seed gives the same result on any number of ranks.

    Parameters
    ----------
    weights : mapping
        Of single series, such as "mean_x", "var_x" and "cov_x_y", or of all of a kind. By default
        {"mean": 0.9, "var": 0.1, "cov": 0}.
    fixed : mapping
        Values at which to hold some parameters.
    lower, upper
        One number, one for each parameter, or a mapping by name. By default the system's.
    method : "multistart" or "trlwaroa"
        The first stops at an exact fit, or once its best fit has been found repeatedly, and
        gives up after `max_starts`. The second filters `samples` by `gamma` and `v`.
    bootstrap : int
        How many times to resample the trials and fit again. Where those fits reach further than
        the linearised intervals of 95 %, they widen them.
    checkpoint : path
        A file that keeps the search's progress. If it exists, the search goes on from it.
    """
    began, comm = perf_counter(), shared_comm(comm)
    limit_threads()
    require_choice("method", method, ("multistart", "trlwaroa"))
    if not (isinstance(system, System) and isinstance(data, Moments)):
        raise InputError("Give a System, and then Moments, such as those of read_reaches.")
    if require_count("bootstrap", bootstrap) and data.trials is None:
        raise InputError("A bootstrap resamples trials, but the data are only moments.")
    for sentence in data.warnings:
        record_doubt(sentence)
    data = suitability.on_the_clock(system, data, comm)
    for sentence in ignored_weights(system):
        doubt(comm, "%s", sentence)
    objective, bounds = Objective(system, data, weights), box(system, lower, upper, fixed or {})
    boxed = BoxedObjective(objective, bounds)
    from_root(comm, boxed.compile)  # so that the other ranks find the kernels in the cache
    started = perf_counter()

    common: dict[str, Any] = {"seed": seed, "checkpoint": checkpoint, "comm": comm}
    with interrupts.deferred():
        if method == "multistart":
            search = multistart(
                boxed, target=EXACT - 1, max_starts=max_starts, same=_same, **common
            )
        else:
            search = trlwaroa(boxed, samples=samples, gamma=gamma, v=v, **common)
    searched = perf_counter()
    inform(comm, "Polishing the best of %d fits", len(search.runs))
    x = from_root(comm, lambda: boxed.polish(search.best.x)[0])
    theta = boxed.theta(x)
    misfit = objective.misfit(theta)

    level = misfit - 1 if misfit < EXACT else search.best.value  # what counts as equally good
    near = [boxed.theta(run.x) for run in search.runs if _same(run.value, level)]
    rivals, fits = np.reshape(near, (-1, len(theta))), np.zeros((0, len(theta)))
    if bootstrap and search.reason != interrupts.REASON:
        inform(comm, "Fitting %d resampled sets of trials", bootstrap)
        fits = uncertainty.bootstrap(objective, data, bounds, x, bootstrap, seed, comm)
    verdict = from_root(
        comm, lambda: uncertainty.Identifiability(objective, bounds, theta, rivals, fits).verdict()
    )
    values = [run.value for run in search.runs]
    result = Inference(
        comm=comm,
        system=system,
        data=data,
        theta=verdict.theta,
        status=verdict.status,
        intervals=verdict.intervals,
        standard_errors=verdict.standard_errors,
        objective=misfit - 1,
        vaf=objective.accounted(theta),
        weights=objective.weights,
        converged=search.converged,
        reason=search.reason,
        iterations=len(search.runs),
        history=pd.DataFrame(
            {
                "iteration": np.arange(1, len(values) + 1),
                "sample": [run.sample for run in search.runs],
                "objective": values,
                "best": np.minimum.accumulate(values),
            }
        ),
        timings={
            "setup": started - began,
            "solve": perf_counter() - started,
            "search": searched - started,
        },
    )
    if search.reason != interrupts.REASON:
        found = Alternation(system.terms, theta)
        found.doubt_unless_settled(comm)
        predicted = Moments(data.names, data.times, *found.moments(objective.entries))
        for sentence in suitability.doubts(data, predicted, result.vaf, result.weights):
            doubt(comm, "%s", sentence)
    return result


def _same(value: float, best: float) -> bool:
    """Whether a run has found the best optimum again."""
    return value + 1 <= (1 + uncertainty.CLOSE) * (best + 1)
