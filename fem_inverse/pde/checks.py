"""Which meshes, elements and weak forms a `Model` takes."""

import inspect
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.domain import extract_domains

from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError
from fem_inverse.fem.quadrature import fix_quadrature
from fem_inverse.fem.spaces import components
from fem_inverse.parallel import global_any


def require_state_space(space: Any) -> None:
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


def weak_form(residual: Callable[..., Any], unknowns: Mapping[str, fem.Function]) -> ufl.Form:
    """The form that `residual` writes for the unknowns, of which the state is the first."""
    v = ufl.TestFunction(next(iter(unknowns.values())).function_space)
    try:
        inspect.signature(residual).bind(*unknowns, v)
    except TypeError:
        raise InputError(
            "Give a function residual(u, m, v) together with parameter=, or residual(u, v) without."
        ) from None
    for unknown in unknowns.values():
        unknown.evaluate = _no_value  # in place of UFL's, which never returns
    try:
        form = residual(*unknowns.values(), v)
    except (TypeError, ValueError) as error:
        if any(sign in str(error) for sign in ("__float__", "ufunc", "as bool")):
            _no_value()
        raise
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"The residual must return a UFL form, not {type(form).__name__}. "
            "Multiply each term by a measure such as dx, and move all terms to one side."
        )
    require_ingredients("residual", form, v.ufl_function_space().mesh)
    form = fix_quadrature(form)
    try:
        check_form_arity(remove_complex_nodes(form), (v,))
    except ArityMismatch as error:
        raise InputError(
            "Each term of the residual must be linear in the test function v, its last argument."
        ) from error
    for role, variable in unknowns.items():
        if variable not in form.coefficients():
            raise InputError(f"residual(u, m, v) does not depend on the {role}.")
    return form


def require_ingredients(name: str, form: ufl.Form, mesh: Mesh) -> None:
    """All that a form refers to must be real, and its fields must lie on the mesh."""
    for known in (*form.coefficients(), *form.constants()):
        if not isinstance(known, fem.Function | fem.Constant):
            raise InputError(f"The {name} holds {known}, which has no values. Use DOLFINx's own.")
        if known.dtype != np.float64:
            raise InputError(
                f"The {name} holds {known} of type {np.dtype(known.dtype)}, but models are real, "
                "in double precision. Write a complex field as its two parts."
            )
    if ufl.algorithms.analysis.extract_type(form, ufl.classes.ComplexValue):
        raise InputError(
            f"The {name} holds a complex number, but models are real. Write a complex field as "
            "its two parts."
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
        if not isinstance(tag, Integral) or (known and not isinstance(known[0], MeshTags)):
            continue
        if not (known and global_any(mesh.comm, known[0].values == tag)):
            doubt(mesh.comm, "The %s integrates over the tag %d, which nothing has.", name, tag)


def _no_value(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "The state and the parameter are symbols in a form, and have no value at a point. For "
        "u(point), integrate u against a narrow bump around the point. Take exp, max_value and "
        "conditional from UFL, in place of those of math and NumPy, and of if."
    )
