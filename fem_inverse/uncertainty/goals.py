"""A number that follows from the parameter, and its interval. All calls are collective."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.integrals import Integral, as_term
from fem_inverse.errors import InputError, require_choice
from fem_inverse.fem.blocks import Block, BoundaryField
from fem_inverse.fem.points import cell_volumes
from fem_inverse.fem.spaces import cell_centres, owned_cells
from fem_inverse.identification.problem import ProblemPoint
from fem_inverse.io.formulas import Formula
from fem_inverse.mesh.conditions import is_condition
from fem_inverse.mesh.domain import Domain
from fem_inverse.parallel import collective_errors, global_any
from fem_inverse.pde.model import Model
from fem_inverse.pde.user_forms import accepts
from fem_inverse.petsc.algebra import total


class Interval(NamedTuple):
    """A goal's estimate, its standard deviation, and the ends of its interval."""

    value: float
    std: float
    lower: float
    upper: float


class Goal:
    """A function of the parameter, or of a load case's state and the parameter."""

    def __init__(self, given: Callable[..., Any], model: Model, case: int) -> None:
        self._model, self.case, self.of_state = model, case, not accepts(given, 1)
        self._term = as_term("goal", given if self.of_state else lambda u, m: given(m), model)
        if isinstance(self._term, Integral):
            self.of_state = self._term.reads(0)

    @classmethod
    def of(
        cls, given: Callable[..., Any] | str, model: Model, of: str | None = None, case: int = 0
    ) -> "Goal":
        """Also the mean of a field over a region, by its name or a condition."""
        return cls(region_mean(model, given, of) if isinstance(given, str) else given, model, case)

    def derivative(self, solution: Any) -> tuple[float, PETSc.Vec]:
        """The value, and the derivative by the parameter."""
        expansion = self._term.at(solution.state, solution.parameter)
        by_state, by_parameter = expansion.derivative
        found = total([by_state and solution.cotangent(by_state), by_parameter])
        return expansion.value, found or 0.0 * solution.parameter

    def linearised(self, point: ProblemPoint) -> tuple[float, Array]:
        """The value, and this rank's entries of the derivative by the unknowns."""
        value, derivative = self.derivative(point.by_case()[self.case][0])
        return value, point.chain(derivative).array_r.copy()

    def at(self, parameter: PETSc.Vec, near: PETSc.Vec) -> float:
        """`near` is a state to start from."""
        state = self._model.at(parameter, guess=near).state if self.of_state else near
        return float(self._term.at(state, parameter).value)


def averaged(model: Model) -> list[Block]:
    """The blocks that have a mean over cells."""
    return [
        each
        for each in model.parameters
        if not (each.space.ufl_element().is_real or each.function.ufl_shape)
        and not isinstance(each, BoundaryField)
    ]


def region_mean(model: Model, where: str, of: str | None) -> Callable[[Any], ufl.Form]:
    """Over a region, or over the cells whose midpoints meet a condition."""
    names = [each.name for each in averaged(model)]
    if not names:
        raise InputError(
            "Only a scalar field on the whole mesh, or a number for each region, has a mean over "
            "cells. Give the goal as a function of the parameter, as in lambda q: q * ds."
        )
    if of is None and len(names) > 1:
        raise InputError(
            f"Choose the field to average by of=, from: {', '.join(names)}. Or give the goal as a "
            "function."
        )
    require_choice("field", of or names[0], names)
    mesh, domain = model.mesh, Domain.of(model.mesh)
    cells = owned_cells(mesh)
    if is_condition(where, domain.regions):
        with collective_errors(model.comm):
            cells = cells[Formula(where)(cell_centres(mesh).T) != 0]
    elif where != "all" or where in domain.regions:
        cells = np.intersect1d(cells, domain.cells(where))
    if not global_any(model.comm, len(cells)):
        raise InputError(f"No cell's midpoint meets the condition {where!r}.")
    weight = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    volume = model.comm.allreduce(cell_volumes(mesh, 4)[cells].sum())
    weight.x.array[weight.function_space.dofmap.list[cells, 0]] = 1 / volume
    field = model.parameters[of or names[0]].function
    return lambda _: weight * field * ufl.dx(domain=mesh)


def mean_goals(model: Model, means: Mapping[str, str] | None) -> dict[str, Goal]:
    """With several fields, each name is followed by a field's, as in stiff.storage."""
    if means is not None and not (
        isinstance(means, Mapping) and all(isinstance(own, str) for own in means.values())
    ):
        raise InputError(f'means must be like {{"left": "x < 0.5"}}, not {means!r}.')
    names = [each.name for each in averaged(model)] or [""]
    return {
        f"{key}.{name}" if names[1:] else str(key): Goal(region_mean(model, where, name), model, 0)
        for key, where in (means or {}).items()
        for name in names
    }
