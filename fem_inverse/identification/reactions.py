"""The force that holds a boundary, as a measurement."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, finite_array, require_number
from fem_inverse.fem.dirichlet import Constraints
from fem_inverse.fem.expressions import FieldLike
from fem_inverse.fem.layout import ByName
from fem_inverse.fem.spaces import components, subspaces
from fem_inverse.identification.synthetic import seeded
from fem_inverse.mesh.domain import Domain
from fem_inverse.parallel import global_any
from fem_inverse.pde.complex_model import ComplexModel
from fem_inverse.pde.model import Model
from fem_inverse.pde.operators import Curvature
from fem_inverse.petsc.algebra import Pair

type Direction = str | Sequence[float] | None


class Reaction:
    """The total force that a grip exerts on the body. Put it in a list beside the displacements.

    It is the residual, tested with the function that is 1 in that direction at the boundary's
    nodes. So write your own residual as inner work minus that of the loads.

    Parameters
    ----------
    boundary : str
        Its displacement in that direction must be prescribed.
    component : "x", "y", "z" or a direction vector
        Pulling along x gives a positive value on the right, and a negative one on the left.
        For a scalar state it is None, and the reaction is the flux into the body.
    value, noise : float
        What was measured, and its standard deviation. If no data state their noise, a force counts
        as much as a whole field that is off by the same fraction.
    """

    def __init__(
        self, boundary: str, component: Direction, value: float, *, noise: float | None = None
    ) -> None:
        self.boundary, self.component = boundary, component
        self.values = finite_array(f"The reaction on '{boundary}'", value).ravel()
        if len(self.values) != 1:
            raise InputError(f"The reaction on '{boundary}' must be one number, not {value!r}.")
        self.weights = np.ones(1)
        self.noise = None if noise is None else np.array([require_number("noise", noise)])

    @classmethod
    def simulate(
        cls,
        model: Model,
        truth: ByName[FieldLike],
        boundary: str,
        component: Direction = None,
        *,
        noise: float | None = None,
        seed: int | Sequence[int] = 0,
    ) -> Self:
        """That of a known parameter, with Gaussian noise. Collective."""
        test, point = cls(boundary, component, 0.0).test_vector(model), model.at(truth)
        value = Tested(model, test, point.state, point.parameter).value
        error = seeded(seed).normal(0.0, require_number("noise", noise or 0.0, zero=True))
        return cls(boundary, component, value + error, noise=noise or None)

    @property
    def value(self) -> float:
        return float(self.values[0])

    @property
    def label(self) -> str:
        along = self.component
        along = along if along is None or isinstance(along, str) else f"{np.ravel(along).tolist()}"
        return f"{self.boundary}, along {along}" if along else str(self.boundary)

    def test_vector(self, model: Model) -> PETSc.Vec:
        """The unknowns of the test function. Collective."""
        if isinstance(model, ComplexModel):
            raise InputError("A Reaction is for real models. Inertia fixes the scale of a wave.")
        count = len(components(subspaces(model.state_space)[0]))
        ones = [float(x) or None for x in self._direction(count)]
        condition = Domain.of(model.mesh).dirichlet(self.boundary, ones)
        spaces = {each.name: each.space for each in model.states}
        grip = Constraints(spaces if model.states.named else model.state_space, [condition])
        if global_any(model.comm, ~np.isin(grip.fixed, model.constraints.fixed)):
            raise InputError(
                f"There is a reaction on {self.label}, but the boundary '{self.boundary}' is not "
                "held in that direction. Prescribe its displacement, or give the force as a "
                "traction."
            )
        return grip.values()

    def _direction(self, count: int) -> Array:
        given, axes = self.component, (*"xyz"[:count],)
        if given is None and count == 1:
            return np.ones(1)
        if isinstance(given, str) and given.removeprefix("u") in axes:
            return np.eye(count)[axes.index(given[-1])]
        vector = np.zeros(0) if isinstance(given, str | None) else finite_array("component", given)
        if vector.shape != (count,) or not vector.any():
            raise InputError(
                f"The component of the reaction on '{self.boundary}' must be one of "
                f"{', '.join(axes)}, or a direction of {count} numbers, not {given!r}."
            )
        return np.asarray(vector / np.linalg.norm(vector))

    def __repr__(self) -> str:
        return f"<Reaction on {self.label}: {self.value:g}>"


class Tested:
    """F(u, m; w) for a fixed w, as the `Expansion` of a term. All calls are collective."""

    matrix = None

    def __init__(self, model: Model, w: PETSc.Vec, u: PETSc.Vec, m: PETSc.Vec) -> None:
        self._operators, self._at = model.operators, (u, m, w)
        self.value: float = model.operators.residual(u, m).dot(w)

    @cached_property
    def derivative(self) -> Pair:
        return self._operators.state_gradient(*self._at), self._operators.gradient(*self._at)

    @cached_property
    def _second(self) -> Curvature:
        return self._operators.curvature(*self._at)

    def hessian(self, du: PETSc.Vec, dm: PETSc.Vec) -> Any:
        return self._second.times(du, dm)

    gauss_newton = hessian
