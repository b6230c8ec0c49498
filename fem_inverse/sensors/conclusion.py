"""From the weights that a search has found to clusters, sensors and a rival layout."""

from dataclasses import astuple, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fem_inverse.doubts import doubt
from fem_inverse.sensors.algorithms.progress import CertifiedDesign, Iteration
from fem_inverse.sensors.clusters import EFFICIENT, cluster, sorted_support
from fem_inverse.sensors.design import Design
from fem_inverse.sensors.experiment import nominal
from fem_inverse.sensors.grids import regular_points
from fem_inverse.sensors.layout import Layout
from fem_inverse.sensors.result import SensorDesign
from fem_inverse.sensors.sensitivities import Sensitivities


def conclude(
    sensitivities: Sensitivities,
    certified: CertifiedDesign,
    certificate: Design,
    *,
    sensors: int | None,
    cluster_radius: float | None,
    compare: Layout | ArrayLike | None,
    **known: Any,
) -> SensorDesign:
    """The result of a search, with its attributes that are `known` already. Collective."""
    found = certified.design
    if sensitivities.prices is not None:
        priced = sensitivities.design(found.problem, found.index, found.weights)
        found = priced.weighted(
            found.weights / sensitivities.take(found.index, sensitivities.prices)
        )
    optimum, support = sorted_support(sensitivities, found)
    clusters, membership = cluster(sensitivities, support, optimum, cluster_radius)
    history = pd.DataFrame(
        map(astuple, certified.history), columns=[column.name for column in fields(Iteration)]
    )
    result = SensorDesign(
        comm=sensitivities.comm,
        names=sensitivities.names,
        parameter=nominal(sensitivities),
        root=optimum.root,
        null_space=optimum.null_space,
        converged=certified.converged,
        reason=certified.reason,
        iterations=certified.history[-1].iteration if certified.history else 0,
        objective=certified.design.objective,
        gap=certified.gap,
        mass=optimum.mass,
        level=certified.design.level,
        support=support,
        clusters=clusters,
        membership=membership,
        history=history,
        sensitivities=sensitivities,
        optimum=optimum,
        certificate=certificate,
        **known,
    )
    if cluster_radius and (kept := result.evaluate(clusters).efficiency) < EFFICIENT:
        doubt(
            result.comm,
            "The clusters keep only %.0f %% of the design's efficiency. Use its support, or a "
            "smaller cluster_radius.",
            100 * kept,
        )
    result = replace(result, rounded=None if sensors is None else result.round(sensors))
    if aim := sensitivities._aim:
        left = result.rounded._left if result.rounded else result._left_by(clusters)
        std = aim.belief.model.present(aim.belief.blocks.filled(np.sqrt(left.variances)))
        result = replace(result, prior_variance=aim.before, variance=left.variance, std=std)
        if compare is None and sensitivities.points is not None and len(clusters):
            places = sensitivities.nearest(regular_points(sensitivities, sensors or len(clusters)))
            compare, result = (
                sensitivities.take(places, sensitivities.points),
                replace(result, _grid=True),
            )
    return replace(result, compared=None if compare is None else result.evaluate(compare))
