"""The result of an adaptive run."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from time import perf_counter
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from dolfinx import fem
from mpi4py import MPI

from fem_inverse.adaptivity.loop import AdaptiveLoop
from fem_inverse.arrays import Array
from fem_inverse.fem.spaces import sizes
from fem_inverse.io.accounts import listed
from fem_inverse.mesh.domain import Domain
from fem_inverse.parallel import on_root, shared_comm
from fem_inverse.results.base import Result
from fem_inverse.results.contents import Contents, Files
from fem_inverse.results.fields import Fields
from fem_inverse.results.grids import Grid


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Adaptation(Result):
    """What `adapt` found. Fields are distributed; the rest is alike on all ranks.

    Attributes
    ----------
    control : ndarray
        All controls, block after block.
    parameter
        The same as the model presents them, and so by name if they have names. None without any.
    goal, objective : float
    mesh_estimate, iteration_estimate : float
        The two parts of `estimate`.
    margin : float
        What jumps inside cells and uncertain bounds may add to the error, with either sign.
    nodes, unknowns : int
        The unknowns of one component of the state, and of all.
    kkt_solves : int
        Newton steps and dual solves.
    domain : Domain
        The last mesh, with the names of the first.
    state, adjoint, indicators : Function
        On that mesh. The indicators are each cell's share of the estimate, without sign.
    history : DataFrame
        One row a Newton step.
    """

    task: ClassVar[str] = "adapt"
    title: ClassVar[str] = "Optimal control with an error estimate"

    comm: MPI.Intracomm
    control: Array
    parameter: Any = None
    goal: float
    objective: float
    mesh_estimate: float
    iteration_estimate: float
    margin: float = 0.0
    nodes: int
    unknowns: int
    refinements: int
    kkt_solves: int
    domain: Domain
    state: fem.Function
    adjoint: fem.Function
    indicators: fem.Function
    converged: bool
    reason: str
    iterations: int
    tolerance: float | None
    history: pd.DataFrame
    timings: Mapping[str, float]
    warnings: list[str] = field(default_factory=list)
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def estimate(self) -> float:
        """The exact goal minus `goal`."""
        return self.mesh_estimate + self.iteration_estimate

    @property
    def meshes(self) -> pd.DataFrame:
        """The last row of the history on each mesh, with the number of Newton `steps` there."""
        meshes = self.history.groupby("refinement")
        return meshes.tail(1).assign(steps=meshes.size().to_numpy()).reset_index(drop=True)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(converged={self.converged}, goal={self.goal:.8g}, "
            f"estimate={self.estimate:.2g}, control={self.control.tolist()}, nodes={self.nodes})"
        )

    def key_figures(self) -> dict[str, Any]:
        names = (
            "reason goal estimate mesh_estimate iteration_estimate margin objective control "
            "nodes unknowns refinements kkt_solves"
        )
        named = {"parameter": self.parameter} if isinstance(self.parameter, dict) else {}
        return {**{name: getattr(self, name) for name in names.split()}, **named, **self.details}

    def gather(self) -> Contents | None:
        return self._gather_for_saving()[0]

    def _gather_for_saving(self) -> tuple[Contents | None, Files]:
        fields = Fields(
            {"state": self.state, "adjoint": self.adjoint, "indicators": self.indicators}
        )
        grid = fields.gather()
        return on_root(self.comm, lambda: self._contents(grid) if grid else None), fields.files()

    def _contents(self, grid: Grid) -> Contents:
        from fem_inverse.adaptivity.figures import pictures

        tables = {"history": self.history, "meshes": self.meshes}
        drawn = pictures(self.meshes, self.tolerance, grid)
        answer = (
            f"The goal is {self.goal:.8g}, with an estimated error of {abs(self.estimate):.2g}, on "
            f"a mesh of {self.nodes:,} nodes."
        )
        if len(self.control):
            named = self.parameter if isinstance(self.parameter, dict) else {}
            plain = named and all(isinstance(value, float) for value in named.values())
            names = [f"{name} = " for name in named] if plain else [""] * len(self.control)
            controls = listed(f"{n}{q:.6g}" for n, q in zip(names, self.control, strict=True))
            answer += f" The {'best' if self.converged else 'last'} control is {controls}."
        return Contents(drawn, tables, grid, {"meshes": "Mesh by mesh"}, answer=answer)


def conclude(loop: AdaptiveLoop, converged: bool, reason: str, *, setup: float) -> Adaptation:
    """The result of a search that has ended. Collective."""
    estimate, point = loop.final_estimate(), loop.point
    kkt, history, blocks = point.kkt, loop.history, point.kkt.forms.control_forms.model.parameters
    indicators = fem.Function(
        fem.functionspace(kkt.refined_mesh.mesh, ("DG", 0)), name="indicators"
    )
    if estimate is not None:
        cells = indicators.function_space.dofmap.list[: len(estimate.indicators), 0]
        indicators.x.array[cells] = estimate.indicators
        indicators.x.scatter_forward()
    last, rows = history[-1], [asdict(row) for row in history]
    for row in rows:
        row |= {f"q{i + 1}": value for i, value in enumerate(row.pop("control"))}
    return Adaptation(
        comm=shared_comm(kkt.refined_mesh.mesh.comm),
        control=np.array(point.w.q),
        parameter=blocks.present(blocks.from_numbers(point.w.q)) if len(point.w.q) else None,
        goal=point.goal,
        objective=point.objective,
        mesh_estimate=last.mesh_estimate,
        iteration_estimate=last.iteration_estimate,
        margin=last.margin,
        nodes=kkt.nodes,
        unknowns=sizes(kkt.space)[1],
        refinements=history[-1].refinement,
        kkt_solves=loop.solves,
        domain=kkt.refined_mesh.domain,
        state=kkt.function(point.w.u, "state"),
        adjoint=kkt.function(point.w.lam, "adjoint"),
        indicators=indicators,
        converged=converged,
        reason=reason,
        iterations=len(history),
        tolerance=loop.settings.tolerance,
        history=pd.DataFrame(rows),
        timings={"setup": setup, "solve": perf_counter() - loop.began},
        details={
            "algorithm": loop.settings.algorithm,
            "weights": (estimate or loop.estimator).weights,
        },
    )
