"""Where the muscle lies under the electrodes, found by probing, and its responses continued."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import distance_transform_edt, map_coordinates

from fem_inverse.arrays import Array, Mask
from fem_inverse.errors import InputError
from fem_inverse.semg.forward.responses import Responses
from fem_inverse.semg.forward.table import OutsideMuscle

REACH = 0.15  # m: the longest half of a fibre
_DEPTHS = np.append(0, np.geomspace(1e-3, 0.08, 24))


@dataclass(frozen=True, eq=False)
class Muscle:
    """The first layer of muscle below the skin. A place is x and y along the skin, and a depth.

    Attributes
    ----------
    box : ndarray, shape (2, 2)
        The least and greatest x and y of a lattice. Beyond it, the layer is taken to be level.
    layer : ndarray, shape (2, nx, ny)
        The depths of the muscle's top and bottom on that lattice.
    ends : ndarray, shape (2,)
        The least and greatest x of the muscle.
    core : ndarray, shape (3,)
        A place well inside it.
    margin : float
        The distance that a fibre keeps from its boundary.
    """

    responses: Responses
    box: Array
    layer: Array
    ends: Array
    core: Array
    margin: float = 2e-4

    @classmethod
    def probe(cls, responses: Responses) -> Self:
        positions = responses.electrodes.positions
        inside, layers = _layers(responses, positions[:: 1 + len(positions) // 12])
        if not inside.any():
            raise InputError("There is no muscle under the electrodes. Check their positions.")
        top, bottom = layers[:, inside]
        cores = np.column_stack([positions[:: 1 + len(positions) // 12][inside], top])
        cores[:, 2] += np.minimum((bottom - top) / 2, 0.005)
        core = cores[np.linalg.norm(cores[:, :2] - positions.mean(axis=0), axis=1).argmin()]
        far = np.ptp(positions[:, 0]) + 2 * REACH
        ends = _crossing(responses, core, core + np.outer([-far, far], [1, 0, 0]), 12)[:, 0]

        box = np.array([positions.min(axis=0), positions.max(axis=0)])
        box += np.outer([-1, 1], [0.06, 0.025])
        box[:, 0] = box[:, 0].clip(*ends)
        lattice = np.stack(np.meshgrid(*np.linspace(box[0], box[1], 9).T, indexing="ij"), axis=-1)
        inside, layers = _layers(responses, lattice.reshape(-1, 2))
        nearest = distance_transform_edt(~inside.reshape(9, 9), return_indices=True)[1]
        return cls(responses, box, layers.reshape(2, 9, 9)[:, *nearest], ends, core)

    def depths(self, places: Array) -> tuple[Array, Array]:
        """The least and greatest depth of a fibre at some places."""
        index = 8 * (places[..., :2].reshape(-1, 2) - self.box[0]) / np.ptp(self.box, axis=0)
        top, bottom = (
            map_coordinates(depth, index.T, order=1, mode="nearest").reshape(places.shape[:-1])
            for depth in self.layer
        )
        return top + self.margin, bottom - self.margin

    def clip(self, places: Array) -> Array:
        """The nearest places that keep the margin."""
        x = places[..., 0].clip(self.ends[0] + self.margin, self.ends[1] - self.margin)
        return np.stack([x, places[..., 1], places[..., 2].clip(*self.depths(places))], axis=-1)

    def excess(self, points: Array) -> Array:
        """By how much some points overstep the margin."""
        places = self.responses.limb.from_space(points)
        return np.asarray(np.linalg.norm(places - self.clip(places), axis=-1))

    def evaluate(self, points: Array, order: int) -> tuple[Array, list[Array]]:
        """Points of the muscle at or near the given ones, and `Table.evaluate` of them."""
        limb, table = self.responses.limb, self.responses.table
        places = limb.from_space(points)
        clipped = self.clip(places)
        moved = (clipped != places).any(axis=1)
        near = points.copy()
        if moved.any():
            near[moved] = limb.to_space(clipped[moved])
        try:
            return near, table.evaluate(near, order)
        except OutsideMuscle:  # the lattice misses facets and hollows of the boundary
            left = np.flatnonzero(~table.contains(near))
        middle = np.column_stack([clipped[:, :2], np.mean(self.depths(clipped), axis=0)])
        for goal in (middle, np.broadcast_to(self.core, middle.shape)):
            for part in (0.01, 0.03, 0.1, 0.3, 1):
                if len(left):
                    near[left] = limb.to_space((1 - part) * clipped[left] + part * goal[left])
                    left = left[~table.contains(near[left])]
        return near, table.evaluate(near, order)

    def continued(self, points: Array) -> tuple[Array, Array]:
        """The responses and their gradients, continued linearly beyond the muscle."""
        near, (values, gradients) = self.evaluate(points, 1)
        return values + np.einsum("pa,apk->pk", points - near, gradients), gradients


def _contains(responses: Responses, places: Array) -> Mask:
    points = responses.limb.to_space(places.reshape(-1, 3))
    return np.reshape(responses.table.contains(points), places.shape[:-1])


def _crossing(responses: Responses, inner: Array, outer: Array, halvings: int) -> Array:
    """The last places in the muscle on the way from inner to outer ones."""
    for _ in range(halvings):
        middle = (inner + outer) / 2
        inside = _contains(responses, middle)[..., None]
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    return inner


def _layers(responses: Responses, positions: Array) -> tuple[Mask, Array]:
    """Whether there is muscle under each position, and the depths of its top and its bottom."""

    def below(depths: Array) -> Array:
        return np.stack(np.broadcast_arrays(*positions.T, depths), axis=-1)

    inside = _contains(responses, below(_DEPTHS[:, None]))
    first = inside.argmax(axis=0)
    beyond = ~inside & (np.arange(len(_DEPTHS))[:, None] > first)
    last = np.where(beyond.any(axis=0), beyond.argmax(axis=0), len(_DEPTHS)) - 1
    inner, outer = np.array([first, last]), np.array([first - 1, last + 1])
    found = _crossing(responses, below(_DEPTHS[inner]), below(_DEPTHS.take(outer, mode="clip")), 5)
    return inside.any(axis=0), found[..., 2]
