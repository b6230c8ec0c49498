"""The dual-weighted-residual estimate of the error in the goal, and the cells to refine for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from fem_inverse.adaptivity.dual_weights import WEIGHTS, Dual, DualWeights, richer
from fem_inverse.adaptivity.forms import EnrichedForms, KKTForms
from fem_inverse.adaptivity.history import NumberError
from fem_inverse.adaptivity.kkt import DiscreteKKT, KKTPoint, KKTVector
from fem_inverse.adaptivity.point_terms import Written
from fem_inverse.adaptivity.quadrature import interfaces, missed, slivers
from fem_inverse.adaptivity.singularities import Peaks, deepened, peaks
from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, SolveError, require_choice
from fem_inverse.fem.forms import VectorForm
from fem_inverse.fem.points import evaluation
from fem_inverse.fem.spaces import accumulated, load, owned_cells
from fem_inverse.parallel import global_max, global_sum, local_slice
from fem_inverse.petsc.algebra import gather, scatter, times, transpose_times

_JUMP_NOISE = 0.15  # of the cells' errors of quadrature, which the finer rule still has at a jump
_SMOOTH = 0.01  # up to this excess of the one mean over the other, a cell has no jump
_ACROSS = 0.7  # the share of a cut cell's work that is taken to go across the jump


class Aim(NamedTuple):
    """A number's value and its dual solution at any point, and whether it is the forms' goal."""

    value: Callable[[KKTPoint], float]
    dual: Dual
    is_goal: bool = False

    def at_the_optimum(self, near: KKTPoint) -> float:
        return self.value(near) + near.residual.dot(self.dual(near))


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """Exact minus computed goal, as two parts.

    `margin` is an error that there may be besides, of either sign. `indicators` are the sizes of
    the shares of this rank's cells, and `weights` is the kind that was used. `peaks` are the
    singular vertices. Of a fit, `numbers` has the error of each.
    """

    mesh: float
    iteration: float
    margin: float
    indicators: Array
    weights: str
    comm: MPI.Intracomm
    peaks: Peaks
    numbers: tuple[NumberError, ...] = ()

    def marked(self, fraction: float) -> Array:
        """Dörfler's rule: the fewest cells that hold that fraction of the sum. Collective."""
        comm, values = self.comm, self.indicators
        wanted, low, high = fraction * global_sum(comm, values), 0.0, global_max(comm, values)
        for _ in range(24):
            middle = (low + high) / 2
            enough = global_sum(comm, values[values >= middle]) >= wanted
            low, high = (middle, high) if enough else (low, middle)
        # Cells that differ only by rounding are marked together, whatever the partition.
        return np.flatnonzero(values >= (1 - 1e-6) * low).astype(np.int32)


class Estimator:
    """Estimates for the points of one system, on any of its meshes. Collective."""

    def __init__(self, forms: KKTForms, weights: str) -> None:
        require_choice("kind of weights", weights, ("auto", *WEIGHTS))
        mesh, element = forms.space.mesh, forms.space.ufl_element()
        space = fem.functionspace(mesh, richer(element))
        linear = not element.is_mixed and not element.discontinuous and element.degree == 1
        pointwise = any(forms.control_forms.at_points)
        self.automatic, cheap = weights == "auto", linear and not (forms.stabilised or pointwise)
        self.weights = weights if weights != "auto" else "bubble" if cheap else "enriched"
        if self.weights == "bubble" and (element.is_mixed or pointwise):
            raise InputError(
                "Bubble weights are not for a mixed state or values at points. Choose 'enriched'."
            )
        if self.weights == "patch" and (mesh.ufl_cell().is_simplex or not linear):
            raise InputError(
                "Patch weights need quadrilaterals or hexahedra, and degree 1. "
                "Choose 'bubble' or 'enriched'."
            )
        self._rich = EnrichedForms(forms, space)
        self._hats = fem.functionspace(mesh, ("P", 1))
        self._form = forms.localized(self._rich, ufl.TestFunction(self._hats))
        self._cells = fem.functionspace(mesh, ("DG", 0))
        cell = ufl.TestFunction(self._cells)
        pairs = (forms.u, forms.z_lam), (forms.z_u, forms.lam)
        self._cell_forms = (
            missed(forms.M, cell),
            slivers(forms.M, cell),
            forms.stabilisation(cell),
            *interfaces(forms.a_u, pairs, cell),
        )
        self._forms = forms
        self._base: DiscreteKKT | None = None

    def __call__(self, point: KKTPoint, free: Array, weights: str | None = None) -> ErrorEstimate:
        """One dual solve. `free` tells the controls that no bound holds."""
        aim = Aim(lambda at: at.goal, lambda at: at.dual(free), is_goal=True)
        return self.estimates(point, free, [aim], weights)[0]

    def of_multiplier(self, point: KKTPoint, index: int, free: Array) -> ErrorEstimate:
        """For the objective's slope in a held control. Its `iteration` part is the slope itself."""
        aim = Aim(lambda _: 0.0, lambda at: at.release(index, free))
        return self._estimate(point, free, aim, self.weights)

    def estimates(
        self, point: KKTPoint, free: Array, aims: Sequence[Aim], weights: str | None
    ) -> list[ErrorEstimate]:
        """Each with the parts that lie at singularities and along curves."""
        found = [self._estimate(point, free, aim, weights or self.weights) for aim in aims]
        return _with_curves(point, free, aims, self._with_peaks(point, free, aims, found))

    def _with_peaks(
        self, point: KKTPoint, free: Array, aims: Sequence[Aim], found: list[ErrorEstimate]
    ) -> list[ErrorEstimate]:
        if not len(vertices := np.vstack([own.peaks.vertices for own in found])):
            return found
        better = self._weights.better(point, free)
        deeper = deepened(better, vertices, free)
        moves = [aim.at_the_optimum(deeper) - aim.at_the_optimum(better) for aim in aims]
        return [
            replace(own, mesh=own.mesh + move, peaks=own.peaks.singular(move, own.mesh))
            for own, move in zip(found, moves, strict=True)
        ]

    def _estimate(self, point: KKTPoint, free: Array, aim: Aim, weights: str) -> ErrorEstimate:
        base, dual, z = point.kkt, aim.dual, aim.dual(point)
        self._forms.with_goal.value = float(aim.is_goal)
        if base is not self._base:
            self._move_to(base)
        w_weights, z_weights = getattr(self._weights, weights)(point, z, free, dual)
        # The error of the boundary values is in only one of the two residuals, so it counts twice.
        u = self._kkt.constraints.impose(w_weights.u.copy(), 2 * w_weights.u)
        self._kkt.put(KKTVector(u, point.w.q, w_weights.lam), z_weights)
        base.put(point.w, z)
        shares, comm = self._shares.assemble(), base.refined_mesh.mesh.comm
        quadrature, hidden, stabilisation, *cut = map(self._by_cell, self._by_cells)
        for own in self._at_points(point, z, u, z_weights.u, with_goal=aim.is_goal):
            shares += own
        mesh = shares.sum() + global_sum(comm, quadrature + stabilisation)
        noise = abs(hidden) + _JUMP_NOISE * abs(quadrature) * (not self._cell_forms[1].empty())
        noise += _kinks(*cut)
        if not np.isfinite(mesh + (margin := global_sum(comm, noise))):
            raise SolveError("The error estimate is not finite. Start from a finer mesh.")
        by_vertex = load(base.refined_mesh.blank(self._hats).copy(), shares)
        cells = _from_vertices(by_vertex) + abs(quadrature) + abs(stabilisation) + noise
        # Smaller cells would change a stabilised form, and the quadrature of a jump.
        plain = not self._forms.stabilised and self._cell_forms[1].empty()
        deep = plain and weights == "enriched" and base.refined_mesh.mesh.ufl_cell().is_simplex
        high = peaks(by_vertex, mesh if deep else np.inf)
        if deep and aim.is_goal and (goal := point.sampled[1]) and isinstance(goal.term, Written):
            high = high.beside(goal.term.points)
        return ErrorEstimate(mesh, point.residual.dot(z), margin, cells, weights, comm, high)

    def _at_points(
        self, point: KKTPoint, z: KKTVector, u: PETSc.Vec, z_u: PETSc.Vec, *, with_goal: bool
    ) -> list[PETSc.Vec]:
        """The vertices' shares from the terms at points, for the weights u and z_u."""
        (objective, goal), found = point.sampled, []
        pairs = [(goal, goal.slopes, u)] if goal and with_goal else []
        if objective:
            pairs += [
                (objective, objective.slopes, z_u),
                (objective, objective.change(z.u, z.q), u),
            ]
        for sampled, slopes, weight in pairs:
            term = sampled.term
            if term not in self._spreads:
                hats = point.kkt.refined_mesh.blank(self._hats).function_space
                own = term.points[local_slice(hats.mesh.comm, sampled.count)]
                self._spreads[term] = evaluation(hats, own, [0], extend=True).matrix
            work = slopes[: sampled.count] * gather(times(self._kkt.reader(term), weight)) / 2
            spread = self._spreads[term]
            found.append(transpose_times(spread, scatter(work, spread.createVecLeft())))
        return found

    def _move_to(self, base: DiscreteKKT) -> None:
        refined_mesh = base.refined_mesh
        self._base, self._kkt = base, DiscreteKKT(self._rich, refined_mesh)
        self._weights, self._spreads = DualWeights(base, self._kkt), dict[object, PETSc.Mat]()
        self._shares = VectorForm(self._form, refined_mesh.blank(self._hats), refined_mesh.bind)
        self._by_cells = [
            None
            if form.empty()
            else VectorForm(form, refined_mesh.blank(self._cells), refined_mesh.bind)
            for form in self._cell_forms
        ]

    def _by_cell(self, form: VectorForm | None) -> Array:
        assert self._base is not None
        refined_mesh = self._base.refined_mesh
        cells = owned_cells(refined_mesh.mesh)
        if form is None:
            return np.zeros(len(cells))
        unknowns = refined_mesh.blank(self._cells).function_space.dofmap.list[cells, 0]
        return np.array(form.assemble().array_r[unknowns])


def _with_curves(
    point: KKTPoint, free: Array, aims: Sequence[Aim], found: list[ErrorEstimate]
) -> list[ErrorEstimate]:
    """Halving the edges along a curve, and moving their middles onto it, mends 3/4 of its error."""
    here = point.kkt.refined_mesh
    slivers = here.outline.slivers(here.domain) if here.outline else np.zeros(0)
    if not (total := global_sum(here.mesh.comm, slivers)):
        return found
    cells = np.flatnonzero(slivers) if here.mesh.ufl_cell().is_simplex else None
    straight, bent = (
        point.carried([here.refined(cells, nested=k)]).stepped(free) for k in (True, False)
    )
    errors = [4 / 3 * (aim.at_the_optimum(bent) - aim.at_the_optimum(straight)) for aim in aims]
    return [
        replace(
            own, mesh=own.mesh + error, indicators=own.indicators + abs(error) * slivers / total
        )
        for own, error in zip(found, errors, strict=True)
    ]


def _kinks(volume: Array, stiffness: Array, softness: Array, work: Array) -> Array:
    """The error of cells in which the stiffness jumps, and the state has a kink.

    They act with the stiffness that their rule sees, but across a jump the harmonic mean holds.
    """
    excess = abs(stiffness * softness / np.where(volume > 0, volume, 1.0) ** 2 - 1)
    return np.where(excess > _SMOOTH, _ACROSS * excess * abs(work), 0.0)


def _from_vertices(shares: fem.Function) -> Array:
    """For each cell of this rank, its part of the sizes of its vertices' shares. Collective."""
    corners = shares.function_space.dofmap.list[owned_cells(shares.function_space.mesh)]
    work = shares.copy().x
    counts = accumulated(work, np.bincount(corners.ravel(), minlength=len(work.array)))
    return (abs(shares.x.array[corners]) / counts[corners]).sum(axis=1)
