"""The observation for each kind of data; and those of readings, functionals and changes."""

from collections.abc import Sequence
from math import inf
from typing import Any, Self

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from fem_inverse.arrays import Array
from fem_inverse.control.integrals import Integral, evaluated
from fem_inverse.control.terms import Expansion, pair_dot, pair_sum
from fem_inverse.errors import InputError, require_choice
from fem_inverse.identification.data import PointData
from fem_inverse.identification.field_observation import FieldObservation
from fem_inverse.identification.least_squares import LeastSquares
from fem_inverse.identification.observation import LinearObservation, Observation, Prediction, Rows
from fem_inverse.identification.reactions import Reaction, Tested
from fem_inverse.identification.readings import Change, FunctionalData, Measured, Readings
from fem_inverse.identification.time_series import at_points
from fem_inverse.identification.whole_field import FieldSquares, WholeField
from fem_inverse.parallel import concatenate, global_any, local_slice
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import Pair


def observe(
    model: Model,
    data: Measured | Change | Reaction,
    case: int,
    searches: dict[Any, Any],
    *,
    robust: bool,
) -> Observation:
    """Collective. `searches` keeps what another load case may need again.

    A `robust` loss follows each value from one iterate to the next, and so needs its rows.
    """
    observation: Observation
    if isinstance(data, Change):
        observation, before = (
            observe(model, each, case, searches, robust=robust)
            for each in (data.data, data.baseline)
        )
        _require_alike(observation, before)
        observation.subtract(before)
    elif isinstance(data, FunctionalData):
        observation = _Functionals(model, data)
    elif isinstance(data, PointData):
        observation = at_points(model, data, searches)
    elif model.run:
        raise InputError(
            "A model in time takes PointData with times, or FunctionalData; not "
            f"{type(data).__name__}."
        )
    elif isinstance(data, Readings):
        observation = _Numbers(model, data)
    elif isinstance(data, Reaction):
        observation = _Reaction(model, data)
    elif data.where is None and not robust:
        observation = WholeField(model, data)
    else:
        observation = FieldObservation(model, data, searches)
    observation.given, observation.case = data, case
    return observation


def misfit_of(observation: Observation, width: float, noise: float) -> LeastSquares | FieldSquares:
    """Its term, in which a value of the typical `noise` keeps its weight."""
    if isinstance(observation, WholeField):
        return observation.misfit(noise)
    assert isinstance(observation, Rows)
    return LeastSquares(observation, inf if observation.reaction else width, noise)


def _require_alike(after: Observation, before: Observation) -> None:
    alike = after.names == before.names and type(after) is type(before)
    if isinstance(after, _Numbers) and isinstance(before, _Numbers):
        alike = after.key == before.key
    elif isinstance(after, Rows) and isinstance(before, Rows):
        alike = alike and np.array_equal(after.points, before.points)
        alike = alike and np.array_equal(after.times, before.times)  # type: ignore[arg-type]
    elif isinstance(after, WholeField) and isinstance(before, WholeField):
        alike = alike and after.used == before.used
    if global_any(after.comm, not alike):
        raise InputError(
            "A change needs the same readings in both measurements, in the same order, but they "
            f"differ: {after.given!r} and {before.given!r}."
        )


class _Listed(Rows):
    """Values without places, which the ranks share out in order."""

    def _take(self, data: Any, count: int, source: str, name: str) -> None:
        if len(data.values) != count:
            raise InputError(
                f"There are {len(data.values)} values for a load case, but {source} {count}."
            )
        self.mine, self.names = local_slice(self.comm, count), (name,)
        self.order = np.arange(count)[self.mine]
        self.measured = np.nan_to_num(data.values[self.mine, None], nan=0.0)
        self.weights, self.points = data.weights[self.mine, None], np.zeros((len(self.measured), 0))
        self.noise = None if data.noise is None else data.noise[self.mine, None]
        self.keep(np.isfinite(data.values))

    def subtract(self, before: Self) -> None:
        super().subtract(before)
        self.keep(self.known & before.known)

    def keep(self, known: Array) -> None:
        self.known, self.used, self.dropped = known, int(known.sum()), int((~known).sum())
        self.measure = np.full(self.measured.shape, 1 / max(self.used, 1))

    @property
    def kept(self) -> Array:
        return self.known[self.mine]


class _Numbers(_Listed, LinearObservation):
    def __init__(self, model: Model, data: Readings) -> None:
        super().__init__(model)
        states, names = model.states, [each.name for each in model.states.numbers]
        if data.of is not None:
            require_choice("numbers of the state", data.of, names)
        elif len(names) != 1:
            raise InputError(
                f"Readings need of= to choose among the state's numbers: {', '.join(names)}."
                if names
                else "Readings are of a state's numbers, and this state has none. Give it some, as "
                "in state={'u': V, 'U': 32}, or use PointData."
            )
        block = states[data.of or names[0]]
        rows = np.eye(block.sizes[1]) if data.matrix is None else data.matrix
        if rows.ndim != 2 or rows.shape[1] != block.sizes[1]:
            raise InputError(
                f"matrix has the shape {rows.shape}, but needs a row for each reading and a column "
                f"for each of the {block.sizes[1]} numbers of {block.name}."
            )
        self._take(data, len(rows), "the readings are", block.name)
        own = np.arange(*states.filled().getOwnershipRange(), dtype=PETSc.IntType)
        columns, part = (
            concatenate(self.comm, own[states.slices[block]]),
            csr_array(rows[self.mine]),
        )
        csr = part.indptr.astype(PETSc.IntType), columns[part.indices], part.data
        shape = (part.shape[0], len(rows)), states.sizes
        self.matrix = PETSc.Mat().createAIJ(shape, csr=csr, comm=self.comm)
        self.key = block.name, rows.tobytes()


class _Functionals(_Listed):
    def __init__(self, model: Model, data: FunctionalData) -> None:
        super().__init__(model)
        written = evaluated("functional", data.functional, model)
        forms = written if isinstance(written, list | tuple) else [written]
        self._terms = [Integral.of("functional", form, model) for form in forms]
        self._take(data, len(forms), "the functional returns", "functional")

    def at(self, state: PETSc.Vec, parameter: PETSc.Vec) -> Prediction:
        return _Expansions(self, [term.at(state, parameter) for term in self._terms])


class _Reaction(_Listed):
    reaction = True

    def __init__(self, model: Model, data: Reaction) -> None:
        super().__init__(model)
        self._test = data.test_vector(model)
        self._take(data, 1, "a reaction is", data.label)

    def at(self, state: PETSc.Vec, parameter: PETSc.Vec) -> Prediction:
        return _Expansions(self, [Tested(self.model, self._test, state, parameter)])


class _Expansions:
    def __init__(self, owner: _Listed, parts: Sequence[Expansion]) -> None:
        self._owner, self._parts = owner, parts
        self.values: Array = np.array([[part.value] for part in parts])[owner.mine]

    def change(self, du: PETSc.Vec, dm: PETSc.Vec) -> Array:
        return np.array([[pair_dot(p.derivative, du, dm)] for p in self._parts])[self._owner.mine]

    def _with(self, weights: Array) -> list[tuple[float, Expansion]]:
        return [*zip(concatenate(self._owner.comm, weights[:, 0]), self._parts, strict=True)]

    def transposed(self, weights: Array) -> Pair:
        return pair_sum((c, part.derivative) for c, part in self._with(weights))

    def curvature(self, weights: Array, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        return pair_sum((c, part.hessian(du, dm)) for c, part in self._with(weights))
