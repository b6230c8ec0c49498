"""`Trajectory`: the state of a model in time, as users get it."""

from collections.abc import Iterator
from operator import index
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, finite_array
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.points import evaluation
from fem_inverse.fem.spaces import components
from fem_inverse.parallel import concatenate, local_slice
from fem_inverse.pde.transient.level_forms import Product
from fem_inverse.pde.transient.series import Series


class Trajectory:
    """The state at each of its `times`. All calls are collective.

    ``trajectory[k]`` is that at ``times[k]``, as a new function or by name; so [-1] is the last.
    """

    def __init__(self, series: Series, states: Blocks) -> None:
        self._series, self._states, self.times = series, states, series.timeline.times

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, k: int) -> Any:
        if not hasattr(k, "__index__"):
            raise InputError(
                f"A trajectory is indexed by the number of a step, and not by {k!r}. For a time "
                "use at(t), and take a named field from that."
            )
        return self.at(self.times[index(k)])

    def __iter__(self) -> Iterator[Any]:
        return map(self.at, self.times)

    def at(self, t: float) -> Any:
        """The state at any time of the run, interpolated linearly between the steps."""
        self._series.timeline.require_within(finite_array("t", t), "The time")
        level = self._series.at(t)
        return self._states.present(self._states.filled(0.0 if level is None else level))

    def values(self, points: ArrayLike, *, of: str | None = None) -> Array:
        """At all `times` and some points, on every rank. NaN for a point outside the mesh.

        The shape is (times, points), or (times, points, components) for a vector. `of` chooses the
        field of a state with names.
        """
        states, comm = self._states, self._states.comm
        block = states.fields[0] if of is None else states[of]
        given, dim = finite_array("points", points), block.mesh.geometry.dim
        if given.size % dim or given.shape[1:] not in ((), (dim,)):
            raise InputError(f"points must have the shape (n, {dim}), not {given.shape}.")
        given, count = given.reshape(-1, dim), len(components(block.space))
        found = evaluation(block.space, given[local_slice(comm, len(given))], range(count))
        table, rows = np.full((len(found.found), len(self), count), np.nan), Product(found.matrix)
        for k, n in enumerate(self._series.timeline.ends.tolist()):
            level = self._series[n]
            own = rows.times(None if level is None else level[states.slices[block]])
            table[found.found, k] = 0.0 if own is None else own.reshape(-1, count)
        whole = concatenate(comm, table).swapaxes(0, 1)
        return whole[..., 0] if count == 1 else whole

    def __repr__(self) -> str:
        return (
            f"<Trajectory: {len(self) - 1} steps from t = {self.times[0]:g} to {self.times[-1]:g}>"
        )
