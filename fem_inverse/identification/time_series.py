"""The observation of a trajectory, with a row for each point and time."""

from typing import Any
from weakref import WeakKeyDictionary

from fem_inverse.arrays import Array
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError
from fem_inverse.identification.data import PointData
from fem_inverse.identification.field_observation import FieldObservation
from fem_inverse.pde.model import Model
from fem_inverse.pde.transient.sampling import Sampling
from fem_inverse.pde.transient.series import Series
from fem_inverse.pde.transient.timeline import Timeline

_EARLY = 0.02  # of the run


def at_points(model: Model, data: PointData, searches: dict[Any, Any]) -> FieldObservation:
    """For a model of either kind. Collective."""
    if model.run:
        return TimeSeries(model, data, searches)
    data.require_one_state(model.comm, "The model")
    return FieldObservation(model, data, searches)


class TimeSeries(FieldObservation):
    """Its `matrix` reads one level. It takes trajectories of any steps."""

    times: Array

    def __init__(self, model: Model, data: PointData, searches: dict[Any, Any]) -> None:
        assert model.run is not None
        if data._as_steady.timeless:
            raise InputError(f"{data.source}: {data._as_steady.timeless}")
        if data.times is None:
            raise InputError(
                f"The model has times, but {data.source} has none. Give PointData its times. A "
                'file needs a column t, or its name in columns, as in t = "minutes".'
            )
        if data.rigid_motion or data.slice_offsets is not False:
            model.require_steady("rigid_motion or slice_offsets")
        model.run.timeline.require_within(data.times, f"The times of {data.source}")
        start, end = model.run.times[[0, -1]]
        if start < data.times.max() < start + _EARLY * (end - start):
            doubt(
                model.comm,
                "All times of %s lie at the very start of the run, which goes on to %g. Are both "
                "in the same unit? If so, end the run earlier.",
                data.source,
                end,
            )
        super().__init__(model, data, searches)
        self.times, self._samplings = data.times[self.order], dict[Timeline, Sampling]()
        self._values: WeakKeyDictionary[Series, Array] = WeakKeyDictionary()

    def _sampling(self, timeline: Timeline) -> Sampling:
        if timeline not in self._samplings:
            times = self.times.repeat(len(self.names))
            self._samplings[timeline] = Sampling(self.matrix, times, timeline)
        return self._samplings[timeline]

    def apply(self, state: Series) -> Array:
        if state not in self._values:  # since reading it again may mean to recompute it
            self._values[state] = self._sampling(state.timeline).apply(state)
        return self._values[state].reshape(self.measured.shape).copy()

    def transposed(self, weights: Array, state: Series) -> Series:
        return self._sampling(state.timeline).transposed(weights.ravel())
