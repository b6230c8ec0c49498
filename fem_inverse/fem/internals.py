"""Every use of DOLFINx's private objects, so that a new DOLFINx is checked in one place."""

from collections.abc import Callable
from typing import Any

import dolfinx.cpp
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import form_cpp_class, get_integration_domains
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from fem_inverse.parallel import shared_comm


def unwrapped(thing: Any) -> Any:
    """The C++ object in a wrapper. Two wrappers of one mesh or space may well differ."""
    return getattr(thing, "_cpp_object", thing)


def mesh_of(form: ufl.Form) -> Mesh:
    """The very mesh that the functions of a form know, which a form itself does not keep."""
    meshes = [f.function_space.mesh for f in form.coefficients()]
    return meshes[0] if meshes else Mesh(form.ufl_domain().ufl_cargo(), form.ufl_domain())


def share_value(twin: fem.Constant, constant: fem.Constant) -> None:
    twin._cpp_object = constant._cpp_object


def create_matrix(form: fem.Form) -> PETSc.Mat:
    """As DOLFINx's own, but on a communicator that outlives the mesh."""
    pattern = fem.create_sparsity_pattern(form)
    pattern.finalize()
    return dolfinx.cpp.la.petsc.create_matrix(shared_comm(form.mesh.comm), pattern)


def rebound(
    form: ufl.Form, compiled: fem.Form, mesh: Mesh, counterpart: Callable[[Any], Any]
) -> fem.Form:
    """A compiled form on another mesh, with the `counterpart` of each space, function and tags.

    `fem.create_form` does that too, but walks the whole form, which slows `adapt` by a tenth.
    """
    code, ffi, subdomains = compiled.ufcx_form, compiled.module.ffi, {}
    for name, marks in form.subdomain_data()[form.ufl_domain()].items():
        kind, starts = fem.IntegralType[name], code.form_integral_offsets
        ids = {code.form_integral_ids[i] for i in range(starts[kind.value], starts[kind.value + 1])}
        tags = next((counterpart(tags) for tags in marks if tags is not None and ids - {-1}), None)
        subdomains[kind] = get_integration_domains(kind, tags, sorted(ids - {-1}))
    used = (code.original_coefficient_positions[i] for i in range(code.num_coefficients))
    bound = form_cpp_class(np.float64)(
        [ffi.cast("uintptr_t", ffi.addressof(code))],
        [counterpart(v.ufl_function_space())._cpp_object for v in form.arguments()],
        [counterpart(form.coefficients()[i])._cpp_object for i in used],
        [constant._cpp_object for constant in form.constants()],
        subdomains,
        [],
        mesh._cpp_object,
    )
    return fem.Form(bound, code, compiled.code, compiled.module)
