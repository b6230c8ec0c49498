"""The forms of a control problem, with all its controls as one vector of numbers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_inverse.adaptivity.misfit import Misfit
from fem_inverse.adaptivity.point_terms import AtPoints, apart
from fem_inverse.control.integrals import Functional, functional, is_data
from fem_inverse.errors import InputError
from fem_inverse.fem.blocks import BoundaryField, RegionNumbers, block
from fem_inverse.fem.forms import values_of
from fem_inverse.pde.model import Model


@dataclass(frozen=True, eq=False)
class ControlForms:
    """The forms a, J and I in the state u and in q, which holds the `count` controls.

    Without an objective there are none, and the parameter is one of the data in the forms.
    `at_points` are the parts of J and of I that read the state at points.
    """

    model: Model
    residual: ufl.Form
    objective: ufl.Form
    goal: ufl.Form
    u: fem.Function
    q: fem.Function
    count: int
    at_points: tuple[AtPoints | None, AtPoints | None]

    @cached_property
    def volumes(self) -> list[fem.Constant]:
        """The constants that stand for the mesh's volume."""
        forms = self.residual, self.objective, self.goal
        return [c for form in forms for c in form.constants() if hasattr(c, "is_volume")]


def control_forms(
    model: Model, objective: Any, goal: Functional | None, initial: Any
) -> ControlForms:
    """Collective. The forms get their own copy of the parameter, and of a load case's loads."""
    if objective is None and goal is None:
        raise InputError("Give an objective to minimise, a goal to compute, or both.")
    _require_refinable(model, controlled=objective is not None)
    misfit = Misfit(model, objective) if is_data(objective) else None
    J = ufl.Form([]) if objective is None or misfit else functional("objective", objective, model)
    G = J if goal is None else functional("goal", goal, model)
    forms = model.operators.forms.residual.forms[0], J, G
    if initial is None and not model.plain:
        raise InputError(
            f"Give initial, the value of {', '.join(model.parameters.names)} to start from."
        )
    count = 0 if objective is None else model.parameters.sizes[1]
    q = block(model.name, count or 1, model.mesh, scalar=False).function
    m, blocks = model.vector(0.0 if count or model.plain else initial), model.parameters
    if count:
        names = _entries(model, q)
    else:
        names = {each.function: each.field(blocks.part(m, each)) for each in blocks}
    for known, values in model.operators.loads:
        names[known] = (
            fem.Constant(model.mesh, values) if isinstance(known, fem.Constant) else known.copy()
        )
        values_of(names[known])[...] = values
    a, J, G = (form if form.empty() else ufl.replace(form, names) for form in forms)
    J, of_J = (J, misfit) if misfit else apart("objective", J, model, q, count, m)
    G, of_G = (J, of_J) if goal is None else apart("goal", G, model, q, count, m)
    return ControlForms(model, a, J, G, model.states.functions[0], q, count, (of_J, of_G))


def _entries(model: Model, q: fem.Function) -> dict[Any, Any]:
    """Each block of numbers, written in the entries of q."""
    names, entries = {}, iter(q[i] for i in range(len(q)))
    for each in model.parameters:
        own = [next(entries) for _ in range(each.sizes[1])]
        if isinstance(each, RegionNumbers):
            units = (each.vector(row, each.name) for row in np.eye(len(own)))
            names[each.function] = sum(
                x * each.field(unit) for x, unit in zip(own, units, strict=True)
            )
        else:
            names[each.function] = ufl.as_vector(own) if each.function.ufl_shape else own[0]
    whole = len(names) == 1 and model.parameters.functions[0].ufl_shape == q.ufl_shape
    return dict.fromkeys(names, q) if whole else names


def _require_refinable(model: Model, *, controlled: bool) -> None:
    for each in model.parameters:
        if isinstance(each, BoundaryField):
            raise InputError(
                f"adapt cannot refine the boundary field {each.name}. Describe it by a few "
                "numbers, or call minimize on a fixed mesh."
            )
    loaded = {known for known, _ in model.operators.loads} - {
        *model.operators.forms.lagrangian.form.constants(),
        *model.operators.forms.lagrangian.form.coefficients(),
    }
    for lacking, found in (
        ("a state with named blocks", model.states.named),
        ("a null space: hold the state at a point", model.nullspace),
        (
            "Dirichlet values that depend on the parameter: impose them weakly",
            model.dirichlet_values,
        ),
        ("Dirichlet values from load_cases: give this case its own model", loaded),
    ):
        if found:
            raise InputError(f"adapt does not take {lacking}.")
    if controlled:
        model.require_parameter()
        if model.parameters.fields:
            raise InputError(
                "The controls must be a few numbers: give Model a count as its parameter. "
                "To refine the mesh for a known field, give only a goal. To optimise a field, "
                "call minimize, and to fit one, identify."
            )
