"""What is chosen among the readings of some models: the places, the load cases or the times."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.sensors.layout import Layout

AXES = "places", "cases", "times"


@dataclass(frozen=True, eq=False)
class Choice:
    """Along an `axis` of a `Response`'s readings. For all but the first, `places` are given."""

    axis: int
    places: Array | None = None

    def labels(self, response: Any) -> tuple[str, ...] | None:
        if self.axis == 2:
            return tuple(f"t = {t:.6g}" for t in response.times)
        waves = [model.material.wave for model in response.models]
        named = (
            f"load case {k}" + (f", {own.frequency:g} Hz" if own else "")
            for k, own in enumerate(waves)
        )
        return (*named,) if self.axis else None

    def by_candidate(self, readings: Array) -> Array:
        """With the shape (candidates, rows, numbers), or without the rows if each has one."""
        own = np.moveaxis(readings, self.axis, 0)
        count = int(np.prod(own.shape[1:-1]))
        return own.reshape(len(own), *[count] * (count > 1), own.shape[-1])

    def chosen(self, readings: Array, layout: Layout) -> Array:
        """Those of a layout, from the readings at its places."""
        return self.by_candidate(readings)[layout.rows if self.axis else slice(None)]

    def scattered(
        self, values: Array, layout: Layout, shape: tuple[int, ...]
    ) -> tuple[Array, Array]:
        """The mean value and the weight of each reading, from the values at a layout."""
        sums, weights = np.zeros(
            (2, len(layout) if self.places is None else len(self.places), *shape)
        )
        own_sums, own_weights = (np.moveaxis(own, self.axis, 0) for own in (sums, weights))
        index: Any = layout.rows if self.axis else np.arange(len(layout))
        each = layout.weights.reshape(-1, 1, 1, 1)
        np.add.at(own_sums, index, each * values.reshape(-1, *own_sums.shape[1:]))
        np.add.at(own_weights, index, each)
        return np.divide(sums, weights, out=sums, where=weights > 0), weights

    def require_rows(self, layout: Layout) -> None:
        if self.axis and layout.rows is None:
            raise InputError(
                f"The candidates are {AXES[self.axis]}, so a layout lists their numbers, as "
                "Layout(rows=[0, 2]) does."
            )
