"""The thesis' examples in its own setting, built from the cases "thesis-*"."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.cases.case import load_case
from fem_inverse.cases.source import built_in_cases
from fem_inverse.cases.tasks.identify import Identify
from fem_inverse.identification.synthetic import errors
from fem_inverse.optimize.spectrum import extreme_eigenvalues
from fem_inverse.parallel import global_max


class Example:
    """The case "thesis-{name}" after `changes`, with data from its own mesh. Collective."""

    def __init__(self, name: str, comm: MPI.Intracomm, changes: Sequence[str] = ()) -> None:
        path = built_in_cases()[f"thesis-{name}"]
        case = load_case(str(path), ["data.refine=0", *changes], comm).settings
        assert isinstance(case, Identify)
        self.comm, self.model = comm, case.set_up(comm).models[0]
        self.truth = self.model.field(case.data.truth)

    @cached_property
    def exact(self) -> fi.FieldData:
        """The whole state of the true coefficient, with its pressure if it has one."""
        state = self.model.solve(self.truth)
        return fi.FieldData(state, components=range(state.function_space.value_size))

    def data(self, objective: str) -> Any:
        """Exact data. Output least squares compares no pressure."""
        return fi.simulate(self.model, self.truth) if objective == "ols" else self.exact

    def noisy(self, level: float, seed: int) -> Any:
        """Data with the thesis' noise: uniform within `level` times the largest interior u.

        That is the signed maximum, which is far below max |u| where u is negative.
        """
        u = self.model.constraints.clear(self.model.at(self.truth).state).array_r
        share = abs(global_max(self.comm, u[u != 0])) / global_max(self.comm, abs(u))
        return fi.simulate(self.model, self.truth, uniform_noise=level * share, seed=seed)

    def recover(self, objective: str, weight: float, data: Any = None) -> Any:
        """The minimiser as a function, by Newton-CG from 1; NaN if that does not converge."""
        result = fi.identify(
            self.model,
            self.data(objective) if data is None else data,
            objective=objective,
            weight=weight,
            initial=1.0,
            continuation=False,
        )
        assert not isinstance(result.parameter, np.ndarray)
        if not result.converged:
            result.parameter.x.array[:] = np.nan
        return result.parameter

    def error(self, coefficient: Any) -> float:
        """The L2 distance from the interpolant of the true coefficient."""
        return errors(coefficient, self.truth)["error"]

    def mean_error(self, objective: str, weight: float, level: float, draws: int) -> float:
        """The mean error over noisy data with the seeds 0 to `draws` - 1."""
        found = (self.recover(objective, weight, self.noisy(level, seed)) for seed in range(draws))
        return float(np.mean([self.error(coefficient) for coefficient in found]))

    def problem(self, objective: str, weight: float, level: float = 0.0) -> fi.InverseProblem:
        """The objective for exact data, or for one draw of noise."""
        data = self.noisy(level, seed=0) if level else self.data(objective)
        return fi.InverseProblem(self.model, data, objective=objective, weight=weight)

    def largest_eigenvalue(self, objective: str, weight: float) -> float:
        """That of the Hessian's matrix at the true coefficient."""
        problem = self.problem(objective, weight)
        point = problem.at(problem.vector(self.truth))
        return extreme_eigenvalues(problem, point, product="euclidean", max_iterations=100)[1]
