"""Reading the array from which `Model.load_cases` makes its models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from fem_inverse.errors import InputError, finite_array
from fem_inverse.fem.dirichlet import Constraints
from fem_inverse.fem.internals import unwrapped
from fem_inverse.fem.spaces import load as load_into
from fem_inverse.fem.values import field_vector
from fem_inverse.pde.operators import Loads
from fem_inverse.pde.weak_form import WeakForm


def load_table(given: Any, forms: WeakForm, constraints: Constraints) -> list[Loads]:
    """The loads of each case, from each load's values in all cases."""
    form = forms.lagrangian.form
    used = {*form.constants(), *form.coefficients()}
    for piece in constraints.holding():
        if piece.expression is not None:
            used |= extract_type(piece.expression, (ufl.Constant, ufl.Coefficient))
    native = [bc.g for bc in constraints.bcs if isinstance(bc, fem.DirichletBC)]
    known = [*map(unwrapped, [*used, *native])]
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            "load_cases needs a mapping from constants to arrays, as in {force: rows}."
        )
    columns = []
    for load, values in given.items():
        if not (isinstance(load, fem.Constant | fem.Function) and unwrapped(load) in known):
            raise InputError(
                f"load_cases is given {load}, which is no constant or function of the weak form or "
                "of its Dirichlet values."
            )
        if isinstance(load, fem.Constant):
            rows = finite_array("The array of loads", values)
            if not rows.size or rows.ndim == 0 or rows.shape[1:] != load.value.shape:
                shape = ", ".join(map(str, ("cases", *load.value.shape)))
                raise InputError(
                    f"The array of loads has the shape {rows.shape}, but needs ({shape}): one row "
                    "a load case."
                )
        else:
            cases = cases_of(load, values)
            vectors = (field_vector(load.function_space, row, "A load") for row in cases)
            rows = np.array([load_into(load.copy(), vector).x.array.copy() for vector in vectors])
        columns.append([(load, row) for row in rows])
    if len(counts := {len(column) for column in columns}) > 1:
        raise InputError(f"The loads differ in their numbers of cases: {sorted(counts)}.")
    return [*zip(*columns, strict=True)]


def cases_of(load: fem.Function, values: Any) -> list[Any]:
    """The value of a function in each case."""
    lone = isinstance(values, str) or (
        isinstance(values, Expr) and len(values.ufl_shape) <= len(load.ufl_shape)
    )
    if lone or not np.iterable(values) or not (cases := [*values]):
        raise InputError(f"The load {load} needs a list, with its value in each load case.")
    return cases
