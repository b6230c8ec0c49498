"""What is given in a run: the first levels, and the Dirichlet values of all later ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError
from fem_inverse.fem.dirichlet import Constraints, Dirichlet
from fem_inverse.fem.expressions import is_sequence
from fem_inverse.fem.internals import unwrapped
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.time import Moving, Time, depends_on_time
from fem_inverse.parallel import global_any
from fem_inverse.pde.dirichlet_values import DirichletValues, bound_condition
from fem_inverse.pde.user_forms import is_uniform


@dataclass(frozen=True)
class Prescribed:
    """The values of some `constraints`, and maybe `known` ones at all other unknowns."""

    constraints: Constraints
    known: PETSc.Vec | None = None

    @property
    def changes(self) -> bool:
        """Whether they may do so with time. The value of a DOLFINx condition may be t itself."""
        natives = any(isinstance(bc, fem.DirichletBC) for bc in self.constraints.bcs)
        return natives or _names_time(self.constraints)

    def values(self) -> PETSc.Vec:
        found = self.constraints.values()
        return found if self.known is None else self.constraints.impose(self.known.copy(), found)

    def derivatives(self, states: Blocks, parameters: Blocks) -> DirichletValues:
        return DirichletValues(self.constraints, states, parameters)


def _names_time(constraints: Constraints) -> bool:
    return any(
        isinstance(piece.source, Moving)
        or (piece.expression is not None and depends_on_time(piece.expression))
        for piece in constraints.holding()
    )


def doubt_standstill(constraints: Constraints, t: Time) -> None:
    """Of conditions that were made from t, which may have taken just its first value."""
    natives = [unwrapped(bc.g) for bc in constraints.bcs if isinstance(bc, fem.DirichletBC)]
    follows = _names_time(constraints) or any(unwrapped(own) in natives for own in t.constants)
    if not global_any(constraints.comm, follows):
        doubt(
            constraints.comm,
            "bcs takes t, but no condition changes with it. It is called only once, so t.value or "
            "an interpolation gives the start. Give domain.dirichlet an expression in t, or a "
            "function of (x, t).",
        )


def initial_level(value: Any, what: str, states: Blocks, parameters: Blocks, t: Time) -> Prescribed:
    """A value that names a parameter, or t, is a condition on all cells."""
    mesh = states.blocks[0].mesh
    index_map = mesh.topology.index_map(dim := mesh.topology.dim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    conditions, plain = [], {}
    whole = states.by_name(None if isinstance(value, PETSc.Vec) else value, what)
    for block, own in whole.items():
        given = Dirichlet(cells, own, what, dim, sub=(block.name,) if states.named else ())
        bound = bound_condition(given, parameters, t, continuous=block.is_continuous)
        if _differ(bound.value, own):
            if block in states.numbers and not _is_alike_everywhere(bound.value):
                raise InputError(
                    f"{what} of {block.name} must not vary in space. Give numbers, or formulas in "
                    "t and the numbers of the parameter."
                )
            conditions.append(bound)
        else:
            plain[block.name] = own
    rest: Any = value if not conditions else plain if isinstance(value, Mapping) and plain else 0.0
    return Prescribed(
        Constraints(states.spaces, conditions), states.vector(rest, what, missing=0.0)
    )


def _differ(bound: Any, given: Any) -> bool:
    if is_sequence(given):
        return any(_differ(*pair) for pair in zip(bound, given, strict=True))
    return isinstance(bound, Moving) or (isinstance(given, str) and not isinstance(bound, str))


def _is_alike_everywhere(value: Any) -> bool:
    if is_sequence(value) or (isinstance(value, Expr) and value.ufl_shape):
        return all(map(_is_alike_everywhere, value))
    return isinstance(value, Real) or is_uniform(value)
