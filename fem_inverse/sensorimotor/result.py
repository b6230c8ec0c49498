"""The result of identifying costs and noise. It is alike on all ranks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.parallel import on_root
from fem_inverse.results.base import Result
from fem_inverse.results.contents import Contents
from fem_inverse.sensorimotor.box import Values
from fem_inverse.sensorimotor.forward import Policy
from fem_inverse.sensorimotor.moments import Moments
from fem_inverse.sensorimotor.objective import Objective
from fem_inverse.sensorimotor.system import System
from fem_inverse.sensorimotor.uncertainty import normalised
from fem_inverse.standard_errors import StandardErrors


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Inference(Result):
    """What `identify` found.

    Attributes
    ----------
    theta : ndarray
        In the order of the system's names. The costs are divided by the reference, unless one is
        fixed.
    status : tuple of str
        Of each: determined, undetermined, negligible, at a bound, reference or fixed.
    intervals : ndarray, shape (parameters, 2), or None
        Of 95 %, if the data have trials.
    standard_errors : StandardErrors or None
        Likewise, with the correlations. They are linearised, and so may be narrower.
    objective : float
        J, which is -1 for a perfect fit.
    vaf, weights : dict
        The variance accounted for in each series, and its weight.
    history : DataFrame
        One row a local run: iteration, sample, objective, best.
    truth : ndarray or None
        The true parameters, to show beside those found.
    """

    task: ClassVar[str] = "sensorimotor"
    title: ClassVar[str] = "Costs and noise of a movement"

    comm: MPI.Intracomm
    system: System
    data: Moments
    theta: Array
    status: tuple[str, ...]
    intervals: Array | None
    standard_errors: StandardErrors | None = None
    objective: float
    vaf: Mapping[str, float]
    weights: Mapping[str, float]
    converged: bool
    reason: str
    iterations: int
    history: pd.DataFrame
    timings: Mapping[str, float]
    warnings: list[str] = field(default_factory=list)
    truth: Values | None = None

    @property
    def local_starts(self) -> int:
        return self.iterations

    @cached_property
    def policy(self) -> Policy:
        """The controller and filter at `theta`, with their `moments`."""
        return self.system.solve(self.theta)

    @property
    def predicted(self) -> Moments:
        """The model's moments of what `data` holds."""
        every, data = self.policy.moments, self.data
        index = np.array([every.names.index(name) for name in data.names])
        covariance = every.covariance[:, index[:, None], index]
        return Moments(data.names, data.times, every.mean[:, index], covariance)

    @property
    def parameters(self) -> pd.DataFrame:
        """A row by each name: name, value, status, and if there are any, low, high and truth."""
        columns = {"name": self.system.names, "value": self.theta, "status": self.status}
        if self.intervals is not None:
            columns |= {"low": self.intervals[:, 0], "high": self.intervals[:, 1]}
        if self.truth is not None:
            cost = self.status.index("reference") if "reference" in self.status else None
            columns["truth"] = normalised(self.system, self.system.vector(self.truth), cost)
        return pd.DataFrame(columns, index=self.system.names)

    def __repr__(self) -> str:
        return (
            f"Inference(converged={self.converged}, objective={self.objective:.8g}, "
            f"local_starts={self.local_starts})"
        )

    def key_figures(self) -> dict[str, Any]:
        names, trials = self.system.names, self.data.trials
        return {
            "reason": self.reason,
            "objective": self.objective,
            "local_starts": self.local_starts,
            "vaf": dict(self.vaf),
            "names": names,
            "theta": self.theta,
            **({"standard_errors": errors.std} if (errors := self.standard_errors) else {}),
            "undetermined": [
                n for n, s in zip(names, self.status, strict=True) if s == "undetermined"
            ],
            "steps": self.system.steps,
            "trials_used": None if trials is None else len(trials),
            "trials_dropped": len(self.data.dropped),
        }

    def gather(self) -> Contents | None:
        return on_root(self.comm, self._contents)

    def _contents(self) -> Contents:
        from fem_inverse.sensorimotor.figures import pictures

        predicted, fit = self.predicted.series(), {"t": self.data.times}
        for name, values in self.data.series().items():
            fit |= {f"{name}_measured": values, f"{name}_predicted": predicted[name]}
        series = [(name, self.weights[name], vaf) for name, vaf in self.vaf.items()]
        tables = {
            "history": self.history,
            "parameters": self.parameters,
            "series": pd.DataFrame(series, columns=["series", "weight", "vaf"]),
            "fit": pd.DataFrame(fit),
        }
        shown = {"parameters": "Parameters", "series": "Variance accounted for"}
        if self.data.dropped:
            tables["dropped"] = pd.DataFrame(self.data.dropped, columns=["trial", "reason"])
            shown["dropped"] = "Dropped trials"
        weights = {name: self.weights.get(name, 0.0) for name in self.data.series()}
        objective = Objective(self.system, self.data, weights)
        drawn = pictures(
            objective, self.data, self.predicted, self.vaf, self.parameters, self.history
        )
        fitted = self.vaf.values()
        free = sum(word not in ("reference", "fixed") for word in self.status)
        trials = "" if self.data.trials is None else f" of {len(self.data.trials)} trials"
        answer = (
            f"The model accounts for {min(fitted):.1%} to {max(fitted):.1%} of the variance in the "
            f"fitted moments{trials}. The data determine {self.status.count('determined')} of its "
            f"{free} free parameters."
        )
        return Contents([*drawn], tables, shown=shown, answer=answer, leading="parameters")
