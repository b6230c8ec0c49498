"""The result of a sensor placement, and the way from it to an experiment."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, fields, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array, Indices
from fem_inverse.doubts import collecting_doubts, doubt
from fem_inverse.errors import InputError
from fem_inverse.parallel import inform
from fem_inverse.results.base import Result
from fem_inverse.results.contents import Contents, Files
from fem_inverse.sensors import report
from fem_inverse.sensors.algorithms.progress import CertifiedDesign, Iteration
from fem_inverse.sensors.clusters import EFFICIENT, cluster, sorted_support
from fem_inverse.sensors.design import Design
from fem_inverse.sensors.experiment import Estimate, Experiment, MonteCarlo, nominal
from fem_inverse.sensors.grids import regular_points
from fem_inverse.sensors.layout import Layout, as_layout
from fem_inverse.sensors.matrices import as_values
from fem_inverse.sensors.precision import Evaluation, Precision, efficiency
from fem_inverse.sensors.rounding import Rounding, round_design
from fem_inverse.sensors.sensitivities import Sensitivities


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
        return report.gathered(self)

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


def conclude(
    sensitivities: Sensitivities,
    certified: CertifiedDesign,
    certificate: Design,
    *,
    sensors: int | None,
    cluster_radius: float | None,
    compare: Layout | ArrayLike | None,
    **known: Any,
) -> SensorDesign:
    """The result of a search, with its attributes that are `known` already. Collective."""
    found = certified.design
    if sensitivities.prices is not None:
        priced = sensitivities.design(found.problem, found.index, found.weights)
        found = priced.weighted(
            found.weights / sensitivities.take(found.index, sensitivities.prices)
        )
    optimum, support = sorted_support(sensitivities, found)
    clusters, membership = cluster(sensitivities, support, optimum, cluster_radius)
    history = pd.DataFrame(
        map(astuple, certified.history), columns=[column.name for column in fields(Iteration)]
    )
    result = SensorDesign(
        comm=sensitivities.comm,
        names=sensitivities.names,
        parameter=nominal(sensitivities),
        root=optimum.root,
        null_space=optimum.null_space,
        converged=certified.converged,
        reason=certified.reason,
        iterations=certified.history[-1].iteration if certified.history else 0,
        objective=certified.design.objective,
        gap=certified.gap,
        mass=optimum.mass,
        level=certified.design.level,
        support=support,
        clusters=clusters,
        membership=membership,
        history=history,
        sensitivities=sensitivities,
        optimum=optimum,
        certificate=certificate,
        **known,
    )
    if cluster_radius and (kept := result.evaluate(clusters).efficiency) < EFFICIENT:
        doubt(
            result.comm,
            "The clusters keep only %.0f %% of the design's efficiency. Use its support, or a "
            "smaller cluster_radius.",
            100 * kept,
        )
    result = replace(result, rounded=None if sensors is None else result.round(sensors))
    if aim := sensitivities._aim:
        left = result.rounded._left if result.rounded else result._left_by(clusters)
        std = aim.belief.model.present(aim.belief.blocks.filled(np.sqrt(left.variances)))
        result = replace(result, prior_variance=aim.before, variance=left.variance, std=std)
        if compare is None and sensitivities.points is not None and len(clusters):
            places = sensitivities.nearest(regular_points(sensitivities, sensors or len(clusters)))
            compare, result = (
                sensitivities.take(places, sensitivities.points),
                replace(result, _grid=True),
            )
    return replace(result, compared=None if compare is None else result.evaluate(compare))
