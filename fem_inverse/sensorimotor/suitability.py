"""Whether measured moments suit a system: their clock, their trials, and how well it fits them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy.interpolate import make_interp_spline

from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError
from fem_inverse.sensorimotor.moments import Moments
from fem_inverse.sensorimotor.system import System

_SAME = 0.005  # the relative difference of times that agree
_POOR, _POOR_MEANS = 0.5, 0.8  # the variance accounted for in all series, and in the means
_GAP = 8.0  # between the squared deviations of stray trials and of the others
_MANY_TRIALS = 30  # among which no true one holds half of a variance


def on_the_clock(system: System, data: Moments, comm: MPI.Intracomm) -> Moments:
    """The data at the system's steps. A step of 1 is the default of both, and says nothing."""
    times, wanted = data.times - data.times[0], system.dt * np.arange(system.steps + 1)
    if len(times) < 2 or system.dt == 1 or np.array_equal(times, np.arange(len(times))):
        return data
    step, slack = float(np.median(np.diff(times))), _SAME * wanted[-1]
    if len(times) == len(wanted) and abs(times - wanted).max() <= slack:
        return data
    if abs(step - system.dt) <= _SAME * system.dt and len(times) != len(wanted):
        return data  # which are refused for their number
    if abs(times[-1] - wanted[-1]) > max(slack, step / 2) or step > 2.01 * system.dt:
        raise InputError(
            f"The data have {len(times) - 1} steps of {step:g}, which last {times[-1]:g}, but the "
            f"system has {system.steps} of dt = {system.dt:g}. Give the system dt={step:g} and "
            f"{len(times) - 1} steps, or prepare the data with its dt. Data are interpolated "
            "only if they last equally long, in steps of at most twice dt."
        )
    doubt(comm, "The data were interpolated from steps of %g to the system's %g.", step, system.dt)

    def moved(values: np.ndarray, axis: int = 0) -> np.ndarray:
        line = make_interp_spline(times, values, k=1, axis=axis, check_finite=False)
        return np.asarray(line(wanted.clip(max=times[-1])))

    if data.trials is None:
        found = Moments(data.names, wanted, moved(data.mean), moved(data.covariance))
    else:
        found = Moments.of(moved(data.trials, 1), data.names, system.dt)
    return replace(found, dropped=data.dropped, warnings=data.warnings)


def doubts(
    data: Moments, predicted: Moments, vaf: Mapping[str, float], weights: Mapping[str, float]
) -> Iterator[str]:
    """Why the parameters of a fit may mean nothing."""
    means = [name for name in vaf if name.startswith("mean_")]
    whole, of_means = (
        np.average([vaf[name] for name in names], weights=[weights[name] for name in names])
        for names in (vaf, means or vaf)
    )
    if whole < _POOR or (means and of_means < _POOR_MEANS):
        amount = f"only {100 * whole:.0f} %" if whole > 0 else "none"
        yield (
            f"The model accounts for {amount} of the variance of the series, so do not rely on its "
            f"parameters. {_cause(data, predicted)}"
        )
    if data.trials is not None and len(data.trials) >= _MANY_TRIALS:
        squares = np.square(data.trials - data.mean)
        for k, name in enumerate(data.names):
            shares = squares[:, squares[..., k].sum(axis=0).argmax(), k]
            if f"var_{name}" in weights and len(few := _outsized(shares)):
                yield (
                    f"The trials with the indices {sorted(few.tolist())} stand apart, and make "
                    f"{100 * shares[few].sum() / shares.sum():.0f} % of the largest variance of "
                    f"{name}. If they are faulty, remove them: the noise levels depend on them."
                )
                break


def _outsized(squares: np.ndarray) -> np.ndarray:
    """The few trials that make over half of a variance, if a gap parts them from the others."""
    order = np.argsort(-squares)[: len(squares) // 10 + 1]
    top = squares[order]
    apart = (top[:-1] > _GAP * top[1:]) & (top.cumsum()[:-1] > squares.sum() / 2)
    return order[: np.flatnonzero(apart).max(initial=-1) + 1]


def _cause(data: Moments, predicted: Moments) -> str:
    for name, own, model in zip(data.names, data.mean.T, predicted.mean.T, strict=True):
        ranges = np.ptp(own), np.ptp(model)
        if ranges[0] > 20 * ranges[1] > 0 or ranges[1] > 20 * ranges[0] > 0:
            return (
                f"The data's {name} changes by {ranges[0]:.3g} and the model's by {ranges[1]:.3g}. "
                "Check the units, and the system's start and target."
            )
        if abs(own[0] - model[0]) > 0.2 * max(ranges):
            return (
                f"The data start at {name} = {own[0]:.3g}, and the system at {model[0]:.3g}. Count "
                "both from the same origin, in the same units."
            )
    return "Check the system's target, its time step and the bounds of its parameters."
