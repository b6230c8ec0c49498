"""`posterior`: from an identification to its error bars."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any

from mpi4py import MPI

from fem_inverse import interrupts
from fem_inverse.doubts import doubt, doubting, record_doubt
from fem_inverse.errors import InputError, SolveError, require_choice, require_count
from fem_inverse.identification.likelihood import ACTIVE
from fem_inverse.identification.problem import ProblemPoint
from fem_inverse.identification.result import Identification
from fem_inverse.io.checkpoints import Checkpoint, CheckpointLike
from fem_inverse.parallel import global_any, inform, shared_comm
from fem_inverse.progress import in_progress
from fem_inverse.standard_errors import require_level
from fem_inverse.uncertainty.chains import Chains, mixing, require_density
from fem_inverse.uncertainty.distributions import Approximation, Draws
from fem_inverse.uncertainty.goals import mean_goals
from fem_inverse.uncertainty.laplace import Laplace
from fem_inverse.uncertainty.result import Posterior


@in_progress
@doubting
def posterior(
    result: Identification,
    *,
    method: str = "laplace",
    level: float = 0.95,
    means: Mapping[str, str] | None = None,
    samples: int = 4000,
    chains: int = 4,
    seed: int = 0,
    checkpoint: CheckpointLike = None,
    comm: MPI.Intracomm | None = None,
) -> Posterior:
    """How sure the result of `identify` is. Collective, with the same arguments.

    A field needs a prior for its deviations and samples. With a regulariser it gets only intervals
    of goals, and a warning.

    Parameters
    ----------
    method : "laplace" or "mcmc"
        The first is the normal distribution around the minimum. The second draws from the true
        posterior by Hamiltonian Monte Carlo, which takes some thousand solves.
    level : float
        The probability within the bands.
    means : mapping
        By a name of your choice, regions or conditions such as "x < 0.5". The summary and the
        report give the interval of the parameter's mean over each.
    samples, chains, seed
        How many draws the chains keep together, and how many chains there are.
    checkpoint : path
        A file that keeps the chains. If it exists they go on from it, also to more `samples`.
    comm : MPI communicator
        If each of its ranks has identified the same model on ``MPI.COMM_SELF``, they share out the
        chains. By default it is the model's, and all its ranks work on one chain at a time.
    """
    began = perf_counter()
    require_choice("method", method, ("laplace", "mcmc"))
    require_level(level)
    chains, seed = require_count("chains", chains, least=2), require_count("seed", seed)
    samples = require_count("samples", samples, least=4 * chains)
    point = _minimum(result)
    model = point.problem.model
    comm = model.comm if comm is None else shared_comm(comm)
    if model.comm.size not in (1, comm.size):
        raise InputError("To share out the chains, make the mesh on MPI.COMM_SELF on every rank.")
    goals = mean_goals(model, means)
    for sentence in result.warnings:
        if method == "laplace" or not sentence.startswith(ACTIVE):  # chains respect the bounds
            record_doubt(sentence)
    if not result.converged:
        doubt(comm, "The error bars are those around the last iterate, which is no minimum.")
    laplace = Laplace(point, for_chains=method == "mcmc")
    inform(comm, "The Laplace approximation took %.1f s", perf_counter() - began)
    distribution: Approximation | Draws = Approximation(laplace)
    of_chains: dict[str, Any] = {}
    if method == "mcmc":
        require_density(laplace)
        with interrupts.deferred():
            running = Chains(laplace, chains, seed, Checkpoint.of(checkpoint), comm)
            finished = running.run(samples)
        distribution = Draws(laplace, running.draws, watched := running.watched())
        of_chains = mixing(watched, comm)
        of_chains |= {"gradients": running.gradients, "acceptance": running.acceptance}
        of_chains |= {"_watched": watched, "_finished": finished}
    for caveat in laplace.numbers.caveats(bounds=method == "laplace"):
        doubt(comm, "%s", caveat)
    nodal = distribution.nodal(level)
    for block in filter(model.is_positive, model.parameters) if nodal else ():
        if nodal and global_any(model.comm, nodal.lower[model.parameters.slices[block]] < 0):
            doubt(comm, "The band of %s reaches below zero. Choose transform = 'log'.", block.name)
    return Posterior(
        comm=comm,
        identification=result,
        method=method,
        level=float(level),
        eigenvalues=laplace.eigenvalues,
        evidence=laplace.evidence,
        standard_errors=distribution.standard_errors() if model.parameters.numbers else None,
        means={key: distribution.interval(goal, level) for key, goal in goals.items()},
        _distribution=distribution,
        _nodal=nodal,
        timings={**result.timings, "posterior": perf_counter() - began},
        inputs=result.inputs,
        **of_chains,
    )


def _minimum(result: Identification) -> ProblemPoint:
    if getattr(result, "task", None) == "adapt":
        raise InputError(
            "A fit by adapt has its standard_errors, and is a prior for place_sensors as it is. "
            "For a posterior, call identify with a model on its domain."
        )
    if not isinstance(result, Identification) or result._solved is None:
        raise InputError(
            "posterior needs the result of identify, from this process: a stored one lacks the "
            f"model, and so does a design's estimate with a prior. It got {type(result).__name__}."
        )
    problem, m = result._solved
    problem.experiments.require_likelihood("A posterior")
    try:
        point = problem.at(m)
        point = problem.at(m, point) if problem.robust else point  # which knows its outliers
        if abs(point.value - result.objective) <= 1e-5 * result.objective + 1e3 * point.resolution:
            return point
    except SolveError:
        pass
    raise InputError(
        "The model no longer gives the fit that identify found. Leave its constants and functions "
        "as they were; or, if it has several equilibria, choose one by initial_state."
    )
