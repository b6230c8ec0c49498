"""The result of a sensor placement, and the way from it to an experiment."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array, Indices
from fem_inverse.doubts import collecting_doubts, doubt
from fem_inverse.errors import InputError
from fem_inverse.io.accounts import listed
from fem_inverse.parallel import concatenate, gather_rows, inform, on_root
from fem_inverse.results.base import Result
from fem_inverse.results.contents import Contents, Files, counted, rounded as rounded_to
from fem_inverse.results.grids import Grid
from fem_inverse.sensors.clusters import sorted_support
from fem_inverse.sensors.design import Design
from fem_inverse.sensors.experiment import Estimate, Experiment, MonteCarlo
from fem_inverse.sensors.gains import gains
from fem_inverse.sensors.layout import Layout, as_layout
from fem_inverse.sensors.matrices import as_values
from fem_inverse.sensors.precision import Evaluation, Precision, efficiency
from fem_inverse.sensors.rounding import Rounding, round_design
from fem_inverse.sensors.sensitivities import Sensitivities
from fem_inverse.sensors.tables import (
    labelled,
    layout_table,
    optimality_at,
    parameter_table,
    sensor_table,
)

_FEW = 6  # places, which a sentence can name


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SensorDesign(Result, Precision):
    """What `place_sensors` found. Alike on all ranks, except for `sensitivities`.

    It also has the `covariance`, `variances`, `standard_deviations` and `ellipsoid` of the optimum.

    Attributes
    ----------
    converged, reason, iterations
        Whether the gap met its tolerance, why the search stopped, and after how many steps.
    objective, gap : float
        The criterion plus any cost, and a certified bound on its distance from the optimum.
    mass, level : float
        The sum of the weights, and the bound that the optimality function meets on the support.
    cost_threshold : float or None
        The cost from which no measurement pays.
    names, parameter
        The parameters' names and nominal values.
    support, clusters : Layout
        The candidates with a weight, and the centres of those that lie close together.
    membership : ndarray of int
        The cluster of each point of the support.
    rounded : Rounding or None
    compared : Evaluation or None
    existing : Layout or None
    prior_variance, variance : float or None
        For a field: the mean of its variance, or that of the goal, before and after the experiment.
        That is the rounded one if there is one, and else that of the clusters.
    std : Function, dict or None
        For a field, its deviation after that experiment, as `Posterior.std` will be.
    history : DataFrame
        One row an iterate: iteration, objective, gap, support, mass, seconds.
    """

    task: ClassVar[str] = "sensors"
    title: ClassVar[str] = "Sensor placement"

    comm: MPI.Intracomm
    converged: bool
    reason: str
    iterations: int
    criterion: str
    method: str
    objective: float
    gap: float
    mass: float
    level: float
    cost_threshold: float | None
    support: Layout
    clusters: Layout
    membership: Indices
    rounded: Rounding | None = None
    compared: Evaluation | None = None
    existing: Layout | None = None
    prior_variance: float | None = None
    variance: float | None = None
    std: Any = None
    history: pd.DataFrame
    timings: Mapping[str, float]
    warnings: list[str] = field(default_factory=list)
    sensitivities: Sensitivities
    optimum: Design
    certificate: Design  # whose gains bound the gap: the optimum, or a regular design beside it
    _repeats: bool = True
    _grid: bool = False  # whether the compared layout is a regular grid

    def __repr__(self) -> str:
        return (
            f"SensorDesign(converged={self.converged}, objective={self.objective:.6g}, "
            f"gap={self.gap:.2g}, support={len(self.support)}, clusters={len(self.clusters)})"
        )

    @property
    def information(self) -> Array:
        """The information matrix, with the prior."""
        rows = self.optimum.factor
        return rows.T @ rows

    @property
    def chosen(self) -> list[str] | None:
        """The names of the load cases, times or electrodes to use. None for plain places."""
        layout, labels = self._layout, self.sensitivities.labels
        return None if labels is None or layout.rows is None else [labels[k] for k in layout.rows]

    @property
    def _layout(self) -> Layout:
        return self.clusters if self.rounded is None else self.rounded.layout

    def round(self, m: int) -> Rounding:
        """Place m equal sensors on candidates, which share the design's mass. Collective."""
        exact = round_design(
            self.sensitivities, self.optimum, self.clusters, m, repeats=self._repeats
        )
        design, layout = sorted_support(self.sensitivities, exact.design)
        counts = np.rint(layout.weights * m / (layout.mass or 1.0)).astype(np.int64)
        return Rounding(**vars(self._evaluation(layout, design)), counts=counts, bound=exact.bound)

    def evaluate(self, layout: Layout | ArrayLike) -> Evaluation:
        """Judge a layout beside the optimum. Bare points share the design's mass. Collective."""
        experiment = self._experiment(layout)
        return self._evaluation(experiment.layout, experiment.design)

    def estimate(
        self,
        values: ArrayLike,
        *,
        layout: Layout | ArrayLike | None = None,
        method: str = "linearized",
        existing: ArrayLike | None = None,
    ) -> Estimate:
        """Estimate the parameters from measurements, weighted as the layout says. Collective.

        Parameters
        ----------
        values : array_like
            One for each place of the layout, in its order: the mean, where several sensors stand.
            For sensors with several readings, a row of them for each place.
        layout : Layout or points, optional
            By default that of `rounded` if there is one, and else `clusters`.
        method : {"linearized", "identify"}
            One Gauss-Newton step from the nominal parameters, or the nonlinear fit. A prior is
            centred on the nominal parameters.
        existing : array_like, optional
            The readings of the design's `existing` sensors, in their order.
        """
        experiment, before = self._experiment(layout), self.existing
        with collecting_doubts() as doubts:
            if existing is not None:
                if not before:
                    raise InputError("The design has no existing sensors. Leave their values out.")
                values = np.r_[
                    as_values(values, experiment.design.rows, "values"),
                    as_values(existing, self.sensitivities.of(before), "existing"),
                ]
                experiment = experiment.with_existing(before)
            elif before and layout is not None and (whole := self._listing(experiment, before)):
                experiment = whole
            elif before:
                doubt(
                    self.comm,
                    "The %d existing sensors are taken to have read what the nominal parameters "
                    "predict, which draws the estimate towards those. Pass their readings as "
                    "estimate(values, existing=readings).",
                    len(before),
                )
            found = experiment.estimate(values, method)
        return replace(found, warnings=doubts)

    def _listing(self, experiment: Experiment, existing: Layout) -> Experiment | None:
        """The experiment of the layout alone, if it holds the existing sensors and suffices."""
        alone = experiment.with_existing(existing, listed=True)
        if not experiment.lists(existing) or alone.design.root is None:
            return None
        inform(self.comm, "The layout lists the existing sensors, so only its values are used.")
        return alone

    def monte_carlo(
        self,
        trials: int = 1000,
        *,
        level: float = 0.95,
        seed: int = 0,
        method: str = "linearized",
        layout: Layout | ArrayLike | None = None,
        truth: ArrayLike | None = None,
    ) -> MonteCarlo:
        """Count how often the confidence region holds the truth in simulations. Collective.

        Data are the model's values at `truth`, by default the nominal parameters, with normal
        noise of variance 1 / weight. `layout` and `method` are those of `estimate`.
        """
        experiment = self._experiment(layout)
        if self.existing and method == "identify":
            experiment = experiment.with_existing(self.existing)
        return experiment.simulate(trials, level, seed, method, truth)

    def key_figures(self) -> dict[str, Any]:
        figures: dict[str, Any] = {
            "reason": self.reason,
            "criterion": self.criterion,
            "method": self.method,
            "objective": self.objective,
            "gap": self.gap,
            "mass": self.mass,
            "level": self.level,
            "cost_threshold": self.cost_threshold,
            "support": len(self.support),
            "clusters": len(self.clusters),
        }
        figures |= {"chosen": self.chosen} if self.chosen else {}
        if self.variance is None:
            figures |= {"names": self.names, "variances": self.variances}
            figures |= {
                "standard_deviations": self.standard_deviations,
                "trace": self.variances.sum(),
            }
        else:
            figures |= {"modes": len(self.names), "prior_variance": self.prior_variance}
            figures |= {"variance": self.variance}
        if (other := self.compared) is not None:
            figures["efficiency"] = figures["compared_efficiency"] = other.efficiency
            if other.variance is None:
                figures |= {
                    "compared_variances": other.variances,
                    "compared_trace": other.variances.sum(),
                }
            else:
                figures["compared_variance"] = other.variance
        if self.rounded is not None:
            figures["sensors"] = self.rounded.counts.sum()
            figures["efficiency"] = self.rounded.efficiency
            figures["efficiency_bound"] = self.rounded.bound
        return figures

    def gather(self) -> Contents | None:
        return self._gather_for_saving()[0]

    def _gather_for_saving(self) -> tuple[Contents | None, Files]:
        source, grid = self.sensitivities, None
        own, files = gains(source.for_the_money().rows, self.certificate), cast(Files, {})
        values = gather_rows(self.comm, own)
        points = None if source.points is None else gather_rows(self.comm, source.points)
        if source.state is not None:
            from fem_inverse.results.fields import Fields  # a bare matrix needs no DOLFINx

            named = self.std if isinstance(self.std, dict) else {"": self.std}
            stds = {
                f"std_{k}".strip("_"): f for k, f in named.items() if hasattr(f, "function_space")
            }
            fields = Fields({"state": source.state, **stds})
            if source.points is not None and source.neighbours is not None:
                # The ranks' candidates are the nodes that they own, unless the grid has jumps.
                known = (
                    (source.points, own)
                    if fields.large
                    else [concatenate(self.comm, a) for a in (source.points, own)]
                )
                fields.add("optimality", lambda nodes: optimality_at(nodes, *known))
            grid, files = fields.gather(), fields.files()
        return on_root(self.comm, lambda: self._contents(grid, points, values)), files

    def _contents(self, grid: Grid | None, points: Array | None, values: Array) -> Contents:
        from fem_inverse.sensors import figures

        source, rounded = self.sensitivities, self.rounded
        others = {k: v for k, v in (("rounded", rounded), ("compared", self.compared)) if v}
        layouts = {"optimal": self.clusters} | {name: v.layout for name, v in others.items()}
        layouts |= {"existing": self.existing} if self.existing else {}
        precisions: dict[str, Precision] = {"optimal": self, **others}
        pictures = [
            figures.sensor_picture(layouts, source, grid, points),
            *figures.std_pictures(layouts, grid),
            figures.optimality_picture(
                self.support, self.level, grid, points, values, source.labels
            ),
            *figures.charts(precisions if self.variance is None else {}, self.history),
        ]
        tables = {
            "history": self.history,
            "sensors": sensor_table(self.clusters, self.support, self.membership, rounded),
            "support": layout_table(self.support).assign(cluster=self.membership),
        }
        shown = {"sensors": "Sensors"} if 0 < len(self.clusters) <= 60 else {}
        if self.variance is None:
            tables["covariance"] = pd.DataFrame(self.covariance, columns=list(self.names))
            tables["parameters"] = parameter_table(precisions, source.parameter)
            shown = {"parameters": "How precisely the parameters will be known", **shown}
        rows = {"sensors": self.clusters.rows, "support": self.support.rows}
        if rounded is not None:
            tables["rounded"] = layout_table(rounded.layout).assign(count=rounded.counts)
            rows["rounded"] = rounded.layout.rows
        tables |= {name: labelled(tables[name], own, source.labels) for name, own in rows.items()}
        return Contents(pictures, tables, grid, shown, answer=self._answer(), leading="parameters")

    def _answer(self) -> str:
        if not len(self.clusters):
            return "No measurement is worth its cost."
        told = self.clusters if self.variance is None else self._layout  # whose variance follows
        answer, points = f"Measure at {counted(len(told), 'place')}", told.points
        if points is not None and len(points) <= _FEW:
            answer += ": " + ", ".join(f"({', '.join(map(rounded_to, own))})" for own in points)
        if self.chosen:
            answer = "Choose " + listed(self.chosen, 12, between="; ")
        answer += "."
        if self.variance is not None:
            return f"{answer} {self._about_the_field()}"
        if self.rounded is not None:
            sensors = counted(int(self.rounded.counts.sum()), "equal sensor")
            subject = "That choice" if self.chosen else f"A layout of {sensors}"
            answer += f" {subject} has {self.rounded.efficiency:.1%} of the best efficiency."
        if self.compared is not None:
            answer += f" The layout that you compared has {self.compared.efficiency:.1%}."
        return answer

    def _about_the_field(self) -> str:
        aim, other = self.sensitivities._aim, self.compared
        assert aim is not None and self.variance is not None
        what = "The goal's deviation" if aim.has_goal else "The root of the field's mean variance"
        count = (
            ""
            if self.rounded is None
            else f" with {counted(int(self.rounded.counts.sum()), 'equal sensor')}"
        )
        before, after = (rounded_to(own**0.5) for own in (aim.before, self.variance))
        told = f"{what} falls from {before} to {after}{count}."
        if other is None or other.variance is None:
            return told
        rival = (
            f"A regular grid of {len(other.layout)}"
            if self._grid
            else "The layout that you compared"
        )
        return f"{told} {rival} leaves {rounded_to(other.variance**0.5)}."

    def _left_by(self, layout: Layout) -> Any:
        """For a field, what remains unknown after a layout and the existing sensors."""
        source, layouts = self.sensitivities, [own for own in (layout, self.existing) if own]
        return source._aim and source._aim.left_by([source._spread(own)[::2] for own in layouts])

    def _experiment(self, given: Layout | ArrayLike | None) -> Experiment:
        given = self._layout if given is None else given
        layout = as_layout(given, "layout")
        source, prices = self.sensitivities, None
        rows = source.of(layout if len(layout) else Layout(rows=[0]))[: len(layout)]
        if len(layout):
            prices = source.prices_of(layout)
            if layout is not given and self.mass:
                layout = layout.weighted(
                    self.mass / (len(layout) if prices is None else prices.sum())
                )
        design = Design(self.optimum.problem, np.arange(len(layout)), rows, layout.weights, prices)
        return Experiment(self.sensitivities, layout, design)

    def _evaluation(self, layout: Layout, design: Design) -> Evaluation:
        left = self._left_by(layout)
        return Evaluation(
            names=self.names,
            parameter=self.parameter,
            root=design.root,
            null_space=design.null_space,
            layout=layout,
            criterion=design.psi,
            efficiency=efficiency(design, self.optimum),
            variance=left.variance if left else None,
            _left=left,
        )
