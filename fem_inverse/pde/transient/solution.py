"""The map from a parameter to a trajectory, differentiated at one point.

With K_j = dF/dz_j and the scheme's weights A_j, a change dm moves level n by the solution of

    sum over j and k of A_j[n, k] K_j dU_(n-k) + (dF/dm) dm = 0.

The adjoint takes the transpose of each such step, from the last to the first.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.pde.operators import finite
from fem_inverse.pde.transient.evolution import Levels
from fem_inverse.pde.transient.level_forms import AtLevels, LevelSum, Setting, Sources
from fem_inverse.pde.transient.series import Level, March, Series, Sweep, combination, plus, tidy
from fem_inverse.pde.transient.snapshots import Snapshots
from fem_inverse.petsc.algebra import Pair, as_vector, total

type Bends = Callable[[int], list[Level]]
"""For a level, a further load on each z_j."""


class Multipliers(NamedTuple):
    """Of a level's equations, and of its prescribed values if they depend on the parameter."""

    w: Level
    reaction: Level


class TransientSolution:
    """A trajectory at one parameter, with its derivatives there. All calls are collective.

    It has the calls of a steady `Solution` that know no matrix. States are `Series`.
    """

    def __init__(self, levels: Levels, parameter: PETSc.Vec) -> None:
        self.levels, self.parameter, self._timeline = levels, parameter, levels.timeline
        self._comm, self._forms = levels.evolution.comm, levels.forms
        self.state = self._march(levels.advance)
        self.state[self._timeline.count - 1]
        self.sources: Sources = _rates(self._forms.z, self.state)

    def _march(self, advance: Callable[[int, Any], Level]) -> March:
        return March(self._timeline, self._comm, advance, self.levels.evolution.span)

    def along(self, dm: PETSc.Vec) -> Setting:
        """The setting in which forms also see a change of the parameter."""

        @contextmanager
        def setting(n: int) -> Iterator[None]:
            self._forms.dm.load(dm, change=True)
            with self.levels.setting(n):
                yield

        return setting

    def tangent(self, dm: PETSc.Vec) -> March:
        """The change of the trajectory for a change `dm`. One sweep, once it is read."""
        levels, dm = self.levels, dm.copy()
        forcing = AtLevels(self._forms.forcing, self.along(dm))

        def advance(n: int, before: Any) -> Level:
            given = lifting.times(dm.array_r) if (lifting := levels.lifting(n)) else None
            load = forcing(n, self.sources) if n >= self._timeline.order else None
            return levels.linear_step(n, before, given, load, self.sources)

        return self._march(advance)

    def retreat(
        self, dual: Series, bends: Bends | None, n: int, pending: tuple[Level, Level]
    ) -> tuple[Multipliers, tuple[Level, Level]]:
        """The adjoint's step. `pending` is what later levels put on this one and the one before."""
        levels, weights = self.levels, self._timeline.weights[n]
        load = plus(pending[0], dual[n])
        if n < self._timeline.order:
            return Multipliers(None, load), (pending[1], None)
        pulls: list[Level] = bends(n) if bends else [None] * len(weights)
        w, lifted = None, bool(levels.evolution.derivatives[-1])
        if (whole := plus(load, combination(weights[:, 0], pulls))) is not None:
            with levels.naming(n):
                stage = levels.stage(n, self.sources)
                w = stage.solve(whole, weights[0, 0], transpose=True)
            for j, z in enumerate(self._forms.z):
                if z in stage.slopes and (lifted or weights[j, 1:].any()):
                    pulls[j] = plus(pulls[j], stage.slopes[z].times(w, transpose=True))
        reaction = plus(load, combination(weights[:, 0], pulls)) if lifted else None
        earlier = (
            plus(pending[1], combination(weights[:, 1], pulls)),
            combination(weights[:, 2], pulls),
        )
        return Multipliers(w, reaction), earlier

    def backwards(
        self, dual: Series, bends: Bends | None = None
    ) -> Iterator[tuple[int, Multipliers]]:
        """An adjoint sweep that keeps nothing."""
        pending: tuple[Level, Level] = None, None
        for n in reversed(range(self._timeline.count)):
            multipliers, pending = self.retreat(dual, bends, n, pending)
            yield n, multipliers
            tidy(self._comm, n)

    def gradient_sum(self) -> LevelSum:
        return LevelSum(self._forms.gradient, self.levels.setting, self.sources, {})

    def pull_back(
        self, multipliers: Iterable[tuple[int, Multipliers]], inner: LevelSum | None = None
    ) -> PETSc.Vec:
        """The derivative by the parameter of all equations, each times its multiplier."""
        inner, lifted = inner or self.gradient_sum(), None
        for n, (w, reaction) in multipliers:
            inner.add(n, w)
            if reaction is not None and (lifting := self.levels.lifting(n)):
                lifted = plus(lifted, lifting.times(reaction, transpose=True))
        found = finite(inner.total())
        return found if lifted is None else found + as_vector(lifted, found)

    def cotangent(self, dual: Series) -> PETSc.Vec:
        """The transpose of `tangent`: from dG/du to the derivative of G(u(m)). One sweep."""
        return self.pull_back(self.backwards(dual))

    def adjoint(self, dual: Series) -> "TransientAdjoint":
        """The adjoint of a functional G(u) whose derivative here is `dual`."""
        return TransientAdjoint(self, dual)

    def there_and_back(self, directions: Array, middle: Callable[[Any, PETSc.Vec], Pair]) -> Array:
        found = np.zeros(directions.shape, order="F")
        for image, column in zip(found.T, directions.T, strict=True):
            dm = as_vector(column, self.parameter)
            dual, explicit = middle(self.tangent(dm), dm)
            image[:] = (total([dual and self.cotangent(dual), explicit]) or 0.0 * dm).array_r
        return found

    def at_times(self, times: Array) -> Snapshots:
        return Snapshots(self, times)


def _rates(variables: Iterable[Any], series: March) -> Sources:
    return {blocks: partial(series.rate, j) for j, blocks in enumerate(variables)}


class TransientAdjoint:
    """The first and second derivatives of G(u(m)) at a point."""

    def __init__(self, point: TransientSolution, dual: Series) -> None:
        self._point, self._evolution = point, (evolution := point.levels.evolution)
        step, count = partial(point.retreat, dual, None), evolution.timeline.count
        self._multipliers = Sweep(step, count, evolution.span, evolution.comm, backward=True)
        self._products: Mapping[Any, Array] = {}

    @cached_property
    def derivative(self) -> PETSc.Vec:
        levels = reversed(range(self._evolution.timeline.count))
        inner = self._point.gradient_sum()
        found = self._point.pull_back(((n, self._multipliers[n]) for n in levels), inner)
        self._products = inner.products
        return found

    def hessian(self, dm: PETSc.Vec, du: March, dual: Series) -> PETSc.Vec:
        """The Hessian times `dm`, given du = tangent(dm) and dual = G''(u) du. One sweep."""
        point, forms, first = self._point, self._evolution.forms, self._multipliers
        sources = {**point.sources, **_rates(forms.dz, du), forms.w: lambda n: first[n].w}
        bends = [AtLevels(form, point.along(dm)) for form in forms.bends]
        inner = LevelSum(forms.gradient_change, point.along(dm), sources, self._products)
        lifted: list[PETSc.Vec | None] = []

        def loads(n: int) -> list[Level]:
            return [None if first[n].w is None else bend(n, sources) for bend in bends]

        def second() -> Iterator[tuple[int, Multipliers]]:
            for n, multipliers in point.backwards(dual, loads):
                inner.add(n, first[n].w)
                if (reaction := first[n].reaction) is not None:
                    lifted[:] = [total([*lifted, point.levels.lifting_change(n, reaction, dm)])]
                yield n, multipliers

        return total(
            [point.pull_back(second()), finite(inner.total(), "second derivative"), *lifted]
        )
