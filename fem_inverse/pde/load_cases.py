"""Load cases with one matrix, as one model whose state is theirs side by side."""

from collections.abc import Callable, Hashable, Sequence
from hashlib import blake2b

import numpy as np
import scipy.linalg
import ufl
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.fem.forms import values_of
from fem_inverse.fem.spaces import global_indices
from fem_inverse.pde.linearization import Linearization, Solution
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import Pair, as_vector, join, total, triangle

_DEPENDENT = 1e-12  # the part of a load that the others cannot make, below which it has none


def sharing_a_matrix(models: Sequence[Model]) -> list[list[int]]:
    """The indices of the models, in groups that have the same Jacobian. Collective."""
    if len(models) == 1:
        return [[0]]
    return _alike(models, _matrix_fingerprint)


def sharing_forms(models: Sequence[Model]) -> list[Model]:
    """Nonlinear models that differ only in their Dirichlet values get one set of forms. Collective.

    Deriving those anew for each load case takes a quarter of a small hyperelastic fit's time.
    """
    shared = [*models]
    for first, *others in _alike(models, _form_fingerprint) if len(models) > 1 else ():
        for k in others:
            shared[k] = twin = models[k].with_operators(models[first].operators)
            twin.states, twin.parameters = models[first].states, models[first].parameters
    return shared


def _alike(models: Sequence[Model], key: Callable[[Model], bytes | None]) -> list[list[int]]:
    keys = [key(model) or index for index, model in enumerate(models)]
    groups: dict[Hashable, list[int]] = {}
    for index, own in enumerate(
        zip(*models[0].comm.allgather([*map(keys.index, keys)]), strict=True)
    ):
        groups.setdefault(own, []).append(index)
    return [*groups.values()]


def _matrix_fingerprint(model: Model) -> bytes | None:
    if model.run or not model.operators.linear_in_state:
        return None
    settings = repr((model.solver, model.petsc_options, model.nullspace)).encode()
    rest = settings + model.constraints.fixed.tobytes()
    return _fingerprint(model, model.operators.forms.jacobian.forms, [], rest)


def _form_fingerprint(model: Model) -> bytes | None:
    forms = model.operators.forms
    if model.run or forms.linear_in_state or model.dirichlet_values or model.operators.loads:
        return None
    unknowns = [*model.states.functions, *forms.adjoint]
    return _fingerprint(model, [forms.lagrangian.form], unknowns, repr(model.states.names).encode())


def _fingerprint(
    model: Model, forms: Sequence[ufl.Form], unknowns: Sequence[object], rest: bytes
) -> bytes:
    """Of all that some forms are made from on this rank, but the values of the unknowns."""
    digest = blake2b(rest)
    for block in model.states:
        digest.update(repr(block.space.ufl_element()).encode())
        digest.update(global_indices(block.space).tobytes())
    blocks = {f: number for number, f in enumerate([*model.parameters.functions, *unknowns])}
    with model.operators.at():
        for form in forms:
            tags = [id(integral.subdomain_data()) for integral in form.integrals()]
            digest.update(repr((form.empty() or form.signature(), tags)).encode())
            for known in (*form.coefficients(), *form.constants()):
                digest.update(np.asarray(blocks.get(known, values_of(known))).tobytes())
    return digest.digest()


class LoadCases:
    """Linear models that differ only in loads and Dirichlet values. All calls are collective.

    Only the `independent` ones are solved, in blocks with one factorisation. The state of case k
    is the sum over j of ``mixing[k, j]`` times that of the independent case j. This holds while the
    constants and functions in their weak forms are left alone.
    """

    def __init__(self, models: Sequence[Model]) -> None:
        self.models, self.independent = list(models), list(models)
        self.mixing: Array = np.eye(len(models))
        self._loads: Array | None = None
        if all(each.operators.forms.load_is_known and not each.dirichlet_values for each in models):
            self._reduce()

    def _reduce(self) -> None:
        first = self.models[0]
        zero, m, fixed = (
            first.states.filled(),
            first.parameters.filled(1.0),
            first.constraints.fixed,
        )
        loads = np.column_stack([each.operators.residual(zero, m).array_r for each in self.models])
        values = np.column_stack([each.fixed_values(m).array_r[fixed] for each in self.models])
        loads[fixed] = 0.0
        parts = [triangle(part, first.comm) for part in (loads, values)]
        if not np.isfinite(parts).all():  # which the solve will report
            return
        both = np.vstack([part / (np.linalg.norm(part) or 1.0) for part in parts])
        lengths = np.linalg.norm(both, axis=0)
        lengths[lengths == 0] = 1.0
        R, order = scipy.linalg.qr(both / lengths, mode="r", pivoting=True)
        chosen = np.sort(order[: max(int((abs(R.diagonal()) > _DEPENDENT).sum()), 1)])
        if len(chosen) < len(self.models):
            mixing = np.linalg.lstsq(both[:, chosen] / lengths[chosen], both)[0].T / lengths[chosen]
            mixing[chosen] = np.eye(len(chosen))
            self.independent, self.mixing = [self.models[j] for j in chosen], mixing
        if not parts[1].any():
            self._loads = loads[:, chosen]

    def at(self, m: PETSc.Vec, *, guess: PETSc.Vec | None = None) -> "StackedSolution":
        first, *others = self.independent
        points = [first.at(m)]
        if others:
            m, values = points[0].parameter, [each.fixed_values(m) for each in others]
            if self._loads is None:
                residuals = (
                    each.operators.residual(g, m) for each, g in zip(others, values, strict=True)
                )
                loads = np.column_stack([residual.array_r for residual in residuals])
            else:
                loads = self._loads[:, 1:]
            first.equation.require_solvable(points[0].solver, loads)
            for each, g, column in zip(
                others, values, points[0].solve_columns(loads).T, strict=True
            ):
                g.array[:] += column
                points.append(Linearization(each.equation, each.dirichlet_values, m, g))
        return StackedSolution(points)

    def split(self, stacked: PETSc.Vec) -> list[PETSc.Vec]:
        """The state of each case, or a change of it."""
        rows = self.mixing @ stacked.array_r.reshape(
            len(self.independent), self.models[0].states.sizes[0]
        )
        return [self.models[0].states.filled(row) for row in rows]

    def merge(self, duals: Sequence[PETSc.Vec | None], like: PETSc.Vec) -> PETSc.Vec:
        """The transpose of `split`, in which None stands for zero."""
        zero = np.zeros(self.models[0].states.sizes[0])
        rows = np.array([zero if dual is None else dual.array_r for dual in duals])
        return as_vector((self.mixing.T @ rows).ravel(), like)


class StackedSolution(Solution):
    """Each rank holds its part of the first state, then of the next. The first has the solver."""

    def __init__(self, points: Sequence[Linearization]) -> None:
        self.points, self.parameter = points, points[0].parameter
        self.state = join([point.state for point in points])

    def _rows(self, stacked: PETSc.Vec) -> Array:
        return np.asarray(
            stacked.array_r.reshape(len(self.points), self.points[0].state.local_size)
        )

    def _parts(self, stacked: PETSc.Vec) -> list[PETSc.Vec]:
        return [as_vector(row, self.points[0].state) for row in self._rows(stacked)]

    def _joined(self, parts: Sequence[PETSc.Vec | None]) -> PETSc.Vec | None:
        if all(part is None for part in parts):
            return None
        return join([part or as_vector(0.0, self.points[0].state) for part in parts])

    def solve_linearized(
        self, load: PETSc.Vec, *, transpose: bool = False, _rough: bool = False
    ) -> PETSc.Vec:
        columns = self.points[0].solve_columns(
            self._rows(load).T, transpose=transpose, _rough=_rough
        )
        return as_vector(columns.ravel(order="F"), load)

    def tangents(self, directions: Array) -> Array:
        return np.vstack([point.tangents(directions) for point in self.points])

    def cotangents(self, duals: Array) -> Array:
        parts = zip(self.points, np.vsplit(duals, len(self.points)), strict=True)
        return np.asarray(sum(point.cotangents(own) for point, own in parts))

    def forcing(self, dm: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec | None]:
        loads, lifts = zip(*(point.forcing(dm) for point in self.points), strict=True)
        return join(loads), self._joined(lifts)

    def pull_back(self, w: PETSc.Vec, dual: PETSc.Vec, *, once: bool = False) -> PETSc.Vec:
        cases = zip(self.points, self._parts(w), self._parts(dual), strict=True)
        return total(point.pull_back(*pair, once=once) for point, *pair in cases)

    def curvature(self, w: PETSc.Vec, dual: PETSc.Vec) -> Callable[[PETSc.Vec, PETSc.Vec], Pair]:
        cases = zip(self.points, self._parts(w), self._parts(dual), strict=True)
        seconds = [point.curvature(*pair) for point, *pair in cases]

        def apply(du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
            pairs = [second(own, dm) for second, own in zip(seconds, self._parts(du), strict=True)]
            return self._joined([pair[0] for pair in pairs]), total(pair[1] for pair in pairs)

        return apply
