"""`place_sensors`: from a model or its sensitivities to the best places to measure."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fem_inverse import interrupts
from fem_inverse.arrays import Array
from fem_inverse.doubts import doubting
from fem_inverse.errors import (
    InputError,
    either,
    optional_number,
    require_choice,
    require_count,
    require_number,
    require_options,
)
from fem_inverse.parallel import from_root
from fem_inverse.progress import in_progress
from fem_inverse.sensors.algorithms import pruning
from fem_inverse.sensors.algorithms.insertion import gcg, spinat
from fem_inverse.sensors.algorithms.path_following import path_following
from fem_inverse.sensors.algorithms.pdap import multi_pdap, pdap
from fem_inverse.sensors.algorithms.progress import CertifiedDesign, Iteration, Progress
from fem_inverse.sensors.algorithms.start import completed, empty_design, first_design
from fem_inverse.sensors.conclusion import conclude
from fem_inverse.sensors.criteria import CRITERIA, choose_criterion, prior_root
from fem_inverse.sensors.design import Design, DesignProblem
from fem_inverse.sensors.gains import best
from fem_inverse.sensors.layout import Layout, as_layout
from fem_inverse.sensors.readings import flat, scaled
from fem_inverse.sensors.result import SensorDesign
from fem_inverse.sensors.sensitivities import Places, Sensitivities, as_sensitivities, sensitivities
from fem_inverse.standard_errors import StandardErrors
from fem_inverse.threads import limit_threads

if TYPE_CHECKING:  # a bare matrix needs no DOLFINx
    from fem_inverse.fem.expressions import FieldLike
    from fem_inverse.pde.model import Model

METHODS: dict[str, tuple[Callable[..., CertifiedDesign], int]] = {
    "multi-pdap": (multi_pdap, 500),
    "pdap": (pdap, 5000),
    "gcg": (gcg, 2000),
    "spinat": (spinat, 2000),
    "path-following": (path_following, 100),
}
"""Each algorithm with its usual limit on iterations."""

_SOME = 20  # sensors, where their number is not given


@in_progress
@doubting
def place_sensors(
    model: Model | Sequence[Model] | Sensitivities | ArrayLike | PETSc.Mat,
    parameter: FieldLike | None = None,
    *,
    modes: Sequence[FieldLike] | None = None,
    candidates: Places | None = None,
    components: int | str | Sequence[int | str] | None = None,
    times: ArrayLike | None = None,
    among: str | None = None,
    names: Sequence[str] | None = None,
    criterion: str = "A",
    budget: float | None = None,
    cost: float | None = None,
    prices: ArrayLike | str | Callable[[Array], ArrayLike] | None = None,
    weights: ArrayLike | None = None,
    goal: Callable[..., Any] | str | None = None,
    power: int = 8,
    region: Places | None = None,
    prior: Any = None,
    transform: Any = None,
    existing: Layout | ArrayLike | None = None,
    sensors: int | None = None,
    repeats: bool = True,
    cluster_radius: float | None = None,
    compare: Layout | ArrayLike | None = None,
    method: str = "multi-pdap",
    prune: bool = False,
    initial: Layout | ArrayLike | None = None,
    tolerance: float = 1e-9,
    max_iterations: int | None = None,
    options: Mapping[str, Any] | None = None,
    callback: Callable[[Iteration], bool | None] | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    component: int | str | Sequence[int | str] | None = None,
) -> SensorDesign:
    """Find where to measure, and how precisely. Collective, with the same arguments.

    A sensor's weight is the inverse of its variance: the number of its measurements, if each has
    variance 1. A run that does not converge returns its last design, with a valid `gap`.

    Parameters
    ----------
    model : Model, list of them, Sensitivities or array
        An array has the shape (candidates, parameters), or (candidates, rows, parameters) for
        sensors with several readings. It is shared out over `comm`.
    parameter, modes, candidates, components, times, among, names, component
        For models, as in `sensitivities`.
    criterion : "A", "D", "determinant", "E" or "prediction"
        Of the covariance C, minimise the trace of W C W^T, log det C, det C, the `power`-norm of
        the eigenvalues of W C W^T, or the mean variance of the state in `region`.
    budget, cost : float
        Give one: the sum of all weights, or the price of a unit of weight.
    prices : array_like, formula or callable of points
        What a unit of weight takes from the budget at each candidate; 1 by default.
    weights : array_like
        W, with a row for each combination of the parameters that matters, or its diagonal.
    goal : callable or str
        In place of weights, the one number that matters, as in `Posterior.interval`. Unlike in
        `adapt`, a function of one argument gets the parameter: for the state, take (u, m).
    prior : array_like, Prior, Posterior or a fit
        What is known beforehand: an inverse covariance, or its diagonal, which may be singular.
        Or the `prior` of `identify`, with its `transform`; or a posterior's Laplace approximation.
        Or, for a few numbers, a result with `standard_errors`. Their mean is the default
        `parameter`. For a field, the design lowers its mean variance.
    existing : Layout
        Sensors that are there already. Their information is added to the prior.
    sensors : int
        Also round the design to this many equal sensors.
    repeats : bool
        Whether a candidate may get several of those.
    cluster_radius : float
        Points this close are merged. By default 4.5 cells.
    compare : Layout
        Sensors to evaluate beside the optimal ones. Bare points share the design's mass.
    method : "multi-pdap", "pdap", "gcg", "spinat" or "path-following"
        `options` are further keywords of the method.
    prune : bool
        Whether "gcg" and "spinat" remove needless points after each step. The PDAP methods do.
    initial : Layout
        A design to start from. Each point is moved to the nearest candidate.
    tolerance : float
        Stop at this gap: absolute for an objective above 1, and relative below.
    callback : callable
        Gets each row of the history. Returning True ends the run.
    """
    began = perf_counter()
    limit_threads()
    if (cost is None) == (budget is None):
        raise InputError("Give either cost or budget: the price of a unit of weight, or their sum.")
    cost, budget = optional_number("cost", cost), optional_number("budget", budget)
    require_choice("criterion", criterion, CRITERIA)
    if region is not None and criterion != "prediction":
        raise InputError("region belongs to the criterion 'prediction'. Did you mean candidates?")
    require_choice("method", method, METHODS)
    (search, usual), options = METHODS[method], dict(options or {})
    require_options(method, search, options, ("design", "candidates", "progress", "prune"))
    options |= {"prune": prune} if method in ("gcg", "spinat") else {}
    limit = require_count("max_iterations", usual if max_iterations is None else max_iterations)
    tolerance = require_number("tolerance", tolerance, zero=True)
    if sensors is not None:
        require_count("sensors", sensors, least=1)
    if cluster_radius is not None:
        require_number("cluster_radius", cluster_radius, zero=True)
    existing = None if existing is None else as_layout(existing, "existing")
    initial = None if initial is None else as_layout(initial, "initial")

    choices: dict[str, Any] = {
        "modes": modes,
        "candidates": candidates,
        "components": either("components", components, "component", component),
        "names": names,
    }
    choices |= {"times": times, "among": among}
    if goal is not None and (weights is not None or criterion != "A"):
        raise InputError(
            "A goal takes the place of the criterion and its weights. Leave those out."
        )
    each = budget and budget / (sensors or _SOME)
    table, prior, own, floor = _aim(model, parameter, prior, transform, goal, each, choices, comm)
    if table._aim and (weights is not None or criterion not in ("A", "D")):
        raise InputError("A design for a field takes the criterion 'A' or 'D', and no weights.")
    weights, floor = (weights, 0.0) if own is None or criterion == "D" else (own, floor)
    table, n = table if prices is None else table.priced(prices), len(table.names)
    known = prior_root(prior, n)
    if existing is not None:
        known = np.vstack([known, flat(scaled(np.sqrt(existing.weights), table.of(existing)))])
    if compare is not None:
        table.of(as_layout(compare, "compare"))  # refuses a bad point before the search
    psi = choose_criterion(criterion, n, weights, power, lambda: table.mean_products(region))
    even = table.for_the_money()
    stated = completed(DesignProblem(psi, known, cost, budget, floor=floor), even)
    problem = stated.regular()

    progress = Progress(table.comm, tolerance, limit, callback)
    empty = empty_design(problem, even)
    threshold = best(even, empty).top if cost is not None and empty.value else None
    if cost is not None and threshold is not None and cost >= threshold:
        progress.record(empty, 0.0)
        reason = f"no measurement is worth its cost, which would have to be below {threshold:.6g}"
        found = CertifiedDesign(empty, 0.0, True, reason, tuple(progress.history))
    else:
        start = first_design(problem, even) if initial is None else _given(problem, even, initial)
        with interrupts.deferred():
            found = search(start, even, progress, **options)
    return conclude(
        table,
        from_root(table.comm, lambda: _lean(found, stated, progress)),
        found.design,
        criterion=criterion,
        method=method,
        sensors=sensors,
        _repeats=repeats,
        cluster_radius=cluster_radius,
        compare=compare,
        existing=existing,
        cost_threshold=threshold,
        timings={"setup": progress.began - began, "solve": progress.seconds},
    )


def _lean(found: CertifiedDesign, problem: DesignProblem, progress: Progress) -> CertifiedDesign:
    """The design for the problem as stated, without the tiny weights that the search has left."""
    design = replace(found.design, problem=problem)
    if not (found.converged and design.mass and design.value):
        return replace(found, design=design if design.value else found.design)
    floor = found.design.objective - found.gap
    ceiling = floor + max(progress.allowed(design), 1.01 * found.gap)
    singular = found.design.problem.singular
    lean = pruning.without_tiny_weights(design, ceiling, 1.0 if singular else 1e-5)
    if singular and (pruned := pruning.prune(lean)).objective <= ceiling:
        lean = pruning.without_tiny_weights(pruned, ceiling, 1e-5)
    if lean is design:
        return replace(found, design=design)
    gap = max(lean.objective - floor, 0.0)
    last = replace(found.history[-1], objective=lean.objective, gap=gap)
    last = replace(last, support=len(lean.index), mass=lean.mass)
    return replace(found, design=lean, gap=gap, history=(*found.history[:-1], last))


def _aim(
    model: Any,
    parameter: Any,
    prior: Any,
    transform: Any,
    goal: Any,
    weight: float | None,
    choices: dict[str, Any],
    comm: MPI.Intracomm,
) -> tuple[Sensitivities, Any, Any, float]:
    """The sensitivities, their prior and weights, and what no design lowers of the criterion."""
    first = model[0] if isinstance(model, list | tuple) and model else model
    if not hasattr(prior, "_distribution") and (
        isinstance(prior, StandardErrors) or hasattr(prior, "standard_errors")
    ):
        from fem_inverse.sensors.aims import after_a_fit

        prior, fitted = after_a_fit(prior, first)
        parameter = fitted if parameter is None else parameter
    believed = isinstance(prior, Mapping) or any(
        hasattr(prior, k) for k in ("_distribution", "length")
    )
    if transform is not None and not believed:
        raise InputError("transform is for a prior from fi.matern or fi.gaussian. Leave it out.")
    if not hasattr(first, "state_space"):
        for name, value in {
            "parameter": parameter,
            **choices,
            "Such a prior": believed or None,
        }.items():
            if value is not None:
                raise InputError(f"{name} is for a Model, and cannot change ready sensitivities.")
        table = as_sensitivities(model, comm)
    elif believed:
        from fem_inverse.sensors.aims import with_a_belief

        return with_a_belief(model, parameter, prior, transform, goal, weight, choices)
    elif parameter is None:
        raise InputError("Give the parameter at which to design: a best guess of its value.")
    else:
        table = sensitivities(model, parameter, **choices)
    if goal is None:
        return table, prior, None, 0.0
    from fem_inverse.sensors.aims import goal_weights

    return table, prior, goal_weights(table, goal), 0.0


def _given(problem: DesignProblem, table: Sensitivities, layout: Layout) -> Design:
    """The user's first design, within the budget."""
    places = layout.rows
    if layout.points is not None and table.points is not None:
        places = table.nearest(layout.points)
    else:
        table.of(layout)  # refuses what are not rows of the matrix
    index, position = np.unique(np.asarray(places), return_inverse=True)
    weights = np.bincount(position, layout.weights)
    if weights.any():
        weights = problem.within_budget(weights)
    design = Design(problem, index, table.take(index), weights).support()
    if design.value is None and problem.singular:
        first = first_design(problem, table)
        design = design.extended(first.index, first.rows)
        design = design.weighted(0.999 * design.weights + 1e-3 * design.mass / len(design.index))
    if design.value is None or (problem.budget is not None and not weights.any()):
        raise InputError(
            f"The {len(index)} points of initial do not determine the {len(table.names)} "
            "parameters. Add points, or leave initial out."
        )
    return design
