"""Running an optimiser: with a history, a checkpoint, and a way out of saddle points."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import pandas as pd
from petsc4py import PETSc

from fem_inverse.control.restart import Restart
from fem_inverse.control.saddles import escape_from_saddle
from fem_inverse.doubts import doubt
from fem_inverse.errors import require_count, require_number
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.methods import METHODS, choose_method
from fem_inverse.optimize.progress import exhausted
from fem_inverse.optimize.protocol import Iteration, Minimum, Objective, Stopping
from fem_inverse.parallel import global_any, inform
from fem_inverse.pde.model import Model

type Callback = Callable[[Iteration], bool | None]

_SADDLE = "The gradient vanishes here, but this is no minimum. Start from another value."
_ESCAPES = 10


class Descent:
    """The optimiser that a user has chosen, for one minimisation or several. Collective."""

    restart: Restart

    def __init__(
        self,
        method: str,
        hessian: str,
        options: Mapping[str, Any] | None,
        tolerance: float,
        max_iterations: int | None,
        callback: Callback | None,
    ) -> None:
        self.method, self.usual_limit = choose_method(method, hessian, options or {})
        limit = self.usual_limit if max_iterations is None else max_iterations
        self.limit, self.flow = require_count("max_iterations", limit), METHODS[method].flow
        self._halted = False  # which outlasts a minimisation that converges at the same iterate
        self.new_iterations = 0  # without those that a checkpoint has brought
        self.tolerance, self._callback = require_number("tolerance", tolerance), callback

    def run(
        self,
        objective: Objective,
        start: PETSc.Vec,
        bounds: Bounds,
        tolerance: float,
        limit: int | None = None,
    ) -> Minimum[Any]:
        comm, restart = start.comm.tompi4py(), self.restart
        limit = left = self.limit if limit is None else limit

        def monitor(step: Iteration, point: Any) -> bool | None:
            if not restart.record(asdict(step) | point.record(), point):
                return False
            row = restart.rows[-1]
            figures = row["iteration"], row["objective"], step.gradient_norm
            inform(comm, "%4d  J = %.8e  gradient = %.2e", *figures)
            if self._callback and not self._halted:
                halts = bool(self._callback(replace(step, objective=row["objective"])))
                self._halted = global_any(comm, halts)
            return self._halted

        for _ in range(_ESCAPES):
            begin, stopping = restart.begin(start), Stopping(tolerance, max_iterations=left)
            found = self.method(objective, begin, bounds=bounds, stopping=stopping, monitor=monitor)
            self.new_iterations += found.iterations
            if found.reason == exhausted(left):
                return replace(found, reason=exhausted(limit))
            lower = escape_from_saddle(objective, found.point, bounds) if found.converged else None
            if lower is None:
                return found
            if self.flow or not self.limit:
                break
            inform(comm, "This is no minimum. Leaving it along a negative curvature.")
            start, left = lower, max(left - found.iterations, 0)
        doubt(comm, _SADDLE)
        return replace(
            found, converged=False, reason="the last iterate is stationary, but no minimum"
        )

    @property
    def history(self) -> pd.DataFrame:
        return pd.DataFrame(self.restart.rows)

    @property
    def iterations(self) -> int:
        return sum(row["step"] != 0 for row in self.restart.rows)


def work_done(models: Iterable[Model]) -> dict[str, int]:
    """The solves and factorisations of the models' solvers so far."""
    solvers = {solver for model in models for solver in model.solvers}
    names = "solves", "factorizations"
    return {name: sum(getattr(solver, name) for solver in solvers) for name in names}
