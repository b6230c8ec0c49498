"""The equations of all levels of a run: for any parameter, and at one."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from math import ceil, sqrt
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError
from fem_inverse.fem.time import Time
from fem_inverse.linalg.factors import factor_bytes
from fem_inverse.linalg.solvers import LinearSolver
from fem_inverse.parallel import global_any
from fem_inverse.pde.operators import Operators, finite
from fem_inverse.pde.steady import ANOTHER_START, SteadyEquation
from fem_inverse.pde.transient.forms import TimeForms
from fem_inverse.pde.transient.level_forms import AtLevels, Product, Sources
from fem_inverse.pde.transient.prescribed import Prescribed
from fem_inverse.pde.transient.series import Level, combination, plus
from fem_inverse.pde.transient.stages import Stage, Stages, summed
from fem_inverse.pde.transient.timeline import Timeline

_WITH_MATRICES = 2  # what a kept stage takes, over its factor alone


class Evolution:
    """What a model in time keeps from one parameter to the next. All calls are collective.

    `prescribed` are the given levels, and then the Dirichlet values. A trajectory may take `memory`
    bytes, and so may the factorisations that are kept. `new` makes an equation with its own solver.

    Attributes
    ----------
    span : int
        How many levels of a trajectory are held at a time.
    """

    def __init__(
        self,
        forms: TimeForms,
        t: Time,
        timeline: Timeline,
        prescribed: Sequence[Prescribed],
        memory: float,
        new: Callable[[], SteadyEquation[Any]],
    ) -> None:
        self.forms, self.t, self.timeline, self.prescribed = forms, t, timeline, prescribed
        self.states, self.comm, count = forms.z[0], forms.w.comm, timeline.count
        self.derivatives = [each.derivatives(self.states, forms.m) for each in prescribed]
        self.moving_boundary = prescribed[-1].changes
        # A restart is two levels, so this span takes the least memory.
        fits = 8 * self.states.sizes[1] * count <= memory
        self.span = count if fits else ceil(sqrt(2 * count))
        size = _WITH_MATRICES * sum(factor_bytes(each.space) for each in self.states.fields)
        self.stages, self.newton = Stages(new, int(min(memory / size, count)), self.comm), new()
        ratios = timeline.weights[:, 1:, 0] / timeline.weights[:, :1, 0].clip(1e-300)
        self.step_kinds = [" ".join(f"{x:.11e}" for x in row) for row in ratios]
        self.step_counts = Counter[Any](self.step_kinds)

    @property
    def solvers(self) -> list[LinearSolver | None]:
        return [*self.stages.solvers, self.newton.solver]


class Levels:
    """The equations at the parameter m, with the loads of one case. All calls are collective."""

    def __init__(self, evolution: Evolution, operators: Operators, m: PETSc.Vec) -> None:
        self.evolution, self.timeline, self.forms = evolution, evolution.timeline, evolution.forms
        self.setting = partial(_setting, operators, m, evolution.t, self.timeline.instants)
        self._placed = partial(_setting, operators, m, evolution.t, self.timeline.places)
        self.residual, self._m = AtLevels(self.forms.residual, self.setting), m
        self._case, self._token = id(operators), object()
        self._values: dict[int, Level] = {}
        self._slopes: dict[int, Product] = {}

    def _kind(self, n: int) -> tuple[int, int]:
        """Which of the prescribed values hold at a level, and the first level with the same."""
        kind = min(n, self.timeline.order)
        return kind, n if self.evolution.moving_boundary else kind

    def given(self, n: int) -> Level:
        """The prescribed values, and zero at the other unknowns."""
        kind, first = self._kind(n)
        if first in self._values:
            return self._values[first]
        with self._placed(n):
            values = np.array(self.evolution.prescribed[kind].values().array_r)
        found = values if global_any(self.evolution.comm, values) else None
        if first == kind:
            self._values[first] = found
        return found

    def lifting(self, n: int) -> Product | None:
        """Their derivative by the parameter, unless that is zero."""
        kind, first = self._kind(n)
        if not (derivatives := self.evolution.derivatives[kind]):
            return None
        if first in self._slopes:
            return self._slopes[first]
        with self._placed(n):
            found = Product(finite(derivatives.slopes()))
        if first == kind or self.evolution.span == self.timeline.count:
            self._slopes[first] = found
        return found

    def lifting_change(self, n: int, reaction: Array, dm: PETSc.Vec) -> PETSc.Vec | None:
        """That of the transposed lifting of a reaction."""
        derivatives = self.evolution.derivatives[self._kind(n)[0]]
        with self._placed(n):
            return derivatives.curvature(self.evolution.states.filled(reaction), dm)

    def stage(self, n: int, sources: Sources) -> Stage:
        """Use it at once: another level may take it over."""
        affine = self.forms.residual.affine
        key = self.evolution.step_kinds[n] if affine else (self._case, n)
        stage, weights = self.evolution.stages[key], self.timeline.weights[n, :, 0]
        if stage.owner != (self._token, key):
            by_z = dict(zip(self.forms.z, weights / weights[0], strict=True))
            stage.take(
                (self._token, key),
                self.residual.slopes(n, sources),
                by_z,
                self.evolution.step_counts.get(key, 1),
            )
        return stage

    def linear_step(
        self, n: int, before: Sequence[Level], given: Level, load: Level, sources: Sources
    ) -> Level:
        """The level with these prescribed values, at which the sum of K_j z_j + load vanishes."""
        if n < self.timeline.order or all(x is None for x in (given, load, *before)):
            return given
        with self.naming(n):
            stage, weights = self.stage(n, sources), self.timeline.weights[n]
            known = dict(zip(self.forms.z, weights, strict=True))
            products = (
                K.times(combination(known[z], (given, *before))) for z, K in stage.slopes.items()
            )
            defect = plus(load, *products)
            return given if defect is None else plus(given, stage.solve(defect, weights[0, 0]))

    def advance(self, n: int, before: tuple[Level, Level]) -> Level:
        """The state at a level, from the two before."""
        if n < self.timeline.order:
            return self.given(n)
        if self.forms.residual.linear:
            rest = dict.fromkeys(self.forms.z, lambda _: None)
            return self.linear_step(n, before, self.given(n), self.residual(n, rest), rest)
        equation = self.evolution.newton.with_operators(_Implicit(self, n, before))
        last = self.evolution.states.filled(0.0 if before[0] is None else before[0])
        with self.naming(n), self._placed(n):
            return np.array(equation.solve(self._m, last, last, near=True).array_r)

    @contextmanager
    def naming(self, n: int) -> Iterator[None]:
        """A block whose failure says at which time it was."""
        try:
            yield
        except SolveError as error:
            step = np.searchsorted(self.timeline.ends, n)
            start, end = self.timeline.times[step - 1 : step + 1]
            cause = str(error).replace(ANOTHER_START, "Try shorter steps, or another parameter.")
            raise type(error)(
                f"The step from t = {start:.6g} to {end:.6g} failed. {cause}"
            ) from None


@contextmanager
def _setting(operators: Operators, m: PETSc.Vec, t: Time, times: Array, n: int) -> Iterator[None]:
    t.set(float(times[n]))
    with operators.at(m=m):
        yield


class _Implicit:
    """The nonlinear `Residual` of one level."""

    linear_in_state = False

    def __init__(self, levels: Levels, n: int, before: Sequence[Level]) -> None:
        self._levels, self._n, self._before = levels, n, before
        self._weights = dict(zip(levels.forms.z, levels.timeline.weights[n], strict=True))

    def _sources(self, u: PETSc.Vec) -> Sources:
        window = np.array(u.array_r), *self._before
        return {z: partial(_rate, row, window) for z, row in self._weights.items()}

    def residual(self, u: PETSc.Vec, m: PETSc.Vec) -> PETSc.Vec:
        defect: Any = self._levels.residual(self._n, self._sources(u))
        return self._levels.evolution.states.filled(defect)

    def jacobian(self, u: PETSc.Vec, m: PETSc.Vec, into: PETSc.Mat | None = None) -> PETSc.Mat:
        slopes = self._levels.residual.slopes(self._n, self._sources(u))
        return summed(((self._weights[z][0], K.matrix) for z, K in slopes.items()), into)


def _rate(weights: Array, window: Sequence[Level], n: int) -> Level:
    return combination(weights, window)
