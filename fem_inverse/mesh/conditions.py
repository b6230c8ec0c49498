"""The parts of a mesh where a condition on the coordinates holds."""

from collections.abc import Container
from typing import Any

import dolfinx.mesh
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from fem_inverse.arrays import Array, Indices, describe_box
from fem_inverse.errors import InputError
from fem_inverse.fem.spaces import accumulated, bounding_box
from fem_inverse.io.formulas import Formula
from fem_inverse.parallel import collective_errors, global_any


def is_condition(text: str, names: Container[str]) -> bool:
    return text not in names and any(sign in text for sign in ("<", ">", "==", "!="))


def meeting(mesh: Mesh, condition: Any) -> tuple[int, Indices]:
    """The exterior facets that meet a condition, or else the entities of the highest dimension."""
    corners, top = bounding_box(mesh), mesh.topology.dim
    formula = Formula(condition) if isinstance(condition, str) else None
    digits = 12 - int(np.floor(np.log10(abs(corners).max())))  # so that "x == 0.3" can be true

    def marker(x: Array) -> Array:
        marks = formula(x[: corners.shape[1]].round(digits)) if formula else condition(x)
        if np.shape(marks) != x.shape[1:]:
            raise InputError("A condition must return True or False for each of the points.")
        return np.asarray(marks) != 0

    searches = [(dolfinx.mesh.locate_entities_boundary, top - 1)]
    for locate, dim in searches + [(dolfinx.mesh.locate_entities, d) for d in range(top, -1, -1)]:
        mesh.topology.create_connectivity(dim, top)
        with collective_errors(mesh.comm):
            entities = locate(mesh, dim, marker)
        flags = la.vector(mesh.topology.index_map(dim), dtype=np.int32)
        found = accumulated(flags, np.bincount(entities, minlength=len(flags.array)))
        if global_any(mesh.comm, found):
            return dim, np.flatnonzero(found).astype(np.int32)
    raise InputError(
        f"No vertex of the mesh meets the condition{f' {condition!r}' * bool(formula)}. Its "
        f"bounding box is {describe_box(corners)}."
    )
