"""The result of `minimize`, and how any result shows a parameter and its states."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from dolfinx.fem import Function
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.fem.blocks import Block, BoundaryField, Numbers, RegionNumbers
from fem_inverse.fem.layout import Blocks
from fem_inverse.parallel import gather_rows, global_box, global_sum, on_root
from fem_inverse.pde.transient.trajectory import Trajectory
from fem_inverse.results.base import Result
from fem_inverse.results.contents import Contents, Files, Picture, rounded, span, with_error
from fem_inverse.results.fields import Fields, sorted_nodes
from fem_inverse.results.large_files import MOST_ROWS, write_tables
from fem_inverse.results.trajectories import Frames, frames, write_series

_FEW = 6  # numbers, which a sentence can name
_FEW_RUNS = 3  # load cases in time, whose frames are shown


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Optimum(Result):
    """What `minimize` found. Fields are distributed; the rest is alike on all ranks.

    Attributes
    ----------
    control
        The best parameter: a function, an array, or a dict by name. `parameter` is the same.
    state
        Its state: a function, a dict by name, or a `Trajectory`.
    objective : float
    constraints : DataFrame
        One row a constraint: name, value, lower, upper and multiplier. The last is how much the
        objective falls for each unit by which the limit rises.
    converged, reason, iterations
        Whether the optimiser met its tolerances, why it stopped, and after how many steps.
    history : DataFrame
        One row an iterate: iteration, objective, gradient_norm, step, inner_iterations.
    timings, details : dict
        Seconds for setup and solve, and further entries of the summary.
    """

    task: ClassVar[str] = "minimize"
    title: ClassVar[str] = "Optimal control"

    comm: MPI.Intracomm
    control: Any
    state: Any
    objective: float
    constraints: pd.DataFrame
    converged: bool
    reason: str
    iterations: int
    history: pd.DataFrame
    timings: Mapping[str, float]
    warnings: list[str] = field(default_factory=list)
    details: Mapping[str, Any] = field(default_factory=dict)
    _blocks: Blocks
    _last_state: Any  # of a run in time, since reading a trajectory is collective; else the state
    _logarithms: Collection[str] = ()

    @property
    def parameter(self) -> Any:
        return self.control

    def __repr__(self) -> str:
        return (
            f"Optimum(converged={self.converged}, iterations={self.iterations}, "
            f"objective={self.objective:.6g})"
        )

    def key_figures(self) -> dict[str, Any]:
        values = dict(zip(self.constraints.name, self.constraints.value, strict=True))
        return {
            "reason": self.reason,
            "objective": self.objective,
            **numbers_in("control", self.control),
            **numbers_in("state", self._last_state),
            **({"constraints": values} if values else {}),
            **self.details,
        }

    def gather(self) -> Contents | None:
        return self._gather_for_saving()[0]

    def _gather_for_saving(self) -> tuple[Contents | None, Files]:
        shown = Shown("control", self._blocks, self.control, [self.state])
        return on_root(self.comm, lambda: self._contents(shown)), shown.files

    def _contents(self, shown: "Shown") -> Contents:
        from fem_inverse.control import figures

        heading = "Optimal control" if self.converged else "Control at the last iterate"
        pictures = [
            *shown.pictures(
                heading, "optimal" if self.converged else "last iterate", self._logarithms
            ),
            *(shown.frame_pictures() or figures.state_pictures(shown.grid)),
            *figures.history_pictures(self.history),
        ]
        tables, titles = {"history": self.history, **shown.tables}, shown.titles
        if len(self.constraints):
            tables["constraints"], titles["constraints"] = self.constraints, "Constraints"
        best = "The least objective" if self.converged else "The objective"
        answer = f"{best} is {self.objective:.6g}, where {shown.described()}."
        return Contents(pictures, tables, shown.grid, titles, answer=answer, leading="constraints")


def numbers_in(key: str, value: Any) -> dict[str, Any]:
    """The summary's entry for the numbers of a parameter or a state, if it has any."""
    if isinstance(value, dict):
        value = {name: own for name, own in value.items() if not isinstance(own, Function)} or None
    return {} if value is None or isinstance(value, Function) else {key: value}


class Shown:
    """A parameter with its states, gathered on rank 0. Collective to make, but not to use.

    A lone parameter's field, table and picture are called `word`. Of named ones, the fields have
    their own names, and the tables and pictures are ``{word}_{name}``; all their numbers share the
    table `word`, and without numbers so do scalar fields of one element. What is too large to
    gather is among the `files`. `beside` has further values like the parameter, such as "std",
    which become columns and fields. Of a trajectory, the grid has the last state.
    """

    def __init__(
        self,
        word: str,
        blocks: Blocks,
        parameter: Any,
        states: Sequence[Any],
        truth: Any = None,
        units: Mapping[str, str] | None = None,
        beside: Mapping[str, Any] | None = None,
    ) -> None:
        self._word, self._blocks = word, blocks
        self._units = {block: (units or {}).get(block.name, "") for block in blocks}
        self._values, self._truths = (self._by_block(given) for given in (parameter, truth))
        fields = {self._key(b): _function(b, value) for b, value in self._values.items()}
        fields |= {self._key(b, "truth"): _function(b, true) for b, true in self._truths.items()}
        self._beside = {kind: self._by_block(own) for kind, own in (beside or {}).items()}
        for kind, own in self._beside.items():
            fields |= {self._key(b, kind): _function(b, value) for b, value in own.items()}
        rows, self._frames, series = [], dict[str, Frames](), dict[str, Any]()
        for case, state in enumerate(states):
            suffix = f"_case{case}" if case else ""
            if isinstance(state, Trajectory):
                series[f"state{suffix}.xdmf"] = partial(write_series, trajectory=state)
                self._frames |= frames(state, f"state{suffix}") if case < _FEW_RUNS else {}
                state = state[-1]
            for name, value in state.items() if isinstance(state, dict) else [("", state)]:
                if isinstance(value, Function):
                    fields[f"state{f'_{name}' if name else ''}{suffix}"] = value
                else:
                    rows += [(case, name, i, x) for i, x in enumerate(np.atleast_1d(value))]
        whole = Fields({name: f for name, f in fields.items() if f is not None})
        self.grid, self.files = whole.gather(), {**whole.files(), **series}
        self._tables, self._boundaries, self._ranges, comm = {}, {}, {}, blocks.comm
        for block in blocks.fields:
            points, values = _nodes(block, self._values[block])
            ends = global_box(comm, values.reshape(-1, 1))[:, 0]
            self._ranges[block] = np.where(abs(ends) < 1e-9 * abs(ends).max(), 0.0, ends)
            columns = {"value": values} | {
                k: _nodes(block, v[block])[1] for k, v in self._beside.items()
            }
            if global_sum(comm, len(points)) > MOST_ROWS:
                write = partial(write_tables, tables=[_node_table(points, columns)], comm=comm)
                self.files[f"{self._file(block)}.csv"] = write
            else:
                gathered = {kind: gather_rows(comm, own) for kind, own in columns.items()}
                self._tables[self._file(block)] = _node_table(gather_rows(comm, points), gathered)
            if isinstance(block, BoundaryField):
                true = [_nodes(block, self._truths[block])[1]] if self._truths else []
                step = slice(None, None, 1 + int(global_sum(comm, len(points))) // MOST_ROWS)
                self._boundaries[block] = [
                    gather_rows(comm, a[step]) for a in (points, values, *true)
                ]
        self._state_numbers = pd.DataFrame(rows, columns=["case", "name", "index", "value"])

    def _by_block(self, given: Any) -> dict[Block, Any]:
        if given is None:
            return {}
        return {each: given[each.name] if self._blocks.named else given for each in self._blocks}

    def _key(self, block: Block, kind: str = "") -> str:
        """The name of a block's field in the grid."""
        if not self._blocks.named:
            return kind or self._word
        return f"{kind}_{block.name}" if kind else block.name

    def _file(self, block: Block) -> str:
        return f"{self._word}_{block.name}" if self._blocks.named else self._word

    def _numbers(self, values: Mapping[Block, Any]) -> Array:
        return np.concatenate([_array(values[block]) for block in self._blocks.numbers])

    @property
    def _labelled(self) -> bool:
        return self._blocks.named or isinstance(self._blocks.blocks[0], RegionNumbers)

    @property
    def _number_units(self) -> list[str]:
        return [self._units[block] for block in self._blocks.numbers for _ in block.labels]

    @property
    def _side_by_side(self) -> bool:
        """Whether all blocks are scalar fields with the same nodes."""
        kinds = {(type(block), block.space.ufl_element()) for block in self._blocks}
        plain = not (self._boundaries or {*"xyz"} & {*self._blocks.names})
        tables = [self._tables.get(self._file(block), ()) for block in self._blocks]
        return len(kinds) == 1 and plain and all("value" in table for table in tables)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        tables = dict(self._tables)
        if self._blocks.numbers:
            values = self._numbers(self._values)
            first = (
                {"name": self._blocks.labels} if self._labelled else {"index": range(len(values))}
            )
            true = {"true": self._numbers(self._truths)} if self._truths and self._labelled else {}
            units = {"unit": self._number_units} if any(self._number_units) else {}
            more = {kind: self._numbers(own) for kind, own in self._beside.items()}
            tables[self._word] = pd.DataFrame({**first, "value": values, **more, **true, **units})
        elif self._blocks.named and self._side_by_side:
            both = {b.name: tables[self._file(b)]["value"] for b in self._blocks}
            first_table = tables[self._file(self._blocks.blocks[0])]
            tables[self._word] = first_table.drop(columns=["value", *self._beside]).assign(**both)
        return tables | ({"state": self._state_numbers} if len(self._state_numbers) else {})

    def described(self, errors: Array | None = None) -> str:
        """What was found: the range of each field, and the numbers if they are few."""
        parts = [
            f"{block.name} ranges from {span(*ends)} {self._units[block]}".strip()
            for block, ends in self._ranges.items()
        ]
        values = self._numbers(self._values) if self._blocks.numbers else np.zeros(0)
        if len(values) > _FEW:
            parts.append(f"{len(values)} numbers lie from {span(values.min(), values.max())}")
        else:
            errors = 0 * values if errors is None else errors
            rows = zip(self._blocks.labels, values, errors, self._number_units, strict=True)
            for name, x, error, unit in rows:
                told = with_error(x, error) if 1e-6 * abs(x) < error < np.inf else rounded(x, 4)
                parts.append(f"{name} = {told} {unit}".strip())
        return "; ".join(parts)

    @property
    def titles(self) -> dict[str, str]:
        """Of the tables that the report shows."""
        return {self._word: "Numbers"} if self._blocks.numbers and self._labelled else {}

    def pictures(
        self,
        heading: str,
        found: str,
        logarithms: Collection[str],
        formulas: Mapping[str, Sequence[str]] | None = None,
    ) -> list[Picture]:
        """Those of the fields first. `formulas` are the truth's, for each component by name."""
        from fem_inverse.control import figures

        pictures = []
        for block in sorted(self._blocks, key=lambda each: isinstance(each, Numbers)):
            subject = figures.Subject(
                self._file(block), heading, block.name, found, self._units[block]
            )
            if isinstance(block, BoundaryField):
                pictures.append(figures.boundary_picture(subject, *self._boundaries[block]))
            elif block.space.ufl_element().is_real:
                if block.sizes[1] > 1 or not self._blocks.named:
                    true = self._truths.get(block)
                    pictures.append(figures.numbers_picture(subject, self._values[block], true))
            else:
                keys = self._key(block), self._key(block, "truth")
                exact = (formulas or {}).get(block.name, ())
                pictures += figures.field_pictures(
                    subject, self.grid, *keys, block.name in logarithms, exact
                )
        return pictures

    def frame_pictures(self) -> list[Picture]:
        from fem_inverse.control import figures

        return [own for item in self._frames.items() for own in figures.frame_pictures(*item)]


def _array(value: Any) -> Array:
    return np.atleast_1d([*value.values()] if isinstance(value, dict) else value)


def _function(block: Block, value: Any) -> Function | None:
    if isinstance(block, RegionNumbers):
        return block.field(block.vector(value, block.name))
    return value if isinstance(value, Function) else None


def _nodes(block: Block, function: Function) -> tuple[Array, Array]:
    """This rank's share of the points and values of a field's unknowns."""
    points, values = sorted_nodes(function)
    if not isinstance(block, BoundaryField):
        return points, values
    on_it = sorted_nodes(block.field(block.filled(1.0)))[1].any(axis=1)
    return points[on_it], values[on_it]


def _node_table(points: Array, columns: Mapping[str, Array]) -> pd.DataFrame:
    count = columns["value"].shape[1]
    names = [kind if count == 1 else f"{kind}_{i}" for kind in columns for i in range(count)]
    axes = "xyz"[: points.shape[1]]
    return pd.DataFrame(np.hstack([points, *columns.values()]), columns=[*axes, *names])
