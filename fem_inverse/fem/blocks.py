"""The kinds of unknown: a field, a field on a boundary, a few numbers, a number for each region.

In a form each is one DOLFINx function. Where it has fewer unknowns than that function, a matrix
maps them to the function's. All calls are collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.core.expr import Expr

from fem_inverse.arrays import Array, Indices
from fem_inverse.errors import InputError, require_choice
from fem_inverse.fem.expressions import FieldLike, entries
from fem_inverse.fem.forms import MatrixForm
from fem_inverse.fem.spaces import (
    accumulated,
    bounding_box,
    component_labels,
    components,
    load,
    sizes,
)
from fem_inverse.fem.values import field_vector
from fem_inverse.parallel import shared_comm
from fem_inverse.petsc.algebra import (
    Sizes,
    checked_copy,
    filled,
    gather,
    identity,
    scatter,
    selection,
    times,
)

type Value = fem.Function | Array | float | dict[str, float]
"""A block as users get it."""


@dataclass(frozen=True, eq=False)
class BoundarySpace:
    """The functions of `space`, on some facets only. `Domain.boundary_space` makes one."""

    space: fem.FunctionSpace
    facets: Indices
    measure: ufl.Measure
    label: str


@dataclass(frozen=True, eq=False)
class RegionSpace:
    """The functions that are constant on each group of cells. `Domain.region_space` makes one."""

    space: fem.FunctionSpace
    cells: Mapping[str, Indices]


type Kind = fem.FunctionSpace | BoundarySpace | RegionSpace | int


class Block(ABC):
    """One named part of a parameter or a state.

    Attributes
    ----------
    function : Function
        What stands for it in forms.
    embedding : PETSc.Mat or None
        From its unknowns to those of `function`, unless they are the same.
    """

    embedding: PETSc.Mat | None = None
    regularizers: tuple[str, ...]
    """Those that apply to it, with its default first."""

    def __init__(self, name: str, space: fem.FunctionSpace, function: Any = None) -> None:
        self.name, self.space, self.mesh = name, space, space.mesh
        self.comm = shared_comm(space.mesh.comm)
        self.function = fem.Function(space, name=name) if function is None else function

    @property
    def sizes(self) -> Sizes:
        return sizes(self.space) if self.embedding is None else self.embedding.sizes[1]

    @property
    def is_continuous(self) -> bool:
        element = self.space.ufl_element()
        return bool(element.is_real or element in ufl.H1)

    def filled(self, values: Array | float) -> PETSc.Vec:
        """A new vector from this rank's entries."""
        return filled(self.sizes, self.comm, values)

    def field(self, vector: PETSc.Vec) -> fem.Function:
        """A new function with these unknowns."""
        return load(self.function.copy(), self.embedded(vector))

    def embedded(self, vector: PETSc.Vec) -> PETSc.Vec:
        return vector if self.embedding is None else times(self.embedding, vector)

    @abstractmethod
    def vector(self, value: Any, what: str) -> PETSc.Vec:
        """The unknowns for a value as users give it."""

    @abstractmethod
    def present(self, vector: PETSc.Vec) -> Value:
        """The value as users get it."""

    @abstractmethod
    def mass(self) -> PETSc.Mat:
        """A new matrix of the inner product."""

    @abstractmethod
    def components(self) -> tuple[Array, int]:
        """For each of this rank's unknowns the number of its component, and how many there are."""

    @abstractmethod
    def probe(self) -> PETSc.Vec:
        """A slowly varying direction, along which curvatures are compared."""

    @abstractmethod
    def random(self, random: np.random.Generator) -> PETSc.Vec:
        """Rough values between 0 and 1, which no partition of the mesh changes."""


class Field(Block):
    """A function on the whole mesh, in the inner product of L2."""

    regularizers: tuple[str, ...] = "h1", "l2", "tv"

    @property
    def measure(self) -> ufl.Measure:
        return ufl.dx(domain=self.mesh)

    def grad(self, f: Expr) -> Expr:
        return ufl.grad(f)

    def restricted(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A bilinear form on `space`, for this block's unknowns."""
        return matrix if self.embedding is None else matrix.ptap(self.embedding)

    def vector(self, value: FieldLike, what: str) -> PETSc.Vec:
        return field_vector(self.space, value, what)

    def present(self, vector: PETSc.Vec) -> fem.Function:
        return self.field(vector)

    def mass(self) -> PETSc.Mat:
        product = ufl.inner(ufl.TrialFunction(self.space), ufl.TestFunction(self.space))
        return self.restricted(MatrixForm(product * self.measure).assemble())

    def components(self) -> tuple[Array, int]:
        return component_labels(self.space), len(components(self.space))

    def probe(self) -> PETSc.Vec:
        low, high = bounding_box(self.mesh)[:, :, None]
        sides = np.where(high - low > 1e-9 * (high - low).max(), high - low, np.inf)  # if flat

        def waves(x: Array) -> Array:
            phase = np.pi * (x[: len(low)] - low) / sides
            return np.asarray(np.cos(phase).sum(axis=0) + np.cos(2 * phase).prod(axis=0))

        return self.vector([waves] * len(components(self.space)), self.name)

    def random(self, random: np.random.Generator) -> PETSc.Vec:
        low, high = bounding_box(self.mesh)

        def ripple() -> Callable[[Array], Array]:
            """A wave that is far shorter than a cell, and so is noise at the nodes."""
            k, phase = random.uniform(1e4, 2e4, len(low)) / (high - low).max(), random.random()
            return lambda x: np.sin((x[: len(k)].T - low) @ k + np.pi * phase) ** 2

        return self.vector([ripple() for _ in components(self.space)], self.name)


class BoundaryField(Field):
    """A function on some facets, in the inner product of L2 there. Its other nodes hold zero."""

    def __init__(self, name: str, kind: BoundarySpace) -> None:
        super().__init__(name, kind.space)
        self.kind, topology = kind, self.mesh.topology
        if self.space.ufl_element().embedded_superdegree == 0:  # the cells along the boundary
            self.regularizers = ("l2",)
            neighbours = topology.connectivity(topology.dim - 1, topology.dim)
            nodes = self.space.dofmap.list[neighbours.array[neighbours.offsets[kind.facets]], 0]
        else:
            nodes = fem.locate_dofs_topological(self.space, topology.dim - 1, kind.facets)
        marks = np.zeros_like(self.function.x.array)
        marks.reshape(-1, self.space.dofmap.index_map_bs)[nodes] = 1.0
        marks = accumulated(self.function.copy().x, marks)[: sizes(self.space)[0]]
        self.dofs = np.flatnonzero(marks)
        self.embedding = selection(self.dofs, sizes(self.space), self.comm).transpose()

    @property
    def measure(self) -> ufl.Measure:
        return self.kind.measure

    def grad(self, f: Expr) -> Expr:
        """The gradient along the boundary."""
        n = ufl.FacetNormal(self.mesh)
        return ufl.dot(ufl.grad(f), ufl.Identity(len(n)) - ufl.outer(n, n))

    def vector(self, value: FieldLike, what: str) -> PETSc.Vec:
        if isinstance(value, PETSc.Vec):
            return checked_copy(value, self.sizes, self.comm, what)
        return self.filled(field_vector(self.space, value, what, self.dofs).array_r[self.dofs])

    def components(self) -> tuple[Array, int]:
        labels, count = super().components()
        return labels[self.dofs], count


class Numbers(Block):
    """A few numbers, in the Euclidean inner product. One alone may be a scalar."""

    regularizers = ("l2",)

    @cached_property
    def labels(self) -> list[str]:
        """What messages and tables call each number."""
        indexed = [f"{self.name}[{i}]" for i in range(self.sizes[1])]
        return indexed if self.function.ufl_shape else [self.name]

    def vector(self, value: Any, what: str) -> PETSc.Vec:
        count = self.sizes[1]
        if isinstance(value, PETSc.Vec):
            return checked_copy(value, self.sizes, self.comm, what)
        if isinstance(value, fem.Function) and self.embedding is None:
            return field_vector(self.space, value, what)
        numbers = [number for number, _ in entries(value, count, self.mesh)]
        if len(numbers) != count or not all(isinstance(n, Real) and n == n for n in numbers):
            wanted = f"{count} numbers" if count > 1 else "one number"
            raise InputError(f"{what} must be {wanted}, not {value!r}.")
        return scatter(np.array(numbers, dtype=float), self.filled(0.0))

    def present(self, vector: PETSc.Vec) -> Value:
        return gather(vector) if self.function.ufl_shape else float(gather(vector)[0])

    def mass(self) -> PETSc.Mat:
        return identity(self.sizes, self.comm)

    def components(self) -> tuple[Array, int]:
        return np.arange(*self.filled(0.0).getOwnershipRange()), self.sizes[1]

    def probe(self) -> PETSc.Vec:
        return self.filled(1.0)

    def random(self, random: np.random.Generator) -> PETSc.Vec:
        return self.vector(random.random(self.sizes[1]), self.name)


class RegionNumbers(Numbers):
    """A number for each region, which a form sees as a function that is constant on each."""

    def __init__(self, name: str, kind: RegionSpace) -> None:
        super().__init__(name, kind.space)
        self.kind, self.regions, count = kind, list(kind.cells), len(kind.cells)
        owner = np.full(len(self.function.x.array), -1)
        for number, cells in enumerate(kind.cells.values()):
            owner[self.space.dofmap.list[cells, 0]] = number
        own = (count if self.comm.rank == 0 else 0), count
        self.embedding = selection(owner[: sizes(self.space)[0]], own, self.comm, local=False)

    @cached_property
    def labels(self) -> list[str]:
        return [f"{self.name}[{region}]" for region in self.regions]

    def vector(self, value: Any, what: str) -> PETSc.Vec:
        if isinstance(value, Mapping):
            given = {str(region): number for region, number in value.items()}
            require_names(f"region in {what}", given, self.regions, f"{what} lacks the region")
            value = [given[region] for region in self.regions]
        return super().vector(value, what)

    def present(self, vector: PETSc.Vec) -> Value:
        return dict(zip(self.regions, gather(vector).tolist(), strict=True))


def block(name: str, kind: object, mesh: Mesh, *, scalar: bool) -> Block:
    """The block that a space or a count describes. With `scalar`, the count 1 is no vector."""
    if isinstance(kind, Integral) and not isinstance(kind, bool) and int(kind) >= 1:
        shape = () if scalar and kind == 1 else (int(kind),)
        kind = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), shape))
    space = kind.space if isinstance(kind, BoundarySpace | RegionSpace) else kind
    if not isinstance(space, fem.FunctionSpace) or space.mesh is not mesh:
        raise InputError(
            f"{name} must be a function space on the mesh of the state, or a positive count."
        )
    if isinstance(kind, BoundarySpace):
        return BoundaryField(name, kind)
    if isinstance(kind, RegionSpace):
        return RegionNumbers(name, kind)
    return (Numbers if space.ufl_element().is_real else Field)(name, space)


def require_names(kind: str, given: Mapping[Any, Any], known: Sequence[str], lacks: str) -> None:
    """Refuse a name that does not exist, and with the words `lacks` one that is missing."""
    for name in given:
        require_choice(kind, name, known)
    for name in known if lacks else ():
        if name not in given:
            raise InputError(f"{lacks} '{name}'. Give each of: {', '.join(known)}.")
