"""A field with its band, along a line through its most striking place."""

from typing import NamedTuple

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.distributed.order import global_median
from fem_inverse.fem.blocks import BoundaryField, Field
from fem_inverse.fem.points import evaluation
from fem_inverse.fem.spaces import components
from fem_inverse.identification.problem import ProblemPoint
from fem_inverse.parallel import concatenate, global_box
from fem_inverse.petsc.algebra import times
from fem_inverse.uncertainty.distributions import Nodal

_POINTS = 400


class Section(NamedTuple):
    """On rank 0, `values` has the rows mean, lower and upper at the `points`, or NaN outside.

    The points run along `axis`, and `range` is that of the whole block's deviation.
    """

    block: Field
    component: int
    points: Array
    axis: int
    values: Array
    range: Array


def sections(point: ProblemPoint, nodal: Nodal) -> list[Section]:
    """One for each component of each field, along its longest extent. Collective."""
    blocks, found = point.problem.blocks, []
    for block in blocks.fields:
        comm, own = block.comm, blocks.slices[block]
        extremes = global_box(comm, nodal.std[own, None])[:, 0]
        dofs = block.dofs if isinstance(block, BoundaryField) else np.arange(block.sizes[0])
        for number, part in enumerate(components(block.space)):
            indices, places = part.nodes(dofs)[:2]
            rows = np.searchsorted(dofs, indices)
            values = np.array([nodal.mean, nodal.lower, nodal.upper])[:, own]
            box, m = global_box(comm, places), point.m.array_r[own][rows]
            axis = int(np.argmax(np.ptp(box, axis=0).round(12)))
            if isinstance(block, BoundaryField):  # whose nodes stand for the line
                line, along = concatenate(comm, places), concatenate(comm, values[:, rows].T).T
            else:
                striking = abs(m - global_median(comm, m)) / nodal.std[own][rows]
                best = concatenate(comm, np.c_[striking, places][np.argsort(striking)[-1:]])
                line = np.tile(best[best[:, 0].argmax(), 1:], (_POINTS * (comm.rank == 0), 1))
                line[:, axis] = np.linspace(box[0, axis], box[1, axis], len(line))
                at, along = evaluation(block.space, line, [number]), np.full((3, len(line)), np.nan)
                along[:, at.found] = [
                    times(at.matrix, block.filled(v)).array_r.copy() for v in values
                ]
            found.append(Section(block, number, line, axis, along, extremes))
    return found
