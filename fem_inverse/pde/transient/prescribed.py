"""What is given in a run: the first levels, and the Dirichlet values of all later ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.fem.dirichlet import Constraints, Dirichlet
from fem_inverse.fem.expressions import is_sequence
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.time import Moving, Time, depends_on_time
from fem_inverse.pde.dirichlet_values import DirichletValues, with_parameters


@dataclass(frozen=True)
class Prescribed:
    """The values of some `constraints`, and maybe `known` ones at all other unknowns."""

    constraints: Constraints
    known: PETSc.Vec | None = None

    @property
    def changes(self) -> bool:
        """Whether with time."""
        return any(
            isinstance(piece.source, Moving)
            or (piece.expression is not None and depends_on_time(piece.expression))
            for piece in self.constraints.holding()
        )

    def values(self) -> PETSc.Vec:
        found = self.constraints.values()
        return found if self.known is None else self.constraints.impose(self.known.copy(), found)

    def derivatives(self, states: Blocks, parameters: Blocks) -> DirichletValues:
        return DirichletValues(self.constraints, states, parameters)


def initial_level(value: Any, what: str, states: Blocks, parameters: Blocks, t: Time) -> Prescribed:
    """A value whose formulas name a parameter, or t, is a condition on all cells."""
    mesh = states.blocks[0].mesh
    index_map = mesh.topology.index_map(dim := mesh.topology.dim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    conditions, plain = [], {}
    whole = states.by_name(None if isinstance(value, PETSc.Vec) else value, what)
    for block, own in whole.items():
        given = Dirichlet(cells, own, what, dim, sub=(block.name,) if states.named else ())
        bound = with_parameters(given, parameters, t, continuous=block.is_continuous)
        if _differ(bound.value, own):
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
    return isinstance(given, str) and not isinstance(bound, str)
