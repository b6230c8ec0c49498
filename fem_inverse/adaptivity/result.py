"""The result of an adaptive run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from dolfinx import fem
from mpi4py import MPI

from fem_inverse import interrupts
from fem_inverse.adaptivity.fit_errors import standard_errors
from fem_inverse.adaptivity.history import Iteration
from fem_inverse.adaptivity.loop import AdaptiveLoop
from fem_inverse.adaptivity.misfit import Misfit
from fem_inverse.arrays import Array
from fem_inverse.fem.spaces import sizes
from fem_inverse.io.accounts import Account, listed
from fem_inverse.mesh.domain import Domain
from fem_inverse.optimize.progress import HALTED
from fem_inverse.parallel import on_root, shared_comm
from fem_inverse.results.base import Result
from fem_inverse.results.contents import Contents, Files, with_error
from fem_inverse.results.fields import Fields
from fem_inverse.results.grids import Grid
from fem_inverse.standard_errors import StandardErrors


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Adaptation(Result):
    """What `adapt` found. Fields are distributed; the rest is alike on all ranks.

    Attributes
    ----------
    control : ndarray
        All controls, block after block.
    parameter
        The same as the model presents them, and so by name if they have names. None without any.
    standard_errors : StandardErrors or None
        Those of a fit to data, which the noise causes.
    mesh_errors : ndarray or None
        For each number of such a fit, the exact one minus that of `control`.
    goal, objective : float
        Unless a fit is given a goal, that is its least accurate number.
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
    title: ClassVar[str] = "Adaptive solution with an error estimate"

    comm: MPI.Intracomm
    control: Array
    parameter: Any = None
    standard_errors: StandardErrors | None = None
    mesh_errors: Array | None = None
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
    inputs: Sequence[Account] = ()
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
        named: Any = {"parameter": self.parameter} if isinstance(self.parameter, dict) else {}
        if self.standard_errors is not None:
            named["standard_errors"] = self.standard_errors.std
        if self.mesh_errors is not None:
            named["mesh_errors"] = self.mesh_errors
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
        errors, shown = self.standard_errors, {"meshes": "Mesh by mesh"}
        fitted = errors.names if errors is not None and self.mesh_errors is not None else ()
        drawn = pictures(self.meshes, self.tolerance, grid, fitted)
        if errors is not None:
            table = tables["standard_errors"] = errors.table()
            shown = {"standard_errors": "The numbers and their errors", **shown}
            if self.mesh_errors is not None:
                table.insert(3, "mesh_error", self.mesh_errors)
                return Contents(drawn, tables, grid, shown, answer=self._about_the_fit(table))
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
        return Contents(drawn, tables, grid, shown, answer=answer)

    def _about_the_fit(self, table: pd.DataFrame) -> str:
        numbers = (
            f"{name} = {with_error(value, std) if 0 < std < np.inf else f'{value:.6g}'}"
            f" (mesh error {error:.2g})"
            for name, value, std, error in table.iloc[:, :4].itertuples(index=False)
        )
        answer = (
            f"The {'best' if self.converged else 'last'} fit: {listed(numbers, 6, between='; ')}."
        )
        answer += f" The mesh has {self.nodes:,} nodes"
        if len(judged := table[table["std"] > 0]):
            worst = abs(judged.mesh_error / judged["std"]).max()
            answer += f", and errs by at most {worst:.2g} standard errors"
        return f"{answer}."


def _columns(row: Iteration) -> dict[str, Any]:
    found = {key: own for key, own in row.stored().items() if key not in ("control", "numbers")}
    found |= {f"q{i + 1}": value for i, value in enumerate(row.control)}
    for i, own in enumerate(row.numbers, 1):
        found |= {f"q{i}_error": own.mesh + own.iteration, f"q{i}_std": own.std}
    return found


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
    last, errors = history[-1], None
    if isinstance(misfit := kkt.forms.control_forms.at_points[0], Misfit):
        errors = standard_errors(point, movable := loop.controls.lower < loop.controls.upper)
        if reason not in (HALTED, interrupts.REASON):  # whose residual says nothing of the fit
            misfit.review(point.objective, errors, movable & ~loop.plan().free)
    mesh_errors = np.array([own.mesh + own.iteration for own in last.numbers])
    return Adaptation(
        comm=shared_comm(kkt.refined_mesh.mesh.comm),
        control=np.array(point.w.q),
        parameter=blocks.present(blocks.from_numbers(point.w.q)) if len(point.w.q) else None,
        inputs=misfit.inputs if isinstance(misfit, Misfit) else (),
        standard_errors=errors,
        mesh_errors=mesh_errors if last.numbers else None,
        goal=last.goal if last.numbers else point.goal,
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
        tolerance=loop.settings.tolerance and loop.settings.tolerance * last.scale,
        history=pd.DataFrame(map(_columns, history)),
        timings={"setup": setup, "solve": perf_counter() - loop.began},
        details={
            "algorithm": loop.settings.algorithm,
            "weights": (estimate or loop.estimator).weights,
        },
    )
