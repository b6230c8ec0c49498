"""Named blocks over one PETSc vector: the unknowns of a parameter, or those of a state."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from keyword import iskeyword
from typing import Any, Self

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, unknown
from fem_inverse.fem.blocks import Block, Field, Numbers, RegionNumbers, Value, block, require_names
from fem_inverse.fem.spaces import sizes
from fem_inverse.petsc.algebra import (
    block_diagonal,
    checked_copy,
    filled,
    gather,
    identity,
    join,
    scatter,
    selection,
    times,
)

type ByName[T] = T | Mapping[str, T]
"""One value for all blocks, or one for each."""


class Symbols:
    """The blocks as a form reads them: ``m.mu`` or ``m["mu"]``."""

    def __init__(self, role: str, functions: Mapping[str, Any]) -> None:
        self._role, self._functions = role, functions

    def __getitem__(self, name: str) -> Any:
        if name not in self._functions:
            raise unknown(f"name of the {self._role}", name, self._functions)
        return self._functions[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("_", "ufl_")):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._functions.values())

    def __repr__(self) -> str:
        return f"<the {self._role}, with the parts {', '.join(self._functions)}>"


class Blocks:
    """Each rank's part of the vector holds its unknowns of the first block, then of the next.

    A lone block is given and presented as itself, and several by name. All calls are collective.

    Attributes
    ----------
    functions : list of Function
        What stands for the blocks in forms. Their unknowns, block after block, are
        ``origin + embedding x`` for a vector x; either may be None.
    """

    origin: PETSc.Vec | None = None

    def __init__(self, role: str, blocks: Sequence[Block], *, named: bool) -> None:
        self.role, self.blocks, self.named = role, list(blocks), named
        self.comm, self.names = blocks[0].comm, [each.name for each in blocks]
        self.functions = [each.function for each in blocks]
        self.fields = [each for each in blocks if isinstance(each, Field)]
        self.numbers = [each for each in blocks if isinstance(each, Numbers)]
        ends = np.cumsum([each.sizes[0] for each in blocks])
        self.slices = {
            b: slice(end - b.sizes[0], end) for b, end in zip(blocks, ends.tolist(), strict=True)
        }
        self.sizes = int(ends[-1]), sum(each.sizes[1] for each in blocks)

    @classmethod
    def of(cls, role: str, given: object, mesh: Mesh, name: str) -> "Blocks":
        """From a space or a count, which is then called `name`, or from a mapping of them."""
        if not isinstance(given, Mapping):
            return cls(role, [block(name, given, mesh, scalar=False)], named=False)
        for key in given or [None]:
            if not (isinstance(key, str) and key.isidentifier()) or key[0] == "_":
                raise InputError(f"{role} needs names such as 'mu' or 'load_2', not {key!r}.")
            if iskeyword(key):
                raise InputError(f"The name '{key}' is a word of Python. Choose another.")
        return cls(role, [block(*item, mesh, scalar=True) for item in given.items()], named=True)

    def __iter__(self) -> Iterator[Block]:
        return iter(self.blocks)

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, name: str) -> Block:
        if name not in self.names:
            raise unknown(f"name of the {self.role}", name, self.names)
        return self.blocks[self.names.index(name)]

    @cached_property
    def embedding(self) -> PETSc.Mat | None:
        if all(each.embedding is None for each in self):
            return None
        return block_diagonal([each.embedding or identity(each.sizes, self.comm) for each in self])

    def symbols(self, functions: Sequence[Any] | None = None) -> Any:
        """What a user's form gets for the blocks, or for `functions` in their place."""
        functions = functions or self.functions
        if not self.named:
            return functions[0]
        return Symbols(
            self.role, {f.name: g for f, g in zip(self.functions, functions, strict=True)}
        )

    def twin(self, functions: Sequence[fem.Function] | None = None) -> Self:
        """The same blocks, for which other functions stand in forms. By default new ones."""
        other = copy(self)
        other.functions = [*functions] if functions else [f.copy() for f in self.functions]
        return other

    @property
    def spaces(self) -> fem.FunctionSpace | dict[str, fem.FunctionSpace]:
        """That of a lone block, or all by name."""
        return {each.name: each.space for each in self} if self.named else self.blocks[0].space

    def embedded(self, vector: PETSc.Vec) -> PETSc.Vec:
        return vector if self.embedding is None else times(self.embedding, vector)

    def load(
        self,
        vector: PETSc.Vec,
        functions: Sequence[fem.Function] | None = None,
        *,
        change: bool = False,
    ) -> None:
        """Give the blocks' functions, or others like them, the values of a vector or a `change`."""
        vector = self.embedded(vector)
        if self.origin is not None and not change:
            vector = vector + self.origin
        start = 0
        for function in functions or self.functions:
            count = sizes(function.function_space)[0]
            function.x.array[:count] = vector.array_r[start : (start := start + count)]
            function.x.scatter_forward()

    def filled(self, values: Array | float = 0.0) -> PETSc.Vec:
        """A new vector from this rank's entries."""
        return filled(self.sizes, self.comm, values)

    def part(self, vector: PETSc.Vec, which: Block) -> PETSc.Vec:
        """A copy of one block's entries."""
        return which.filled(vector.array_r[self.slices[which]])

    def placed(self, part: PETSc.Vec, which: Block) -> PETSc.Vec:
        """The vector that is `part` in one block, and zero in the others."""
        vector = self.filled()
        vector.array[self.slices[which]] = part.array_r
        return vector

    def restriction(self, which: Block) -> PETSc.Mat:
        """`part` as a matrix."""
        return selection(np.arange(self.sizes[0])[self.slices[which]], self.sizes, self.comm)

    def spread(self, values: Iterable[Any]) -> Array:
        """For each of this rank's unknowns, the value of its block."""
        return np.repeat(list(values), [each.sizes[0] for each in self])

    @property
    def in_fields(self) -> Array:
        """Which of this rank's unknowns belong to a field."""
        return self.spread(each in self.fields for each in self)

    def by_name(self, value: Any, what: str, *, complete: bool = False) -> dict[Block, Any]:
        """A value for each block, from one for all or from a mapping. None where that has none."""
        lone = not self.named and not (isinstance(value, Mapping) and [*value] == self.names)
        regions = lone and isinstance(self.blocks[0], RegionNumbers)
        if not isinstance(value, Mapping) or (regions and value):
            return dict.fromkeys(self, value)
        lacks = f"{what} lacks the {self.role}" * complete
        require_names(f"{self.role} in {what}", value, self.names, lacks)
        return {each: value.get(each.name) for each in self}

    def vector(self, value: Any, what: str, missing: PETSc.Vec | float | None = None) -> PETSc.Vec:
        """A new vector. A mapping may leave out blocks, if `missing` has their values."""
        if isinstance(value, PETSc.Vec) and self.named:
            return checked_copy(value, self.sizes, self.comm, what)
        parts = []
        for each, own in self.by_name(value, what, complete=missing is None).items():
            if (
                isinstance(each, RegionNumbers)
                and isinstance(own, Mapping)
                and isinstance(missing, float)
            ):
                own = dict.fromkeys(each.regions, missing) | {str(k): v for k, v in own.items()}
            if own is not None or missing is None:
                parts.append(each.vector(own, f"{what} of {each.name}" if self.named else what))
            elif isinstance(missing, PETSc.Vec):
                parts.append(self.part(missing, each))
            else:
                parts.append(each.filled(missing))
        return join(parts)

    def values(self, vector: PETSc.Vec) -> dict[str, Value]:
        """Each block as users get it, by name."""
        return {each.name: each.present(self.part(vector, each)) for each in self}

    def present(self, vector: PETSc.Vec) -> Any:
        """The lone block as users get it, or all by name."""
        values = self.values(vector)
        return values if self.named else values[self.names[0]]

    @cached_property
    def labels(self) -> list[str]:
        """The names of the few numbers of all blocks together."""
        return [label for each in self.numbers for label in each.labels]

    def gather_numbers(self, entries: PETSc.Vec | Array) -> Array:
        """Those numbers on every rank, from a vector or from this rank's entries."""
        own = entries.array_r if isinstance(entries, PETSc.Vec) else entries
        parts = [gather(each.filled(own[self.slices[each]])) for each in self.numbers]
        return np.concatenate([np.zeros(0), *parts]).astype(own.dtype)

    def from_numbers(self, numbers: Array) -> PETSc.Vec:
        """The vector that has these, and is zero in the fields."""
        vector, start = self.filled(), 0
        for each in self.numbers:
            own = numbers[start : (start := start + each.sizes[1])]
            vector.array[self.slices[each]] = scatter(own, each.filled(0.0)).array_r
        return vector
