"""The "minimize" task: from a user's model and objective to one call of `minimize`."""

import time
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI
from pydantic import Field

import fem_inverse as fi
from fem_inverse.cases.python_model import PythonFunction, load_function, require_problem, user_code
from fem_inverse.cases.schema import Options, Positive, Table, about
from fem_inverse.cases.task import Outcome, Task
from fem_inverse.cases.tasks.mesh import Mesh
from fem_inverse.cases.tasks.optimizer import Optimizer, Unknown
from fem_inverse.io.checkpoints import CheckpointLike
from fem_inverse.parallel import inform

_SHOWN: tuple[str, ...] = "objective", "control", "constraints"


class Model(Table):
    """The user's problem in Python."""

    python: PythonFunction = Field(
        description='"file.py:function", from a domain to (model, objective) or (model, objective, '
        "constraints)"
    )
    options: Options | None = about("Further keywords of that function")


class Solver(Optimizer):
    """The optimiser and the linear solver."""

    constraint_tolerance: Positive | None = about("Relative to each constraint's limit; 1e-6")


class Minimize(Task):
    """Find the parameter that minimises any objective, within bounds and constraints."""

    model: Model
    mesh: Mesh = Mesh()
    parameter: Unknown
    solver: Solver = Solver()

    def check(self, comm: MPI.Intracomm) -> Mapping[str, Any]:
        with user_code(self.model.python):
            arguments = self._arguments(comm)
            arguments.update(max_iterations=0)
            result = fi.minimize(**arguments)
        sizes = {key: result.details[key] for key in ("unknowns", "parameters")}
        return sizes | {"constraints": len(result.constraints)}

    def run(self, comm: MPI.Intracomm, checkpoint: CheckpointLike = None) -> Outcome:
        start = time.perf_counter()
        with user_code(self.model.python):
            arguments = self._arguments(comm)
            setup_time = time.perf_counter() - start
            result = fi.minimize(**arguments, checkpoint=checkpoint)
        summary = result.key_figures()
        shown = {key: summary[key] for key in _SHOWN if key in summary}
        settings = self.written() | {"mesh": self.mesh.around(None).written()}
        return Outcome(result, shown, settings, setup_time)

    def _arguments(self, comm: MPI.Intracomm) -> dict[str, Any]:
        domain = self.mesh.around(None).build(comm)
        inform(comm, "Mesh: %s", domain)
        problem = load_function(self.model.python)(domain, self.model.options or {})
        wanted = "a fem_inverse.Model, an objective and, if there are any, a list of constraints"
        require_problem(problem, self.model.python, wanted)
        self.solver.configure(problem[0])
        given = dict(zip(("model", "objective", "constraints"), problem, strict=False))
        return given | self.parameter.keywords() | self.solver.given(*Solver.words())
