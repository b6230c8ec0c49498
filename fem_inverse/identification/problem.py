"""`InverseProblem`: misfit plus weighted regulariser, as an objective for the optimisers."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from math import inf, sqrt
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, SolveError, require_choice, require_number
from fem_inverse.fem.forms import MatrixForm
from fem_inverse.fem.gradients import gradient
from fem_inverse.fem.spaces import bounding_box, components, global_indices, new_vector
from fem_inverse.identification.data import FieldData, PointData
from fem_inverse.identification.energy import Energy
from fem_inverse.identification.equation_error import EquationError
from fem_inverse.identification.estimate import ProblemPoint
from fem_inverse.identification.least_squares import LeastSquares
from fem_inverse.identification.observation import Data, Observation
from fem_inverse.identification.preconditioners import (
    smooth_probe,
)
from fem_inverse.identification.regularization import Quadratic, TotalVariation
from fem_inverse.identification.scales import stretch
from fem_inverse.identification.terms import Misfit
from fem_inverse.linalg.solvers import LinearSolver
from fem_inverse.parallel import global_any, global_max, global_sum
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import times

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
        reference: Any = None,
        tv_epsilon: float | None = None,
        scale: Any = None,
        transform: str | None = None,
    ) -> None:
        cases = _load_cases(model, data)
        self.model = cases[0][0]
        self.comm = self.model.comm
        require_choice("objective", objective, ("ols", "mols", "eols", "ee"))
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
        self.misfits = self._misfits(width)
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

    def _misfits(self, width: float) -> list[Misfit]:
        noise = self._typical_noise()
        self.misfit_variance: float | None = None
        """What turns the inverse of the misfit's Hessian into a covariance, if that is known."""
        if self.objective == "ols":
            sets = [each for each in self.observations if each.scattered and each.noise is not None]
            share = len(sets) / (sum(each.used for each in sets) or 1)
            for each in sets:  # a reading counts by its noise, and not by the size of its set
                each.measure[:] = share
            if len(sets) == len(self.observations):
                self.misfit_variance = share * noise**2
            return [LeastSquares(each, width, noise) for each in self.observations]
        if self.objective == "ee":
            return [EquationError(each) for each in self.observations]
        return [Energy(each, self.objective) for each in self.observations]

    def _typical_noise(self) -> float:
        """The noise level at which a value keeps its weight, so that the mean weight is 1."""
        known = [o.noise for o in self.observations if o.noise is not None]
        if not known:
            return 1.0
        if len(known) < len(self.observations):
            raise InputError("Give the noise of every load case, or of none.")
        precisions = np.concatenate([noise.ravel() ** -2.0 for noise in known])
        return sqrt(global_sum(self.comm, precisions.size) / global_sum(self.comm, precisions))

    def _regularizer(self, reference: Any, epsilon: float | None) -> Quadratic | TotalVariation:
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

    def vector(self, parameter: Any, what: str = "The parameter") -> PETSc.Vec:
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

    def at(self, m: PETSc.Vec, near: Any = None) -> ProblemPoint:
        return ProblemPoint(self, m.copy(), near)

    def metric(self, dm: PETSc.Vec) -> PETSc.Vec:
        return times(self.mass, dm)

    def riesz(self, dual: PETSc.Vec) -> PETSc.Vec:
        return self._mass_solver.solve(dual)


def _load_cases(model: Any, data: Any) -> list[tuple[Model, Data]]:
    models, sets = (list(x) if isinstance(x, list | tuple) else [x] for x in (model, data))
    sets = [FieldData(entry) if isinstance(entry, fem.Function) else entry for entry in sets]
    if not models or not all(isinstance(entry, Model) for entry in models):
        raise InputError("model must be a Model, or a list with one for each load case.")
    for entry in models:
        entry.require_parameter()
    if not all(isinstance(entry, PointData | FieldData) for entry in sets):
        raise InputError("data must be PointData (see read_points), FieldData or a function.")
    if len(models) != len(sets):
        raise InputError(f"There are {len(models)} models for {len(sets)} sets of data.")
    first = models[0].parameter_space
    for other in (entry.parameter_space for entry in models[1:]):
        same = other.mesh is first.mesh and other.ufl_element() == first.ufl_element()
        if not same or global_any(first.mesh.comm, global_indices(other) != global_indices(first)):
            raise InputError("Load cases must share their mesh and the element of their parameter.")
    return list(zip(models, sets, strict=True))
