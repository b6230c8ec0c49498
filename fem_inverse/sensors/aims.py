"""From a model, a prior or a posterior, and maybe a goal, to the numbers of a design."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.identification.experiments import alike_models
from fem_inverse.io.accounts import listed
from fem_inverse.parallel import concatenate
from fem_inverse.sensors.belief import Belief
from fem_inverse.sensors.fields import FieldAim
from fem_inverse.sensors.response import Response
from fem_inverse.sensors.sensitivities import Sensitivities, sensitivities, tabulated
from fem_inverse.uncertainty.goals import Goal


class Aim(NamedTuple):
    """The keywords `prior` and `weights` for some sensitivities. `floor` adds to the criterion."""

    table: Sensitivities
    prior: Any
    weights: Any
    floor: float = 0.0


def with_a_belief(
    model: Any,
    parameter: Any,
    prior: Any,
    transform: Any,
    goal: Any,
    weight: float | None,
    choices: dict[str, Any],
) -> Aim:
    """`weight` is about that of a sensor. `choices` are those of `sensitivities`. Collective."""
    belief = Belief(alike_models(model)[0], prior, transform)
    parameter = belief.mean if parameter is None else parameter
    if choices["modes"] is not None:
        raise InputError("With fi.matern, fi.gaussian or a posterior, leave modes out.")
    if not belief.blocks.fields:
        table = sensitivities(model, parameter, **choices)
        assert table._response is not None
        units = table._response.modes.columns * belief.slopes(table._response.origin)
        covariance = belief.comm.allreduce(units.T @ belief.times(units))
        return Aim(table, _precision(covariance, table.names), goal_weights(table, goal))
    if choices["names"] is not None:
        raise InputError("A design for a field chooses its own modes, so leave names out.")
    response = Response(model, parameter, choices["components"], choices["times"], None)
    aim, sites = FieldAim(belief, response, goal), response.sites(choices["candidates"])
    response.modes = aim.choose_modes(sites, weight)
    response.names = tuple(f"mode {k + 1}" for k in range(len(response.modes.nominal)))
    table = replace(tabulated(response, sites, choices["among"] or "places"), _aim=aim)
    return Aim(table, 1.0, *aim.weighting())


def after_a_fit(fit: Any, model: Any) -> tuple[Array, Any]:
    """The inverse covariance of a fit's numbers; and for a model, those numbers."""
    errors, blocks = getattr(fit, "standard_errors", fit), getattr(model, "parameters", None)
    if errors is None or (blocks and blocks.fields):
        raise InputError("A fit is a prior for a few numbers. For a field, give fi.posterior(fit).")
    if not np.isfinite(errors.covariance).all():
        raise InputError(
            "The fit has no standard error for some numbers. Give its places as existing= instead."
        )
    if blocks and [*blocks.labels] != [*errors.names]:
        raise InputError(
            f"The fit is of {listed(errors.names)}, but the model has {listed(blocks.labels)}."
        )
    return _precision(errors.covariance, errors.names), blocks and blocks.from_numbers(
        errors.estimates
    )


def _precision(covariance: Array, names: tuple[str, ...]) -> Array:
    sizes = np.sqrt(covariance.diagonal())
    for k in np.flatnonzero(~(sizes > 0))[:1]:
        raise InputError(f"The prior holds {names[k]} fixed. Design for a model without it.")
    return np.asarray(np.linalg.inv(covariance / np.outer(sizes, sizes)) / np.outer(sizes, sizes))


def goal_weights(table: Sensitivities, goal: Any) -> Array | None:
    """The derivative of a goal by the numbers, as one row. Collective."""
    if goal is None:
        return None
    if (response := table._response) is None:
        raise InputError(
            "A goal needs a model. For a matrix, give its gradient as weights=[[...]]."
        )
    gradient = Goal.of(goal, response.model).derivative(response.points[0].solution)[1]
    return concatenate(table.comm, [gradient.array_r @ response.modes.columns]).sum(axis=0)[None]
