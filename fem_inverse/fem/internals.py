"""Every use of DOLFINx's private objects, so that a new DOLFINx is checked in one place."""

from collections.abc import Sequence
from typing import Any

import dolfinx.cpp
import ufl
from dolfinx import fem
from dolfinx.fem.forms import CompiledForm, get_integration_domains
from dolfinx.mesh import MeshTags
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.parallel import shared_comm


def unwrapped(thing: Any) -> Any:
    """The C++ object in a wrapper. Two wrappers of one mesh or space may well differ."""
    return getattr(thing, "_cpp_object", thing)


def share_value(twin: fem.Constant, constant: fem.Constant) -> None:
    twin._cpp_object = constant._cpp_object


def create_matrix(form: fem.Form) -> PETSc.Mat:
    """As DOLFINx's own, but on a communicator that outlives the mesh."""
    pattern = fem.create_sparsity_pattern(form)
    pattern.finalize()
    return dolfinx.cpp.la.petsc.create_matrix(shared_comm(form.mesh.comm), pattern)


def without_data(form: ufl.Form, compiled: fem.Form) -> CompiledForm:
    """A compiled form as `fem.create_form` takes it, to be given the data of another mesh."""
    return CompiledForm(form, compiled.ufcx_form, compiled.module, compiled.code, compiled.dtype)


def integration_entities(
    kind: fem.IntegralType, tags: MeshTags | None, ids: Sequence[int]
) -> list[tuple[int, Array]]:
    return list(get_integration_domains(kind, tags, ids)) if ids else []
