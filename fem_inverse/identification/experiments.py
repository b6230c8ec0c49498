"""Load cases tied to their data, and to the misfits that the objective sums."""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf, sqrt
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.control.integrals import as_term
from fem_inverse.control.reduced import OverCases, Reduced, ReducedFunction
from fem_inverse.control.terms import Combination, Term
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError
from fem_inverse.fem.spaces import global_indices
from fem_inverse.identification.data import FieldData, PointData
from fem_inverse.identification.energy import Energy
from fem_inverse.identification.equation_error import EquationError
from fem_inverse.identification.least_squares import LeastSquares
from fem_inverse.identification.observation import Observation, Rows
from fem_inverse.identification.observers import misfit_of, observe
from fem_inverse.identification.reactions import Reaction
from fem_inverse.identification.readings import (
    Change,
    FunctionalData,
    Measured,
    Readings,
    by_case,
    is_table,
)
from fem_inverse.identification.slices import Sliced, reaches_the_boundary
from fem_inverse.parallel import global_any
from fem_inverse.pde.load_cases import LoadCases, sharing_a_matrix, sharing_forms
from fem_inverse.pde.model import Model

type Data = Measured | Change | Reaction | fem.Function | Term | Callable[..., Any]

_OF_A_FIELD: dict[str, Callable[[Any], ReducedFunction]] = {
    "mols": partial(Energy, objective="mols"),
    "eols": partial(Energy, objective="eols"),
    "ee": EquationError,
}
_LOPSIDED = 1e6  # a ratio of weighted mean squares
OBJECTIVES = ("ols", *_OF_A_FIELD)
_KINDS = PointData | FieldData | Readings | FunctionalData | Change | Reaction


class Experiments:
    """All calls are collective.

    Attributes
    ----------
    models, data : list
        For each load case its model, and the list of its data.
    observations : list of Observation
        One for each measurement. A user's own misfit has none.
    main : list of Observation
        Those but the reactions, which have another unit; or all, if there are no others.
    groups : list of list of int
        The load cases that share a matrix. Each group has one of the `misfits`.
    variance : float or None
        What turns the misfits' inverse Hessian into a covariance, if that is known.
    noise_factor : float or None
        A factor on the noise, which is taken as 1 where the data state none. With one, the misfits
        must make a likelihood, and their sum is a mean over all points.
    """

    def __init__(
        self, model: Any, data: Any, objective: str, width: float, noise_factor: float | None = None
    ) -> None:
        models, self.data = paired(model, data)
        for own in models if objective != "ols" else ():
            own.require_steady(f"The objective '{objective}'", "Use 'ols'.")
        self.models = sharing_forms(models)
        self.comm = self.models[0].comm
        self.variance: float | None = None
        searches: dict[Any, Any] = {}
        self.observations: list[Observation] = [
            observe(model, each, case, searches, robust=width < inf)
            for case, (model, kinds) in enumerate(zip(self.models, self.data, strict=True))
            for each in kinds
            if isinstance(each, _KINDS)
        ]
        self.main = [each for each in self.observations if not each.reaction] or self.observations
        self.objective, self.noise_factor = objective, noise_factor
        self.states_noise = any(each.noise is not None for each in self.observations)
        if noise_factor is not None:
            self.require_likelihood("A prior")
            if not self.states_noise and len(self.main) < len(self.observations):
                raise InputError(
                    "With a prior and a reaction, state the noise of all data, since they differ "
                    'in units. noise = "evidence" then finds a common factor on it.'
                )
            for each in self.observations:
                if not self.states_noise:
                    each.noise = np.ones(each.weights.shape)
                each.noise = None if each.noise is None else noise_factor * each.noise
        self.typical_noise = noise = self._typical_noise()
        if objective != "ols":
            if any(each.offsets for each in self.observations):
                raise InputError("rigid_motion and slice_offsets need the objective 'ols'.")
            if any(
                len(kinds) > 1 or not isinstance(kinds[0], PointData | FieldData)
                for kinds in self.data
            ):
                raise InputError(
                    f"The objective '{objective}' needs one measured field for each load case. "
                    "Use 'ols'."
                )
            self.groups = [[case] for case in range(len(self.models))]
            self.misfits = [*map(_OF_A_FIELD[objective], self.observations)]
            return
        self._sliced = {each.case for each in self.observations if reaches_the_boundary(each)}
        alone = [[case] for case in range(len(self.models))]
        self.groups = alone if self._sliced else sharing_a_matrix(self.models)
        self._solvers = [
            LoadCases([self.models[case] for case in group])
            if len(group) > 1
            else self.models[group[0]]
            for group in self.groups
        ]
        self._subtract_baselines()
        self._share_out(noise)
        self.squares = [misfit_of(each, width, noise) for each in self.observations]
        if self.observations and self.observations[0].noise is None:
            self._balance_reactions()
        if not self.noisy and any(len(kinds) > 1 for kinds in self.data):
            self._doubt_units()
        self.misfits = [*map(self._misfit, self.groups, self._solvers)]

    @property
    def measured(self) -> bool:
        """Whether all misfits are of measurements, and none is the user's own."""
        return len(self.observations) == sum(map(len, self.data))

    @property
    def noisy(self) -> bool:
        """Whether they also have a stated noise."""
        return self.measured and self.observations[0].noise is not None

    @property
    def no_likelihood(self) -> str | None:
        """Why the misfits give the data no probability, with the cure."""
        if self.objective != "ols":
            return f"the objective '{self.objective}' has none. Use 'ols'."
        if not self.measured:
            return "a misfit of your own has none. Give its values as FunctionalData."
        if not all(isinstance(each, Rows) and each.scattered for each in self.observations):
            return (
                "a whole field has none, since it does not say how many values were measured. "
                "Give them as PointData; or simulate them with points."
            )
        return None

    def require_likelihood(self, subject: str) -> None:
        if self.no_likelihood:
            raise InputError(f"{subject} needs a likelihood, but {self.no_likelihood}")

    def scale_noise(self, factor: float) -> None:
        """The misfits keep their values, since each value counts against the typical noise."""
        assert self.noise_factor and self.variance
        for each in self.observations:
            each.noise = None if each.noise is None else factor * each.noise
        self.noise_factor, self.typical_noise = (
            factor * self.noise_factor,
            factor * self.typical_noise,
        )
        self.variance *= factor**2

    def _typical_noise(self) -> float:
        """The noise level at which a value keeps its weight, so that the mean weight is 1."""
        if all(each.noise is None for each in self.observations):
            return 1.0
        for each in (each for each in self.observations if each.noise is None):
            raise InputError(
                "Give the noise of every load case and kind of data, or of none. "
                f"{each.given!r} has none."
            )
        count, precision = np.sum([each.precisions() for each in self.main], axis=0)
        return sqrt(count / precision)

    def _share_out(self, noise: float) -> None:
        """A reading counts by its noise, and not by the size of its set."""
        rows = [each for each in self.observations if isinstance(each, Rows)]
        sets = [each for each in rows if each.scattered and each.noise is not None]
        counted = [each for each in sets if each in self.main]
        means = len(counted) if self.noise_factor is None else 1
        share = means / sum(each.used for each in counted) if counted else 1.0
        for each in sets:
            each.measure[:] = share
        if any(len(kinds) > 1 for kinds in self.data):  # so that no unit of length weighs the kinds
            for field in (each for each in self.observations if not each.scattered):
                field.normalise()
        self.variance = (
            share * noise**2 if self.noisy and len(sets) == len(self.observations) else None
        )

    def _balance_reactions(self) -> None:
        """Without a noise, the forces together are as large as the other data together."""
        forces = [each for each in self.squares if each.observation not in self.main]
        own = sum(each.scale for each in forces)
        ratio = (sum(each.scale for each in self.squares if each not in forces) or own) / (own or 1)
        for each in forces if own else ():
            assert isinstance(each, LeastSquares)
            each.scaling, each.scale = each.scaling * sqrt(ratio), each.scale * ratio

    def _doubt_units(self) -> None:
        squares = (each for each in self.squares if each.observation in self.main)
        sizes = [each.scale for each in squares if each.scale and each.observation.noise is None]
        if sizes and max(sizes) > _LOPSIDED * min(sizes):
            doubt(
                self.comm,
                "The kinds of data differ in size by a factor of %.0e, so the smallest hardly "
                "counts. State the noise of each.",
                sqrt(max(sizes) / min(sizes)),
            )

    def _subtract_baselines(self) -> None:
        solved: dict[int, tuple[PETSc.Vec, list[PETSc.Vec]]] = {}
        for each in (each for each in self.observations if isinstance(each.given, Change)):
            if (key := id(each.given.parameter)) not in solved:
                m = self.models[0].vector(each.given.parameter, "The parameter of the baseline")
                solved[key] = m, self.states([solver.at(m).state for solver in self._solvers])
            m, states = solved[key]
            each.set_baseline(states[each.case], m)

    def _misfit(self, group: Sequence[int], solver: Model | LoadCases) -> ReducedFunction:
        terms = []
        if group[0] in self._sliced:
            first: Any = next(each for each in self.squares if each.observation.case == group[0])
            return Sliced(first, alone=len(self.data[group[0]]) == 1)
        for case in group:
            own = [each for each in self.data[case] if not isinstance(each, _KINDS)]
            squares = [each for each in self.squares if each.observation.case == case]
            terms.append(
                Combination([*squares, *(as_term("misfit", t, self.models[case]) for t in own)])
            )
        return Reduced(
            solver, OverCases(solver, terms) if isinstance(solver, LoadCases) else terms[0]
        )

    def states(self, of_groups: Sequence[PETSc.Vec]) -> list[PETSc.Vec]:
        """The state of each load case, from that of each misfit."""
        states: dict[int, PETSc.Vec] = {}
        for number, (group, state) in enumerate(zip(self.groups, of_groups, strict=True)):
            solver: Any = self._solvers[number] if len(group) > 1 else None
            states |= zip(group, solver.split(state) if solver else [state], strict=True)
        return [states[case] for case in range(len(self.models))]


def alike_models(model: Any) -> list[Model]:
    """One model or several load cases, as a checked list."""
    models = list(model) if isinstance(model, list | tuple) else [model]
    if not models or not all(isinstance(entry, Model) for entry in models):
        raise InputError("model must be a Model, or a list with one for each load case.")
    for entry in models:
        entry.require_parameter()
        _require_alike(models[0], entry)
    return models


def paired(model: Any, data: Any) -> tuple[list[Model], list[list[Any]]]:
    """The models, and for each the list of its data."""
    models = alike_models(model)
    sets = list(data) if isinstance(data, list | tuple) else [data]
    if not isinstance(model, list | tuple):
        cases = [sets]
    elif not isinstance(data, list | tuple) or (sets and all(map(is_table, sets))):
        cases = [*map(list, zip(*(by_case(each, len(models)) for each in sets), strict=True))]
    elif len(models) == len(sets):
        cases = [list(each) if isinstance(each, list | tuple) else [each] for each in sets]
    else:
        raise InputError(f"There are {len(models)} models for {len(sets)} sets of data.")
    return models, [[*map(_checked, kinds or [None])] for kinds in cases]


def _checked(data: Any) -> Any:
    if isinstance(data, fem.Function):
        return FieldData(data)
    if not (
        isinstance(data, _KINDS) or callable(data) or callable(getattr(type(data), "at", None))
    ):
        raise InputError(
            "data must be PointData (see read_points), FieldData or a function; Readings, "
            "FunctionalData, a Change or a Reaction; or a misfit of your own."
        )
    return by_case(data, 1)[0]


def _require_alike(first: Model, other: Model) -> None:
    if other.parameters is first.parameters:
        return
    if [b.name for b in first.parameters if first.parameters.named] != [
        b.name for b in other.parameters if other.parameters.named
    ]:
        raise InputError("Load cases must give their parameters the same names, in the same order.")
    for a, b in zip(first.parameters, other.parameters, strict=True):
        same = a.mesh is b.mesh and a.space.ufl_element() == b.space.ufl_element()
        same = same and a.sizes[1] == b.sizes[1] and type(a) is type(b)
        if not same or global_any(a.comm, global_indices(a.space) != global_indices(b.space)):
            raise InputError("Load cases must share their mesh and the element of their parameter.")
