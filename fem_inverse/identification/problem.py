"""`InverseProblem`: misfit plus weighted regulariser, as an objective for the optimisers."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from math import inf, sqrt
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.equilibria import is_from_rest
from fem_inverse.control.integrals import Functional
from fem_inverse.control.point import ReducedPoint
from fem_inverse.control.preconditioners import (
    Coarse,
    factored_hessian,
    low_rank_inverse,
    two_level_inverse,
)
from fem_inverse.control.terms import Term
from fem_inverse.control.unknowns import Unknowns
from fem_inverse.errors import InputError, SolveError, require_choice, require_number
from fem_inverse.fem.blocks import Block, Field
from fem_inverse.fem.expressions import FieldLike
from fem_inverse.fem.layout import ByName
from fem_inverse.identification.direct import direct_derivative, hybrid_hessian
from fem_inverse.identification.experiments import OBJECTIVES, Data, Experiments
from fem_inverse.identification.jacobian import weighted_rows
from fem_inverse.identification.penalties import Penalties
from fem_inverse.identification.priors.covariances import Covariances, ShiftedPrior
from fem_inverse.identification.priors.prior import Prior, priors_of
from fem_inverse.identification.regularization import Regularization
from fem_inverse.optimize.protocol import Minimum, Point, Stopping
from fem_inverse.parallel import global_any, global_sum
from fem_inverse.pde.linearization import Linearization
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import Operator, as_vector, dense, matrix_sum, total
from fem_inverse.standard_errors import inverted

_FACTORABLE = {1: 10**7, 2: 10**6, 3: 40_000}  # unknowns, by dimension, for `factored_hessian`
_LARGEST_DENSE, _BLOCK = 10_000, 32
_FEW_HELD = 0.02  # of the unknowns at their bounds, beyond which a coarse Hessian misleads
_BLIND = 1e-16  # of the misfit's scale: a change of the fit by 1e-8, which no data show
_PEAK = 3.0  # of a field, over the uniform value that has as much effect

type Minimize = Callable[[InverseProblem, PETSc.Vec, Stopping], Minimum[ProblemPoint]]


class InverseProblem(Unknowns):
    """The objective that `identify` minimises, for a Taylor test or an optimiser of your own.

    The arguments are those of `identify`, with numbers as `weight`. The unknown is the parameter,
    or its logarithm; `vector` and `parameter` convert. All calls are collective.

    Examples
    --------
    >>> problem = InverseProblem(model, data, weight=1e-6)
    >>> point = problem.at(problem.vector(1.0))
    >>> point.value, point.derivative, point.hessian(direction)
    """

    exact_steps = False
    """Whether each point forms its whole Jacobian."""
    _coarse: Coarse | None = None

    def __init__(
        self,
        model: Model | Sequence[Model],
        data: Data | Sequence[Data | Sequence[Data]],
        *,
        objective: str = "ols",
        loss: str = "squared",
        huber_width: float | None = None,
        regularization: ByName[str | Functional | Term | None] = None,
        weight: ByName[float | str | None] = 0.0,
        reference: ByName[FieldLike] | None = None,
        tv_epsilon: ByName[float] | None = None,
        scale: ByName[float | Sequence[float]] | None = None,
        transform: ByName[str | None] = None,
        prior: ByName[Prior] | None = None,
        _start: Mapping[str, Any] | None = None,
        _noise: float | None = None,
    ) -> None:
        require_choice("objective", objective, OBJECTIVES)
        require_choice("loss", loss, ("squared", "huber"))
        if (loss == "huber") != (huber_width is not None):
            raise InputError(
                "loss = 'huber' and huber_width go together. The width is the size of residual "
                "beyond which a value counts as an outlier."
            )
        self._judged: list[ProblemPoint] = []  # shared with those of other weights
        self.objective, self.robust = objective, loss == "huber"
        width = inf if huber_width is None else require_number("huber_width", huber_width)
        if self.robust and objective != "ols":
            raise InputError(f"The Huber loss is for the objective 'ols', not '{objective}'.")
        factor = None if prior is None else _noise or 1.0
        self.experiments = experiments = Experiments(model, data, objective, width, factor)
        super().__init__(experiments.models[0], transform)
        self.observations, self.misfits = experiments.observations, experiments.misfits
        covariances = None if prior is None else priors_of(self, prior)
        start = _start and self.vector(_start["initial"], "initial")
        self.prior: Covariances | None = None
        if covariances is None:
            self._penalise(
                Penalties(self, regularization, weight, reference, tv_epsilon, scale, _start)
            )
        else:
            rivals = {"regularization": regularization, "weight": weight or None, "scale": scale}
            _refuse_beside_a_prior(rivals | {"reference": reference, "tv_epsilon": tv_epsilon})
            if not (experiments.states_noise or _noise):
                raise InputError(
                    "A prior is weighed against the noise, but the data state none. Give their "
                    'noise, or have it estimated by noise = "evidence".'
                )
            self._adopt(covariances)
        self._settings: dict[str, Any] = {
            "objective": objective,
            "loss": loss,
            "huber_width": huber_width,
            "transform": transform,
        }
        self.penalties.balance(partial(self._natural_size, start))

    def _penalise(self, penalties: Penalties) -> None:
        self.penalties, self.weight = penalties, penalties.weight
        self.regularizer = penalties.weighted
        self.regularization = penalties.described()["regularization"]

    def _adopt(self, prior: Covariances) -> None:
        """A prior is the regulariser whose weight makes the objective a multiple of -log p."""
        self.prior, terms = prior, {part.block.name: part for part in prior.parts}
        weights = dict.fromkeys(terms, self.experiments.variance)
        mean = self.blocks.values(self.parameter(self.blocks.filled(prior.mean)))
        self._penalise(Penalties(self, terms, weights, mean, None, None))

    def with_prior(self, prior: Covariances, noise_factor: float) -> "InverseProblem":
        """The same problem with another prior. The factor on the noise reaches both problems."""
        self.experiments.scale_noise(noise_factor)
        other = copy(self)
        other._adopt(prior)
        return other

    def stated_priors(self, means: Mapping[str, Any] | None = None) -> dict[str, Prior]:
        """By name, with the values that are in effect."""
        parts = {part.block.name: part for part in self.prior.parts} if self.prior else {}
        return {
            name: Prior(means[name] if means else part.given, part.std, part.length)
            for name, part in parts.items()
        }

    def shifted_solver(self, shifts: Array) -> Any:
        """Multigrid fails on a prior's matrix of fourth order, so that is taken in two factors."""
        return self.prior and ShiftedPrior(self.prior, self.weight, shifts)

    def _natural_size(self, start: PETSc.Vec, block: Block) -> float:
        """The size of a smooth change in one block that moves the fit by as much as it misses."""
        point, level = self.at(start), self.blocks.placed(block.filled(1.0), block)
        curvature = max(point.curvature(block), level.dot(point.smoothing(level)))
        return _PEAK * sqrt(2 * abs(point.misfit) / curvature) if curvature else 0.0

    def on(self, models: Sequence[Model], data: Sequence[Sequence[Data]] = ()) -> "InverseProblem":
        """The same problem for the same load cases on another mesh."""
        models, data = list(models), list(data or self.experiments.data)
        settings = self._settings | self.penalties.settings(self.weight)
        if self.prior:
            priors, noise = self.stated_priors(settings["reference"]), self.experiments.noise_factor
            other = InverseProblem(models, data, prior=priors, _noise=noise, **self._settings)
            return other.with_weight(self.weight)
        return InverseProblem(models, data, **settings)

    def with_weight(self, weight: float) -> "InverseProblem":
        """The same problem with another weight of the regulariser."""
        other = copy(self)
        other.weight = float(weight)
        return other

    def at(self, m: PETSc.Vec, near: Point | None = None) -> "ProblemPoint":
        known = self._judged.pop() if self._judged else None
        if known and near is None and known.problem.weight == self.weight and known.m.equal(m):
            return known
        return ProblemPoint(self, m.copy(), near if isinstance(near, ProblemPoint) else None)

    def _ahead(self, m: PETSc.Vec) -> "ProblemPoint":
        """`at`, for a start that is being judged. The next call gets it for nothing."""
        self._judged[:] = [self.at(m)]
        return self._judged[0]


def _refuse_beside_a_prior(keywords: Mapping[str, Any]) -> None:
    if given := [name for name, value in keywords.items() if value is not None]:
        raise InputError(
            f"A prior takes the place of the regulariser and its weight. Leave out either the "
            f"prior, or {' and '.join(given)}."
        )


class ProblemPoint(ReducedPoint):
    """An `InverseProblem` at one point: the sum of its `terms` and its weighted `penalty`."""

    def __init__(self, problem: InverseProblem, m: PETSc.Vec, near: "ProblemPoint | None") -> None:
        super().__init__(problem, problem.misfits, m, near)
        self.problem, fixed = problem, problem.penalties.fixed
        self.penalty: Regularization = problem.regularizer.at(m, near.penalty if near else None)
        self._fixed: Regularization = fixed.at(m, near._fixed if near else None)
        pairs = [(problem.weight, self.penalty), (float(bool(fixed.parts)), self._fixed)]
        self._weighted = [(weight, each) for weight, each in pairs if weight]
        self.penalties = [*self._weighted]
        self.misfit = sum(term.value for term in self.terms)
        if problem.objective == "ols":
            self._size: float = near._size if near else abs(self.misfit)
            self.misfit_scale = (
                sum(each.scale for each in problem.experiments.squares) or self._size
            )
        else:
            self.misfit_scale = sum(term.scale for term in self.terms)
        self.resolution = 1e-21 * self.misfit_scale
        self._two_level = False
        constant = problem.regularizer.quadratic and fixed.quadratic
        if near and self._is_near and constant and problem.weight == near.problem.weight:
            self._smoother, self._two_level = near._smoother, near._two_level

    def record(self) -> dict[str, Any]:
        return {"objective": self.value, "weight": self.problem.weight}

    @cached_property
    def states(self) -> list[PETSc.Vec]:
        """Of each load case."""
        return self.problem.experiments.states([term.state for term in self.terms])

    @cached_property
    def strayed(self) -> list[int]:
        """The load cases that warm starts have led to another equilibrium than a plain solve."""
        cases = enumerate(zip(self.problem.experiments.models, self.states, strict=True))
        return [k for k, (model, u) in cases if not is_from_rest(model, self.parameter, u)]

    def ignores_factor(self, blocks: Sequence[Block], noise: float = 0.0) -> bool:
        """Whether a common factor on these blocks moves the fit by less than rounding or noise."""
        return 0 < self.response_to_factor(blocks) < max(_BLIND * self.misfit_scale, noise)

    def by_case(self) -> list[tuple[Any, list[Any]]]:
        """For each load case its solution, and the expansions of its misfits."""
        experiments, found = self.problem.experiments, dict[int, tuple[Any, list[Any]]]()
        for group, term in zip(experiments.groups, self.terms, strict=True):
            cases = term.expansion.parts if len(group) > 1 else [term.expansion]
            for k, own in zip(group, cases, strict=True):
                model, at = experiments.models[k], (self.parameter, self.states[k])
                point = (
                    term.point
                    if model.run
                    else Linearization(model.equation, model.dirichlet_values, *at)
                )
                found[k] = point, getattr(own, "parts", [own])
        return [found[k] for k in range(len(found))]

    @property
    def stiffness(self) -> PETSc.Mat | None:
        """Not kept, since only the making of a preconditioner needs it."""
        return matrix_sum((weight, each.matrix) for weight, each in self._weighted)

    @cached_property
    def _rows(self) -> Array:
        rows = weighted_rows(self.problem.experiments, self.terms)
        return np.asarray(rows * self._slope.array_r[:, None])

    def smoothing(self, dm: PETSc.Vec) -> PETSc.Vec:
        if not self.problem.exact_steps:
            return super().smoothing(dm)
        return as_vector(self._rows @ self.problem.comm.allreduce(dm.array_r @ self._rows), dm)

    def smoothing_columns(self, directions: Array) -> Array:
        """`smoothing` for this rank's rows of several directions, by block solves."""
        if self.problem.exact_steps:
            return np.asarray(self._rows @ self.problem.comm.allreduce(self._rows.T @ directions))
        slope, found = self._slope.array_r[:, None], np.zeros(directions.shape, order="F")
        for start in range(0, directions.shape[1], _BLOCK):
            own = np.s_[:, start : start + _BLOCK]
            for term in self.terms:
                found[own] += slope * term.gauss_newton_columns(slope * directions[own])
        return found

    @cached_property
    def _columns(self) -> list[PETSc.Vec]:
        if self.problem.objective != "ols" or not self._units:
            return [*map(self.smoothing, self._units)]
        units = np.column_stack([unit.array_r for unit in self._units])
        return [as_vector(column, self.m) for column in self.smoothing_columns(units).T]

    def penalty_curvature(self, dm: PETSc.Vec) -> PETSc.Vec:
        return total(c * each.gauss_newton(dm) for c, each in self._weighted) or 0.0 * dm

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        return self.smoothing(dm) + self.penalty_curvature(dm)

    def response_to_factor(self, blocks: Sequence[Block]) -> float:
        """The misfit's curvature along a common factor on some blocks of the parameter."""
        change = self.problem.only(blocks, self.parameter / self._slope)
        return max(change.dot(self.smoothing(change)), 1e-300) if change.norm() else 0.0

    @cached_property
    def insensitive(self) -> Array:
        """Which of a few numbers move the fit by rounding errors alone.

        Their `information` is tiny, and unlike a true one it is quite another a hair away.
        """
        blocks, curvatures = self.problem.blocks, self.information.diagonal()
        sizes = blocks.gather_numbers(self.parameter / self._slope)
        tiny = (curvatures * sizes**2 < 1e-14 * self.misfit_scale) & (curvatures * sizes**2 > 0)
        unsteady = np.zeros_like(tiny)
        for hair in (1e-9, -1e-9) if tiny.any() else ():
            beside = self.problem.at(self.m + blocks.from_numbers(hair * sizes), self)
            unsteady |= abs(beside.information.diagonal() - curvatures) > 1e-3 * curvatures
        return np.asarray(tiny & unsteady)

    @property
    def frozen(self) -> Array:
        stiffness = self.stiffness
        held = stiffness and self.problem.blocks.gather_numbers(stiffness.getDiagonal())
        return np.asarray(self.insensitive & (True if held is None else held == 0))

    def doubtful(self, movable: Array) -> tuple[list[Field], Array]:
        """The fields and the numbers to which the state does not respond here."""
        if self.problem.objective != "ols" or self.value <= self.resolution:
            return [], np.zeros_like(movable)
        fields = [block for block in self.problem.blocks.fields if self.curvature(block) == 0]
        free = movable & ~self.insensitive
        singular = inverted(self.information[np.ix_(free, free)], 1e-10).flat.size > 0
        return fields, free & singular

    @cached_property
    def exactly_preconditioned(self) -> bool:
        """The exact inverse serves only while all entries are free: its other rows mislead."""
        problem = self.problem
        held = problem.exact_steps and ~problem.bounds.free(self.m, self.derivative) & ~problem.held
        return problem.exact_steps and not global_any(problem.comm, held)

    def _preconditioner(self) -> Operator:
        if self.exactly_preconditioned:
            return low_rank_inverse(self.problem, self.stiffness, self._rows)
        if self.problem._coarse is not None:
            held = ~self.problem.bounds.free(self.m, self.derivative)
            few = global_sum(self.problem.comm, held) <= max(
                _FEW_HELD * self.m.size, len(self._units)
            )
            if few != self._two_level:
                self._smoother, self._two_level = None, few
        return super()._preconditioner()

    def _field_inverse(self) -> Operator:
        model, coarse = self.problem.model, self.problem._coarse
        if coarse is not None and self._two_level:
            with suppress(SolveError):
                curvatures = self._field_curvatures
                return two_level_inverse(self.problem, self.stiffness, curvatures, coarse, self.m)
        affordable = (
            not model.iterative and model.states.sizes[1] < _FACTORABLE[model.mesh.topology.dim]
        )
        if affordable and all(hasattr(term, "factors") for term in self.terms):
            with suppress(SolveError):
                return self._factored_hessian()
        return super()._field_inverse()

    def _factored_hessian(self) -> Operator:
        problem, factors = self.problem, [term.factors() for term in self.terms]
        if problem.logarithmic:
            factors = [(gram, dF_dm.copy()) for gram, dF_dm in factors]
            for _, dF_dm in factors:
                dF_dm.diagonalScale(None, self._slope)
        curvature = sum(map(self.curvature, problem.blocks.fields))
        shift = 1e-8 * curvature / problem.probe.dot(problem.metric(problem.probe))
        regularizer = matrix_sum([(shift or 1e-300, problem.mass), (1.0, self.stiffness)])
        return factored_hessian(factors, regularizer)

    def direct_derivative(self) -> PETSc.Vec:
        """`derivative` by the direct method: one solve for each entry of m, and no adjoint."""
        self.problem.model.require_steady("The direct method")
        return self._with_penalties(self._sum(map(direct_derivative, self.terms)))

    def dense_hessian(self, method: str = "adjoint") -> Array:
        """The whole Hessian on every rank, in the order of the distributed vector `m`.

        For n unknowns and output least squares, the second-order "adjoint" method takes 2n solves,
        and the "hybrid" one takes n and holds the sensitivities of the state. For small problems.
        """
        require_choice("method", method, ("adjoint", "hybrid"))
        if self.m.size > _LARGEST_DENSE:
            raise InputError(f"A dense Hessian is limited to {_LARGEST_DENSE} unknowns.")
        if method == "hybrid":
            self.problem.model.require_steady("The hybrid method")
        misfits = [hybrid_hessian(t) if method == "hybrid" else t.hessian for t in self.terms]
        return dense(partial(self._hessian, misfits), self.m)
