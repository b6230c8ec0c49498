"""`choose_electrodes`: which of a grid's electrodes locate a motor unit best."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, require_choice, require_count, require_number
from fem_inverse.parallel import local_slice
from fem_inverse.semg.fibre import Fibre
from fem_inverse.semg.forward.responses import Responses
from fem_inverse.semg.signals import checked_times
from fem_inverse.semg.source import Source, nodes, wave_matrix
from fem_inverse.sensors.place import place_sensors
from fem_inverse.sensors.sensitivities import Sensitivities

if TYPE_CHECKING:
    from fem_inverse.sensors.result import SensorDesign

# What `locate` fits, each with the size of the range that it searches.
_PATH = {"x": 0.1, "y": 0.1, "z": 0.1, "turn": 1.0, "tilt": 1.0, "back": 0.1, "forth": 0.1}
_SOURCE = {"onset": 0.03, "velocity": 5.0, "width": 0.01, "log gain": 5.0}
_STEP = 1e-6  # of those sizes
_COMMON = 1e3  # times the largest signal, which the reference electrode may add to all channels


def choose_electrodes(
    responses: Responses,
    fibre: Fibre,
    source: Source,
    times: ArrayLike,
    count: int,
    *,
    noise: float = 0.05,
    montage: str = "average",
    known_source: bool = False,
) -> "SensorDesign":
    """The `count` electrodes that leave the least variance of a unit's junction. Collective.

    `design.chosen` has their names.

    Parameters
    ----------
    fibre, source, times, noise
        The unit that is expected and its recording, as in `Responses.simulate`.
    montage : "average" or "monopolar"
        That with which `locate` will fit the chosen channels.
    known_source : bool
        Whether `locate` will be given the source.
    """
    require_choice("montage", montage, ("average", "monopolar"))
    electrodes, t = responses.electrodes, checked_times(times)
    if require_count("count", count, least=3) > len(electrodes):
        raise InputError(f"{count} electrodes cannot be chosen among {len(electrodes)}.")
    signals = responses.simulate(fibre, source, t).values
    deviation = require_number("noise", noise) * np.sqrt(np.mean(signals**2))
    if not deviation:
        raise InputError("The unit is silent at all these times. Check them against its onset.")

    sizes = _PATH if known_source else _PATH | _SOURCE
    slopes = [_slope(responses, fibre, source, t, name, _STEP * own) for name, own in sizes.items()]
    rows = np.transpose(slopes, (2, 1, 0))
    if montage == "average":  # which is to fit a trace that is common to all channels as well
        traces = _span(rows * [*sizes.values()])
        rows = np.dstack([rows, np.broadcast_to(traces, (len(rows), *traces.shape))])
        large = _COMMON * np.linalg.norm(signals, axis=0).max()
        sizes = sizes | {f"common {k + 1}": large for k in range(traces.shape[1])}
    mine = local_slice(responses.comm, len(rows))
    known: dict[str, Any] = {"points": electrodes.positions[mine], "_readings": rows[mine]}
    return place_sensors(
        Sensitivities.from_rows(
            rows, responses.comm, names=(*sizes,), labels=electrodes.names, **known
        ),
        budget=count / deviation**2,
        sensors=count,
        repeats=False,
        weights=np.eye(len(sizes))[:3],
        prior=np.array([*sizes.values()]) ** -2.0,
    )


def _slope(
    responses: Responses, fibre: Fibre, source: Source, times: Array, name: str, step: float
) -> Array:
    """The derivative of the signals by one unknown. The responses' gradients are exact."""
    path = fibre.at(nodes(fibre.lengths))
    values, gradients = responses.table.evaluate(path, 1)
    across = null_space((path[-1] - path[0])[None]).T

    def signals(change: float) -> Array:
        by = dict.fromkeys(_PATH | _SOURCE, 0.0) | {name: change}
        lengths = fibre.lengths[0] + by["back"], fibre.lengths[1] + by["forth"]
        moved = fibre.at(nodes(lengths)) + np.array([by[axis] for axis in "xyz"])
        moved += np.outer(nodes(lengths), [by["turn"], by["tilt"]] @ across)
        own = {key: getattr(source, key) + by[key] for key in ("onset", "velocity", "width")}
        wave = replace(source, **own, gain=source.gain * np.exp(by["log gain"]))
        there = values + np.einsum("nd,dne->ne", moved - path, gradients)
        return np.asarray(wave_matrix(wave, times, lengths) @ there)

    return (signals(step) - signals(-step)) / (2 * step)


def _span(rows: Array) -> Array:
    """Orthonormal traces, of which those of all electrodes and unknowns are made."""
    traces, sizes, _ = np.linalg.svd(np.hstack([*rows]), full_matrices=False)
    return np.asarray(traces[:, sizes > 1e-5 * sizes[0]])
