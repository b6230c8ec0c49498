"""`InverseProblem`: misfit plus weighted regulariser, as an objective for the optimisers."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from math import inf
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, SolveError, require_choice, require_number
from fem_inverse.fem.expressions import FieldLike
from fem_inverse.fem.forms import MatrixForm
from fem_inverse.fem.gradients import gradient
from fem_inverse.fem.spaces import bounding_box, components, new_vector, sizes
from fem_inverse.identification.direct import direct_derivative, hybrid_hessian
from fem_inverse.identification.misfits import OBJECTIVES, choose_misfits
from fem_inverse.identification.observation import Data, Observation, load_cases
from fem_inverse.identification.preconditioners import (
    dense_inverse,
    factored_hessian,
    shifted_regularizer,
    smooth_probe,
)
from fem_inverse.identification.regularization import Quadratic, TotalVariation
from fem_inverse.identification.scales import stretch
from fem_inverse.identification.terms import MisfitTerm
from fem_inverse.linalg.iterative import strategy_for
from fem_inverse.linalg.solvers import LinearSolver
from fem_inverse.optimize.protocol import Point
from fem_inverse.parallel import global_any, global_max
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import Operator, dense, gather, scatter, times

_FACTORABLE = {1: 10**7, 2: 10**6, 3: 40_000}  # unknowns, by dimension, for `factored_hessian`
_LARGEST_DENSE = 10_000
_NEARBY = 0.2  # the relative distance within which points share a preconditioner
_MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12, "ksp_atol": 0.0}


class InverseProblem:
    """The objective that `identify` minimises, for a Taylor test or an optimiser of your own.

    The arguments are those of `identify`, with a number as `weight`. The unknown is the parameter,
    or its logarithm; `vector` and `parameter` convert. All calls are collective.

    Examples
    --------
    >>> problem = InverseProblem(model, data, weight=1e-6)
    >>> point = problem.at(problem.vector(1.0))
    >>> point.value, point.derivative, point.hessian(direction)
    """

    def __init__(
        self,
        model: Model | Sequence[Model],
        data: Data | fem.Function | Sequence[Data | fem.Function],
        *,
        objective: str = "ols",
        loss: str = "squared",
        huber_width: float | None = None,
        regularization: str | None = None,
        weight: float = 0.0,
        reference: FieldLike | None = None,
        tv_epsilon: float | None = None,
        scale: Sequence[float] | None = None,
        transform: str | None = None,
    ) -> None:
        cases = load_cases(model, data)
        self.model = cases[0][0]
        self.comm = self.model.comm
        require_choice("objective", objective, OBJECTIVES)
        require_choice("loss", loss, ("squared", "huber"))
        if (loss == "huber") != (huber_width is not None):
            raise InputError(
                "loss = 'huber' and huber_width go together. The width is the size of residual "
                "beyond which a value counts as an outlier."
            )
        if transform is not None:
            require_choice("transform", transform, ("log",))
        self.objective, self.robust, self.logarithmic = objective, loss == "huber", bool(transform)
        self.weight = require_number("weight", weight, zero=True)
        width = inf if huber_width is None else require_number("huber_width", huber_width)

        if self.robust and objective != "ols":
            raise InputError(f"The Huber loss is for the objective 'ols', not '{objective}'.")
        self.regularization = regularization or ("h1" if self.model.count is None else "l2")
        self.observations = [Observation(*case) for case in cases]
        self.scale = scale
        self._stretch = None if scale is None else stretch(self.model, scale)
        self.misfits, self.misfit_variance = choose_misfits(self.observations, objective, width)
        self.regularizer = self._regularizer(reference, tv_epsilon)
        self._settings: dict[str, Any] = {
            "objective": objective,
            "loss": loss,
            "huber_width": huber_width,
            "regularization": regularization,
            "transform": transform,
            "scale": scale,
            "tv_epsilon": getattr(self.regularizer, "epsilon", None),
        }
        self._reference = (
            None
            if reference is None
            else self.model.field(self.model.vector(reference, "reference"))
        )

    def _regularizer(
        self, reference: FieldLike | None, epsilon: float | None
    ) -> Quadratic | TotalVariation:
        kind, space = self.regularization, self.model.parameter_space
        require_choice("regularization", kind, ("h1", "l2", "tv"))
        centre = new_vector(space) if reference is None else self.vector(reference, "reference")
        if kind == "l2":
            return Quadratic(self.mass, centre)
        if self.model.count is not None:
            raise InputError(f"A few numbers have no gradient for '{kind}'. Use 'l2'.")
        slopes = gradient(space)
        if self._stretch is not None:
            slopes.matrix.diagonalScale(None, self._stretch)
        if kind == "h1":
            return Quadratic.h1(slopes, centre)
        if epsilon is None:
            height = 1.0 if self.logarithmic else global_max(self.comm, abs(centre.array_r)) or 1.0
            epsilon = 0.1 * height / np.ptp(bounding_box(space.mesh), axis=0).max()
        return TotalVariation(slopes, centre, require_number("tv_epsilon", epsilon))

    @cached_property
    def mass(self) -> PETSc.Mat:
        """The inner product: that of L2 for a field, and the Euclidean one for a few numbers."""
        matrix = self._plain_mass()
        if self._stretch is not None:
            matrix.diagonalScale(self._stretch, self._stretch)
        return matrix

    def _plain_mass(self) -> PETSc.Mat:
        space = self.model.parameter_space
        if self.model.count is None:
            product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
            return MatrixForm(product * ufl.dx).assemble()
        sizes = new_vector(space).sizes
        identity = PETSc.Mat().createAIJ((sizes, sizes), nnz=1, comm=self.comm)
        identity.assemble()
        identity.shift(1.0)
        return identity

    @cached_property
    def _mass_solver(self) -> LinearSolver:
        return LinearSolver(self.mass, lambda *_: _MASS_SOLVER)

    @cached_property
    def probe(self) -> PETSc.Vec:
        probe = smooth_probe(self.model)
        return probe if self._stretch is None else probe / self._stretch

    def on(self, models: Sequence[Model]) -> "InverseProblem":
        """The same problem for the same load cases on another mesh."""
        data = [observation.data for observation in self.observations]
        settings = {**self._settings, "weight": self.weight, "reference": self._reference}
        return InverseProblem(list(models), data, **settings)

    def with_weight(self, weight: float) -> "InverseProblem":
        """The same problem with another weight of the regulariser."""
        other = copy(self)
        other.weight = weight
        return other

    def vector(self, parameter: FieldLike, what: str = "The parameter") -> PETSc.Vec:
        """The unknown for a parameter, given in any form that `Model.vector` takes."""
        m = self.model.vector(parameter, what)
        if global_any(self.comm, ~np.isfinite(m.array_r)):
            raise InputError(f"{what} must be finite.")
        if self.logarithmic:
            if global_any(self.comm, m.array_r <= 0):
                raise InputError(f"{what} must be positive, since its logarithm is the unknown.")
            m.log()
        return m

    def parameter(self, m: PETSc.Vec) -> PETSc.Vec:
        """The parameter for an unknown, as a new vector."""
        parameter = m.copy()
        if self.logarithmic:
            if global_max(self.comm, abs(m.array_r)) > 300:
                raise SolveError("The logarithm of the parameter is out of range.")
            parameter.exp()
        return parameter

    def random_vector(self, random: np.random.Generator) -> PETSc.Vec:
        """A rough unknown with values between 0 and 1, which no partition of the mesh changes."""
        model = self.model
        if model.count is not None:
            return model.vector(random.random(model.count))
        low, high = bounding_box(model.mesh)

        def ripple() -> Callable[[Array], Array]:
            """A wave that is far shorter than a cell, and so is noise at the nodes."""
            k, phase = random.uniform(1e4, 2e4, len(low)) / (high - low).max(), random.random()
            return lambda x: np.sin((x[: len(k)].T - low) @ k + np.pi * phase) ** 2

        return model.vector([ripple() for _ in components(model.parameter_space)])

    def at(self, m: PETSc.Vec, near: Point | None = None) -> "ProblemPoint":
        return ProblemPoint(self, m.copy(), near if isinstance(near, ProblemPoint) else None)

    def metric(self, dm: PETSc.Vec) -> PETSc.Vec:
        return times(self.mass, dm)

    def riesz(self, dual: PETSc.Vec) -> PETSc.Vec:
        return self._mass_solver.solve(dual)


class ProblemPoint:
    """An `InverseProblem` at one point: the sum of its `terms` and its weighted `penalty`."""

    def __init__(self, problem: InverseProblem, m: PETSc.Vec, near: "ProblemPoint | None") -> None:
        PETSc.garbage_cleanup(problem.comm)
        self.problem, self.m, self.parameter = problem, m, problem.parameter(m)
        before = near.terms if near else [None] * len(problem.misfits)
        self.terms: list[MisfitTerm] = [
            misfit.at(self.parameter, term)
            for misfit, term in zip(problem.misfits, before, strict=True)
        ]
        self.penalty: Any = problem.regularizer.at(m, near.penalty if near else None)
        self.misfit = sum(term.value for term in self.terms)
        self.value = self.misfit + problem.weight * self.penalty.value
        self.misfit_scale = sum(term.scale for term in self.terms)
        self.resolution = 1e-21 * self.misfit_scale

        # What was measured for the preconditioner is handed on until the iterates have moved away.
        self._anchor: PETSc.Vec = self.parameter
        self._curvature: float | None = None
        self._inverse: Operator | None = None
        if near and (self.parameter - near._anchor).norm() < _NEARBY * near._anchor.norm():
            self._anchor, self._curvature = near._anchor, near._curvature
            constant = isinstance(problem.regularizer, Quadratic) and problem.model.count is None
            if constant and problem.weight == near.problem.weight:
                self._inverse = near._inverse

    def _chain(self, vector: PETSc.Vec) -> PETSc.Vec:
        """Times the derivative of the parameter by the unknown, which is diagonal."""
        return vector * self.parameter if self.problem.logarithmic else vector

    def _sum(self, parts: Iterable[PETSc.Vec]) -> PETSc.Vec:
        first, *others = parts
        return self._chain(sum(others, first))

    @cached_property
    def _misfit_derivative(self) -> PETSc.Vec:
        return self._sum(term.derivative for term in self.terms)

    @cached_property
    def derivative(self) -> PETSc.Vec:
        return self._misfit_derivative + self.problem.weight * self.penalty.derivative

    def hessian(self, dm: PETSc.Vec) -> PETSc.Vec:
        return self._hessian([term.hessian for term in self.terms], dm)

    def _hessian(self, misfits: Sequence[Operator], dm: PETSc.Vec) -> PETSc.Vec:
        action = self._sum(misfit(self._chain(dm)) for misfit in misfits)
        if self.problem.logarithmic:
            action += self._misfit_derivative * dm
        return action + self.problem.weight * self.penalty.hessian(dm)

    def _misfit_gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        return self._sum(term.gauss_newton(self._chain(dm)) for term in self.terms)

    def gauss_newton(self, dm: PETSc.Vec) -> PETSc.Vec:
        return self._misfit_gauss_newton(dm) + self.problem.weight * self.penalty.gauss_newton(dm)

    @property
    def misfit_curvature(self) -> float:
        """The misfit's curvature along the problem's probe, here or nearby."""
        if self._curvature is None:
            self._curvature = abs(
                self.problem.probe.dot(self._misfit_gauss_newton(self.problem.probe))
            )
        return self._curvature

    def response_to_factor(self) -> float:
        """The misfit's curvature along a common factor on the parameter."""
        change = self.parameter / self._chain(self.problem.model.vector(1.0))
        return max(change.dot(self._misfit_gauss_newton(change)), 1e-300) if change.norm() else 0.0

    @cached_property
    def information(self) -> Array:
        """The misfit's Gauss-Newton matrix, on every rank. For a few numbers."""
        matrix = dense(self._misfit_gauss_newton, self.m)
        return np.asarray((matrix + matrix.T) / 2)

    @cached_property
    def insensitive(self) -> Array:
        """Which of a few numbers move the fit by rounding errors alone.

        Their `information` is tiny, and unlike a true one it is quite another a hair away.
        """
        curvatures = self.information.diagonal()
        sizes = np.ones(len(curvatures)) if self.problem.logarithmic else gather(self.m)
        tiny: Array = (curvatures * sizes**2 < 1e-14 * self.misfit_scale) & (
            curvatures * sizes**2 > 0
        )
        unsteady = np.zeros_like(tiny)
        for hair in (1e-9, -1e-9) if tiny.any() else ():
            beside = self.problem.at(self.m + scatter(hair * sizes, self.m), self)
            unsteady |= abs(beside.information.diagonal() - curvatures) > 1e-3 * curvatures
        return np.asarray(tiny & unsteady)

    def precondition(self, dual: PETSc.Vec) -> PETSc.Vec:
        if self._inverse is None:
            self._inverse = self._preconditioner()
        return self._inverse(dual)

    def _preconditioner(self) -> Operator:
        problem, model = self.problem, self.problem.model
        if model.count is not None:
            matrix = self.information + problem.weight * dense(self.penalty.gauss_newton, self.m)
            return dense_inverse(matrix, self.insensitive & (problem.weight == 0), self.m)
        affordable = sizes(model.state_space)[1] < _FACTORABLE[model.mesh.topology.dim]
        if affordable and all(hasattr(term, "factors") for term in self.terms):
            with suppress(SolveError):
                return self._factored_hessian()
        strategy = strategy_for(model.parameter_space)
        return shifted_regularizer(
            problem.mass,
            self.penalty.matrix,
            problem.weight,
            problem.probe,
            self.misfit_curvature,
            strategy,
        )

    def _factored_hessian(self) -> Operator:
        problem = self.problem
        factors = [term.factors() for term in self.terms]  # type: ignore[attr-defined]
        if problem.logarithmic:
            factors = [(gram, dF_dm.copy()) for gram, dF_dm in factors]
            for _, dF_dm in factors:
                dF_dm.diagonalScale(None, self.parameter)
        shift = 1e-8 * self.misfit_curvature / problem.probe.dot(problem.metric(problem.probe))
        return factored_hessian(
            factors, shift * problem.mass + problem.weight * self.penalty.matrix
        )

    def direct_derivative(self) -> PETSc.Vec:
        """`derivative` by the direct method: one solve for each entry of m, and no adjoint."""
        misfit = self._sum(map(direct_derivative, self.terms))
        return misfit + self.problem.weight * self.penalty.derivative

    def dense_hessian(self, method: str = "adjoint") -> Array:
        """The whole Hessian on every rank, in the order of the distributed vector `m`.

        For n unknowns and output least squares, the second-order "adjoint" method takes 2n solves,
        and the "hybrid" one takes n and holds the sensitivities of the state. For small problems.
        """
        require_choice("method", method, ("adjoint", "hybrid"))
        if self.m.size > _LARGEST_DENSE:
            raise InputError(f"A dense Hessian is limited to {_LARGEST_DENSE} unknowns.")
        misfits = [hybrid_hessian(t) if method == "hybrid" else t.hessian for t in self.terms]
        return dense(partial(self._hessian, misfits), self.m)
