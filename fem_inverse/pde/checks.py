"""Which states and weak forms a `Model` takes."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags, exterior_facet_indices
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError
from fem_inverse.fem.block_forms import Derivatives
from fem_inverse.fem.blocks import BoundaryField
from fem_inverse.fem.forms import at_zero
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.quadrature import fix_quadrature
from fem_inverse.fem.spaces import components
from fem_inverse.fem.time import rates
from fem_inverse.parallel import global_any
from fem_inverse.pde.user_forms import (
    accepts,
    as_integral,
    is_uniform,
    names_of,
    wants_time,
    written,
)
from fem_inverse.pde.weak_form import WeakForm


def first_field(state: Any) -> fem.FunctionSpace:
    """The space of a state, or the first among its blocks."""
    spaces = [state]
    if isinstance(state, Mapping):
        spaces = [kind for kind in state.values() if not isinstance(kind, Integral)]
    for space in spaces:
        _require_state_space(space)
    if not (fields := [space for space in spaces if not space.ufl_element().is_real]):
        raise InputError(
            "The state needs a field. Give it a DOLFINx function space that is not of real "
            "elements. For an ODE, take ('DG', 0) on a mesh of one cell."
        )
    return fields[0]


def _require_state_space(space: Any) -> None:
    """Any element but a quadrature element, on a mesh of one cell type in double precision."""
    if not isinstance(space, fem.FunctionSpace):
        raise InputError(f"state must be a DOLFINx function space, not {space!r}.")
    mesh = space.mesh
    if (dtype := mesh.geometry.x.dtype) != np.float64:
        raise InputError(
            f"The mesh is in single precision ({dtype}), and a model needs double precision. "
            "Make it with dtype=numpy.float64."
        )
    if len(mesh.geometry.cmaps) > 1 or mesh.topology.dim == 0:
        raise InputError("A model needs a mesh with cells of one type, which are not points.")
    if all(part.leaf.ufl_element().is_quadrature for part in components(space)):
        raise InputError("The state cannot lie on quadrature points alone. Use a finite element.")


def weak_form(
    residual: Callable[..., Any], states: Blocks, m: Blocks, t: Expr | None, *, plain: bool
) -> WeakForm:
    """What `residual` writes for the state, the parameter unless `plain`, the tests and maybe t."""
    adjoint, unknowns = [u.copy() for u in states.functions], [states] if plain else [states, m]
    tests = adjoint if states.named else [ufl.TestFunction(states.blocks[0].space)]
    arguments = [*(blocks.symbols() for blocks in unknowns), states.symbols(tests)]
    if t is not None and "t" in names_of(residual)[: len(arguments) - 1]:
        raise InputError("t is the last argument of the residual, as in residual(u, m, v, t).")
    arguments += [t] * (t is not None and wants_time(residual, len(arguments)))
    if not accepts(residual, len(arguments)):
        raise InputError(
            "Give a function residual(u, m, v) together with parameter=, or residual(u, v) "
            "without. With times=, it may take t last."
        )
    value = written(residual, arguments, unknowns)
    terms = value if isinstance(value, list | tuple) and states.named else [value]
    mesh = states.blocks[0].mesh
    for term in terms:
        if not (isinstance(term, ufl.Form) or (states.named and is_uniform(term))):
            raise InputError(
                f"The residual must return a UFL form, not {type(term).__name__}. "
                "Multiply each term by a measure such as dx, and move all terms to one side."
            )
    form = sum((as_integral(term, mesh) for term in terms[1:]), as_integral(terms[0], mesh))
    require_ingredients("residual", form, m)
    form = fix_quadrature(form)
    if states.named:
        lagrangian = Derivatives(form)
    else:
        lagrangian = Derivatives(ufl.replace(form, {tests[0]: adjoint[0]}), {adjoint[0]: form})
    _require_linear(form, lagrangian, tests)
    for u, w in zip(states.functions, adjoint, strict=True):
        if not {u, *rates(u)} & {*form.coefficients()}:
            raise InputError(
                f"residual(u, m, v) does not depend on the state {_called(u, states)}."
            )
        if lagrangian.first(w).empty():
            raise InputError(
                f"residual(u, m, v) has no equation for {u.name}: v.{u.name} is unused."
            )
    return WeakForm(lagrangian, states, adjoint, m)


def _called(u: fem.Function, states: Blocks) -> str:
    return f"u.{u.name}" if states.named else "u"


def _require_linear(form: ufl.Form, lagrangian: Derivatives, tests: Sequence[Any]) -> None:
    fault = InputError(
        "Each term of the residual must be linear in the test function v, its last argument."
    )
    if isinstance(tests[0], ufl.Argument):
        try:
            return check_form_arity(remove_complex_nodes(form), (*tests,))
        except ArityMismatch as error:
            raise fault from error
    rest = at_zero(form, tests)
    if not rest.empty() or any({*tests} & {*lagrangian.first(w).coefficients()} for w in tests):
        raise fault
    return None


def require_ingredients(name: str, form: ufl.Form, parameters: Blocks) -> None:
    """All that a form refers to must be real, and its fields must lie where it is integrated."""
    mesh = parameters.blocks[0].mesh
    for known in (*form.coefficients(), *form.constants()):
        if not isinstance(known, fem.Function | fem.Constant):
            raise InputError(f"The {name} holds {known}, which has no values. Use DOLFINx's own.")
        if known.dtype != np.float64:
            raise InputError(
                f"The {name} holds {known} of type {np.dtype(known.dtype)}, but a Model is real, "
                "in double precision. For complex values, use ComplexModel."
            )
    if extract_type(form, ufl.classes.ComplexValue):
        raise InputError(
            f"The {name} holds a complex number, but a Model is real. Use ComplexModel."
        )
    domains = {*form.ufl_domains(), *(d for f in form.coefficients() for d in extract_domains(f))}
    if domains - {mesh.ufl_domain()}:
        raise InputError(
            f"The {name} has a function or a measure of another mesh. Interpolate the function "
            "to the model's mesh, and take the measures from that."
        )
    for integral in form.integrals():
        kind, tag = integral.integral_type(), integral.subdomain_id()
        known = [t for t in form.subdomain_data()[mesh.ufl_domain()][kind] if t is not None]
        for block in parameters:
            if isinstance(block, BoundaryField) and block.function in extract_coefficients(
                integral
            ):
                _require_within(name, block, kind, tag, known)
        if not isinstance(tag, Integral) or (known and not isinstance(known[0], MeshTags)):
            continue
        if not (known and global_any(mesh.comm, known[0].values == tag)):
            doubt(mesh.comm, "The %s integrates over the tag %d, which nothing has.", name, tag)


def _require_within(name: str, block: BoundaryField, kind: str, tag: Any, tags: list[Any]) -> None:
    facets = exterior_facet_indices(block.mesh.topology)
    if tags and isinstance(tags[0], MeshTags) and not isinstance(tag, str):
        facets = np.intersect1d(facets, tags[0].indices[np.isin(tags[0].values, tag)])
    if kind != "exterior_facet" or global_any(block.comm, ~np.isin(facets, block.kind.facets)):
        raise InputError(
            f"The {name} integrates {block.name} where it has no values: it lies on the boundary "
            f"'{block.kind.label}' only. Use domain.ds of that boundary."
        )
