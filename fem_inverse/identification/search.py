"""From a start to the minimum: over coarser meshes, and over weights if a rule chooses one."""

from contextlib import ExitStack, suppress

import pandas as pd
from petsc4py import PETSc

from fem_inverse.control.descent import Descent
from fem_inverse.doubts import ignoring_doubts
from fem_inverse.errors import InputError, SolveError
from fem_inverse.identification.continuation import Continuation
from fem_inverse.identification.low_frequencies import are_waves, from_low_frequencies
from fem_inverse.identification.problem import InverseProblem, ProblemPoint
from fem_inverse.identification.weight_rules import WeightSearch
from fem_inverse.optimize.protocol import Minimum, Stopping
from fem_inverse.parallel import inform


class Search:
    """`newton` says whether the descent is Newton-CG. All calls are collective."""

    def __init__(self, problem: InverseProblem, descent: Descent, *, newton: bool) -> None:
        self._problem, self._descent, self._rule = problem, descent, _weight_rule(problem)
        self._lag = newton and problem.objective == "ols"

    def lagging(self, problem: InverseProblem) -> ExitStack:
        """A few numbers need their exact Hessian, which says whether the data determine them."""
        stack, exact = ExitStack(), problem.blocks.numbers or problem.exact_steps
        if self._lag and not exact and len(problem.experiments.models) == 1:
            stack.enter_context(problem.model.lagging())
        return stack

    def run(
        self, given: PETSc.Vec, *, continuation: bool
    ) -> tuple[Minimum[ProblemPoint], pd.DataFrame | None]:
        """The minimum, and the weights that were tried."""
        problem, descent, rule = self._problem, self._descent, self._rule
        start, weight = given, None if rule else problem.weight
        if continuation and problem.objective == "ols" and not descent.flow and descent.limit:
            with ignoring_doubts():
                if are_waves(problem) and (rule or not descent.restart.resumed):
                    start = given = from_low_frequencies(problem, given, weight, self._roughly)
                levels = Continuation(problem, start)
                sloped = rule == "discrepancy" and not problem.robust
                if sloped or not (rule or descent.restart.resumed):
                    start, weight = levels.start(self._roughly, weight)
                del levels
        if rule is None:
            return self._from_rest(self._solve(problem.weight, start, descent.tolerance)), None
        search = WeightSearch(
            self._solve, problem, given, descent.tolerance, descent.restart, descent.usual_limit
        )
        if rule == "discrepancy":
            minimum = search.discrepancy(start, weight)
        else:
            minimum = search.levelled() if rule == "levelled" else search.l_curve()
        return minimum, pd.DataFrame(search.trials).sort_values("weight", ignore_index=True)

    def _from_rest(self, found: Minimum[ProblemPoint]) -> Minimum[ProblemPoint]:
        """One wild trial can leave all later states on a false branch, with a minimum of its own.

        The search goes on from the states of a plain solve, if those lead to a better fit.
        """
        point, descent = found.point, self._descent
        if not (found.converged and found.iterations and point.strayed):
            return found
        with suppress(SolveError):
            with ignoring_doubts():
                other = self.near_minimum(point.problem, point.m)
            if other.value < point.value and not other.strayed:
                inform(point.problem.comm, "The state was another equilibrium. Going on from rest.")
                return self._solve(point.problem.weight, other.m, descent.tolerance)
        return found

    def near_minimum(self, problem: InverseProblem, start: PETSc.Vec) -> ProblemPoint:
        """Near the minimum of a problem like this one, without a history."""
        return self._roughly(problem, start, Stopping(1e-6)).point

    def _solve(self, weight: float, start: PETSc.Vec, tolerance: float) -> Minimum[ProblemPoint]:
        problem = self._problem.with_weight(weight)
        return self._descent.run(problem, start, problem.bounds, tolerance)

    def _roughly(
        self, other: InverseProblem, start: PETSc.Vec, rough: Stopping
    ) -> Minimum[ProblemPoint]:
        descent = self._descent
        limit = min(descent.limit, descent.usual_limit // 5, rough.max_iterations)
        stopping = Stopping(
            max(descent.tolerance, rough.tolerance), rough.gradient_tolerance, limit
        )
        with self.lagging(other):
            return descent.method(other, start, bounds=other.bounds, stopping=stopping)


def _weight_rule(problem: InverseProblem) -> str | None:
    rule, noisy = problem.penalties.rule, problem.experiments.noisy
    if rule == "default":
        rule = "discrepancy" if noisy else "l-curve"
    if rule == "discrepancy" and not noisy:
        raise InputError(
            "The discrepancy principle needs the noise of the data. Give noise, their standard "
            "deviation, or choose weight = 'l-curve'."
        )
    # The boundary values of a wave come from its noisy data, and their error spreads far.
    waves = problem.model.material.wave and not problem.robust
    return "levelled" if rule == "discrepancy" and waves else rule
