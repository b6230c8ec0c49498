"""Estimates of the parameters from measurements at a layout, and simulated experiments."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from fem_inverse.arrays import Array
from fem_inverse.doubts import ignoring_doubts
from fem_inverse.errors import InputError, require_choice, require_count
from fem_inverse.parallel import inform, warn
from fem_inverse.sensors.design import Design
from fem_inverse.sensors.layout import Layout
from fem_inverse.sensors.matrices import as_numbers, as_values
from fem_inverse.sensors.precision import Precision
from fem_inverse.sensors.readings import depth, scaled, squared_norms
from fem_inverse.sensors.sensitivities import Sensitivities
from fem_inverse.standard_errors import require_level

if TYPE_CHECKING:
    from fem_inverse.identification.result import Identification

_METHODS = ("linearized", "identify")


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate(Precision):
    """Estimated parameters, with the covariance that the layout has at the nominal ones.

    `identification` is the whole result of `identify`, if that was the method.
    """

    converged: bool = True
    warnings: list[str] = field(default_factory=list)
    identification: Identification | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class MonteCarlo:
    """Simulated experiments beside the prediction.

    Attributes
    ----------
    coverage : float
        The share of trials whose confidence region held the truth. It should be near `level`.
    level : float
    trials, unconverged : int
    truth : ndarray, shape (n,)
        Or a row for each trial, if it was drawn from a prior.
    estimates : ndarray, shape (trials, n)
    covariance, predicted_covariance : ndarray, shape (n, n)
        Of the estimates' errors about their mean, and the inverse of the information matrix.
    """

    coverage: float
    level: float
    trials: int
    unconverged: int
    truth: Array
    estimates: Array = field(repr=False)
    covariance: Array = field(repr=False)
    predicted_covariance: Array = field(repr=False)


def nominal(sensitivities: Sensitivities) -> Array:
    """The parameters at which the sensitivities hold. Zero if that is not known."""
    known = sensitivities.parameter
    return np.zeros(len(sensitivities.names)) if known is None else np.array(known, dtype=float)


@dataclass(frozen=True, eq=False)
class Experiment:
    """Measurements at a layout. `design` holds its sensitivities, its weights and the prior."""

    sensitivities: Sensitivities
    layout: Layout
    design: Design

    def with_existing(self, existing: Layout, *, listed: bool = False) -> Experiment:
        """With the sensors that were in place taken out of the prior, whose last rows they are.

        They follow the layout's own places, unless those have `listed` them already. Collective.
        """
        problem, own = self.design.problem, self.layout
        problem = replace(
            problem,
            prior=problem.prior[: len(problem.prior) - len(existing) * depth(self.design.rows)],
        )
        if listed:
            return replace(self, design=replace(self.design, problem=problem))
        table, weights = self.sensitivities, np.r_[own.weights, existing.weights]
        parts = [part for part in (own, existing) if len(part)]
        if all(part.rows is not None and part.points is None for part in parts):
            layout = Layout(rows=np.concatenate([part.rows for part in parts]), weights=weights)
        else:
            places = [
                table.take(np.asarray(part.rows), table.points)
                if part.points is None
                else part.points
                for part in parts
            ]
            layout = Layout(np.vstack(places), weights)
        rows = np.vstack([self.design.rows, table.of(existing)])
        return Experiment(table, layout, Design(problem, np.arange(len(rows)), rows, weights))

    def lists(self, others: Layout) -> bool:
        """Whether the layout has a sensor at the place of each of the others. Collective."""
        own, rows = (
            x.reshape(len(x), -1) for x in (self.design.rows, self.sensitivities.of(others))
        )
        reach = 1e-9 * abs(np.vstack([own, rows])).max(axis=0)
        return all((abs(own - row) <= reach).all(axis=1).any() for row in rows)

    def estimate(self, values: ArrayLike, method: str) -> Estimate:
        """Collective."""
        root, null_space = self._root(method), self.design.null_space
        measured = as_values(values, self.design.rows, "values")
        names = self.sensitivities.names
        if method == "linearized" or not len(self.layout):
            step = self._linearized(measured)
            return Estimate(names=names, parameter=step, root=root, null_space=null_space)
        found = self._identified(measured)
        return Estimate(
            names=names,
            parameter=np.array(found.parameter),
            root=root,
            converged=found.converged,
            identification=found,
        )

    def simulate(
        self, trials: int, level: float, seed: int, method: str, truth: ArrayLike | None
    ) -> MonteCarlo:
        """Repeat the experiment with seeded noise. Collective.

        For the linearised estimator a prior counts as earlier data, whose noise is drawn anew in
        each trial. `identify` keeps its prior on the nominal parameters, so there the truth is
        drawn from it. Either way the error has the predicted covariance.
        """
        trials, seed = require_count("trials", trials, least=2), require_count("seed", seed)
        root, prior, names = self._root(method), self.design.problem.prior, self.sensitivities.names
        true = self._nominal if truth is None else as_numbers(truth, len(names), "truth")
        require_level(level)
        precision = Precision(
            names=names, parameter=self._nominal, root=root, null_space=self.design.null_space
        )
        random = np.random.default_rng(seed)
        noise = random.standard_normal((trials, *self.design.rows.shape[:-1]))
        noise = scaled(self.layout.weights**-0.5, noise.swapaxes(0, 1)).swapaxes(0, 1)
        draws, unconverged = random.standard_normal((trials, len(prior))), 0
        if method == "linearized" or not len(self.layout):
            earlier = prior @ (true - self._nominal) + draws
            estimates = self._linearized(self._predicted(true) + noise)
            estimates += earlier @ (prior @ root) @ root.T
        elif not prior.any():
            estimates, unconverged = self._fits(self._predicted(true) + noise)
        else:
            if truth is not None:
                raise InputError("With a prior, 'identify' draws the truth from it. Leave it out.")
            scales = np.sqrt(squared_norms(prior.T))
            scales[scales == 0] = 1.0
            true = true + draws @ np.linalg.pinv(prior / scales).T / scales
            estimates, unconverged = self._fits(noise + [self._predicted(q) for q in true])
        distances = squared_norms((estimates - true) @ self.design.factor.T)
        return MonteCarlo(
            coverage=float(np.mean(distances <= chdtri(root.shape[1], 1 - level))),
            level=float(level),
            trials=trials,
            unconverged=unconverged,
            truth=true,
            estimates=estimates,
            covariance=np.atleast_2d(np.cov((estimates - true).T)),
            predicted_covariance=precision.covariance,
        )

    @cached_property
    def _nominal(self) -> Array:
        return nominal(self.sensitivities)

    def _root(self, method: str) -> Array:
        require_choice("method", method, _METHODS)
        if self.sensitivities._aim is not None:
            raise InputError(
                "A field is estimated by identify. Give that the readings as PointData, and the "
                "same prior."
            )
        if method == "identify" and self.sensitivities.model is None:
            raise InputError("A sensitivity matrix has no model to identify. Use 'linearized'.")
        if self.design.root is None:
            raise InputError(
                f"The layout's {len(self.layout)} places cannot determine the parameters. Pass "
                "another layout: the design's support, or its rounding to enough sensors."
            )
        if method == "identify" and self.design.null_space is not None:
            raise InputError(
                f"The layout's {len(self.layout)} places determine only what the criterion weighs, "
                "and 'identify' needs all parameters. Use 'linearized', or design with a prior."
            )
        return self.design.root

    def _predicted(self, parameter: Array) -> Array:
        if self.sensitivities.model is None or not len(self.layout):
            return self.design.rows @ parameter
        moved = not np.array_equal(parameter, self._nominal)
        return self.sensitivities.predict(self.layout, parameter if moved else None)

    def _linearized(self, values: Array) -> Array:
        """One Gauss-Newton step from the nominal parameters, for each row of values."""
        root = self._root("linearized")
        rows, residual = self.design.rows, values - self._predicted(self._nominal)
        pulls = np.tensordot(residual, scaled(self.layout.weights, rows @ root), rows.ndim - 1)
        return np.asarray(self._nominal + pulls @ root.T)

    def _identified(self, values: Array) -> Identification:
        prior = self.design.problem.prior
        return self.sensitivities.identify(self.layout, values, prior=prior.T @ prior)

    def _fits(self, data: Array) -> tuple[Array, int]:
        """The nonlinear estimate for each row of values, and how many did not converge."""
        comm, estimates, unconverged = self.sensitivities.comm, [], 0
        for trial, values in enumerate(data, 1):
            with ignoring_doubts():
                found = self._identified(values)
            estimates.append(found.parameter)
            unconverged += not found.converged
            if trial % 100 == 0:
                inform(comm, "%d of %d trials done", trial, len(data))
        if unconverged:
            warn(comm, "The estimate did not converge in %d of %d trials.", unconverged, len(data))
        return np.array(estimates), unconverged
