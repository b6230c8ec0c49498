"""From a design's support to the few places where sensors stand."""

from functools import partial

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fem_inverse.arrays import Array, Indices, spatial_order
from fem_inverse.errors import InputError
from fem_inverse.parallel import from_root
from fem_inverse.sensors.candidates import Candidates
from fem_inverse.sensors.design import Design
from fem_inverse.sensors.layout import Layout
from fem_inverse.sensors.precision import efficiency
from fem_inverse.sensors.sensitivities import Sensitivities

_CELLS = (4.5, 2.5, 1.5)  # default radii, in distances between neighbouring nodes
EFFICIENT = 0.9  # the share of a design's efficiency that its clusters should keep


def located(candidates: Candidates, index: Indices, weights: Array) -> tuple[Layout, Indices]:
    """Some candidates as a layout sorted by position or by row, and that order. Collective."""
    if candidates.points is None:
        order: Indices = np.argsort(index)
        return Layout(None, weights[order], rows=index[order]), order
    points = candidates.take(index, candidates.points)
    order = spatial_order(points)
    return Layout(points[order], weights[order], rows=index[order]), order


def sorted_support(candidates: Candidates, design: Design) -> tuple[Design, Layout]:
    """The design's support, in an order that no partition of the mesh changes. Collective."""
    design = design.support()
    layout, order = located(candidates, design.index, design.weights)
    return design.picked(order), layout


def merge(support: Layout, radius: float | Array) -> tuple[Layout, Indices]:
    """Single linkage: the clusters' centres with summed weights, and each point's cluster.

    With a radius for each point, two are linked if each lies within the other's.
    """
    if support.points is None or not len(support):
        return support, np.arange(len(support))
    radii = np.broadcast_to(radius, len(support)) * (1 + 1e-9)
    pairs = KDTree(support.points).query_pairs(radii.max(), output_type="ndarray").T
    lengths = np.linalg.norm(support.points[pairs[0]] - support.points[pairs[1]], axis=1)
    linked = pairs[:, lengths <= radii[pairs].min(axis=0)]
    graph = coo_array((np.ones(linked.shape[1]), tuple(linked)), shape=(len(support),) * 2)
    count, labels = connected_components(graph, directed=False)
    if count == len(support):
        return support, np.arange(count)
    weights = np.bincount(labels, support.weights)
    # Measured from a member, so that a cluster on a straight boundary stays exactly on it.
    centres = support.points[np.unique(labels, return_index=True)[1]]
    shares = support.weights / weights[labels]
    np.add.at(centres, labels, shares[:, None] * (support.points - centres[labels]))
    order = spatial_order(centres)
    return Layout(centres[order], weights[order]), np.argsort(order)[labels]


def cluster(
    sensitivities: Sensitivities, support: Layout, optimum: Design, radius: float | None
) -> tuple[Layout, Indices]:
    """`merge`, with centres that lie in the mesh. Collective.

    The default radius shrinks on a mesh so coarse that it would join distinct sensors.
    """
    assert support.rows is not None
    if radius is not None:
        return _within_mesh(sensitivities, *merge(support, radius))[:2]
    if sensitivities.neighbours is not None and sensitivities.spacing is not None:
        spacing = sensitivities.take(support.rows, sensitivities.spacing)
        for cells in _CELLS:
            clusters, labels, rows = _within_mesh(sensitivities, *merge(support, cells * spacing))
            prices = sensitivities.prices_of(clusters)
            merged = Design(optimum.problem, np.arange(len(rows)), rows, clusters.weights, prices)
            if not from_root(sensitivities.comm, partial(efficiency, merged, optimum)) < EFFICIENT:
                return clusters, labels
    return support, np.arange(len(support))


def _within_mesh(
    sensitivities: Sensitivities, clusters: Layout, labels: Indices
) -> tuple[Layout, Indices, Array]:
    """The clusters, the label of each point of the support, and the clusters' sensitivities."""
    if clusters.rows is not None:
        return clusters, labels, sensitivities.take(clusters.rows)
    try:
        return clusters, labels, sensitivities.of(clusters)
    except InputError:  # Beside a hole or a concave wall, a centre can fall outside.
        assert clusters.points is not None
        index = sensitivities.nearest(clusters.points)
        clusters, order = located(sensitivities, index, clusters.weights)
        return _within_mesh(sensitivities, clusters, np.argsort(order)[labels])
