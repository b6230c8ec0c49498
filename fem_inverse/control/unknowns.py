"""What an optimiser moves: each block of the parameter or its logarithm, within bounds."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, SolveError, require_choice
from fem_inverse.fem.blocks import Block, Field, Numbers, RegionNumbers
from fem_inverse.fem.expressions import FieldLike
from fem_inverse.fem.layout import Blocks, ByName
from fem_inverse.linalg.solvers import LinearSolver
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.parallel import global_any, global_max
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import block_diagonal, gather, join, masked, times

FLOOR = 1e-6
"""The lower bound of a positive parameter that has none, as a fraction of its start."""

_REACH = 3.0  # of a logarithm in one step: beyond it may lie a plateau that the state never leaves
_MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12, "ksp_atol": 0.0}


class Unknowns:
    """The space of the unknowns, with its inner product. All calls are collective.

    Attributes
    ----------
    logarithms : list of Block
        Those whose logarithm is the unknown.
    stretch : PETSc.Vec or None
        A factor on each unknown, which gives components of different units one size.
    bounds : Bounds
        Those of the last call of `start_and_bounds`.
    held : ndarray
        This rank's unknowns that `start_and_bounds` has found between equal bounds.
    """

    def __init__(self, model: Model, transform: ByName[str | None]) -> None:
        self.model, self.blocks, self.comm = model, model.parameters, model.comm
        chosen = self.blocks.by_name(transform, "transform")
        for name in chosen.values():
            if name not in (None, "none"):
                require_choice("transform", name, ("log",))
        self.logarithms = [block for block, name in chosen.items() if name == "log"]
        self.logarithmic = bool(self.logarithms)
        self.in_logarithm = self.blocks.spread(block in self.logarithms for block in self.blocks)
        self.reach = np.where(self.in_logarithm, _REACH, np.inf) if self.logarithmic else None
        self.stretch: PETSc.Vec | None = None
        self.bounds = Bounds()
        self.held: Array = np.zeros(self.blocks.sizes[0], dtype=bool)

    def vector(self, parameter: ByName[FieldLike], what: str = "The parameter") -> PETSc.Vec:
        """The unknown for a parameter, given in any form that `Model.vector` takes."""
        m = self.model.vector(parameter, what)
        self._refuse(~np.isfinite(m.array_r), "{} must be finite.", what)
        negative = self.in_logarithm & (m.array_r <= 0)
        self._refuse(negative, "{} must be positive, since its logarithm is the unknown.", what)
        np.log(m.array, out=m.array, where=self.in_logarithm)
        return m

    def parameter(self, m: PETSc.Vec) -> PETSc.Vec:
        """The parameter for an unknown, as a new vector."""
        parameter = m.copy()
        if self.logarithmic:
            if global_max(self.comm, abs(m.array_r[self.in_logarithm])) > 300:
                raise SolveError("The logarithm of the parameter is out of range.")
            np.exp(m.array_r, out=parameter.array, where=self.in_logarithm)
        return parameter

    def _refuse(self, wrong: Array, message: str, what: str) -> None:
        for block in self.blocks if global_any(self.comm, wrong) else ():
            if global_any(self.comm, wrong[self.blocks.slices[block]]):
                name, own = block.name, wrong[self.blocks.slices[block]]
                if isinstance(block, Numbers):
                    name = block.labels[gather(block.filled(own)).argmax()]
                called = (
                    f"{what} of {name}"
                    if self.blocks.named or isinstance(block, RegionNumbers)
                    else what
                )
                raise InputError(message.format(called, block.name))

    def start_and_bounds(
        self, initial: Any, lower: Any, upper: Any, *, keep_positive: bool = True
    ) -> tuple[PETSc.Vec, Bounds]:
        """As unknowns. A positive block without a lower bound gets `FLOOR` of its start."""
        blocks, start = self.blocks, self.vector(initial, "initial")
        given = blocks.vector(initial, "initial")
        low, high = (
            blocks.vector({} if side is None else side, name, missing=far)
            for name, side, far in (("lower", lower, -np.inf), ("upper", upper, np.inf))
        )
        x, below, above = given.array_r, low.array, high.array
        for name, (least, most) in self.model.material.limits.items():
            own = blocks.spread(block.name == name for block in blocks)
            wrong = own & ~((least <= x) & (x <= most))
            self._refuse(wrong, f"{{}} must lie from {least:g} to {most:g}.", "initial")
            below[own], above[own] = np.maximum(below[own], least), np.minimum(above[own], most)
        slack = self._rounding(given, low, high)  # as in a formula at x = -1e-18
        crossed = (below > above + slack) | (below == np.inf) | (above == -np.inf)
        self._refuse(crossed, "{} must not exceed upper.", "lower")
        np.minimum(below, above, out=below)
        self.held = below == above
        outside = (x < below - slack) | (x > above + slack)
        self._refuse(outside, "{} must lie within the bounds lower and upper.", "initial")
        positive = blocks.spread(map(self.model.is_positive, blocks))
        self._refuse(positive & (x <= 0), "{} must be positive, as {} is.", "initial")
        free = blocks.spread(side is None for side in blocks.by_name(lower, "lower").values())
        floored = positive & free & ~self.in_logarithm & keep_positive
        below[floored] = FLOOR * x[floored]
        for side in below, above:
            with np.errstate(divide="ignore"):
                np.log(np.maximum(side, 0.0), out=side, where=self.in_logarithm)
        low, high = (
            side if global_any(self.comm, np.isfinite(side.array_r)) else None
            for side in (low, high)
        )
        self.bounds = Bounds(low, high, self.reach)
        return start, self.bounds

    def _rounding(self, start: PETSc.Vec, *bounds: PETSc.Vec) -> Array:
        """For each unknown, the rounding error of formulas for the start and the bounds."""
        errors = []
        for block in self.blocks:
            first, *sides = (self.blocks.part(vector, block) for vector in (start, *bounds))
            uneven = [v for v in sides if v.max()[1] > v.min()[1] and isinstance(block, Field)]
            sizes = np.max([peaks(block, vector) for vector in (first, *uneven)], axis=0)
            errors.append(1e-13 * sizes[block.components()[0]])
        return np.concatenate(errors)

    @cached_property
    def mass(self) -> PETSc.Mat:
        """The inner product: that of L2 for a field, and the Euclidean one for a few numbers."""
        matrix = block_diagonal([block.mass() for block in self.blocks])
        if self.stretch is not None:
            matrix.diagonalScale(self.stretch, self.stretch)
        return matrix

    @cached_property
    def _mass_solver(self) -> LinearSolver:
        return LinearSolver(self.mass, lambda *_: _MASS_SOLVER)

    def shifted_solver(self, shifts: Array) -> Any:
        """An own one for the regulariser plus shifts times the mass, if a factor is too dear."""
        return None

    def metric(self, dm: PETSc.Vec) -> PETSc.Vec:
        return times(self.mass, dm)

    def riesz(self, dual: PETSc.Vec) -> PETSc.Vec:
        return self._mass_solver.solve(dual)

    @cached_property
    def probe(self) -> PETSc.Vec:
        """A slowly varying direction, along which the terms of the objective are compared."""
        probe = join([block.probe() for block in self.blocks])
        return probe if self.stretch is None else probe / self.stretch

    def only(self, blocks: Sequence[Block], vector: PETSc.Vec) -> PETSc.Vec:
        """A copy that is zero in the other blocks."""
        return masked(vector, self.blocks.spread(each in blocks for each in self.blocks))

    def random_vector(self, random: np.random.Generator) -> PETSc.Vec:
        """A rough unknown with values between 0 and 1, which no partition of the mesh changes."""
        return join([block.random(random) for block in self.blocks])


def differ(blocks: Blocks, first: PETSc.Vec, second: PETSc.Vec, share: float) -> bool:
    """Whether two parameters differ in some block by at least that share of the first."""
    change = second - first
    sizes = [[blocks.part(v, block).norm() for v in (change, first)] for block in blocks]
    return not all(moved < share * size for moved, size in sizes)


def peaks(block: Block, vector: PETSc.Vec) -> Array:
    """The largest finite size in each component."""
    labels, count = block.components()
    sizes = np.zeros(count)
    np.maximum.at(sizes, labels, np.nan_to_num(abs(vector.array_r), posinf=0.0))
    return np.asarray(np.max(block.comm.allgather(sizes), axis=0))
