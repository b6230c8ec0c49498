"""The result of an identification."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from dolfinx.fem import Function
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.identification.observation import Fit
from fem_inverse.parallel import on_root
from fem_inverse.results.base import Result
from fem_inverse.results.contents import Contents
from fem_inverse.results.fields import gather_grid, gather_nodes
from fem_inverse.results.grids import Grid


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Identification(Result):
    """What `identify` found. Fields and fits are distributed; the rest is alike on all ranks.

    Attributes
    ----------
    parameter : Function or ndarray
        The recovered field or numbers: the parameter itself, never its logarithm.
    states, fits : tuple
        The state and the `Fit` of each load case.
    converged, reason, iterations
        Whether the optimiser met its tolerance, why it stopped, and after how many steps.
    objective, misfit, regularization_weight, rms_residual : float
        The objective, its data term, the weight of its other term, and the size of fit minus data.
    points_used, points_dropped : int
    history : DataFrame
        One row an iterate: iteration, objective, gradient_norm, step, inner_iterations.
    weight_search : DataFrame or None
        One row a weight tried: weight, misfit, regularizer, rms_residual.
    timings, details : dict
        Seconds for setup and solve, and further entries of the summary.
    logarithmic : bool
        Whether pictures use a logarithmic scale when the parameter spans decades.
    truth : Function, ndarray or None
        The true parameter, to show beside the recovered one.
    true_formulas : sequence of str
        The formula of each of its components, which pictures then draw in its place.
    """

    task: ClassVar[str] = "identify"
    title: ClassVar[str] = "Parameter identification"

    comm: MPI.Intracomm
    parameter: Function | Array
    states: tuple[Function, ...]
    fits: tuple[Fit, ...]
    converged: bool
    reason: str
    iterations: int
    objective: float
    misfit: float
    regularization_weight: float
    rms_residual: float
    points_used: int
    points_dropped: int
    history: pd.DataFrame
    weight_search: pd.DataFrame | None = None
    timings: Mapping[str, float]
    warnings: list[str] = field(default_factory=list)
    details: Mapping[str, Any] = field(default_factory=dict)
    logarithmic: bool = False
    truth: Function | Array | None = None
    true_formulas: Sequence[str] = ()

    @property
    def state(self) -> Function:
        """The state of the first load case."""
        return self.states[0]

    def __repr__(self) -> str:
        return (
            f"Identification(converged={self.converged}, iterations={self.iterations}, "
            f"objective={self.objective:.6g}, rms_residual={self.rms_residual:.6g})"
        )

    def key_figures(self) -> dict[str, Any]:
        numbers = {} if isinstance(self.parameter, Function) else {"parameter": self.parameter}
        return {
            "reason": self.reason,
            **numbers,
            "objective": self.objective,
            "misfit": self.misfit,
            "rms_residual": self.rms_residual,
            "regularization_weight": self.regularization_weight,
            "points_used": self.points_used,
            "points_dropped": self.points_dropped,
            **self.details,
        }

    def gather(self) -> Contents | None:
        fields = {"parameter": self.parameter, "truth": self.truth}
        fields |= {f"state_case{i}" if i else "state": u for i, u in enumerate(self.states)}
        grid = gather_grid({name: u for name, u in fields.items() if isinstance(u, Function)})
        nodes = gather_nodes(self.parameter) if isinstance(self.parameter, Function) else None
        fits = [fit.gather(self.comm) for fit in self.fits]
        return on_root(self.comm, lambda: self._contents(grid, nodes, fits))

    def _contents(
        self, grid: Grid | None, nodes: tuple[Array, Array] | None, fits: Sequence[Fit]
    ) -> Contents:
        from fem_inverse.identification import figures

        pictures = [
            *figures.parameter_pictures(
                self.parameter,
                self.truth,
                grid,
                converged=self.converged,
                logarithmic=self.logarithmic,
                true_formulas=self.true_formulas,
            ),
            *figures.fit_pictures(fits),
            *figures.search_pictures(self.history, self.weight_search, self.regularization_weight),
        ]
        tables = {"history": self.history, "parameter": self._parameter_table(nodes)}
        shown = {}
        if any(fit.scattered for fit in fits):
            tables["fit"] = _fit_table(fits)
        if self.weight_search is not None:
            tables["weight_search"] = self.weight_search
            shown["weight_search"] = "Weights tried"
        return Contents(pictures, tables, grid, shown)

    def _parameter_table(self, nodes: tuple[Array, Array] | None) -> pd.DataFrame:
        if nodes is None:
            return pd.DataFrame({"index": range(len(self.parameter)), "value": self.parameter})
        points, values = nodes
        count = values.shape[1]
        names = ["value"] if count == 1 else [f"value_{i}" for i in range(count)]
        return pd.DataFrame(np.hstack(nodes), columns=[*"xyz"[: points.shape[1]], *names])


def _fit_table(fits: Sequence[Fit]) -> pd.DataFrame:
    tables = []
    for number, fit in enumerate(fits):
        columns: dict[str, Any] = {"case": number} if len(fits) > 1 else {}
        columns |= zip("xyz", fit.points.T, strict=False)
        for name, data, model in zip(fit.names, fit.measured.T, fit.predicted.T, strict=True):
            columns |= {f"{name}_measured": data, f"{name}_predicted": model}
        if fit.scattered:
            tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
