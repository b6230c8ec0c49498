"""The result of an identification."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from dolfinx.fem import Function
from mpi4py import MPI
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.result import Shown, numbers_in
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.points import evaluation
from fem_inverse.identification.helmholtz.result import HelmholtzInversion
from fem_inverse.identification.observation import Fit
from fem_inverse.identification.problem import InverseProblem
from fem_inverse.identification.regions import by_region
from fem_inverse.io.accounts import Account
from fem_inverse.parallel import global_sum, on_root, shared_comm
from fem_inverse.pde.material import Material
from fem_inverse.petsc.algebra import times
from fem_inverse.results.base import Result
from fem_inverse.results.contents import Contents, Files, rounded
from fem_inverse.results.large_files import MOST_ROWS, in_spatial_order, write_tables
from fem_inverse.results.thinning import thinned_rows
from fem_inverse.standard_errors import StandardErrors

_FEW = 12  # numbers, whose correlations the summary and the report list
LEADING = "parameter", "pairs"  # how the names of the first pictures begin


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Identification(Result):
    """What `identify` found. Fields and fits are distributed; the rest is alike on all ranks.

    Attributes
    ----------
    parameter : Function, ndarray or dict
        The recovered field or numbers, or several by name: never a logarithm.
    standard_errors : StandardErrors or None
        Those of the few numbers, with their correlations. A whole field as data gives none.
    noise : float or None
        That of the data, if it was estimated: from the residuals, or by the evidence.
    prior : Prior, dict or None
        With the values that the evidence has chosen.
    states, fits : tuple
        The state of each load case, and the `Fit` of each measurement.
    converged, reason, iterations
        Whether the optimiser met its tolerance, why it stopped, and after how many steps.
    objective, misfit, regularization_weight, rms_residual : float
        The objective, its data term, the weight of its other term, and the size of fit minus data.
        Named parameters have a dict of weights.
    points_used, points_dropped : int
    history : DataFrame
        One row an iterate: iteration, objective, gradient_norm, step, inner_iterations.
    weight_search : DataFrame or None
        One row a weight tried: weight, misfit, regularizer, rms_residual.
    reactions : DataFrame or None
        One row a `Reaction`: case, reaction, measured, fitted, and noise if that is known.
    helmholtz : HelmholtzInversion or None
        The direct inversion of the same wave images.
    timings, details : dict
        Seconds for setup and solve, and further entries of the summary.
    logarithmic : bool
        Whether pictures use a logarithmic scale when the parameter spans decades.
    truth : like `parameter`, or None
        The true parameter, to show beside the recovered one.
    true_formulas : sequence of str
        The formula of each of its components, which pictures then draw in its place.
    """

    task: ClassVar[str] = "identify"
    title: ClassVar[str] = "Parameter identification"

    comm: MPI.Intracomm
    parameter: Any
    standard_errors: StandardErrors | None = None
    noise: float | None = None
    prior: Any = None
    states: tuple[Any, ...]
    fits: tuple[Fit, ...]
    converged: bool
    reason: str
    iterations: int
    objective: float
    misfit: float
    regularization_weight: Any
    rms_residual: float
    points_used: int
    points_dropped: int
    history: pd.DataFrame
    weight_search: pd.DataFrame | None = None
    reactions: pd.DataFrame | None = None
    helmholtz: HelmholtzInversion | None = None
    timings: Mapping[str, float]
    warnings: list[str] = field(default_factory=list)
    inputs: Sequence[Account] = field(default=(), kw_only=True)
    details: Mapping[str, Any] = field(default_factory=dict)
    logarithmic: bool = False
    truth: Any = None
    true_formulas: Sequence[str] | Mapping[str, Sequence[str]] = ()
    _blocks: Blocks | None = None
    _logarithms: Sequence[str] = ()
    _groups: Sequence[Sequence[int]] = ()
    _remarks: Sequence[str] = ()
    _material: Material = field(default_factory=Material)
    _solved: tuple[InverseProblem, PETSc.Vec] | None = None
    _beside: Mapping[str, Any] = field(default_factory=dict)
    _level: float = 0.95

    @property
    def state(self) -> Any:
        """The state of the first load case."""
        return self.states[0]

    def __repr__(self) -> str:
        return (
            f"Identification(converged={self.converged}, iterations={self.iterations}, "
            f"objective={self.objective:.6g}, rms_residual={self.rms_residual:.6g})"
        )

    def key_figures(self) -> dict[str, Any]:
        return {
            "reason": self.reason,
            **numbers_in("parameter", self.parameter),
            **self._error_figures(),
            "objective": self.objective,
            "misfit": self.misfit,
            "rms_residual": self.rms_residual,
            "regularization_weight": self.regularization_weight,
            "points_used": self.points_used,
            "points_dropped": self.points_dropped,
            **self.details,
            **({"unit": unit} if (unit := self._material.unit) else {}),
            **({} if self.reactions is None else {"reactions": self.reactions.to_dict("records")}),
            **({"helmholtz": self.helmholtz.key_figures()} if self.helmholtz else {}),
        }

    def _error_figures(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if (errors := self.standard_errors) is not None:
            listed = isinstance(self.parameter, np.ndarray)
            found["standard_errors"] = errors.std if listed else dict(errors)
            found |= {"correlation": errors.correlation} if 1 < len(errors.names) <= _FEW else {}
        if isinstance(self.prior, Mapping):
            found["prior"] = {name: _stated(own) for name, own in self.prior.items()}
        elif self.prior:
            found["prior"] = _stated(self.prior)
        return found | ({} if self.noise is None else {"noise": self.noise})

    def gather(self) -> Contents | None:
        return self._gather_for_saving()[0]

    def _gather_for_saving(self) -> tuple[Contents | None, Files]:
        blocks, comm = self._blocks or _lone(self.parameter, self.state), shared_comm(self.comm)
        units = dict.fromkeys(self._material.moduli, self._material.unit)
        shown = Shown(
            "parameter", blocks, self.parameter, self.states, self.truth, units, self._beside
        )
        fits = tuple(fit for fit in self.fits if not fit.reaction)
        files, several = dict(shown.files), len(self.states) > 1
        if not self._groups:  # the result was not made by `identify`, and has one fit a load case
            fits = tuple(replace(fit, case=case) for case, fit in enumerate(fits))
        placed = [fit for fit in fits if fit.scattered and fit.points.shape[1]]
        if global_sum(comm, [len(fit.points) for fit in placed]) > MOST_ROWS:
            tables = [_fit_table([_sorted(fit, comm)], several=several) for fit in placed]
            files["fit.csv"], placed = partial(write_tables, tables=tables, comm=comm), []
        listed = {
            "fit": [fit.gather(comm) for fit in placed],
            "readings": [fit.gather(comm) for fit in fits if not fit.points.shape[1]],
        }
        drawn = [_thinned(fit, comm).gather(comm) for fit in fits]
        values = self.parameter if blocks.named else {blocks.names[0]: self.parameter}
        regions = by_region(blocks, values, whole=self._material.wave is not None)
        beside = self._beside_helmholtz(blocks)

        def contents() -> Contents:
            return self._with_material(
                self._contents(blocks, shown, drawn, listed), regions, beside
            )

        return on_root(comm, contents), files

    def _beside_helmholtz(self, blocks: Blocks) -> dict[str, Array]:
        """The fitted moduli at its pixels, on rank 0."""
        if self.helmholtz is None:
            return {}
        points, found = self.helmholtz.points[: None if self.comm.rank == 0 else 0], {}
        for block in blocks:
            own = self.parameter[block.name]
            if isinstance(own, float):
                found[block.name] = np.full(len(points), own)
                continue
            at = evaluation(block.space, points[:, : block.mesh.geometry.dim], [0])
            found[block.name] = np.full(len(points), np.nan)
            found[block.name][at.found] = times(
                at.matrix, block.embedded(block.vector(own, block.name))
            ).array_r
        return found

    def _with_material(
        self, contents: Contents, regions: pd.DataFrame, beside: Mapping[str, Array]
    ) -> Contents:
        """With the tables by region and of the forces, and with the Helmholtz inversion."""
        from fem_inverse.identification import figures

        pictures, tables, titles = [*contents.pictures], {**contents.tables}, {**contents.shown}
        material, answer = self._material, contents.answer
        place = next((k for k, p in enumerate(pictures) if not p.name.startswith(LEADING)), 0)
        if len(regions):
            tables["regions"] = regions
            titles["regions"] = "By region" + f", with moduli in {material.unit}" * bool(
                material.unit
            )
        if self.reactions is not None:
            tables["reactions"], titles["reactions"] = self.reactions, "Reactions"
            pictures.insert(place, figures.reactions_picture(self.reactions))
            if material.thickness:
                answer += f" The forces act on a thickness of {material.thickness:g}."
        if self.helmholtz is not None:
            tables["helmholtz"], answer = (
                self.helmholtz.table,
                f"{answer} {self.helmholtz.sentence}",
            )
            pictures.insert(place, self.helmholtz.picture("helmholtz", beside))
        if material.moduli and not material.unit and isinstance(self.parameter, dict):
            unit = "density times (length / time) squared" if material.wave else "force over area"
            answer += f" The moduli are in your unit of {unit}."
        leading = next((k for k in ("standard_errors", "regions") if k in titles), "reactions")
        return replace(
            contents, pictures=pictures, tables=tables, shown=titles, answer=answer, leading=leading
        )

    def _contents(
        self, blocks: Blocks, shown: Shown, fits: Sequence[Fit], listed: Mapping[str, Sequence[Fit]]
    ) -> Contents:
        from fem_inverse.identification import figures

        heading = "Recovered parameter" if self.converged else "Parameter at the last iterate"
        logarithms = self._logarithms if blocks.named else blocks.names * self.logarithmic
        formulas: Any = (
            self.true_formulas if blocks.named else {blocks.names[0]: self.true_formulas}
        )
        found = "recovered" if self.converged else "last iterate"
        weight = self.history.weight.iloc[-1] if blocks.named else self.regularization_weight
        pictures = [
            *shown.pictures(heading, found, logarithms, formulas or None),
            *figures.pair_pictures(errors := self.standard_errors),
            *figures.fit_pictures(fits, self._groups),
            *shown.frame_pictures(),
            *figures.search_pictures(self.history, self.weight_search, weight),
        ]
        tables, titles = {"history": self.history, **shown.tables}, shown.titles
        for name, chosen in listed.items():
            if chosen:
                tables[name] = _fit_table(chosen, several=len(self.states) > 1)
        if self.weight_search is not None:
            tables["weight_search"], titles["weight_search"] = self.weight_search, "Weights tried"
        if errors is not None:
            table = tables["standard_errors"] = errors.table(self._level)
            for extra in ("true", "unit"):
                if extra in tables["parameter"]:
                    table[extra] = tables["parameter"][extra]
            title = f"Numbers, with standard errors and intervals of {rounded(100 * self._level)} %"
            titles = {"standard_errors": title} | {
                k: v for k, v in titles.items() if k != "parameter"
            }
            if len(errors.names) > 1:
                matrix = pd.DataFrame(errors.correlation, columns=[*errors.names])
                matrix.insert(0, "", errors.names)
                tables["correlation"] = matrix.rename(columns={"": "correlation of"})
                titles |= {"correlation": "Correlations"} if len(errors.names) <= _FEW else {}
        start = "The best fit" if self.converged else "At the last iterate"
        told = shown.described(None if errors is None else errors.std)
        sentences = [f"{start}: {told}.", *self._remarks]
        if not sentences[-1].startswith("The residual"):
            sentences.append(f"The residual is {rounded(self.rms_residual)} (root mean square).")
        if self.noise is not None and np.isfinite(self.noise):
            sentences.append(f"The noise is estimated as {rounded(self.noise)}.")
        if (error := self.details.get("time_step_error")) is not None:
            sentences.append(f"The time step errs by about {rounded(error, 2)} in the fit.")
        answer = " ".join([*sentences, *(() if errors is None else errors.caveats)])
        return Contents(pictures, tables, shown.grid, titles, answer=answer)


def _stated(prior: Any) -> dict[str, Any]:
    return {"std": prior.std} | ({} if prior.length is None else {"length": prior.length})


def _lone(parameter: Function | Array, state: Function) -> Blocks:
    """The block of a result that was not made by `identify`."""
    mesh = state.function_space.mesh
    if not isinstance(parameter, Function):
        return Blocks.of("parameter", len(parameter), mesh, "parameter")
    name = "parameter" if parameter.name == "f" else parameter.name  # DOLFINx's name for any
    return Blocks.of("parameter", parameter.function_space, mesh, name)


def _sorted(fit: Fit, comm: MPI.Intracomm) -> Fit:
    places = fit.points if fit.times is None else np.c_[fit.points, fit.times]
    names, rows = zip(*fit._arrays.items(), strict=True)
    arrays: Any = dict(zip(names, in_spatial_order(comm, places, *rows), strict=True))
    return replace(fit, **arrays)


def _thinned(fit: Fit, comm: MPI.Intracomm) -> Fit:
    """Of time series, each point that is kept has all its times."""
    if fit.times is None:
        return fit.rows(thinned_rows(fit.points, comm))
    places, sensor = np.unique(fit.points, axis=0, return_inverse=True)
    return fit.rows(np.isin(sensor.ravel(), np.arange(len(places))[thinned_rows(places, comm)]))


def _fit_table(fits: Sequence[Fit], *, several: bool) -> pd.DataFrame:
    tables = []
    for fit in fits:
        columns: dict[str, Any] = {"case": fit.case} if several else {}
        columns |= zip("xyz", fit.points.T, strict=False)
        columns |= {} if fit.times is None else {"t": fit.times}
        for name, data, model in zip(fit.names, fit.measured.T, fit.predicted.T, strict=True):
            if fit.points.shape[1]:
                columns |= {f"{name}_measured": data, f"{name}_predicted": model}
            else:
                columns |= {"name": name, "measured": data, "predicted": model}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
